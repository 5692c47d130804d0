"""What the variance equations that are linear in a power of the volatility share."""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.equations.base import Dims, VarianceEquation
from volzoo.equations.budget import BUDGET_STAGE, Prices, budgeted, by_lag, least
from volzoo.innovations import Innovations
from volzoo.innovations.symmetric import positive_power
from volzoo.parameters import POSITIVE, Known, Parameter, between
from volzoo.recursions import Tensors


def _stacked(lags: Sequence[Any]) -> TensorVariable:
    alike = len({getattr(x, "ndim", 0) for x in lags}) == 1
    return pt.stack(lags if alike else pt.broadcast_arrays(*map(pt.as_tensor, lags)), axis=-1)


@dataclass(frozen=True)
class PowerVariance(VarianceEquation):
    """σᵟ = ω + Σ w |e|ᵟ + Σ β σᵟ, where each w depends on the sign of its residual e."""

    def news(
        self, residual: TensorVariable, level: Any, values: Tensors, innovations: Innovations
    ) -> list[TensorVariable]:
        size = self._size(residual, values)
        return [
            size * (fall if fall is rise else pt.switch(residual < 0, fall, rise))
            for fall, rise in self.weights(values)
        ]

    def power(self, values: Tensors) -> Any:
        """Return δ."""
        return 2.0

    @abstractmethod
    def weights(self, values: Tensors) -> list[tuple[Any, Any]]:
        """Return w for a negative and for a positive residual, at each lag."""

    @property
    def linear_in(self) -> str | None:
        return "variance" if self.power(defaultdict(pt.scalar)) == 2 else None

    def _unit(self, known: Known) -> Any:
        return known["y_sd"] ** self.power(known)

    def intercept(self, innovations: Innovations, batch: Dims) -> Parameter:
        return Parameter(
            "omega",
            POSITIVE,
            pm.HalfNormal.dist(1),
            "positive",
            start=0.05 if self.q else 0.7,
            dims=batch,
            stage=BUDGET_STAGE + 1,
            unit=self._unit,
        )

    def regression(self, count: int) -> Parameter:
        return Parameter(
            "variance_coef",
            between(0.0, None, closed=True),
            pm.HalfNormal.dist(1),
            "non-negative",
            start=0.01,
            dims={"variance_regressor": count},
            stage=BUDGET_STAGE,
            unit=lambda known: self._unit(known) / known["variance_exog_sd"],
        )

    @property
    def regressors_may_be_negative(self) -> bool:
        return False

    def coefficients(self, innovations: Innovations, batch: Dims) -> list[Parameter]:
        starts = {"alpha": 0.08 if self.q else 0.3} | ({"beta": 0.93} if self.q else {})
        return [
            budgeted(self, name, batch, partial(self._prices, innovations, name), start=start)
            for name, start in starts.items()
        ]

    def _least(self, known: Known) -> Tensors:
        """Return all values, with the coefficients that are still open at their least persistent."""
        return known | {
            name: least(known, name) for name in ("alpha", "beta") if name in known.limits
        }

    def _prices(self, innovations: Innovations, name: str, known: Known) -> Prices:
        spare = 1 - self.persistence(self._least(known), innovations)
        return Prices(
            spare, [(1.0, 0.0)] if name == "beta" else self._lines(innovations, name, known)
        )

    def _lines(self, innovations: Innovations, name: str, known: Known) -> list[tuple[Any, Any]]:
        ones = pt.constant(np.ones_like(known.limits["alpha"][0], dtype=float))
        return [(self._expected_weights(known | {"alpha": ones}, innovations), 0.0)]

    def _expected_weights(self, values: Tensors, innovations: Innovations) -> TensorVariable:
        """Return E w |z|ᵟ, with the lags on the last axis."""
        moments = innovations.tail_moments(self.power(values), values)
        sides = (_stacked(side) for side in zip(*self.weights(values), strict=True))
        return sum(
            side * pt.as_tensor(x)[..., None] for side, x in zip(sides, moments, strict=True)
        )

    def persistence(self, values: Tensors, innovations: Innovations) -> TensorVariable:
        betas = by_lag(values["beta"], self.q).sum(axis=-1) if self.q else 0.0
        return self._expected_weights(values, innovations).sum(axis=-1) + betas

    def level(self, variance: Any, values: Tensors) -> TensorVariable:
        return pt.as_tensor(variance) ** (self.power(values) / 2)

    def scale(self, level: TensorVariable, values: Tensors) -> TensorVariable:
        return positive_power(level, 1 / self.power(values))

    def _size(self, residual: TensorVariable, values: Tensors) -> TensorVariable:
        return residual**2

    def expected_news(self, level: Any, values: Tensors, innovations: Innovations) -> list[Any]:
        below, above = innovations.tail_moments(self.power(values), values)
        return [(fall * below + rise * above) * level for fall, rise in self.weights(values)]

    def kurtosis_terms(self, values: Tensors, innovations: Innovations) -> list[Any] | None:
        below, above = innovations.tail_moments(4, values)
        falls, rises = (pt.stack(side) for side in zip(*self.weights(values), strict=True))
        means = pt.stack(self.expected_news(1.0, values, innovations))
        squares = below * pt.outer(falls, falls) + above * pt.outer(rises, rises)
        second = sum(innovations.tail_moments(2, values))
        return [pt.as_tensor((below + above) / second**2), squares - pt.outer(means, means)]
