"""Run any sampler: its seeds, its chains, their progress and interruption, and the result's layout."""

import inspect
import sys
import time
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, cast

import numpy as np
import pymc as pm
import xarray as xr

from volzoo.base.errors import check_keywords, listed, warn
from volzoo.base.workers import FreshProcesses
from volzoo.core.family import Arrays
from volzoo.core.fit import CUT
from volzoo.core.origin import is_as_built
from volzoo.core.protocols import Layout, ask
from volzoo.core.specification import Specification, find_specification
from volzoo.inference.chains import labelled_statistics, run_chains, run_ensemble
from volzoo.inference.convergence import converged
from volzoo.inference.model_posterior import ModelPosterior
from volzoo.inference.model_report import ModelReport
from volzoo.inference.nuts import run_nutpie
from volzoo.inference.points import posterior_from_points
from volzoo.inference.sampler import (
    DensitySampler,
    Direct,
    Ensemble,
    Method,
    Sampler,
    UnsuitedError,
)

_OWN_KEYWORDS = {"tune", "chains", "cores", "random_seed", "progressbar", "quiet"}
# These keywords of `pymc.sample` name the model's variables. The others do nothing in a `Sampler`.
_NEED_THE_MODEL = {
    "initvals",
    "var_names",
    "trace",
    "callback",
    "idata_kwargs",
    "discard_tuned_samples",
}
# NUTS is extended only while a draw would take at most this many gradients, in trees this deep.
_MOST_STEPS, _DEEPEST_EXTENDED = 600, 7
# Of nutpie's many statistics.
_KEPT_FOR_THE_ZOO = [
    "depth",
    "maxdepth_reached",
    "step_size",
    "step_size_bar",
    "mean_tree_accept",
    "n_steps",
    "logp",
    "energy",
    "energy_error",
    "diverging",
    "gradient",
    "unconstrained_draw",
]


class Request(NamedTuple):
    """What a call of `sample` asks for, beyond the sampler's own keywords."""

    log_likelihood: bool
    by_name: bool
    extend: bool


def _through_pymc(
    kind: type[Method], model: pm.Model, draws: int, keywords: dict[str, Any]
) -> xr.DataTree:
    settings = {"mp_ctx": FreshProcesses()} | kind.pymc_keywords(model, keywords)
    return pm.sample(draws, model=model, compute_convergence_checks=False, **settings)


def _takes(kind: type[Method], keywords: Iterable[str]) -> bool:
    """Tell whether a method run here does all that these keywords ask."""
    others = set(keywords) - _OWN_KEYWORDS - set(kind.option_names())
    if issubclass(kind, DensitySampler):
        return not others
    of_pymc = inspect.getfullargspec(inspect.unwrap(pm.sample)).kwonlyargs
    check_keywords("this sampler", others, {*of_pymc, *kind.option_names()} - {"step"})
    return not others & _NEED_THE_MODEL


def _made(kind: Any, target: Any, keywords: dict[str, Any]) -> Any:
    return kind(target, **{k: keywords[k] for k in kind.option_names() if k in keywords})


def _run(
    method: Any, draws: int, keywords: dict[str, Any], effort: int = 1
) -> tuple[Arrays, xr.Dataset, dict[str, Any]]:
    """Return the draws, the sampler's statistics, and the posterior's attributes."""
    rng, tune = (
        np.random.default_rng(keywords.get("random_seed")),
        keywords.get("tune", method.tune),
    )
    shown = bool(keywords.get("progressbar", True)) and not keywords.get("quiet")
    plan, method.effort = (keywords["chains"], keywords["cores"], shown), effort
    method.compile()
    started = time.perf_counter()
    if isinstance(method, DensitySampler):
        density, settings = method.density(rng)
        if effort > 1:
            careful = {"target_accept": 1 - (1 - settings["target_accept"]) / effort}
            settings = {"max_treedepth": _DEEPEST_EXTENDED} | settings | careful
        longer = draws * effort, tune * min(effort, 3)
        rows, statistics = run_nutpie(density, settings, rng, *longer, *plan)
        sampled, statistics = method.finish(rows[:, ::effort], rng), _thinned(statistics, effort)
    elif isinstance(method, Direct):
        sampled, found, own = method.posterior(rng, draws, keywords)
        statistics = labelled_statistics(found, *found["diverging"].shape).assign_attrs(own)
    else:
        run: Any = run_ensemble if isinstance(method, Ensemble) else run_chains
        sampled, statistics = run(method, rng, draws, tune, *plan)
    attrs = {"sampling_time": time.perf_counter() - started, "tuning_steps": tune}
    return (
        sampled,
        statistics,
        statistics.attrs | attrs | {"sampler": method.title, "effort": effort},
    )


def _thinned(statistics: xr.Dataset, step: int) -> xr.Dataset:
    """Keep every `step`-th draw, which counts as diverging if any that it stands for did."""
    if step == 1:
        return statistics
    kept, flags = statistics.isel(draw=slice(None, None, step)), statistics["diverging"].values
    kept["diverging"] = ("chain", "draw"), flags.reshape(len(flags), -1, step).any(axis=2)
    return kept.assign_coords(draw=np.arange(kept.sizes["draw"]))


