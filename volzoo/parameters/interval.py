"""Parameters that lie between bounds, which may depend on earlier parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.parameters.declaration import BoundedElements, Known, Parameter

type Bounds = tuple[Any | None, Any | None]

_ROUNDING = 1e-12


def _tighter(bound: Any | None, limit: np.ndarray, pick: Callable[..., Any]) -> Any | None:
    if not np.isfinite(limit).all():
        return bound
    return pt.as_tensor(limit) if bound is None else pick(bound, limit)


@dataclass(frozen=True)
class Interval(BoundedElements):
    """Each element lies within ``bounds(known)``, and within its prior's range.

    A bound of None is no bound. The bounds themselves belong if `closed`.
    """

    bounds: Callable[[Known], Bounds]
    closed: bool = False

    def _bounds(self, parameter: Parameter, known: Known) -> Bounds:
        (lower, upper), (least, most) = self.bounds(known), known.limits[parameter.name]
        return _tighter(lower, least, pt.maximum), _tighter(upper, most, pt.minimum)

    def _line(self, parameter: Parameter, known: Known) -> tuple[Any, Any]:
        """Return the value at coordinate zero, and its change per unit of the coordinate."""
        lower, upper = self._bounds(parameter, known)
        if lower is not None:
            return lower, parameter.unit(known) if upper is None else upper - lower
        if upper is not None:
            return upper, -parameter.unit(known)
        return parameter.centre(known), parameter.unit(known)

    def box(self, parameter: Parameter, known: Known) -> tuple[float, float]:
        finite = sum(bound is not None for bound in self._bounds(parameter, known))
        return [(-np.inf, np.inf), (0.0, np.inf), (0.0, 1.0)][finite]

    def place(
        self, parameter: Parameter, known: Known, coordinates: TensorVariable
    ) -> tuple[TensorVariable, TensorVariable]:
        origin, slope = self._line(parameter, known)
        log_slopes = pt.log(pt.abs(slope * np.ones(coordinates.type.shape)))
        return origin + slope * coordinates, log_slopes.sum()

    def locate(self, parameter: Parameter, known: Known, value: TensorVariable) -> TensorVariable:
        origin, slope = self._line(parameter, known)
        return (value - origin) / slope

    def contains_each(self, parameter: Parameter, known: Known, value: Any) -> TensorVariable:
        return within(value, *self._bounds(parameter, known), self.closed)


def within(value: Any, lower: Any | None, upper: Any | None, closed: bool) -> TensorVariable:
    margin = -_ROUNDING if closed else 0.0
    above = value - (-np.inf if lower is None else lower) > margin
    return above & ((np.inf if upper is None else upper) - value > margin)


def between(lower: float | None, upper: float | None, closed: bool = False) -> Interval:
    """Return the support `lower` < x < `upper` for a `Parameter`.

    Parameters
    ----------
    lower, upper : float or None
        None leaves that side without a bound.
    closed : bool
        Allow the bounds themselves too.

    Examples
    --------
    >>> support = vz.equations.between(0.0, 1.0)
    """
    return Interval(lambda known: (lower, upper), closed=closed)


REAL = between(None, None)
POSITIVE = between(0.0, None)
