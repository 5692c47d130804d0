"""Value at risk and expected shortfall. A loss is positive."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from volzoo.base.errors import (
    ApproximationWarning,
    DataWarning,
    InputError,
    flag,
    number_between,
    warn,
)
from volzoo.base.labels import by_asset
from volzoo.base.messages import Remedy, Setting
from volzoo.base.quantity import Quantity
from volzoo.base.subject import Subject
from volzoo.core.abilities import SeveralAssets, has
from volzoo.core.family import Family
from volzoo.core.user_models.kept import ModelGoneError
from volzoo.forecasting.drift import evident_mean, finite_mean, warn_of_drift
from volzoo.forecasting.record import Record, record_of, returns_of
from volzoo.forecasting.simulator import Simulator, Steps
from volzoo.forecasting.tails import Stratum, last_step, tail_figure


def check_level(argument: str, level: Any) -> float:
    """Return a confidence level, with a warning if it looks like the tail's probability instead."""
    if (level := number_between(argument, level, 0, 1)) < 0.5:
        warn(
            f"A level of {level:g} is the loss exceeded with probability {1 - level:g}, which is "
            "a gain.",
            DataWarning,
            Remedy(
                f"For the worst {100 * level:g}% of outcomes, give ",
                Setting(argument, round(1 - level, 12)),
                ".",
            ),
            Remedy("For a short position, add ", Setting("weights", -1), "."),
        )
    return level


def position(weights: Any, assets: pd.Index | None) -> np.ndarray:
    """Return the weight of each asset, or of the only series."""
    if assets is not None:
        return by_asset("weights", weights, assets)
    return np.array([number_between("For one series, weights", weights, -np.inf, np.inf)])


def warn_if_independent(family: Family, holdings: np.ndarray) -> None:
    """Warn of any portfolio, in the rows of `holdings`, of assets that the model keeps apart."""
    several = np.count_nonzero(holdings, axis=-1).max() > 1
    if several and has(family, SeveralAssets) and family.independent:
        warn(
            "The model takes its series' shocks as independent. If they move together, as most "
            "returns do, the risk of a portfolio is far from this.",
            ApproximationWarning,
            "For portfolios use volzoo.distributions.DCC, or a factory such as dcc.",
        )


def worst_if_lost(returns: np.ndarray) -> np.ndarray:
    """Count a path that overflowed as the worst case."""
    return np.where(np.isnan(returns), -np.inf, returns)


def _stratum(
    simulator: Simulator, steps: Steps, at: tuple[int, int], cumulative: bool, short: bool
) -> Stratum:
    row, column = at
    y, mean, sd = (x[:, :, row, column] for x in steps)
    so_far = steps.y[:, :, :row, column].sum(axis=-1) if cumulative else 0.0
    returns, distribution = worst_if_lost(so_far + y), partial(simulator.chance_below, short=short)
    smooth = None if np.isnan(sd).all() else last_step(returns, so_far + mean, sd, distribution)
    return Stratum(returns, simulator.share, simulator.random_starts, smooth)


def _from_record(
    record: Record,
    y: xr.DataArray,
    weights: np.ndarray,
    tail: float,
    cumulative: bool,
    shortfall: bool,
) -> np.ndarray:
    """Return each figure, its error and the drift of a sum, by horizon and portfolio."""
    holdings, rows = record.holdings(weights), y["horizon"].values.astype(int) - 1
    for simulator in record.simulators:
        warn_if_independent(simulator.family, holdings)
    simulated = (rows > 0) | (not record.mixture.whole)
    steps = [x.steps(holdings) for x in record.simulators] if simulated.any() else []
    figures = np.zeros((len(rows), len(holdings), 3))
    if cumulative and steps:
        for simulator, own in zip(record.simulators, steps, strict=True):
            means = finite_mean(own.mean.reshape(-1, *own.mean.shape[2:]))
            pending = simulator.pending_in(holdings @ simulator.placement)
            figures[..., 2] += simulator.share * (means.cumsum(axis=0)[rows] - pending)
    for i, j in np.ndindex(figures.shape[:2]):
        if simulated[i]:
            short = holdings.shape[1] == 1 and holdings[j, 0] < 0
            pairs = zip(record.simulators, steps, strict=True)
            strata = [_stratum(*pair, (rows[i], j), cumulative, short) for pair in pairs]
            figures[i, j, :2] = tail_figure(strata, tail, shortfall)
        else:
            portfolio = record.mixture.held(holdings[j])
            quantile = portfolio.quantile(tail)
            figures[i, j, :1] = portfolio.tail_mean(tail, quantile) if shortfall else quantile
            figures[i, j, 1:2] = portfolio.error(tail, quantile, shortfall)
    return figures


