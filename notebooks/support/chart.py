"""What diagrams are drawn with: boxes, frames, arrows and text."""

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
    """A diagram, page-wide by default. Places are in inches from the top left corner."""

    def __init__(self, height_in: float, width_in: float = PAGE_IN) -> None:
        self.figure: Figure = plt.figure(
            figsize=(width_in, height_in), layout=ConstrainedLayoutEngine(w_pad=0, h_pad=0)
        )
        self.ax: Axes = self.figure.add_subplot(xlim=(0, width_in), ylim=(height_in, 0))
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
