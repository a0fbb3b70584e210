"""Named feeders, and the bundled year of profiles."""

import tomllib

import pandas as pd

from dnopt._files import shipped
from dnopt.errors import listing, require
from dnopt.grid.network import Network
from dnopt.io import swiss55
from dnopt.io.fetch import DOWNLOADS, bundled, find

_FORMAT = 1


def load_case(name: str) -> Network:
    """A feeder by name: baran33, santos41, das70, zhang118, oberrhein or, once fetched, swiss55."""
    known = [*bundled(), *DOWNLOADS]
    require(name in known, f"there is no case {name!r}; dnopt knows the {listing('case', known)}.")
    return swiss55.network() if name == "swiss55" else _read_bundled(name)


def has_case(name: str) -> bool:
    """Whether `load_case` would find this case."""
    return name in bundled() or (name in DOWNLOADS and find(name) is not None)


def load_profiles() -> pd.DataFrame:
    """The half-hours of 2016 from SimBench: `load`, `pv` and `wind`, each per unit of its peak.

    The index is the start of each half-hour in Central European Time, with no clock change.
    """
    return pd.read_csv(shipped("cases") / "profiles" / "simbench.csv", index_col="time", parse_dates=True)


def _read_bundled(name: str) -> Network:
    folder = shipped("cases") / name
    about = tomllib.loads((folder / "case.toml").read_text(encoding="utf-8"))
    require(
        about.get("format") == _FORMAT,
        f"{folder} has format {about.get('format')}, but this dnopt reads format {_FORMAT}.",
    )
    buses = pd.read_csv(folder / "buses.csv", index_col="bus")
    lines = pd.read_csv(folder / "lines.csv", index_col="line", dtype={"line": str})
    lines.index = pd.Index([int(line) if line.isdigit() else line for line in lines.index])
    # Every bundled case is nominally at full load with no sun.
    buses = buses.assign(p_mw=buses.load_mw, q_mvar=buses.load_mvar)
    buses["pv_mw"] = buses.get("pv_mw", 0.0)
    buses["storage_candidate"] = buses.index.isin(about.get("storage_candidates", []))
    return Network(buses, lines, {source["bus"]: source["vm_pu"] for source in about["sources"]}, name)
