"""Sample SW-GARCH's parameters with the path integrated out, and then a path for each draw.

The likelihood is an unbiased estimate, which leaves the posterior exact (Andrieu and Roberts, 2009).
A point's own bits seed its filter, so the path that belongs to a kept point can be drawn afterwards.
"""

from __future__ import annotations

import zlib
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from volzoo.core.family import Arrays
from volzoo.core.specification import Specification
from volzoo.families.switching.levels import PATH
from volzoo.families.switching.merging_filter import estimates
from volzoo.families.switching.samplers import BlockSampler
from volzoo.inference.density import prior_density
from volzoo.inference.independence import Tempering, wide_start
from volzoo.inference.population import Population, tempered
from volzoo.inference.sampler import Method

if TYPE_CHECKING:
    from volzoo.families.switching.path_dependent import PathDependentGarch

# The fewest particles are used whose error in the log-likelihood is at most this.
_PARTICLES, _NOISE, _TRIED = (6, 9, 13, 20, 30, 45), 0.5, 40


class MarginalSampler(Tempering):
    family: PathDependentGarch
    efforts: ClassVar[tuple[int, ...]] = (1, 2, 4, 8)
    fallback: ClassVar[type[Method]] = BlockSampler
    moves: ClassVar[float] = 0.8
    local_moves: ClassVar[int] = 1

    def __init__(self, specification: Specification, *, keep_paths: bool = True) -> None:
        super().__init__(specification)
        self.density = self.roots.density(lambda points: self.estimated(points)[0])
        self.keep_paths, self.particles, self.salt = keep_paths, _PARTICLES[1], 0

    def estimated(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the estimated log posterior at unconstrained points, and a path for each."""
        specification = self.specification
        prior, *values = prior_density(self.family)(points, *specification.statistics.values())
        draws = dict(zip(self.family.space.values, values, strict=True))
        seeds = [zlib.crc32(x.tobytes()) << 32 | zlib.adler32(x.tobytes()) for x in points]
        seeded = np.array(seeds, np.uint64) ^ np.uint64(self.salt)
        found = estimates(self.family, draws, specification.series, self.particles, seeded)
        return prior + found[0], found[1]

    def _choose_particles(self, population: Population, rng: np.random.Generator) -> Population:
        some = population.points[rng.choice(len(population.points), _TRIED)]
        for self.particles in _PARTICLES:
            tries = []
            for self.salt in rng.integers(2**63, size=2).tolist():
                tries.append(self.density(some))
            if np.std(np.subtract(*tries)) <= _NOISE * np.sqrt(2):
                break
        return replace(population, heights=self.density(population.points))

    def adapted(self, tune: int, rng: np.random.Generator) -> Population:
        """Find the modes under the collapsed filter, which is quick, and temper on from there."""
        rough = Tempering(self.specification).adapted(tune // 2, rng)
        start = rough.proposal.joined(wide_start(self.specification), 0.2)
        count, components = self.points(tune), 10
        population = tempered(self.density, start, count, 1, components, rng)
        population = self._choose_particles(population, rng)
        for done in range(4):
            population = population.settled(self.density, 3, components, rng)
            if done and population.acceptance > 0.45:
                break
        return population

    def reported(self, roots: np.ndarray, heights: Any, acceptance: Any) -> tuple[Arrays, Arrays]:
        sampled, statistics = super().reported(roots, heights, acceptance)
        statistics["path_moves"] = (np.diff(heights, prepend=heights[:, :1]) != 0).astype(float)
        if self.keep_paths:
            flat = sampled["point"].reshape(-1, roots.shape[-1])
            distinct, places = np.unique(flat, axis=0, return_inverse=True)
            sampled[PATH] = self.estimated(distinct)[1][places.reshape(heights.shape)]
        return sampled, statistics
