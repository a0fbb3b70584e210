"""A drawing of the network, with groups of buses and lines marked."""

import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from itertools import cycle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.path import Path
from matplotlib.ticker import ScalarFormatter
from matplotlib.transforms import Affine2D, Bbox
from numpy.typing import ArrayLike

from dnopt.assets.new_buses import NewBuses
from dnopt.errors import InputError, listing, require
from dnopt.grid.network import Network, checked
from dnopt.grid.topology import Topology
from dnopt.results.fonts import fit_fonts, warn_of
from dnopt.results.style import COLOURS, PAGE_IN, STYLE

Groups = Mapping[str, Iterable[Hashable]]

_MOST_LABELLED = 150
_LABEL_PT = 6


def plot_network(
    net: Network,
    ax: Axes | None = None,
    *,
    buses: Groups | None = None,
    lines: Groups | None = None,
    labels: bool | None = None,
    new: NewBuses | None = None,
    values: ArrayLike | Mapping[Hashable, float] | None = None,
    values_label: str = "",
) -> Axes:
    """Draw the network with its sources and open lines, and a legend.

    Buses stand at their columns `x` and `y` if all have them, and otherwise form a tree that grows from
    left to right. `buses` and `lines` map a legend entry to the ids that it marks, as in
    `buses={"PV": [4, 16]}`; a bus may be in several groups. `labels` writes the bus ids, by default for up
    to 150 buses. An id that finds no free place near its bus is left out. `new` adds buses that are
    not joined yet, with their candidate lines.

    `values` colours the buses: one number for each row of `net.buses`, or a Series or mapping by bus id.
    `values_label` is written on the colour bar, and is by default the name of the Series.
    """
    net, n_built = checked(net), len(net.lines)
    given_buses = net.buses.index
    if new is not None:
        candidates, net = new.candidates(net), new.joined(net)
    bus_groups = {name: _rows(net.buses, "bus", name, ids) for name, ids in (buses or {}).items()}
    line_groups = {name: _rows(net.lines, "line", name, ids) for name, ids in (lines or {}).items()}
    shades = None if values is None else _by_bus(values, given_buses, net.buses.index)
    xy = net.buses.reindex(columns=["x", "y"]).apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
    is_map = bool(np.isfinite(xy).all())
    if not is_map:
        xy = _tree_layout(Topology(net.buses, net.lines, net.sources).parent)
    if ax is None:
        height_in = 5.0 if is_map else min(1.1 + 0.26 * np.ptp(xy[:, 1]), 9.0)
        ax = plt.figure(figsize=(PAGE_IN, height_in), layout="constrained").add_subplot()

    ends = xy[
        np.column_stack([net.buses.index.get_indexer(net.lines[end]) for end in ("from_bus", "to_bus")])
    ]
    closed = net.lines.closed.to_numpy()
    paths = list(ends) if is_map else [_route(a, b, shut) for (a, b), shut in zip(ends, closed, strict=True)]

    def strokes(rows: np.ndarray, **look: object) -> LineCollection:
        drawn = LineCollection([paths[row] for row in rows])
        drawn.set(**look)
        ax.add_collection(drawn)
        return drawn

    def dots(rows: np.ndarray, size_pt: ArrayLike, marker: str, colour: str, zorder: float) -> Artist:
        x, y = xy[rows].T
        return ax.scatter(x, y, np.square(size_pt), marker=marker, color=colour, linewidths=0, zorder=zorder)

    strokes(np.flatnonzero(closed[:n_built]), color="0.35", linewidth=0.8, zorder=1.5)
    dots(np.arange(len(xy)), 2.6, "o", "0.15", 4 if shades is None else 3.4)
    sources = net.buses.index.get_indexer(list(net.sources))
    legend = [(dots(sources, 6, "s", "black", 4), "Source")]
    if not closed.all():
        dashed = strokes(np.flatnonzero(~closed), color="0.6", linewidth=0.7, linestyle="--", zorder=1)
        legend.append((dashed, "Open line"))
    if new is not None:
        pairs = [net.buses.index.get_indexer(candidates[end]) for end in ("from_bus", "to_bus")]
        offered = np.arange(len(candidates)) + len(paths)
        paths += [pair if is_map else _route(pair[0], pair[1], False) for pair in xy[np.column_stack(pairs)]]
        legend.append(
            (strokes(offered, color="0.45", linewidth=0.7, linestyle=":", zorder=1), "Candidate line")
        )
    colours, notes = cycle(COLOURS[:6]), set[str]()
    marked = np.isin(np.arange(len(xy)), sources).astype(int)
    if shades is not None:
        has = np.isfinite(shades.to_numpy())
        x, y = xy[has].T
        size_pt = 7 + 4 * marked[has]
        shaded = ax.scatter(x, y, size_pt**2, shades[has], cmap=STYLE["image.cmap"], linewidths=0, zorder=3.5)
        bar = ax.figure.colorbar(
            shaded, ax=ax, fraction=0.04, pad=0.01, format=ScalarFormatter(useOffset=False)
        )
        bar.set_label(values_label or str(shades.name or ""), parse_math=False)
        notes |= fit_fonts(bar.ax)
        marked += has
    for (name, rows), marker, colour in zip(bus_groups.items(), cycle("oDhpX"), colours):
        if len(rows):
            # At a bus that is marked already, a larger marker goes behind the others.
            size_pt = 6 + 4 * marked[rows] + 2 * np.isin(rows, sources)
            legend.append((dots(rows, size_pt, marker, colour, 3 - 0.01 * len(legend)), name))
            marked[rows] += 1
    for (name, rows), colour in zip(line_groups.items(), colours, strict=False):
        if len(rows):
            legend.append((strokes(rows, color=colour, linewidth=2.6, zorder=1.2), name))

    handles, names = zip(*legend, strict=True)
    key = ax.legend(handles, names, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=min(len(names), 6))
    for text in key.get_texts():
        text.set_parse_math(False)
    ax.set_axis_off()
    ax.margins(0.03, 0.06)
    if is_map:
        ax.set_aspect("equal")
    if len(xy) <= _MOST_LABELLED if labels is None else labels:
        notes |= fit_fonts(ax)  # placing the ids draws all else
        _label(ax, net.buses.index, xy, marked, paths)
    warn_of(notes | fit_fonts(ax))
    return ax


