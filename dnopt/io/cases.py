"""Named feeders, and the bundled year of profiles."""

import dataclasses
import tomllib

import numpy as np
import pandas as pd

from dnopt._files import shipped
from dnopt.errors import listing, require
from dnopt.grid.network import Network, checked
from dnopt.io import epfl, swiss55
from dnopt.io.fetch import DOWNLOADS, bundled, find
from dnopt.scenarios import DayTypes, Profiles
from dnopt.scenarios.bundled import bundled_profile
from dnopt.scenarios.bundled import load_profiles as load_profiles  # public here
from dnopt.scenarios.fitting import mean_pv_share, measured_groups

_FORMAT = 1


def load_case(name: str) -> Network:
    """A feeder by name.

    Bundled: baran33, santos41, das70, zhang118, oberrhein. Once fetched: swiss55, epfl25, epfl69, epfl123.
    """
    known = case_names()
    require(name in known, f"there is no case {name!r}; dnopt knows the {listing('case', known)}.")
    if name in epfl.NAMES:
        return epfl.network(name)
    return swiss55.network() if name == "swiss55" else _read_bundled(name)


def case_names() -> list[str]:
    return [*bundled(), *DOWNLOADS]


def has_case(name: str) -> bool:
    """Whether `load_case` would find this case."""
    return name in bundled() or (name in DOWNLOADS and find(name) is not None)


def load_day_types(net: Network) -> DayTypes:
    """Day-types sized by the columns of `net.buses` as they stand now.

    A network named "swiss55" gets that feeder's own eight days of 96 steps. Any other gets seasons ×
    weekday or weekend from `Profiles(net)`: its own profiles, or else the bundled year, with its nominal
    load as the peak.
    """
    net = checked(net)
    if net.name == "swiss55":
        return swiss55.day_types(net)
    profiles = Profiles(net)
    days = DayTypes.from_series(net, profiles)
    if days.pv_share is not None:
        return days
    # A feeder without PV needs the sun too, to size some.
    sunny = {power: profiles.unpaired[power] for power in ("load_mw", "load_mvar")}
    sunny["pv_mw"] = bundled_profile("pv", np.ones(len(net.buses)))
    return dataclasses.replace(days, pv_share=mean_pv_share(measured_groups(profiles.with_powers(sunny))))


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
