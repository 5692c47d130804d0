"""What all plots share: their axes, time labels, bands and legends."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from volzoo.base.errors import InputError

# Matplotlib is imported only when something is drawn, so its axes go by this name.
type Axes = Any

# How many letters of the legend fit in an inch, and how many lines of text lie above it.
_LETTERS_AN_INCH, _LEGEND_DROP = 10, 3.0
LINE, GREY = "navy", "0.75"


def canvas(ax: Any, rows: int = 1, columns: int = 1, size: tuple[float, float] = (10, 4)) -> Axes:
    """Return the given axes, or new ones: a flat array if there are several."""
    from matplotlib import pyplot

    if ax is None:
        ax = pyplot.figure(figsize=size, layout="constrained").subplots(rows, columns)
    panels = np.ravel(ax)
    if len(panels) != rows * columns:
        raise InputError(f"ax must hold {rows * columns} axes, not {len(panels)}.")
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    return panels if len(panels) > 1 else panels[0]


def text(label: Any) -> str:
    """Return a name from the data so that Matplotlib prints it as it is."""
    return (
        str(label)
        .replace("$", r"\$")
        .replace("_", "\N{ZERO WIDTH SPACE}_", str(label).startswith("_"))
    )


def axis_name(label: str, letters: int = 32) -> str:
    """Return a label in lines that fit beside a plot."""
    return text(textwrap.fill(label, letters, max_lines=3, placeholder=" …"))


def asset_name(y: xr.DataArray, column: tuple[Any, ...]) -> Any:
    return y["asset"].values[column] if column else None


def time_axis(ax: Axes, index: pd.Index) -> Any:
    """Fit the horizontal axis to the periods, and return their positions."""
    from matplotlib import dates, ticker

    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if index.inferred_type in ("date", "datetime64"):
        index, locator = (
            pd.DatetimeIndex(index).tz_localize(None),
            dates.AutoDateLocator(minticks=3, maxticks=9),
        )
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    elif index.dtype.kind not in "iuf":
        labels, index = index, pd.RangeIndex(len(index))
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
        ax.xaxis.set_major_formatter(
            lambda x, _: text(labels[int(x)]) if 0 <= x < len(labels) else ""
        )
    if len(index) > 1:
        ax.set_xlim(index[0], index[-1])
    return index


def banded(ax: Axes, x: Any, path: xr.DataArray, label: str, color: Any = LINE) -> None:
    """Draw a posterior mean with its band."""
    ax.fill_between(
        x,
        path["lower"],
        path["upper"],
        color=color,
        alpha=0.25 if color == LINE else 0.15,
        linewidth=0,
        zorder=2,
    )
    if (path["lower"] == path["upper"]).all():
        label = label.removeprefix("mean, ").partition("with its ")[0].rstrip(", ") or "estimate"
    ax.plot(x, path, linewidth=0.9, color=color, label=label, zorder=3)


def legend(ax: Axes, *others: Axes) -> Axes:
    """Put the legend below the axes and their label, where it meets neither data nor a title."""
    from matplotlib import rcParams, transforms

    pairs = [
        x for each in (ax, *others) for x in zip(*each.get_legend_handles_labels(), strict=True)
    ]
    handles, names = zip(*pairs, strict=True)
    drop = (_LEGEND_DROP * rcParams["font.size"] + rcParams["xtick.major.size"]) / 72
    below = transforms.ScaledTranslation(0, -drop, ax.figure.dpi_scale_trans)
    letters = int(_LETTERS_AN_INCH * ax.figure.bbox.width / ax.figure.dpi)
    # Capitals are wider than that estimate allows, so the legend is measured too.
    for columns in range(max(letters // (5 + max(map(len, names))), 1), 0, -1):
        drawn = ax.legend(
            handles,
            names,
            frameon=False,
            ncols=columns,
            loc="upper left",
            bbox_to_anchor=(0, 0),
            bbox_transform=ax.transAxes + below,
            borderaxespad=0,
        )
        if drawn.get_window_extent().width <= 0.9 * ax.figure.bbox.width:
            break
    return ax
