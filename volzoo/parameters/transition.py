"""Square matrices whose rows are probabilities."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.parameters.declaration import Known, Parameter, Support


@dataclass(frozen=True)
class StochasticMatrix(Support):
    """Each row is a stick, broken first at its diagonal element and then along the row."""

    def coordinate_shape(self, parameter: Parameter) -> tuple[int, ...]:
        return parameter.shape[0], parameter.shape[0] - 1

    def held(self, parameter: Parameter, bound: np.ndarray, value: np.ndarray) -> np.ndarray:
        return np.minimum(value, 1 - value) < 1e-9

    def box(self, parameter: Parameter, known: Known) -> tuple[float, float]:
        return 0.0, 1.0

    def place(
        self, parameter: Parameter, known: Known, coordinates: TensorVariable
    ) -> tuple[TensorVariable, TensorVariable]:
        size = parameter.shape[0]
        left, pieces = pt.as_tensor(np.ones(size)), []
        log_jacobian = pt.constant(0.0, dtype="float64")
        for shift in range(size - 1):
            log_jacobian += pt.log(left).sum()
            pieces.append(left * coordinates[:, shift])
            left = left * (1 - coordinates[:, shift])
        rows, columns = np.indices((size, size))
        by_shift = pt.stack([*pieces, left], axis=-1)
        return pt.specify_shape(
            by_shift[rows, (columns - rows) % size], parameter.shape
        ), log_jacobian

    def locate(self, parameter: Parameter, known: Known, value: TensorVariable) -> TensorVariable:
        size = parameter.shape[0]
        pieces: list[Any] = [
            value[np.arange(size), (np.arange(size) + s) % size] for s in range(size)
        ]
        shares = [pieces[s] / pt.maximum(pt.add(*pieces[s:]), 1e-300) for s in range(size - 1)]
        return pt.specify_shape(pt.stack(shares, axis=-1), self.coordinate_shape(parameter))

    def contains(self, parameter: Parameter, known: Known, value: TensorVariable) -> TensorVariable:
        return pt.all(value >= 0) & pt.all(pt.abs(value.sum(axis=-1) - 1) < 1e-8)
