"""Mean-variance portfolios (Markowitz, 1952)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import optimize

from volzoo.base.errors import DataWarning, InputError, flag, number_between, warn
from volzoo.base.labels import as_pandas, by_asset, in_order
from volzoo.base.subject import Subject
from volzoo.base.time_labels import is_default
from volzoo.core.abilities import SeveralAssets, lacking
from volzoo.core.family import (
    Predictive,
    warn_if_approximate,
)
from volzoo.core.fit import HasFit
from volzoo.forecasting.forecast import forecast
from volzoo.forecasting.mixture import Mixture, Part
from volzoo.forecasting.record import Record, record_of
from volzoo.forecasting.risk import check_level, tail_figures, warn_if_independent
from volzoo.innovations import Normal


@dataclass(frozen=True)
class _Outlook:
    """Next period's returns."""

    assets: pd.Index
    mixture: Mixture
    # Where each of `assets` stands among the mixture's.
    placement: np.ndarray
    # The forecast's first horizon, where the mixture gives only the moments.
    paths: xr.Dataset | None = None
    record: Record | None = None

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        (mean,), (covariance,) = self.mixture.moments()
        return self.placement @ mean, self.placement @ covariance @ self.placement.T

    def rows(self, weights: np.ndarray, level: float) -> list[dict[str, float]]:
        """Describe the portfolio in each row of `weights`."""
        rows = []
        for holdings in weights @ self.placement:
            mean, variance = (portfolio := self.mixture.held(holdings)).moments()
            rows.append({"mean": mean.item(), "volatility": variance.item() ** 0.5})
            if self.paths is None:
                rows[-1]["value_at_risk"] = -portfolio.quantile(1 - level).item()
        if self.paths is not None:
            (figures,) = tail_figures(self.paths, weights, 1 - level, False, False)
            for row, (quantile, error, _) in zip(rows, figures, strict=True):
                row |= {"value_at_risk": -quantile, "value_at_risk_mcse": error}
        return rows


def _from_moments(mean: Any, covariance: Any) -> _Outlook:
    mean, covariance = as_pandas("mean", mean), as_pandas("covariance", covariance)
    if np.ndim(covariance) != 2 or len(covariance) != np.shape(covariance)[1]:
        raise InputError("covariance must be a square matrix, unless mean is a fitted model.")
    table = pd.DataFrame(covariance)
    names = [
        table.columns,
        table.index,
        pd.Series(mean).index if isinstance(mean, Mapping | pd.Series) else table.index,
    ]
    assets = next((x for x in names if not is_default(x) and len(x) == len(table)), table.columns)
    ordered = in_order(
        "covariance",
        table.rename_axis(index=None, columns=None),
        {"asset": assets, "other_asset": assets},
    )
    matrix = np.asarray(ordered, dtype=float)
    means = by_asset("mean", mean, assets)
    if not np.isfinite(matrix).all() or not np.isfinite(means).all():
        raise InputError("mean and covariance must be finite.")
    tolerance = 1e-8 * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > tolerance or np.linalg.eigvalsh(matrix)[0] < -tolerance:
        raise InputError("covariance must be symmetric and positive semidefinite.")
    normal = Predictive(np.ones((1, 1)), means[None, None], matrix[None, None])
    return _Outlook(assets, Mixture((Part(Normal(), {}, normal),)), np.eye(len(assets)))


def _outlook(mean: Any, covariance: Any, model: pm.Model | None) -> _Outlook:
    if not isinstance(mean, xr.DataTree | xr.Dataset | HasFit):
        return _from_moments(mean, covariance)
    if covariance is not None:
        raise InputError("A fitted model brings its own covariance.", "Pass risk_aversion by name.")
    paths = mean if isinstance(mean, xr.Dataset) else forecast(mean, random_seed=0, model=model)
    record = record_of(paths)
    if "asset" not in paths.dims:
        raise lacking(SeveralAssets)
    if record is None or 1 not in paths["horizon"]:
        raise InputError(
            "This forecast has been changed or cut.", "Pass it as forecast returned it."
        )
    Subject.in_attrs(paths.attrs).quantity.require_losses("value at risk")
    assets = paths.indexes["asset"].rename("asset")
    for simulator in record.simulators:
        warn_if_approximate(simulator.family, "covariance", "a portfolio's volatility")
        warn_if_independent(simulator.family, np.ones(len(assets)))
    simulated = None if record.mixture.whole else paths.sel(horizon=[1])
    return _Outlook(assets, record.mixture, record.holdings(np.eye(len(assets))), simulated, record)


def _warn_of_pending_returns(record: Record | None) -> None:
    if record and any(x.pending is not None for x in record.simulators):
        warn(
            "Part of the next period's expected returns is news that closed or earlier markets have "
            "yet to catch up with. A trade made now cannot earn it.",
            DataWarning,
            "For a portfolio to trade, pass your own expected returns, with the covariance.",
        )


