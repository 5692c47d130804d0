"""Kim's filter, and that of Harvey, Ruiz and Sentana, for a vector of observations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from volzoo.core.abilities import SeveralAssets
from volzoo.core.family import (
    Arrays,
    Predictive,
)
from volzoo.core.future import Future
from volzoo.core.hints import DataRules, Layout
from volzoo.families.state_space.family import StateSpace
from volzoo.families.state_space.system import VAGUE, outer, times
from volzoo.parameters import Known, Parameter, between
from volzoo.parameters.correlation import correlation_parameter
from volzoo.parameters.loadings import UnitLowerTriangular
from volzoo.recursions import Tensors


def _product(left: Any, right: Any) -> Any:
    return (left[..., :, :, None] * right[..., None, :, :]).sum(axis=-2)


def _whitened(factor: Any, x: Any) -> Any:
    """Solve with a Cholesky factor, for each vector along the last axis of x."""
    return pt.linalg.solve_triangular(factor, x, lower=True, b_ndim=1)


def _moments(mean: Any, covariance: Any) -> Tensors:
    variance = (covariance * np.eye(covariance.type.shape[-1])).sum(axis=-1)
    correlation = covariance / pt.sqrt(outer(variance))
    return {
        "mean": mean,
        "variance": variance,
        "covariance": covariance,
        "correlation": correlation,
    }


@dataclass(frozen=True, kw_only=True)
class VectorStateSpace(StateSpace, SeveralAssets):
    """yₜ = Hₜ βₜ + `coef` exogₜ + eₜ. A row of the series ``design`` holds the rows of Hₜ in turn.

    With `arch`, e and v each have a common ARCH shock, and the state holds their expected squares.
    """

    assets: int

    def columns(self) -> dict[str, tuple[int, ...]]:
        return super().columns() | {
            "y": (self.assets,),
            "design": (self.assets * self.system.size,),
        }

    def _by_asset(self, cells: Any) -> Any:
        return cells.reshape((self.assets, self.system.size))

    @property
    def layout(self) -> Layout:
        layout = super().layout
        return replace(layout, width=layout.width * self.assets**2)

    @property
    def data_rules(self) -> DataRules:
        return replace(super().data_rules, allows_missing=False)

    def statistics(self, series: Mapping[str, np.ndarray]) -> Arrays:
        # A cell of H that is always zero must have no size.
        return super().statistics(series) | {"design_sd": (series["design"] ** 2).mean(0) ** 0.5}

    def _reach(self, squares: Any, y_squares: Any) -> Any:
        """Return the square of how far each state moves y, in y's own size."""
        reach = (self._by_asset(squares) / y_squares[:, None]).sum(axis=0)
        return pt.switch(reach > 0, reach, (1 / y_squares).sum() / self.assets)

    def _state_unit(self, known: Known) -> Any:
        reach = self._reach(known["design_sd"] ** 2, known["y_sd"] ** 2)
        return 1 / pt.sqrt(times(np.array(self.system.selection).T ** 2, reach))

    def _first_state(self, series: Tensors) -> tuple[Any, Any]:
        if self.system.first_covariance is not None:
            return super()._first_state(series)
        sums = ((series[name] ** 2).sum(axis=0) for name in ("design", "y"))
        return np.zeros(self.system.size), np.eye(self.system.size) * VAGUE / self._reach(
            *sums
        ) ** 0.5

    def _common_shock(self, prefix: str, dims: dict[str, int], unit: Any) -> list[Parameter]:
        (size,) = dims.values()
        declared = [
            Parameter(
                f"{prefix}common_sigma",
                between(0.0, None, closed=True),
                pm.HalfNormal.dist(1),
                "at least 0",
                0.1 if prefix else 0.4,
                unit=lambda known: unit(known)[0],
            ),
            Parameter(
                f"{prefix}alpha",
                between(0.0, 1.0, closed=True),
                pm.Uniform.dist(),
                "between 0 and 1",
                0.2,
            ),
        ]
        loadings = Parameter(
            f"{prefix}loadings",
            UnitLowerTriangular(),
            pm.Normal.dist(0, 1),
            "one column that starts with 1",
            dims=dims | {"shock": 1},
            unit=lambda known: (unit(known) / unit(known)[0])[:, None],
        )
        return [*declared, *[loadings] * (size > 1)]

    def parameters(self) -> Sequence[Parameter]:
        observation, state = self.chains()
        assets, disturbances = {"asset": self.assets}, {"disturbance": self.system.disturbances}
        declared = [
            *self._mean.parameters(assets),
            self._deviation(observation, assets, 0.5, lambda known: known["y_sd"]),
            self._deviation(state, disturbances, 0.1, self._state_unit),
        ]
        if self.arch:
            declared += self._common_shock("", assets, lambda known: known["y_sd"])
            declared += self._common_shock("state_", disturbances, self._state_unit)
        else:
            declared.append(correlation_parameter("noise_correlation", self.assets, 1.0))
        return [*declared, *observation.parameters(), *state.parameters()]

    def _at_rest(self, values: Tensors) -> Tensors:
        squares = (values.get(f"{x}common_sigma", 0.0) ** 2 for x in ("", "state_"))
        return self._squares(*squares) | {"filtered": self.stationary(values)}

    def _common(self, values: Tensors, state: Tensors, prefix: str) -> tuple[Any, Any]:
        """Return a common shock's loadings, and its variance in this period."""
        size, last = (self.system.disturbances, "v") if prefix else (self.assets, "e")
        if not self.arch:
            return np.zeros(size), 0.0
        level = values[f"{prefix}common_sigma"] ** 2
        variance = level + values[f"{prefix}alpha"] * (state[f"{last}_squared"] - level)
        return values.get(f"{prefix}loadings", np.ones((1, 1)))[:, 0], variance

    def _own_deviations(self, values: Tensors) -> list[Any]:
        """Return `sigma` and `state_sigma`, with a first axis of joint regimes."""
        labels = np.indices(self.regimes).reshape(2, -1)
        return [
            values[name].T[label] if size > 1 else values[name] + np.zeros((len(label), 1))
            for name, label, size in zip(
                ("sigma", "state_sigma"), labels, self.regimes, strict=True
            )
        ]

    def _noise(self, values: Tensors, state: Tensors, sigma: Any) -> Any:
        loadings, common = self._common(values, state, "")
        correlation = values.get("noise_correlation", np.eye(self.assets))
        return outer(sigma) * correlation + common * outer(loadings)

    def predict(self, values: Tensors, state: Tensors, row: Tensors) -> Tensors:
        system, design = self.system, self._by_asset(row["design"])
        sigma, state_sigma = self._own_deviations(values)
        loadings, common = self._common(values, state, "state_")
        shared = outer(times(np.array(system.selection), loadings))
        carried = self._carried(state)
        added = system.noise_covariance(state_sigma**2) + common * shared
        beta = system.next_mean(state["beta"])
        gains = _product(carried, design.T)[:, None] + _product(added, design.T)
        spread = _product(design, gains) + self._noise(values, state, sigma)
        weight = state["filtered"][:, None] * self.transition(values)
        location = times(design, beta) + self._mean.regression(values, row, None)
        location = location[:, None] + np.zeros((*weight.type.shape, 1))
        mean = (weight[..., None] * location).sum(axis=(0, 1))
        covariance = (weight[..., None, None] * (spread + outer(location - mean))).sum(axis=(0, 1))
        return _moments(mean, covariance) | {
            "beta": beta,
            "carried": carried,
            "added": added,
            "gains": gains,
            "spread": spread,
            "factor": pt.linalg.cholesky(spread),
            "weight": weight,
            "location": location,
            "predicted": weight.sum(axis=0),
        }

    def standardised(self, values: Tensors, prediction: Tensors, y: Any) -> tuple[Any, Any]:
        z = _whitened(prediction["factor"], y - prediction["location"])
        scales = (prediction["factor"] * np.eye(self.assets)).sum(axis=-1)
        # A product of many scales could underflow, so these go into the logarithm.
        return (self.innovations.log_density(z, values) - pt.log(scales)).sum(axis=-1), 1.0

    def _expected_squares(
        self, values: Tensors, state: Tensors, factor: Any, z: Any, row: Tensors
    ) -> Tensors:
        """Return the common shocks' squares, expected once y is known."""
        to_y = _product(self._by_asset(row["design"]), np.array(self.system.selection))
        squares = []
        for prefix, onto in (("", np.eye(self.assets)), ("state_", to_y)):
            loadings, variance = self._common(values, state, prefix)
            gain = variance * _whitened(factor, times(onto, loadings))
            squares.append((gain * z).sum() ** 2 + variance - (gain**2).sum())
        return self._squares(*squares)

    def update(self, values: Tensors, state: Tensors, prediction: Tensors, row: Tensors) -> Tensors:
        weights, factor = self.posterior_weights(values, prediction, row["y"]), prediction["factor"]
        z = _whitened(factor, row["y"] - prediction["location"])
        gains = _whitened(factor[:, :, None], prediction["gains"])
        betas = prediction["beta"][:, None] + times(gains, z)
        following = self._collapsed(prediction, weights, betas, _product(gains, gains.mT))
        return following | self._expected_squares(values, state, factor[0, 0], z[0, 0], row)

    def skip(self, values: Tensors, state: Tensors, prediction: Tensors) -> Tensors:
        variances = (self._common(values, state, prefix)[1] for prefix in ("", "state_"))
        unchanged = prediction["weight"], prediction["beta"][:, None], 0.0
        return self._collapsed(prediction, *unchanged) | self._squares(*variances)

    def shock_columns(self) -> dict[str, tuple[int, ...]]:
        return super().shock_columns() | {"e": (self.assets,), "common": (2,)}

    def generate(self, values: Tensors, state: Tensors, row: Tensors) -> tuple[Tensors, Tensors]:
        chosen, paths = self._next_regimes(values, state, row)
        sigma, state_sigma = (
            (chosen[:, None] * x).sum(axis=0) for x in self._own_deviations(values)
        )
        commons = [self._common(values, state, prefix) for prefix in ("", "state_")]
        shocks = [pt.sqrt(variance) * row["common"][i] for i, (_, variance) in enumerate(commons)]
        mixing = pt.linalg.cholesky(values.get("noise_correlation", pt.eye(self.assets)))
        e = sigma * times(mixing, row["e"]) + commons[0][0] * shocks[0]
        following = self._moved(
            state, row, state_sigma * row["v"] + commons[1][0] * shocks[1], chosen
        )
        mean = times(self._by_asset(row["design"]), following["beta"])
        mean += self._mean.regression(values, row, None)
        paths |= {"y": mean + e, "states": following["beta"]}
        paths |= _moments(mean, self._noise(values, state, sigma))
        return following | self._squares(*(x**2 for x in shocks)), paths

    def predictive(
        self, draws: Arrays, series: Arrays, fitted: Arrays, first: int, rng: np.random.Generator
    ) -> Predictive:
        paths = self.later_paths(draws, series, ["weight", "location", "spread"], fitted, first)
        return Predictive(*(x.reshape(*x.shape[:2], -1, *x.shape[4:]) for x in paths.values()))

    def future_series(self, data: xr.Dataset, future: Future) -> Arrays:
        design = data["design"].values
        later = {
            "y": np.zeros((future.periods, self.assets)),
            "design": np.tile(design[0], (future.periods, 1)),
        }
        if "design" in future or (design != design[0]).any():
            later["design"] = future.rows("design", data.indexes["cell"])
        if self.regressors:
            later["exog"] = future.continuing("fixed_exog", data["exog"])
        return later
