"""Build a user's model again on some of its periods, so that it can be backtested."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import extract_obs_data
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.scan.op import Scan

from volzoo.base.errors import DataWarning, InputError, listed, warn
from volzoo.core.revision import graph_digest
from volzoo.core.user_models.graph import ObservedGraph, value_of
from volzoo.core.user_models.kept import continuation_of
from volzoo.core.user_models.latent_state.graph import integrated_graph
from volzoo.core.user_models.later_data import unfiltered_error
from volzoo.core.user_models.lengths import with_other_periods
from volzoo.core.user_models.missing import observed_series
from volzoo.core.user_models.recipes import recipe_of
from volzoo.core.user_models.resizing import SHAPE_ERRORS, is_about
from volzoo.native.traced import UnsupportedGraphError
from volzoo.recursions.from_scan import ScanFreeGraph

_LAGS_ALLOWED_FOR = 8


def _density_parts(model: pm.Model) -> list[Variable]:
    return [*model.free_RVs, *model.observed_RVs, *model.potentials]


def _arrays(outputs: Sequence[Variable]) -> list[Variable]:
    """Return the data and the constants of a graph, in the order in which they are met."""
    given = (x for x in graph_inputs(outputs) if isinstance(x, Constant | SharedVariable))
    return [x for x in given if isinstance(x, pt.TensorVariable)]


def _has_long_constants_inside(model: pm.Model, periods: int) -> bool:
    """Tell whether the step of a scan holds a whole series itself, as for ``y[t - 1]``."""
    scans = [node.op for node in toposort(_density_parts(model)) if isinstance(node.op, Scan)]
    arrays = (x for op in scans for x in _arrays(op.inner_outputs))
    return any(is_about(n, periods) for x in arrays for n in value_of(x).shape)


def _warn_of_whole_sample_numbers(graph: ObservedGraph) -> None:
    """Look for a summary of the series, which may also cover some values that only serve as lags."""
    y, near = graph.y, _LAGS_ALLOWED_FOR / len(graph.y)
    summaries = {
        "mean": (y.mean(axis=0), near * y.std(axis=0) / 4),
        "variance": (y.var(axis=0), near * y.var(axis=0)),
        "standard deviation": (y.std(axis=0), near * y.std(axis=0)),
    }
    numbers = [value_of(x).squeeze() for x in _arrays(_density_parts(graph.model))]
    # A number that was typed has few digits.
    computed = [x for x in numbers if x.shape == y.shape[1:] and (x != np.round(x, 8)).all()]
    found = [
        name
        for name, (value, reach) in summaries.items()
        if any((np.abs(x - value) <= reach).all() for x in computed)
    ]
    if found:
        warn(
            f"The model seems to hold the whole series' {' and '.join(found)}, which every refit "
            "keeps, so each knows that much of its future.",
            DataWarning,
            "Decorate the function that builds the model with @volzoo.factory.",
        )


def _holds_first_values(graph: ObservedGraph, name: str) -> bool:
    """Tell whether a variable observes the rows before y's, which move with a factory's window."""
    if (recipe := recipe_of(graph.model)) is None or not recipe.ends_with(graph.y):
        return False
    return bool(np.isin(graph.observed[name][1], np.asarray(recipe.series)[: -len(graph.y)]).all())


def require_refits(graph: ObservedGraph) -> None:
    """Refuse a model whose refits could not predict the periods after them from those before."""
    if others := [
        k for k in graph.observed if k != graph.name and not _holds_first_values(graph, k)
    ]:
        raise InputError(
            f"Refits take a model of one observed variable, and this also has {listed(others)}.",
            "Make them one variable, with a column for each."
            if len(observed_series(graph.model)) > 1
            else "If those are the series' first values, decorate the function that builds the "
            "model from the whole series with @volzoo.factory.",
        )
    if np.isnan(graph.y).any():
        raise InputError(
            f"Refits take a series without missing values, and {graph.name} has some.",
            "Drop those periods, or use a factory such as sv.",
        )
    followed = integrated_graph(graph) if graph.latents else graph
    if isinstance(followed, str) or followed.paths:
        because = followed if isinstance(followed, str) else f"{graph.name} does not depend on it"
        raise unfiltered_error(graph.paths, because)
    if followed.varies_in_time:
        continuation_of(followed)
    model_on(graph, graph.data.indexes["time"][:-1])
    if recipe_of(graph.model) is None:
        _warn_of_whole_sample_numbers(graph)


def _cut(values: np.ndarray, periods: int, rows: np.ndarray) -> np.ndarray:
    """Keep the window's part of an array whose last row is that of the last period."""
    axis = next(i for i, n in enumerate(values.shape) if is_about(n, periods))
    is_position = values.dtype.kind == "i" and (np.diff(values, axis=axis) == 1).all()
    length = values.shape[axis] - periods + len(rows)
    return values.take(np.arange(length) + (0 if is_position else rows[0]), axis)


