"""Flow charts of the planning algorithms."""

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch, Polygon
from matplotlib.path import Path

from dnopt.results.style import COLOURS, PAGE_IN

Point = tuple[float, float]

_COLOUR = {"data": "0.5", "solve": COLOURS[0], "step": COLOURS[2], "test": COLOURS[4]}
_TEXT_PT = 7
_LINE_IN = 0.125


class Box:
    """The middles of a box's sides, to which arrows attach."""

    def __init__(self, x: float, y: float, width: float, height: float) -> None:
        self.top, self.bottom = (x, y - height / 2), (x, y + height / 2)
        self.left, self.right = (x - width / 2, y), (x + width / 2, y)


class Chart:
    """A page-wide flow chart. Places are in inches from the top left corner."""

    def __init__(self, height_in: float) -> None:
        self.figure: Figure = plt.figure(
            figsize=(PAGE_IN, height_in), layout=ConstrainedLayoutEngine(w_pad=0, h_pad=0)
        )
        self.ax: Axes = self.figure.add_subplot(xlim=(0, PAGE_IN), ylim=(height_in, 0))
        self.ax.set_axis_off()

    def box(self, x: float, y: float, width: float, title: str, *details: str, kind: str = "solve") -> Box:
        """A box centred on (x, y). `kind` is "data", "solve", "step" or "test", which is a diamond."""
        height = _LINE_IN * (1 + len(details)) + (0.36 if kind == "test" else 0.14)
        box = Box(x, y, width, height)
        look = {"facecolor": to_rgba(_COLOUR[kind], 0.14), "edgecolor": _COLOUR[kind], "linewidth": 0.8}
        if kind == "test":
            self.ax.add_patch(Polygon([box.top, box.right, box.bottom, box.left], **look))
        else:
            self._rounded((box.left[0], box.top[1]), width, height, **look)
        for row, text in enumerate((title, *details)):
            self.text(x, y + _LINE_IN * (row - len(details) / 2), text, weight="normal" if row else "bold")
        return box

    def frame(self, corner: Point, opposite: Point, title: str) -> None:
        """A dashed frame around a stage, from its top left to its bottom right corner."""
        width, height = opposite[0] - corner[0], opposite[1] - corner[1]
        self._rounded(corner, width, height, fill=False, edgecolor="0.5", linewidth=0.7, linestyle="--")
        self.text(corner[0] + 0.08, corner[1] + 0.12, title, ha="left", style="italic")

    def arrow(self, *points: Point, label: str = "", left: bool = False) -> None:
        """An arrow through the points. Its label is above the first leg, or to its right or `left`."""
        look = {"arrowstyle": "-|>", "mutation_scale": 8, "color": "0.2", "linewidth": 0.8}
        self.ax.add_patch(FancyArrowPatch(path=Path(points), **look))
        if not label:
            return
        (x0, y0), (x1, y1) = points[:2]
        if abs(y1 - y0) < abs(x1 - x0):
            self.text((x0 + x1) / 2, y0 - 0.08, label)
        else:
            self.text(x0 + (-0.05 if left else 0.05), (y0 + y1) / 2, label, ha="right" if left else "left")

    def exchange(self, master: Box, below: Box, down: str, up: str) -> None:
        """The two arrows between a master problem and the subproblems under it."""
        x, upper, lower = master.bottom[0], master.bottom[1], below.top[1]
        self.arrow((x - 0.15, upper), (x - 0.15, lower), label=down, left=True)
        self.arrow((x + 0.15, lower), (x + 0.15, upper), label=up)

    def text(self, x: float, y: float, text: str, **look: object) -> None:
        self.ax.text(x, y, text, **{"ha": "center", "va": "center", "size": _TEXT_PT, **look})

    def _rounded(self, corner: Point, width: float, height: float, **look: object) -> None:
        self.ax.add_patch(FancyBboxPatch(corner, width, height, "round,pad=0,rounding_size=0.05", **look))


