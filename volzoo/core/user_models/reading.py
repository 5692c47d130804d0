"""From a user's model to a specification, as a factory's model has one."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from volzoo.base.errors import DataWarning, InputError, listed
from volzoo.core.hints import Arrays
from volzoo.core.origin import added_variables_error, is_as_built, observation_in
from volzoo.core.pymc_form import shape_now
from volzoo.core.specification import Specification, find_specification
from volzoo.core.user_models.draws import Draws, draws_in, draws_near_the_start
from volzoo.core.user_models.graph import ObservedGraph, key_of
from volzoo.core.user_models.kept import continuation_of, graph_of
from volzoo.core.user_models.latent_state.graph import IntegratedGraph, integrated_graph
from volzoo.core.user_models.missing import observed_series, whole_name
from volzoo.core.user_models.process import UserProcess
from volzoo.core.user_models.refits import model_digest, require_refits
from volzoo.core.user_models.several_series import Correlated, Independent

_NO_OBSERVATIONS = (
    "The model has no observed variable, so nothing says how a period's value is drawn."
)
_OBSERVE = (
    "Let any recursion compute each period's parameters from the past, and observe a distribution "
    "with those. It may be a pm.CustomDist with a logp of your own, or for hidden regimes a "
    "pm.Mixture whose weights are the predicted probabilities."
)


class Reading(NamedTuple):
    """A variable's specification, the draws as its process takes them, and the model's own names."""

    specification: Specification
    draws: Arrays
    names: dict[str, str]


def observed_name(model: pm.Model, var_name: str | None) -> str:
    """Return the observed variable that is meant: the one named, the only series, or a factory's."""
    names = [whole_name(model, x) for x in model.observed_RVs]
    if not names:
        raise InputError(_NO_OBSERVATIONS, _OBSERVE)
    if var_name is None and len(series := observed_series(model)) == 1:
        return series[0]
    if var_name is None and observation_in(model, "y") is not None:
        return "y"
    if var_name is None or var_name not in names:
        raise InputError(f"var_name must name one of the observed variables, [{listed(names)}].")
    return var_name


def _has_random_inputs(graph: ObservedGraph) -> bool:
    if graph.latents:
        return True
    if len(graph.observed) == 1 or not graph.varies_in_time:
        return False
    try:
        return continuation_of(graph).same_period
    except InputError:
        # It cannot be forecast, and says so when that is asked.
        return False


def specification_from(graph: ObservedGraph) -> Specification:
    noise = graph.parts.noise
    kind = Independent if noise.batch else Correlated if noise.row else UserProcess
    shapes = {
        key_of(x): rows.shape[1:] for x, rows in graph.example.items() if x not in graph.paths
    }
    process = kind(
        noise=noise.family,
        innovations=noise.family.innovations,
        batch=noise.batch,
        regressors=tuple((name, graph.data[name].shape[1:]) for name in graph.regressors),
        variables=tuple(shapes.items()),
        random_inputs=_has_random_inputs(graph),
        allows_missing=bool(np.isnan(graph.y).any()),
        token=graph.token,
        graph=graph,
    )
    return Specification(process, graph.data)


def _graph_at(model: pm.Model, name: str, draws: Draws) -> ObservedGraph:
    return graph_of(model, name, lambda: {x: rows[[0, -1]] for x, rows in draws.items()}, True)


def _with_the_state_integrated(graph: IntegratedGraph) -> Specification:
    own, sampled = specification_from(graph), specification_from(graph.sampled).family
    return replace(own, family=replace(own.family, sampled=sampled))  # type: ignore[call-arg]


def read_model(model: pm.Model, name: str, posterior: xr.Dataset) -> Reading:
    """Read one observed variable, with any latent paths integrated out if they can be."""
    graph = _graph_at(model, name, draws := draws_in(model, posterior))
    named, names = graph.named_draws(draws), {"y": name} | graph.dims
    if graph.latents and isinstance(integrated := integrated_graph(graph), IntegratedGraph):
        return Reading(_with_the_state_integrated(integrated), integrated.named_draws(draws), names)
    return Reading(specification_from(graph), named, names)


def read_for_likelihood(model: pm.Model, posterior: xr.Dataset) -> Reading | str | None:
    """Read a model whose likelihood should have latent paths integrated out, or say why it cannot.

    Returns None for one without such paths.
    """
    if not model.observed_RVs or not {x.name for x in model.free_RVs} <= set(posterior):
        return None
    lengths = [n for x in model.observed_RVs for n in shape_now(model.rvs_to_values[x])[:1]]
    sizes = [n for x in model.free_RVs for n in posterior[x.name].shape[2:]]
    # Most models have nothing that could be a path, and need not be read.
    if not any(3 * size >= 2 * length for size in sizes for length in lengths):
        return None
    name, draws = observed_series(model)[0], draws_in(model, posterior)
    try:
        graph = _graph_at(model, name, draws)
    except InputError as error:
        return f"{name} cannot be read ({error})"
    if not graph.latents:
        return None
    if isinstance(integrated := integrated_graph(graph), str):
        return integrated
    # A likelihood needs no moments, so these draws are not checked for a finite variance.
    named = integrated.named_draws(draws)
    return Reading(_with_the_state_integrated(integrated), named, {"y": name} | graph.dims)


def graph_before_sampling(model: pm.Model, name: str) -> ObservedGraph:
    return graph_of(model, name, lambda: draws_near_the_start(model), False)


def specification_for_refits(model: pm.Model, *, on_windows: bool = True) -> Specification:
    """Return the specification from which any process can build the model, or that of a window."""
    if (specification := find_specification(model)) is not None:
        if not is_as_built(model):
            raise added_variables_error("refits")
        return specification
    first = next(iter(observed_series(model)), None)
    if first is not None and observation_in(model, first) is not None:
        raise added_variables_error("refits")
    graph = graph_before_sampling(model, observed_name(model, first))
    if on_windows:
        require_refits(graph)
    specification = specification_from(graph)
    # A folder knows a task by its family's fields, and these must tell two models apart.
    process = replace(specification.family, _revision=model_digest(model), token="")  # type: ignore[call-arg]
    return replace(specification, family=process)


def _what_follows_for(model: pm.Model, name: str) -> str:
    if observation_in(model, name) is not None:
        return f"{name} can be forecast."
    try:
        graph = graph_before_sampling(model, name)
        integrated = integrated_graph(graph) if graph.latents else None
        followed = integrated if isinstance(integrated, IntegratedGraph) else graph
        futures = continuation_of(followed).needed_futures if followed.varies_in_time else []
    except InputError as error:
        return str(error)
    futures = [x for x in futures if x not in graph.companions]
    needs = f" A forecast needs the coming rows of {listed(futures)} in future=." if futures else ""
    try:
        require_refits(graph)
    except InputError as error:
        return f"{name} can be forecast, but not backtested. {error}{needs}"
    state = f" {integrated.method}" if isinstance(integrated, IntegratedGraph) else ""
    return f"{name} can be forecast and backtested.{state}{needs}"


def what_follows_the_fit(model: pm.Model) -> str:
    """Say for each observed variable what can be done with its fit, and what to change for more."""
    if not model.observed_RVs:
        return f"{_NO_OBSERVATIONS} {_OBSERVE}"
    # These would be about forecasts and backtests that nobody has asked for yet.
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        return "\n".join(_what_follows_for(model, name) for name in observed_series(model))
