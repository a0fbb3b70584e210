"""The one Matplotlib style of all figures. Nothing is applied at import."""

from typing import Any

import matplotlib as mpl
from cycler import cycler

COLUMN_IN = 3.5
PAGE_IN = 7.2
# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")

STYLE: dict[Any, Any] = {
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.linewidth": 0.6,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 8.5,
    "figure.constrained_layout.use": True,
    "figure.dpi": 110,  # inline images stay small; exports set their own
    "figure.figsize": (COLUMN_IN, 2.5),
    "font.family": "DejaVu Sans",  # ships with Matplotlib, so figures look the same everywhere
    "font.size": 8,
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
    "image.cmap": "cividis",
    "legend.fontsize": 7,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "pdf.fonttype": 42,  # embedded TrueType; publishers refuse Type 3
    "ps.fonttype": 42,
    "savefig.bbox": "tight",
    "savefig.dpi": 300,
    "savefig.pad_inches": 0.03,
    "text.usetex": False,
    "xtick.labelsize": 7,
    "xtick.major.width": 0.6,
    "ytick.labelsize": 7,
    "ytick.major.width": 0.6,
}


def use_style() -> None:
    """Apply the style to all later figures. `matplotlib.rc_context(STYLE)` applies it to a few."""
    mpl.rcParams.update(STYLE)
