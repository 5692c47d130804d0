"""Integrate SW-GARCH's path out with the particle filter of Fearnhead and Clifford (2003).

Every particle is extended by every regime, and only the lightest extensions are thinned at random.
So the filter is exact while the paths are fewer than the particles, and unbiased after that.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numba
import numpy as np
import pytensor.tensor as pt

from volzoo.core.family import Arrays, draw_count
from volzoo.core.graphs import kernel_arguments, symbolic_inputs
from volzoo.families.switching.levels import Levels, evaluate_densities, level_graphs, levels_of
from volzoo.native.compiler import Function, compile_function
from volzoo.native.from_numba import padded
from volzoo.native.machine import compiled_once
from volzoo.recursions import plain_scan

if TYPE_CHECKING:
    from volzoo.families.switching.path_dependent import PathDependentGarch

# A few draws afford many particles; the errors of many draws average out.
_FEW_DRAWS, _MANY_PARTICLES, _FEW_PARTICLES = 8, 2048, 64
_PARTICLES_PER_COMPONENT, _REPLICATES = 16, 12


@numba.njit(cache=True)
def _thin(weights: np.ndarray, count: int, most: int, uniform: float, kept: np.ndarray) -> int:
    """Choose at most `most` of the first `count`, adjust their weights, and list them in `kept`."""
    threshold, heavy = 0.0, -1
    while count > most:
        light_total, above = 0.0, 0
        for i in range(count):
            if heavy >= 0 and weights[i] > threshold:
                above += 1
            else:
                light_total += weights[i]
        if above <= heavy or above >= most:
            break
        heavy, threshold = above, light_total / (most - above)
    chosen, mark = 0, uniform * threshold
    for i in range(count):
        if weights[i] <= threshold:
            mark -= weights[i]
            if mark >= 0:
                continue
            mark, weights[i] = mark + threshold, threshold
        if chosen < most:
            kept[chosen] = i
            chosen += 1
    return chosen


@numba.njit(cache=True)
def _filter(
    model: Levels, most: int, uniforms: np.ndarray, components: int
) -> tuple[np.ndarray, ...]:
    length, size, order = len(model.residuals), len(model.omega), len(model.beta)
    terms, moments = np.empty(length), np.zeros((length, 2))
    predicted, filtered = np.zeros((length, size)), np.zeros((length, size))
    scales = np.empty((length, components))
    packed, out = np.empty(2 * padded(most * size)), np.empty(2 * padded(most * size))
    past, following = np.zeros((most, order)), np.zeros((most, order))
    regime, weight, kept = np.zeros(most, np.int64), np.ones(most), np.empty(most, np.int64)
    extended, alive = np.empty(most * size), 1
    ancestry = np.zeros((length, most, 2), np.int16)
    for t in range(length):
        count = alive * size
        stride = padded(count)
        for i in range(alive):
            level = model.drive[t]
            for j in range(order):
                level += model.beta[j] * past[i, j]
            for k in range(size):
                child = k * alive + i
                packed[child] = level + (model.omega[k] if t else model.first_omega[k])
                packed[stride + child] = model.residuals[t]
                chance = model.transition[regime[i], k] if t else model.stationary[k]
                extended[child] = weight[i] * chance
        evaluate_densities(model, count, packed, out)
        largest, total = -np.inf, 0.0
        for child in range(count):
            if extended[child] > 0 and out[child] > largest:
                largest = out[child]
        picked, mark = 0, uniforms[t, 0] / components
        for k in range(size):
            for child in range(k * alive, (k + 1) * alive):
                chance, scale = extended[child], out[stride + child]
                predicted[t, k] += chance
                moments[t, 0] += chance * scale
                moments[t, 1] += chance * scale**2
                mark -= chance
                while picked < components and (mark < 0 or child == count - 1):
                    scales[t, picked] = scale
                    picked, mark = picked + 1, mark + 1 / components
                extended[child] = chance * np.exp(min(out[child] - largest, 0.0))
                filtered[t, k] += extended[child]
            total += filtered[t, k]
        terms[t] = np.log(total) + largest
        for k in range(size):
            filtered[t, k] /= total
        parents, alive = alive, _thin(extended, count, most, uniforms[t, 1], kept)
        for i in range(alive):
            regime[i], weight[i] = kept[i] // parents, extended[kept[i]] / total
            ancestry[t, i, 0], ancestry[t, i, 1] = regime[i], kept[i] % parents
            following[i, 0] = packed[kept[i]]
            for j in range(1, order):
                following[i, j] = past[kept[i] % parents, j - 1]
        past, following = following, past
    weight[alive:] = 0.0
    return terms, moments, predicted, filtered, scales, weight, ancestry


@numba.njit(cache=True)
def _trace_back(ancestry: np.ndarray, ends: np.ndarray, paths: np.ndarray) -> None:
    for copy, particle in enumerate(ends):
        for t in range(len(ancestry) - 1, -1, -1):
            paths[copy, t], particle = ancestry[t, particle, 0], ancestry[t, particle, 1]


@compiled_once
def ingredients(family: PathDependentGarch) -> Function:
    """Map draws and series to the fields of `Levels`, the mean's widening and the moments of z."""
    inputs, values, series = symbolic_inputs(family)
    moments = pt.stack(family.innovations.mean_and_variance(values))
    with plain_scan(False):
        errors, widening = family.mean.errors(values, series)
    outputs = [*level_graphs(family, values, series), widening + 0 * errors, moments]
    return compile_function(inputs, outputs)


