"""What a posterior says about the parameters and about the volatility."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from volzoo.base.errors import InputError, number_between
from volzoo.core.family import (
    Arrays,
)
from volzoo.core.fit import Fit, fit_of, warn_of_narrow_intervals
from volzoo.inference.diagnostics.convergence import diagnostics, listed_draws

# Bands come from as many evenly spaced draws as this many numbers allow.
_NUMBERS_FOR_BANDS = 20_000_000


def summary(
    idata: xr.DataTree,
    prob: float = 0.95,
    *,
    given: Mapping[str, int] | None = None,
    model: pm.Model | None = None,
) -> pd.DataFrame:
    """Summarise each parameter's posterior, with convergence diagnostics.

    Parameters
    ----------
    idata : DataTree
        A result of `sample`.
    prob : float
        The probability between `lower` and `upper`, with equal tails.
    given : dict, optional
        Use only the draws with these discrete values, such as ``{"order": 11, "delay": 3}``. In any
        case a coefficient's row uses only the draws whose order includes it.
    model : pymc.Model, optional
        For a result of plain `pymc.sample`.

    Returns
    -------
    DataFrame
        By parameter: `mean`, `sd`, `lower`, `upper`, `mcse` (of the mean), `ess_bulk`, `ess_tail`
        and `r_hat`.

    Examples
    --------
    >>> vz.summary(idata).loc["beta", "mean"].round(1).item()
    0.8
    """
    labels, draws = listed_draws(idata, model, given)
    prob = number_between("prob", prob, 0, 1)
    warn_of_narrow_intervals(idata)
    return summary_of(labels, draws, prob)


def summary_of(labels: list[str], draws: np.ndarray, prob: float = 0.95) -> pd.DataFrame:
    """Return the table of `summary`, for draws by chain, draw and label."""
    rows, tail = {}, (1 - prob) / 2
    for label, values in zip(labels, np.moveaxis(draws, -1, 0), strict=True):
        if (used := values[~np.isnan(values)]).size:
            sd = used.std(ddof=1) if used.size > 1 else np.nan
            rows[label] = [
                used.mean(),
                sd,
                *np.quantile(used, [tail, 1 - tail]),
                *diagnostics(values),
            ]
    columns = ["mean", "sd", "lower", "upper", "mcse", "ess_bulk", "ess_tail", "r_hat"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)


def properties(
    idata: Any, *, model: pm.Model | None = None, var_name: str | None = None
) -> xr.Dataset:
    """Return what each draw of the parameters implies for the process.

    For the GARCH family: `persistence` P, which is Σα + Σβ for GARCH; `half_life`;
    `unconditional_variance` of the residual, ω / (1 - P) for GARCH and GJR, and for the others the
    variance at the long-run mean of σᵟ or log h; and for GARCH and GJR, `kurtosis`. A moment that
    does not exist is infinite.

    The half-life is the time in which the forecast of h, σᵟ or log h comes half of the way back to
    its long-run mean, after a long spell of equally large shocks. With one lag it is log ½ / log P.
    A forecast that oscillates must stay within that half, and an unstable one never does.

    For a chain of regimes: `expected_duration`, 1 / (1 - pᵢᵢ); `stationary_probability`; and the
    mean `first_passage_time` from `regime` to `next_regime`, whose diagonal is the time to return.

    Parameters
    ----------
    idata, model, var_name
        As for `volatility`.

    Returns
    -------
    Dataset by `chain` and `draw`

    Examples
    --------
    >>> bool((vz.properties(idata)["persistence"] < 1).all())
    True
    """
    fit = fit_of(idata, model, var_name)
    implied = fit.family.properties(fit.draws, fit.specification.statistics)
    if not implied:
        raise InputError(
            "This model has no implied properties, such as a persistence.", "Try garch or sv."
        )
    dims = fit.family.property_dims
    return fit.renamed(xr.Dataset({k: fit.label(x, dims(k)) for k, x in implied.items()}))


def over_time(
    fit: Fit,
    name: str,
    compute: Callable[[Arrays], np.ndarray],
    dims: tuple[str, ...],
    *,
    prob: float,
    draws: bool,
) -> xr.DataArray:
    """Return a path's posterior mean with its band as coordinates, or all its draws."""
    dims, tail = ("time", *dims), (1 - number_between("prob", prob, 0, 1)) / 2
    if draws:
        return fit.renamed(fit.label(fit.collect(map(compute, fit.batches())), dims, name))
    thinned = fit.thinned(max(_NUMBERS_FOR_BANDS // fit.specification.work_per_draw, 100))
    sample = thinned.collect(map(compute, thinned.batches()))
    parts = [sample] if thinned is fit else map(compute, fit.batches())
    mean = sum(part.sum(axis=0) for part in parts) / len(fit)
    # Between two infinite values NumPy would interpolate NaN.
    np.minimum(sample, np.finfo(float).max, out=sample)
    bands = np.quantile(sample, [tail, 1 - tail], axis=0, overwrite_input=True)
    lower, upper = np.where(bands == np.finfo(float).max, np.inf, bands)
    labelled = fit.specification.label(np.asarray(mean), dims, name).assign_attrs(prob=prob)
    return fit.renamed(labelled.assign_coords(lower=(dims, lower), upper=(dims, upper)))


def volatility(
    idata: Any,
    *,
    prob: float = 0.9,
    draws: bool = False,
    model: pm.Model | None = None,
    var_name: str | None = None,
) -> xr.DataArray:
    """Return the conditional standard deviation √Var(yₜ | past), in the unit of the data.

    Parameters
    ----------
    idata : DataTree or a result of `fit_ml`
    prob : float
        The probability of the band.
    draws : bool
        Return every draw's path, instead of the mean and the band.
    model : pymc.Model, optional
        For a result of plain `pymc.sample`, or of a model of your own.
    var_name : str, optional
        Which of its observed variables, if it has several.

    Returns
    -------
    DataArray over `time`
        The posterior mean. Its coordinates `lower` and `upper` hold the band.

    Examples
    --------
    >>> path = vz.volatility(idata)
    >>> bool((path.lower < path).all() and (path < path.upper).all())
    True
    """
    fit = fit_of(idata, model, var_name)
    fit = fit if draws else fit.thinned_for_filtering()

    def standard_deviation(batch: Arrays) -> np.ndarray:
        return np.sqrt(fit.family.paths(batch, fit.specification.series, ["variance"])["variance"])

    dims = fit.family.layout.dims_of("variance")
    return over_time(fit, "volatility", standard_deviation, dims, prob=prob, draws=draws)


def variance_components(
    idata: Any,
    *,
    prob: float = 0.9,
    draws: bool = False,
    model: pm.Model | None = None,
    var_name: str | None = None,
) -> xr.DataArray:
    """Return the slow and the quick part of the variance.

    For `component_garch` these are q and h - q, whose sum is h. For `garch_midas` they are τ and g,
    whose product is h.

    Parameters
    ----------
    idata, prob, draws, model, var_name
        As for `volatility`.

    Returns
    -------
    DataArray over `time` and `component`, which is "long_run" or "short_run"
        The posterior mean. Its coordinates `lower` and `upper` hold the band.

    Examples
    --------
    >>> parts = vz.variance_components(vz.fit_ml(vz.component_garch(returns)))
    >>> parts["component"].values.tolist()
    ['long_run', 'short_run']
    """
    fit = fit_of(idata, model, var_name)
    if not (names := fit.family.layout.variance_components):
        raise InputError(
            "This model's variance has no components.", "Try component_garch or garch_midas."
        )

    def parts(batch: Arrays) -> np.ndarray:
        return np.stack(list(fit.family.paths(batch, fit.specification.series, names).values()), -1)

    found = over_time(
        fit, "variance", parts, (*fit.family.layout.row_dims, "component"), prob=prob, draws=draws
    )
    return found.assign_coords(component=list(names))
