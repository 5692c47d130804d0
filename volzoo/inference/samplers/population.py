"""Points that move together under one proposal, and the tempering that brings them to a posterior."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from volzoo.base.errors import InputError
from volzoo.inference.samplers.student_mixture import StudentMixture, log_sum

type Density = Callable[[np.ndarray], np.ndarray]

# Each rise in temperature keeps this share of the effective points.
_KEPT_SHARE, _MOST_TEMPERATURES = 0.5, 200
_LOCAL_ACCEPTANCE, _POINTS_PER_COORDINATE = 0.4, 25
_LEANING, _LOG_HEAVIEST, _MOST_FITTED = 0.25, 4.0, 15_000


def effective_share(log_weights: np.ndarray) -> float:
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights) / len(weights))


def resampled(log_weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return `count` positions, by systematic resampling."""
    edges = np.exp(log_weights - log_weights.max()).cumsum()
    return np.searchsorted(edges, (np.arange(count) + rng.random()) / count * edges[-1])


def finite(log_densities: np.ndarray) -> np.ndarray:
    """Take a log density that could not be computed as minus infinity."""
    return np.where(np.isfinite(log_densities), log_densities, -np.inf)


@dataclass(frozen=True, eq=False)
class Population:
    """Points with their log densities, a proposal fitted to them, and how its last moves fared."""

    points: np.ndarray
    log_densities: np.ndarray
    proposal: StudentMixture
    angle: float = 1.0
    acceptance: float = 0.0
    # The search for the proposal ended before it had found the end of some ridge.
    is_unfinished: bool = False

    def select(self, positions: np.ndarray) -> Self:
        return replace(
            self, points=self.points[positions], log_densities=self.log_densities[positions]
        )

    def moved(
        self,
        density: Density,
        rng: np.random.Generator,
        *,
        local: bool,
        tempering: tuple[StudentMixture, float] | None = None,
    ) -> Self:
        """Take one Metropolis-Hastings step from each point, to one nearby or to a fresh one."""
        count = len(self.points)
        trials = (
            self.proposal.nearby(self.points, self.angle * rng.random(count), rng)
            if local
            else self.proposal.draw(count, rng)
        )
        log_densities, both = density(trials), np.concatenate([trials, self.points])
        targets = np.concatenate([log_densities, self.log_densities])
        if tempering:
            start, power = tempering
            targets = power * targets + (1 - power) * start.log_density(both)
        new, old = (targets - self.proposal.log_density(both)).reshape(2, count)
        accepted = new > old - rng.standard_exponential(count)
        moved = replace(
            self,
            points=np.where(accepted[:, None], trials, self.points),
            log_densities=np.where(accepted, log_densities, self.log_densities),
        )
        if not local:
            return replace(moved, acceptance=accepted.mean())
        angle = self.angle * np.exp(2 * (accepted.mean() - _LOCAL_ACCEPTANCE))
        return replace(moved, angle=min(angle, np.pi / 2))

    def refitted(
        self,
        seen: np.ndarray,
        components: int,
        rng: np.random.Generator,
        weights: np.ndarray | None = None,
        steps: int = 3,
    ) -> Self:
        """Fit the proposal to the points `seen`, with new components where it falls shortest."""
        proposal = self.proposal
        room = min(components, len(seen) // (_POINTS_PER_COORDINATE * seen.shape[1]))
        if (wanted := min(room - len(proposal.weights), 1 + components // 5)) > 0:
            shortest = np.argsort(proposal.log_density(self.points) - self.log_densities)
            centres = self.points[rng.choice(shortest[: len(shortest) // 20 + 1], wanted)]
            proposal = proposal.grown(centres, 0.1)
        return replace(self, proposal=proposal.fitted(seen, steps, weights))

    def adapt_proposal(
        self, density: Density, sweeps: int, components: int, rng: np.random.Generator
    ) -> Self:
        """Run Metropolis sweeps, and refit the proposal to the points passed and offered.

        Points count for more where the proposal is too low, since that is where chains stick.
        """
        population, batches = self, list[tuple[np.ndarray, np.ndarray]]()

        def recorded(points: np.ndarray) -> np.ndarray:
            batches.append((points, density(points)))
            return batches[-1][1]

        for _ in range(sweeps):
            population = population.moved(density, rng, local=True)
            population = population.moved(recorded, rng, local=False)
            batches.append((population.points, population.log_densities))
        points, log_densities = (np.concatenate(x) for x in zip(*batches, strict=True))
        # Half the points are from the proposal and half from the posterior.
        logs = log_densities - self.proposal.log_density(points)
        offered = logs.reshape(sweeps, 2, -1)[:, 0].ravel()
        level = log_sum(offered) - np.log(len(offered)) if offered.max() > -np.inf else logs.max()
        ratios = np.exp(np.minimum(logs - level, _LOG_HEAVIEST))
        weights = ratios / (1 + ratios) * (1 + ratios) ** _LEANING
        kept = np.flatnonzero(weights > 0.01)
        kept = kept[:: len(kept) // _MOST_FITTED + 1]
        return population.refitted(points[kept], components, rng, weights[kept], steps=4)


def _next_rise(gains: np.ndarray, most: float) -> float:
    """Return the largest rise in the power, up to `most`, that keeps enough effective points."""
    wanted, rise = _KEPT_SHARE * np.isfinite(gains).mean(), most
    while effective_share(rise * gains) < wanted:
        rise *= 0.8
    return rise


def tempered(
    density: Density,
    start: StudentMixture,
    count: int,
    sweeps: int,
    components: int,
    rng: np.random.Generator,
) -> Population:
    """Carry points from `start` to the posterior, through start^(1 - β) posterior^β.

    This is the sequential Monte Carlo of Del Moral, Doucet and Jasra (2006).
    """
    points, power = start.draw(count, rng), 0.0
    population = Population(points, density(points), start)
    if not np.isfinite(population.log_densities).any():
        raise InputError("The posterior density is not finite at the start.", "Check the priors.")
    for left in reversed(range(_MOST_TEMPERATURES)):
        gains = population.log_densities - start.log_density(population.points)
        rise = _next_rise(gains, 1 - power) if left else 1 - power
        population, power = population.select(resampled(rise * gains, count, rng)), power + rise
        population = population.refitted(population.points, components, rng)
        for local in (False, True) * sweeps:
            population = population.moved(density, rng, local=local, tempering=(start, power))
        if power > 1 - 1e-12:
            break
    return population
