"""Look for all of a density's modes: from some starts, and from the corners of the allowed region."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from volzoo.inference.optimisers import Ascent, Box, Curvature, Objective, climb, climb_together

# A wide search also starts from so many corners, this far out on each logit and logarithm.
_CORNERS, _EDGE = 16, 4.0
# The corners take at most so many cheap steps together, and then each so many of Newton's.
_STEPS_TOGETHER, _STEPS_FROM_A_CORNER = 30, 30
# A search is given up when it heads for a known top, to within this squared distance in its sds.
_NEAR_A_TOP = 4.0
# These searches only guide a sampler, so none is exact, and none crawls along a level ridge.
_TOLERANCE, _LEAST_GAIN, _ONE_SD = 1e-3, 0.1, 1.0
# A flat direction is taken to have this curvature, so that no mode's region is without bound.
_FLATTEST = 1.0


def corner_offsets(is_bounded: np.ndarray) -> np.ndarray:
    """Return steps from the centre towards the corners of the allowed region: all, if they are few."""
    count = int(is_bounded.sum())
    if 2**count <= _CORNERS:
        signs = np.array(list(itertools.product((-1, 1), repeat=count)))
    else:
        # With many coordinates, a start at an edge in all of them would seldom lead anywhere.
        # So each also stays at the centre, in up to half of the starts.
        levels = [-1, 1] * 2 + [0] * min(count - 4, 4)
        columns = np.tile(np.resize(levels, _CORNERS), (count, 1))
        signs = np.random.default_rng(0).permuted(columns, axis=1).T
    offsets = np.zeros((len(signs) * bool(count), len(is_bounded)))
    offsets[:, is_bounded] = _EDGE * signs
    return offsets


class _Tops:
    """The modes found so far, each with minus the Hessian there."""

    def __init__(self) -> None:
        self._tops: list[tuple[np.ndarray, np.ndarray]] = []

    def add(self, point: np.ndarray, matrix: np.ndarray) -> None:
        values, axes = np.linalg.eigh(np.nan_to_num(matrix))
        self._tops.append((point, axes * np.maximum(np.abs(values), _FLATTEST) @ axes.T))

    def are_near(self, points: np.ndarray) -> Any:
        is_near = np.zeros(points.shape[:-1], dtype=bool)
        for top, matrix in self._tops:
            is_near |= ((points - top) @ matrix * (points - top)).sum(axis=-1) < _NEAR_A_TOP
        return is_near


def searched(
    density: Objective, curvature: Curvature, box: Box, starts: Any, corners: Any = ()
) -> list[Ascent]:
    """Return the ends of searches from the starts and from any corners that lead to a new top.

    The highest comes first.
    """
    ends, tops = list[Ascent](), _Tops()

    def search(start: np.ndarray, *, is_corner: bool) -> None:
        heads_for_a_known_top = False

        def is_known(point: np.ndarray) -> bool:
            nonlocal heads_for_a_known_top
            heads_for_a_known_top = bool(tops.are_near(point))
            return heads_for_a_known_top

        steps = _STEPS_FROM_A_CORNER if is_corner else None
        end = climb(density, curvature, start, box, is_known, _TOLERANCE, _LEAST_GAIN, steps)
        # A density that rises all the way to the box's edge has a spike there, and no top.
        is_at_rest = end.remaining < _ONE_SD
        has_a_top = is_at_rest and np.all((box.lower < end.point) & (end.point < box.upper))
        if heads_for_a_known_top or (is_corner and not has_a_top):
            return
        ends.append(end)
        if len(corners) and is_at_rest:
            tops.add(end.point, curvature(end.point, density(end.point)[1]))

    for start in starts:
        search(start, is_corner=False)
    if len(corners):
        for start in climb_together(density, corners, box, tops.are_near, _STEPS_TOGETHER):
            search(start, is_corner=True)
    return sorted(ends, key=lambda end: -end.value)


def distinct_modes(
    modes: Iterable[np.ndarray], density: Objective, curvature: Curvature
) -> tuple[np.ndarray, np.ndarray]:
    """Drop each mode that is within a standard deviation of an earlier one, and add the factors."""
    kept, factors = list[np.ndarray](), list[np.ndarray]()
    for mode in modes:
        gaps = (np.linalg.solve(x, mode - other) for other, x in zip(kept, factors, strict=True))
        if all(gap @ gap > 1 for gap in gaps):
            eigenvalues, vectors = np.linalg.eigh(np.nan_to_num(curvature(mode, density(mode)[1])))
            kept.append(mode)
            factors.append(vectors / np.sqrt(np.maximum(np.abs(eigenvalues), _FLATTEST)))
    return np.array(kept), np.array(factors)