def _with_fewer_periods(graph: ObservedGraph, rows: np.ndarray) -> pm.Model:
    old, time, periods = graph.model, graph.dims["time"], len(graph.y)
    new, changed = pm.Model(model=None), dict[Variable, Any]()
    (observed,), parts = old.observed_RVs, _density_parts(old)
    for dim, length in old.dim_lengths.items():
        if dim == time or (
            dim not in graph.dims.values() and is_about(length.get_value(), periods)
        ):
            kept = _cut(np.arange(length.get_value()) * 1.0, periods, rows).astype(int)
            new.add_coord(
                dim, old.coords[dim] and [old.coords[dim][i] for i in kept], length=len(kept)
            )
            changed[length] = new.dim_lengths[dim]
        else:
            new.add_coord(dim, old.coords[dim], length=length)
    for x in _arrays([*parts, old.rvs_to_values[observed], *old.data_vars]):
        if graph.is_a_path(value_of(x).shape):
            values = _cut(value_of(x), periods, rows)
            is_data = x in old.data_vars
            changed[x] = pytensor.shared(values, x.name) if is_data else pt.constant(values)
    for x in old.data_vars:
        new.register_data_var(changed.get(x, x), dims=old.named_vars_to_dims.get(x.name))
    *rebuilt, values = with_other_periods(
        [*parts, old.rvs_to_values[observed]], changed, periods, len(rows) - periods
    )
    for before, after in zip(parts, rebuilt, strict=True):
        name, dims = before.name, old.named_vars_to_dims.get(before.name)
        if before is observed:
            new.register_rv(after, name, observed=values, dims=dims)
        elif before in old.potentials:
            pm.Potential(name, after, model=new, dims=dims)
        else:
            transform, initval = old.rvs_to_transforms[before], old.rvs_to_initial_values[before]
            if isinstance(initval, np.ndarray) and graph.is_a_path(initval.shape):
                initval = _cut(initval * 1.0, periods, rows).astype(initval.dtype)
            new.register_rv(after, name, dims=dims, default_transform=transform, initval=initval)
    return new


def _with_the_same_data(graph: ObservedGraph, window: pm.Model, rows: np.ndarray) -> pm.Model:
    """Return a window's model, if it has the whole model's values, on which it will be scored."""
    found = {graph.name: extract_obs_data(window.rvs_to_values[window[graph.name]])}
    found |= {x.name: value_of(x) for x in window.data_vars}
    for key, x in graph.data.items():
        name = graph.name if key == "y" else graph.regressors[str(key)].name
        if name not in found:
            continue
        values = found[name][-len(rows) :]
        if values.shape != x[rows].shape or not np.allclose(values[1:], x[rows][1:], 1e-9, 0, True):
            raise InputError(
                f"On a window, the function gives {name!r} other values than it has there in the whole "
                "model, as standardising does.",
                "Let the model hold the data as they are given, and put the mean and the scale in "
                "its parameters or priors.",
            )
    return window


def model_on(graph: ObservedGraph, periods: pd.Index) -> pm.Model:
    """Return the model of these periods alone. One that is cut from its graph has no Deterministics."""
    rows = graph.data.indexes["time"].get_indexer(periods)
    if len(rows) == len(graph.y):
        return graph.model
    if (recipe := recipe_of(graph.model)) is not None:
        if model_digest(recipe.build()) != model_digest(graph.model):
            raise InputError(
                f"{recipe.function.__name__} builds another model now than the one that was given, "
                "as when a function or a variable that it uses has been redefined.",
                "Build the model again, and give whatever tells two models apart as an argument.",
            )
        return _with_the_same_data(graph, recipe.on_rows(rows, len(graph.y)), rows)
    refusal = InputError(
        "This model cannot be cut to a refit's periods.",
        "Decorate the function that builds it with @volzoo.factory.",
    )
    # Such a graph counts from its first period, and a later start would move what it counts.
    counts = graph.varies_in_time and not continuation_of(graph).is_quick
    if _has_long_constants_inside(graph.model, len(graph.y)) or (rows[0] and counts):
        raise refusal
    try:
        model = _with_fewer_periods(graph, rows)
        # A length that lies inside an operation shows only when the density is evaluated.
        start = model.initial_point()
        ScanFreeGraph([model.logp()], {x: np.asarray(start[x.name]) for x in model.value_vars})
    except (*SHAPE_ERRORS, AttributeError, UnsupportedGraphError) as error:
        raise refusal from error
    return model


def model_digest(model: pm.Model) -> str:
    """Tell apart two models that differ in anything that enters their density, its data included."""
    density = model.logp()
    data = b"".join(value_of(x).tobytes() for x in _arrays([density]))
    return hashlib.sha256(graph_digest([density]).encode() + data).hexdigest()[:16]
