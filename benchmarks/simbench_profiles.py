"""SimBench's ten MV and LV grids with their own profiles, against the `simbench` package's absolute values.

It needs `pip install simbench`. Each grid goes through a JSON file, as it does in a study.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import simbench

import dnopt

GRIDS = [f"MV-{name}" for name in ("rural", "semiurb", "urban", "comm")]
GRIDS += [f"LV-{name}" for name in ("rural1", "rural2", "rural3", "semiurb4", "semiurb5", "urban6")]
# pandapower's JSON keeps ten decimals of each element's power and profile.
TOLERANCE_MW = 1e-8


def absolute_values(pp_net: pp.pandapowerNet, buses: pd.Index) -> dict[str, np.ndarray]:
    """The package's values of each element, summed by bus."""
    values = simbench.get_absolute_values(pp_net, profiles_instead_of_study_cases=True)

    def by_bus(element: str, variable: str) -> np.ndarray:
        table = values[element, variable].T.groupby(pp_net[element].bus).sum()
        return table.reindex(buses, fill_value=0.0).to_numpy(float)

    return {
        "load_mw": by_bus("load", "p_mw"),
        "load_mvar": by_bus("load", "q_mvar"),
        "generation_mw": by_bus("sgen", "p_mw"),
        "storage_mw": by_bus("storage", "p_mw"),
    }


def compared(code: str, folder: Path) -> dict[str, object]:
    pp_net = simbench.get_simbench_net(code)
    pp.to_json(pp_net, str(folder / "grid.json"))
    with warnings.catch_warnings(action="ignore", category=dnopt.ResultWarning):  # of taps and loops
        net = dnopt.read_network(folder / "grid.json", open_loops=True)
    started = time.perf_counter()
    year = dnopt.Profiles(net)
    p_mw, q_mvar, seconds = year.p_mw, year.q_mvar, time.perf_counter() - started

    theirs = absolute_values(pp_net, net.buses.index)
    pairs = [
        (year.load_mw, theirs["load_mw"]),
        (year.pv_mw + year.wind_mw + year.other_mw, theirs["generation_mw"]),
        (year.storage_mw, theirs["storage_mw"]),
        (p_mw, theirs["load_mw"] - theirs["generation_mw"] + theirs["storage_mw"]),
        (q_mvar, theirs["load_mvar"]),
    ]
    error_mw = max(np.abs(ours - one).max() for ours, one in pairs)
    assert error_mw < TOLERANCE_MW, f"{code} is off by {error_mw:g} MW"

    flow, total_mw = dnopt.power_flow(net, p_mw, q_mvar), p_mw.sum(axis=0)
    days = dnopt.load_day_types(net).sample(200, step_h=1)
    return {
        "grid": code,
        "buses": len(net.buses),
        "steps": len(total_mw),
        "largest error (MW)": f"{error_mw:.0e}",
        "seconds": f"{seconds:.2f}",
        "mean net (MW)": f"{total_mw.mean():.4f}",
        "of drawn days": f"{sum(day.days * day.p_mw.sum(axis=0).mean() for day in days) / 365:.4f}",
        "imports": f"{(total_mw > 0).mean():.0%}",
        "highest (pu)": f"{flow.vm_pu.max():.4f}",
        "above limit (h)": year.step_h
        * (flow.vm_pu > net.buses.vmax_pu.to_numpy()[:, None]).any(axis=0).sum(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("grids", nargs="*", default=GRIDS, help="such as MV-rural; by default all ten")
    parser.add_argument("--scenario", type=int, choices=range(3), default=2)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        rows = [compared(f"1-{grid}--{given.scenario}-sw", Path(folder)) for grid in given.grids]
    print(pd.DataFrame(rows).to_string(index=False))
