"""Search a likelihood for its highest sound top, from many starts."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from volzoo.base.errors import InputError
from volzoo.inference.ml.likelihood import COLLAPSED, Likelihood
from volzoo.inference.optimisers import (
    Ascent,
    Box,
    Curvature,
    UpdatedHessian,
    climb,
    differenced_hessian,
    direction_at,
    quasi_newton,
)
from volzoo.inference.progress import current_search

_KINKS_TRIED, _USUAL_STEPS = 3, 15
# Squared distances to the optimum, in standard errors: at a smooth top, and at a kink.
_SMOOTH, KINK = 1e-7, 1e-2
_SEARCHES_BEFORE_REFUSING = 40


class Top(NamedTuple):
    """The best end, a `remark` on any higher one that was passed over, and its own `flaw`."""

    ascent: Ascent
    remark: str | None = None
    flaw: str | None = None


def _curvature(likelihood: Likelihood, method: str, box: Box) -> Curvature:
    if method == "auto":
        return UpdatedHessian(likelihood.evaluate, box)
    matrix = likelihood.outer_product if method == "bhhh" else likelihood.expected_information
    return lambda point, gradient: matrix(point)


def _judged(likelihood: Likelihood, ascent: Ascent, box: Box) -> Ascent:
    """Measure the distance left by the scores' spread, where a kink spoils the Hessian."""
    gradient, matrix = (
        likelihood.evaluate(ascent.point)[1],
        likelihood.rough_information(ascent.point),
    )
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
    place, points = likelihood.cusps(ascent.point)
    if not len(points):
        return ascent
    log_densities = np.nan_to_num(likelihood.evaluate(points)[0], nan=-np.inf)
    for point in [ascent.point, *points[np.argsort(-log_densities)[:_KINKS_TRIED]]]:
        held = Box(box.lower.copy(), box.upper.copy())
        held.lower[place] = held.upper[place] = point[place]
        end = climb(
            likelihood.evaluate, differenced_hessian(likelihood.evaluate, held), point, held
        )
        if end.remaining >= _SMOOTH and np.isfinite(end.value):
            end = _past_kinks(likelihood, end, held)
        if end.value >= ascent.value:
            ascent = end._replace(iterations=ascent.iterations + end.iterations)
    return ascent


@dataclass
class Searcher:
    """`count` searches for each model, by one of `fit_ml`'s methods."""

    method: str
    count: int
    rng: np.random.Generator
    _nested_fits: dict[Any, Any] = field(default_factory=dict)

    def _ends(self, likelihood: Likelihood, starts: list[np.ndarray], box: Box) -> list[Ascent]:
        """Search from each start, and return the ends, best first."""
        ends = list[Ascent]()
        (progress := current_search()).expect(_USUAL_STEPS * len(starts))

        def visited(point: np.ndarray) -> bool:
            progress.step()
            tops = (end.point for end in ends if end.remaining < _SMOOTH)
            return any((np.abs(point - top) < 0.01 * np.abs(top) + 1e-3).all() for top in tops)

        for start in starts:
            curvature = _curvature(likelihood, self.method, box)
            with progress.part(_USUAL_STEPS):
                ends.append(climb(likelihood.evaluate, curvature, start, box, visited))
        return sorted(ends, key=lambda end: -end.value - 1e-6 * (end.remaining < _SMOOTH))

    def _sound_top(
        self, likelihood: Likelihood, ends: list[Ascent], box: Box
    ) -> tuple[Any, list[str]]:
        """Return the best end without a flaw, if there is one, and the flaws of those above it."""
        flaws: list[str] = []
        for end in ends:
            if self.method == "auto" and np.isfinite(end.value):
                end = end if end.remaining < _SMOOTH else _past_kinks(likelihood, end, box)
                end = _over_cusps(likelihood, end, box)
            if not np.isfinite(end.value) or (flaw := likelihood.flaw(end.point)) is None:
                return (end if np.isfinite(end.value) or not flaws else None), flaws
            flaws.append(flaw)
        return None, flaws

    def best(self, likelihood: Likelihood, initial: np.ndarray | None = None) -> Top:
        starts = likelihood.starting_points(self.count, self.rng)
        starts[0] = starts[0] if initial is None else initial
        starts += likelihood.nested_starts(lambda x: self.best(x).ascent.point, self._nested_fits)
        ends = self._ends(likelihood, starts, likelihood.box)
        top, flaws = self._sound_top(likelihood, ends, likelihood.box)
        if top is None and COLLAPSED in flaws:
            # A collapse draws in most starts, and may hide a sound top from a few.
            more = likelihood.starting_points(_SEARCHES_BEFORE_REFUSING, self.rng)
            ends_of_more = self._ends(likelihood, more, likelihood.box)
            top, _ = self._sound_top(likelihood, ends_of_more, likelihood.box)
        if flaws and (box := likelihood.safe_box):
            safe, _ = self._sound_top(likelihood, self._ends(likelihood, starts, box), box)
            top = max(
                filter(None, (top, safe)), key=lambda x: (x.remaining < KINK, x.value), default=None
            )
        if not flaws:
            return Top(top)
        if COLLAPSED in flaws:
            onto = likelihood.collapse()
            if top is None:
                raise InputError(onto.after("From every start, the fit collapses onto "))
            return Top(top, onto.after("This is the best fit that stays clear of a collapse onto "))
        if top is None:
            return Top(ends[0], flaw=flaws[0])
        return Top(
            top, f"The likelihood is higher where {flaws[0]}; this is the best fit elsewhere."
        )
