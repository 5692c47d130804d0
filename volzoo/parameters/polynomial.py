"""Coefficients of a lag polynomial whose roots lie outside the unit circle."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.parameters.declaration import BoundedElements, Known, Parameter, Support
from volzoo.parameters.interval import between


@dataclass(frozen=True)
class StablePolynomial(BoundedElements):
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
        partials, orders = 2 * coordinates - 1, np.arange(1, self.order + 1)
        coefficients = partials[..., :1]
        for k in range(1, self.order):
            partial = partials[..., k : k + 1]
            coefficients = pt.concatenate(
                [coefficients - partial * coefficients[..., ::-1], partial], -1
            )
        logs = (
            orders // 2 * pt.log1p(-partials) + (orders - 1) // 2 * pt.log1p(partials) + np.log(2.0)
        )
        return self.sign * coefficients, logs.sum()

    def locate(self, parameter: Parameter, known: Known, value: TensorVariable) -> TensorVariable:
        coefficients, partials = self.sign * value, []
        for k in reversed(range(self.order)):
            coefficients, partial = coefficients[..., :k], coefficients[..., k : k + 1]
            coefficients = (coefficients + partial * coefficients[..., ::-1]) / (1 - partial**2)
            partials.append(partial)
        return (pt.concatenate(partials[::-1], axis=-1) + 1) / 2

    def contains_each(self, parameter: Parameter, known: Known, value: Any) -> TensorVariable:
        return pt.abs(2 * self.locate(parameter, known, value) - 1) < 1
