"""The last step of every reader: from two tables to a radial network."""

import warnings
from collections.abc import Hashable, Mapping

import pandas as pd

from dnopt.errors import InputError, ResultWarning, listing, require
from dnopt.grid.loops import without_loops
from dnopt.grid.mesh import switchable
from dnopt.grid.network import Network
from dnopt.grid.topology import LoopError
from dnopt.io.parallel import merged


def radial_network(
    buses: pd.DataFrame, lines: pd.DataFrame, sources: Mapping[Hashable, float], name: str, open_loops: bool
) -> Network:
    """Branches side by side are merged. Any other loop is refused, or opened with a warning."""
    require(open_loops in (True, False), f"open_loops must be True or False, not {open_loops!r}.")
    try:
        lines = merged(lines, buses, leave_unequal=open_loops)
        return Network(buses, lines, sources, name)
    except LoopError as error:
        if not open_loops:
            raise InputError(
                f"{error} With open_loops=True (--open-loops), dnopt chooses them for the least loss."
            ) from error
    net = without_loops(buses, lines, sources, name)
    opened = net.lines[~net.lines.closed & lines.get("closed", True)]
    places = [
        f"{line} ({start} to {end}{f', with {beside} beside it' if isinstance(beside, str) else ''})"
        for line, start, end, beside in opened.reindex(columns=["from_bus", "to_bus", "merged"]).itertuples()
    ]
    message = (
        f"the network is meshed. Opened {listing('line', places, most=40)}, "
        "for the least loss that was found at the nominal load."
    )
    if len(fixed := opened.index[~switchable(opened)]):
        message += f" No switchable line lies on the loop of {listing('line', fixed)}."
    warnings.warn(message, ResultWarning, stacklevel=4)
    return net
