"""The drift, which is a forecast's expected return: leave it out, or say that it matters."""

from typing import Any

import numpy as np

from volzoo.base.errors import ApproximationWarning, DataWarning, InputError, flag, warn
from volzoo.base.messages import Remedy, Setting
from volzoo.base.quantity import Quantity
from volzoo.core.abilities import SeveralAssets, has, require
from volzoo.core.family import Arrays
from volzoo.core.fit import Fit

# In a calm market the drift of ten days reaches this share too, but is small in itself.
_LARGE_SHARE, _SHORT_HORIZON = 0.1, 10
# The drift's error may be this share of the returns' interquartile range.
_TOLERATED_ERROR = 0.05
_DRAWS = 40


def check_drift(drift: bool, quantity: Quantity) -> bool:
    if not flag("drift", drift) and quantity is not Quantity.RETURN:
        raise InputError(
            f"drift=False is for returns, and this is a model of a {quantity}.", "Leave it out."
        )
    return drift


def pending_returns(fit: Fit, series: Arrays, first: int) -> np.ndarray:
    """Return, by period from `first` on and by asset, the expected returns that are no drift."""
    some, parts = fit.thinned(_DRAWS), []
    for draws in some.batches() if has(fit.family, SeveralAssets) else ():
        part = require(fit.family, SeveralAssets).pending(
            draws, series, fit.specification.series, first
        )
        if part is None:
            break
        parts.append(part.sum(axis=0))
    return sum(parts, np.zeros((len(series["y"]) - first, series["y"][0].size))) / len(some)


def finite_mean(values: np.ndarray) -> np.ndarray:
    """Return the mean over the paths, in the first axis, that have not overflowed."""
    finite = np.isfinite(values)
    return values.sum(axis=0, where=finite) / np.maximum(finite.sum(axis=0), 1)


def warn_if_unsettled(error: Any, sums: np.ndarray) -> None:
    """Warn if the drift's error is large beside the spread of the paths' sums."""
    low, high = np.nanquantile(sums, [0.25, 0.75], axis=0)
    if np.any(error > _TOLERATED_ERROR * (high - low)):
        warn(
            "The paths do not settle the expected return that drift=False takes out, so the whole "
            "forecast may be shifted by chance.",
            ApproximationWarning,
            "Raise paths, or use a model with a zero mean.",
        )


def without_drift(y: np.ndarray, mean: np.ndarray, pending: Any) -> tuple[np.ndarray, np.ndarray]:
    """Shift returns and their conditional means, by path and horizon, to an expectation of zero.

    The first horizon keeps what is `pending`.
    """
    drift = finite_mean(mean)
    with np.errstate(all="ignore"):
        error = np.sqrt(finite_mean((mean - drift).sum(axis=1) ** 2) / len(mean))
        warn_if_unsettled(error, y.sum(axis=1))
    drift[0] -= pending
    return y - drift, mean - drift


def evident_mean(returns: np.ndarray) -> float:
    """Return the mean of a few paths, or zero if chance could explain it."""
    mean = float(returns.mean())
    return mean if abs(mean) > 4 * returns.std() / np.sqrt(len(returns)) else 0.0


def warn_of_drift(name: str, losses: np.ndarray, drifts: np.ndarray, horizons: np.ndarray) -> None:
    """Warn of cumulative figures, by horizon and portfolio, that owe much to the drift."""
    with np.errstate(all="ignore"):
        shares = np.abs(drifts / (losses + drifts))
    shares = np.where((horizons[:, None] > _SHORT_HORIZON) & ~np.isnan(shares), shares, 0.0)
    if shares.max() > _LARGE_SHARE:
        at = np.unravel_index(shares.argmax(), shares.shape)
        warn(
            f"The {name} over {horizons[at[0]]} periods is {losses[at]:.3g}, and would be "
            f"{losses[at] + drifts[at]:.3g} without the expected return of {drifts[at]:+.3g}. An "
            "estimated mean is a poor guide so far ahead.",
            DataWarning,
            Remedy("To leave it out, forecast with ", Setting("drift", False), "."),
            "Or fit the model with a zero mean.",
        )
