"""Residuals, and tests of what they should look like."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import stats

from volzoo.assessment.cross_lags import cross_lag_tests
from volzoo.assessment.series_tests import Results, check_lags, dependence_tests
from volzoo.base.errors import check_choice
from volzoo.core.family import (
    Arrays,
)
from volzoo.core.fit import Fit, fit_of
from volzoo.core.one_step import transforms

_DRAWS = 500


def residuals(
    idata: Any,
    kind: str = "standardised",
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
) -> xr.DataArray:
    """Return each observation measured against its one-step predictive distribution.

    Both kinds are averaged over up to 500 evenly spaced draws.

    Parameters
    ----------
    idata : DataTree or a result of `fit_ml`
    kind : {"standardised", "pit"}
        (yₜ - E[yₜ | past]) / sd(yₜ | past), or the probability-integral transform P(Y ≤ yₜ | past),
        which is independent and uniform if the model is right.
    model : pymc.Model, optional
        For a result of plain `pymc.sample`, or of a model of your own.
    var_name : str, optional
        Which of its observed variables, if it has several.

    Returns
    -------
    DataArray, shaped like `y`

    Examples
    --------
    >>> vz.residuals(idata).std().round(1).item()
    1.0
    """
    check_choice("kind", kind, ("standardised", "pit"))
    fit = fit_of(idata, model, var_name)
    return fit.renamed(_residuals(fit, kind))


def _residuals(fit: Fit, kind: str) -> xr.DataArray:
    fit = fit.thinned(_DRAWS)
    family, series = fit.family, fit.specification.series

    def raw(draws: Arrays, series: Arrays) -> np.ndarray:
        return series["y"] - family.paths(draws, series, ["mean"])["mean"]

    def standardised(draws: Arrays, series: Arrays) -> np.ndarray:
        paths = family.paths(draws, series, ["mean", "variance"])
        return (series["y"] - paths["mean"]) / np.sqrt(paths["variance"])

    def pit(draws: Arrays, series: Arrays) -> np.ndarray:
        return transforms(family, draws, series)

    compute = {"raw": raw, "standardised": standardised, "pit": pit}[kind]
    mean = sum(compute(draws, series).sum(axis=0) for draws in fit.batches()) / len(fit)
    return fit.specification.data["y"].copy(data=mean).rename(kind)


def _sign_bias_tests(raw: np.ndarray, z: np.ndarray) -> Results:
    """Regress z² on the sign and size of the last raw residual (Engle and Ng, 1993)."""
    from statsmodels.regression.linear_model import OLS

    names = ("sign_bias", "negative_size_bias", "positive_size_bias")
    paired = ~np.isnan(raw[:-1]) & ~np.isnan(z[1:])
    if paired.sum() <= len(names) + 1:
        return dict.fromkeys((*names, "joint_bias"), (np.nan, np.nan))
    # No statistic depends on the unit, but in a tiny one the regression would lose its rank.
    last = raw[:-1][paired] / np.nanstd(raw)
    fall = last < 0
    design = np.column_stack([np.ones(len(fall)), fall, fall * last, ~fall * last])
    fitted = OLS(z[1:][paired] ** 2, design).fit()
    results = {name: (fitted.tvalues[i], fitted.pvalues[i]) for i, name in enumerate(names, 1)}
    joint = len(fall) * fitted.rsquared
    return results | {"joint_bias": (joint, stats.chi2.sf(joint, 3))}


def _tests(
    raw: np.ndarray, z: np.ndarray, pit: np.ndarray, lags: int | None, model_df: int
) -> pd.DataFrame:
    seen = ~np.isnan(z)
    results = dependence_tests(z[seen], check_lags(lags, int(seen.sum())), model_df)
    results |= _sign_bias_tests(raw, z)
    results["uniformity"] = tuple(stats.kstest(pit[seen], "uniform"))
    return pd.DataFrame.from_dict(results, orient="index", columns=["statistic", "p_value"])


def diagnose(
    idata: Any,
    lags: int | None = None,
    *,
    model_df: int = 0,
    model: pm.Model | None = None,
    var_name: str | None = None,
) -> pd.DataFrame:
    """Test the residuals for what the model left unexplained. A small p-value speaks against it.

    The rows are `ljung_box` and `ljung_box_squares`, Q = n (n + 2) Σ rₖ² / (n - k); Engle's
    `arch_lm`; Engle and Ng's `sign_bias`, `negative_size_bias`, `positive_size_bias` and
    `joint_bias`; and `uniformity`, Kolmogorov and Smirnov's test of the probability-integral
    transforms. By default no p-value allows for the estimates, which makes them conservative.

    Engle and Ng's regression is zₜ² = a + b₁ Sₜ₋₁ + b₂ Sₜ₋₁ eₜ₋₁ + b₃ (1 - Sₜ₋₁) eₜ₋₁, where z is
    the standardised residual, e = y - E[y | past] is the raw one, and S is 1 if e < 0. Their
    statistics are the t of each b, and n R². A period that follows a missing one is left out.

    With several assets, `cross_lag` is the F test that the other assets' z of the period before say
    nothing about this one's. Markets that close at different hours fail it, and need `vma=1`.

    Parameters
    ----------
    idata : DataTree or a result of `fit_ml`
    lags : int, optional
        10 by default.
    model_df : int
        For an ARMA(p, q) mean, give p + q. `ljung_box` loses that many degrees of freedom.
    model, var_name
        As for `volatility`.

    Returns
    -------
    DataFrame
        `statistic` and `p_value` by test, and first by asset if there are several.

    Examples
    --------
    >>> bool(vz.diagnose(idata).loc["ljung_box", "p_value"] > 0.05)
    True
    """
    fit = fit_of(idata, model, var_name)
    raw, z, pit = (_residuals(fit, kind).to_pandas() for kind in ("raw", "standardised", "pit"))
    if z.ndim == 1:
        return _tests(raw.to_numpy(), z.to_numpy(), pit.to_numpy(), lags, model_df)
    tables = {}
    for name, cross_lag in zip(z, cross_lag_tests(z.to_numpy()), strict=True):
        own_raw, own_z, own_pit = (x[name].to_numpy() for x in (raw, z, pit))
        tables[name] = _tests(own_raw, own_z, own_pit, lags, model_df)
        tables[name].loc["cross_lag"] = cross_lag
    return pd.concat(tables)
