"""Parameters whose elements lie between bounds, which may depend on earlier ones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.parameters.declaration import Known, Parameter, Support, lags

type Bounds = tuple[Any | None, Any | None]

_ROUNDING = 1e-12


def _tighter(bound: Any | None, limit: np.ndarray, pick: Callable[..., Any]) -> Any | None:
    if not np.isfinite(limit).all():
        return bound
    return pt.as_tensor(limit) if bound is None else pick(bound, limit)


@dataclass(frozen=True)
class Interval(Support):
    """Each element lies within ``bounds(known, earlier)``, and within its prior's range.

    With `count` above one, the last axis is placed one element at a time, and `earlier` lists the
    elements before. A bound of None is no bound. The bounds themselves belong if `closed`.
    """

    bounds: Callable[[Known, list[TensorVariable]], Bounds]
    count: int = 1
    closed: bool = False

    def _bounds(self, parameter: Parameter, known: Known, earlier: list[Any]) -> Bounds:
        lower, upper = self.bounds(known, earlier)
        least, most = (lags(x, self.count)[len(earlier)] for x in known.limits[parameter.name])
        return _tighter(lower, least, pt.maximum), _tighter(upper, most, pt.minimum)

    def _line(self, parameter: Parameter, known: Known, earlier: list[Any]) -> tuple[Any, Any]:
        """Return the value at coordinate zero, and its change per unit of the coordinate."""
        lower, upper = self._bounds(parameter, known, earlier)
        if lower is not None:
            return lower, parameter.unit(known) if upper is None else upper - lower
        if upper is not None:
            return upper, -parameter.unit(known)
        return parameter.centre(known), parameter.unit(known)

    def _join(self, elements: list[Any]) -> TensorVariable:
        return elements[0] if self.count == 1 else pt.stack(elements, axis=-1)

    def box(self, parameter: Parameter, known: Known) -> tuple[float, float]:
        finite = sum(bound is not None for bound in self._bounds(parameter, known, []))
        return [(-np.inf, np.inf), (0.0, np.inf), (0.0, 1.0)][finite]

    def place(
        self, parameter: Parameter, known: Known, coordinates: TensorVariable
    ) -> tuple[TensorVariable, TensorVariable]:
        elements: list[TensorVariable] = []
        log_jacobian = pt.constant(0.0, dtype="float64")
        for coordinate in lags(coordinates, self.count):
            origin, slope = self._line(parameter, known, elements)
            elements.append(origin + slope * coordinate)
            log_jacobian += pt.log(pt.abs(slope * np.ones(coordinate.type.shape))).sum()
        return self._join(elements), log_jacobian

    def locate(self, parameter: Parameter, known: Known, value: TensorVariable) -> TensorVariable:
        elements = lags(value, self.count)
        lines = [self._line(parameter, known, elements[:i]) for i in range(self.count)]
        return self._join(
            [(x - at) / slope for x, (at, slope) in zip(elements, lines, strict=True)]
        )

    def contains(self, parameter: Parameter, known: Known, value: TensorVariable) -> TensorVariable:
        elements, margin = lags(value, self.count), -_ROUNDING if self.closed else 0.0
        gaps = []
        for i, element in enumerate(elements):
            lower, upper = self._bounds(parameter, known, elements[:i])
            gaps.append(element - (-np.inf if lower is None else lower))
            gaps.append((np.inf if upper is None else upper) - element)
        return pt.all([pt.all(gap > margin) for gap in gaps])


def between(lower: float | None, upper: float | None, closed: bool = False) -> Interval:
    """Return an interval with constant bounds."""
    return Interval(lambda known, earlier: (lower, upper), closed=closed)


REAL = between(None, None)
POSITIVE = between(0.0, None)
