"""The kinds of figure that several theses have."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from scipy import stats

import volzoo as vz
from examples.reproduction import Run
from volzoo.plots.style import legend


def draw_paths(ax: Axes, title: str, paths: Any) -> None:
    """Draw a Series or a DataArray over time, or a dict of them. The last is the boldest."""
    named = paths if isinstance(paths, Mapping) else {"": paths}
    for (label, path), colour in zip(named.items(), ("0.7", "navy")[-len(named) :], strict=True):
        own = (path.to_series() if hasattr(path, "dims") else path).dropna()
        time = own.index.to_timestamp() if isinstance(own.index, pd.PeriodIndex) else own.index
        ax.plot(time, own, color=colour, linewidth=0.6, label=label)
    if isinstance(time, pd.DatetimeIndex):
        ax.xaxis.set_major_locator(ticks := AutoDateLocator(minticks=2, maxticks=6))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ticks))
    ax.set(title=title, xmargin=0)
    if len(named) > 1:
        legend(ax)


def paths(run: Run, name: str, caption: str, panels: Mapping[str, Any], columns: int = 1) -> None:
    with run.figure(name, caption, len(panels) // columns, columns) as axes:
        for ax, (title, x) in zip(np.ravel(axes), panels.items(), strict=True):
            draw_paths(ax, title, x)


def overview(run: Run, name: str, caption: str, closes: Any, returns: Any) -> None:
    """Draw a row for each series: its prices, its returns and their autocorrelations."""
    closes, returns = pd.DataFrame(closes), pd.DataFrame(returns)
    with run.figure(name, caption, closes.shape[1], 3) as axes:
        for row, asset in zip(axes.reshape(-1, 3), closes, strict=True):
            draw_paths(row[0], f"{asset}, prices", closes[asset])
            draw_paths(row[1], "returns", returns[asset])
            vz.plots.autocorrelations(returns[asset], ax=row[2])


def against_normal(run: Run, name: str, caption: str, returns: pd.Series) -> None:
    with run.figure(name, caption, 1, 2) as axes:
        axes[0].hist(returns, 60)
        axes[0].set(xlabel="return", ylabel="days")
        stats.probplot(returns, plot=axes[1])
        axes[1].set(title="", xlabel="normal quantile", ylabel="return")


def marginals(
    run: Run,
    name: str,
    caption: str,
    fit: Any,
    names: Sequence[str],
    given: Mapping[str, int] | None = None,
    truth: Mapping[str, Any] | None = None,
) -> None:
    """Draw a histogram for each free element of these parameters, and a line at any true value."""
    draws = fit.posterior.to_dataset()[[*names, *(given or ())]].stack(sample=("chain", "draw"))
    for key, value in (given or {}).items():
        draws = draws.isel(sample=(draws[key] == value).values)
    panels = []
    for key in names:
        values, labels = draws[key].values, [draws[x].values for x in draws[key].dims[:-1]]
        for i in np.ndindex(values.shape[:-1]):
            place = ", ".join(str(x[j]) for x, j in zip(labels, i, strict=True))
            true = np.asarray(truth[key])[i] if truth else None
            if np.ptp(values[i]) > 0:
                panels.append((key + f"[{place}]" * bool(place), values[i], true))
    columns = min(len(panels), 5)
    with run.figure(name, caption, -(-len(panels) // columns), columns, height=1.5) as axes:
        for ax, (title, values, true) in zip(np.ravel(axes), panels, strict=False):
            ax.hist(values, 30, color="0.6")
            ax.set(yticks=[])
            ax.set_title(title, fontsize="medium")
            ax.locator_params(axis="x", nbins=3)
            if true is not None:
                ax.axvline(true, color="navy")
        for ax in np.ravel(axes)[len(panels) :]:
            ax.remove()
