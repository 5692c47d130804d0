"""The distribution of the return over several periods, simulated from each origin of a backtest."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from volzoo.base.errors import ApproximationWarning, DataWarning, InputError, warn
from volzoo.core.family import Arrays
from volzoo.core.fit import Fit
from volzoo.core.future import Future
from volzoo.core.graphs import shape_values
from volzoo.core.specification import Specification
from volzoo.forecasting.drift import pending_returns, warn_if_unsettled
from volzoo.forecasting.forecast import has_infinite_variance
from volzoo.forecasting.path_samples import Sample, path_sampler
from volzoo.forecasting.resampling import Residuals
from volzoo.forecasting.risk import worst_if_lost
from volzoo.forecasting.weights import exposures, held_over
from volzoo.innovations import Innovations

# A quantile's slope is taken between probabilities this share of its tail to either side.
_SLOPE_WIDTH = 0.4


class Recorded(Future):
    """The periods after `origin`, whose regressors are those that the data went on to have.

    The family asks for what a forecast would need from the user, and makes up the rest as it does
    there. So neither y's own lags nor a series that the model explains is read ahead.
    """

    def __init__(self, data: xr.Dataset, origin: int, horizon: int) -> None:
        super().__init__(None, data.indexes["time"][:origin], None, 0, horizon)
        self._data, self._origin = data, origin

    def _next(self, series: xr.DataArray, count: int | None) -> np.ndarray:
        count = self.periods if count is None else count
        if count:
            warn(
                f"{series.name} is taken as known over each forecast's horizon.",
                DataWarning,
                f"If it is not known {self.periods} periods ahead, lag it by that many.",
            )
        rows = series.values.reshape(len(series), -1)
        return rows[self._origin : self._origin + count]

    def continuing(self, key: str, fitted: xr.DataArray, count: int | None = None) -> np.ndarray:
        columns = {dim: x for dim, x in fitted.indexes.items() if dim != "time"}
        return self._next(self._data[fitted.name].sel(columns), count)

    def rows(
        self,
        key: str,
        names: Sequence[Any] | None,
        count: int | None = None,
        fitted: np.ndarray | None = None,
    ) -> np.ndarray:
        # The data keep an unnamed series in the first column, before any lags of it.
        return self._next(self._data[key], count)[:, : 1 if names is None else None]


def _variance(values: np.ndarray, chances: np.ndarray) -> np.ndarray:
    return chances @ (values - chances @ values) ** 2


def _moments(sample: Sample, sums: np.ndarray, means: np.ndarray) -> dict[str, Any]:
    """Return the moments of the sum, by way of the conditional ones, which have less noise."""
    (y, mean, sd), chances = sample.steps, sample.chances
    variance = _variance(sums, chances)
    if np.isnan(sd[:, 0]).all():
        each = _variance(y, chances)
    else:
        conditional = chances @ sd**2
        each = conditional + _variance(mean, chances)
        # The shocks' sum has a known variance, and the paths miss it much as they miss that of y.
        if (drawn := _variance(sums - means, chances)) > 0:
            variance *= conditional.sum() / drawn
    # A period in which every holding is closed has no variance to judge the filter by.
    nearest = each[(each != 0).argmax()]
    return {"variance": variance, "expected_variance_sum": each.sum(), "next_variance": nearest}


def _log_score(
    sample: Sample, gaps: np.ndarray, innovations: Innovations, shape: Arrays, short: bool
) -> dict[str, float]:
    """Average the density of a last step that would close each path's gap to the outcome."""
    y, mean, sd = (x[:, -1] for x in sample.steps)
    if np.isnan(gaps).all() or not (sd > 0).any():
        return {}
    shape = {name: x[sample.draws] if len(x) > 1 else x for name, x in shape.items()}
    z_mean, z_variance = innovations.two_moments(shape)
    scale = sd / np.sqrt(z_variance)
    z = z_mean + (y + gaps - mean) / (-scale if short else scale)
    try:
        terms = worst_if_lost(innovations.logpdf(z, **shape) - np.log(scale))
    except InputError:
        return {}  # Some joint distributions have no closed form for a portfolio's density.
    ratios = np.exp(terms - terms.max())
    average = sample.chances @ ratios
    return {
        "log_score": terms.max() + np.log(average),
        "log_score_mcse": sample.error(ratios) / average,
    }


