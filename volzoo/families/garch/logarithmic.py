"""Variance equations for log h: EGARCH and log-GARCH."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.families.family import Arrays, Lift
from volzoo.families.garch.budget import BUDGET_STAGE, budgeted, least
from volzoo.families.garch.equation import Dims, VarianceEquation, lag_dims
from volzoo.families.garch.invertibility import forgets_its_start
from volzoo.innovations import Innovations
from volzoo.parameters import REAL, Known, Parameter, StablePolynomial, lags
from volzoo.parameters.interval import Bounds
from volzoo.recursions import Tensors

# Coordinates count tenths, so that a sampler's first, random step keeps log h near the data's.
_TENTH = 0.1
# At zero, the filter of a persistent EGARCH is only just invertible, and its variance drifts far.
_LEAST_SAFE_ALPHA = 0.05
# Expectations over z take the trapezoid rule in log |z|.
NODES = np.outer([-1, 1], np.exp(np.arange(-14, 6, 0.25))).ravel()


@dataclass(frozen=True)
class LogVariance(VarianceEquation):
    """An equation whose level is log h."""

    @property
    def linear_in(self) -> str | None:
        return "log"

    def _neutral_intercept(self, innovations: Innovations, known: Known) -> Any:
        """Return the ω at which log h has the data's log variance as its long-run mean."""
        level = 2 * pt.log(known["y_sd"])
        omega = (
            level
            - self.steady_state(level, self.expected_news(level, known, innovations), known)[
                "level_0"
            ]
        )
        if "variance_coef" in known:
            omega -= (known["variance_coef"] * known["variance_exog_mean"]).sum()
        return omega

    def intercept(self, innovations: Innovations, batch: Dims) -> Parameter:
        return Parameter(
            "omega",
            REAL,
            pm.Normal.dist(0, 1 / _TENTH),
            dims=batch,
            stage=BUDGET_STAGE + 1,
            unit=lambda known: _TENTH,
            centre=partial(self._neutral_intercept, innovations),
        )

    def regression(self, count: int) -> Parameter:
        return Parameter(
            "variance_coef",
            REAL,
            pm.Normal.dist(0, 1 / _TENTH),
            dims={"variance_regressor": count},
            unit=lambda known: _TENTH / known["variance_exog_sd"],
        )

    def level(self, variance: Any, values: Tensors) -> TensorVariable:
        return pt.log(variance)

    def scale(self, level: TensorVariable, values: Tensors) -> TensorVariable:
        return pt.exp(level / 2)


def _with_common_factor(root: float, values: Arrays) -> Arrays:
    """Multiply EGARCH's equation by 1 - root L."""
    news = {
        k: np.convolve(np.ravel(values[k]), [1, -root]) for k in ("alpha", "gamma") if k in values
    }
    beta = -np.convolve(np.r_[1, -values.get("beta", np.zeros(1))], [1, -root])[1:]
    constants = {k: (1 - root) * values[k] for k in ("omega", "variance_coef") if k in values}
    return values | news | constants | {"beta": beta}


