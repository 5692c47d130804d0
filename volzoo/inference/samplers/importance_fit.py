"""Fit a proposal by adaptive multiple importance sampling (Cornuet et al., 2012).

It is first fitted to a power of the posterior, which reaches much further along any ridge, and
then to the posterior. The first stays as a small part of the second. Without it a chain would see
a long tail too seldom, and then stick there.
"""

import numpy as np

from volzoo.base.errors import InputError
from volzoo.inference.samplers.population import Density, Population, effective_share, resampled
from volzoo.inference.samplers.student_mixture import StudentMixture, log_sum

# The power of the flattened posterior, and its share of the proposal.
FLAT_POWER, _FLAT_SHARE = 0.25, 0.12
_START_SHARE = 0.2
_MOST_ROUNDS, _FEWEST_FLAT_ROUNDS, _MOST_FLAT_ROUNDS = 8, 3, 20
# Rounds end when new points have these effective shares, and no variance has grown by these factors.
_GOOD_FLAT_SHARE, _GOOD_SHARE = 0.3, 0.5
_FLAT_GROWTH, _GROWTH = 1.3, 1.15
_NEW_COMPONENTS, _NEW_SHARE, _EM_STEPS = 2, 0.15, 3
# Points count for more where the proposal is too low: by this power of the ratio, up to a limit.
_LEANING, _LOG_LARGEST_RATIO = 0.6, 5.0


class _Pool:
    """All the points drawn so far, as if from the mixture of all the proposals.

    `_log_offered` is the log of the sum of the proposals' densities, and each drew one batch.
    """

    def __init__(self, density: Density, size: int, batch: int, rng: np.random.Generator) -> None:
        self._density, self._batch, self._rng = density, batch, rng
        self._proposals: list[StudentMixture] = []
        self.points = np.empty((0, size))
        self.log_densities, self._log_offered = np.empty(0), np.empty(0)

    def add(self, proposal: StudentMixture, power: float) -> float:
        """Draw a batch, and return its effective share under that power of the posterior."""
        points = proposal.draw(self._batch, self._rng)
        log_densities = self._density(points)
        if not (is_inside := np.isfinite(log_densities)).any() and not self._proposals:
            raise InputError(
                "The posterior density is not finite at the start.", "Check the priors."
            )
        points, log_densities = points[is_inside], log_densities[is_inside]
        self._proposals.append(proposal)
        by_proposal = np.array([x.log_density(points) for x in self._proposals])
        earlier = np.logaddexp(self._log_offered, proposal.log_density(self.points))
        self._log_offered = np.concatenate([earlier, log_sum(by_proposal)])
        self.points = np.concatenate([self.points, points])
        self.log_densities = np.concatenate([self.log_densities, log_densities])
        return effective_share(power * log_densities - by_proposal[-1]) if len(points) else 0.0

    def log_weights(self, power: float) -> np.ndarray:
        return power * self.log_densities - self._log_offered

    def _capped_log_weights(self, power: float) -> np.ndarray:
        """Level the largest weights, so that no fit rests on a few points (Ionides, 2008)."""
        logs = self.log_weights(power)
        levelled = max(int(np.sqrt(len(logs)) / 2), 1)
        return np.minimum(logs, np.partition(logs, -levelled)[-levelled])

    def variances(self, power: float) -> np.ndarray:
        weights = np.exp((logs := self._capped_log_weights(power)) - logs.max())
        mean = weights @ self.points / weights.sum()
        return weights @ (self.points - mean) ** 2 / weights.sum()

    def _fitted(self, proposal: StudentMixture, logs: np.ndarray, steps: int) -> StudentMixture:
        chosen = resampled(logs, self._batch * 3 // 2, self._rng)
        distinct, counts = np.unique(chosen, return_counts=True)
        return proposal.fitted(self.points[distinct], steps, counts.astype(float))

    def narrowed(self, flat: StudentMixture) -> StudentMixture:
        return self._fitted(flat, self._capped_log_weights(1.0), 2 * _EM_STEPS)

    def refitted(self, proposal: StudentMixture, power: float) -> StudentMixture:
        """Add components where the proposal falls shortest of the power, and fit them all."""
        logs = self._capped_log_weights(power)
        log_mass = log_sum(logs) - np.log(self._batch)
        ratios = power * self.log_densities - log_mass - proposal.log_density(self.points)
        ratios = np.minimum(ratios, _LOG_LARGEST_RATIO)
        centres = self.points[resampled(logs + ratios, _NEW_COMPONENTS, self._rng)]
        leaning = _LEANING * np.log1p(np.exp(ratios))
        return self._fitted(proposal.grown(centres, _NEW_SHARE), logs + leaning, _EM_STEPS)


def _flat_proposal(pool: _Pool, start: StudentMixture) -> tuple[StudentMixture, bool]:
    """Return it, and whether the rounds ran out while they still found more of the posterior."""
    proposal, size = start, start.centres.shape[1]
    flat_variances, variances = list[np.ndarray](), list[np.ndarray]()
    for done in range(1, _MOST_FLAT_ROUNDS + 1):
        # Wider components reach further along a ridge in each round.
        share = pool.add(proposal.widened(1 + size**-0.5), FLAT_POWER)
        proposal = pool.refitted(proposal, FLAT_POWER)
        flat_variances.append(pool.variances(FLAT_POWER))
        variances.append(pool.variances(1.0))
        # Along a thin ridge each round adds little, so a long search is compared with its middle.
        earlier = min(done // 2, done - 2)
        fits = done >= _MOST_ROUNDS or (done >= _FEWEST_FLAT_ROUNDS and share > _GOOD_FLAT_SHARE)
        if fits and (flat_variances[-1] < _FLAT_GROWTH * flat_variances[earlier]).all():
            return proposal, False
    return proposal, bool((variances[-1] > _GROWTH * variances[earlier]).any())


def importance_fit(
    density: Density, start: StudentMixture, count: int, rng: np.random.Generator
) -> Population:
    """Return `count` points of the posterior, with a proposal for it.

    The `start` should be about as wide as the flattened posterior, and cover every known mode.
    """
    pool = _Pool(density, start.centres.shape[1], 2 * count, rng)
    flat, is_unfinished = _flat_proposal(pool, start)
    # A narrow mode has almost none of the flattened mass, so the start's components join again.
    proposal = pool.narrowed(flat).joined(start.widened(FLAT_POWER**0.5), _START_SHARE)
    for _ in range(_MOST_ROUNDS):
        share, proposal = pool.add(proposal, 1.0), pool.refitted(proposal, 1.0)
        if share > _GOOD_SHARE:
            break
    whole = Population(
        pool.points,
        pool.log_densities,
        proposal.joined(flat, _FLAT_SHARE),
        is_unfinished=is_unfinished,
    )
    chosen = rng.permutation(resampled(pool.log_weights(1.0), count, rng))
    return whole.select(chosen).moved(density, rng, local=False)
