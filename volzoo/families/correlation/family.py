"""CCC (Bollerslev, 1990), DCC (Engle, 2002) and asymmetric DCC (Cappiello et al., 2006)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.base.components import added
from volzoo.base.errors import InputError
from volzoo.core.abilities import OwnPredictions, SampledPredictions, WholeDays
from volzoo.core.family import (
    Arrays,
    Family,
    Predictive,
)
from volzoo.core.hints import DataRules, Layout, SearchHints
from volzoo.families.correlation import looped, predictions, stepwise
from volzoo.families.correlation.innovations import ByAsset, SkewedVector
from volzoo.families.correlation.margins import margins_of
from volzoo.families.correlation.q_recursion import q_weights
from volzoo.families.correlation.two_step import JointWithAdvice, TwoStep
from volzoo.families.correlation.vector_mean import lag_coefficients, moving_average_coefficients
from volzoo.families.shared.conditional_variance import ConditionalVariance
from volzoo.families.shared.half_life import half_life
from volzoo.innovations import Innovations
from volzoo.innovations.spherical import Spherical, SphericalNormal, SphericalT
from volzoo.parameters import Interval, Known, Parameter
from volzoo.parameters.correlation import MOST_UNROLLED, correlation_parameter
from volzoo.parameters.declaration import Learned, with_learned
from volzoo.parameters.interval import Bounds
from volzoo.recursions import Tensors

# More assets than this are fitted in two steps, and their simulated paths carry no matrices.
MOST_JOINTLY = 40

# What each coefficient adds to Q's persistence, and where searches for it start.
_LOADS = {"dcc_alpha": 1.0, "dcc_gamma": 0.5, "dcc_beta": 1.0}
_STARTS = {"dcc_alpha": 0.02, "dcc_gamma": 0.005, "dcc_beta": 0.93}


@dataclass(frozen=True, kw_only=True)
class CorrelationFamily(ConditionalVariance, OwnPredictions, WholeDays):
    """yₜ = meanₜ + Dₜ Rₜ^½ zₜ, where D holds the margins' √h and R is Q scaled to a unit diagonal.

    Qₜ = (1 - a - b - g/2) C + a uu' + b Qₜ₋₁ + g vv', with u the last period's scores, v their
    negative part, and Q₁ = C. Without `dynamic`, Q stays at C. The scores are D⁻¹e, or with
    `copula_margins` the copula's quantiles at their probabilities. `var` and `vma` count the lags
    of y and of e in the mean. `gaps` allows missing values, which with `closed` the next return
    spans. A model of so many `factors` takes a share of the covariance.

    One of two engines runs the model. The unrolled one is `FilteredFamily`'s, which compiles the
    equations of one period, as written here, into scalar code. The other is the module `looped`.
    """

    innovations: Spherical
    dynamic: bool = True
    asymmetric: bool = False
    lkj: float = 2.0
    copula_margins: Innovations | None = added(None)
    var: int = added(0)
    gaps: bool = added(False)
    closed: bool = added(False)
    vma: int = added(0)
    factors: int = added(0)

    @property
    def layout(self) -> Layout:
        layout = replace(super().layout, title="DCC" if self.dynamic else "CCC")
        return replace(layout, width=4 * self.assets) if self.wide else layout

    @property
    def data_rules(self) -> DataRules:
        if self.unrolled:
            return DataRules(allows_missing=self.gaps)
        of_one_margin = margins_of(self).margin.space.size
        fewest = of_one_margin + (self.var + self.vma + 1) * min(self.assets, MOST_JOINTLY) + 1
        return DataRules(allows_missing=self.gaps, spans_gaps=self.closed, fewest_periods=fewest)

    @property
    def search(self) -> SearchHints:
        hints = replace(super().search, tries=1, start_at_mode=True, starts=self._starts)
        is_slow = (self.vma or self.assets > MOST_UNROLLED) and TwoStep.takes(self)
        return replace(hints, quick_method="two_step") if is_slow else hints

    @property
    def lacks(self) -> set[type]:
        return super().lacks | ({OwnPredictions, SampledPredictions} if self.unrolled else set())

    @property
    def assets(self) -> int:
        return self.innovations.dimension

    @property
    def batch(self) -> dict[str, int]:
        return {"asset": self.assets}

    def columns(self) -> dict[str, tuple[int, ...]]:
        return super().columns() | {"y": (self.assets,)}

    @property
    def elliptical(self) -> bool:
        return not (self.copula_margins or isinstance(self.innovations, SkewedVector))

    def with_closed_markets(self) -> Family | None:
        takes_gaps = isinstance(self.innovations, SphericalNormal | SphericalT) and not self.var
        return replace(self, gaps=True, closed=True) if takes_gaps else None

    # The parameters.

    @property
    def margin_innovations(self) -> Innovations:
        if self.copula_margins:
            return ByAsset(self.copula_margins, self.assets)
        return self.innovations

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
        lags = [lag_coefficients(self.assets, self.var)] if self.var else []
        lags += [moving_average_coefficients(self.assets)] if self.vma else []
        margin_shapes = self.margin_innovations.parameters() if self.copula_margins else ()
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
        if self.factors:
            share = Interval(lambda known: (0.0, 1.0))
            dynamics += [Parameter("factor_weight", share, pm.Beta.dist(2, 2), "in (0, 1)", 0.5)]
        correlation = correlation_parameter("correlation", self.assets, self.lkj)
        declared = [*lags, *margin_shapes, *super().parameters(), *dynamics, correlation]
        return with_learned(declared, self.margin_innovations.learned() | self._learned_dynamics())

    def _learned_dynamics(self) -> dict[str, Learned]:
        """A day's news moves each correlation less, the more assets share one weight."""

        def per_asset(known: Known) -> float:
            return self.assets**-0.5

        def room(known: Known) -> Any:
            return 1 - known["dcc_alpha"] - known.get("dcc_gamma", 0.0) / 2

        return {
            "dcc_alpha": Learned("dcc.alpha", "positive", per_asset),
            "dcc_beta": Learned("dcc.gap", "positive", lambda known: -1.0, room),
            "dcc_gamma": Learned("dcc.gamma", "positive", per_asset),
        }

    # The equations of one period, which the unrolled engine compiles.

    @property
    def _has_a_step(self) -> bool:
        """Whether these equations are the whole model, and small enough to compile."""
        extras = self.copula_margins, self.var, self.vma, self.gaps, self.factors
        return not (any(extras) or self.wide)

    def _started(self, state: Tensors, values: Tensors, series: Tensors) -> Tensors:
        margins = super()._started(state, values, series)
        margins = {name: x if x.ndim else x + np.zeros(self.assets) for name, x in margins.items()}
        return margins | ({"q": values["correlation"]} if self.dynamic else {})

    def predict(self, values: Tensors, state: Tensors, row: Tensors) -> Tensors:
        if not self._has_a_step:
            raise InputError(
                f"This needs a DCC of at most {MOST_JOINTLY} assets without margins=, var=, vma=, "
                "factors= or missing values."
            )
        margins = super().predict(values, state, row)
        # Reading one triangle halves the compiled work.
        rows, columns = np.indices((self.assets, self.assets))
        q = state.get("q", values["correlation"])
        q = pt.specify_shape(q[np.maximum(rows, columns), np.minimum(rows, columns)], rows.shape)
        roots = pt.sqrt(pt.specify_shape(pt.diag(q), self.assets))
        correlation = q / (roots[:, None] * roots)
        covariance = correlation * (margins["scale"][:, None] * margins["scale"])
        parts = {"q": q, "roots": roots, "factor": pt.linalg.cholesky(q)}
        return margins | parts | {"correlation": correlation, "covariance": covariance}

    def _scores(self, prediction: Tensors, y: TensorVariable) -> TensorVariable:
        return (y - prediction["location"]) / prediction["scale"]

    def density(self, values: Tensors, prediction: Tensors, y: TensorVariable) -> TensorVariable:
        factor, roots = prediction["factor"], prediction["roots"]
        z = pt.linalg.solve_triangular(factor, self._scores(prediction, y) * roots, lower=True)
        log_det = pt.log(pt.diag(factor) * prediction["scale"] * (1 / roots)).sum()
        return self.innovations.log_vector(z, values) - log_det

    def _next_q(self, values: Tensors, prediction: Tensors, uu: Any, vv: Any) -> Tensors:
        """Q's recursion, given the outer products of the scores and of their negative part."""
        if not self.dynamic:
            return {}
        c, a, b, g = q_weights(values, pt)
        q = c * values["correlation"] + a * uu
        if self.asymmetric:
            q += g * vv
        return {"q": q + b * prediction["q"]}

    def update(self, values: Tensors, state: Tensors, prediction: Tensors, row: Tensors) -> Tensors:
        u = self._scores(prediction, row["y"])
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

    # The choice of engine.

    @property
    def _likelihood_unrolls(self) -> bool:
        """Scalar code grows with the cube of the assets, which plain `scan` does not."""
        return self._has_a_step and (self.assets <= MOST_UNROLLED or self.use_scan)

    @property
    def unrolled(self) -> bool:
        """Whether the unrolled engine does everything. Of a skewed model, it has only the likelihood."""
        return self._likelihood_unrolls and self.elliptical

    def log_likelihood(self, values: Tensors, series: Tensors) -> TensorVariable:
        if self.factors:
            return looped.WithoutGradient(self)(*self.space.ordered(values), *series.values())[0]
        if self._likelihood_unrolls:
            return super().log_likelihood(values, series)
        return looped.log_likelihood(self, values, series)

    def later_paths(
        self, draws: Arrays, series: Arrays, names: Sequence[str], fitted: Arrays | None, first: int
    ) -> Arrays:
        if self.unrolled:
            return super().later_paths(draws, series, names, fitted, first)
        return looped.later_paths(self, draws, series, names, fitted or series, first)

    def final_state(
        self, draws: Arrays, series: Arrays, fitted: Arrays, copies: int, rng: np.random.Generator
    ) -> Arrays:
        if self.unrolled:
            return super().final_state(draws, series, fitted, copies, rng)
        return looped.final_state(self, draws, series, fitted, copies)

    def draws_final_state(self, draws: Arrays, series: Arrays) -> bool:
        return False

    def simulate(
        self,
        draws: Arrays,
        series: Arrays,
        rng: np.random.Generator,
        *,
        like_data: bool = True,
        state: Arrays | None = None,
    ) -> Arrays:
        if self.unrolled:
            return super().simulate(draws, series, rng, like_data=like_data, state=state)
        return looped.simulate(self, draws, series, rng, like_data, state)

    def expectations(self, draws: Arrays, series: Arrays, later: Arrays, fitted: Arrays) -> Arrays:
        if self.variance.linear_in != "variance" or isinstance(self.innovations, SkewedVector):
            return {}
        if self.factors or looped.closed_at_the_end(self, series).any():
            return {}
        if self.unrolled:
            return super().expectations(draws, series, later, fitted)
        return margins_of(self).expectations(draws, series, later, fitted)

    # Fitting, and what a large model can afford.

    @property
    def wide(self) -> bool:
        return self.assets > MOST_JOINTLY

    @property
    def can_branch(self) -> bool:
        return isinstance(self.innovations, SphericalNormal | SphericalT)

    @property
    def likelihood_draws(self) -> int | None:
        return int(np.clip(1e6 // self.assets**2, 25, 200)) if self.wide else None

    def samplers(self) -> dict[str, Any]:
        if self.wide or self.factors:
            return {"auto": TwoStep, "two_step": TwoStep}
        is_slow = self.assets > MOST_UNROLLED and TwoStep.takes(self)
        return super().samplers() | {
            "two_step": TwoStep,
            "auto": JointWithAdvice if is_slow else None,
        }

    def _starts(self, series: Arrays, statistics: Arrays) -> list[Arrays]:
        """Where gradients are costly, a search starts at the sample correlation."""
        if self.unrolled:
            return []
        z = np.nan_to_num((series["y"] - statistics["y_mean"]) / statistics["y_sd"])
        moments = z.T @ z + np.eye(self.assets)
        scales = np.sqrt(moments.diagonal())
        declared = self.space.values_at(self.space.start, *statistics.values())
        values = dict(zip(self.space.values, declared, strict=True))
        return [values | {"correlation": moments / np.outer(scales, scales)}]

    # What a fit implies, under either engine.

    branches = looped.branches
    margins = predictions.marginal_probabilities
    matrices = predictions.matrices
    one_step_draws = predictions.one_step_draws
    portfolio = predictions.portfolio
    pending = predictions.pending
    day_and_carry = predictions.day_and_carry

    def driven_by_days(
        self, draws: Arrays, series: Arrays, state: Arrays, shocks: np.ndarray, rng: Any
    ) -> Arrays:
        copies = len(shocks) // len(state["level_0"])
        return stepwise.simulate(self, draws, series, state, copies, rng, shocks=shocks)

    def predictive(
        self, draws: Arrays, series: Arrays, fitted: Arrays, first: int, rng: np.random.Generator
    ) -> Predictive:
        paths = self.later_paths(draws, series, ["mean", "covariance"], fitted, first)
        mean, covariance = (x[:, :, None] for x in paths.values())
        return Predictive(np.ones(mean.shape[:3]), mean, covariance)

    def infinite_variance(self, draws: Arrays) -> np.ndarray:
        return margins_of(self).infinite_variance(draws)

    def property_dims(self, name: str) -> tuple[str, ...]:
        return () if name.startswith("dcc_") else ("asset",)

    def properties(self, draws: Arrays, statistics: Arrays) -> Arrays:
        margins = margins_of(self).properties(draws)
        if not self.dynamic:
            return margins
        values = self.space.fixed | draws
        persistence = sum(_LOADS[name] * values[name] for name in self._coefficients)
        persistence = np.broadcast_to(persistence, len(margins["persistence"]))
        return margins | {"dcc_persistence": persistence, "dcc_half_life": half_life(persistence)}

    def approximation(self, purpose: str) -> str | None:
        if purpose == "covariance" and self.copula_margins:
            return "the copula's correlation, which is a little further from zero than the returns'"
        return None