def _from_paths(
    y: xr.DataArray, weights: np.ndarray, tail: float, cumulative: bool, shortfall: bool
) -> np.ndarray:
    paths = y.values.reshape(-1, y.sizes["horizon"], weights.shape[1])
    paths = np.stack([paths[..., w != 0] @ w[w != 0] for w in weights], axis=-1)
    if cumulative:
        order = np.argsort(y["horizon"].values)
        if not np.array_equal(y["horizon"][order], np.arange(1, len(order) + 1)):
            raise InputError(
                "cumulative needs every horizon from 1.", "Select from the result instead."
            )
        paths[:, order] = paths[:, order].cumsum(axis=1)
    figures = np.zeros((*paths.shape[1:], 3))
    for i, j in np.ndindex(figures.shape[:2]):
        figures[i, j, :2] = tail_figure(
            [Stratum(worst_if_lost(paths[:, i, j, None]))], tail, shortfall
        )
        figures[i, j, 2] = evident_mean(paths[:, i, j]) if cumulative else 0.0
    return figures


def tail_figures(
    forecast: xr.Dataset, weights: np.ndarray, tail: float, cumulative: bool, shortfall: bool
) -> np.ndarray:
    """Return a quantile or a tail mean, its error and any sum's drift, by horizon and portfolio."""
    settings = (returns_of(forecast), weights, tail, cumulative, shortfall)
    with np.errstate(all="ignore"):
        record = record_of(forecast)
        if record:
            with suppress(ModelGoneError):
                return _from_record(record, *settings)
        figures = _from_paths(*settings)
        first = settings[0]["horizon"].values == 1
        if record and record.mixture.whole and first.any():
            figures[first] = _from_record(record, settings[0].sel(horizon=[1]), *settings[1:])
        return figures


def _risk(
    forecast: xr.Dataset, level: float, cumulative: bool, weights: Any, name: str
) -> xr.DataArray:
    y, tail, shortfall = (
        returns_of(forecast),
        1 - check_level("level", level),
        name != "value_at_risk",
    )
    quantity, words = Subject.in_attrs(forecast.attrs).quantity, name.replace("_", " ")
    quantity.require_losses(words)
    assets = y.get_index("asset") if "asset" in y.dims else None
    dims = ["horizon", *["asset"] * (weights is None and assets is not None)]
    held = np.eye(y.sizes.get("asset", 1)) if weights is None else position(weights, assets)[None]
    figures = tail_figures(forecast, held, tail, flag("cumulative", cumulative), shortfall)
    if quantity is Quantity.RETURN:
        warn_of_drift(words, -figures[..., 0], figures[..., 2], y["horizon"].values)
    if shortfall and np.isinf(forecast.get("expected_variance", 0.0)).any():
        figures[y["horizon"].values > 1, :, 1] = np.inf
        warn(
            "Beyond one step this model's variance has no finite mean, so the simulated expected "
            "shortfall need not settle however many paths are drawn.",
            DataWarning,
            "Use the value at risk, or a model such as gjr_garch.",
        )
    values, errors = (figures[..., i].reshape([y.sizes[dim] for dim in dims]) for i in (0, 1))
    labels = {k: x for k, x in y.coords.items() if set(x.dims) <= set(dims)}
    attrs = {
        "level": level,
        "covers": "all periods up to the horizon" if cumulative else "that period alone",
    }
    return xr.DataArray(-values, labels | {"mcse": (dims, errors)}, dims, name, attrs)


def value_at_risk(
    forecast: xr.Dataset, level: float = 0.99, *, cumulative: bool = False, weights: Any = None
) -> xr.DataArray:
    """Return the loss v with P(y ≤ -v) = 1 - `level`, in the unit of the data.

    At horizon 1 it solves the predictive mixture's distribution function. For later horizons, each
    of the forecast's starts is continued up to 64 times, and the last step is integrated exactly.
    Under a copula or a skewed multivariate distribution, the first horizon is simulated too.
    A forecast whose `y` has been changed, or cut to some draws, has only its own paths to go by.
    That of a realized measure is refused, and that of any other level gets a warning.
    So does a sum of over ten returns whose figure the expected return moves by more than 10%.

    Parameters
    ----------
    forecast : Dataset
        From `forecast` or `combine_forecasts`.
    level : float
        The confidence: 0.99 for the worst 1% of outcomes.
    cumulative : bool
        Of the sum of the returns up to each horizon, instead of that period's alone.
    weights : Series, dict, array or number, optional
        Of this portfolio, instead of each asset. For one series, -1 is a short position.

    Returns
    -------
    DataArray by `horizon`, and by `asset` if there are several
        Its coordinate `mcse` is the standard error that simulating the paths leaves.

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
