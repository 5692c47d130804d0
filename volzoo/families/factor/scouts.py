"""Look for the modes of factor SV with several factors, by short chains from scattered starts.

Such a posterior often has a mode for each way in which the series can share the factors out, and no
chain crosses from one to another.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from volzoo.core.family import Arrays
from volzoo.core.specification import Specification
from volzoo.inference.density import prior_density
from volzoo.inference.missed_modes import UNVISITED
from volzoo.inference.points import first_point, point_at, values_at
from volzoo.inference.progress import progress_bar
from volzoo.inference.samplers.base import Draws, Plan
from volzoo.inference.samplers.chains import State
from volzoo.inference.samplers.population import finite

if TYPE_CHECKING:
    from volzoo.families.factor.path_gibbs import PathGibbs

# Scouts go out in parties, until so many have ended about as high as the highest.
_STEPS, _PARTY, _MOST_PARTIES, _AGREEING = 50, 12, 4, 4
# A mode rivals another if its log density is at most this much lower, give or take the filter's error.
_RIVALRY = 6.0
# A scout is in another mode if some parameter is this many posterior standard deviations away.
_APART = 6.0
_TELLING = ("loadings", "noise_variance", "noise_level")
_REMEDY = (
    "Try fewer factors, or put first the series that most clearly lead them. If single series have "
    "turbulent spells of their own, they need noise_sv=True."
)


class Scout(NamedTuple):
    """A short chain's last state; and its mean, as a point of the model with the log density there."""

    state: State
    point: np.ndarray
    height: float


def _short_chain(
    sampler: PathGibbs, state: State, rng: np.random.Generator
) -> tuple[State, Arrays]:
    """Return the last state, and the parameters at the mean of the second half."""
    state, points = sampler.begin(state, rng, _STEPS), []
    for _ in range(_STEPS):
        state, _ = sampler.step(state, rng)
        points.append(state["point"])
    mean = values_at(sampler.specification, np.mean(points[_STEPS // 2 :], axis=0))
    return {name: state[name] for name in ("point", "rows")}, mean


def _as_point(specification: Specification, values: Arrays) -> np.ndarray:
    """Return the model's first point, with those of the values that it has."""
    own = values_at(specification, first_point(specification))
    return point_at(specification, {name: values.get(name, x) for name, x in own.items()})


def _party(
    specification: Specification, sampler: PathGibbs, starts: Iterable[State], rng: Any
) -> tuple[list[Scout], float]:
    """Return the scouts that end where the model's prior allows, and the error of their heights."""
    states, means = zip(*(_short_chain(sampler, x, rng) for x in starts), strict=True)
    draws = {name: np.array([x[name] for x in means]) for name in means[0]}
    series = specification.series
    with np.errstate(all="ignore"):
        points = np.array([_as_point(specification, x) for x in means])
        priors = prior_density(specification.family)(points, *specification.statistics.values())[0]
        logliks = sampler.family.paths(draws, series, ["loglik"], rng=rng)["loglik"].sum(axis=1)
    order = np.argsort(-finite(logliks))
    error = sampler.family.loglik_error({name: x[order] for name, x in draws.items()}, series)
    scouts = map(Scout, states, points, priors + logliks)
    return [x for x in scouts if np.isfinite(x.height)], error


@dataclass(frozen=True)
class Scouts:
    """The scouts, highest first. Those within `margin` of the first are its rivals, or its equals."""

    specification: Specification
    found: list[Scout]
    margin: float

    @classmethod
    def sent(cls, specification: Specification, sampler: PathGibbs, plan: Plan) -> Scouts:
        """Scout a model. The sampler may be that of a simpler one, with the same data and factors."""
        # The search takes at most about half as many steps as the chains will.
        affordable = plan.chains * (plan.tune + plan.draws) // (2 * _STEPS * _PARTY) + 1
        scouts, parties = cls(specification, [], 0.0), min(affordable, _MOST_PARTIES)
        with progress_bar("Looking for modes", parties, plan.progressbar) as show:
            for party in range(parties):
                starts = (
                    sampler.scattered(plan.rng) if i > 1 else sampler.init(plan.rng)
                    for i in range(_PARTY)
                )
                new, error = _party(specification, sampler, starts, plan.rng)
                found = sorted(scouts.found + new, key=lambda x: -x.height)
                scouts = cls(specification, found, _RIVALRY + 2 * error)
                if party and len(scouts.best) >= _AGREEING:
                    break
                show(party + 1)
            show(parties)
        return scouts

    @property
    def best(self) -> list[Scout]:
        return [x for x in self.found if x.height >= self.found[0].height - self.margin]

    def _doubt(self, points: np.ndarray) -> str | None:
        """Say why these draws may not cover the posterior, if they may not."""
        space = self.specification.family.space
        telling = space.per_coordinate({name: name in _TELLING for name in space.values}) > 0
        mean, reach = points[:, telling].mean(axis=0), _APART * points[:, telling].std(axis=0)
        is_near = np.array([(np.abs(x.point[telling] - mean) <= reach).all() for x in self.found])
        # With none near, the model is too unlike the one that was scouted.
        if is_near.all() or not is_near.any():
            return None
        heights = np.array([x.height for x in self.found])
        if (gap := heights[~is_near].max() - heights[is_near].max()) > -self.margin:
            return (
                "The chains missed a part of the posterior: a search found another mode, whose log "
                f"density differs from theirs by {gap:+.0f}."
            )
        if is_near.sum() == 1:
            return (
                f"The posterior has many modes. The chains are in the highest that {len(is_near)} "
                "searches found, but only one of them found it, so there may be a higher."
            )
        return None

    def checked(self, result: Draws) -> Draws:
        """Add any such doubt to the statistics."""
        draws, statistics = result
        if doubt := self._doubt(np.concatenate(draws["point"])):
            statistics = statistics.assign_attrs({UNVISITED: f"{doubt} {_REMEDY}"})
        return draws, statistics
