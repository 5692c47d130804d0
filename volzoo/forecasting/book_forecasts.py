"""A backtest's forecasts of a book's profit, from paths on which every holding is valued again."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from volzoo.core.family import Arrays
from volzoo.core.fit import Fit
from volzoo.core.one_step import one_step_draws
from volzoo.core.specification import Specification
from volzoo.forecasting.cumulative import Recorded, pit_among, risk_figures
from volzoo.forecasting.drift import finite_mean, pending_returns
from volzoo.forecasting.path_samples import PlainPaths, Sample
from volzoo.forecasting.resampling import Residuals
from volzoo.forecasting.revaluation import Revaluation
from volzoo.forecasting.weights import exposures

_DRAWS = 50


def realised_profits(y: np.ndarray, book: Revaluation, horizon: int) -> np.ndarray:
    """Return the profit by forecast and period of its horizon. A closed holding keeps its price.

    It is missing if no holding trades in the whole horizon.
    """
    windows = sliding_window_view(y.reshape(len(y), -1), horizon, axis=0).transpose(2, 0, 1)
    profits = replace(book, cap=np.inf).profits(np.nancumsum(windows, axis=0)).sum(axis=-1)
    is_closed = np.isnan(windows[..., book.columns_held(windows.shape[-1])]).all(axis=(0, 2))
    return np.where(is_closed, np.nan, np.diff(profits, axis=0, prepend=0.0)).T


def weights_of(book: Revaluation, width: int) -> np.ndarray:
    """Return the portfolio of log returns that is most like the book on its last date."""
    exposed = book.on(-1).exposures(width)
    return exposed / (np.abs(exposed).sum() or 1.0)


def _one_step_samples(
    fit: Fit,
    series: Arrays,
    book: Revaluation,
    shown: np.ndarray,
    settings: Mapping[str, Any],
    rng: Any,
) -> Iterator[tuple[Sample, np.ndarray]]:
    """Yield for each period the profits, and the returns of `weights_of`. One filter serves all."""
    fit, family, fitted = fit.thinned(_DRAWS), fit.family, fit.specification.series
    first, count, drift = len(fitted["y"]), -(-settings["paths"] // _DRAWS), np.zeros(shown.shape)
    if not settings.get("drift", True):
        means = (
            family.paths(x, series, ["mean"], fitted)["mean"][:, first:] for x in fit.batches()
        )
        drift = finite_mean(fit.collect(means)).reshape(shown.shape)
        drift -= pending_returns(fit, series, first)
    weights, parts = weights_of(book, shown.shape[1]), []
    for draw in np.arange(_DRAWS) * len(fit) // _DRAWS:
        draws = fit.select(np.array([draw])).draws
        drawn = one_step_draws(family, draws, series, fitted, first, count, rng)
        y = drawn.reshape(len(shown), count, -1).swapaxes(0, 1) - drift
        parts.append([book.profits(y * shown).sum(axis=-1), y @ weights])
    profits, returns = np.concatenate(parts, axis=1)
    # Few draws stand for the posterior, so the error is that between them.
    for own, linear in zip(profits.T, returns.T, strict=True):
        yield Sample.of_sums(own, _DRAWS), linear


def _path_samples(
    sampler: PlainPaths,
    data: xr.Dataset,
    book: Revaluation,
    shown: np.ndarray,
    settings: Mapping[str, Any],
) -> Iterator[tuple[Sample, np.ndarray]]:
    """Yield the same from paths, with the first period's returns."""
    fit, horizon = sampler.fit, shown.shape[1]
    series, first = Specification(fit.family, data).series, len(fit.specification.series["y"])
    keeps_drift, weights = settings.get("drift", True), weights_of(book, shown.shape[2])
    pending = np.empty(0) if keeps_drift else pending_returns(fit, series, first)
    for row, origin in enumerate(range(first, first + len(shown))):
        future = Recorded(data, origin, horizon)
        later = fit.family.future_series(data.isel(time=slice(origin)), future)
        y, drift, groups = sampler.of_assets({k: x[:origin] for k, x in series.items()}, later)
        if not keeps_drift:
            y -= drift
            y[:, 0] += pending[row]
        profits = book.on(row).profits((y * shown[row]).sum(axis=1)).sum(axis=-1)
        yield Sample.of_sums(profits, groups), y[:, 0] @ weights


def book_forecasts(
    fit: Fit,
    data: xr.Dataset,
    settings: Mapping[str, Any],
    book: Revaluation,
    levels: list[float],
    residuals: Residuals | None,
    rng: np.random.Generator,
) -> xr.Dataset:
    """Return what `cumulative_forecasts` does, in money and without a log score."""
    family, horizon = fit.family, settings.get("horizon", 1)
    series, first = Specification(family, data).series, len(fit.specification.series["y"])
    outcomes = realised_profits(series["y"][first:], book, horizon).sum(axis=1)
    held = book.columns_held(series["y"][0].size).astype(float)
    shown = exposures(series["y"], held, horizon, first, family.data_rules.spans_gaps)
    if horizon == 1 and residuals is None:
        samples = _one_step_samples(fit, series, book, shown[:, 0], settings, rng)
    else:
        sampler = PlainPaths(fit, settings["paths"], residuals, rng)
        samples = _path_samples(sampler, data, book, shown, settings)
    rows = []
    with np.errstate(all="ignore"):
        for outcome, (sample, returns) in zip(outcomes, samples, strict=True):
            profits = sample.steps.y[:, 0]
            row = {"mean": profits.mean(), "variance": profits.var(), "log_score": np.nan}
            row |= {"next_variance": returns.var(), "pit": pit_among(sample, profits, outcome)}
            row |= {"expected_variance_sum": row["variance"]} if horizon > 1 else {}
            rows.append(row | risk_figures(sample, profits, levels))
    columns = {name: np.array([row[name] for row in rows]).T for name in rows[0]}
    return xr.Dataset({k: (("level", "time")[-x.ndim :], x) for k, x in columns.items()})
