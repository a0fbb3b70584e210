"""What the bus table says of each kind of load and generation."""

import numpy as np
import pandas as pd

from dnopt.errors import InputError, listing
from dnopt.scenarios._checks import warn

#: Less than this is what rounding leaves of a difference.
NOTHING_MW = 1e-9


def nominal_powers(buses: pd.DataFrame, has_pv: bool) -> pd.DataFrame:
    """The sizes of load, PV, wind, other generation and storage. Generation is positive.

    What the table leaves blank follows from `p_mw`. Without a column `pv_mw`, generation is PV if `has_pv`.
    """
    p_mw, q_mvar, zero = buses.p_mw.to_numpy(), buses.q_mvar.to_numpy(), np.zeros(len(buses))
    load_mw = power_column(buses, "load_mw", np.maximum(p_mw, 0))
    only_generates = (p_mw < 0) & (load_mw == 0)
    load_mvar = power_column(buses, "load_mvar", np.where(only_generates, 0, q_mvar), signed=True)
    wind_mw = power_column(buses, "wind_mw", zero)
    generation = np.maximum(np.where(p_mw < 0, load_mw - p_mw, 0) - wind_mw, 0)
    pv_mw = power_column(buses, "pv_mw", generation * (has_pv and "pv_mw" not in buses))

    # The firm columns are all that is neither load nor PV, so wind and storage are taken out of them.
    firm_mw = power_column(buses, "firm_mw", np.full(len(buses), np.nan), signed=True)
    storage_mw = power_column(buses, "storage_mw", zero, signed=True)
    rest_mw = storage_mw - firm_mw
    rest_mw -= power_column(buses, "wind_output_mw", np.clip(rest_mw, 0, wind_mw), signed=True)
    firm_mvar = power_column(buses, "firm_mvar", np.where(only_generates, q_mvar - load_mvar, 0), signed=True)
    columns = {
        "load_mw": load_mw,
        "load_mvar": load_mvar,
        "pv_mw": pv_mw,
        "wind_mw": wind_mw,
        "other_mw": np.where(np.isnan(firm_mw), np.where(pv_mw > 0, 0, generation), rest_mw),
        "other_mvar": power_column(buses, "storage_mvar", zero, signed=True) - firm_mvar,
        "storage_mw": storage_mw,
    }
    return pd.DataFrame({name: without_dust(one) for name, one in columns.items()}, buses.index)


def power_column(buses: pd.DataFrame, column: str, default: np.ndarray, signed: bool = False) -> np.ndarray:
    if column not in buses:
        return default
    given = pd.to_numeric(buses[column], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    blank = buses[column].isna().to_numpy()
    wrong = ~blank & (~np.isfinite(given) | ((given < 0) & (not signed)))
    if wrong.any():
        expected = "a number" if signed else "a number of at least 0"
        raise InputError(f"{listing('bus', buses.index[wrong])}: {column} must be {expected}.")
    return np.where(blank, default, given)


def without_dust(mw: np.ndarray) -> np.ndarray:
    return np.where(np.abs(mw) < NOTHING_MW, 0.0, mw)


def warn_of_constant(buses: pd.Index, generation_mw: np.ndarray) -> None:
    if (at := generation_mw > 0).any():
        warn(
            f"{generation_mw[at].sum():.4g} MW of generation at {listing('bus', buses[at])} has no profile, "
            "and stays constant all year. If it is PV or wind, say so in the bus column pv_mw or wind_mw, or "
            "in pandapower's sgen.type. If not, it can have a series named other."
        )
