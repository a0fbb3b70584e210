"""What was lost on the way from OpenDSS, by the report that pandapower's converter leaves in the network."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from dnopt.errors import listing
from dnopt.grid.network import Network
from dnopt.grid.power_flow import PowerFlow
from dnopt.grid.tree import per_unit

_NOTICEABLE_PU = 1e-3


def conversion_notes(net: Network, report: object) -> list[str]:
    if not isinstance(report, Mapping):
        return []
    notes = []
    if remarks := report.get("warnings"):
        notes.append(f"pandapower's converter from OpenDSS left the {listing('note', remarks, most=5)}.")
    if partial := (report.get("single_phase_lines") or 0) + (report.get("two_phase_lines") or 0):
        notes.append(f"{partial} of the lines have one or two phases in OpenDSS, and three here.")
    theirs = pd.to_numeric(net.buses.name.astype(str).str.lower().map(report.get("vm_pu_opendss") or {}))
    off_pu = np.abs(PowerFlow(*per_unit(net, None, None)).vm_pu[:, 0] - theirs)
    if off_pu.max() > _NOTICEABLE_PU:
        notes.append(
            f"the voltage at {net.buses.name[off_pu.idxmax()]} differs by {off_pu.max():.4f} pu from that of "
            "OpenDSS. pandapower's converter leaves out generators, PV systems, storage, the source's "
            "impedance and the unbalance, and holds each load's power constant."
        )
    return notes
