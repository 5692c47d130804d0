"""The part of a model that PyMC needs: its parameters, its data, its density and its draws."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from volzoo.components import Component, added
from volzoo.parameters import Parameter, ParameterSpace, Priors
from volzoo.recursions import Tensors, plain_scan, recur, scan_selected

type Arrays = dict[str, np.ndarray]


@dataclass(frozen=True, kw_only=True)
class JointDensity(Component, ABC):
    """A family, or a family's form that takes its latent paths as known series."""

    priors: Priors = ()
    use_scan: bool = field(default_factory=scan_selected)
    # A digest of any equations written outside the library, so that an edit makes another family.
    revision: str = added("")

    @abstractmethod
    def parameters(self) -> Sequence[Parameter]:
        """Declare the parameters. They may use `y_mean`, `y_sd` and the like, for each series."""

    @abstractmethod
    def columns(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of one row of each series, `y` first."""

    @abstractmethod
    def log_likelihood(self, values: Tensors, series: Tensors) -> TensorVariable:
        """Return the graph of the log-likelihood's terms, one for each period."""

    @abstractmethod
    def simulate(
        self, draws: Arrays, series: Arrays, rng: np.random.Generator, *, like_data: bool
    ) -> Arrays:
        """Return `y` and the latent paths, for the periods and regressors of `series`.

        With `like_data` the process starts as the likelihood does; otherwise in its long-run state.
        """

    def latent_log_prior(self, values: Tensors, series: Tensors) -> TensorVariable:
        """Return the log density of the paths that this family takes as given."""
        return pt.constant(0.0)

    def recur(self, *arguments: Any, **keywords: Any) -> tuple[Tensors, Tensors]:
        """Run `volzoo.recursions.recur` in the form that the model was built with."""
        with plain_scan(self.use_scan):
            return recur(*arguments, **keywords)

    @property
    def space(self) -> ParameterSpace:
        return _space(self)

    def symbolic_series(self) -> Tensors:
        return {name: pt.tensor(name, shape=(None, *row)) for name, row in self.columns().items()}

    def symbolic_row(self) -> Tensors:
        return {name: pt.tensor(name, shape=row) for name, row in self.columns().items()}

    def symbolic_inputs(self) -> tuple[list[TensorVariable], Tensors, Tensors]:
        """Return the inputs that `arguments` fills, all the parameters, and the series."""
        space, series = self.space, self.symbolic_series()
        return [*space.values.values(), *series.values()], space.known(space.values), series

    def arguments(self, draws: Arrays, series: Arrays) -> list[np.ndarray]:
        """Return the parameters and then the series, so that results have an axis of draws."""
        lifted = series if draws else series | {"y": series["y"][np.newaxis]}
        return [*self.space.ordered(draws), *lifted.values()]

    def series(self, data: xr.Dataset) -> Arrays:
        return {name: data.variables[name].values for name in self.columns()}

    def statistic_shapes(self) -> dict[str, tuple[int, ...]]:
        return {f"{name}_{x}": row for name, row in self.columns().items() for x in ("mean", "sd")}

    def statistic_dims(self, name: str) -> tuple[str, ...] | None:
        """Name a statistic's axes, unless they are those of the series that it describes."""
        return None

    def statistics(self, series: Mapping[str, np.ndarray]) -> Arrays:
        """Return each series' mean and standard deviation, which scale the default priors."""
        statistics = {}
        for name, values in series.items():
            mean, sd = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
            statistics[f"{name}_mean"] = np.asarray(mean)
            statistics[f"{name}_sd"] = np.where(sd > 0, sd, np.where(mean != 0, np.abs(mean), 1.0))
        return statistics


@lru_cache(maxsize=256)
def _space(family: JointDensity) -> ParameterSpace:
    return ParameterSpace(family.parameters(), family.priors, family.statistic_shapes())
