"""Plots of forecasts and of backtests."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from volzoo.assessment.news import asset_position
from volzoo.base.errors import InputError, check_choice, number_between
from volzoo.base.time_labels import time_label
from volzoo.forecasting.record import returns_of
from volzoo.forecasting.scores import Backtest
from volzoo.plots.style import GREY, LINE, Axes, canvas, legend, text, time_axis


def forecast(
    paths: xr.Dataset,
    what: str = "y",
    *,
    asset: Any = None,
    probs: Sequence[float] = (0.5, 0.8, 0.95),
    ax: Axes = None,
) -> Axes:
    """Draw a fan: the median and central intervals at each horizon.

    Parameters
    ----------
    paths : Dataset
        From `volzoo.forecast`.
    what : {"y", "cumulative", "volatility"}
    asset
    probs : list of float
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> ax = vz.plots.forecast(vz.forecast(idata, 20), "volatility")
    """
    returns_of(paths)
    paths = paths.sortby("horizon")
    y = paths["y"]
    choices = {"y": y, "cumulative": y.cumsum("horizon"), "volatility": paths["variance"] ** 0.5}
    check_choice("what", what, choices)
    values = (
        choices[what]
        .transpose("chain", "draw", "horizon", ...)
        .values[..., *asset_position(y, asset)]
    )
    steps, ax = paths["horizon"].values, canvas(ax, size=(8, 4))
    if len(steps) == 1:
        steps, values = steps + np.array([-0.3, 0.3]), values.repeat(2, axis=-1)
    ordered = sorted(number_between("probs", x, 0, 1) for x in probs)
    ax.plot(steps, np.nanmedian(values, axis=(0, 1)), color=LINE, label="median")
    for rank, prob in enumerate(ordered):
        band = np.nanquantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis=(0, 1))
        shade = 0.55 + 0.35 * rank / max(len(ordered) - 1, 1)
        ax.fill_between(
            steps,
            *band,
            color=(shade, 0.2 + 0.8 * shade, 1),
            linewidth=0,
            zorder=-rank,
            label=f"{prob:.0%}",
        )
    origin = text(time_label(paths["origin"].expand_dims("origin").to_index(), 0))
    ax.set(
        xlabel=f"periods after {origin}",
        ylabel="sum of y" if what == "cumulative" else what,
        xmargin=0,
    )
    ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    return legend(ax)


def breaches(result: Backtest, level: float | None = None, *, ax: Axes = None) -> Axes:
    """Draw the returns over each model's value at risk, and mark where they broke it.

    Parameters
    ----------
    result : Backtest
    level : float, optional
        By default the backtest's first.
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> result = vz.backtest(vz.garch(returns), method="ml", executor="serial", progressbar=False)
    >>> ax = vz.plots.breaches(result)
    """
    if not isinstance(result, Backtest):
        raise InputError(
            f"result must be what volzoo.backtest returns, not {type(result).__name__}."
        )
    levels, y = result.forecasts["level"].values.tolist(), result.forecasts["y"].values
    if (level := levels[0] if level is None else level) not in levels:
        raise InputError(f"The backtest has the levels {levels}, and not {level}.")
    ax = canvas(ax)
    time = time_axis(ax, result.forecasts.indexes["time"])
    ax.vlines(time, 0, y, color=GREY, linewidth=0.7)
    for i, bound in enumerate(result.forecasts["value_at_risk"].sel(level=level)):
        hit = y < -bound.values
        label = f"{text(bound.model.item())}: {hit.sum()} breaches"
        ax.plot(time, -bound, color=f"C{i}", linewidth=0.8, label=label)
        ax.scatter(
            time[hit],
            y[hit],
            (4 + 3 * i) ** 2,
            "none",
            edgecolors=f"C{i}",
            linewidths=0.9,
            zorder=3,
        )
    ax.set_title(f"{(1 - level) * np.isfinite(y).sum():.3g} expected", loc="right", size="medium")
    ax.set(ylabel=f"return, and minus the {100 * level:g}% value at risk")
    return legend(ax)