def _filters(
    family: PathDependentGarch, fields: list[np.ndarray], particles: int, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, ...]]:
    for draw in zip(*fields, strict=True):
        uniforms, components = rng.random((len(draw[0]), 2)), particles // _PARTICLES_PER_COMPONENT
        yield _filter(levels_of(family, draw), particles, uniforms, components)


def _run(
    family: PathDependentGarch, fields: list[np.ndarray], particles: int, rng: np.random.Generator
) -> list[np.ndarray]:
    results = [result[:-2] for result in _filters(family, fields, particles, rng)]
    return [np.stack(x) for x in zip(*results, strict=True)]


def _fields(
    family: PathDependentGarch, draws: Arrays, series: Arrays, fitted: Arrays
) -> list[np.ndarray]:
    fields = ingredients(family)(*kernel_arguments(family, draws, series))
    if fitted is not series:
        # Pre-sample terms reach only the first few entries of the drive.
        early = ingredients(family)(*kernel_arguments(family, draws, fitted))[1]
        reach = min(max(family.variance.p, family.variance.q), early.shape[1])
        fields[1][:, :reach] = early[:, :reach]
    return fields


def _particles(draws: int) -> int:
    return _MANY_PARTICLES if draws <= _FEW_DRAWS else _FEW_PARTICLES


def filter_paths(
    family: PathDependentGarch,
    draws: Arrays,
    series: Arrays,
    fitted: Arrays,
    rng: np.random.Generator | None,
) -> Arrays:
    """Return the family's paths. The mixture's components are a stratified sample of particles."""
    *fields, widening, z_moments = _fields(family, draws, series, fitted)
    terms, moments, predicted, filtered, scales = _run(
        family, fields, _particles(len(z_moments)), rng or np.random.default_rng(0)
    )
    location, (z_mean, z_variance) = series["y"] - fields[0] * widening, z_moments.T[..., None]
    terms, scales = terms - np.log(widening), scales * widening[..., None]
    moments = moments * widening[..., None] ** np.array([1, 2])
    shift = moments[..., 0] * z_mean
    return {
        "loglik": terms,
        "mean": location + shift,
        "variance": moments[..., 1] * (z_variance + z_mean**2) - shift**2,
        "predicted": predicted,
        "filtered": filtered,
        "weight": np.full(scales.shape, 1 / scales.shape[-1]),
        "location": location[..., None],
        "scale": scales,
    }


def sampled_paths(
    family: PathDependentGarch,
    draws: Arrays,
    series: Arrays,
    fitted: Arrays,
    copies: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return the regimes of `copies` final particles and of their ancestors, for each draw."""
    *fields, _, _ = _fields(family, draws, series, fitted)
    paths = np.empty((len(fields[0]), copies, len(series["y"])), np.int8)
    filters = _filters(family, fields, _particles(len(paths)), rng)
    for path, (*_, weights, ancestry) in zip(paths, filters, strict=True):
        _trace_back(ancestry, rng.choice(len(weights), copies, p=weights / weights.sum()), path)
    return paths.reshape(-1, paths.shape[-1])


def loglik_error(family: PathDependentGarch, draws: Arrays, series: Arrays) -> float:
    """Return the standard deviation of the first draw's log-likelihood over repeated filters."""
    first = {name: values[:1] for name, values in draws.items()}
    *fields, _, _ = ingredients(family)(*kernel_arguments(family, first, series))
    repeated = [x.repeat(_REPLICATES, axis=0) for x in fields]
    count = draw_count(draws)
    terms = _run(family, repeated, _particles(count), np.random.default_rng(1))[0]
    return float(terms.sum(axis=1).std(ddof=1))
