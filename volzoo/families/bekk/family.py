"""BEKK (Engle and Kroner, 1995), with the asymmetry of Kroner and Ng (1998)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.core.abilities import Spillovers, WholeDays
from volzoo.core.family import (
    Arrays,
    Family,
    draw_count,
    repeated,
)
from volzoo.core.filtered_family import FilteredFamily
from volzoo.core.hints import Layout, Lift, SearchHints
from volzoo.equations.mean import MeanEquation
from volzoo.families.bekk.parameters import WEIGHTS, coefficients, intercept
from volzoo.families.shared.half_life import half_life
from volzoo.innovations.spherical import Spherical
from volzoo.parameters import Parameter
from volzoo.recursions import Tensors

KINDS = ("scalar", "diagonal", "full")
# Nearer to one than this, a persistence leaves the long-run covariance to rounding errors.
_STABLE_BELOW = 1 - 1e-10


@dataclass(frozen=True, kw_only=True)
class Bekk(FilteredFamily, Spillovers, WholeDays):
    """Hₜ = Ω + A' e e' A + G' Hₜ₋₁ G + B' v v' B, with the last residual e and its negative part v."""

    innovations: Spherical
    mean: MeanEquation
    kind: str = "full"
    asymmetric: bool = False
    stationary: bool = True
    initial_covariance: tuple[tuple[float, ...], ...] | None = None

    def _through(self, matrix: Any, x: Any) -> Any:
        """Return M' x for each vector along the last axis of x."""
        return x @ matrix if self.kind == "full" else x * matrix

    def _next(self, values: Tensors, past: Any, news: dict[str, Any]) -> Tensors:
        """Return the state, given what the matrices other than G add."""
        carried = self._through(values["g"], self._through(values["g"], past).T)
        return {"covariance": self._omega(values) + carried + sum(news.values())}

    def update(self, values: Tensors, state: Tensors, prediction: Tensors, row: Tensors) -> Tensors:
        residual = row["y"] - prediction["mean"]
        shocks = {"a": residual, "b": pt.switch(residual < 0, residual, 0.0)}
        effects = {k: self._through(values[k], x) for k, x in shocks.items() if k in self._names}
        news = {k: x[:, None] * x for k, x in effects.items()}
        following = self._next(values, prediction["covariance"], news)
        return following | self.mean.advance(values, state, residual)

    def skip(self, values: Tensors, state: Tensors, prediction: Tensors) -> Tensors:
        past = prediction["covariance"]
        news = {
            k: WEIGHTS[k] * self._through(values[k], self._through(values[k], past).T)
            for k in self._names[1:]
        }
        return self._next(values, past, news) | self.mean.advance(
            values, state, 0 * prediction["mean"]
        )

    def predict(self, values: Tensors, state: Tensors, row: Tensors) -> Tensors:
        rows, columns = np.indices((self.assets,) * 2)
        # Reading one triangle halves the compiled work.
        covariance = state["covariance"][np.maximum(rows, columns), np.minimum(rows, columns)]
        covariance = pt.specify_shape(covariance, rows.shape)
        variance = pt.specify_shape(pt.diag(covariance), self.assets)
        mean = self.mean.regression(values, row, None) + self.mean.forecast_deviation(state)
        return {
            "mean": mean + 0 * variance,
            "variance": variance,
            "covariance": covariance,
            "correlation": covariance / pt.sqrt(variance[:, None] * variance),
            "factor": pt.linalg.cholesky(covariance),
        }

    def density(self, values: Tensors, prediction: Tensors, y: TensorVariable) -> TensorVariable:
        z = pt.linalg.solve_triangular(prediction["factor"], y - prediction["mean"], lower=True)
        return self.innovations.log_vector(z, values) - pt.log(pt.diag(prediction["factor"])).sum()

    def _omega(self, values: Any) -> Any:
        roots = values["omega"] ** 0.5
        return values["omega_correlation"] * roots[..., None] * roots[..., None, :]

    def initial_state(self, values: Tensors, series: Tensors) -> Tensors:
        residuals = self.mean.residuals(values, series)
        moments = (residuals[:, :, None] * residuals[:, None, :]).sum(axis=0)
        first = moments / residuals.shape[0].astype("float64")
        if self.initial_covariance is not None:
            first = pt.as_tensor(np.array(self.initial_covariance))
        return {"covariance": first} | self.mean.initial_state(values, series["y"][0])

    def first_state(self, draws: Arrays, series: Arrays, like_data: bool) -> Arrays:
        state = super().first_state(draws, series, True)
        return (
            state
            if like_data or self.initial_covariance
            else state | {"covariance": self._long_run(draws)}
        )

    def shock_columns(self) -> dict[str, tuple[int, ...]]:
        return {"shock": (self.assets,)}

    def shocks(self, values: Arrays, size: tuple[int, int], rng: np.random.Generator) -> Arrays:
        return {"shock": self.innovations.random_vectors(rng, size, values)}

    def _residual(self, prediction: Tensors, shock: TensorVariable) -> TensorVariable:
        return (prediction["factor"] * shock).sum(axis=1)

    def generate(self, values: Tensors, state: Tensors, row: Tensors) -> tuple[Tensors, Tensors]:
        prediction = self.predict(values, state, row)
        y = prediction["mean"] + self._residual(prediction, row["shock"])
        paths = {"y": y} | {name: x for name, x in prediction.items() if name != "factor"}
        return self.update(values, state, prediction, row | {"y": y}), paths

    def driven_by_days(
        self, draws: Arrays, series: Arrays, state: Arrays, shocks: np.ndarray, rng: Any
    ) -> Arrays:
        copies = len(shocks) // len(state["covariance"])
        by_days = _BekkOnResiduals(**{x.name: getattr(self, x.name) for x in fields(self)})
        draws, state = repeated(draws, copies), repeated(state, copies)
        paths = by_days.driven(draws, series, state, {"shock": shocks})
        moments = {name: paths[name] for name in ("y", "mean", "variance")}
        return moments | {"day_sd": np.sqrt(paths["variance"])}

    def day_and_carry(
        self, draws: Arrays, series: Arrays, fitted: Arrays, first: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray, None]]:
        paths = self.later_paths(draws, series, ["mean", "variance"], fitted, first)
        return ((mean, np.sqrt(x), None) for mean, x in zip(*paths.values(), strict=True))

    @property
    def layout(self) -> Layout:
        return replace(super().layout, title="BEKK")

    @property
    def search(self) -> SearchHints:
        return SearchHints(tries=2, start_at_mode=True, nested=self._nested)

    @property
    def assets(self) -> int:
        return self.innovations.dimension

    @property
    def _names(self) -> list[str]:
        return list(WEIGHTS)[: 2 + self.asymmetric]

    def columns(self) -> dict[str, tuple[int, ...]]:
        return {"y": (self.assets,)} | (
            {"exog": (count,)} if (count := self.mean.regressors) else {}
        )

    def parameters(self) -> Sequence[Parameter]:
        return [
            *self.mean.parameters({"asset": self.assets}),
            *intercept(self.assets),
            *coefficients(self.kind, self._names, self.assets, self.stationary),
            *self.innovations.parameters(),
        ]

    def _nested(self) -> list[tuple[Family, Lift]]:
        if self.kind == "scalar" or set(self._names) & set(self.space.fixed):
            return []
        widen: Any = np.diag if self.kind == "full" else np.ones(self.assets).__mul__
        smaller = replace(self, kind=KINDS[KINDS.index(self.kind) - 1])
        return [(smaller, lambda x: x | {name: widen(x[name]) for name in self._names})]

    def _transition(self, draws: Arrays, names: Sequence[str]) -> np.ndarray:
        """Return, by draw, the matrix that takes a flattened H to its part in the next one's mean."""
        values, total = self.space.per_period(draws), np.zeros((1, *[self.assets**2] * 2))
        for name in names:
            x = values[name][:, 0]
            x = x if self.kind == "full" else x.reshape(len(x), -1, 1) * np.eye(self.assets)
            pairs = np.einsum("dki,dlj->dijkl", x, x).reshape(-1, *total.shape[1:])
            total = total + WEIGHTS[name] * pairs
        return np.broadcast_to(total, (draw_count(draws), *total.shape[1:]))

    def _long_run(self, draws: Arrays) -> np.ndarray:
        """Return the unconditional covariance, or Ω where there is none."""
        transition = self._transition(draws, self._names)
        omega = self._omega(self.space.per_period(draws)).reshape(-1, self.assets**2, 1)
        stable = np.abs(np.linalg.eigvals(transition)).max(axis=1) < _STABLE_BELOW
        gaps = np.eye(self.assets**2) - transition * stable[:, None, None]
        return np.linalg.solve(gaps, omega).reshape(-1, self.assets, self.assets)

    def properties(self, draws: Arrays, statistics: Arrays) -> Arrays:
        persistence = np.abs(np.linalg.eigvals(self._transition(draws, self._names))).max(axis=1)
        covariance = np.where(
            persistence[:, None, None] < _STABLE_BELOW, self._long_run(draws), np.inf
        )
        return {
            "persistence": persistence,
            "half_life": half_life(persistence),
            "unconditional_covariance": covariance,
        }

    def property_dims(self, name: str) -> tuple[str, ...]:
        return ("asset", "other_asset") if name == "unconditional_covariance" else ()

    def _carried(
        self, draws: Arrays, first: np.ndarray, horizon: int, added: Any = 0.0
    ) -> np.ndarray:
        """Return expected matrices by draw and horizon, from the `first` by draw and any other axis."""
        transition = self._transition(draws, self._names)
        steps = [first.reshape(len(first), -1, self.assets**2)]
        for _ in range(horizon - 1):
            steps.append(added + steps[-1] @ transition.mT)
        return np.stack(steps, axis=1).reshape(len(first), horizon, *first.shape[1:])

    def expectations(self, draws: Arrays, series: Arrays, later: Arrays, fitted: Arrays) -> Arrays:
        if self.approximation("spillovers"):
            return {}
        first = self.final_state(draws, series, fitted, 1, np.random.default_rng(0))["covariance"]
        omega = self._omega(self.space.per_period(draws)).reshape(-1, 1, self.assets**2)
        return {"variance": self._carried(draws, first, len(later["y"]), omega).diagonal(0, -2, -1)}

    def responses(self, draws: Arrays, change: np.ndarray, horizon: int) -> np.ndarray:
        flat = change.reshape(*change.shape[:2], -1)
        first = flat @ self._transition(draws, self._names[1:]).mT
        return self._carried(draws, first.reshape(change.shape), horizon).diagonal(0, -2, -1)

    def approximation(self, purpose: str) -> str | None:
        if purpose == "spillovers" and self.asymmetric and self.kind == "full":
            return (
                "half of e e' for the product of the negative parts, which is exact on the diagonal"
            )
        return None


@dataclass(frozen=True, kw_only=True)
class _BekkOnResiduals(Bekk):
    """Its shocks are each asset's own standardised residuals, which are correlated already."""

    def _residual(self, prediction: Tensors, shock: TensorVariable) -> TensorVariable:
        return pt.sqrt(prediction["variance"]) * shock
