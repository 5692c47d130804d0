"""Split a portfolio's risk among its positions, by Euler's rule (Tasche, 2008)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from volzoo.base.errors import InputError, flag
from volzoo.core.abilities import SeveralAssets, lacking
from volzoo.forecasting.mixture import Mixture
from volzoo.forecasting.record import record_of, returns_of
from volzoo.forecasting.risk import check_level, expected_shortfall, position, value_at_risk

_NAMES, _GROUPS, _FEWEST_IN_THE_TAIL = ("value_at_risk", "expected_shortfall"), 20, 5


def _exact(mixture: Mixture, holdings: np.ndarray, quantile: float, tail: float) -> np.ndarray:
    """Return each position's expected return at the quantile and below it.

    In each component of an elliptical mixture, that is linear in the portfolio's return.
    """
    portfolio, at, density, below = mixture.held(holdings), 0.0, 0.0, 0.0
    step = 1e-4 * portfolio.moments()[1].item() ** 0.5
    for part, own, depth in zip(
        mixture.parts, portfolio.parts, portfolio.depths(quantile), strict=True
    ):
        (location,), (spread,) = part.components[1:]
        slopes, centre = (
            spread @ holdings / (spread @ holdings @ holdings)[:, None],
            location @ holdings,
        )
        line = holdings * (location + slopes * (quantile - centre)[:, None])
        low, chance, high = (own.chances(np.array([quantile + x]))[0] for x in (-step, 0, step))
        at, density = at + (high - low) @ line, density + (high - low).sum()
        below = below + chance @ line - depth[0] @ (holdings * slopes)
    return np.array([at / density, below / tail])


def split_by_paths(
    returns: np.ndarray, chances: np.ndarray, totals: Any, errors: Any, tail: float
) -> np.ndarray:
    """Return the same from the positions' returns by path, and their errors, given the totals'.

    Each is a regression on the portfolio's return, read where that has its reported value.
    """
    order = np.argsort(whole := returns.sum(axis=1))
    ranks = np.empty(len(whole))
    ranks[order] = np.cumsum(chances[order])
    # Neighbouring paths share a draw, so the error comes from leaving out whole groups.
    groups, found = np.arange(len(whole)) * _GROUPS // len(whole), []
    near = np.abs(ranks - tail) <= min(tail, 1 - tail) / 2
    for chosen, total, error in zip((near, ranks <= tail), totals, errors, strict=True):
        if chosen.sum() < _FEWEST_IN_THE_TAIL or not np.isfinite(whole[chosen]).all():
            raise InputError(
                "Too few finite paths lie in the tail to split its risk.",
                "Raise paths, or lower level.",
            )
        design = np.column_stack([np.ones(chosen.sum()), whole[chosen] - total])
        kept = chances[chosen] * (groups[chosen] != np.arange(-1, _GROUPS)[:, None])
        weighted = design.T * kept[:, None]
        value, *others = (np.linalg.pinv(weighted @ design) @ weighted @ returns[chosen])[:, 0]
        with np.errstate(all="ignore"):
            of_the_total = np.where(value != 0, error / total * value, 0.0)
        found.append([value, np.hypot(np.std(others, axis=0) * np.sqrt(_GROUPS - 1), of_the_total)])
    return np.swapaxes(found, 0, 1)


def _paths(forecast: xr.Dataset, held: np.ndarray, cumulative: bool) -> Iterator[Any]:
    """Yield, for each horizon, the positions' simulated returns by path, and each path's chance."""
    y, record = returns_of(forecast), record_of(forecast)
    if record is None:
        order = np.argsort(y["horizon"].values)
        parts = [(held * y.values.reshape(-1, *y.shape[-2:])[:, order], 1.0)]
        rows = np.argsort(order)
    else:
        positions, rows = record.holdings(np.diag(held)), y["horizon"].values.astype(int) - 1
        parts = [(np.concatenate(x.steps(positions).y), x.share) for x in record.simulators]
    chances = np.concatenate([np.full(len(x), share / len(x)) for x, share in parts])
    for row in rows:
        first = 0 if cumulative else row
        yield np.concatenate([x[:, first : row + 1].sum(axis=1) for x, _ in parts]), chances


def risk_contributions(
    forecast: xr.Dataset, weights: Any, level: float = 0.99, *, cumulative: bool = False
) -> xr.Dataset:
    """Return each position's part of a portfolio's value at risk v and of its expected shortfall.

    For the portfolio p = Σ wᵢ yᵢ these are -E[wᵢ yᵢ | p = -v] and -E[wᵢ yᵢ | p ≤ -v]. Each equals wᵢ
    times the total's derivative by wᵢ, and they sum to the total. A hedge's is negative.

    Parameters
    ----------
    forecast : Dataset
        From `forecast` or `combine_forecasts`, of several assets.
    weights : Series, dict, array or number
        The position in each asset. One number gives them all the same.
    level, cumulative
        As for `value_at_risk`.

    Returns
    -------
    Dataset
        `value_at_risk` and `expected_shortfall` by `horizon` and `asset`. `value_at_risk_mcse` and
        `expected_shortfall_mcse` are the standard errors of those that are simulated.

    Examples
    --------
    >>> paths = vz.forecast(vz.fit_ml(vz.dcc(panel)), random_seed=1)
    >>> parts = vz.risk_contributions(paths, [0.5, 0.3, 0.2])["value_at_risk"]
    >>> np.allclose(parts.sum("asset"), vz.value_at_risk(paths, weights=[0.5, 0.3, 0.2]))
    True
    """
    y, tail, record = returns_of(forecast), 1 - check_level("level", level), record_of(forecast)
    if "asset" not in y.dims:
        raise lacking(SeveralAssets)
    held, cumulative = position(weights, y.get_index("asset")), flag("cumulative", cumulative)
    if not held.any():
        raise InputError("weights are all zero, so there is no risk to split.")
    totals = [
        x(forecast, level, cumulative=cumulative, weights=held)
        for x in (value_at_risk, expected_shortfall)
    ]
    exact = (y["horizon"].values == 1) & bool(record and record.mixture.whole)
    found = np.zeros((len(exact), 2, 2, len(held)))
    for i, (returns, chances) in enumerate(
        [] if exact.all() else _paths(forecast, held, cumulative)
    ):
        if not exact[i]:
            figures, errors = zip(
                *((-x.values[i], x["mcse"].values[i]) for x in totals), strict=True
            )
            found[i] = split_by_paths(returns, chances, figures, errors, tail)
    if record and exact.any():
        shares = _exact(record.mixture, record.holdings(held), -totals[0].values[exact][0], tail)
        found[exact, 0] = shares[:, list(record.columns)]
    variables = {}
    for k, name in enumerate(_NAMES):
        variables[name] = ("horizon", "asset"), 0.0 - found[:, 0, k]
        variables[f"{name}_mcse"] = ("horizon", "asset"), found[:, 1, k]
    labels = {k: x for k, x in y.coords.items() if set(x.dims) <= {"horizon", "asset"}}
    return xr.Dataset(variables, labels, {"level": level})
