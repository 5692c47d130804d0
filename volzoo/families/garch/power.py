"""Variance equations that are linear in a power of the volatility: GARCH, GJR and APARCH."""

from abc import abstractmethod
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.families.family import Lift
from volzoo.families.garch.budget import BUDGET_STAGE, budgeted, floors, least, stacked
from volzoo.families.garch.equation import Dims, VarianceEquation, lag_dims
from volzoo.innovations import Innovations
from volzoo.innovations.symmetric import absolute_power
from volzoo.parameters import POSITIVE, Interval, Known, Parameter, between, lags
from volzoo.parameters.interval import Bounds
from volzoo.recursions import Tensors


@dataclass(frozen=True)
class PowerVariance(VarianceEquation):
    """σᵟ = ω + Σ w |e|ᵟ + Σ β σᵟ, where each w depends on the sign of its residual e."""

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

    def news(
        self, residual: TensorVariable, level: Any, values: Tensors, innovations: Innovations
    ) -> list[TensorVariable]:
        size = self._size(residual, values)
        return [
            size * (fall if fall is rise else pt.switch(residual < 0, fall, rise))
            for fall, rise in self.weights(values)
        ]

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


@dataclass(frozen=True)
class Garch(PowerVariance):
    """h = ω + Σ α e² + Σ β h (Bollerslev, 1986), which is Engle's (1982) ARCH when q is 0."""

    def weights(self, values: Tensors) -> list[tuple[Any, Any]]:
        return [(alpha, alpha) for alpha in lags(values["alpha"], self.p)]


@dataclass(frozen=True)
class GjrGarch(PowerVariance):
    """h = ω + Σ (α + γ [e < 0]) e² + Σ β h (Glosten, Jagannathan and Runkle, 1993)."""

    def weights(self, values: Tensors) -> list[tuple[Any, Any]]:
        pairs = zip(lags(values["alpha"], self.p), lags(values["gamma"], self.p), strict=True)
        return [(alpha + gamma, alpha) for alpha, gamma in pairs]

    def coefficients(self, innovations: Innovations, batch: Dims) -> list[Parameter]:
        alpha, *beta = super().coefficients(innovations, batch)
        bounds = partial(self._gamma_bounds, innovations)
        gamma = budgeted(
            self, "gamma", batch, bounds, start=0.08, signed=True, rule="at least -alpha"
        )
        return [replace(alpha, start=alpha.start / 4), gamma, *beta]

    def _least_alphas(self, known: Known) -> list[Any]:
        """Return the least α that keeps α + γ ≥ 0 for the largest γ that its prior allows."""
        return [np.maximum(-most, 0.0) for most in lags(known.limits["gamma"][1], self.p)]

    def _least_lags(self, known: Known, name: str, earlier: list[Any]) -> dict[str, list[Any]]:
        alphas = least(known, "alpha", self.p)
        if "alpha" not in known:
            alphas = list(map(pt.maximum, alphas, self._least_alphas(known)))
        trial = {"alpha": alphas, "beta": least(known, "beta", self.q)}
        placed = [*earlier, pt.constant(0.0)]
        trial.get(name, [])[: len(placed)] = placed
        if "gamma" in known:
            gammas = lags(known["gamma"], self.p)
        else:
            pairs = zip(alphas, floors(known, "gamma", self.p), strict=True)
            gammas = [pt.maximum(-alpha, floor) for alpha, floor in pairs]
        if name == "gamma":
            gammas[: len(placed)] = placed
        elif name == "alpha":
            gammas[len(earlier)] = pt.constant(0.0)
        return trial | {"gamma": gammas}

    def _bounds(
        self, innovations: Innovations, name: str, known: Known, earlier: list[Any]
    ) -> Bounds:
        lower, upper = super()._bounds(innovations, name, known, earlier)
        return self._least_alphas(known)[len(earlier)] if name == "alpha" else lower, upper

    def _largest_alpha(self, innovations: Innovations, known: Known, lag: int, room: Any) -> Any:
        # The lag's γ is yet to come, and may be as low as -α or as its prior allows.
        below, above = innovations.tail_moments(2, known)
        floor = lags(known.limits["gamma"][0], self.p)[lag]
        if not np.isfinite(floor).all():
            return room / above
        return pt.minimum(room / above, (room - below * floor) / (below + above))

    def _gamma_bounds(self, innovations: Innovations, known: Known, earlier: list[Any]) -> Bounds:
        lower = -lags(known["alpha"], self.p)[len(earlier)]
        if not self.stationary:
            return lower, None
        room = self._room(innovations, known, self._least_lags(known, "gamma", earlier))
        return lower, room / innovations.tail_moments(2, known)[0]


@dataclass(frozen=True)
class Aparch(PowerVariance):
    """σᵟ = ω + Σ α (|e| - γ e)ᵟ + Σ β σᵟ (Ding, Granger and Engle, 1993).

    Attributes
    ----------
    delta : float or None
        The power, or None to estimate it.
    leverage : bool
        False leaves γ out.
    """

    delta: float | None = None
    leverage: bool = True

    def power(self, values: Tensors) -> Any:
        return values["delta"] if self.delta is None else self.delta

    def weights(self, values: Tensors) -> list[tuple[Any, Any]]:
        alphas, power = lags(values["alpha"], self.p), self.power(values)
        if not self.leverage:
            return [(alpha, alpha) for alpha in alphas]
        return [
            (alpha * absolute_power(1 + gamma, power), alpha * absolute_power(1 - gamma, power))
            for alpha, gamma in zip(alphas, lags(values["gamma"], self.p), strict=True)
        ]

    def _size(self, residual: TensorVariable, values: Tensors) -> TensorVariable:
        return absolute_power(residual, self.power(values))

    def nested(self) -> list[tuple[VarianceEquation, Lift]]:
        powers = (1.0, 2.0) if self.delta is None else ()
        return super().nested() + [
            (replace(self, delta=x), partial(dict, delta=np.array(x))) for x in powers
        ]

    def kurtosis_terms(self, values: Tensors, innovations: Innovations) -> None:
        return None

    def coefficients(self, innovations: Innovations, batch: Dims) -> list[Parameter]:
        alpha, *beta = super().coefficients(innovations, batch)
        gamma = Parameter(
            "gamma",
            between(-1.0, 1.0, closed=True),
            pm.Uniform.dist(-1, 1),
            "between -1 and 1",
            start=0.6,
            dims={**batch, **lag_dims("gamma", self.p)},
            stage=1,
        )
        return [alpha, *[gamma] * self.leverage, *beta, *self._delta(innovations, batch)]

    def _delta(self, innovations: Innovations, batch: Dims) -> list[Parameter]:
        if self.delta is not None:
            return []
        # Stationarity needs E|z|ᵟ, so δ stays below a t's degrees of freedom.
        support = Interval(
            lambda known, _: (0.0, innovations.moment_limit(known) if self.stationary else None)
        )
        names = {parameter.name: 1.0 for parameter in innovations.parameters()}
        bounded = self.stationary and innovations.moment_limit(names) is not None
        rule = "positive, and below nu under a t distribution"
        prior = pm.LogNormal.dist(np.log(1.5), 0.5)
        start = 0.2 if bounded else 1.5
        return [Parameter("delta", support, prior, rule, start, batch, stage=1, ceiling=10.0)]