def _attempt(method: Method, draws: int, keywords: Any, effort: int) -> xr.DataTree:
    sampled, statistics, attrs = _run(method, draws, keywords, effort)
    if isinstance(method, DensitySampler):
        statistics = statistics[[name for name in _KEPT_FOR_THE_ZOO if name in statistics]]
    return _result(method.specification, sampled, statistics, attrs)


def _affordable(method: Method, effort: int, last: xr.DataTree) -> bool:
    """Tell whether another attempt fits in memory, and is not for a posterior that NUTS crawls over."""
    steps = last["sample_stats"]["n_steps"].mean() if isinstance(method, DensitySampler) else 0
    return bool(effort * steps <= _MOST_STEPS) and method.affords(effort, last["posterior"].nbytes)


def _attempts(
    kind: type[Method], specification: Specification, draws: int, keywords: Any, request: Request
) -> xr.DataTree:
    """Sample, and if the request allows, again with more effort until the chains converge."""
    # Without a seed, a folder of finished fits supplies its own.
    if not issubclass(kind, Direct):
        keywords = keywords | {"random_seed": np.random.default_rng(keywords.get("random_seed"))}
    methods, spent = dict[type[Method], tuple[Method, list[int]]](), 0.0
    while True:
        if kind not in methods:
            methods[kind] = _made(kind, specification, keywords), list(kind.efforts)
        (method, efforts), started = methods[kind], time.perf_counter()
        if spent and keywords.get("progressbar", True) and not keywords.get("quiet"):
            print(f"Sampling again: {kind.title}, at effort {efforts[0]}.", file=sys.stderr)
        try:
            result = _attempt(method, draws, keywords, efforts.pop(0))
        except UnsuitedError as error:
            efforts.clear()
            spent += time.perf_counter() - started
            kind = _handed_over(kind, str(error), request)
            continue
        attrs = result["posterior"].attrs
        spent = attrs["sampling_time"] = spent + attrs["sampling_time"]
        if (
            not request.extend
            or CUT in attrs
            or converged(result, specification.family.space.names)
        ):
            return result
        if (other := kind.when_stuck(specification)) not in methods:
            kind = other
        elif not efforts or not _affordable(method, efforts[0], result):
            return result


def _handed_over(kind: type[Method], reason: str, request: Request) -> type[Method]:
    assert kind.fallback is not None
    if request.by_name:
        warn(
            f"The {kind.title} sampler handed over to {kind.fallback.title}: {reason}.", UserWarning
        )
    return kind.fallback


def _result(
    specification: Specification, draws: Arrays, statistics: xr.Dataset, attrs: Any
) -> xr.DataTree:
    if "point" in draws:
        posterior = posterior_from_points(specification, draws.pop("point"))
    else:
        posterior, draws = specification.label_parameters(draws, ("chain", "draw")), {}
        posterior = posterior.assign_coords({k: statistics[k] for k in ("chain", "draw")})
    for name, paths in draws.items():
        dims = ("chain", "draw", "time", *ask(specification.family, Layout).path_dims(name))
        posterior[name] = specification.label(paths, dims)
    groups = {
        "posterior": posterior.assign_attrs(attrs),
        "sample_stats": statistics,
    }
    return xr.DataTree.from_dict(groups)


def _compiled_model(
    kind: type[Method], model: pm.Model, keywords: dict[str, Any]
) -> ModelPosterior | None:
    general, given = kind.for_any_model(), dict(keywords)
    initial = given.pop("initvals", None)
    for name in (
        "var_names",
        "keep_paths",
        *["nuts_sampler"] * (given.get("nuts_sampler") == "nutpie"),
    ):
        given.pop(name, None)
    if general is None or not isinstance(initial, Mapping | None) or not _takes(general, given):
        return None
    if issubclass(general, Sampler) and not general.applies(cast(Any, None)):
        return None
    posterior = ModelPosterior(model, initial)
    return posterior if posterior.route.is_ours else None


def run_method(
    kind: type[Method], model: pm.Model, draws: int, keywords: dict[str, Any], request: Request
) -> xr.DataTree:
    """Sample a zoo model's specification, or else the compiled model, or else through PyMC."""
    specification = find_specification(model)
    as_built = specification if specification is not None and is_as_built(model) else None
    if kind.fallback is not None:
        if foreign := set(keywords) - _OWN_KEYWORDS - set(kind.option_names()):
            kind = _handed_over(kind, f"it does not take {listed(sorted(foreign))}", request)
        elif as_built is None or not kind.applies(as_built):
            kind = _handed_over(kind, "it takes a model only as its factory made it", request)
        if "keep_paths" not in kind.option_names():
            keywords.pop("keep_paths", None)
    if as_built is not None:
        if _takes(kind, keywords) and kind.applies(as_built):
            return _attempts(kind, as_built, draws, keywords, request)
        if as_built.family.use_scan:
            return _through_pymc(kind, model, draws, keywords)
    if (posterior := _compiled_model(kind, model, keywords)) is None:
        return _through_pymc(kind, model, draws, keywords)
    terms = request.log_likelihood and not specification
    report = ModelReport(posterior, keywords.get("var_names"), terms)
    report.check_room(draws * keywords["chains"])
    sampled, statistics, attrs = _run(
        _made(kind.for_any_model(), posterior, keywords), draws, keywords
    )
    return report.result(sampled["point"], statistics, attrs)
