"""The independence sampler, started from the reweighted draws of a nearby posterior."""

from typing import ClassVar

import numpy as np

from volzoo.core.family import Arrays
from volzoo.core.fit import Fit
from volzoo.core.specification import Specification
from volzoo.inference.points import point_at
from volzoo.inference.samplers.base import Draws, Plan, UnsuitedError
from volzoo.inference.samplers.importance_fit import FLAT_POWER
from volzoo.inference.samplers.independence import Independence
from volzoo.inference.samplers.population import Population, effective_share, finite, resampled
from volzoo.inference.samplers.student_mixture import StudentMixture
from volzoo.inference.target import FamilyTarget

_LEAST_SHARE, _FEWEST_DRAWS, _MOST_DRAWS = 0.1, 200, 2000
# The chains' quantiles at these probabilities must have about that weight of the old draws below them.
_PROBABILITIES, _LARGEST_GAP = np.array([0.02, 0.1, 0.5, 0.9, 0.98]), 0.3


class Carried(Independence):
    """Its chains are exact for the new data, so no error builds up from one day to the next."""

    moves: ClassVar[float] = 1.3

    def __init__(self, earlier: Fit, new: Specification) -> None:
        super().__init__(FamilyTarget(new))
        self.earlier = earlier

    @staticmethod
    def suits(specification: Specification) -> bool:
        offered = specification.family.samplers().get("independence", False) is None
        return offered and not Independence.objection(FamilyTarget(specification))

    def _reweighted(self, draws: Arrays) -> tuple[np.ndarray, np.ndarray]:
        """Return the earlier draws' points, and their log weights."""
        old = self.earlier.specification
        points = point_at(old, draws)
        points = points[np.isfinite(points).all(axis=1)]
        if len(points) < _FEWEST_DRAWS:
            raise UnsuitedError("it has too few draws to reweight")
        before, after = (x.bind_batch()(points) for x in (FamilyTarget(old), self.target))
        log_weights = finite(after - before)
        if not effective_share(log_weights) >= _LEAST_SHARE:
            raise UnsuitedError("the new data are too far from what its draws expected")
        return points, log_weights

    def adapted(self, tune: int, rng: np.random.Generator) -> Population:
        self._points, self._log_weights = self._reweighted(self.earlier.thinned(_MOST_DRAWS).draws)
        chosen = resampled(self._log_weights, 2 * self.points(tune), rng)
        roots = self.roots.from_points(self._points[chosen])
        start = StudentMixture.of_points(roots, FLAT_POWER**-0.5).joined(self.first_proposal(), 0.5)
        return self.fitted_from(start, tune, rng)

    def run(self, plan: Plan) -> Draws:
        sampled, statistics = super().run(plan)
        # A proposal may miss a mode or a tail that the earlier draws have.
        quantiles = np.quantile(np.concatenate(sampled["point"]), _PROBABILITIES, axis=0)
        weights = np.exp(self._log_weights - self._log_weights.max())
        below = weights @ (self._points < quantiles[:, None]) / weights.sum()
        widths = np.sqrt(_PROBABILITIES * (1 - _PROBABILITIES))
        if (np.abs(below.T - _PROBABILITIES) > _LARGEST_GAP * widths).any():
            raise UnsuitedError("the moved draws disagree with the reweighted ones")
        return sampled, statistics
