"""Matrices that keep a process stationary: those whose radius, by some measure, is below one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.parameters.declaration import Known, Parameter, Support


@dataclass(frozen=True)
class WithinRadius(Support):
    """The coordinates are the elements in their unit, drawn towards zero where the radius is large.

    Up to the `knee` nothing changes, so a posterior away from the edge keeps its simple shape.
    Multiplying the elements by s to their `powers` must multiply the `radius` by s. With
    `positive_corner`, the first element is the exponential of its coordinate.
    """

    radius: Callable[[Known, Any], Any]
    knee: float
    powers: Any = 1.0
    positive_corner: bool = False

    def box(self, parameter: Parameter, known: Known) -> tuple[float, float]:
        return -np.inf, np.inf

    def _corner(self, parameter: Parameter) -> np.ndarray:
        first = np.arange(np.prod(parameter.shape)).reshape(parameter.shape) == 0
        return first & self.positive_corner

    def place(
        self, parameter: Parameter, known: Known, coordinates: TensorVariable
    ) -> tuple[TensorVariable, TensorVariable]:
        corner, unit = self._corner(parameter), parameter.unit(known) * np.ones(parameter.shape)
        free = unit * pt.switch(corner, pt.exp(corner * coordinates), coordinates)
        radius = pt.maximum(self.radius(known, free), self.knee)
        log_slope = (self.knee - radius) / (1 - self.knee)
        log_ratio = pt.log((1 - (1 - self.knee) * pt.exp(log_slope)) / radius)
        degree = np.sum(self.powers * np.ones(parameter.shape))
        log_jacobian = (pt.log(unit) + corner * coordinates).sum()
        return (
            free * pt.exp(self.powers * log_ratio),
            log_jacobian + (degree - 1) * log_ratio + log_slope,
        )

    def locate(self, parameter: Parameter, known: Known, value: TensorVariable) -> TensorVariable:
        radius = pt.maximum(self.radius(known, value), self.knee)
        wider = self.knee - (1 - self.knee) * pt.log((1 - radius) / (1 - self.knee))
        free = value * (wider / radius) ** self.powers / parameter.unit(known)
        return pt.switch(self._corner(parameter), pt.log(pt.abs(free)), free)

    def contains(self, parameter: Parameter, known: Known, value: TensorVariable) -> TensorVariable:
        signed = pt.all(pt.switch(self._corner(parameter), value, 1.0) >= 0)
        return signed & (self.radius(known, value) < 1)
