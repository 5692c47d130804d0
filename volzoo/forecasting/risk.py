"""Value at risk and expected shortfall. A loss is positive."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from volzoo.errors import InputError, flag, listed, number_between
from volzoo.forecasting.forecast import mixture_in


def by_asset(argument: str, values: Any, assets: pd.Index) -> np.ndarray:
    """Return one number for each asset, matched by label if there are labels."""
    values = values.to_pandas() if isinstance(values, xr.DataArray) else values
    if isinstance(values, Mapping | pd.Series):
        if set(values.keys()) != set(assets):
            raise InputError(
                f"{argument} names {listed(list(values.keys()))}; the assets are {listed(assets)}."
            )
        values = [values[asset] for asset in assets]
    try:
        array = np.broadcast_to(np.asarray(values, dtype=float), len(assets))
    except (TypeError, ValueError):
        raise InputError(
            f"{argument} must be one number, or one for each of {listed(assets)}."
        ) from None
    if np.isnan(array).any():
        raise InputError(f"{argument} is missing for {assets[np.isnan(array).argmax()]!r}.")
    return array


def _simulated(returns: np.ndarray, tail: float, shortfall: bool) -> np.ndarray:
    """Return the quantile or the tail's mean along the first axis. An overflow is the worst case."""
    ordered = np.sort(np.where(np.isnan(returns), -np.inf, returns), axis=0)
    within = np.clip(tail * len(ordered) - np.arange(len(ordered)), 0, 1)
    count = max(int(np.sum(within > 1e-9)), 1)
    return np.average(ordered[:count], 0, within[:count]) if shortfall else ordered[count - 1]


def _risk(
    forecast: xr.Dataset, level: float, cumulative: bool, weights: Any, name: str
) -> xr.DataArray:
    mixture, tail = mixture_in(forecast), 1 - number_between("level", level, 0, 1)
    y, shortfall = forecast["y"], name == "expected_shortfall"
    holdings = np.eye(y.sizes.get("asset", 1))
    if weights is not None:
        if "asset" not in y.dims:
            raise InputError("weights needs a forecast of several assets.")
        holdings = by_asset("weights", weights, y.indexes["asset"])[None]
        y = (y * xr.Variable("asset", holdings[0])).sum("asset", skipna=False)
    if flag("cumulative", cumulative):
        if not np.array_equal(y["horizon"], np.arange(1, y.sizes["horizon"] + 1)):
            raise InputError(
                "cumulative needs every horizon from 1. Select from the result instead."
            )
        y = y.cumsum("horizon", skipna=False)
    paths = y.stack(path=[dim for dim in ("chain", "draw") if dim in y.dims]).transpose(
        "path", "horizon", ...
    )
    values = _simulated(paths.values, tail, shortfall)
    for i, portfolio in enumerate([mixture.held(x) for x in holdings] if mixture else []):
        quantile = portfolio.quantile(tail)
        exact = portfolio.tail_mean(tail, quantile) if shortfall else quantile
        values.reshape(len(values), -1)[y["horizon"].values == 1, i] = exact
    labels = {k: x for k, x in paths.coords.items() if "path" not in x.dims}
    return xr.DataArray(-values, labels, paths.dims[1:], name, {"level": level})


def value_at_risk(
    forecast: xr.Dataset, level: float = 0.99, *, cumulative: bool = False, weights: Any = None
) -> xr.DataArray:
    """Return the loss v with P(y ≤ -v) = 1 - `level`, in the unit of the data.

    At horizon 1 it solves the predictive mixture's distribution function. Later horizons use the
    forecast's paths, as does a forecast that has been changed or cut to some draws or assets.

    Parameters
    ----------
    forecast : Dataset
        From `forecast` or `combine_forecasts`.
    level : float
    cumulative : bool
        Of the sum of the returns up to each horizon, instead of that period's alone.
    weights : Series, dict or array, optional
        Of this portfolio, instead of each asset.

    Returns
    -------
    DataArray by `horizon`, and by `asset` if there are several

    Examples
    --------
    >>> vz.value_at_risk(vz.forecast(idata, horizon=10), level=0.99).dims
    ('horizon',)
    """
    return _risk(forecast, level, cumulative, weights, "value_at_risk")


def expected_shortfall(
    forecast: xr.Dataset, level: float = 0.99, *, cumulative: bool = False, weights: Any = None
) -> xr.DataArray:
    """Return -E[y | y ≤ -v], the mean loss beyond the value at risk v.

    Parameters
    ----------
    forecast, level, cumulative, weights
        As for `value_at_risk`.

    Examples
    --------
    >>> paths = vz.forecast(idata, horizon=5)
    >>> bool((vz.expected_shortfall(paths) > vz.value_at_risk(paths)).all())
    True
    """
    return _risk(forecast, level, cumulative, weights, "expected_shortfall")
