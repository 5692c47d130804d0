"""The factor model with constant variances."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.core.abilities import WholeDays
from volzoo.core.family import (
    Arrays,
    draw_count,
    repeated,
)
from volzoo.core.filtered_family import FilteredFamily
from volzoo.core.hints import Layout, SearchHints
from volzoo.equations.mean import MeanEquation
from volzoo.families.factor import reopenings
from volzoo.families.factor.family import FactorFamily
from volzoo.families.factor.gibbs import FactorGibbs
from volzoo.families.factor.structure import FACTOR_PATHS, Structure
from volzoo.parameters import Parameter
from volzoo.recursions import Tensors

_PARTS = ("loadings", "factor_variance", "noise_variance")


@dataclass(frozen=True, kw_only=True)
class StaticFactors(FactorFamily, FilteredFamily, WholeDays):
    """Periods are independent, but for what closed markets carry. The step leaves that out."""

    mean: MeanEquation
    structure: Structure

    def parameters(self) -> Sequence[Parameter]:
        variances = [self.structure.variance(name) for name in _PARTS[1:]]
        return [
            *self.mean.parameters(self.structure.by_asset),
            self.structure.loadings(),
            *variances,
        ]

    def columns(self) -> dict[str, tuple[int, ...]]:
        return {"y": (self.structure.assets,)}

    @property
    def layout(self) -> Layout:
        layout = super().layout
        return replace(layout, path_dims={**layout.path_dims, **FACTOR_PATHS})

    @property
    def search(self) -> SearchHints:
        return SearchHints(
            start_at_mode=True, starts=lambda series, _: [self.structure.rough_fit(series["y"])]
        )

    def samplers(self) -> dict[str, Any]:
        return super().samplers() | {"gibbs": FactorGibbs}

    def initial_state(self, values: Tensors, series: Tensors) -> dict[str, TensorVariable]:
        return {"nothing": pt.constant(0.0, dtype="float64")} | self.structure.no_gap()

    def parts(self, values: Any) -> list[Any]:
        """Return the mean, the loadings, and the variances of the factors and of the noise."""
        return [values.get("mu", 0.0), *(values[name] for name in _PARTS)]

    def predict(self, values: Tensors, state: Tensors, row: Tensors) -> Tensors:
        return self.structure.moments(*self.parts(values))

    def density(self, values: Tensors, prediction: Tensors, y: TensorVariable) -> TensorVariable:
        mean, loadings, factor, noise = self.parts(values)
        return self.structure.density(y, mean, loadings, pt.log(factor), pt.log(noise))

    def step(self, values: Tensors, state: Tensors, row: Tensors) -> tuple[Tensors, Tensors]:
        prediction = self.predict(values, state, row)
        following, y = self.structure.one_day(state, row["y"])
        return following, prediction | {"loglik": self.density(values, prediction, y)}

    def update(self, values: Tensors, state: Tensors, prediction: Tensors, row: Tensors) -> Tensors:
        return state

    def skip(self, values: Tensors, state: Tensors, prediction: Tensors) -> Tensors:
        return state

    def shock_columns(self) -> dict[str, tuple[int, ...]]:
        return {"shock": (self.structure.factors + self.structure.assets,)}

    def shocks(self, values: Arrays, size: tuple[int, int], rng: np.random.Generator) -> Arrays:
        return {"shock": rng.standard_normal(size + self.shock_columns()["shock"])}

    def generate(self, values: Tensors, state: Tensors, row: Tensors) -> tuple[Tensors, Tensors]:
        mean, loadings, factor, noise = self.parts(values)
        return state, self.structure.emit(mean, loadings, factor, noise, row["shock"])

    def states(self, draws: Arrays, series: Arrays, kind: str) -> tuple[np.ndarray, np.ndarray]:
        mean, *rest = self.parts(self.space.per_period(draws))
        scores, covariance = self.structure.scores(self.structure.daily(series["y"]) - mean, *rest)
        return scores, np.broadcast_to(covariance.diagonal(0, -2, -1), scores.shape)

    def driven_by_days(
        self, draws: Arrays, series: Arrays, state: Arrays, shocks: np.ndarray, rng: Any
    ) -> Arrays:
        copies = len(shocks) // len(state["nothing"])
        day = self.structure.moments(*self.parts(self.space.per_period(draws)))
        size = len(state["nothing"]), *shocks.shape[1:]
        paths = {k: np.broadcast_to(day[k], size).repeat(copies, 0) for k in ("mean", "variance")}
        paths["day_sd"] = np.sqrt(paths["variance"])
        paths["y"] = paths["mean"] + paths["day_sd"] * shocks
        return reopenings.spanning_paths(paths, series, repeated(state, copies), rng)

    def day_and_carry(
        self, draws: Arrays, series: Arrays, fitted: Arrays, first: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray | None]]:
        paths = self.later_paths(draws, series, ["mean", "covariance"], fitted, first)
        for mean, whole, day in zip(*paths.values(), self._days(draws)[1], strict=True):
            yield mean, np.broadcast_to(np.sqrt(day.diagonal()), mean.shape), whole - day

    # What closed markets add.

    def log_likelihood(self, values: Tensors, series: Tensors) -> TensorVariable:
        terms = super().log_likelihood(values, series)
        return self.with_the_carry(terms, series["y"], *self.parts(values))

    def _days(self, draws: Arrays) -> tuple[np.ndarray, np.ndarray]:
        """Return one day's mean and covariance matrix, by draw."""
        day = self.structure.moments(*self.parts(self.space.per_period(draws)))
        size = draw_count(draws), self.structure.assets
        covariances = np.broadcast_to(day["covariance"][:, 0], (*size, size[1]))
        return reopenings.means_by_draw(self.space.fixed | draws, *size), covariances

    def later_paths(
        self, draws: Arrays, series: Arrays, names: Sequence[str], fitted: Arrays | None, first: int
    ) -> Arrays:
        paths = super().later_paths(draws, series, names, fitted, first)
        if not self.structure.closed:
            return paths
        gaps = reopenings.Gaps(series["y"])
        for i, (mu, covariance) in enumerate(zip(*self._days(draws), strict=True)):
            own = {name: x[i] for name, x in paths.items()}
            for carried in gaps.carried(mu, reopenings.constant(covariance)):
                reopenings.add_to_moments(own, carried, first)
        return paths

    def final_state(
        self, draws: Arrays, series: Arrays, fitted: Arrays, copies: int, rng: np.random.Generator
    ) -> Arrays:
        state = super().final_state(draws, series, fitted, copies, rng)
        if not self.structure.closed:
            return state
        mus, covariances = self._days(draws)
        dailies = [reopenings.constant(x) for x in covariances]
        return state | reopenings.Gaps(series["y"]).last_state(mus, dailies, copies)

    def draws_final_state(self, draws: Arrays, series: Arrays) -> bool:
        return False
