"""Smooth transitions: whether there is one, its order and delay, and its course over time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import stats

from volzoo.assessment.summaries import over_time
from volzoo.errors import InputError, whole_number
from volzoo.families.fit import Fit, fit_of
from volzoo.families.lstar.factory import lagged_data


def _smooth_transition(idata: Any, model: pm.Model | None) -> Fit:
    fit = fit_of(idata, model)
    if not fit.family.orders_and_delays():
        raise InputError("This model has no smooth transition. Try lstar.")
    return fit


def order_probabilities(idata: xr.DataTree, *, model: pm.Model | None = None) -> pd.DataFrame:
    """Return p(order, delay | y), as the share of draws.

    Parameters
    ----------
    idata : DataTree
    model : pymc.Model, optional
        For a result of plain `pymc.sample`.

    Returns
    -------
    DataFrame
        Orders by delays. Its row sums are p(order | y), and its column sums p(delay | y). Factors
        with sampled delays have a block of rows each.

    Examples
    --------
    >>> model = vz.lstar(returns[:200], order=None, max_order=3, max_delay=2)
    >>> vz.order_probabilities(vz.sample(model, random_seed=1, progressbar=False)).shape
    (3, 2)
    """
    fit = _smooth_transition(idata, model)
    axes = fit.family.orders_and_delays()
    orders, delays = (fit.draws.get(name, np.full(len(fit), x[0])) for name, x in axes.items())

    def table(delays: np.ndarray) -> pd.DataFrame:
        hits = [
            np.equal.outer(x, axis) for x, axis in zip((orders, delays), axes.values(), strict=True)
        ]
        shares = hits[0].T.astype(float) @ hits[1] / len(fit)
        return pd.DataFrame(shares, *(pd.Index(list(x), name=name) for name, x in axes.items()))

    if delays.ndim == 1:
        return table(delays)
    (dim,) = fit.family.space.declared["delay"].dims
    return pd.concat(map(table, delays.T), keys=fit.specification.coords[dim])


def transition_function(
    idata: Any,
    *,
    given: Mapping[str, int] | None = None,
    prob: float = 0.9,
    draws: bool = False,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """Return F = 1 / (1 + exp(-gamma (sₜ₋d - threshold))), the second regime's weight in each period.

    Parameters
    ----------
    idata, prob, draws, model
        As for `volatility`.
    given : dict, optional
        Use only the draws with these values, such as ``{"order": 11, "delay": 3}``.

    Returns
    -------
    DataArray over `time`

    Examples
    --------
    >>> vz.transition_function(vz.fit_ml(vz.lstar(returns, 1, 1))).shape
    (1926,)
    """
    fit = _smooth_transition(idata, model).given(given)
    series = fit.specification.series
    return over_time(
        fit,
        "transition",
        lambda batch: fit.family.paths(batch, series, ["transition"])["transition"],
        fit.family.path_dims("transition"),
        prob=prob,
        draws=draws,
    )


def _least_squares(y: np.ndarray, design: np.ndarray) -> tuple[float, int]:
    """Return the residual sum of squares and the design's rank."""
    norms = np.linalg.norm(design, axis=0)
    design = design / np.where(norms > 0, norms, 1)
    solution, _, rank, _ = np.linalg.lstsq(design, y, rcond=1e-10)
    return float(np.sum((y - design @ solution) ** 2)), int(rank)


def linearity_test(
    y: Any,
    order: int = 2,
    delay: int | Sequence[int] | None = None,
    *,
    transition_variable: Any = None,
) -> pd.DataFrame:
    """Test an autoregression against LSTAR (Luukkonen, Saikkonen and Teräsvirta, 1988).

    The F statistic is for adding xₜ s, xₜ s² and xₜ s³ to the regression of yₜ on
    xₜ = (1, yₜ₋₁, ..., yₜ₋ₖ), where s = sₜ₋d. The delay with the smallest p-value is the usual choice.

    Parameters
    ----------
    y : Series, DataArray, array or list
    order : int
    delay : int or list of int, optional
        By default each from 1 to `order`. All use the same observations.
    transition_variable : Series or array, optional
        s, if not y itself.

    Returns
    -------
    DataFrame
        By delay: `statistic`, `df1`, `df2` and `p_value`.

    Examples
    --------
    >>> vz.linearity_test(returns, order=2)["df1"].tolist()
    [6, 6]
    """
    order, least = whole_number("order", order, 1), int(transition_variable is None)
    chosen = range(1, order + 1) if delay is None else np.atleast_1d(delay).tolist()
    delays = [whole_number("delay", d, least) for d in chosen]
    data = lagged_data(y, max(order, *delays), transition_variable)
    target, lags = data["y"].values, data["lags"].values
    drivers = (
        np.column_stack([target, lags])
        if transition_variable is None
        else data["transition_variable"].values
    )
    design = np.column_stack([np.ones(len(target)), lags[:, :order] - target.mean()])
    (linear, rank), rows = _least_squares(target, design), []
    for d in delays:
        driver = (drivers[:, d] - drivers[:, d].mean())[:, None]
        curved, full_rank = _least_squares(
            target, np.hstack([design * driver**power for power in range(4)])
        )
        added, left = full_rank - rank, len(target) - full_rank
        if left < 1:
            raise InputError(
                f"y is too short to test order {order}. Give more data, or a lower order."
            )
        statistic = (linear - curved) / added / (curved / left)
        rows.append([statistic, added, left, stats.f.sf(statistic, added, left)])
    return pd.DataFrame(
        rows, pd.Index(delays, name="delay"), ["statistic", "df1", "df2", "p_value"]
    )
