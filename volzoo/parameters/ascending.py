"""Parameters that rise along their last axis, which keeps the labels of regimes from switching."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.base.errors import InputError
from volzoo.parameters.declaration import Known, Parameter, Support


@dataclass(frozen=True)
class Ascending(Support):
    """Element k is at least ``floor(known, k, element k - 1)``, by default the one before.

    If `positive`, so is the first element; otherwise it is free.
    """

    positive: bool = True
    floor: Callable[[Known, int, Any], Any] = lambda known, k, previous: previous

    def box(self, parameter: Parameter, known: Known) -> tuple[float, float]:
        if self._is_capped(parameter, known):
            return 0.0, 1.0
        return (0.0 if self.positive else -np.inf), np.inf

    def _is_capped(self, parameter: Parameter, known: Known) -> bool:
        lower, upper = (np.isfinite(limit).all() for limit in known.limits[parameter.name])
        if not self.positive and lower != upper:
            raise InputError(f"priors[{parameter.name!r}] must have two bounds, or none.")
        return bool(upper)

    def _line(
        self, parameter: Parameter, known: Known, earlier: list[Any]
    ) -> tuple[Any, Any, bool]:
        """Return the next element's origin and slope, and whether its coordinate is a logarithm."""
        k, ones = len(earlier), np.ones(parameter.shape)
        least, most = (limit[..., k] for limit in known.limits[parameter.name])
        origin = self.floor(known, k, earlier[-1]) if k else 0.0 if self.positive else -np.inf
        if np.isfinite(least).all():
            origin = pt.maximum(origin, least)
        if self._is_capped(parameter, known):
            return origin, most - origin, False
        if k == 0 and not self.positive:
            origin = (parameter.centre(known) * ones)[..., 0]
        return origin, (parameter.unit(known) * ones)[..., k], k > 0 and not self.positive

    def place(
        self, parameter: Parameter, known: Known, coordinates: TensorVariable
    ) -> tuple[TensorVariable, TensorVariable]:
        elements: list[Any] = []
        log_jacobian = pt.constant(0.0, dtype="float64")
        for k in range(parameter.shape[-1]):
            origin, slope, logarithmic = self._line(parameter, known, elements)
            coordinate = coordinates[..., k]
            elements.append(origin + slope * (pt.exp(coordinate) if logarithmic else coordinate))
            log_jacobian += (pt.log(slope) + float(logarithmic) * coordinate).sum()
        return pt.stack(elements, axis=-1), log_jacobian

    def _steps(
        self, parameter: Parameter, known: Known, value: TensorVariable
    ) -> list[tuple[Any, bool]]:
        elements = [value[..., k] for k in range(parameter.shape[-1])]
        lines = [self._line(parameter, known, elements[:k]) for k in range(len(elements))]
        return [
            ((x - at) / slope, log) for x, (at, slope, log) in zip(elements, lines, strict=True)
        ]

    def locate(self, parameter: Parameter, known: Known, value: TensorVariable) -> TensorVariable:
        steps = self._steps(parameter, known, value)
        return pt.stack(
            [pt.log(step) if logarithmic else step for step, logarithmic in steps], axis=-1
        )

    def contains(self, parameter: Parameter, known: Known, value: TensorVariable) -> TensorVariable:
        lower, upper = self.box(parameter, known)
        first, *later = [step for step, _ in self._steps(parameter, known, value)]
        flags = [(first > lower) & (first < upper), *((x >= -1e-12) & (x < upper) for x in later)]
        return pt.all([pt.all(flag) for flag in flags])
