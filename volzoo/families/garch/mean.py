"""The mean equation: a regression with ARMA errors."""

from dataclasses import dataclass
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.components import Component
from volzoo.families.garch.equation import Dims, carried, lag_dims, pass_on
from volzoo.parameters import REAL, Known, Parameter, StablePolynomial, lags
from volzoo.recursions import Tensors, recur


@dataclass(frozen=True)
class MeanEquation(Component):
    """y = μ + x'`coef` + `risk_premium` h + d, with d = Σ `ar` d + Σ `ma` e + e.

    Pre-sample d and e are zero.
    """

    constant: bool = True
    ar: int = 0
    ma: int = 0
    regressors: int = 0
    in_mean: bool = False

    def parameters(self, batch: Dims) -> list[Parameter]:
        declared = []
        if self.constant:
            declared.append(
                Parameter(
                    "mu",
                    REAL,
                    pm.Normal.dist(0, 1),
                    dims=batch,
                    stage=1,
                    unit=lambda known: known["y_sd"],
                    centre=self._neutral_constant,
                    spread=0.1,
                )
            )
        for name, order, sign, rule in (
            ("ar", self.ar, 1.0, "stationary"),
            ("ma", self.ma, -1.0, "invertible"),
        ):
            if order:
                support, dims = StablePolynomial.of(order, sign), {**batch, **lag_dims(name, order)}
                declared.append(Parameter(name, support, pm.Normal.dist(0, 0.5), rule, 0.5, dims))
        if self.regressors:
            declared.append(
                Parameter(
                    "coef",
                    REAL,
                    pm.Normal.dist(0, 2.5),
                    dims={"regressor": self.regressors},
                    unit=lambda known: known["y_sd"] / known["exog_sd"],
                    spread=0.1,
                )
            )
        if self.in_mean:
            declared.append(
                Parameter(
                    "risk_premium",
                    REAL,
                    pm.Normal.dist(0, 10),
                    unit=lambda known: 0.1 / known["y_sd"],
                )
            )
        return declared

    def _neutral_constant(self, known: Known) -> Any:
        """Return the μ at which the model's mean is the data's."""
        row = {"exog": known["exog_mean"]} if self.regressors else {}
        return known["y_mean"] - self._effects(known, row, known["y_sd"] ** 2)

    def _effects(self, values: Tensors, row: Tensors, variance: Any) -> Any:
        effects = (row["exog"] * values["coef"]).sum(axis=-1) if self.regressors else 0.0
        return effects + values["risk_premium"] * variance if self.in_mean else effects

    def regression(self, values: Tensors, row: Tensors, variance: Any) -> TensorVariable:
        """Return the mean without its ARMA part, for one row or for all."""
        return pt.as_tensor(values.get("mu", 0.0) + self._effects(values, row, variance))

    def initial_state(self, like: TensorVariable) -> Tensors:
        return carried("deviation", [pt.zeros(like.type.shape)] * max(self.ar, self.ma))

    def forecast_deviation(self, state: Tensors) -> Any:
        return state.get("deviation_0", 0.0)

    def advance(self, values: Tensors, state: Tensors, residual: Any) -> Tensors:
        deviation = self.forecast_deviation(state) + residual
        from_ar = [c * deviation for c in lags(values["ar"], self.ar)] if self.ar else []
        from_ma = [c * residual for c in lags(values["ma"], self.ma)] if self.ma else []
        return pass_on("deviation", state, from_ar, from_ma)

    def residuals(self, values: Tensors, series: Tensors) -> TensorVariable:
        """Return the residuals, with the variance of y standing in for an h in the mean."""
        y = series["y"]
        count = y.shape[0].astype("float64")
        variance = ((y - y.sum(axis=0) / count) ** 2).sum(axis=0) / count
        deviations = y - self.regression(values, series, variance)
        if not (self.ar or self.ma):
            return deviations

        def step(row: Tensors, state: Tensors, values: Tensors) -> tuple[Tensors, Tensors]:
            residual = row["deviation"] - self.forecast_deviation(state)
            return self.advance(values, state, residual), {"residual": residual}

        used: Tensors = {name: values[name] for name in ("ar", "ma") if name in values}
        _, paths = recur(step, {"deviation": deviations}, self.initial_state(variance), used)
        return paths["residual"]
