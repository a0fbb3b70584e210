"""Diagrams of the models: a line, a lossy battery, and the chords that stand for a square."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from dnopt.results.style import COLOURS, COLUMN_IN

from .chart import Chart, Point

_INK = "0.2"
_SYMBOL_PT = 9


class Circuit(Chart):
    """A column-wide circuit diagram."""

    def __init__(self, height_in: float) -> None:
        super().__init__(height_in, COLUMN_IN)

    def wire(self, *points: Point, width: float = 0.9) -> None:
        self.ax.plot(*zip(*points, strict=True), color=_INK, linewidth=width, solid_capstyle="butt")

    def bus(self, x: float, y: float) -> None:
        self.wire((x, y - 0.25), (x, y + 0.25), width=3)

    def impedance(self, x: float, y: float) -> None:
        """Drawn over a level wire."""
        look = {"facecolor": "white", "edgecolor": _INK, "linewidth": 0.9, "zorder": 3}
        self.ax.add_patch(Rectangle((x - 0.25, y - 0.08), 0.5, 0.16, **look))

    def to_ground(self, x: float, y: float, lower_plate: float = 0.12) -> None:
        """A capacitor that hangs from (x, y) or, with a short lower plate, a battery."""
        self.wire((x, y), (x, y + 0.36))
        self.wire((x, y + 0.43), (x, y + 0.68))
        plates_and_ground = ((0.36, 0.12), (0.43, lower_plate), (0.68, 0.1), (0.72, 0.06), (0.76, 0.02))
        for depth, half_width in plates_and_ground:
            self.wire((x - half_width, y + depth), (x + half_width, y + depth))

    def symbol(self, x: float, y: float, symbol: str, **look: object) -> None:
        self.text(x, y, f"${symbol}$", size=_SYMBOL_PT, **look)

    def flow(self, x: float, y: float, symbol: str) -> None:
        """A named arrow to the right, above the wire at (x, y)."""
        self.arrow((x - 0.17, y - 0.09), (x + 0.17, y - 0.09))
        self.symbol(x, y - 0.23, symbol, color=COLOURS[0])


def chords_of_a_square() -> Figure:
    """A square and the largest of its chords, with three segments a side (in place of Yi 2023, Fig. 2.1)."""
    figure, ax = plt.subplots(figsize=(COLUMN_IN, 2.5), layout="constrained")
    y, corners = np.linspace(-1, 1, 241), np.linspace(-1, 1, 7)
    low, high = corners[:-1], corners[1:]
    chords = np.outer(y, low + high) - low * high
    first, *_ = ax.plot(y, chords, color="0.7", linewidth=0.6)
    first.set_label("Chords, extended")
    ax.plot(y, y**2, color=COLOURS[1], linestyle="--", label="$y^2$", zorder=3)
    ax.plot(y, chords.max(axis=1), color=COLOURS[0], marker="o", markevery=40, label="Largest chord")
    ax.set_xticks(
        corners,
        [r"$-\bar y$", r"$-2\bar y/3$", r"$-\bar y/3$", "0", r"$\bar y/3$", r"$2\bar y/3$", r"$\bar y$"],
    )
    ax.set_yticks(corners[3:] ** 2, ["0", r"$\bar y^2/9$", r"$4\bar y^2/9$", r"$\bar y^2$"])
    ax.set(xlabel=r"Flow $y$, up to its bound $\bar y$", ylabel="Square of the flow", ylim=(-0.15, 1.05))
    ax.grid(False)
    ax.legend(loc="upper center")
    return figure


def pi_line() -> Figure:
    """The two-port Π model of line l (in place of Yi 2023, Fig. 2.2)."""
    circuit, y, top, bottom = Circuit(1.6), 0.68, 0.35, 3.0
    circuit.wire((0.05, y), (3.45, y))
    for x, bus in ((top, r"\mathrm{up}(l)"), (bottom, "l")):
        circuit.bus(x, y)
        circuit.text(x, y - 0.57, f"bus ${bus}$")
        circuit.symbol(x, y - 0.39, f"v_{{{bus}}}", color=COLOURS[0])
    for x in (0.95, 2.4):
        circuit.to_ground(x, y)
        circuit.ax.plot(x, y, "o", color=_INK, markersize=2.5)
    # Each end holds half of the line's susceptance.
    circuit.symbol(1.11, y + 0.4, "b_l", ha="left")
    circuit.symbol(2.24, y + 0.4, "b_l", ha="right")
    circuit.text(1.675, y + 0.7, "$b_l$: half the line's\nsusceptance")
    circuit.impedance(1.8, y)
    circuit.symbol(1.8, y - 0.21, "z_l")
    circuit.flow(0.72, y, "S^t_l")
    circuit.flow(1.27, y, "f_l")
    circuit.flow(2.68, y, "S^b_l")
    circuit.wire((bottom, y + 0.16), (3.22, y + 0.16), (3.22, y + 0.3))
    circuit.arrow((3.22, y + 0.2), (3.22, y + 0.6))
    circuit.symbol(3.22, y + 0.68, "s_l", color=COLOURS[0])
    return circuit.figure


def lossy_storage() -> Figure:
    """An ideal battery behind a resistance, which stands for its losses (in place of Yi 2023, Fig. 4.3)."""
    circuit, y, real, virtual, battery = Circuit(1.55), 0.6, 0.4, 2.3, 2.95
    circuit.wire((0.05, y), (battery, y))
    for x, name in ((real, "real bus"), (virtual, "virtual bus")):
        circuit.bus(x, y)
        circuit.text(x, y - 0.47, name)
    circuit.impedance(1.45, y)
    circuit.symbol(1.45, y - 0.22, r"r \propto 1/C")
    circuit.text(1.35, y + 0.42, "virtual line:\nresistance only\n$C$: energy capacity")
    circuit.flow(0.74, y, "P^t")
    circuit.flow(2.66, y, "p^E")
    circuit.to_ground(battery, y, lower_plate=0.05)
    circuit.text(battery + 0.15, y + 0.4, "ideal\nbattery", ha="left")
    circuit.text(1.35, y + 0.82, "Charging is positive.", style="italic")
    return circuit.figure
