"""Residuals, and tests of what they should look like."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import stats

from volzoo.assessment.series_tests import Results, check_lags, dependence_tests
from volzoo.assessment.user_series import UserSeries, series_or_fit
from volzoo.base.errors import check_choice
from volzoo.core.family import Arrays
from volzoo.core.graphs import shape_values
from volzoo.core.protocols import OwnPredictions, SeveralAssets, ask

_DRAWS = 500


def _own_residuals(series: UserSeries, kind: str) -> xr.DataArray:
    def standardised(draws: Any) -> np.ndarray:
        mean, sd = series.moments(draws)
        return (series.y - mean) / sd

    def transforms(draws: Any) -> np.ndarray:
        *_, values, x = series.given(draws)
        own, family = series.distribution, series.distribution.family
        if isinstance(family, OwnPredictions):
            each: Any = [
                family.margins({k: v[i, None] for k, v in values.items()}, {"y": y})
                for i, y in enumerate(x["y"])
            ]
            return own.together(np.concatenate(each))
        weight, location, spread = family.predictive(values, x, x, 0, np.random.default_rng(0))
        z = (x["y"].reshape(*weight.shape[:2], 1, -1) - location) / np.sqrt(
            spread.diagonal(0, -2, -1)
        )
        below = family.innovations.distribution(z, shape_values(family, values, 4))
        return own.together((weight[..., None] * below).sum(axis=2).reshape(x["y"].shape))

    compute = transforms if kind == "pit" else standardised
    return (
        series.summarised(kind, compute, 0.9, False, most=_DRAWS)
        .reset_coords(drop=True)
        .drop_attrs()
    )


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
    if isinstance(read := series_or_fit(idata, model, var_name), UserSeries):
        return _own_residuals(read, kind)
    fit = read.thinned(_DRAWS)
    family, series = fit.family, fit.specification.series

    def standardised(draws: Arrays, series: Arrays) -> np.ndarray:
        paths = family.paths(draws, series, ["mean", "variance"])
        return (series["y"] - paths["mean"]) / np.sqrt(paths["variance"])

    def transforms(draws: Arrays, series: Arrays) -> np.ndarray:
        if (margins := ask(family, SeveralAssets).margins(draws, series)) is not None:
            return margins
        mixture, y = (
            family.predictive(draws, series, series, 0, np.random.default_rng(0)),
            series["y"],
        )
        shape = shape_values(family, draws, 4)
        return mixture.cdf(y.reshape(len(y), -1), family.innovations, shape).reshape(-1, *y.shape)

    compute = transforms if kind == "pit" else standardised
    mean = sum(compute(draws, series).sum(axis=0) for draws in fit.batches()) / len(fit)
    return fit.specification.data["y"].copy(data=mean).rename(kind)


def _sign_bias_tests(z: np.ndarray) -> Results:
    """Regress z² on the last residual's sign and size (Engle and Ng, 1993)."""
    from statsmodels.regression.linear_model import OLS

    fall = z[:-1] < 0
    design = np.column_stack([np.ones(len(fall)), fall, fall * z[:-1], ~fall * z[:-1]])
    fitted = OLS(z[1:] ** 2, design).fit()
    names = ("sign_bias", "negative_size_bias", "positive_size_bias")
    results = {name: (fitted.tvalues[i], fitted.pvalues[i]) for i, name in enumerate(names, 1)}
    joint = len(fall) * fitted.rsquared
    return results | {"joint_bias": (joint, stats.chi2.sf(joint, 3))}


def _tests(z: np.ndarray, transforms: np.ndarray, lags: int | None, model_df: int) -> pd.DataFrame:
    z, transforms = z[~np.isnan(z)], transforms[~np.isnan(z)]
    results = dependence_tests(z, check_lags(lags, len(z)), model_df) | _sign_bias_tests(z)
    results["uniformity"] = tuple(stats.kstest(transforms, "uniform"))
    return pd.DataFrame.from_dict(results, orient="index", columns=["statistic", "p_value"])


def diagnose(
    idata: Any, lags: int | None = None, *, model_df: int = 0, model: pm.Model | None = None
) -> pd.DataFrame:
    """Test the residuals for what the model left unexplained. A small p-value speaks against it.

    The rows are `ljung_box` and `ljung_box_squares`, Q = n (n + 2) Σ rₖ² / (n - k); Engle's
    `arch_lm`; Engle and Ng's `sign_bias`, `negative_size_bias`, `positive_size_bias` and
    `joint_bias`; and `uniformity`, Kolmogorov and Smirnov's test of the probability-integral
    transforms. By default no p-value allows for the estimates, which makes them conservative.

    Parameters
    ----------
    idata : DataTree or a result of `fit_ml`
    lags : int, optional
        10 by default.
    model_df : int
        For an ARMA(p, q) mean, give p + q. `ljung_box` loses that many degrees of freedom.
    model : pymc.Model, optional
        For a result of plain `pymc.sample`.

    Returns
    -------
    DataFrame
        `statistic` and `p_value` by test, and first by asset if there are several.

    Examples
    --------
    >>> bool(vz.diagnose(idata).loc["ljung_box", "p_value"] > 0.05)
    True
    """
    z, transforms = (
        residuals(idata, kind, model=model).to_pandas() for kind in ("standardised", "pit")
    )
    if z.ndim == 1:
        return _tests(z.to_numpy(), transforms.to_numpy(), lags, model_df)
    return pd.concat(
        {
            name: _tests(z[name].to_numpy(), transforms[name].to_numpy(), lags, model_df)
            for name in z
        }
    )
