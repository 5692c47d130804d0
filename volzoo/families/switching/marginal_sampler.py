"""Sample SW-GARCH's parameters with the path integrated out, and a path along with each draw.

The chains move under a quick surrogate for the likelihood: the collapsed filter, with a learned
correction towards the merging one. Each draw is then accepted or undone by an unbiased estimate of
the true one, which leaves the posterior exact (Liu, 2001, section 9.4; Andrieu and Roberts, 2009).
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from volzoo.core.family import Arrays
from volzoo.families.switching.levels import PATH
from volzoo.families.switching.merging_filter import TOLERANCES, estimates
from volzoo.families.switching.samplers import BlockSampler
from volzoo.inference.density import prior_density
from volzoo.inference.samplers.base import Method
from volzoo.inference.samplers.population import (
    Population,
    effective_share,
    finite,
    resampled,
    tempered,
)
from volzoo.inference.samplers.surrogate import Surrogate
from volzoo.inference.samplers.tempering import Tempering
from volzoo.inference.target import Target

if TYPE_CHECKING:
    from volzoo.families.switching.path_dependent import PathDependentGarch

# Each filter is the coarsest whose log-likelihood errs by at most this, over so many points.
_ERROR, _TRIED = 0.45, 40
# Points from which the surrogate first learns, and those with which a later attempt teaches it.
_FIRST_POINTS, _LATER_POINTS, _MOST_ROUNDS = 150, 800, 5
# A surrogate is judged by the effective share of its points, when they are weighted to the filter.
_GOOD_SHARE, _FAIR_SHARE = 0.7, 0.3


class MarginalSampler(Tempering):
    family: PathDependentGarch
    efforts: ClassVar[tuple[int, ...]] = (1, 2, 4, 8, 16)
    fallback: ClassVar[type[Method]] = BlockSampler

    def __init__(self, target: Target, *, keep_paths: bool = True) -> None:
        super().__init__(target)
        self.merging = self.roots.density(lambda points: self.approximate(points, self.rough))
        self.collapsed = self.density
        self.keep_paths, self.rough, self.fine = keep_paths, TOLERANCES[1], TOLERANCES[-2]

    @classmethod
    def objection(cls, target: Target) -> str | None:
        return Method.objection(target) or super().objection(target)

    def filtered(self, points: np.ndarray, tolerance: float, rng: Any) -> tuple[Any, np.ndarray]:
        """Return the log posterior at unconstrained points, as `estimates` does the likelihood."""
        specification = self.specification
        prior, *values = prior_density(self.family)(points, *specification.statistics.values())
        draws = dict(zip(self.family.space.values, values, strict=True))
        log_densities, paths = estimates(self.family, draws, specification.series, tolerance, rng)
        return finite(prior + log_densities), paths

    def approximate(self, points: np.ndarray, tolerance: float) -> np.ndarray:
        return self.filtered(points, tolerance, None)[0]

    def _corrections(self, chains: Population, rng: np.random.Generator) -> tuple[Any, np.ndarray]:
        """Return the log of an estimate of the true density over the approximate one, and paths."""
        points, slopes = self.roots.to_points(chains.points)
        log_densities, paths = self.filtered(points, self.fine, rng)
        return log_densities + np.log(slopes).sum(axis=1) - chains.log_densities, paths

    def _choose_filters(self, population: Population, rng: np.random.Generator) -> None:
        points = self.roots.to_points(rng.choice(population.points, _TRIED))[0]
        best = self.approximate(points, TOLERANCES[-1])

        def coarsest(rng: Any) -> float:
            errors = ((x, self.filtered(points, x, rng)[0] - best) for x in TOLERANCES)
            return next((x for x, gaps in errors if gaps.std() <= _ERROR), TOLERANCES[-1])

        self.rough, self.fine = coarsest(None), coarsest(rng)

    def adapted(self, tune: int, rng: np.random.Generator) -> Population:
        """Find the modes under the collapsed filter, which is quickest, and temper on from there."""
        collapsed = Tempering(self.target).adapted(tune // 2, rng)
        start = collapsed.proposal.joined(self.wide_start(), 0.2)
        population = tempered(self.merging, start, self.points(tune), 1, 6, rng)
        self._choose_filters(population, rng)
        self.surrogate = Surrogate(self.collapsed, self.merging)
        self.surrogate.exact(collapsed.points[:_FIRST_POINTS])
        self.surrogate.exact(population.proposal.draw(_FIRST_POINTS, rng))
        return self._learned(population, rng)

    def _learned(self, population: Population, rng: np.random.Generator) -> Population:
        """Fit the surrogate and the proposal in turn. The filter serves itself if that fails."""
        population = replace(population, log_densities=self.surrogate.exact(population.points))
        for done in range(_MOST_ROUNDS):
            self.surrogate.refit(population, rng)
            moved = replace(population, log_densities=self.surrogate(population.points))
            moved = moved.adapt_proposal(self.surrogate, 4, 12, rng)
            exact = self.surrogate.exact(moved.points)
            share = effective_share(errors := exact - moved.log_densities)
            if done and share > _GOOD_SHARE and moved.acceptance > 0.6 - done / 20:
                break
            if share > _FAIR_SHARE:
                population = replace(moved, log_densities=exact)
                population = population.select(resampled(errors, len(errors), rng))
        if share > _FAIR_SHARE:
            self.density = self.surrogate
            return moved
        self.density = self.merging
        return population.adapt_proposal(self.density, 3, 10, rng)

    def improved(
        self, population: Population, points: Any, log_densities: Any, rng: np.random.Generator
    ) -> Population:
        wider = super().improved(population, points, log_densities, rng)
        return self._learned(wider.select(rng.permutation(len(wider.points))[:_LATER_POINTS]), rng)

    def chains(self, *arguments: Any) -> list[np.ndarray]:
        self._held: tuple[np.ndarray, np.ndarray] | None = None
        self._paths, self._moves = list[np.ndarray](), list[np.ndarray]()
        return super().chains(*arguments)

    def step(
        self, chains: Population, offers: list[np.ndarray], rng: np.random.Generator
    ) -> tuple[Population, np.ndarray]:
        correction, paths = self._held or self._corrections(chains, rng)
        shares = zip(*(np.array_split(x, self.effort, axis=2) for x in offers), strict=True)
        rates, moved = np.zeros(len(paths)), np.zeros(len(paths))
        for own in shares:
            # The moves must be reversible as a whole, so a local one comes both first and last.
            is_local = self.moves_locally(rng)
            trial = self.nearby(chains, rng) if is_local else chains
            points, log_densities, rate = (x[:, 0] for x in self.jumped(trial, list(own), rng))
            trial = replace(trial, points=points, log_densities=log_densities)
            trial = self.nearby(trial, rng) if is_local else trial
            new, new_paths = self._corrections(trial, rng)
            taken = new > correction - rng.standard_exponential(len(new))
            chains = replace(
                chains,
                points=np.where(taken[:, None], trial.points, chains.points),
                log_densities=np.where(taken, trial.log_densities, chains.log_densities),
            )
            correction, paths = (
                np.where(taken, new, correction),
                np.where(taken[:, None], new_paths, paths),
            )
            rates, moved = rates + rate / self.effort, moved + taken / self.effort
        self._held = correction, paths
        self._paths += [paths] * self.keep_paths
        self._moves.append(moved)
        return chains, rates

    def reported(
        self, roots: np.ndarray, log_densities: Any, acceptance: Any
    ) -> tuple[Arrays, Arrays]:
        sampled, statistics = super().reported(roots, log_densities, acceptance)
        del statistics["logp"]
        paths = {PATH: np.stack(self._paths, axis=1)} if self.keep_paths else {}
        return sampled | paths, statistics | {"path_moves": np.stack(self._moves, axis=1)}
