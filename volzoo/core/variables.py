"""A family's parameters and observations as PyMC random variables."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from volzoo.core.family import (
    Family,
    JointDensity,
)
from volzoo.parameters import Known, Parameter
from volzoo.parameters.dependence import tied_to, written_priors
from volzoo.parameters.prior_draws import draw_prior
from volzoo.parameters.random_variable import Distribution
from volzoo.parameters.space import constrain_to, unconstrain_from


def _check_single(size: Any) -> None:
    if size:
        raise NotImplementedError("A zoo model's variables are drawn one at a time.")


@dataclass(frozen=True)
class ParameterDistribution(Distribution):
    """One parameter, given its `parents`: statistics, and parameters that are known before it."""

    family: Family
    name: str
    parents: tuple[str, ...]

    @property
    def parameter(self) -> Parameter:
        return self.family.space.declared[self.name]

    @property
    def dtype(self) -> str:
        return "int64" if self.parameter.support.discrete else "float64"

    def known(self, inputs: Sequence[TensorVariable]) -> Known:
        space, named = self.family.space, dict(zip(self.parents, inputs, strict=True))
        earlier = takewhile(lambda name: name != self.name, space.values)
        # The prior may look the others up, but does not depend on them.
        others = space.statistics | {name: space.values[name] for name in earlier}
        named = {k: pt.ones(x.type.shape) for k, x in others.items() if k not in named} | named
        return space.known(named | space.shaped({k: named[k] for k in space.values if k in named}))

    def shown(self, *inputs: TensorVariable) -> Sequence[Any]:
        return written_priors(self.family.space)[self.name][1]

    def shape(self, *inputs: TensorVariable) -> Sequence[Any]:
        return self.parameter.shape

    def logp(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        parameter, known = self.parameter, self.known(inputs)
        value = pt.specify_shape(value, parameter.shape) if parameter.shape else value
        density = self.family.space.log_prior_of(parameter, known, value)
        return pt.switch(parameter.support.contains(parameter, known, value), density, -np.inf)

    def support_point(self, *inputs: TensorVariable) -> TensorVariable:
        start = pt.constant(self.family.space.start_of(self.parameter))
        return self.parameter.support.place(self.parameter, self.known(inputs), start)[0]

    def draw(self, rng: np.random.Generator, size: Any, *inputs: np.ndarray) -> np.ndarray:
        _check_single(size)
        space, known = self.family.space, dict(zip(self.parents, inputs, strict=True))
        return draw_prior(space, known, rng, tied_to(space)[self.name])[self.name]


class ParameterTransform(Transform):
    """Takes unconstrained coordinates into a parameter's support."""

    name = "free"
    _type_alone = False

    def __init__(self, distribution: ParameterDistribution) -> None:
        self.distribution = distribution

    @contextmanager
    def being_registered(self) -> Iterator[Self]:
        """PyMC then calls `forward` only for its type, and its graph is most of a factory's time."""
        self._type_alone = True
        yield self
        del self._type_alone

    @property
    def _box(self) -> tuple[float, float]:
        return self.distribution.family.space.boxes[self.distribution.name]

    def _place(self, free: TensorVariable, inputs: Sequence[Any]) -> tuple[Any, Any]:
        parameter = self.distribution.parameter
        free = pt.specify_shape(free, parameter.coordinate_shape) if free.ndim else free
        coordinates, log_slopes = constrain_to(self._box, free)
        value, log_jacobian = parameter.support.place(
            parameter, self.distribution.known(inputs[2:]), coordinates
        )
        return value, log_jacobian + log_slopes.sum()

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        parameter = self.distribution.parameter
        if self._type_alone:
            return pt.tensor(dtype="float64", shape=parameter.coordinate_shape)
        coordinates = parameter.support.locate(
            parameter, self.distribution.known(inputs[2:]), value
        )
        return unconstrain_from(self._box, coordinates)

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return self._place(value, inputs)[0]

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return self._place(value, inputs)[1]


@dataclass(frozen=True)
class PathDistribution(Distribution):
    """A latent path, given the statistics, the series and then the free parameters."""

    family: Family

    def shown(self, *inputs: TensorVariable) -> Sequence[Any]:
        return list(self.split(inputs)[2].values())

    def split(self, inputs: Sequence[Any]) -> list[dict[str, Any]]:
        """Return the three groups of inputs, by name."""
        space, remaining = self.family.space, iter(inputs)
        groups = (space.statistics, self.family.columns(), space.values)
        return [{name: next(remaining) for name in group} for group in groups]


@dataclass(frozen=True)
class ObservationDistribution(Distribution):
    """The whole of `y`, given the series, any latent paths and then the free parameters."""

    family: JointDensity
    # The specification, which so stays with every copy of the model.
    origin: Any = field(default=None, compare=False, repr=False)

    def shown(self, *inputs: TensorVariable) -> Sequence[Any]:
        values = self._split(inputs)[1]
        return [
            *(x if x.owner else str(x.name) for x in inputs[1 : len(inputs) - len(values)]),
            *(values[k] for k in self.family.space.names),
        ]

    def _split(self, inputs: Sequence[Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        series = dict(zip(self.family.columns(), inputs, strict=False))
        return series, dict(zip(self.family.space.values, inputs[len(series) :], strict=True))

    def shape(self, *inputs: TensorVariable) -> Sequence[Any]:
        return (inputs[0].shape[0], *self.family.columns()["y"])

    def logp(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        space = self.family.space
        series, values = self._split(inputs)
        rows = self.family.columns()
        # Only the first row of y's own lags is read, and the value gives the rest.
        for name in self.family.data_rules.lagged_y:
            series[name] = pt.broadcast_to(series[name][0], (value.shape[0], *rows[name]))
        series = {
            k: pt.specify_shape(x, (None, *rows[k])) for k, x in (series | {"y": value}).items()
        }
        known = space.known(space.shaped(values))
        return self.family.terms_of_y(known, series)

    def support_point(self, *inputs: TensorVariable) -> TensorVariable:
        return inputs[0]

    def draw(self, rng: np.random.Generator, size: Any, *inputs: np.ndarray) -> np.ndarray:
        _check_single(size)
        series, values = self._split(inputs)
        draws = {name: np.asarray(x)[np.newaxis] for name, x in values.items()}
        return self.family.simulate(draws, series, rng)["y"][0]
