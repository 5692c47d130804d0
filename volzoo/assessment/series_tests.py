"""Describe a series before any model is fitted to it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from volzoo.base.errors import InputError, whole_number
from volzoo.base.labels import as_pandas
from volzoo.core.data import as_table, check_informative

type Results = dict[str, tuple[float, float]]


def check_lags(lags: Any, observations: int) -> int:
    """Return the number of lags to test: by default 10, or what a short series allows."""
    most = (observations - 2) // 3
    if lags is not None and whole_number("lags", lags, 1) > most:
        raise InputError(
            f"lags={lags} is too many for {observations} observations; at most {most}."
        )
    return min(10, most) if lags is None else int(lags)


def dependence_tests(x: np.ndarray, lags: int) -> Results:
    """Return the statistic and the p-value of Ljung and Box's tests and of Engle's ARCH-LM."""
    from statsmodels.stats.diagnostic import acorr_ljungbox, acorr_lm

    centred = (x - x.mean()) / x.std()
    return {
        "ljung_box": tuple(acorr_ljungbox(centred, [lags]).iloc[0]),
        "ljung_box_squares": tuple(acorr_ljungbox(centred**2, [lags]).iloc[0]),
        "arch_lm": tuple(acorr_lm(centred**2, nlags=lags, result_object=False)[:2]),
    }


def _unit_root_tests(x: np.ndarray) -> Results:
    from arch import unitroot
    from arch.utility.exceptions import InfeasibleTestException

    results = {}
    tests: dict[str, Callable[..., Any]] = {
        "adf": unitroot.ADF,
        "phillips_perron": unitroot.PhillipsPerron,
        "kpss": unitroot.KPSS,
    }
    for name, test in tests.items():
        try:
            outcome = test(x / x.std())
            results[name] = outcome.stat, outcome.pvalue
        except InfeasibleTestException:
            results[name] = np.nan, np.nan
    return results


def _describe(column: pd.Series, lags: int | None) -> pd.Series:
    x = column.dropna().to_numpy()
    extremes = ("min", "lower_quartile", "median", "upper_quartile", "max")
    description = {
        "observations": len(x),
        "missing": len(column) - len(x),
        "zeros": np.sum(x == 0),
        "mean": x.mean(),
        "sd": x.std(ddof=1),
        "skewness": stats.skew(x),
        "kurtosis": stats.kurtosis(x, fisher=False),
        **dict(zip(extremes, np.quantile(x, np.linspace(0, 1, 5)), strict=True)),
    }
    tests = {"jarque_bera": tuple(stats.jarque_bera(x))}
    for name, result in (
        tests | dependence_tests(x, check_lags(lags, len(x))) | _unit_root_tests(x)
    ).items():
        description[name], description[f"{name}_p"] = result
    return pd.Series(description, name=column.name, dtype=float)


def describe(y: Any, lags: int | None = None) -> Any:
    """Return a series' moments, quartiles and the usual tests, each followed by its p-value.

    `kurtosis` is m₄ / m₂², which is 3 for the normal distribution. The null hypotheses are:
    normality for `jarque_bera`; no autocorrelation for `ljung_box` and `ljung_box_squares`; no
    ARCH effect for `arch_lm`; a unit root for `adf` and `phillips_perron`; stationarity for `kpss`.

    Parameters
    ----------
    y : Series, DataFrame, DataArray, array or list
        Missing values are counted and left out.
    lags : int, optional
        For the Ljung-Box and ARCH-LM tests; 10 by default.

    Returns
    -------
    Series, or a DataFrame with a column for each of `y`

    Examples
    --------
    >>> vz.describe(returns)[["skewness", "kurtosis"]].round(3).tolist()
    [-0.447, 7.329]
    """
    table = as_table("y", y, allow_missing=True)
    check_informative(table, returns=False)
    result = pd.concat([_describe(column, lags) for _, column in table.items()], axis=1)
    y = as_pandas("y", y)
    return result if np.ndim(y) == 2 else result.iloc[:, 0].rename(getattr(y, "name", None))
