"""Chains that jump between the modes which tempering finds, and the default that turns to them."""

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from volzoo.core.family import Arrays
from volzoo.inference.missed_modes import UNVISITED
from volzoo.inference.samplers.base import Method
from volzoo.inference.samplers.continuation import Continuation
from volzoo.inference.samplers.importance_fit import FLAT_POWER, importance_fit
from volzoo.inference.samplers.independence import Independence
from volzoo.inference.samplers.nuts import Nuts
from volzoo.inference.samplers.population import Population, tempered
from volzoo.inference.target import Target

_MANY_JUMPS, _LOCAL_SHARE = 0.4, 0.15
_UNFINISHED = (
    "The posterior has a thin, curved ridge whose end the sampler did not find, so its draws may "
    "lack a tail. Write the model in parameters that depend less on each other."
)


class NutsOrTempering(Nuts):
    """The default where a family has no sampler of its own."""

    def successor(self) -> type[Method] | None:
        return None if Tempering.objection(self.target) else Tempering


class Tempering(Independence):
    """A wider search for modes, and chains that both jump between them and move within them."""

    title: ClassVar[str] = "tempering"
    fallback: ClassVar[type[Method]] = NutsOrTempering
    efforts: ClassVar[tuple[int, ...]] = (1, 2, 5, 12)
    power: ClassVar[float] = 3.0
    copies: ClassVar[int] = 600
    _last: tuple[Population, np.ndarray, np.ndarray] | None = None
    _jumps_suffice = False

    @cached_property
    def _continuation(self) -> Continuation:
        return Continuation(self.target)

    @classmethod
    def objection(cls, target: Target) -> str | None:
        plain = target.specification and target.specification.family.use_scan
        return super().objection(target) or ("it does not run on plain scan" if plain else None)

    def adapted(self, tune: int, rng: np.random.Generator) -> Population:
        found = tempered(self.density, self.wide_start(), self.points(3 * tune), 1, 6, rng)
        # Tempering can pass over a mode that is narrow, and a search from many starts may not.
        start = found.proposal.widened(FLAT_POWER**-0.5).joined(self.first_proposal(), 0.4)
        return importance_fit(self.density, start, self.points(2 * tune), rng)

    def moves_locally(self, rng: np.random.Generator) -> bool:
        """Tell whether this draw has local moves. They add little while most jumps are accepted."""
        return not self._jumps_suffice or rng.random() < _LOCAL_SHARE

    def advanced(
        self, chains: Population, offers: list[np.ndarray], rng: np.random.Generator
    ) -> list[np.ndarray]:
        draws = []
        for draw in range(offers[1].shape[1]):
            chains, rate = self.step(chains, [x[:, draw, None] for x in offers], rng)
            draws.append((chains.points, chains.log_densities, rate))
        return [np.stack(x, axis=1) for x in zip(*draws, strict=True)]

    def step(
        self, chains: Population, offers: list[np.ndarray], rng: np.random.Generator
    ) -> tuple[Population, np.ndarray]:
        """Make one draw, and return the chains with their shares of accepted jumps."""
        points, log_densities, rates = (x[:, 0] for x in self.jumped(chains, offers, rng))
        chains = replace(chains, points=points, log_densities=log_densities)
        if self.moves_locally(rng):
            for _ in range(2 * self.effort):
                chains = self.nearby(chains, rng)
        return chains, rates

    def nearby(self, chains: Population, rng: np.random.Generator) -> Population:
        return replace(chains.moved(self.density, rng, local=True), angle=chains.angle)

    def sampled(
        self, rng: np.random.Generator, draws: int, tune: int, chains: int, show: Any
    ) -> tuple[Arrays, Arrays]:
        population = self.improved(*self._last, rng) if self._last else self.adapted(tune, rng)
        self.refuse_a_collapse(population.points)
        needed = self._continuation.draws_needed(draws, self.effort)
        self._jumps_suffice = self.effort == 1 and population.acceptance > _MANY_JUMPS
        points, log_densities, rates = self.chains(population, needed, chains, rng, show)
        if self._jumps_suffice and self.has_uneven_weights:
            self._jumps_suffice = False
            population = self.improved(population, points, log_densities, rng)
            points, log_densities, rates = self.chains(population, needed, chains, rng, show)
        if population.is_unfinished:
            self.attrs[UNVISITED] = _UNFINISHED
        self._last = population, points, log_densities
        return self._continuation.joined(*self.reported(points, log_densities, rates))
