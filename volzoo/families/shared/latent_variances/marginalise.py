"""Integrate log-variances out: on a grid where the state is one number, and else by particles."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from volzoo.core.family import Arrays, draw_count
from volzoo.core.graphs import symbolic_row
from volzoo.core.latent import filtering
from volzoo.core.latent.filter_kernel import AtPoint, compile_kernel
from volzoo.core.latent.grid_filter import Grid, grid_filter
from volzoo.core.latent.particle_filter import particle_filter
from volzoo.families.shared.latent_variances import simulation
from volzoo.native.kernel import Kernel
from volzoo.native.machine import compiled_once
from volzoo.recursions import Tensors

if TYPE_CHECKING:
    from volzoo.families.shared.latent_variances.family import LatentVariances

_PARTICLES_PER_COMPONENT, _GRID_COMPONENTS, _WIDEST_STEP = 64, 20, 0.4


class Filtered(NamedTuple):
    """The fields of `Record` for many draws, split by process."""

    loglik: np.ndarray
    variances: Arrays
    filtered: np.ndarray
    nodes: Arrays
    weights: np.ndarray
    ends: Arrays


def _spans(family: LatentVariances) -> dict[str, slice]:
    ends = np.cumsum([0, *(math.prod(x.shape) for x in family.processes())])
    return {x.path: slice(*ends[i : i + 2]) for i, x in enumerate(family.processes())}


def _extent(family: LatentVariances) -> tuple[int, int]:
    """Return the longest memory, and the number of log-variances."""
    processes = family.processes()
    return max(x.memory for x in processes), sum(math.prod(x.shape) for x in processes)


@compiled_once
def _kernel(family: LatentVariances) -> Kernel:
    def equations(lags: Any, values: Tensors) -> AtPoint:
        logs, states = {}, []
        for process, span in zip(family.processes(), _spans(family).values(), strict=True):
            history = lags[: process.memory, span].reshape((process.memory, *process.shape))
            logs[process.path] = history[0]
            states.append(family.state_after(process, values, history, values))
        mean, sd = (pt.concatenate([x[k].ravel() for x in states]) for k in ("mean", "sd"))
        return AtPoint(family.density(values, values, logs), mean, sd, pt.exp(lags[0]))

    subject = f"The density of {family.innovations}"
    return compile_kernel(family.space, symbolic_row(family), _extent(family), equations, subject)


def run(
    family: LatentVariances,
    draws: Arrays,
    series: Arrays,
    fitted: Arrays | None = None,
    rng: np.random.Generator | None = None,
    *,
    first: int | None = None,
    copies: int = 0,
    states: bool = False,
    particles: int | None = None,
    y_by_draw: np.ndarray | None = None,
) -> Filtered:
    """Filter the series under each draw.

    Nodes are kept from period `first` on, and filtered moments only with `states`. A number of
    `particles` overrides the choice of filter, and `y_by_draw` gives each draw a y of its own.
    """
    rng, processes = rng or np.random.default_rng(0), family.processes()
    opening, (memory, size) = simulation.opening(family, draws, fitted or series), _extent(family)
    count, length = draw_count(opening), len(series["y"])
    mean, sd = (
        filtering.side_by_side([opening[f"{x.path} {k}"] for x in processes], count)
        for k in ("mean", "sd")
    )

    def table(y: np.ndarray) -> np.ndarray:
        return filtering.side_by_side([(series | {"y": y})[k] for k in family.columns()], length)

    tables = [table(series["y"])] * count if y_by_draw is None else [table(y) for y in y_by_draw]
    models = filtering.models(
        _kernel(family), family.space.ordered(draws), tables, mean, sd, memory
    )
    if particles is None and memory * size > 1:
        particles = filtering.particles_for(count)
    components = particles // _PARTICLES_PER_COMPONENT if particles else _GRID_COMPONENTS
    record = filtering.empty_record(models, size, size * states, first, components, copies)
    pairs = zip(models, filtering.by_draw(record), strict=True)
    if particles:
        for model, own in pairs:
            particle_filter(model, particles, own, rng)
    else:
        steps, widest = (
            np.resize(x, count) for x in family.grid_scales(family.space.fixed | draws)
        )
        for i, (model, own) in enumerate(pairs):
            grid_filter(model, Grid(min(steps[i], _WIDEST_STEP), widest[i]), own, rng)

    def split(array: np.ndarray) -> Arrays:
        parts = zip(processes, _spans(family).values(), strict=True)
        return {x.path: array[..., span].reshape(array.shape[:-1] + x.shape) for x, span in parts}

    loglik, variances, filtered, nodes, weights, ends = record
    lags = split(ends.reshape(count * copies, memory, size))
    lags = {x.path: lags[x.path][:, : x.memory] for x in processes}
    return Filtered(loglik, split(variances), filtered, split(nodes), weights, lags)


def loglik_error(family: LatentVariances, draws: Arrays, series: Arrays) -> float:
    """Return the standard deviation of the first draw's log-likelihood over repeated filters."""
    if _extent(family) == (1, 1):
        return 0.0
    return filtering.particle_error(
        draws,
        lambda one, rng, count: family.filtered(one, series, None, rng, particles=count).loglik,
    )
