"""Take the bias out of the second step, by simulating it.

The target is estimated from the very days that it then helps to explain, so it fits them too well.
That lowers `dcc_beta`, by several of its standard deviations among fifty assets.
"""

import numpy as np

from volzoo.families.correlation import simulation
from volzoo.families.correlation.conditional import GivenScores, SharedPosterior

# The bias in standard deviations is about three times the assets over the root of the days.
_NEGLIGIBLE = 0.1
# As many panels are simulated as this much work allows, in days times the cube of the assets.
_WORK, _MOST_PANELS, _ROUNDS = 4e9, 12, 2
# The curvature is that at the mode, and says little beyond this distance in logits.
_LONGEST_STEP = 1.5


def panels_needed(days: int, assets: int) -> int:
    if assets / np.sqrt(days) < _NEGLIGIBLE:
        return 0
    return int(np.clip(_WORK // (days * assets**3), 1, _MOST_PANELS))


def _simulated_scores(
    density: SharedPosterior, point: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    family, target, days = density.family, density.scored(point).target, len(density.seen)
    values = density.space.fixed | density.values(point)
    values["correlation"], q = target[None, None], np.stack([target] * count)
    if family.wide:
        return simulation.without_matrices(family.innovations, values, q[:1], (count, days), rng)[0]
    periods = simulation.period_by_period(family.innovations, values, q, days, rng)
    return np.stack([scores for scores, _ in periods], axis=1)


def correction(
    density: SharedPosterior, mode: np.ndarray, covariance: np.ndarray, panels: int, seed: int
) -> np.ndarray:
    """Return the step to the point at which the gradient is what simulated panels have on average."""
    point = mode
    for _ in range(_ROUNDS):
        simulated = _simulated_scores(density, point, panels, np.random.default_rng(seed))
        gradients = [
            GivenScores(density.family, x, density.seen).likelihood_gradient(point)
            for x in simulated
        ]
        step = (
            density.recentred(point, covariance) - covariance @ np.mean(gradients, axis=0) - point
        )
        point = point + step / max(np.abs(step).max() / _LONGEST_STEP, 1.0)
    return point - mode
