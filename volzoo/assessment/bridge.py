"""The logarithm of a density's integral, from draws of it (Meng and Wong, 1996)."""

from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats
from scipy import optimize, special

from volzoo.inference.diagnostics.pareto import pareto_k, pareto_k_limit
from volzoo.inference.samplers.population import Density, Population
from volzoo.inference.samplers.student_mixture import StudentMixture

_COMPONENTS, _BRIDGE_POINTS, _BLOCK = 8, 20_000, 2000
_COSTLY_BLOCK, _MOST_COSTLY, _WANTED_ERROR = 500, 4000, 0.025
_EVEN_WEIGHTS = 3.0


class Integral(NamedTuple):
    """A logarithm, its Monte Carlo error, and whether that error can be trusted."""

    value: float
    error: float
    reliable: bool = True


def fitted_proposal(points: np.ndarray, rng: np.random.Generator) -> StudentMixture:
    proposal = StudentMixture.of_points(points).fitted(points, 2)
    for _ in range(4):
        population = Population(
            points, proposal.log_density(points) + rng.random(len(points)), proposal
        )
        # Draws of a chain count for less than independent ones, so the mixture stays small.
        most = min(_COMPONENTS, len(points) // (5 * points.shape[1] ** 2) + 1)
        proposal = population.refitted(points, most, rng, steps=5).proposal
    return proposal


def _log_weights(density: Density, proposal: StudentMixture, points: np.ndarray) -> np.ndarray:
    blocks = np.array_split(points, len(points) // _BLOCK + 1)
    return np.concatenate([density(x) - proposal.log_density(x) for x in blocks])


def by_bridge(density: Density, draws: np.ndarray, rng: np.random.Generator) -> Integral:
    """Take draws by chain and draw. The first half of each chain gives the proposal.

    The error is Frühwirth-Schnatter's (2004).
    """
    early, late = np.array_split(draws, 2, axis=1)
    proposal = fitted_proposal(np.concatenate(early), rng)
    own = _log_weights(density, proposal, np.concatenate(late)).reshape(late.shape[:2])
    offered = _log_weights(density, proposal, proposal.draw(_BRIDGE_POINTS, rng))
    if not (np.isfinite(own).all() and np.isfinite(offered).any()):
        return Integral(np.nan, np.nan, False)
    odds = np.log(min(float(array_stats.ess(own)), own.size) / len(offered))

    def sides(level: float) -> tuple[np.ndarray, np.ndarray]:
        return special.expit(offered - level + odds), special.expit(level - own - odds)

    def imbalance(level: float) -> float:
        first, second = sides(level)
        return first.mean() - second.mean() * np.exp(odds)

    ends = min(own.min(), offered.max()) - 50, max(own.max(), offered.max()) + 50
    first, second = sides(level := optimize.brentq(imbalance, *ends))
    variance = first.var() / first.mean() ** 2 / len(first)
    variance += (float(array_stats.mcse(second)) / second.mean()) ** 2
    return Integral(level, float(np.sqrt(variance)))


def by_importance(density: Density, draws: np.ndarray, rng: np.random.Generator) -> Integral:
    """For a costly density, which may be an unbiased estimate. A bridge would then be biased."""
    proposal, logs = fitted_proposal(np.concatenate(draws), rng), np.empty(0)
    while True:
        logs = np.append(logs, _log_weights(density, proposal, proposal.draw(_COSTLY_BLOCK, rng)))
        weights = np.exp(logs - logs.max())
        error = weights.std() / weights.mean() / np.sqrt(len(logs))
        # The shape of a tail has no scale, and can be large among weights that are nearly equal.
        is_even = weights.max() < _EVEN_WEIGHTS * weights.mean()
        reliable = is_even or not pareto_k(logs) > pareto_k_limit(len(logs))
        if (error <= _WANTED_ERROR and reliable) or len(logs) >= _MOST_COSTLY or error > 0.5:
            return Integral(np.log(weights.mean()) + logs.max(), error, reliable)
