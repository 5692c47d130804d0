"""Integrate log-variances out: on a grid where the state is one number, and else by particles."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pytensor.tensor as pt

from volzoo.core.family import Arrays, draw_count
from volzoo.core.graphs import symbolic_row
from volzoo.families.shared.latent_variances import simulation
from volzoo.families.shared.latent_variances.filter_kernel import Model, Record
from volzoo.families.shared.latent_variances.grid_filter import grid_filter
from volzoo.families.shared.latent_variances.particle_filter import particle_filter
from volzoo.native.compiler import compile_function, native
from volzoo.native.kernel import Kernel
from volzoo.native.machine import compiled_once
from volzoo.recursions import Tensors, plain_scan, recur

if TYPE_CHECKING:
    from volzoo.families.shared.latent_variances.family import LatentVariances

# A few draws afford many particles; the errors of many draws average out.
_FEW_DRAWS, _MANY_PARTICLES, _FEW_PARTICLES = 1, 16384, 1024
_PARTICLES_PER_COMPONENT, _GRID_COMPONENTS, _WIDEST_STEP, _REPLICATES = 64, 20, 0.4, 12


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
    space, row, reference = family.space, symbolic_row(family), pt.scalar()
    points = pt.tensor(shape=(None, *_extent(family)))

    def step(point: Tensors, _: Tensors, values: Tensors) -> tuple[Tensors, Tensors]:
        logs, own = {}, []
        for process, span in zip(family.processes(), _spans(family).values(), strict=True):
            history = point["lags"][: process.memory, span].reshape(
                (process.memory, *process.shape)
            )
            logs[process.path], state = (
                history[0],
                family.state_after(process, values, history, values),
            )
            own.append(pt.stack([pt.exp(history[0]), state["mean"], state["sd"]], axis=-1).ravel())
        density = family.density(values, values, logs)
        return {}, {
            "log": density,
            "density": pt.exp(density - values["reference"]),
            "own": pt.concatenate(own),
        }

    with plain_scan(False):
        constants = space.known(space.values) | row | {"reference": reference}
        outputs = recur(step, {"lags": points}, {}, constants)[1]
    inputs = [*space.values.values(), *row.values(), reference, points]
    return native(
        compile_function(inputs, list(outputs.values())), f"The density of {family.innovations}"
    )


def _flat(arrays: list[np.ndarray], rows: int) -> np.ndarray:
    return np.hstack([np.reshape(x, (rows, -1)) for x in arrays]).astype(float)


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
) -> Filtered:
    """Filter the series under each draw.

    Nodes are kept from period `first` on, and filtered moments only with `states`. A number of
    `particles` overrides the choice of filter.
    """
    rng, processes = rng or np.random.default_rng(0), family.processes()
    opening, (memory, size) = simulation.opening(family, draws, fitted or series), _extent(family)
    count, length = len(next(iter(opening.values()))), len(series["y"])
    mean, sd = (_flat([opening[f"{x.path} {k}"] for x in processes], count) for k in ("mean", "sd"))
    table = _flat([series[name] for name in family.columns()], length)
    scalars = _flat([*family.space.ordered(draws), np.zeros((count, table.shape[1] + 1))], count)
    if particles is None and memory * size > 1:
        particles = _MANY_PARTICLES if count <= _FEW_DRAWS else _FEW_PARTICLES
    components = particles // _PARTICLES_PER_COMPONENT if particles else _GRID_COMPONENTS
    late = 0 if first is None else length - first
    shapes = [(length,), (length, size), (length, size * states, 2), (late, components, size)]
    record = [np.zeros((count, *x)) for x in (*shapes, (late, components), (copies, memory * size))]
    values = family.space.fixed | draws
    widest = np.broadcast_to(values["sigma"], (count, *family.process.shape)).reshape(count, -1)[
        :, 0
    ]
    steps = family.process.grid_step * widest * np.sqrt(1 - values.get("rho", 0.0) ** 2)
    for i in range(count):
        model = Model(_kernel(family).code.address, scalars[i], table, mean[i], sd[i], memory)
        own = Record._make(x[i] for x in record)
        if particles:
            particle_filter(model, particles, own, rng)
        else:
            grid_filter(model, min(steps[i], _WIDEST_STEP), widest[i], own, rng)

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
    many = draw_count(draws) > _FEW_DRAWS
    first, rng = {k: x[:1] for k, x in draws.items()}, np.random.default_rng(1)
    totals = [
        run(family, first, series, rng=rng, particles=_FEW_PARTICLES if many else None).loglik.sum()
        for _ in range(_REPLICATES)
    ]
    return float(np.std(totals, ddof=1))
