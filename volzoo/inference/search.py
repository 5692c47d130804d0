"""Search a likelihood for its highest sound top, from many starts."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from volzoo.base.errors import InputError
from volzoo.core.collapse import cause_and_remedy, collapsed_at
from volzoo.core.family import Arrays, Family
from volzoo.core.protocols import Caveats, Search, ask
from volzoo.core.specification import Specification
from volzoo.inference.likelihood import Likelihood
from volzoo.inference.optimisers import (
    Ascent,
    Box,
    Curvature,
    climb,
    differenced_hessian,
    direction_at,
    quasi_newton,
)
from volzoo.inference.points import suggested_points

_CANDIDATES_PER_START, _KINKS_TRIED = 6, 3
# Squared distances to the optimum, in standard errors: at a smooth top, and at a kink.
_SMOOTH, KINK = 1e-7, 1e-2
_SEARCHES_BEFORE_REFUSING = 40
_COLLAPSED = "collapsed"


class Top(NamedTuple):
    """The best end, a `remark` on any higher one that was passed over, and its own `flaw`."""

    ascent: Ascent
    remark: str | None = None
    flaw: str | None = None


def _curvature(likelihood: Likelihood, method: str, box: Box) -> Curvature:
    if method == "auto":
        return differenced_hessian(likelihood.evaluate, box)
    matrix = likelihood.outer_product if method == "bhhh" else likelihood.expected_information
    return lambda point, gradient: matrix(point)


def _starting_points(
    likelihood: Likelihood, count: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Return the suggested or declared starts, and the likeliest of some points scattered around."""
    space = likelihood.space
    noise = rng.standard_normal((_CANDIDATES_PER_START * count, space.size))
    scattered = likelihood.box.clip(
        space.constrain(space.unconstrain(space.start) + space.spread * noise)
    )
    values = np.nan_to_num(likelihood.evaluate(scattered)[0], nan=-np.inf)
    suggested = suggested_points(likelihood.family, likelihood.specification) or [space.start]
    return [*suggested, *scattered[np.argsort(-values)]][:count]


def _judged(likelihood: Likelihood, ascent: Ascent, box: Box) -> Ascent:
    """Measure the distance left by the scores' spread, where a kink spoils the Hessian."""
    gradient, matrix = likelihood.evaluate(ascent.point)[1], likelihood.outer_product(ascent.point)
    if not np.isfinite(matrix).all():
        return ascent._replace(remaining=np.inf)
    return ascent._replace(remaining=gradient @ direction_at(ascent.point, gradient, matrix, box))


def _past_kinks(likelihood: Likelihood, ascent: Ascent, box: Box) -> Ascent:
    """Go on from where Newton's method stalled."""
    further = quasi_newton(likelihood.evaluate, ascent.point, likelihood.units(ascent.point), box)
    if further.value > ascent.value:
        ascent = further._replace(iterations=ascent.iterations + further.iterations)
    return _judged(likelihood, ascent, box)


def _over_cusps(likelihood: Likelihood, ascent: Ascent, box: Box) -> Ascent:
    """Try the places where the likelihood has cusps, as that of |y - mu| to a power below one has.

    No gradient leads from one such top to the next. Held at one, the rest is smooth.
    """
    values = likelihood.values(ascent.point)
    name, candidates = ask(likelihood.family, Search).cusps(values, likelihood.specification.series)
    if not len(candidates):
        return ascent
    space, statistics = likelihood.space, likelihood.specification.statistics.values()
    points = space.point_of(*space.ordered(values | {name: candidates}), *statistics)[0]
    heights = np.nan_to_num(likelihood.evaluate(points)[0], nan=-np.inf)
    for point in [ascent.point, *points[np.argsort(-heights)[:_KINKS_TRIED]]]:
        held = likelihood.within(box, {name: (point[space.slices[name]],) * 2})
        end = climb(
            likelihood.evaluate, differenced_hessian(likelihood.evaluate, held), point, held
        )
        if end.remaining >= _SMOOTH and np.isfinite(end.value):
            end = _past_kinks(likelihood, end, held)
        if end.value >= ascent.value:
            ascent = end._replace(iterations=ascent.iterations + end.iterations)
    return ascent


