"""What the variance equations that are linear in a power of the volatility share."""

from abc import abstractmethod
from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.equations.base import Dims, VarianceEquation
from volzoo.equations.budget import BUDGET_STAGE, budgeted, least, stacked
from volzoo.innovations import Innovations
from volzoo.parameters import POSITIVE, Known, Parameter, between
from volzoo.parameters.interval import Bounds
from volzoo.recursions import Tensors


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
            budgeted(self, name, batch, partial(self._bounds, innovations, name), start=start)
            for name, start in starts.items()
        ]

    def _least_lags(self, known: Known, name: str, earlier: list[Any]) -> dict[str, list[Any]]:
        """Return the least persistent lags that are still open, with the one being placed at zero."""
        trial = {"alpha": least(known, "alpha", self.p), "beta": least(known, "beta", self.q)}
        trial[name][: len(earlier) + 1] = [*earlier, pt.constant(0.0)]
        return trial

    def _room(self, innovations: Innovations, known: Known, trial: dict[str, list[Any]]) -> Any:
        return 1 - self.persistence(stacked(known, trial), innovations)

    def _bounds(
        self, innovations: Innovations, name: str, known: Known, earlier: list[Any]
    ) -> Bounds:
        if not self.stationary:
            return 0.0, None
        room = self._room(innovations, known, self._least_lags(known, name, earlier))
        if name == "beta":
            return 0.0, room
        return 0.0, self._largest_alpha(innovations, known, len(earlier), room)

    def _largest_alpha(self, innovations: Innovations, known: Known, lag: int, room: Any) -> Any:
        unit_alphas = stacked(known, {"alpha": [pt.constant(1.0)] * self.p})
        return room / self.expected_news(1.0, unit_alphas, innovations)[lag]

    def level(self, variance: Any, values: Tensors) -> TensorVariable:
        return pt.as_tensor(variance) ** (self.power(values) / 2)

    def scale(self, level: TensorVariable, values: Tensors) -> TensorVariable:
        return level ** (1 / self.power(values))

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
