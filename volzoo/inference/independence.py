"""Metropolis-Hastings with a proposal that ignores the chain, so that many are tried at once."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from volzoo.core.collapse import collapsed_at, repeated_periods
from volzoo.core.family import Arrays
from volzoo.core.specification import Specification
from volzoo.inference.density import posterior_lanes
from volzoo.inference.nuts import Nuts
from volzoo.inference.pareto import LARGEST_PARETO_K, pareto_k
from volzoo.inference.points import sound_modes, suggested_points
from volzoo.inference.population import Population, tempered
from volzoo.inference.roots import Roots
from volzoo.inference.sampler import Ensemble, Method, UnsuitedError
from volzoo.inference.student_mixture import StudentMixture

MOST_COORDINATES = 40
_FIRST_WIDTH, _LEAST_ACCEPTANCE, _BLOCK = 1.5, 0.15, 4096
# A chain may stay at one point for this many times the square root of its length.
_LONGEST_STAY, _TRIES = 1.0, 4


def independent_moves(old: np.ndarray, trials: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Offer each chain its row of log weights in turn.

    Return the column at which it stands after each offer, or -1 while it is where it began.
    """
    bars, places = trials + rng.standard_exponential(trials.shape), []
    for weight, offers, own_bars in zip(old.tolist(), trials.tolist(), bars.tolist(), strict=True):
        place = -1
        for column, bar in enumerate(own_bars):
            if bar > weight:
                place, weight = column, offers[column]
            places.append(place)
    return np.reshape(places, trials.shape)


def _longest_stay(heights: np.ndarray) -> int:
    ends = np.flatnonzero(np.diff(heights.ravel(), prepend=np.inf, append=np.inf))
    return int(np.diff(ends).max())


