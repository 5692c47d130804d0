"""Metropolis-Hastings with a proposal that ignores the chain, so that many are tried at once."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from volzoo.core.family import Arrays
from volzoo.inference.diagnostics.pareto import pareto_k, pareto_k_limit
from volzoo.inference.missed_modes import missed_mass
from volzoo.inference.samplers.base import (
    Draws,
    Method,
    Plan,
    UnsuitedError,
    labelled_statistics,
    side_by_side,
)
from volzoo.inference.samplers.importance_fit import FLAT_POWER, importance_fit
from volzoo.inference.samplers.nuts import Nuts
from volzoo.inference.samplers.population import Population
from volzoo.inference.samplers.roots import Roots
from volzoo.inference.samplers.student_mixture import StudentMixture
from volzoo.inference.target import MOST_COORDINATES, Target

_FIRST_WIDTH, _WIDE_SHARE, _LEAST_ACCEPTANCE, _BLOCK = 1.5, 0.2, 0.15, 4096
# A chain may stay at one point for this many times the square root of its length.
_LONGEST_STAY, _TRIES = 1.0, 4


def independent_moves(old: np.ndarray, trials: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Offer each chain its row of log weights in turn.

    Return the column at which it stands after each offer, or -1 while it is where it began.
    """
    bars, columns = trials + rng.standard_exponential(trials.shape), range(trials.shape[1])
    places = np.full(trials.shape, -1)
    for chain, weight in enumerate(old.tolist()):
        accepted = []
        for column, offer, bar in zip(
            columns, trials[chain].tolist(), bars[chain].tolist(), strict=True
        ):
            if bar > weight:
                weight = offer
                accepted.append(column)
        taken = np.array(accepted, dtype=int)
        places[chain, taken] = taken
    return np.maximum.accumulate(places, axis=1)


def _longest_stay(log_densities: np.ndarray) -> int:
    ends = np.flatnonzero(np.diff(log_densities.ravel(), prepend=np.inf, append=np.inf))
    return int(np.diff(ends).max())


