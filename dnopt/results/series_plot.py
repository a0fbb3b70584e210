"""A figure in which a misread series shows: over time, and by the time of day."""

import io
from pathlib import Path

import matplotlib as mpl
import matplotlib.dates as mdates
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dnopt._files import write_atomically
from dnopt.errors import require
from dnopt.results.fonts import fit_fonts, warn_of
from dnopt.results.style import COLOURS, PAGE_IN, STYLE

_HOUR = pd.Timedelta(hours=1)
_MOST_SERIES = 6


def save_series_plot(table: pd.DataFrame, path: Path) -> None:
    kind = path.suffix.lower().removeprefix(".")
    require(kind in ("png", "pdf", "svg"), f"cannot draw {path}: its name must end in .png, .pdf or .svg.")
    content = io.BytesIO()
    with mpl.rc_context(STYLE | {"text.parse_math": False}):
        series_figure(table).savefig(content, format=kind, dpi=200)
    write_atomically(path, content.getvalue())


def series_figure(table: pd.DataFrame) -> Figure:
    """A row for each of the first columns, on the table's own clock."""
    shown = table.iloc[:, :_MOST_SERIES]
    figure = Figure(figsize=(PAGE_IN, 0.3 + 1.7 * shown.shape[1]))
    if shown.shape[1] < table.shape[1]:
        figure.suptitle(f"The first {shown.shape[1]} of {table.shape[1]} series")
    rows = figure.subplots(shown.shape[1], 2, squeeze=False, width_ratios=(2.2, 1))
    for name, (over_time, by_hour) in zip(shown, rows, strict=True):
        _over_time(shown[name], over_time)
        by_hour.sharey(over_time)
        _by_hour(shown[name].tz_localize(None), by_hour)
        over_time.set_title(name, loc="left")
        over_time.set_ylabel(table.attrs["units"][name] or "No unit stated")
    rows[-1, 0].set_xlabel("Date" if table.index.tz is None else f"Date ({table.index.tz})")
    figure.align_ylabels()
    rows[-1, 1].set_xlabel("Time of day (h)")
    rows[0, 1].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, borderpad=0, columnspacing=1)
    warn_of(fit_fonts(figure))
    return figure


def _over_time(series: pd.Series, ax: Axes) -> None:
    zone, instants = series.index.tz, series.index.to_numpy("datetime64[ns]")
    ax.plot(instants, series.to_numpy(), linewidth=0.4 if len(series) > 1000 else 1, drawstyle="steps-post")
    if series.isna().any():
        whole_height = ax.get_xaxis_transform()
        ax.fill_between(
            instants,
            0,
            1,
            where=series.isna(),
            transform=whole_height,
            color=COLOURS[1],
            alpha=0.3,
            label="Blank",
        )
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), borderpad=0)
    locator = mdates.AutoDateLocator(zone, minticks=3, maxticks=9)
    ax.xaxis.set(major_locator=locator, major_formatter=mdates.ConciseDateFormatter(locator, zone))


def _by_hour(series: pd.Series, ax: Axes) -> None:
    days = series.groupby((series.index - series.index.normalize()) / _HOUR)
    mean = days.mean()
    edges_h = [*mean.index, min(24, mean.index[-1] + (series.index[1] - series.index[0]) / _HOUR)]
    low, high = (days.quantile(share).to_numpy() for share in (0.05, 0.95))
    ax.fill_between(
        edges_h,
        [*low, low[-1]],
        [*high, high[-1]],
        step="post",
        alpha=0.25,
        linewidth=0,
        label="5–95% of days",
    )
    ax.stairs(mean.to_numpy(), edges_h, baseline=None, color=COLOURS[0], linewidth=1.2, label="Mean")
    ax.set(xlim=(0, 24), xticks=range(0, 25, 6))
