"""The known matrices of a state-space model, and where its states start."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.base.components import Component
from volzoo.recursions import Tensors

type Matrix = tuple[tuple[float, ...], ...]

# The default first state's standard deviation, in units of the data's.
VAGUE = 10.0


def frozen(array: np.ndarray) -> Any:
    return tuple(map(frozen, array)) if array.ndim else float(array)


def times(matrix: Any, vectors: Any) -> Any:
    """Multiply the vectors along the last axis by a matrix."""
    return (vectors[..., None, :] * matrix).sum(axis=-1)


def outer(vectors: Any) -> Any:
    return vectors[..., :, None] * vectors[..., None, :]


def _mean(x: TensorVariable) -> TensorVariable:
    seen = ~pt.isnan(x)
    return pt.switch(seen, x, 0.0).sum(axis=0) / seen.astype("float64").sum(axis=0)


@dataclass(frozen=True)
class System(Component):
    """βₜ = `drift` + `evolution` βₜ₋₁ + `selection` vₜ, with β₀ ~ N(`first_mean`, `first_covariance`).

    With `has_level`, the first state is an intercept.
    """

    evolution: Matrix
    drift: tuple[float, ...]
    selection: Matrix
    has_level: bool
    first_mean: tuple[float, ...] | None = None
    first_covariance: Matrix | None = None

    @property
    def size(self) -> int:
        return len(self.evolution)

    @property
    def disturbances(self) -> int:
        return len(self.selection[0])

    def first_state(self, series: Tensors) -> tuple[Any, Any]:
        """Return β₀'s mean and a factor of its covariance. The default is vague on the data's scale."""
        if self.first_covariance is not None:
            eigenvalues, vectors = np.linalg.eigh(self.first_covariance)
            return np.array(self.first_mean), vectors * np.sqrt(np.maximum(eigenvalues, 0))
        y, design, level = series["y"], series["design"], np.eye(self.size)[0] * self.has_level
        y_centre, centres = (float(self.has_level) * _mean(x) for x in (y, design))
        spreads = _mean((design - centres) ** 2)
        spreads = pt.switch(spreads > 0, spreads, 1.0)
        # The level also has to offset each regressor's mean.
        ratios = pt.switch(level > 0, (centres**2 / spreads).sum(), 1 / spreads)
        deviations = VAGUE * pt.sqrt(_mean((y - y_centre) ** 2) * ratios)
        return level * y_centre, np.eye(self.size) * deviations

    def next_mean(self, means: Any) -> Any:
        return np.array(self.drift) + times(np.array(self.evolution), means)

    def carried_covariance(self, covariances: Any) -> Any:
        """Return F P F'."""
        evolution = np.array(self.evolution)
        return times(evolution, times(evolution, covariances).swapaxes(-1, -2))

    def noise_covariance(self, variances: Any) -> Any:
        """Return G diag(variances) G'."""
        return (variances[..., None, None] * outer(np.array(self.selection).T)).sum(axis=-3)