def _limits(bounds: Any, short_sales: bool, assets: pd.Index) -> optimize.Bounds:
    if bounds is not None and (not isinstance(bounds, tuple | list) or len(bounds) != 2):
        raise InputError(
            "bounds must be a pair (lower, upper), each a number or one for each asset."
        )
    defaults = (-np.inf if flag("short_sales", short_sales) else 0.0, np.inf)
    lower, upper = (
        by_asset("bounds", default if given is None else given, assets)
        for given, default in zip(bounds or (None, None), defaults, strict=True)
    )
    if (lower < defaults[0]).any():
        raise InputError("bounds allows a negative weight.", "Pass short_sales=True as well.")
    if (lower > upper).any() or lower.sum() > 1 + 1e-12 or upper.sum() < 1 - 1e-12:
        raise InputError("No weights within bounds sum to 1.", "Widen them.")
    return optimize.Bounds(lower, upper)


def _maximise(mean: np.ndarray, penalty: np.ndarray, limits: optimize.Bounds) -> np.ndarray:
    unit = max(np.trace(penalty) / len(mean), np.ptp(mean), 1e-300)
    mean, penalty = (mean - mean.mean()) / unit, penalty / unit
    # Where there is no best portfolio the weights grow, on some processors until they overflow.
    with np.errstate(over="ignore", invalid="ignore"):
        result = optimize.minimize(
            lambda w: (w @ penalty @ w - w @ mean, 2 * penalty @ w - mean),
            np.clip(np.full(len(mean), 1 / len(mean)), limits.lb, limits.ub),
            jac=True,
            method="SLSQP",
            bounds=limits,
            constraints=optimize.LinearConstraint(np.ones(len(mean)), 1, 1),
            options={"ftol": 1e-15, "maxiter": 2000},
        )
    # Status 8 means that rounding, not the problem, ended the line search.
    if result.status not in (0, 8) or not np.abs(result.x).max() <= 1e8:
        raise InputError("There is no best portfolio: some mix gains without risk.", "Give bounds.")
    return np.where(np.abs(result.x) < 1e-12, 0.0, result.x)


def optimal_portfolio(
    mean: Any,
    covariance: Any = None,
    risk_aversion: float = 1,
    *,
    bounds: tuple[Any, Any] | None = None,
    short_sales: bool = False,
    model: pm.Model | None = None,
) -> pd.Series:
    """Return the weights w that maximise w'mean - `risk_aversion` w'covariance w, with Σ w = 1.

    `risk_aversion` has the inverse unit of the returns: 1 for percent is 100 for decimals.

    Parameters
    ----------
    mean : Series, array, DataTree, a result of `fit_ml` or a forecast
        The expected returns. Or a fit or forecast of several assets, whose predictive distribution
        for the next period is used, parameter uncertainty included.
    covariance : DataFrame or array, optional
        Goes with expected returns.
    risk_aversion : float
        The larger it is, the more the variance counts against the mean.
    bounds : (lower, upper), optional
        Each None, a number, or one for each asset.
    short_sales : bool
        Allow negative weights.
    model : pymc.Model, optional
        For a result of plain `pymc.sample`.

    Returns
    -------
    Series
        The weights by asset. Its `attrs` hold the portfolio's `mean`, `volatility` and 99%
        `value_at_risk`; `portfolio_report` sets them beside each asset's.

    Examples
    --------
    >>> vz.optimal_portfolio([0.0, 0.0], [[1, 0], [0, 3]]).round(2).tolist()
    [0.75, 0.25]
    """
    aversion, outlook = (
        number_between("risk_aversion", risk_aversion, 0, np.inf),
        _outlook(mean, covariance, model),
    )
    _warn_of_pending_returns(outlook.record)
    means, matrix = outlook.moments()
    weights = _maximise(means, aversion * matrix, _limits(bounds, short_sales, outlook.assets))
    result = pd.Series(weights, outlook.assets, name="weight")
    result.attrs = {name: float(x) for name, x in outlook.rows(weights[None], 0.99)[0].items()}
    return result


def portfolio_report(
    weights: Any,
    mean: Any,
    covariance: Any = None,
    *,
    level: float = 0.99,
    model: pm.Model | None = None,
) -> pd.DataFrame:
    """Set a portfolio's mean w'μ, volatility √(w'Σw) and value at risk beside each asset's.

    The value at risk is the loss, as a positive number, that is exceeded with probability
    1 - `level`. It comes from a fitted model's predictive distribution, and for given moments from
    the normal distribution.

    Parameters
    ----------
    weights : Series, dict or array
        The share of the portfolio in each asset.
    mean, covariance, model
        As for `optimal_portfolio`.
    level : float
        The confidence of the value at risk.

    Returns
    -------
    DataFrame
        `weight`, `mean`, `volatility` and `value_at_risk` by asset, and last for the `portfolio`.
        A value at risk that had to be simulated comes with its `value_at_risk_mcse`.

    Examples
    --------
    >>> vz.portfolio_report([0.5, 0.5], [0, 0], np.eye(2))["value_at_risk"].round(2).tolist()
    [2.33, 2.33, 1.64]
    """
    level, outlook = check_level("level", level), _outlook(mean, covariance, model)
    held = by_asset("weights", weights, outlook.assets)
    each = np.vstack([np.eye(len(held)), held])
    described = zip(each, outlook.rows(each, level), strict=True)
    rows = [{"weight": held @ (x != 0), **row} for x, row in described]
    return pd.DataFrame(rows, [*outlook.assets, "portfolio"])
