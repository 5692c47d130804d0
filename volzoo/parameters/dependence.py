"""Which parameters' priors are tied together, and how each prior is written down."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import explicit_graph_inputs

from volzoo.native.compiler import compile_function, evaluate
from volzoo.native.machine import compiled_once
from volzoo.parameters.declaration import BoundedElements
from volzoo.parameters.space import ParameterSpace

# PyTensor keeps a scale where PyMC's users write a rate.
_RATES = {"Gamma": 1, "Exponential": 0}
# A bound such as a minimum may be slack at ordinary values, but not at all of these.
_EXTREMES = (-1e6, 1e6, np.nan)


def _names_in(graphs: Iterable[Any]) -> list[str]:
    return [x.name for x in explicit_graph_inputs([pt.as_tensor(x) for x in graphs]) if x.name]


@compiled_once
def tied_to(space: ParameterSpace) -> dict[str, frozenset[str]]:
    """Return each free parameter's group, tied by priors or bounds, with the statistics it uses."""
    groups, statistics = {name: {name} for name in space.values}, dict[str, set[str]]()
    for p, known in space.walk(space.values):
        value = space.values[p.name]
        graphs = [p.support.locate(p, known, value), p.support.contains(p, known, value)]
        used = set(_names_in([*graphs, space.log_prior_of(p, known, value)]))
        statistics[p.name] = used & space.statistics.keys()
        merged = set().union(groups[p.name], *(groups[name] for name in used & groups.keys()))
        groups |= dict.fromkeys(merged, merged)
    return {
        k: frozenset(group.union(*(statistics[x] for x in group))) for k, group in groups.items()
    }


@compiled_once
def separate_by_asset(space: ParameterSpace) -> dict[str, BoundedElements]:
    """Return the supports of the parameters that are tied only to others of the same asset."""
    rowwise = {
        p.name: p.support
        for p in space.free
        if next(iter(p.dims), None) == "asset"
        and not p.retention
        and isinstance(p.support, BoundedElements)
    }
    rowwise = {k: rowwise[k] for k in _keeping_to_their_asset(space, list(rowwise))}
    return {
        k: x for k, x in rowwise.items() if tied_to(space)[k] & space.values.keys() <= set(rowwise)
    }


def _keeping_to_their_asset(space: ParameterSpace, names: list[str]) -> list[str]:
    """Return those whose bounds, centre and unit stay put when the other assets' parameters move."""
    if not names:
        return []
    statistics = {k: np.ones(x.type.shape) for k, x in space.statistics.items()}
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, (2, space.size))
    points = space.constrain(space.unconstrain(space.start) + noise)
    drawn = dict(zip(space.values, space.values_at(points, *statistics.values()), strict=True))
    marks = {
        p.name: p.support.locate(p, known, space.values[p.name]) + p.centre(known) + p.unit(known)
        for p, known in space.walk(space.values)
        if p.name in names
    }
    # A kernel copies each input for each row, so a large matrix that is not used stays out.
    first = {k: x[0] for k, x in drawn.items()} | statistics
    used = {*names, *_names_in(marks.values())}
    first = {k: x for k, x in first.items() if k in used}
    inputs = space.values | space.statistics
    function = compile_function([inputs[k] for k in first], list(marks.values()))
    still = dict(zip(marks, function(*first.values()), strict=True))
    assets, moved = np.arange(space.declared[names[0]].shape[0]), set[str]()
    for others in ({k: drawn[k][1] for k in names}, *(dict.fromkeys(names, x) for x in _EXTREMES)):
        # In row i, asset i alone keeps its values.
        rows = {k: np.full((len(assets), *first[k].shape), x) for k, x in others.items()}
        for name, x in rows.items():
            x[assets, assets] = first[name]
        with np.errstate(all="ignore"):
            found = function(*(first | rows).values())
        moved |= {
            name
            for name, x in zip(marks, found, strict=True)
            if not np.allclose(x[assets, assets], still[name], rtol=1e-12, atol=1e-12)
        }
    return [name for name in marks if name not in moved]


def following_the_data(space: ParameterSpace) -> list[str]:
    """Return the free parameters whose priors use a statistic of the data."""
    graphs = {
        p.name: space.log_prior_of(p, known, space.values[p.name])
        for p, known in space.walk(space.values)
    }
    return [name for name in space.names if space.statistics.keys() & _names_in([graphs[name]])]


def _text(x: Any) -> str:
    if names := _names_in([x]):
        return (
            names[0] if getattr(x, "name", None) == names[0] else f"f({', '.join(sorted(names))})"
        )
    (values,) = evaluate([pt.as_tensor(x)])
    texts = [f"{value:.3g}" for value in values.flat]
    return (
        texts[0] if len(set(texts)) == 1 else f"[{', '.join(texts)}]" if len(texts) < 7 else "[...]"
    )


@compiled_once
def written_priors(space: ParameterSpace) -> dict[str, tuple[str, tuple[str, ...]]]:
    """Return each prior's name and its arguments as text, with any shift and scale."""
    written = {}
    for p, known in space.walk(space.values):
        dist, shift, scale = space.prior_of(p, known)
        op = dist.owner.op
        name = getattr(op, "_print_name", (str(op),))[0]
        try:
            arguments = list(op.dist_params(dist.owner))
            arguments = [1 / x if i == _RATES.get(name) else x for i, x in enumerate(arguments)]
            texts = [_text(x) for x in arguments[name == "HalfNormal" :]]
        except (NotImplementedError, ValueError, TypeError, IndexError):
            texts = ["..."]
        for key, x, neutral in (("shift", shift, "0"), ("scale", scale, "1")):
            texts += (
                [f"{key}={text}"]
                if (text := _text(np.float64(x) if isinstance(x, int) else x)) != neutral
                else []
            )
        own = p.log_prior is not None and p.name not in space.priors
        written[p.name] = ("Custom", ()) if own else (name, tuple(texts))
    return written
