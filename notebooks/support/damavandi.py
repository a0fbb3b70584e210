"""The test system of Ghasemi Damavandi et al. (2018), with stand-ins for what is not published."""

import warnings

import numpy as np
import pandas as pd

import dnopt
from dnopt.io.cases import load_profiles
from dnopt.planning.expected_gain.setting import checked_setting
from dnopt.planning.expected_gain.upgrades import yearly_peaks

SOLAR_BUSES = [3, 4, 6, 8, 10, 13, 17, 19, 20, 22, 23, 30, 31, 32, 33, 35, 36, 37, 40, 44, 45, 46, 49, 51, 53]
SOLAR_BUSES += [55, 57, 58, 61, 62, 63, 65, 67, 68]
WIND_MW = {21: 0.4, 50: 0.8}
#: The unit of the paper's plan: bus, kVA and kWh.
PUBLISHED_UNIT = {29: (100, 200)}
_FIRST_DAY = pd.Timestamp("2009-07-14")


def paper_feeder() -> dnopt.Network:
    """das70 with its two sources as one, and the printed totals of load, PV and wind."""
    das70 = dnopt.load_case("das70")
    buses, lines = das70.buses.drop(70), das70.lines[das70.lines.closed].replace({"from_bus": {70: 1}})
    for nominal, load, total in (("p_mw", "load_mw", 4.468), ("q_mvar", "load_mvar", 3.059)):
        buses[nominal] = buses[load] = buses[load] * total / buses[load].sum()
    rating = np.hypot(buses.load_mw, buses.load_mvar)[SOLAR_BUSES]
    buses.loc[SOLAR_BUSES, "pv_mw"] = 1.0 * rating / rating.sum()
    buses["wind_mw"] = pd.Series(WIND_MW).reindex(buses.index, fill_value=0.0)
    return dnopt.Network(buses, lines, {1: 1.0}, "das69").with_limits(vmin_pu=0.95, vmax_pu=1.05)


def measured_days(net: dnopt.Network, every: int = 1) -> dnopt.MeasuredDays:
    """The bundled year on the paper's 535 dates. The second time round, the weather is a week ahead."""
    passed = np.arange(0, 535, every)
    times = _FIRST_DAY + pd.to_timedelta((24 * passed[:, None] + np.arange(48) / 2).ravel(), "h")
    series = {}
    for name, year in load_profiles().items():
        day = _FIRST_DAY.dayofyear - 1 + passed + 7 * (passed // 365) * (name != "load")
        series[name] = pd.Series(year.to_numpy().reshape(-1, 48)[day % 365].ravel(), times)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the .* series is incomplete")
        return dnopt.MeasuredDays(net, **series)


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
