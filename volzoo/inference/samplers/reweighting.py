"""Carry a posterior from one stretch of data to the next, by importance weights."""

import numpy as np
import pandas as pd

from volzoo.core.fit import Fit
from volzoo.core.specification import Specification
from volzoo.inference.diagnostics.pareto import pareto_k, pareto_k_limit
from volzoo.inference.points import values_at
from volzoo.inference.samplers.base import UnsuitedError
from volzoo.inference.samplers.independence import Independence
from volzoo.inference.samplers.population import Population, effective_share, resampled
from volzoo.inference.target import FamilyTarget

_POINTS, _LEAST_SHARE, _TRIES = 1500, 0.25, 6


class Reweighting:
    """Points from a proposal, weighed by each whole posterior in turn.

    So the window, the priors' scale and the first variance may all change. When the weights grow
    uneven, the points are moved and the proposal is fitted again.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._population: Population | None = None

    def _adopt(self, population: Population, sampler: Independence) -> None:
        self._population = None
        sampler.refuse_a_collapse(population.points)
        self._population, self._points = population, population.proposal.draw(_POINTS, self._rng)
        self._offered = population.proposal.log_density(self._points)

    def _weights(self, sampler: Independence) -> np.ndarray:
        for tried in range(_TRIES):
            # After a crash the posterior may be too far away to move to, and it is found afresh.
            if self._population is None or tried == _TRIES // 2:
                self._adopt(sampler.adapted(sampler.tune, self._rng), sampler)
            elif tried:
                points, proposal = self._population.points, self._population.proposal
                population = Population(points, sampler.density(points), proposal)
                for _ in range(2):
                    components = min(len(proposal.weights) + 1, 8)
                    population = population.adapt_proposal(
                        sampler.density, 2 * tried, components, self._rng
                    )
                self._adopt(population, sampler)
            weights = sampler.density(self._points) - self._offered
            is_uneven = pareto_k(weights) > pareto_k_limit(len(weights))
            if effective_share(weights) >= _LEAST_SHARE and not is_uneven:
                # Even weights say nothing of a mode that the new data have raised elsewhere.
                if not sampler.misses(self._points[resampled(weights, _POINTS, self._rng)]):
                    return weights
                self._population = None
        self._population = None
        raise UnsuitedError("the weights stay uneven")

    def fit(self, specification: Specification, draws: int) -> Fit:
        """Return draws from this posterior, or raise `UnsuitedError`."""
        sampler = Independence(FamilyTarget(specification))
        with np.errstate(all="ignore"):
            chosen = resampled(self._weights(sampler), draws, self._rng)
        values = values_at(specification, sampler.roots.to_points(self._points[chosen])[0])
        return Fit(specification, values, {"draw": pd.RangeIndex(draws)})