def pit_among(sample: Sample, sums: np.ndarray, outcome: float) -> float:
    """Return the share of paths below the outcome, which is kept half a path from 0 and from 1."""
    below = sample.chances @ ((sums < outcome) + (sums == outcome) / 2)
    least = sample.chances.min() / 2
    return np.nan if np.isnan(outcome) else np.clip(below, least, 1 - least)


def risk_figures(sample: Sample, sums: np.ndarray, levels: list[float]) -> dict[str, np.ndarray]:
    order, rows = np.argsort(sums), []
    # Each path stands at the middle of its chance, so that a quantile leans to neither side.
    ascending, places = sums[order], sample.chances[order].cumsum() - sample.chances[order] / 2
    for tail in 1 - np.array(levels):
        width = _SLOPE_WIDTH * min(tail, 1 - tail)
        low, quantile, high = np.interp([tail - width, tail, tail + width], places, ascending)
        # A quantile is far nearer to linear in the log odds than in the probability.
        log_odds = special.logit(tail + width) - special.logit(tail - width)
        slope = (high - low) / (log_odds * tail * (1 - tail))
        depths = np.where(sums < quantile, quantile - sums, 0.0)
        errors = np.array([slope * sample.error(sums <= quantile), sample.error(depths) / tail])
        # Too few paths beyond the quantile cannot tell its error.
        known = places[2] <= tail <= places[-3] and np.isfinite(errors).all()
        shortfall = sample.chances @ depths / tail - quantile
        rows.append([-quantile, shortfall, *(errors if known else [np.inf] * 2)])
    names = ("value_at_risk", "expected_shortfall", "value_at_risk_mcse", "expected_shortfall_mcse")
    return dict(zip(names, np.transpose(rows), strict=True))


def cumulative_forecasts(
    fit: Fit,
    data: xr.Dataset,
    settings: Mapping[str, Any],
    weights: np.ndarray,
    levels: list[float],
    residuals: Residuals | None,
    rng: np.random.Generator,
) -> xr.Dataset:
    """Forecast each sum of `horizon` returns that lies wholly after the fitted periods.

    `next_variance` is that of the first period alone in which a holding trades.
    """
    family, horizon = fit.family, settings["horizon"]
    series, first = Specification(family, data).series, len(fit.specification.series["y"])
    outcomes = held_over(series["y"][first:], weights, horizon).sum(axis=1)
    weights = exposures(series["y"], weights, horizon, first, family.data_rules.spans_gaps)
    pending = np.empty(0) if settings.get("drift", True) else pending_returns(fit, series, first)
    sampler = path_sampler(fit, len(outcomes), horizon, settings["paths"], residuals, rng)
    shape, ones, rows = shape_values(family, sampler.fit.draws, 1), np.ones(horizon), []
    for origin, (outcome, own) in enumerate(zip(outcomes, weights, strict=True), first):
        past, future = data.isel(time=slice(origin)), Recorded(data, origin, horizon)
        later = family.future_series(past, future)
        with np.errstate(all="ignore"):
            sample = sampler.sample({name: x[:origin] for name, x in series.items()}, later, own)
            sums, means = sample.steps.y @ ones, sample.steps.mean @ ones
            means = np.where(np.isfinite(means), means, 0.0)
            row = {"mean": sample.chances @ means, "log_score": np.nan, "log_score_mcse": np.nan}
            row |= _moments(sample, sums, means)
            if not settings.get("drift", True):
                warn_if_unsettled(sample.error(means), sums)
                kept = pending[origin - first] @ own[0]
                sums, row["mean"] = sums - row["mean"] + kept, kept
            if residuals is None:
                short = own.shape[1] == 1 and own[0, 0] < 0
                row |= _log_score(sample, outcome - sums, family.innovations, shape, short)
            sums = worst_if_lost(sums)
            row["pit"] = pit_among(sample, sums, outcome)
            rows.append(row | risk_figures(sample, sums, levels))
    columns = {name: np.array([row[name] for row in rows]).T for name in rows[0]}
    if has_infinite_variance(fit, residuals).any():
        columns["variance"][:] = columns["expected_variance_sum"][:] = np.nan
        columns["expected_shortfall_mcse"][:] = np.inf
        warn(
            "Beyond one step this model's variance has no finite mean, so it is left out, and the "
            "simulated expected shortfall need not settle.",
            ApproximationWarning,
        )
    return xr.Dataset({k: (("level", "time")[-x.ndim :], x) for k, x in columns.items()})
