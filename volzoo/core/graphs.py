"""The inputs of a family's graphs, and the arrays that compiled functions take in their place."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.core.family import Arrays, Family, JointDensity
from volzoo.innovations import Innovations
from volzoo.native.machine import compiled_once
from volzoo.parameters import Fixed
from volzoo.recursions import Tensors, plain_scan, recur


def symbolic_series(family: JointDensity) -> Tensors:
    return {name: pt.tensor(name, shape=(None, *row)) for name, row in family.columns().items()}


def symbolic_row(family: JointDensity) -> Tensors:
    return {name: pt.tensor(name, shape=row) for name, row in family.columns().items()}


def symbolic_inputs(family: JointDensity) -> tuple[list[TensorVariable], Tensors, Tensors]:
    """Return the inputs that `kernel_arguments` fills, all the parameters, and the series."""
    space, series = family.space, symbolic_series(family)
    return [*space.values.values(), *series.values()], space.known(space.values), series


def kernel_arguments(family: JointDensity, draws: Arrays, series: Arrays) -> list[np.ndarray]:
    """Return the parameters and then the series, so that results have an axis of draws."""
    lifted = series if draws else series | {"y": series["y"][np.newaxis]}
    return [*family.space.ordered(draws), *lifted.values()]


def in_periods(family: JointDensity, series: Arrays, periods: slice) -> Arrays:
    """Return some periods of series, any of which may have a leading axis of draws."""
    rows = family.columns()
    index: dict[str, Any] = {k: (..., periods, *[slice(None)] * len(rows[k])) for k in series}
    return {name: x[index[name]] for name, x in series.items()}


def one_period_on(family: JointDensity, series: Arrays, later: Arrays) -> Arrays:
    """Return such series followed by the first period of `later`."""
    longer = {}
    for name, row in in_periods(family, later, slice(1)).items():
        time = series[name].ndim - 1 - len(family.columns()[name])
        last = np.broadcast_to(row, series[name].take([0], time).shape)
        longer[name] = np.concatenate([series[name], last], time)
    return longer


def run_recursion(
    family: JointDensity, *arguments: Any, **keywords: Any
) -> tuple[Tensors, Tensors]:
    """Run `recur` in the form that the model was built with."""
    with plain_scan(family.use_scan):
        return recur(*arguments, **keywords)


@compiled_once
def shape_names(innovations: Innovations) -> list[str]:
    """Name the innovations' parameters, without declaring their priors at every call."""
    return [p.name for p in innovations.parameters()]


def shape_values(family: Family, draws: Arrays, ndim: int) -> Arrays:
    """Return the innovations' parameters, to broadcast against `ndim` axes, draws first."""
    values = family.space.fixed | draws
    return {k: values[k].reshape(-1, *[1] * (ndim - 1)) for k in shape_names(family.innovations)}


def without_priors[F: JointDensity](family: F) -> F:
    """Return the family with its fixed values but none of the user's distributions."""
    own: Any = {x.name: x.default for x in fields(family) if x.metadata.get("prior")}
    return replace(family, priors=tuple(x for x in family.priors if isinstance(x[1], Fixed)), **own)


def moments(
    family: Family, draws: Arrays, series: Arrays, fitted: Arrays | None = None
) -> list[np.ndarray]:
    """Return the predictive mean vectors and covariance matrices, of size one for one series."""
    if family.columns()["y"]:
        return list(family.paths(draws, series, ["mean", "covariance"], fitted).values())
    paths = family.paths(draws, series, ["mean", "variance"], fitted)
    return [paths["mean"][..., None], paths["variance"][..., None, None]]
