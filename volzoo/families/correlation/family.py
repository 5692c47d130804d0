"""CCC (Bollerslev, 1990), DCC (Engle, 2002) and asymmetric DCC (Cappiello et al., 2006)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.base.components import added
from volzoo.core.family import Arrays
from volzoo.core.protocols import Layout, OwnSamplers, SeveralAssets
from volzoo.families.correlation.two_step import TwoStep
from volzoo.families.correlation.whitening import weights_of
from volzoo.families.shared.conditional_variance import ConditionalVariance
from volzoo.families.shared.persistence import half_life
from volzoo.innovations import Innovations
from volzoo.innovations.spherical import Spherical
from volzoo.parameters import Interval, Known, Parameter
from volzoo.parameters.correlation import correlation_parameter
from volzoo.parameters.interval import Bounds
from volzoo.recursions import Tensors

# What each coefficient adds to Q's persistence, and where searches for it start.
_LOADS = {"dcc_alpha": 1.0, "dcc_gamma": 0.5, "dcc_beta": 1.0}
_STARTS = {"dcc_alpha": 0.02, "dcc_gamma": 0.005, "dcc_beta": 0.93}


@dataclass(frozen=True, kw_only=True)
class CorrelationFamily(ConditionalVariance, SeveralAssets, Layout, OwnSamplers):
    """yₜ = meanₜ + Dₜ Rₜ^½ zₜ, where D holds the margins' √h and R is Q scaled to a unit diagonal.

    Qₜ = (1 - a - b - g/2) C + a uu' + b Qₜ₋₁ + g vv', with u = D⁻¹e of the last period, v its
    negative part, and Q₁ = C. Without `dynamic`, Q stays at C.

    A copula with its `copula_margins`, `var` lags in the mean and `gaps` in y need `PanelCorrelation`.
    """

    searches: ClassVar[int] = 1
    starts_at_mode: ClassVar[bool] = True

    innovations: Spherical
    dynamic: bool = True
    asymmetric: bool = False
    lkj: float = 2.0
    copula_margins: Innovations | None = added(None)
    var: int = added(0)
    gaps: bool = added(False)

    @property
    def title(self) -> str:
        return "DCC" if self.dynamic else "CCC"

    @property
    def assets(self) -> int:
        return self.innovations.dimension

    @property
    def batch(self) -> dict[str, int]:
        return {"asset": self.assets}

    @property
    def _coefficients(self) -> list[str]:
        return [
            name for name in _LOADS if self.dynamic and (self.asymmetric or name != "dcc_gamma")
        ]

    def _bounds(self, name: str, known: Known) -> Bounds:
        taken = sum(
            _LOADS[other] * known.get(other, np.maximum(known.limits[other][0], 0.0))
            for other in self._coefficients
            if other != name
        )
        return 0.0, (1 - taken) / _LOADS[name]

    def parameters(self) -> Sequence[Parameter]:
        rule = "non-negative, with dcc_alpha + dcc_beta + dcc_gamma / 2 below one"
        dynamics = [
            Parameter(
                name,
                Interval(partial(self._bounds, name), closed=True),
                pm.Uniform.dist(0, 1 / _LOADS[name]),
                rule,
                _STARTS[name],
            )
            for name in self._coefficients
        ]
        correlation = correlation_parameter("correlation", self.assets, self.lkj)
        return [*super().parameters(), *dynamics, correlation]

    def columns(self) -> dict[str, tuple[int, ...]]:
        return super().columns() | {"y": (self.assets,)}

    def samplers(self) -> dict[str, Any]:
        return super().samplers() | {"two_step": TwoStep}

    def _started(self, state: Tensors, values: Tensors, series: Tensors) -> Tensors:
        margins = super()._started(state, values, series)
        margins = {name: x if x.ndim else x + np.zeros(self.assets) for name, x in margins.items()}
        return margins | ({"q": values["correlation"]} if self.dynamic else {})

    def predict(self, values: Tensors, state: Tensors, row: Tensors) -> Tensors:
        margins, (rows, columns) = (
            super().predict(values, state, row),
            np.indices((self.assets,) * 2),
        )
        # Reading one triangle halves the compiled work.
        q = state.get("q", values["correlation"])[
            np.maximum(rows, columns), np.minimum(rows, columns)
        ]
        q = pt.specify_shape(q, rows.shape)
        roots = pt.sqrt(pt.specify_shape(pt.diag(q), self.assets))
        correlation = q / (roots[:, None] * roots)
        covariance = correlation * (margins["scale"][:, None] * margins["scale"])
        parts = {"q": q, "roots": roots, "factor": pt.linalg.cholesky(q)}
        return margins | parts | {"correlation": correlation, "covariance": covariance}

    def _standardised(self, prediction: Tensors, y: TensorVariable) -> TensorVariable:
        return (y - prediction["location"]) / prediction["scale"]

    def density(self, values: Tensors, prediction: Tensors, y: TensorVariable) -> TensorVariable:
        factor, roots = prediction["factor"], prediction["roots"]
        z = pt.linalg.solve_triangular(
            factor, self._standardised(prediction, y) * roots, lower=True
        )
        log_volume = pt.log(pt.diag(factor) * prediction["scale"] * (1 / roots)).sum()
        return self.innovations.log_vector(z, values) - log_volume

    def _next_q(self, values: Tensors, prediction: Tensors, moves: Any, falls: Any) -> Tensors:
        if not self.dynamic:
            return {}
        rest, a, b, g = weights_of(values, pt)
        news = rest * values["correlation"] + a * moves
        return {"q": (news + g * falls if self.asymmetric else news) + b * prediction["q"]}

    def update(self, values: Tensors, state: Tensors, prediction: Tensors, row: Tensors) -> Tensors:
        u = self._standardised(prediction, row["y"])
        v = pt.switch(u < 0, u, 0.0)
        margins = super().update(values, state, prediction, row)
        return margins | self._next_q(values, prediction, u[:, None] * u, v[:, None] * v)

    def skip(self, values: Tensors, state: Tensors, prediction: Tensors) -> Tensors:
        q = prediction["q"]
        return super().skip(values, state, prediction) | self._next_q(values, prediction, q, q / 2)

    def shock_columns(self) -> dict[str, tuple[int, ...]]:
        return {"shock": (self.assets,)}

    def shocks(self, values: Arrays, size: tuple[int, int], rng: np.random.Generator) -> Arrays:
        return {"shock": self.innovations.random_vectors(rng, size, values)}

    def generate(self, values: Tensors, state: Tensors, row: Tensors) -> tuple[Tensors, Tensors]:
        prediction = self.predict(values, state, row)
        u = (prediction["factor"] * row["shock"]).sum(axis=1) / prediction["roots"]
        following, paths = super().generate(values, state, row | {"shock": u})
        return following, paths | {name: prediction[name] for name in ("correlation", "covariance")}

    def property_dims(self, name: str) -> tuple[str, ...]:
        return () if name.startswith("dcc_") else ("asset",)

    def properties(self, draws: Arrays, statistics: Arrays) -> Arrays:
        return self._with_dynamics(super().properties(draws, statistics), draws)

    def _with_dynamics(self, margins: Arrays, draws: Arrays) -> Arrays:
        if not self.dynamic:
            return margins
        values = self.space.fixed | draws
        persistence = sum(_LOADS[name] * values[name] for name in self._coefficients)
        persistence = np.broadcast_to(persistence, len(margins["persistence"]))
        return margins | {"dcc_persistence": persistence, "dcc_half_life": half_life(persistence)}
