"""The test system of Ghasemi Damavandi et al. (2018), with stand-ins for what is not published."""

import warnings

import numpy as np
import pandas as pd

import dnopt
from dnopt.io.cases import load_profiles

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


def measured_series(every: int = 1) -> dict[str, pd.Series]:
    """The bundled year on the paper's 535 dates. The second time round, the weather is a week ahead."""
    passed = np.arange(0, 535, every)
    times = _FIRST_DAY + pd.to_timedelta((24 * passed[:, None] + np.arange(48) / 2).ravel(), "h")
    series = {}
    for name, year in load_profiles().items():
        day = _FIRST_DAY.dayofyear - 1 + passed + 7 * (passed // 365) * (name != "load")
        series[name] = pd.Series(year.to_numpy().reshape(-1, 48)[day % 365].ravel(), times)
    return series


def measured_days(net: dnopt.Network, every: int = 1) -> dnopt.MeasuredDays:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the .* series is incomplete")
        return dnopt.MeasuredDays(net, **measured_series(every))
