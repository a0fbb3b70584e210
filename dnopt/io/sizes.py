"""The bus columns that size a case's profiles."""

import numpy as np
import pandas as pd

from dnopt.errors import InputError, listing, require
from dnopt.grid.network import Network


def size_column(net: Network, column: str) -> np.ndarray:
    """A column as (bus, 1). A blank, as at a bus that was added, counts as zero."""
    buses = net.buses
    require(
        column in buses,
        f"the day-types of {net.name} are sized by the bus column {column}, which this network lacks. "
        "Start from dnopt.load_case, or give the network another name.",
    )
    values = pd.to_numeric(buses[column], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    wrong = ~np.isfinite(values) & buses[column].notna().to_numpy()
    if wrong.any():
        raise InputError(f"{listing('bus', buses.index[wrong])}: {column} is not a finite number.")
    return np.nan_to_num(values)[:, None]
