"""Families whose predictive distribution mixes one location and scale for each regime."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from volzoo.core.abilities import Regimes
from volzoo.core.family import (
    Arrays,
    Predictive,
    draw_count,
)
from volzoo.core.filtered_family import FilteredFamily
from volzoo.core.graphs import one_period_on
from volzoo.core.hints import Layout, SearchHints
from volzoo.families.shared import decoding
from volzoo.families.shared.markov_chain import REGRESSORS, Chain
from volzoo.inference.samplers.tempering import Tempering
from volzoo.recursions import Tensors

TINY = 1e-300
COLLAPSED = "a filter that collapses the past regimes at each step"


def kronecker(left: Any, right: Any) -> Any:
    """Return the transition matrix of two independent chains run together."""
    product = left[..., :, None, :, None] * right[..., None, :, None, :]
    shape = product.type.shape if isinstance(product, TensorVariable) else product.shape
    return product.reshape((*shape[:-4], shape[-4] * shape[-3], shape[-2] * shape[-1]))


@dataclass(frozen=True, kw_only=True)
class MixtureFamily(FilteredFamily, Regimes):
    """Regimes follow independent Markov chains, which start from their stationary distributions.

    The state holds `filtered`, the last period's probabilities over the chains' joint regimes. A
    prediction holds `predicted`, this period's, and the `weight`, `location` and `scale` of each
    of the mixture's components.
    """

    @abstractmethod
    def chains(self) -> Sequence[Chain]: ...

    @property
    def pasts(self) -> int:
        """How many combinations of earlier regimes the state tells apart, after the newest."""
        return 1

    def samplers(self) -> dict[str, Any]:
        return super().samplers() | ({"auto": Tempering} if self.regime_dims() else {})

    @property
    def layout(self) -> Layout:
        layout, chains = super().layout, self.chains()
        regimes = {chain.dim: () for chain in chains}
        probabilities = {f"{chain.dim}_probability": (f"next_{chain.dim}",) for chain in chains}
        return replace(
            layout,
            width=math.prod(chain.size for chain in chains) * self.pasts,
            coords={dim: range(size) for chain in chains for dim, size in chain.dims.items()},
            path_dims={**layout.path_dims, **regimes, **probabilities},
        )

    @property
    def search(self) -> SearchHints:
        return SearchHints(tries=12, start_at_mode=True)

    @property
    def lacks(self) -> set[type]:
        return super().lacks | (set() if self.regime_dims() else {Regimes})

    def regime_dims(self) -> list[str]:
        return [chain.dim for chain in self.chains() if chain.size > 1]

    def transition(self, values: Tensors, row: Tensors | None = None) -> TensorVariable:
        return reduce(
            kronecker, [pt.as_tensor(chain.matrix(values, row)) for chain in self.chains()]
        )

    def stationary(self, values: Tensors, series: Tensors | None = None) -> TensorVariable:
        """Return the stationary distribution, under the first row of any regressors."""
        first = {name: x[0] for name, x in (series or {}).items()}
        rows = [chain.stationary(values, first)[None, :] for chain in self.chains()]
        return reduce(kronecker, rows)[0]

    def mixture(self, values: Tensors, weight: Any, location: Any, scale: Any) -> Tensors:
        """Return a prediction with these components."""
        location, scale = (x + np.zeros(weight.type.shape) for x in (location, scale))
        z_mean, z_variance = self.innovations.mean_and_variance(values)
        means = location + scale * z_mean
        mean = (weight * means).sum()
        variance = (weight * (scale**2 * z_variance + (means - mean) ** 2)).sum()
        return {
            "weight": weight,
            "location": location,
            "scale": scale,
            "mean": mean,
            "variance": variance,
        }

    def standardised(self, values: Tensors, prediction: Tensors, y: Any) -> tuple[Any, Any]:
        """Return each component's log density of its standardised residual, and its scale."""
        z = (y - prediction["location"]) / prediction["scale"]
        return self.innovations.log_density(z, values), prediction["scale"]

    def densities(self, values: Tensors, prediction: Tensors, y: Any) -> tuple[Any, Any]:
        """Return each component's density over a common factor, and that factor's logarithm."""
        # Dividing by the scales is quicker than taking their logarithms.
        logs, scales = self.standardised(values, prediction, y)
        largest = disconnected_grad(logs.max())
        return pt.exp(logs - largest) / scales + TINY, largest

    def density(self, values: Tensors, prediction: Tensors, y: TensorVariable) -> TensorVariable:
        densities, largest = self.densities(values, prediction, y)
        return pt.log((prediction["weight"] * densities).sum()) + largest

    def posterior_weights(self, values: Tensors, prediction: Tensors, y: Any) -> TensorVariable:
        joint = prediction["weight"] * self.densities(values, prediction, y)[0]
        return joint * (1 / joint.sum())

    def simulate(
        self,
        draws: Arrays,
        series: Arrays,
        rng: np.random.Generator,
        *,
        like_data: bool = True,
        state: Arrays | None = None,
    ) -> Arrays:
        paths = super().simulate(draws, series, rng, like_data=like_data, state=state)
        return paths | {dim: paths[dim].astype(np.int64) for dim in self.regime_dims()}

    def predictive(
        self, draws: Arrays, series: Arrays, fitted: Arrays, first: int, rng: np.random.Generator
    ) -> Predictive:
        paths = self.paths(draws, series, ["weight", "location", "scale"], fitted, rng)
        parts = (x.reshape(*x.shape[:2], -1)[:, first:] for x in paths.values())
        return Predictive.of_one_series(*parts)

    def expectations(self, draws: Arrays, series: Arrays, later: Arrays, fitted: Arrays) -> Arrays:
        predicted = self.paths(draws, one_period_on(self, series, later), ["predicted"], fitted)[
            "predicted"
        ]
        matrices, rows = (
            self._joint_matrices(draws, later, len(predicted)),
            [self._newest(predicted[:, -1:])],
        )
        for t in range(1, len(later["y"])):
            rows.append(rows[-1] @ (matrices if matrices.ndim == 3 else matrices[:, t]))
        margins = self._by_chain(np.concatenate(rows, axis=1))
        return {f"{dim}_probability": margins[dim] for dim in self.regime_dims()}

    def _joint_matrices(self, draws: Arrays, series: Arrays, count: int) -> np.ndarray:
        return reduce(kronecker, [self._matrices(draws, series, x, count) for x in self.chains()])

    def _matrices(self, draws: Arrays, series: Arrays, chain: Chain, count: int) -> np.ndarray:
        """Return a matrix for each draw, and for each period too if the chain has regressors."""
        if not chain.regressors:
            matrix = chain.matrix(self.space.fixed | draws)
            return np.array(np.broadcast_to(matrix, (count, chain.size, chain.size)), order="C")
        rows = np.expand_dims(series[REGRESSORS], (-2, -3) if chain.size > 2 else -2)
        matrices = chain.matrix(self.space.per_period(draws), {REGRESSORS: rows}, np)
        return np.array(np.broadcast_to(matrices, (count, *matrices.shape[1:])), order="C")

    def _newest(self, joint: np.ndarray) -> np.ndarray:
        return (
            joint.reshape(*joint.shape[:2], -1, self.pasts).sum(axis=3) if self.pasts > 1 else joint
        )

    def forward_pass(self, draws: Arrays, series: Arrays) -> list[np.ndarray]:
        """Return the predicted and the filtered probabilities, and the joint transition matrices."""
        paths = FilteredFamily.paths(self, draws, series, ["predicted", "next_filtered"])
        matrices = self._joint_matrices(draws, series, len(paths["predicted"]))
        return [np.array(x, order="C") for x in (*paths.values(), matrices)]

    def regime_probabilities(self, draws: Arrays, series: Arrays, kind: str) -> Arrays:
        predicted, filtered, matrices = self.forward_pass(draws, series)
        joint = {"predicted": predicted, "filtered": filtered}.get(kind)
        return self._by_chain(
            self._newest(decoding.smooth(predicted, filtered, matrices) if joint is None else joint)
        )

    def _by_chain(self, joint: np.ndarray) -> Arrays:
        table = joint.reshape(*joint.shape[:2], *(chain.size for chain in self.chains()))
        axes = set(range(2, table.ndim))
        return {x.dim: table.sum(axis=tuple(axes - {i})) for i, x in enumerate(self.chains(), 2)}

    def regime_paths(
        self, draws: Arrays, series: Arrays, rng: np.random.Generator | None
    ) -> Arrays:
        predicted, filtered, matrices = self.forward_pass(draws, series)
        if rng is None:
            joint = decoding.most_likely(predicted, filtered, matrices)
        else:
            joint = decoding.sample_backward(filtered, matrices, rng.random(filtered.shape[:2]))
        paths = np.unravel_index(
            joint.ravel() // self.pasts, [chain.size for chain in self.chains()]
        )
        return {
            x.dim: path.reshape(joint.shape) for x, path in zip(self.chains(), paths, strict=True)
        }

    def properties(self, draws: Arrays, statistics: Arrays) -> Arrays:
        switching = [chain for chain in self.chains() if chain.size > 1]
        count = draw_count(draws)
        typical = {k: statistics[f"{k}_mean"][None] for k in self.columns() if k == REGRESSORS}
        matrices = (self._matrices(draws, typical, chain, count) for chain in switching)
        tables = [
            x.properties(m.reshape(count, x.size, x.size))
            for x, m in zip(switching, matrices, strict=True)
        ]
        return {name: values for table in tables for name, values in table.items()}

    def property_dims(self, name: str) -> tuple[str, ...]:
        chain = next(x for x in reversed(self.chains()) if name.startswith(x.prefix))
        return tuple(chain.dims) if name.endswith("first_passage_time") else (chain.dim,)

    def cautions(self, draws: Arrays, series: Arrays) -> list[str]:
        messages = []
        for dim, probabilities in self.regime_probabilities(draws, series, "smoothed").items():
            mean = probabilities.mean(axis=0)
            messages += [
                f"The data never clearly visit {dim.replace('_', ' ')} {k}: it is never the likeliest, "
                f"with a probability of at most {mean[:, k].max():.2f}. Its parameters mean little; "
                "try fewer regimes."
                for k in sorted(set(range(mean.shape[1])) - set(mean.argmax(axis=1).tolist()))
            ]
        return messages
