"""A factor model's loadings: ones on the diagonal, zeros above it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.parameters.declaration import Known, Parameter, Support


@dataclass(frozen=True)
class UnitLowerTriangular(Support):
    """The coordinates are the elements below the diagonal, each in the parameter's unit."""

    def distinct(self, parameter: Parameter) -> np.ndarray:
        return np.tril(np.ones(parameter.shape, dtype=bool), -1)

    def coordinate_shape(self, parameter: Parameter) -> tuple[int, ...]:
        return (int(self.distinct(parameter).sum()),)

    def held(self, parameter: Parameter, bound: np.ndarray, value: np.ndarray) -> np.ndarray:
        return np.zeros(parameter.shape, dtype=bool)

    def box(self, parameter: Parameter, known: Known) -> tuple[float, float]:
        return -np.inf, np.inf

    def from_prior(self, parameter: Parameter, known: Known, x: Any, default: bool) -> Any:
        return pt.switch(
            self.distinct(parameter), x, np.eye(parameter.shape[0], parameter.shape[1])
        )

    def place(
        self, parameter: Parameter, known: Known, coordinates: TensorVariable
    ) -> tuple[TensorVariable, TensorVariable]:
        free, unit = self.distinct(parameter), parameter.unit(known)
        positions = np.maximum(np.cumsum(free) - 1, 0).reshape(free.shape)
        value = self.from_prior(parameter, known, unit * coordinates[positions], True)
        return value, pt.switch(free, pt.log(unit), 0.0).sum()

    def locate(self, parameter: Parameter, known: Known, value: TensorVariable) -> TensorVariable:
        below = (value / parameter.unit(known))[np.nonzero(self.distinct(parameter))]
        return pt.specify_shape(below, parameter.coordinate_shape)

    def contains(self, parameter: Parameter, known: Known, value: TensorVariable) -> TensorVariable:
        return pt.all(pt.abs(value - self.from_prior(parameter, known, value, True)) < 1e-12)