@dataclass(frozen=True)
class Egarch(LogVariance):
    """log h = ω + Σ [α (|z| - E|z|) + γ z] + Σ β log h (Nelson, 1991)."""

    def coefficients(self, innovations: Innovations, batch: Dims) -> list[Parameter]:
        # The priors lean to α > 0 and β > 0. Far on the other side the filter does not forget its
        # start (Wintenberger, 2013), and the likelihood is too rough for any sampler.
        declared = [
            Parameter(
                name,
                REAL,
                pm.Normal.dist(typical / self.p, 0.2 / _TENTH),
                start=typical / self.p,
                dims={**batch, **lag_dims(name, self.p)},
                unit=lambda known: _TENTH,
            )
            for name, typical in (("alpha", 0.2 / _TENTH), ("gamma", 0.0))
        ]
        if self.q == 0:
            return declared
        first, later = (0.95, 0.5) if self.stationary else (9.0, 0.0)
        unit = 1.0 if self.stationary else _TENTH
        beta = Parameter(
            "beta",
            StablePolynomial.of(self.q) if self.stationary else REAL,
            pm.Normal.dist(1 / (self.q * unit), self.q / (2 * unit)),
            "such that log h is stationary (stationary=False lifts that)",
            start=np.squeeze([first] + [later] * (self.q - 1)),
            dims={**batch, **lag_dims("beta", self.q)},
            unit=lambda known: unit,
        )
        return [*declared, beta]

    @property
    def safe_limits(self) -> dict[str, tuple[float, float]]:
        return {"alpha": (_LEAST_SAFE_ALPHA / (self.p * _TENTH), np.inf)}

    def flaw(self, values: Mapping[str, np.ndarray], z: np.ndarray) -> str | None:
        alpha, gamma, beta = (np.ravel(values.get(k, [])) for k in ("alpha", "gamma", "beta"))
        return (
            None
            if forgets_its_start(alpha, gamma, beta, z)
            else "EGARCH's filter is not invertible"
        )

    def nested(self) -> list[tuple[VarianceEquation, Lift]]:
        # A factor common to both lag polynomials changes nothing, and leads to two-component tops.
        roots = (
            (0.95, 0.8, 0.0, -0.8) if 2 <= min(self.p, self.q) <= max(self.p, self.q) <= 3 else ()
        )
        return super().nested() + [
            (replace(self, p=self.p - 1, q=self.q - 1), partial(_with_common_factor, root))
            for root in roots
        ]

    def _pairs(self, values: Tensors) -> list[tuple[Any, Any]]:
        return list(zip(lags(values["alpha"], self.p), lags(values["gamma"], self.p), strict=True))

    def news(
        self, residual: TensorVariable, level: Any, values: Tensors, innovations: Innovations
    ) -> list[TensorVariable]:
        # z has the residual's sign, so only one product has to wait for the level.
        precision, mean_size = pt.exp(-0.5 * level), sum(innovations.tail_moments(1, values))
        return [
            (alpha * pt.abs(residual) + gamma * residual) * precision - alpha * mean_size
            for alpha, gamma in self._pairs(values)
        ]

    def expected_news(self, level: Any, values: Tensors, innovations: Innovations) -> list[Any]:
        mean, _ = innovations.mean_and_variance(values)
        return [gamma * mean for _, gamma in self._pairs(values)]


@dataclass(frozen=True)
class LogGarch(LogVariance):
    """log h = ω + Σ α log(e² + `offset` h) + Σ β log h, APARCH's limit as δ → 0 (Geweke, 1986).

    Attributes
    ----------
    offset : float
        Keeps the logarithm finite where a residual is zero.
    """

    offset: float = 0.001

    def coefficients(self, innovations: Innovations, batch: Dims) -> list[Parameter]:
        starts = {"alpha": 0.04} | ({"beta": 0.93} if self.q else {})
        return [
            budgeted(self, name, batch, partial(self._bounds, name), start=start)
            for name, start in starts.items()
        ]

    def _bounds(self, name: str, known: Known, earlier: list[Any]) -> Bounds:
        others = {"alpha": least(known, "alpha", self.p), "beta": least(known, "beta", self.q)}
        others[name][: len(earlier) + 1] = earlier
        return 0.0, 1 - sum(others["alpha"]) - sum(others["beta"]) if self.stationary else None

    def news(
        self, residual: TensorVariable, level: Any, values: Tensors, innovations: Innovations
    ) -> list[TensorVariable]:
        size = pt.log(residual**2 + self.offset * pt.exp(level))
        return [alpha * size for alpha in lags(values["alpha"], self.p)]

    def expected_news(self, level: Any, values: Tensors, innovations: Innovations) -> list[Any]:
        mean_log = (node_weights(values, innovations) * np.log(NODES**2 + self.offset)).sum(axis=-1)
        return [alpha * (level + mean_log) for alpha in lags(values["alpha"], self.p)]


def node_weights(values: Tensors, innovations: Innovations) -> TensorVariable:
    """Return the probability that each of `NODES` stands for."""
    shape = {p.name: values[p.name][..., None] for p in innovations.parameters()}
    weights = pt.exp(innovations.log_density(pt.as_tensor(NODES), shape)) * np.abs(NODES)
    return weights / weights.sum(axis=-1, keepdims=True)
