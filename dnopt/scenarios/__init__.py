"""Typical days and the forecast errors about them."""

from dnopt.scenarios.day import Day, Scenarios
from dnopt.scenarios.day_types import DayTypes
from dnopt.scenarios.persistence import fitted_correlation_h
from dnopt.scenarios.profiles import Profiles
from dnopt.scenarios.reduction import cdf_distance, reduce, scenario_count, spread_lost

__all__ = [
    "Day",
    "DayTypes",
    "Profiles",
    "Scenarios",
    "cdf_distance",
    "fitted_correlation_h",
    "reduce",
    "scenario_count",
    "spread_lost",
]
