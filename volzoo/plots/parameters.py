"""Plots of what the parameters imply."""

from typing import Any

import pymc as pm

from volzoo.assessment import news, nonlinearity
from volzoo.plots.style import Axes, banded, canvas, legend


def news_impact(
    idata: Any,
    *,
    asset: Any = None,
    prob: float = 0.9,
    ax: Axes = None,
    model: pm.Model | None = None,
) -> Axes:
    """Draw the next period's variance against this period's return, as `volzoo.news_impact` gives it.

    Parameters
    ----------
    idata, asset, prob, model
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> ax = vz.plots.news_impact(idata)
    """
    curve, ax = (
        news.news_impact(idata, asset=asset, prob=prob, model=model),
        canvas(ax, size=(6, 4)),
    )
    banded(ax, curve["shock"], curve, f"mean, with its {prob:.0%} band")
    ax.set(
        xlabel="return less its mean",
        ylabel="next variance",
        ylim=(0, 1.1 * float(curve["upper"].max())),
        xmargin=0,
    )
    return legend(ax)


def order_probabilities(idata: Any, *, ax: Axes = None, model: pm.Model | None = None) -> Axes:
    """Draw p(order | y) as bars, each split by delay.

    Parameters
    ----------
    idata, model
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> ax = vz.plots.order_probabilities(vz.fit_ml(vz.lstar(returns[:100], 1, 1)))
    """
    table, ax = nonlinearity.order_probabilities(idata, model=model), canvas(ax, size=(6, 4))
    labels = [", ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in table.index]
    for delay, below in (table.cumsum(axis=1) - table).items():
        ax.bar(labels, table[delay], bottom=below, label=f"delay {delay}")
    ax.set(xlabel=", ".join(table.index.names), ylabel="posterior probability")
    return legend(ax)
