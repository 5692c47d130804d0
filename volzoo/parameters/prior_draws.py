"""Exact draws from the joint prior, by rejecting those that leave the allowed region."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import compile as compile_with_pymc
from pymc.pytensorf import find_rng_nodes

from volzoo.base.errors import InputError
from volzoo.native.compiler import Function, compile_function
from volzoo.native.machine import compiled_once
from volzoo.parameters.dependence import tied_to
from volzoo.parameters.space import ParameterSpace
from volzoo.recursions import Tensors

_BATCH, _MOST_BATCHES = 256, 4000
_FEWEST_BATCHES, _MASS_ERROR = 16, 0.005


@compiled_once
def _proposal(space: ParameterSpace, name: str) -> tuple[Any, list[Any]]:
    parameter = space.declared[name]
    dist = space.priors[name].dist if name in space.priors else parameter.prior
    batch_axes = len(parameter.shape) - dist.owner.op.ndim_supp
    many = change_dist_size(dist, (_BATCH, *parameter.shape[:batch_axes]))
    return compile_with_pymc([], many, mode="FAST_COMPILE"), find_rng_nodes([many])


def _propose(space: ParameterSpace, name: str, rng: np.random.Generator) -> np.ndarray:
    function, generators = _proposal(space, name)
    for generator in generators:
        generator.set_value(np.random.default_rng(rng.integers(2**63)), borrow=True)
    return function()


@compiled_once
def _screen(space: ParameterSpace, wanted: tuple[str, ...]) -> Function:
    """Map raw draws of the wanted parameters, and values of the rest, to a chance and the values.

    The chance is that of being kept: 0 or 1, unless a parameter has a `retention`.
    """
    values: Tensors = {}
    kept = pt.constant(0.0, dtype="float64")
    for parameter, known in space.walk(values):
        _, centre, unit = space.prior_of(parameter, known)
        raw = space.values[parameter.name]
        default = parameter.name not in space.priors
        drawn = parameter.support.from_prior(parameter, known, centre + unit * raw, default)
        values[parameter.name] = drawn if parameter.name in wanted else raw
        if parameter.retention and default and parameter.name in wanted:
            kept += parameter.retention(known, drawn)
    # A value that is given may have bounds that depend on the wanted ones.
    tied = set().union(*(tied_to(space)[name] for name in wanted))
    inside = [x for name, x in zip(values, space.inside(values), strict=True) if name in tied]
    return compile_function(
        [*space.values.values(), *space.statistics.values()],
        [pt.all(inside) * pt.exp(kept), *values.values()],
    )


def _batch(
    space: ParameterSpace,
    known: Mapping[str, np.ndarray],
    wanted: tuple[str, ...],
    rng: np.random.Generator,
) -> list[np.ndarray]:
    inputs = {
        name: _propose(space, name, rng)
        if name in wanted
        else known.get(name, np.ones(x.type.shape))
        for name, x in (space.values | space.statistics).items()
    }
    return _screen(space, wanted)(*inputs.values())


def unrestricted_draws(
    space: ParameterSpace,
    name: str,
    statistics: Mapping[str, np.ndarray],
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw a parameter whose prior is neither cut nor tied to another's."""
    place, batches = 1 + list(space.values).index(name), range(count // _BATCH + 1)
    return np.concatenate([_batch(space, statistics, (name,), rng)[place] for _ in batches])[:count]


def kept_mass(
    space: ParameterSpace, statistics: Mapping[str, np.ndarray], rng: np.random.Generator
) -> tuple[float, float]:
    """Return the log of the priors' mass in the allowed region, and its Monte Carlo error."""
    groups = {tuple(x for x in space.values if x in group) for group in tied_to(space).values()}
    total, variance = 0.0, 0.0
    for group in sorted(groups):
        chances = np.empty(0)
        while len(chances) < _BATCH * _MOST_BATCHES:
            more = range(max(len(chances) // _BATCH, _FEWEST_BATCHES))
            chances = np.concatenate(
                [chances, *(_batch(space, statistics, group, rng)[0] for _ in more)]
            )
            if chances.std() / np.sqrt(len(chances)) < _MASS_ERROR * chances.mean():
                break
        if not chances.any():
            raise _outside(group)
        total += np.log(chances.mean())
        variance += chances.var() / len(chances) / chances.mean() ** 2
    return total, np.sqrt(variance)


def _outside(wanted: tuple[str, ...]) -> InputError:
    return InputError(
        f"None of {_BATCH * _MOST_BATCHES:,} draws from the priors of {', '.join(wanted)} lies in "
        "the allowed region. Choose priors with more mass there."
    )


def draw_prior(
    space: ParameterSpace,
    known: Mapping[str, np.ndarray],
    rng: np.random.Generator,
    tied: Any = None,
) -> dict[str, np.ndarray]:
    """Draw the free parameters that are not `known`; or only those among the `tied` ones."""
    wanted = tuple(
        name for name in space.values if name not in known and name in (tied or space.values)
    )
    for _ in range(_MOST_BATCHES):
        chances, *values = _batch(space, known, wanted, rng)
        inside = chances >= 1 if np.isin(chances, (0, 1)).all() else rng.random(_BATCH) < chances
        if inside.any():
            return {name: x[inside.argmax()] for name, x in zip(space.values, values, strict=True)}
    raise _outside(wanted)