class Independence(Method):
    """`tune` is the number of points to which the proposal is fitted."""

    title: ClassVar[str] = "independence"
    tune: ClassVar[int] = 400
    fallback: ClassVar[type[Method]] = Nuts
    # About how many proposals a chain accepts between two draws.
    moves: ClassVar[float] = 2.4
    power: ClassVar[float] = 1.5
    # About how many numbers the fitting of the proposal holds for each coordinate of `tune` points.
    copies: ClassVar[int] = 200

    def __init__(self, target: Target) -> None:
        super().__init__(target)
        self.roots = Roots(*target.bounds(), self.power)
        self.density = self.roots.density(target.bind_batch())

    @classmethod
    def objection(cls, target: Target) -> str | None:
        if target.size > MOST_COORDINATES:
            return f"it suits at most {MOST_COORDINATES} parameters, not {target.size}"
        # A family's samplers serve on plain scan too, as the slow reference.
        return None if target.specification else Nuts.objection(target)

    def numbers_held(self, plan: Plan) -> int:
        fitting = self.copies * plan.tune if self.target.size <= MOST_COORDINATES else 0
        return (fitting + plan.chains * plan.draws) * self.target.size

    def wide_start(self) -> StudentMixture:
        """Return a distribution around the declared start and any that the data suggest."""
        centres, spread = self.target.wide_start()
        return self.roots.around(centres, np.diag(_FIRST_WIDTH * spread))

    def first_proposal(self) -> StudentMixture:
        """Return a component at each mode that a search finds, and the wide start for any other."""
        if not self.target.can_be_searched or not len((modes := self.target.modes())[0]):
            return self.wide_start()
        flattened = self.roots.around(modes[0], modes[1] / np.sqrt(FLAT_POWER))
        return flattened.joined(self.wide_start(), _WIDE_SHARE)

    def points(self, tune: int) -> int:
        return max(tune, 200, 6 * self.target.size**2)

    def adapted(self, tune: int, rng: np.random.Generator) -> Population:
        if reason := Independence.objection(self.target):
            raise UnsuitedError(reason)
        return self.fitted_from(self.first_proposal(), tune, rng)

    def fitted_from(self, start: StudentMixture, tune: int, rng: np.random.Generator) -> Population:
        population = importance_fit(self.density, start, self.points(tune), rng)
        if population.is_unfinished:
            raise UnsuitedError(
                "its proposal is poor, as it does not reach the end of a thin ridge"
            )
        return population

    def misses(self, roots: np.ndarray) -> bool:
        return missed_mass(self.target, self.roots.to_points(roots)[0]) > 0

    def offers(
        self, population: Population, draws: int, chains: int, rng: np.random.Generator
    ) -> Iterator[list[np.ndarray]]:
        """Yield blocks of points, densities and log weights, each by chain, draw and trial."""
        wanted = self.moves / max(population.acceptance, _LEAST_ACCEPTANCE)
        trials, self.log_weights = round(wanted + 0.3) * self.effort, []
        for done in range(0, draws, step := max(_BLOCK // (trials * chains), 1)):
            points = population.proposal.draw(min(step, draws - done) * trials * chains, rng)
            log_densities = self.density(points)
            self.log_weights.append(
                weights := log_densities - population.proposal.log_density(points)
            )
            yield [
                x.reshape(chains, -1, trials, *x.shape[1:])
                for x in (points, log_densities, weights)
            ]

    @staticmethod
    def jumped(
        chains: Population, offers: list[np.ndarray], rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Return the points, densities and acceptance rates after each draw of a block."""
        count, _, trials = offers[1].shape
        old = chains.log_densities - chains.proposal.log_density(chains.points)
        places = independent_moves(old, offers[2].reshape(count, -1), rng)
        ends = np.arange(count)[:, None], places[:, trials - 1 :: trials]
        found = [
            np.concatenate([new.reshape(count, -1, *x.shape[1:]), x[:, None]], axis=1)[ends]
            for new, x in zip(offers, (chains.points, chains.log_densities), strict=False)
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
            chains = replace(chains, points=block[0][:, -1], log_densities=block[1][:, -1])
            show((done := done + block[1].shape[1]) / draws)
        whole = [np.concatenate(x, axis=1) for x in zip(*blocks, strict=True)]
        k = pareto_k(np.concatenate(self.log_weights))
        self.attrs: dict[str, Any] = {"acceptance": float(whole[2].mean()), "pareto_k": k}
        return whole

    @property
    def has_uneven_weights(self) -> bool:
        """Whether the last chains' proposals hardly reached some part of the posterior."""
        return self.attrs["pareto_k"] > pareto_k_limit(sum(map(len, self.log_weights)))

    def reported(
        self, roots: np.ndarray, log_densities: Any, acceptance: Any
    ) -> tuple[Arrays, Arrays]:
        points, slopes = self.roots.to_points(roots)
        return {"point": points}, {
            "acceptance_rate": acceptance,
            "logp": log_densities - np.log(slopes).sum(axis=2),
            "diverging": np.zeros(log_densities.shape, bool),
        }

    def improved(
        self, population: Population, points: Any, log_densities: Any, rng: np.random.Generator
    ) -> Population:
        """Tune on with the chains' draws added: where they stuck, the proposal needs more weight."""
        step = log_densities.size // min(len(population.points), 2000) + 1
        population = replace(
            population,
            points=np.concatenate([population.points, np.concatenate(points)[::step]]),
            log_densities=np.concatenate(
                [population.log_densities, np.concatenate(log_densities)[::step]]
            ),
        )
        for _ in range(3):
            components = len(population.proposal.weights) + 3
            population = population.adapt_proposal(self.density, 2, components, rng)
        return population

    def refuse_a_collapse(self, points: np.ndarray) -> None:
        """Leave to NUTS a posterior with a spike at repeated values, as NUTS starts away from it."""
        if self.target.has_collapsed(self.roots.to_points(points[:: len(points) // 40 + 1])[0]):
            raise UnsuitedError("it found a spike in the posterior, at repeated values of y")

    def run(self, plan: Plan) -> Draws:
        with side_by_side(plan) as show:
            sampled, statistics = self.sampled(plan.rng, plan.draws, plan.tune, plan.chains, show)
        labelled = labelled_statistics(statistics, plan.chains, plan.draws)
        return sampled, labelled.assign_attrs(self.attrs)

    def sampled(
        self, rng: np.random.Generator, draws: int, tune: int, chains: int, show: Any
    ) -> tuple[Arrays, Arrays]:
        """Fit the proposal and run the chains, again if the proposal proves poor."""
        population = self.adapted(tune, rng)
        self.refuse_a_collapse(population.points)
        for _ in range(_TRIES):
            points, log_densities, rates = self.chains(population, draws, chains, rng, show)
            acceptance, k, stay = *self.attrs.values(), _longest_stay(log_densities)
            stuck = stay > _LONGEST_STAY * max(np.sqrt(draws), 30)
            if acceptance >= _LEAST_ACCEPTANCE and not (self.has_uneven_weights or stuck):
                return self.reported(points, log_densities, rates)
            population = self.improved(population, points, log_densities, rng)
        raise UnsuitedError(
            f"its proposal is poor, with acceptance {acceptance:.2f} and Pareto k {k:.2f}, and a "
            f"chain stayed at one point for {stay} draws"
        )
