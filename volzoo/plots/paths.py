"""Plots over time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd
import pymc as pm

from volzoo.assessment import summaries
from volzoo.errors import check_choice
from volzoo.families.fit import fit_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def volatility(
    idata: Any,
    *,
    asset: Any = None,
    prob: float = 0.9,
    ax: Axes | None = None,
    model: pm.Model | None = None,
) -> Axes:
    """Draw the conditional standard deviation, with its band, over the size of the returns.

    Parameters
    ----------
    idata : DataTree or a result of `fit_ml`
    asset : label, optional
        Which one, in a model of several.
    prob : float
        The probability of the band.
    ax : matplotlib Axes, optional
    model : pymc.Model, optional
        For a result of plain `pymc.sample`.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> ax = vz.plots.volatility(idata)
    """
    from matplotlib import pyplot

    path, y = (
        summaries.volatility(idata, prob=prob, model=model),
        fit_of(idata, model).specification.data["y"],
    )
    assets = y["asset"].values.tolist() if "asset" in y.dims else []
    if assets or asset is not None:
        check_choice("asset", asset, assets)
        path, y = path.sel(asset=asset), y.sel(asset=asset)
    if ax is None:
        ax = pyplot.figure(figsize=(10, 4), layout="constrained").add_subplot()
    time = path.indexes["time"]
    time = time.to_timestamp() if isinstance(time, pd.PeriodIndex) else time
    ax.vlines(time, 0, abs(y), color="0.8", linewidth=0.6, label="absolute return")
    band = f"{prob:.0%} band"
    ax.fill_between(
        time, path["lower"], path["upper"], alpha=0.4, linewidth=0, zorder=2, label=band
    )
    ax.plot(time, path, linewidth=0.8, color="navy", label="volatility")
    ax.set(ylabel="standard deviation", xlim=(time[0], time[-1]), ylim=(0, None))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, ncols=3, loc="upper right")
    return ax