def _flaw(likelihood: Likelihood, point: np.ndarray) -> str | None:
    specification, draws = likelihood.specification, likelihood.values(point[None])
    if collapsed_at(specification, draws)[0]:
        return _COLLAPSED
    return ask(likelihood.family, Caveats).flaws(draws, specification.series)[0]


@dataclass
class Searcher:
    """`count` searches for each model, by one of `fit_ml`'s methods."""

    method: str
    count: int
    rng: np.random.Generator
    _nested_fits: dict[Family, Arrays] = field(default_factory=dict)

    def _ends(self, likelihood: Likelihood, starts: list[np.ndarray], box: Box) -> list[Ascent]:
        """Search from each start, and return the ends, best first."""
        curvature, ends = _curvature(likelihood, self.method, box), list[Ascent]()

        def visited(point: np.ndarray) -> bool:
            tops = (end.point for end in ends if end.remaining < _SMOOTH)
            return any((np.abs(point - top) < 0.01 * np.abs(top) + 1e-3).all() for top in tops)

        for start in starts:
            ends.append(climb(likelihood.evaluate, curvature, start, box, visited))
        return sorted(ends, key=lambda end: -end.value - 1e-6 * (end.remaining < _SMOOTH))

    def _nested_starts(self, likelihood: Likelihood) -> list[np.ndarray]:
        """Return the fits of the smaller models, with zeros for the lags that they lack."""
        specification, space, starts = likelihood.specification, likelihood.space, []
        for family, lift in ask(likelihood.family, Search).nested():
            try:
                if family not in self._nested_fits:
                    smaller = Likelihood(Specification(family, specification.data))
                    self._nested_fits[family] = smaller.values(self.best(smaller).ascent.point)
            except InputError:  # A value that `priors` fixes may not suit the smaller model.
                continue
            values = {name: np.zeros(x.type.shape) for name, x in space.values.items()}
            for name, x in lift(self._nested_fits[family]).items():
                if name in values:
                    values[name].flat[: x.size] = x.ravel()
            point = space.point_of(*values.values(), *specification.statistics.values())[0]
            starts += [point] if np.isfinite(point).all() else []
        return starts

    def _sound_top(
        self, likelihood: Likelihood, ends: list[Ascent], box: Box
    ) -> tuple[Any, list[str]]:
        """Return the best end without a flaw, if there is one, and the flaws of those above it."""
        flaws: list[str] = []
        for end in ends:
            if self.method == "auto" and np.isfinite(end.value):
                end = end if end.remaining < _SMOOTH else _past_kinks(likelihood, end, box)
                end = _over_cusps(likelihood, end, box)
            if not np.isfinite(end.value) or (flaw := _flaw(likelihood, end.point)) is None:
                return (end if np.isfinite(end.value) or not flaws else None), flaws
            flaws.append(flaw)
        return None, flaws

    def best(self, likelihood: Likelihood, initial: np.ndarray | None = None) -> Top:
        starts = _starting_points(likelihood, self.count, self.rng)
        starts[0] = starts[0] if initial is None else initial
        starts += self._nested_starts(likelihood)
        ends = self._ends(likelihood, starts, likelihood.box)
        top, flaws = self._sound_top(likelihood, ends, likelihood.box)
        if top is None and _COLLAPSED in flaws:
            # A collapse draws in most starts, and may hide a sound top from a few.
            more = _starting_points(likelihood, _SEARCHES_BEFORE_REFUSING, self.rng)
            ends_of_more = self._ends(likelihood, more, likelihood.box)
            top, _ = self._sound_top(likelihood, ends_of_more, likelihood.box)
        if flaws and (limits := ask(likelihood.family, Search).safe_limits()):
            box = likelihood.within(likelihood.box, limits)
            safe, _ = self._sound_top(likelihood, self._ends(likelihood, starts, box), box)
            top = max(
                filter(None, (top, safe)), key=lambda x: (x.remaining < KINK, x.value), default=None
            )
        if not flaws:
            return Top(top)
        if _COLLAPSED in flaws:
            onto = cause_and_remedy(likelihood.specification)
            if top is None:
                raise InputError(f"From every start, the fit collapses onto {onto}")
            return Top(top, f"This is the best fit that stays clear of a collapse onto {onto}")
        if top is None:
            return Top(ends[0], flaw=flaws[0])
        return Top(
            top, f"The likelihood is higher where {flaws[0]}; this is the best fit elsewhere."
        )
