"""Correlation matrices, and Lewandowski, Kurowicka and Joe's (2009) distribution over them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import special

from volzoo.native.array_ops import too_large_to_unroll
from volzoo.parameters.declaration import Known, Parameter, Support
from volzoo.parameters.random_variable import Distribution

# Larger matrices are left to LAPACK.
MOST_UNROLLED = 8


def _marked(x: TensorVariable, size: int) -> TensorVariable:
    return too_large_to_unroll(x) if size > MOST_UNROLLED else x


def _from_partials(partials: Any, size: int, ops: Any) -> Any:
    """Return the matrix whose partial correlations, row by row below the diagonal, are given.

    Entry (i, j) is the correlation of i and j given the variables before j. `ops` is NumPy or
    PyTensor, and only NumPy's arrays may have leading axes.
    """
    rows, columns = np.indices((size, size))
    below = rows > columns
    table = partials[..., np.where(below, rows * (rows - 1) // 2 + columns, 0)] * below
    left = ops.cumprod(ops.sqrt(1 - table[..., np.arange(size) - 1] ** 2), axis=-1)
    factor = (table + np.eye(size)) * left
    products = factor @ factor.mT
    return products * (1 - np.eye(size)) + np.eye(size)


def _exponents(size: int) -> np.ndarray:
    """Return each partial correlation's power of 1 - ρ² in the Jacobian."""
    return (size - 2 - np.tril_indices(size, -1)[1]) / 2


@dataclass(frozen=True)
class CorrelationMatrix(Support):
    """Positive definite with a unit diagonal, reached through partial correlations."""

    def coordinate_shape(self, parameter: Parameter) -> tuple[int, ...]:
        return (parameter.shape[0] * (parameter.shape[0] - 1) // 2,)

    def distinct(self, parameter: Parameter) -> np.ndarray:
        return np.triu(np.ones(parameter.shape, dtype=bool), 1)

    def held(self, parameter: Parameter, bound: np.ndarray, value: np.ndarray) -> np.ndarray:
        held = np.zeros(parameter.shape, dtype=bool)
        held[np.tril_indices(len(held), -1)] = bound
        return held | held.T

    def box(self, parameter: Parameter, known: Known) -> tuple[float, float]:
        return 0.0, 1.0

    def place(
        self, parameter: Parameter, known: Known, coordinates: TensorVariable
    ) -> tuple[TensorVariable, TensorVariable]:
        size = parameter.shape[0]
        log_slopes = _exponents(size) * pt.log(4 * coordinates * (1 - coordinates)) + np.log(2)
        matrix = _from_partials(2 * coordinates - 1, size, pt)
        return _marked(pt.specify_shape(matrix, parameter.shape), size), log_slopes.sum()

    def locate(self, parameter: Parameter, known: Known, value: TensorVariable) -> TensorVariable:
        size, factor = parameter.shape[0], pt.linalg.cholesky(_marked(value, parameter.shape[0]))
        left = pt.dot(factor**2, np.tril(np.ones((size, size))))
        rows, columns = np.tril_indices(size, -1)
        partials = factor[rows, columns] / pt.sqrt(left[rows, columns])
        return pt.specify_shape((partials + 1) / 2, self.coordinate_shape(parameter))

    def contains(self, parameter: Parameter, known: Known, value: TensorVariable) -> TensorVariable:
        value = _marked(value, parameter.shape[0])
        shaped = pt.all(pt.abs(value - value.T) < 1e-9) & pt.all(pt.abs(pt.diag(value) - 1) < 1e-9)
        return shaped & pt.all(pt.diag(pt.linalg.cholesky(value)) > 0)


@dataclass(frozen=True)
class LKJ(Distribution):
    """The density ∝ det(C)^(eta - 1) over correlation matrices C themselves."""

    size: int
    eta: float

    @property
    def _beta_shapes(self) -> np.ndarray:
        return self.eta + _exponents(self.size)

    def shape(self, *inputs: TensorVariable) -> Sequence[Any]:
        return self.size, self.size

    def logp(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        shapes, value = self._beta_shapes, _marked(value, self.size)
        constant = np.sum(special.betaln(shapes, shapes) + (2 * shapes - 1) * np.log(2))
        return 2 * (self.eta - 1) * pt.log(pt.diag(pt.linalg.cholesky(value))).sum() - constant

    def support_point(self, *inputs: TensorVariable) -> TensorVariable:
        return pt.eye(self.size)

    def draw(self, rng: np.random.Generator, size: Any, *inputs: np.ndarray) -> np.ndarray:
        shapes = self._beta_shapes
        partials = 2 * rng.beta(shapes, shapes, (*(size or ()), len(shapes))) - 1
        return _from_partials(partials, self.size, np)


def correlation_parameter(name: str, assets: int, eta: float) -> Parameter:
    """Declare a correlation matrix of the assets, under an LKJ prior."""
    return Parameter(
        name,
        CorrelationMatrix(),
        LKJ(assets, eta).variable("LKJ", []),
        "symmetric and positive definite, with ones on its diagonal",
        0.5,
        {"asset": assets, "other_asset": assets},
        spread=0.2,
    )
