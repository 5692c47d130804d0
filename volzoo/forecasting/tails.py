"""A quantile and a tail mean from simulated returns, each with its Monte Carlo error."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

# The last step's distribution function replaces its draw where the bound lies within this many
# standard deviations. Further out it would add little but cost.
_WITHIN_REACH = 3.5
_MOST_STEPS, _SLOPE_RANGE, _ROUNDING = 12, 4.0, 1e-12


class Stratum(NamedTuple):
    """Returns by start and copy, which have the probability `share` in all.

    With `shared_starts`, copies vary together by chance. `chance_below` gives, for a bound, each
    return's chance of lying below it given all but its last step.
    """

    returns: np.ndarray
    share: float = 1.0
    shared_starts: bool = True
    chance_below: Callable[[float], np.ndarray] | None = None


def last_step(
    returns: np.ndarray,
    centre: np.ndarray,
    sd: np.ndarray,
    distribution: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> Callable[[float], np.ndarray]:
    """Return a stratum's `chance_below`, from the last step's moments and standardised distribution."""

    def chance_below(bound: float) -> np.ndarray:
        chances, z = (returns <= bound).astype(float), (bound - centre) / sd
        near = np.nonzero(np.abs(z) < _WITHIN_REACH)
        chances[near] = distribution(z[near], near[0])
        return chances

    return chance_below


def _mean_and_error(strata: Sequence[Stratum], values: Sequence[np.ndarray]) -> tuple[float, float]:
    mean = variance = 0.0
    for stratum, x in zip(strata, values, strict=True):
        if stratum.shared_starts or x.shape[1] == 1:
            spread = x.mean(axis=1).var(ddof=1) / len(x) if len(x) > 1 else np.inf
        else:
            spread = x.var(axis=1, ddof=1).mean() / x.size
        mean, variance = mean + stratum.share * x.mean(), variance + stratum.share**2 * spread
    return mean, np.sqrt(variance)


def _quantiles(strata: Sequence[Stratum], probabilities: list[float]) -> np.ndarray:
    values = np.concatenate([x.returns.ravel() for x in strata])
    if len(strata) == 1:
        ranks = np.ceil(np.multiply(probabilities, len(values)) - 1e-9).astype(int) - 1
        return np.partition(values, ranks := ranks.clip(0, len(values) - 1))[ranks]
    weights = np.concatenate([np.full(x.returns.size, x.share / x.returns.size) for x in strata])
    return np.quantile(values, probabilities, weights=weights, method="inverted_cdf")


def _chance_and_error(strata: Sequence[Stratum], bound: float) -> tuple[float, float]:
    chances = [
        x.chance_below(bound) if x.chance_below else (x.returns <= bound).astype(float)
        for x in strata
    ]
    return _mean_and_error(strata, chances)


def _smoothed_quantile(
    strata: Sequence[Stratum], tail: float, bound: float, chance: float, error: float, slope: float
) -> tuple[float, bool]:
    """Go by the secant method from the paths' own quantile to that of their smoothed chances.

    The first `slope` is rough, so a step leaves a part of itself undone. The last step must therefore
    be smaller than the error that is reported. The second figure says whether it was.
    """
    least, most = slope / _SLOPE_RANGE, slope * _SLOPE_RANGE
    for _ in range(_MOST_STEPS):
        if abs(chance - tail) <= max(error, _ROUNDING):
            return bound + slope * (tail - chance), True
        step, before = slope * (tail - chance), chance
        chance, _ = _chance_and_error(strata, bound := bound + step)
        slope = most if chance == before else np.clip(step / (chance - before), least, most)
    return bound + slope * (tail - chance), False


def tail_figure(strata: Sequence[Stratum], tail: float, shortfall: bool) -> tuple[float, float]:
    """Return the quantile at `tail`, or the mean below it, and its standard error."""
    count, room = sum(x.returns.size for x in strata), min(tail, 1 - tail)
    width = room * min(1.5 * (count * room) ** -0.25, 0.9)
    low, quantile, high = _quantiles(strata, [tail - width, tail, tail + width])
    # With fewer paths than this beyond the quantile, its error cannot be told.
    known = 1.0 if count * room >= 3 else np.inf
    if not np.isfinite(quantile):
        return quantile, np.inf
    if shortfall:
        depth, error = _mean_and_error(
            strata, [np.maximum(quantile - x.returns, 0) for x in strata]
        )
        return quantile - depth / tail, error / tail if known == 1 and depth < np.inf else np.inf
    # A quantile is far nearer to linear in the log odds than in the probability.
    log_odds = special.logit(tail + width) - special.logit(tail - width)
    slope = (high - low) / (log_odds * tail * (1 - tail))
    if known > 1 or not np.isfinite(slope):
        return quantile, np.inf
    chance, error = _chance_and_error(strata, quantile)
    reached = True
    if slope > 0 and any(x.chance_below for x in strata):
        quantile, reached = _smoothed_quantile(strata, tail, quantile, chance, error, slope)
    return quantile, slope * error if reached else np.inf
