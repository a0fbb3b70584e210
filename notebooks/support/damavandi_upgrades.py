"""The upgrades of Ghasemi Damavandi et al. (2018), with ratings that fall due in the published years."""

import numpy as np

import dnopt
from dnopt.planning.expected_gain.setting import checked_setting
from dnopt.planning.expected_gain.upgrades import yearly_peaks


def with_upgrades(
    net: dnopt.Network, days: dnopt.MeasuredDays
) -> tuple[dnopt.Network, dict[str, dnopt.Upgrade]]:
    """The printed costs, and ratings that fall due in the printed years without storage.

    Each such rating lies midway between the peaks of that year and the year before. It holds for all lines
    of a feeder. The substation's is printed.
    """
    head = {}
    for line, above, below in net.lines[["from_bus", "to_bus"]].itertuples():
        head[below] = head.get(above, line)
    heads = net.lines.to_bus.map(head)
    upgrades = {f"feeder {at}": dnopt.Upgrade(336_000, [line]) for at, line in enumerate(heads.unique(), 1)}
    upgrades["substation"] = dnopt.Upgrade(516_500, max_mw=4.5)
    upgrades["transmission line"] = dnopt.Upgrade(3_750_000, max_mw=peaks(net, days)[1:].mean())
    max_i_a = {line: peaks(net, days, line)[:2].mean() for line in heads.unique()}
    return net.with_limits(max_i_a=heads.map(max_i_a).to_dict()), upgrades


def peaks(
    net: dnopt.Network, days: dnopt.MeasuredDays, line: int | None = None, plan: dnopt.GainPlan | None = None
) -> np.ndarray:
    """What upgrades are judged by in the first three years: a line's current, or else the import."""
    sites, schedule = [net.buses.index[0]], np.zeros(24 * days.n_segments)
    if plan and len(plan.storage):
        sites, schedule = list(plan.storage.bus), plan.p_mw + 1j * plan.q_mvar
    setting = checked_setting(net, days, sites, dnopt.StorageUnits(), dnopt.Outlook(years=3))
    return np.array(list(yearly_peaks(setting, line, 1.0, schedule.reshape(-1, 24 * days.n_segments))))
