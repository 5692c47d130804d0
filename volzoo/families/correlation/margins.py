"""All the assets' margins side by side, by draw and asset."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor.tensor as pt

from volzoo.core.family import Arrays, draw_count, repeated
from volzoo.core.graphs import shape_names, symbolic_inputs
from volzoo.families.correlation import vector_mean
from volzoo.families.correlation.innovations import MARGIN
from volzoo.families.correlation.margin import COPULA, ScoredMargin
from volzoo.native.array_ops import ArrayFunction
from volzoo.native.compiler import Function, compile_function, compile_gradient
from volzoo.native.machine import compiled_once
from volzoo.recursions import Tensors

if TYPE_CHECKING:
    from volzoo.families.correlation.family import CorrelationFamily

# A probability closer than this to one cannot be told from it.
_LEAST_TAIL = 1e-16


def _differentiated_paths(margin: ScoredMargin) -> list[str]:
    return ["score", "loglik", *["keep"] * margin.closed]


@compiled_once
def _kernels(margin: ScoredMargin) -> tuple[Function, Function]:
    inputs, values, series = symbolic_inputs(margin)
    names = _differentiated_paths(margin)
    paths = margin.filter(values, series, margin.start(values, series), names)[1]
    gradients = [x.type() for x in paths.values()]
    total = sum((x * d_x).sum() for x, d_x in zip(paths.values(), gradients, strict=True))
    return (
        compile_function(inputs, list(paths.values())),
        compile_gradient([*inputs, *gradients], total, len(margin.space.values) + 1),
    )


@dataclass(frozen=True)
class _SideBySide(ArrayFunction):
    """Maps parameters by asset, y and any regressors to the `_differentiated_paths`."""

    margin: ScoredMargin

    @property
    def data(self) -> int:
        return len(self.margin.columns()) - 1

    @cached_property
    def _place_of_y(self) -> int:
        return len(self.margin.space.values)

    def _by_rows(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [x.T if i == self._place_of_y else x for i, x in enumerate(arrays)]

    def shapes(self, *shapes: Any) -> list[Any]:
        return [shapes[self._place_of_y]] * len(_differentiated_paths(self.margin))

    def forward(self, *arrays: np.ndarray) -> Sequence[Any]:
        return [x.T for x in _kernels(self.margin)[0](*self._by_rows(arrays))]

    def backward(
        self, arrays: Sequence[np.ndarray], gradients: Sequence[np.ndarray]
    ) -> Sequence[Any]:
        found = _kernels(self.margin)[1](*self._by_rows(arrays), *(x.T for x in gradients))
        return self._by_rows(found[1:])


class Margins:
    """All that a family's assets do on their own, by draw and asset.

    It runs one `margin`, a family of one series, which has a *row* for each draw and asset.
    """

    def __init__(self, family: CorrelationFamily) -> None:
        self.family = family
        own = family.copula_margins
        joint = family.innovations
        self.margin = ScoredMargin(
            mean=family.mean,
            variance=family.variance,
            innovations=own or getattr(joint, "base", joint),
            initial_variance=family.initial_variance,
            given_start="initial_variance" in family.space.declared,
            gaps=family.gaps,
            closed=family.closed,
            copula=joint if own else None,
            use_scan=family.use_scan,
            _revision=family._revision,
        )
        shape = [p.name for p in own.parameters()] if own else []
        # The family's name for each of the margin's parameters.
        self.names = {
            k: MARGIN + k if k in shape else k.removeprefix(COPULA)
            for k in self.margin.space.values
        }

    def rows(self, draws: Arrays, count: int | None = None) -> Arrays:
        """Return the margin's draws, one for each asset, in `count` copies of the draws in all."""
        values, distinct = self.family.space.per_period(draws), draw_count(draws)
        size, rows = (distinct, (count or distinct) // distinct, self.family.assets), {}
        declared = self.margin.space.declared
        for name, theirs in self.names.items():
            shape = declared[name].shape
            by_asset = values[theirs].reshape(len(values[theirs]), 1, -1, *shape)
            rows[name] = np.broadcast_to(by_asset, size + shape).reshape(-1, *shape)
        return rows

    def flatten_batch(self, x: np.ndarray, count: int) -> np.ndarray:
        """Turn an array by time and asset, perhaps for each of `count` draws, into rows."""
        return np.broadcast_to(x, (count, *x.shape[-2:])).mT.reshape(-1, x.shape[-2])

    def unflatten_batch(self, rows: np.ndarray) -> np.ndarray:
        """Return an array by draw, time and asset."""
        return rows.reshape(-1, self.family.assets, rows.shape[1]).mT

    def by_asset(self, rows: np.ndarray) -> np.ndarray:
        return rows.reshape(-1, self.family.assets, *rows.shape[1:])

    def _series(self, draws: Arrays, series: Arrays, fitted: Arrays) -> tuple[Arrays, Any]:
        """Return the margin's series by row, and the vector mean that was taken out of its y."""
        values = self.family.space.fixed | draws
        lagged = vector_mean.of_the_past(self.family, values, series["y"], fitted["y"])
        return series | {"y": self.flatten_batch(series["y"] - lagged, draw_count(draws))}, lagged

    def _whole_and_early(self, draws: Arrays, series: Arrays, fitted: Arrays) -> list[Any]:
        """Return `_series`, and between its two parts the margin's series for the fitted days."""
        whole, lagged = self._series(draws, series, fitted)
        return [
            whole,
            whole if fitted is series else self._series(draws, fitted, fitted)[0],
            lagged,
        ]

    def graphs(self, values: Tensors, series: Tensors) -> Tensors:
        """Return the `_differentiated_paths` by time and asset, as tensors."""
        y, declared = series["y"], self.margin.space.declared
        by_asset = [
            values[theirs] + np.zeros((self.family.assets, *declared[name].shape))
            for name, theirs in self.names.items()
        ]
        y = pt.specify_shape(y - vector_mean.as_a_graph(self.family, values, y), y.type.shape)
        paths = _SideBySide(self.margin)(*by_asset, *(series | {"y": y}).values())
        return dict(zip(_differentiated_paths(self.margin), paths, strict=True))

    def paths(self, draws: Arrays, series: Arrays, fitted: Arrays, names: Sequence[str]) -> Arrays:
        """Return the margins' paths by draw, time and asset."""
        whole, early, lagged = self._whole_and_early(draws, series, fitted)
        paths = self.margin.paths(self.rows(draws), whole, names, early)
        return {
            name: self.unflatten_batch(x) + (lagged if name in ("location", "mean") else 0)
            for name, x in paths.items()
        }

    def first_state(self, draws: Arrays, series: Arrays, like_data: bool) -> Arrays:
        whole, _ = self._series(draws, series, series)
        rows = self.margin.first_state(self.rows(draws), whole, like_data)
        memory = vector_mean.first_memory(self.family, series["y"], draw_count(draws))
        return {name: self.by_asset(x) for name, x in rows.items()} | memory

    def final_state(self, draws: Arrays, series: Arrays, fitted: Arrays) -> Arrays:
        whole, early, _ = self._whole_and_early(draws, series, fitted)
        # A margin's state is not random, so the generator is not used.
        rows = self.margin.final_state(self.rows(draws), whole, early, 1, np.random.default_rng(0))
        values = self.family.space.fixed | draws
        memory = vector_mean.last_memory(self.family, values, series["y"], draw_count(draws))
        return {name: self.by_asset(x) for name, x in rows.items()} | memory

    @cached_property
    def _state_names(self) -> list[str]:
        _, values, series = symbolic_inputs(self.margin)
        return list(self.margin.start(values, series))

    def state_rows(self, state: Arrays, copies: int) -> Arrays:
        """Return the margin's part of the family's states, by row, for so many paths from each."""
        own = repeated({name: state[name] for name in self._state_names}, copies)
        return {name: x.reshape(-1, *x.shape[2:]) for name, x in own.items()}

    def residuals_of(self, scores: np.ndarray, values: Arrays) -> np.ndarray:
        """Return the standardised residuals that have these scores."""
        if not self.family.copula_margins:
            return scores
        copula = self.family.innovations
        shape = {name: values[name][..., None] for name in shape_names(copula)}
        below = copula.distribution(scores, shape).clip(1e-300, 1 - _LEAST_TAIL)
        return self.family.margin_innovations.inverse_distribution(below, values)

    def driven(self, draws: Arrays, series: Arrays, state: Arrays, scores: np.ndarray) -> Arrays:
        """Simulate with scores by state, copy, time and asset. The paths have one axis for both."""
        values, (starts, copies, periods, assets) = (
            self.family.space.per_period(draws),
            scores.shape,
        )
        residuals = self.residuals_of(scores.reshape(starts, -1, assets), values)
        shocks = self.flatten_batch(residuals.reshape(-1, periods, assets), starts * copies)
        paths = self.margin.driven(
            self.rows(draws, starts * copies),
            series | {"y": np.zeros(periods)},
            self.state_rows(state, copies),
            {"shock": shocks},
        )
        paths = {name: self.unflatten_batch(x).copy() for name, x in paths.items()}
        vector_mean.add_to_paths(self.family, paths, values, state)
        return paths

    def expectations(self, draws: Arrays, series: Arrays, later: Arrays, fitted: Arrays) -> Arrays:
        whole, early, _ = self._whole_and_early(draws, series, fitted)
        ahead = later | {"y": np.zeros(len(later["y"]))}
        found = self.margin.expectations(self.rows(draws), whole, ahead, early)
        return {name: self.unflatten_batch(x) for name, x in found.items()}

    def infinite_variance(self, draws: Arrays) -> np.ndarray:
        return self.by_asset(self.margin.infinite_variance(self.rows(draws)))

    def properties(self, draws: Arrays) -> Arrays:
        units = {name: np.ones(x.type.shape) for name, x in self.margin.space.statistics.items()}
        found = self.margin.properties(self.rows(draws), units)
        return {name: self.by_asset(x) for name, x in found.items() if name != "kurtosis"}


@compiled_once
def margins_of(family: CorrelationFamily) -> Margins:
    return Margins(family)
