"""What was lost on the way from OpenDSS, by the report that pandapower's converter leaves in the network."""

from collections.abc import Mapping, MutableMapping

import numpy as np
import pandas as pd

from dnopt.errors import listing
from dnopt.grid.network import Network
from dnopt.grid.power_flow import PowerFlow
from dnopt.grid.tree import per_unit
from dnopt.io.pandapower.elements import numbers, optional

_NOTICEABLE_PU = 1e-3


def join_regulator_banks(pp_net: MutableMapping[str, object]) -> list[str]:
    """A bank of single-phase regulators arrives as transformers side by side, each at its own tap."""
    trafo = pp_net.get("trafo")
    if not isinstance(pp_net.get("opendss_import"), Mapping) or not isinstance(trafo, pd.DataFrame):
        return []
    rated = ["vn_hv_kv", "vn_lv_kv"]
    live = trafo[optional(trafo, "in_service", 0.0) != 0]
    kv = pd.DataFrame(np.transpose(numbers(live, "trafo", *rated)), live.index, rated)
    banks = kv.groupby(numbers(live, "trafo", "hv_bus", "lv_bus"))
    unequal = kv.index[(banks.transform("nunique") > 1).any(axis=1)]
    if unequal.empty:
        return []
    pp_net["trafo"] = trafo = trafo.copy()
    trafo.loc[unequal, rated] = banks.transform("mean").loc[unequal]
    return [
        f"{listing('trafo', unequal)}: side by side at different taps, and so taken for the phases of a "
        "regulator. Each has the mean tap of its bank."
    ]


def conversion_notes(net: Network, report: object) -> list[str]:
    if not isinstance(report, Mapping):
        return []
    notes = [
        "pandapower's converter from OpenDSS leaves out generators, PV systems, storage, load shapes, the "
        "source's impedance and the unbalance, and does not set f_hz. Add what you need in pandapower."
    ]
    if remarks := report.get("warnings"):
        notes.append(f"the converter left the {listing('note', remarks, most=5)}.")
    if partial := (report.get("single_phase_lines") or 0) + (report.get("two_phase_lines") or 0):
        notes.append(f"{partial} of the lines have one or two phases in OpenDSS, and three here.")
    solved = net.buses.name.astype(str).str.lower().map(report.get("vm_pu_opendss") or {})
    theirs = pd.to_numeric(solved, errors="coerce")
    off_pu = np.abs(PowerFlow(*per_unit(net, None, None)).vm_pu[:, 0] - theirs)
    if off_pu.max() > _NOTICEABLE_PU:
        notes.append(
            f"the voltage at {net.buses.name[off_pu.idxmax()]} differs by {off_pu.max():.4f} pu from that of "
            "OpenDSS, as the mean of its phases."
        )
    return notes