def _rows(table: pd.DataFrame, noun: str, name: str, ids: Iterable[Hashable]) -> np.ndarray:
    if isinstance(ids, str) or not isinstance(ids, Iterable):
        raise InputError(f"the group {name!r} must be a list of {noun} ids.")
    ids = list(ids)
    if unknown := [one for one in ids if one not in table.index]:
        raise InputError(f"the group {name!r} names {listing(noun, unknown)}, which the network lacks.")
    return table.index.get_indexer(ids)


def _by_bus(values: ArrayLike | Mapping[Hashable, float], given: pd.Index, drawn: pd.Index) -> pd.Series:
    """A value for each bus that is drawn, or NaN. An array is in the order of the network that was given."""
    try:
        labelled = isinstance(values, pd.Series | Mapping)
        numbers = pd.Series(values, dtype=float) if labelled else np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError("values must hold one number for each bus.") from error
    if isinstance(numbers, np.ndarray):
        require(
            numbers.shape in ((len(given),), (len(given), 1)),
            f"values has the shape {numbers.shape}, but needs one number for each of the {len(given)} buses. "
            "Of an array (bus, snapshot), take one snapshot or a mean.",
        )
        numbers = pd.Series(numbers.ravel(), values.index if isinstance(values, pd.DataFrame) else given)
    if unknown := [bus for bus in numbers.index if bus not in drawn]:
        raise InputError(f"values names {listing('bus', unknown)}, which the network lacks.")
    require(numbers.index.is_unique, "values names a bus twice.")
    require(np.isfinite(numbers).any(), "values has no finite number.")
    return numbers.reindex(drawn)


