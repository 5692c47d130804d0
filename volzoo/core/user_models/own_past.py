"""Write a variable that runs on its own past as one distribution for each period.

That is so for PyMC's time series, and for a `scan` that draws a random variable in each step.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions import timeseries
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.basic import Join
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.subtensor import Subtensor

from volzoo.base.errors import InputError

type Evaluate = Callable[[Sequence[Variable]], list[np.ndarray]]


class Conditional(NamedTuple):
    """After its `skipped` first values, a series is `shift` + `factor` x, with x from `op`.

    Those first values have the distribution `first`, where that is known.
    """

    op: Any
    parameters: Sequence[Any]
    shift: Any = None
    factor: Any = None
    skipped: int = 0
    first: Any = None


def plain(variable: Variable) -> Conditional:
    op, node = variable.owner.op, variable.owner
    try:
        return Conditional(op, op.dist_params(node))
    except (AttributeError, NotImplementedError, TypeError):
        return Conditional(op, node.inputs)


def _normal(mean: Any, sd: Any, skipped: int = 0, first: Any = None) -> Conditional:
    return plain(pm.Normal.dist(mean, sd))._replace(skipped=skipped, first=first)


def _autoregression(node: Apply, y: Any) -> Conditional:
    (rho, sigma, *_), order, first = node.inputs, node.op.ar_order, int(node.op.constant_term)
    lags = (rho[first + i] * y[order - 1 - i : -1 - i] for i in range(order))
    return _normal(pt.add(rho[0] if first else 0.0, *lags), sigma, order, node.inputs[2])


def _garch(node: Apply, y: Any) -> Conditional:
    *coefficients, first_sd = (x.astype("float64") for x in node.inputs[:4])

    def step(last: Any, h: Any, omega: Any, alpha: Any, beta: Any) -> Any:
        return omega + alpha * last**2 + beta * h

    later = pytensor.scan(step, [y[:-1]], [first_sd**2], coefficients, return_updates=False)
    return _normal(0.0, pt.sqrt(pt.concatenate([first_sd[None] ** 2, later])))


def _euler_maruyama(node: Apply, y: Any) -> Conditional:
    drift, diffusion = node.op.sde_fn(y[:-1], *node.inputs[2:-1])
    return _normal(y[:-1] + node.op.dt * drift, pt.sqrt(node.op.dt) * diffusion, 1, node.inputs[0])


def _random_walk(node: Apply, y: Any) -> Conditional:
    return plain(node.inputs[1])._replace(shift=y[:-1], skipped=1, first=node.inputs[0])


_TIME_SERIES = {
    timeseries.AutoRegressiveRV: _autoregression,
    timeseries.GARCH11RV: _garch,
    timeseries.EulerMaruyamaRV: _euler_maruyama,
    timeseries.RandomWalkRV: _random_walk,
}


def is_random(node: Apply) -> bool:
    return isinstance(node.op, RandomVariable | SymbolicRandomVariable)


def _scan_output(x: Variable) -> Variable | None:
    """Return the output of a scan that x is, perhaps with some first values before it."""
    while x.owner and isinstance(x.owner.op, Subtensor | SpecifyShape | Join):
        x = x.owner.inputs[-1 if isinstance(x.owner.op, Join) else 0]
    return x if x.owner and isinstance(x.owner.op, Scan) else None


def _first(x: Variable) -> Variable | None:
    """Return the one variable that was put before a scan's output, if any was."""
    pieces = [x for x in x.owner.inputs if x.ndim] if isinstance(x.owner.op, Join) else []
    return pieces[0] if len(pieces) == 2 else None


def _run_on_the_values(name: str, output: Variable, y: Any, evaluate: Evaluate) -> Conditional:
    """Let a scan read each value where it would draw it, and give its distribution instead."""
    op, outer = output.owner.op, output.owner.inputs
    inner = [x.type() for x in op.inner_inputs]
    results = list(op.fgraph.bind(inner))[: op.n_tap_outs + op.info.n_nit_sot]
    if len(drawn := list(filter(is_random, toposort(results)))) != 1:
        raise InputError(
            f"Each step of {name}'s scan must draw one random variable, and it draws {len(drawn)}.",
            "Compute the parameters in a scan over the observations, and observe their distribution.",
        )
    x, own = drawn[0].default_output(), results[output.index]
    step_of, (steps, values) = plain(x), evaluate([outer[0], y])
    skipped, zero = len(values) - int(steps), np.zeros(values.shape[1:], x.dtype)
    # A step may only shift and stretch its draw, which `noise.py` checks against PyMC's logp.
    shift, at_one = (graph_replace(own, {x: pt.constant(zero + i)}) for i in (0, 1))
    known = [*op.inner_seqs(inner), *op.inner_mitsot(inner), *op.inner_sitsot(inner)]

    def step(value: Any, *arguments: Any) -> list[Any]:
        standard = ((value - shift) / (at_one - shift)).astype(x.dtype)
        found = [*results[: op.n_tap_outs], shift, at_one - shift, *step_of.parameters]
        found = graph_replace(found, {x: standard}, strict=False)
        if output.index < op.n_tap_outs:
            # Put together again from its parts, the value would seem to depend on earlier ones.
            found[output.index] = own.type.filter_variable(value.astype(own.dtype))
        pairs = zip([*known, *op.inner_non_seqs(inner)], arguments, strict=True)
        return graph_replace(found, dict(pairs), strict=False)

    taps = [*op.info.mit_sot_in_slices, *op.info.sit_sot_in_slices]
    buffers = [*op.outer_mitsot(outer), *op.outer_sitsot(outer)]
    starts: list[Any] = []
    for i, (buffer, lags) in enumerate(zip(buffers, taps, strict=True)):
        # First values that are part of the variable are known, even if they were random.
        first = y[skipped + min(lags) : skipped] if skipped and i == output.index else buffer
        starts.append(first[0] if lags == (-1,) else {"initial": first[: -min(lags)], "taps": lags})
    found = pytensor.scan(
        step,
        [y[skipped:], *op.outer_seqs(outer)],
        starts + [None] * (2 + len(step_of.parameters)),
        op.outer_non_seqs(outer),
        return_updates=False,
    )
    shifts, factors, *parameters = found[op.n_tap_outs :]
    if own is x:
        return Conditional(step_of.op, parameters, skipped=skipped)
    return Conditional(step_of.op, parameters, shifts, factors, skipped)


def on_its_own_past(variable: Variable, y: Any, evaluate: Evaluate) -> Conditional | None:
    """Return the distribution of each of the values `y` given the earlier ones, if it has those."""
    node, drawn = variable.owner, variable
    if (read := _TIME_SERIES.get(type(node.op))) is not None:
        if variable.ndim > (node.inputs[1].owner.op.ndim_supp if read is _random_walk else 0) + 1:
            raise InputError(
                f"{variable.name} is a batch of PyMC's time series, whose last axis is time.",
                "Give each series a variable of its own.",
            )
        return read(node, y)
    if isinstance(node.op, CustomSymbolicDistRV):
        drawn = node.op.fgraph.bind(node.inputs)[variable.index]
    output = _scan_output(drawn)
    if output is None:
        return None
    return _run_on_the_values(variable.name, output, y, evaluate)._replace(first=_first(drawn))