class Independence(Ensemble):
    """`tune` is the number of points to which the proposal is fitted."""

    title: ClassVar[str] = "independence"
    tune: ClassVar[int] = 400
    fallback: ClassVar[type[Method]] = Nuts
    # About how many proposals a chain accepts between two draws.
    moves: ClassVar[float] = 2.4
    power: ClassVar[float] = 1.5

    def __init__(self, specification: Specification) -> None:
        super().__init__(specification)
        function = posterior_lanes(self.family).bind(*specification.inputs)
        self.roots = Roots.of(self.family.space, self.power)
        self.density = self.roots.density(lambda points: function(points)[0])

    def wide_start(self) -> StudentMixture:
        """Return a distribution around the declared start and any that the data suggest."""
        space = self.family.space
        points = np.array([space.start, *suggested_points(self.family, self.specification)])
        inner = np.nan_to_num(space.unconstrain(points), posinf=5.0, neginf=-5.0)
        return self.roots.around(inner, np.diag(_FIRST_WIDTH * space.spread))

    def points(self, tune: int) -> int:
        return max(tune, 200, 6 * self.family.space.size**2)

    def adapted(self, tune: int, rng: np.random.Generator) -> Population:
        if (size := self.family.space.size) > MOST_COORDINATES:
            raise UnsuitedError(f"it suits at most {MOST_COORDINATES} parameters, not {size}")
        start = self.wide_start()
        population = tempered(self.density, start, self.points(tune // 2), 1, 2, rng)
        population = population.select(np.arange(self.points(tune)) % len(population.points))
        for components, sweeps in ((2, 1), (3, 2), (5, 4), (8, 8), (10, 12), (12, 16)):
            population = population.settled(self.density, sweeps, components, rng)
            if components > 2 and population.acceptance > 0.65 - components / 40:
                break
        return population

    def offers(
        self, population: Population, draws: int, chains: int, rng: np.random.Generator
    ) -> Iterator[list[np.ndarray]]:
        """Yield blocks of points, densities and log weights, each by chain, draw and trial."""
        wanted = self.moves / max(population.acceptance, _LEAST_ACCEPTANCE)
        trials, self.log_weights = round(wanted + 0.3) * self.effort, []
        for done in range(0, draws, step := max(_BLOCK // (trials * chains), 1)):
            points = population.proposal.draw(min(step, draws - done) * trials * chains, rng)
            heights = self.density(points)
            self.log_weights.append(weights := heights - population.proposal.log_density(points))
            yield [x.reshape(chains, -1, trials, *x.shape[1:]) for x in (points, heights, weights)]

    @staticmethod
    def jumped(
        chains: Population, offers: list[np.ndarray], rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Return the points, densities and acceptance rates after each draw of a block."""
        count, _, trials = offers[1].shape
        old = chains.heights - chains.proposal.log_density(chains.points)
        places = independent_moves(old, offers[2].reshape(count, -1), rng)
        ends = np.arange(count)[:, None], places[:, trials - 1 :: trials]
        found = [
            np.concatenate([new.reshape(count, -1, *x.shape[1:]), x[:, None]], axis=1)[ends]
            for new, x in zip(offers, (chains.points, chains.heights), strict=False)
        ]
        return [*found, (places == np.arange(places.shape[1])).reshape(count, -1, trials).mean(2)]

    def advanced(
        self, chains: Population, offers: list[np.ndarray], rng: np.random.Generator
    ) -> list[np.ndarray]:
        return self.jumped(chains, offers, rng)

    def chains(
        self, population: Population, draws: int, count: int, rng: np.random.Generator, show: Any
    ) -> list[np.ndarray]:
        """Return what `jumped` does, for whole chains that start from points of the population."""
        chains, blocks, done = population.select(rng.choice(len(population.points), count)), [], 0
        for offers in self.offers(population, draws, count, rng):
            blocks.append(block := self.advanced(chains, offers, rng))
            chains = replace(chains, points=block[0][:, -1], heights=block[1][:, -1])
            show((done := done + block[1].shape[1]) / draws)
        whole = [np.concatenate(x, axis=1) for x in zip(*blocks, strict=True)]
        k = pareto_k(np.concatenate(self.log_weights))
        self.attrs = {"acceptance": float(whole[2].mean()), "pareto_k": k}
        return whole

    def reported(self, roots: np.ndarray, heights: Any, acceptance: Any) -> tuple[Arrays, Arrays]:
        points, slopes = self.roots.to_points(roots)
        return {"point": points}, {
            "acceptance_rate": acceptance,
            "logp": heights - np.log(slopes).sum(axis=2),
            "diverging": np.zeros(heights.shape, bool),
        }

    def improved(
        self, population: Population, points: Any, heights: Any, rng: np.random.Generator
    ) -> Population:
        """Tune on with the chains' draws added: where they stuck, the proposal needs more weight."""
        step = heights.size // min(len(population.points), 2000) + 1
        population = replace(
            population,
            points=np.concatenate([population.points, np.concatenate(points)[::step]]),
            heights=np.concatenate([population.heights, np.concatenate(heights)[::step]]),
        )
        for _ in range(3):
            components = len(population.proposal.weights) + 3
            population = population.settled(self.density, 2, components, rng)
        return population

    def refuse_a_collapse(self, points: np.ndarray) -> None:
        """Leave to NUTS a posterior with a spike at repeated values, as NUTS starts away from it."""
        specification, space = self.specification, self.family.space
        if repeated_periods(specification.series["y"]).any():
            some = space.constrain(self.roots.to_points(points[:: len(points) // 40 + 1])[0])
            values = space.values_at(some, *specification.statistics.values())
            if collapsed_at(specification, dict(zip(space.values, values, strict=True))).any():
                raise UnsuitedError("it found a spike in the posterior, at repeated values of y")

    def run(
        self, rng: np.random.Generator, draws: int, tune: int, chains: int, show: Any
    ) -> tuple[Arrays, Arrays]:
        population = self.adapted(tune, rng)
        self.refuse_a_collapse(population.points)
        for _ in range(_TRIES):
            points, heights, rates = self.chains(population, draws, chains, rng, show)
            acceptance, k, stay = *self.attrs.values(), _longest_stay(heights)
            stuck = stay > _LONGEST_STAY * max(np.sqrt(draws), 30)
            if acceptance >= _LEAST_ACCEPTANCE and not (k > LARGEST_PARETO_K or stuck):
                return self.reported(points, heights, rates)
            population = self.improved(population, points, heights, rng)
        raise UnsuitedError(
            f"its proposal is poor, with acceptance {acceptance:.2f} and Pareto k {k:.2f}, and a "
            f"chain stayed at one point for {stay} draws"
        )


class NutsOrTempering(Nuts):
    """The default where a family has no sampler of its own."""

    @classmethod
    def when_stuck(cls, specification: Specification) -> type[Method]:
        return Tempering if Tempering.applies(specification) else cls


class Tempering(Independence):
    """A wider search for modes, and chains that both jump between them and move within them."""

    title: ClassVar[str] = "tempering"
    fallback: ClassVar[type[Method]] = NutsOrTempering
    efforts: ClassVar[tuple[int, ...]] = (1, 2, 5, 12)
    moves: ClassVar[float] = 3.0
    power: ClassVar[float] = 3.0
    _last: tuple[Population, np.ndarray, np.ndarray] | None = None

    @classmethod
    def applies(cls, specification: Specification) -> bool:
        family = specification.family
        return family.space.size <= MOST_COORDINATES and not family.use_scan

    def adapted(self, tune: int, rng: np.random.Generator) -> Population:
        count, components = self.points(3 * tune), 12
        population = tempered(self.density, self.wide_start(), count, 2, 6, rng)
        # Tempering can pass over a mode that is narrow, and a search from many starts may not.
        if len((modes := sound_modes(self.specification))[0]):
            proposal = population.proposal.joined(self.roots.around(*modes), 0.3)
            population = Population(population.points, population.heights, proposal)
        for done in range(6):
            population = population.settled(self.density, 4, components, rng)
            if done and population.acceptance > 0.55:
                break
        return population

    def advanced(
        self, chains: Population, offers: list[np.ndarray], rng: np.random.Generator
    ) -> list[np.ndarray]:
        draws = []
        for draw in range(offers[1].shape[1]):
            chains, rate = self.step(chains, [x[:, draw, None] for x in offers], rng)
            draws.append((chains.points, chains.heights, rate))
        return [np.stack(x, axis=1) for x in zip(*draws, strict=True)]

    def step(
        self, chains: Population, offers: list[np.ndarray], rng: np.random.Generator
    ) -> tuple[Population, np.ndarray]:
        """Make one draw, and return the chains with their shares of accepted jumps."""
        points, heights, rates = (x[:, 0] for x in self.jumped(chains, offers, rng))
        chains = replace(chains, points=points, heights=heights)
        for _ in range(2 * self.effort):
            chains = self.nearby(chains, rng)
        return chains, rates

    def nearby(self, chains: Population, rng: np.random.Generator) -> Population:
        return replace(chains.moved(self.density, rng, local=True), angle=chains.angle)

    def run(
        self, rng: np.random.Generator, draws: int, tune: int, chains: int, show: Any
    ) -> tuple[Arrays, Arrays]:
        population = self.improved(*self._last, rng) if self._last else self.adapted(tune, rng)
        self.refuse_a_collapse(population.points)
        points, heights, rates = self.chains(population, draws, chains, rng, show)
        self._last = population, points, heights
        return self.reported(points, heights, rates)
