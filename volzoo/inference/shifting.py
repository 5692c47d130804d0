"""Move a posterior's draws by the first-order effect of a small change in the data.

Importance weights w would move the mean of any z by Cov(z, log w). Here z are each coordinate's
normal scores, and the draws themselves are moved that far, so none is lost to resampling.
"""

from typing import NamedTuple

import numpy as np
import scipy

from volzoo.core.family import Arrays
from volzoo.core.fit import Fit
from volzoo.core.specification import Specification
from volzoo.inference.points import point_at, values_at

# In posterior standard deviations.
LARGEST_ERROR = 0.2
_KNOTS = np.linspace(-2.5, 2.5, 21)
_FEWEST_WEIGHED, _WEIGHED_PER_COORDINATE = 40, 4
# The coordinate of a draw that rounding has put on its bound.
_FAR = 36.0


class Shift(NamedTuple):
    """Moved draws, and the squared error of the move in posterior standard deviations."""

    draws: Arrays
    squared_error: float


def weighed_draws(count: int, size: int, least: int = _FEWEST_WEIGHED) -> np.ndarray:
    """Return the positions of as many draws as a regression on `size` coordinates needs."""
    wanted = min(max(least, _WEIGHED_PER_COORDINATE * size), count)
    return np.linspace(0, count - 1, wanted).round().astype(int)


def shifted_points(
    points: np.ndarray, weighed: np.ndarray, log_weights: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the moved points and the squared error, given the log weights of some of them.

    Points whose move would be too rough stay where they are.
    """
    points, spare = (
        np.nan_to_num(points, posinf=_FAR, neginf=-_FAR),
        len(weighed) - points.shape[1] - 1,
    )
    if spare < 2 or not np.isfinite(log_weights).all():
        return points, np.inf
    scores = scipy.special.ndtri((scipy.stats.rankdata(points, axis=0) - 0.5) / len(points))
    design = np.column_stack([np.ones(len(weighed)), scores[weighed]])
    coefficients = np.linalg.lstsq(design, log_weights)[0]
    noise = ((log_weights - design @ coefficients) ** 2).sum() / spare
    # The terms of second order are left out, and the regression has an error of its own.
    error = float((log_weights.var() / 2) ** 2 + noise / spare)
    if error > LARGEST_ERROR**2:
        return points, error
    steps, moved = np.atleast_2d(np.cov(scores.T)) @ coefficients[1:], points.copy()
    for i, quantiles in enumerate(np.quantile(points, scipy.special.ndtr(_KNOTS), axis=0).T):
        at_score = scipy.interpolate.make_interp_spline(_KNOTS, quantiles, k=1)
        moved[:, i] += at_score(scores[:, i] + steps[i]) - at_score(scores[:, i])
    return moved, error


def _log_weights(some: Fit, new: Specification) -> np.ndarray:
    """Return the log-likelihood of the new data less that of the old, for each draw."""
    old, family = some.specification.series, new.family
    count = len(old["y"])

    def terms(series: Arrays, fitted: Arrays) -> np.ndarray:
        parts = (family.paths(x, series, ["loglik"], fitted)["loglik"] for x in some.batches())
        return np.concatenate(list(parts))

    if np.array_equal(old["y"], new.series["y"][:count], equal_nan=True):
        return terms(new.series, old)[:, count:].sum(axis=1)
    return terms(new.series, new.series).sum(axis=1) - terms(old, old).sum(axis=1)


def shifted_fit(fit: Fit, new: Specification) -> Shift:
    """Shift the draws of a joint posterior to the new data."""
    space = new.family.space
    if space.discrete:
        return Shift(fit.draws, np.inf)
    weighed = weighed_draws(len(fit), space.size)
    log_weights = _log_weights(fit.select(weighed), new)
    points, error = shifted_points(point_at(new, fit.draws), weighed, log_weights)
    return Shift(values_at(new, points), error)