def _tree_layout(parent: np.ndarray) -> np.ndarray:
    """Each bus one column right of its parent. The longest branch runs straight on, the others hang below."""
    n = len(parent)
    children: list[list[int]] = [[] for _ in range(n + 1)]  # the last holds the sources
    for bus, above in enumerate(parent):
        children[above].append(bus)
    xy, reach = np.zeros((n + 1, 2)), np.zeros(n + 1, dtype=int)
    order = [n]
    for bus in order:
        order += children[bus]
        xy[children[bus], 0] = xy[bus, 0] + 1
    for bus in reversed(order):
        children[bus].sort(key=lambda child: -reach[child])
        reach[bus] = reach[children[bus][0]] if children[bus] else xy[bus, 0]

    # Depth first, so a branch takes the first row under all that is drawn in its columns.
    free_row = np.zeros(reach[n] + 1, dtype=int)
    waiting = children[n][::-1]
    while waiting:
        bus = waiting.pop()
        above = parent[bus]
        if above >= 0 and children[above][0] == bus:
            xy[bus, 1] = xy[above, 1]
        else:
            columns = slice(int(xy[bus, 0]) - 1, reach[bus] + 1)
            row = free_row[columns].max()
            xy[bus, 1], free_row[columns] = -row, row + 1
        waiting += children[bus][::-1]
    return xy[:n]


def _route(a: np.ndarray, b: np.ndarray, closed: bool) -> np.ndarray:
    """In the tree a closed line runs down and then right; an open one bows, to keep clear of a row."""
    left, right = (a, b) if a[0] <= b[0] else (b, a)
    if closed:
        return np.array([left, (left[0], right[1]), right])
    share = np.linspace(0, 1, 25)[:, None]
    bow = (0.5, 0.0) if a[0] == b[0] else (0.0, -0.45)
    return left + share * (right - left) + 4 * share * (1 - share) * bow


def _label(ax: Axes, ids: pd.Index, xy: np.ndarray, marked: np.ndarray, paths: list[np.ndarray]) -> None:
    """Write each id at the nearest place where it covers no other id and no bus; marked buses go first.

    Of the places beside a bus, one that its own lines do not cross is preferred.
    """
    figure = ax.get_figure(root=True)
    assert figure is not None
    figure.draw_without_rendering()
    to_points = ax.transData + Affine2D().scale(72 / figure.dpi)
    points, lines_at = to_points.transform(xy), defaultdict(list)
    for path in paths:
        for end in (path[0], path[-1]):
            lines_at[tuple(end)].append(Path(to_points.transform(path)))
    radius = 1.5 + 2.2 * marked
    centres, halves = list(points), [np.full(2, one) for one in radius]
    sides = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)])
    leader = {"arrowstyle": "-", "color": "0.6", "linewidth": 0.4, "patchA": None, "shrinkA": 5, "shrinkB": 0}
    for bus in np.argsort(-marked, kind="stable"):
        text = str(ids[bus])
        n_wide = sum(unicodedata.east_asian_width(one) in ("W", "F") for one in text)
        half = _LABEL_PT * np.array([0.35 * len(text) + 0.2 * n_wide, 0.55])
        offsets = np.vstack([sides * (half + radius[bus] + gap) for gap in (0.5, 6, 12, 18, 24)])
        apart = np.abs((points[bus] + offsets)[:, None] - centres) >= half + halves
        free = np.flatnonzero(apart.any(axis=2).all(axis=1))
        if not len(free):
            continue
        boxes = {at: Bbox(points[bus] + offsets[at] + [-half, half]) for at in free[free < len(sides)]}
        own = lines_at[tuple(xy[bus])]
        clear = (at for at in boxes if not any(line.intersects_bbox(boxes[at], False) for line in own))
        offset = offsets[next(clear, free[0])]
        label = ax.annotate(
            text,
            xy[bus],
            offset,
            textcoords="offset points",
            arrowprops=None if free[0] < len(sides) else leader,
            annotation_clip=False,
        )
        label.set(ha="center", va="center", fontsize=_LABEL_PT, parse_math=False, zorder=2.5)
        centres.append(points[bus] + offset)
        halves.append(half)