def two_block_algorithm() -> Figure:
    """The whole planning method (in place of Yi 2023, Fig. 3.1)."""
    chart, x, aside, width = Chart(7.0), 3.9, 6.25, 2.7
    scenarios = chart.box(x, 0.23, width, "Scenarios", "for each day-type and year", kind="data")

    chart.frame((0.05, 0.56), (7.15, 2.05), "First block: how much dispatch error to leave")
    first = chart.box(
        x, 1.03, width, "Lossless planning", "Benders over the storage sizes", "investment + imbalance price"
    )
    voltage = chart.box(x, 1.72, 1.7, "Voltages hold?", kind="test")
    network = chart.box(aside, 1.03, 1.5, "Add the network", "where a limit breaks", kind="step")
    bound = chart.box(
        x, 2.45, width, "Bound on the leftover dispatch error", "and a starting plan", kind="data"
    )
    chart.arrow(scenarios.bottom, first.top)
    chart.arrow(first.bottom, voltage.top)
    chart.arrow(voltage.right, (aside, voltage.right[1]), network.bottom, label="no")
    chart.arrow(network.left, first.right)
    chart.arrow(voltage.bottom, bound.top, label="yes")

    chart.frame((0.05, 2.78), (7.15, 6.3), "Second block: where to build, on the exact grid model")
    master = chart.box(x, 3.2, width, "Master problem (MILP)", "investment in sites and sizes")
    days = chart.box(
        x,
        3.98,
        width,
        "Daily subproblems, in parallel",
        "AR-OPF or its reduced form",
        "losses + unserved energy",
    )
    gap = chart.box(x, 4.68, 1.7, "Gap closed?", kind="test")
    update = chart.box(x, 5.35, width, "Algorithm 3.1", "update the loss deviations", kind="step")
    settled = chart.box(x, 5.97, 1.7, "Settled?", kind="test")
    chart.arrow(bound.bottom, master.top)
    chart.exchange(master, days, "sites and sizes", "cuts")
    chart.arrow(days.bottom, gap.top)
    chart.arrow(gap.right, (aside, gap.right[1]), (aside, master.right[1]), master.right, label="no")
    chart.arrow(gap.bottom, update.top, label="yes")
    chart.arrow(update.bottom, settled.top)
    chart.arrow(settled.left, (1.55, settled.left[1]), (1.55, master.left[1]), master.left, label="no")

    check = chart.box(
        x, 6.72, width, "AC power flow check", "is the model exact, do the limits hold?", kind="step"
    )
    plan = chart.box(aside, 6.72, 1.5, "Plan", "sites, sizes and costs", kind="data")
    chart.arrow(settled.bottom, check.top, label="yes")
    chart.arrow(check.right, plan.left)
    return chart.figure


def one_and_two_blocks() -> Figure:
    """The methods of Chapters 2 and 3 side by side (in place of Yi 2023, Fig. 3.2)."""
    chart, width = Chart(4.6), 2.7

    def benders(x: float, y: float, stage: str, model: str, objective: str) -> tuple[Box, Box]:
        chart.frame((x - 1.65, y - 0.45), (x + 1.65, y + 1.15), stage)
        master = chart.box(x, y, width, "Master problem (MILP)", "investment")
        days = chart.box(x, y + 0.78, width, "Daily subproblems", model, objective)
        chart.exchange(master, days, "sites and sizes", "cuts")
        return master, days

    def panel(x: float, title: str, first: Box, last: Box) -> None:
        chart.text(x, 0.1, title, size=8.5)
        chart.arrow(chart.box(x, 0.42, width, "Scenarios", kind="data").bottom, first.top)
        chart.arrow(last.bottom, chart.box(x, 4.42, width, "Plan", kind="data").top)

    x = 1.75
    panel(x, "(a) One block", *benders(x, 2.1, "Single block", "PWL-OPF", "dispatch error + offset + losses"))

    x = 5.45
    chart.frame((x - 1.65, 0.68), (x + 1.65, 1.55), "First block")
    first = chart.box(
        x, 1.19, width, "Lossless planning", "Benders over the storage sizes", "investment + imbalance price"
    )
    bound = chart.box(
        x, 1.98, width, "Bound on the leftover dispatch error", "and a starting plan", kind="data"
    )
    master, days = benders(x, 2.85, "Second block", "AR-OPF with Algorithm 3.1", "losses + unserved energy")
    chart.arrow(first.bottom, bound.top)
    chart.arrow(bound.bottom, master.top)
    panel(x, "(b) Two blocks", first, days)
    return chart.figure
