"""A family's log posterior as a function of one vector, compiled once for all data."""

from functools import lru_cache

from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from volzoo.core.family import (
    JointDensity,
)
from volzoo.core.graphs import symbolic_series
from volzoo.native.compiler import Function, compile_function, compile_gradient
from volzoo.native.lanes import Lanes
from volzoo.native.machine import compiled_once


# A sampler often asks for the lanes and the gradient in turn. Graphs are too large to keep more.
@lru_cache(1)
def posterior_graph(family: JointDensity) -> tuple[list[Variable], TensorVariable]:
    """Return the inputs and the log density of an unconstrained point, Jacobian included."""
    space, series = family.space, symbolic_series(family)
    values, log_jacobian = space.place(unconstrained=True)
    log_likelihood = family.log_likelihood(space.known(values), series).sum()
    log_prior = space.log_prior(values) + family.latent_log_prior(space.known(values), series)
    inputs = [space.point, *space.statistics.values(), *series.values()]
    return inputs, log_likelihood + log_prior + log_jacobian


@compiled_once
def posterior_lanes(family: JointDensity) -> Lanes:
    """Map a batch of unconstrained points and a specification's `inputs` to their log densities."""
    inputs, density = posterior_graph(family)
    return Lanes(compile_function(inputs, [density]))


@compiled_once
def prior_density(family: JointDensity) -> Function:
    """Map an unconstrained point and the statistics to the log prior, and the free parameters."""
    space = family.space
    values, log_jacobian = space.place(unconstrained=True)
    outputs = [space.log_prior(values) + log_jacobian, *values.values()]
    return compile_function([space.point, *space.statistics.values()], outputs)


@compiled_once
def posterior_gradient(family: JointDensity) -> Function:
    """Map an unconstrained point and a specification's `inputs` to the density and its gradient."""
    return compile_gradient(*posterior_graph(family))
