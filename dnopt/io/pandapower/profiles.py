"""Which kind each of pandapower's loads and generators is, and which profile it follows."""

from collections import defaultdict
from collections.abc import Hashable

import numpy as np
import pandas as pd
import scipy.sparse as sparse

from dnopt.errors import InputError, listing
from dnopt.grid.network import Network
from dnopt.grid.own_profiles import OwnProfiles
from dnopt.io.pandapower.elements import in_service, numbers, words
from dnopt.io.pandapower.time_series import ELEMENTS, VARIABLES, Driven, PandapowerNet, TimeSeries
from dnopt.scenarios.nominal import nominal_powers
from dnopt.scenarios.profile import POWERS

# Patterns of an sgen's type, and of its SimBench profile. SimBench's lv_RES is the PV of a low-voltage grid.
_KINDS = {"pv": ("pv|solar|photovolt|^lv_res$", r"^pv\d"), "wind": ("^wp$|wind", r"^wp\d")}


def add_profiles(net: Network, pp_net: PandapowerNet, controllers: pd.DataFrame | None) -> None:
    """Give a network that was just read its bus columns by kind, and its own profiles if it has any."""
    elements = _elements(pp_net, net.buses.index)
    net.buses = net.buses.assign(**_columns(elements, net.buses.index))
    try:
        series = TimeSeries({**pp_net, "controller": controllers})
        if series.driven or series.notes:
            net.profiles = _own_profiles(series, elements, net.buses)
    except InputError as error:
        net.profiles = OwnProfiles(problem=str(error))
    except (ValueError, TypeError, KeyError, RecursionError) as error:  # whatever a damaged file leads to
        net.profiles = OwnProfiles(problem=f"they are damaged ({error}).")


def _elements(pp_net: PandapowerNet, buses: pd.Index) -> pd.DataFrame:
    tables = []
    for element in ELEMENTS:
        table = in_service(pp_net, element)
        kind = np.full(len(table), "other" if element == "sgen" else element, dtype=object)
        for position, column in ((1, "profile"), (0, "type")) if element == "sgen" else ():
            for name, patterns in reversed(_KINDS.items()):
                kind[
                    words(table, column)
                    .astype(str)
                    .str.contains(patterns[position], case=False)
                    .to_numpy(bool)
                ] = name
        columns = dict(zip(VARIABLES, numbers(table, element, *VARIABLES), strict=True))
        ids = {"element": element, "row": table.index.astype(object), "at": buses.get_indexer(table.bus)}
        tables.append(pd.DataFrame(columns | ids | {"kind": kind}))
    return pd.concat(tables, ignore_index=True).query("at >= 0")


def _columns(elements: pd.DataFrame, buses: pd.Index) -> dict[str, np.ndarray]:
    def total(variable: str, kind: str, scaled: bool = True) -> np.ndarray:
        rows = elements[elements.kind == kind]
        return 0.0 + np.bincount(rows["at"], rows[variable] * (rows.scaling if scaled else 1), len(buses))

    columns = {"pv_mw": total("p_mw", "pv", scaled=False)}
    for unit, variable in (("mw", "p_mw"), ("mvar", "q_mvar")):
        columns[f"firm_{unit}"] = (
            total(variable, "storage") - total(variable, "wind") - total(variable, "other")
        )
        if (elements.kind == "storage").any():
            columns[f"storage_{unit}"] = total(variable, "storage")
    if (elements.kind == "wind").any():
        columns |= {"wind_mw": total("p_mw", "wind", scaled=False), "wind_output_mw": total("p_mw", "wind")}
    return columns


def _own_profiles(series: TimeSeries, elements: pd.DataFrame, buses: pd.DataFrame) -> OwnProfiles:
    """Each element has the values that pandapower's time series would write, times its scaling."""
    keys = list(zip(elements.element, elements.row, strict=True))
    varies = np.array(
        [any((*key, variable) in series.driven for variable in VARIABLES) for key in keys], bool
    )
    if not varies.any():
        return OwnProfiles(notes=tuple(series.notes))
    times, is_load = series.times(), (elements.kind == "load").to_numpy()
    if (varies & is_load).any() and (steady := is_load & ~varies & (elements.p_mw != 0)).any():
        series.notes.append(
            f"{listing('load', elements.row[steady])}: constant, since the network has no profile for it."
        )

    shapes, covered = dict[tuple[Driven, ...], int](), np.zeros((len(POWERS), len(buses)))
    entries = defaultdict[str, list[tuple[float, int, int]]](list)
    for one in elements[varies | (is_load & (varies & is_load).any())].to_dict("records"):
        for variable in ("p_mw", "q_mvar"):
            size, shape = _size_and_shape(series, one, variable)
            power, sign, nominal = _place(one, variable)
            covered[list(POWERS).index(power), one["at"]] += nominal
            if size or nominal or power == "load_mvar":
                entries[power].append((sign * size, one["at"], shapes.setdefault(shape, len(shapes))))

    sizes = {}
    for power in filter(entries.__contains__, POWERS):
        values, *places = zip(*entries[power], strict=True)
        sizes[power] = sparse.csr_array((values, tuple(places)), shape=(len(buses), len(shapes)))
    columns = [np.prod([np.ones(len(times)), *map(series.values, shape)], axis=0) for shape in shapes]
    return OwnProfiles(
        pd.DataFrame(np.transpose(columns), times.as_unit("ns")),
        sizes,
        nominal_powers(buses, has_pv=True),
        pd.DataFrame(covered.T, buses.index, list(POWERS)),
        tuple(series.notes),
    )


def _size_and_shape(
    series: TimeSeries, element: dict[Hashable, float], variable: str
) -> tuple[float, tuple[Driven, ...]]:
    """The shape is the product of some columns, or of none if the variable is constant."""
    size, shape = 1.0, []
    for name in (variable, "scaling"):
        driven = series.driven.get((str(element["element"]), element["row"], name))
        size *= element[name] if driven is None or driven.factor is None else driven.factor
        shape += [driven._replace(factor=None)] if driven else []
    return size, tuple(shape)


def _place(element: dict[Hashable, float], variable: str) -> tuple[str, int, float]:
    """The power that a variable belongs to, its sign there, and how much of the bus table's size it is."""
    kind, scaled = str(element["kind"]), element[variable] * element["scaling"]
    if variable == "p_mw":
        return f"{kind}_mw", 1, element[variable] if kind in _KINDS else scaled
    if kind == "load":
        return "load_mvar", 1, scaled
    return "other_mvar", -1 if kind == "storage" else 1, scaled if kind in ("wind", "other") else 0.0
