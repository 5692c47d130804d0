"""Parameters that count, such as an order."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.parameters.declaration import Known, Parameter, Support


@dataclass(frozen=True)
class Integers(Support):
    """The whole numbers from 1 to `most`. The coordinate is the value itself, and has no gradient."""

    discrete: ClassVar[bool] = True

    most: int

    def box(self, parameter: Parameter, known: Known) -> tuple[float, float]:
        return -np.inf, np.inf

    def place(
        self, parameter: Parameter, known: Known, coordinates: TensorVariable
    ) -> tuple[TensorVariable, TensorVariable]:
        return coordinates, pt.constant(0.0)

    def locate(self, parameter: Parameter, known: Known, value: TensorVariable) -> TensorVariable:
        return value

    def contains(self, parameter: Parameter, known: Known, value: TensorVariable) -> TensorVariable:
        return pt.eq(value[..., None], np.arange(1, self.most + 1)).any(axis=-1).all()


def uniform_count(name: str, most: int, dims: Mapping[str, int] | None = None) -> Parameter:
    return Parameter(
        name,
        Integers(most),
        pm.DiscreteUniform.dist(1, most),
        f"a whole number from 1 to {most}",
        start=1.0,
        dims=dims or {},
        spread=0.0,
        log_prior=lambda known, value: pt.constant(-np.log(most) * np.prod(value.type.shape)),
    )
