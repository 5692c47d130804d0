"""Coefficients of a lag polynomial whose roots lie outside the unit circle."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.parameters.declaration import Known, Parameter, Support, lags
from volzoo.parameters.interval import between


@dataclass(frozen=True)
class StablePolynomial(Support):
    """The c of a stable 1 - sign (c₁ L + ... + cₙ Lⁿ), reached through partial autocorrelations.

    The map is Durbin and Levinson's recursion; its Jacobian is that of Jones (1987).
    """

    order: int
    sign: float = 1.0

    @classmethod
    def of(cls, order: int, sign: float = 1.0) -> Support:
        return between(-1.0, 1.0) if order == 1 else cls(order, sign)

    def box(self, parameter: Parameter, known: Known) -> tuple[float, float]:
        return 0.0, 1.0

    def place(
        self, parameter: Parameter, known: Known, coordinates: TensorVariable
    ) -> tuple[TensorVariable, TensorVariable]:
        coefficients: list[Any] = []
        log_jacobian = pt.constant(np.log(2.0) * np.prod(parameter.shape))
        for k, partial in enumerate(lags(2 * coordinates - 1, self.order), start=1):
            mirrored = zip(coefficients, reversed(coefficients), strict=True)
            coefficients = [*(c - partial * mirror for c, mirror in mirrored), partial]
            log_jacobian += (k // 2 * pt.log1p(-partial) + (k - 1) // 2 * pt.log1p(partial)).sum()
        return self.sign * pt.stack(coefficients, axis=-1), log_jacobian

    def locate(self, parameter: Parameter, known: Known, value: TensorVariable) -> TensorVariable:
        coefficients, partials = lags(self.sign * value, self.order), []
        while coefficients:
            partial = coefficients.pop()
            mirrored = zip(coefficients, reversed(coefficients), strict=True)
            coefficients = [(c + partial * mirror) / (1 - partial**2) for c, mirror in mirrored]
            partials.append(partial)
        return (pt.stack(partials[::-1], axis=-1) + 1) / 2

    def contains(self, parameter: Parameter, known: Known, value: TensorVariable) -> TensorVariable:
        return pt.all(pt.abs(2 * self.locate(parameter, known, value) - 1) < 1)
