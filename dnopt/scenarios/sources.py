"""Days from any of the classes that hold some."""

from collections.abc import Iterable

from dnopt.errors import InputError, require
from dnopt.grid.network import Network, checked
from dnopt.scenarios.conditions import Conditions
from dnopt.scenarios.day import Day, Scenarios
from dnopt.scenarios.day_types import DayTypes
from dnopt.scenarios.measured_days import MeasuredDays
from dnopt.scenarios.profiles import Profiles, require_same_buses
from dnopt.scenarios.timeline import Timeline

Days = Scenarios | Profiles | Timeline | MeasuredDays | Conditions | Day | Iterable[Day]


def as_scenarios(days: Days, net: Network) -> Scenarios:
    """The days on this network. In all, a snapshot stands for `day.days × day.hours` hours of `day.year`."""
    net = checked(net)
    require(
        not isinstance(days, DayTypes),
        "day-types are mean profiles, and must be sampled first: give day_types.sample(n).",
    )
    if isinstance(days, Conditions):
        days = days.as_days(net)
    elif isinstance(days, MeasuredDays | Profiles):
        if len(days.buses) == len(net.buses):
            require_same_buses(days.buses, net, "the measured days")
        days = days.as_days()
    elif isinstance(days, Timeline):
        days = days.as_days()
    elif isinstance(days, Day):
        days = [days]
    elif not isinstance(days, Iterable):
        raise InputError(
            "days must be dnopt.Scenarios, Profiles, Timeline, MeasuredDays or Conditions, or a list of Day, "
            f"not a {type(days).__name__}."
        )
    scenarios = days if isinstance(days, Scenarios) else Scenarios(days)
    require(
        scenarios[0].n_buses == len(net.buses),
        f"the days have {scenarios[0].n_buses} buses, but the network has {len(net.buses)}.",
    )
    return scenarios
