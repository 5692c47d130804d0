"""Choose the target that a sampler can take, and run it until its chains converge."""

import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from volzoo.base.errors import InputError, listed, warn
from volzoo.base.memory import check_memory
from volzoo.compat.pymc_workers import FreshProcesses
from volzoo.inference.diagnostics.convergence import converged
from volzoo.inference.missed_modes import MISSED, missed_mass
from volzoo.inference.samplers.base import PLAN_KEYWORDS, Method, Plan, UnsuitedError
from volzoo.inference.samplers.nuts import numbers_recorded
from volzoo.inference.target import FamilyTarget, ModelTarget, Target


@dataclass(frozen=True)
class Request:
    """The checked arguments of one call of `sample`."""

    draws: int
    keywords: dict[str, Any]
    log_likelihood: bool
    keep_paths: bool
    by_name: bool
    extend: bool

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(self.keywords.get("random_seed"))

    @property
    def shows_progress(self) -> bool:
        return bool(self.keywords.get("progressbar", True)) and not self.keywords.get("quiet")

    def plan(self, kind: type[Method]) -> Plan:
        given, shown = self.keywords, self.shows_progress
        tune = given.get("tune", kind.tune)
        return Plan(self.draws, tune, given["chains"], given["cores"], shown, self._rng, set(given))

    def options(self, kind: type[Method]) -> dict[str, Any]:
        given = self.keywords | ({} if self.keep_paths else {"keep_paths": False})
        return {name: given[name] for name in kind.option_names() if name in given}

    def further_keywords(self, kind: type[Method]) -> set[str]:
        """Return the keywords that go neither into the plan nor to the method."""
        return set(self.keywords) - PLAN_KEYWORDS - set(kind.option_names())


def warn_of_handover(kind: type[Method], other: type[Method], reason: str) -> None:
    warn(f"The {kind.title} sampler handed over to {other.title}: {reason}.", UserWarning)


def _handed_over(kind: type[Method], reason: str, request: Request) -> type[Method]:
    assert kind.fallback is not None
    if request.by_name:
        warn_of_handover(kind, kind.fallback, reason)
    return kind.fallback


def _check_room(numbers: int, plan: Plan) -> None:
    subject = f"Sampling with tune={plan.tune}, draws={plan.draws} and chains={plan.chains}"
    check_memory(numbers, subject, "Lower one of them.")


def _made(kind: type[Method], target: Target, request: Request) -> Method:
    """Return the sampler for the target, or refuse a run that would not fit in memory."""
    if not target.size:
        raise InputError(
            "priors fixes every parameter, and a latent path is not sampled alone.",
            "Leave one of them free.",
        )
    method, plan = kind.for_target(target, request.options(kind)), request.plan(kind)
    _check_room(method.numbers_held(plan), plan)
    return method


def attempt(method: Method, plan: Plan, spent: float = 0.0) -> xr.DataTree:
    """Run once, after earlier attempts that have taken `spent` seconds."""
    method.compile()
    started = time.perf_counter()
    draws, statistics = method.run(plan)
    seconds = spent + time.perf_counter() - started
    result = method.target.label(draws, statistics)
    result["posterior"].attrs |= statistics.attrs | {
        "sampling_time": seconds,
        "tuning_steps": plan.tune,
        "sampler": method.title,
        "effort": method.effort,
    }
    if "point" in draws and (missed := missed_mass(method.target, draws["point"])):
        result["posterior"].attrs[MISSED] = missed
    return result


def _attempts(kind: type[Method], target: Target, request: Request) -> xr.DataTree:
    """Sample, and if the request allows, again with more effort until the chains converge."""
    methods, efforts, spent = dict[type[Method], Method](), dict[type[Method], list[int]](), 0.0
    while True:
        if kind not in methods:
            methods[kind] = _made(kind, target, request)
        method, plan, started = methods[kind], request.plan(kind), time.perf_counter()
        left = efforts.setdefault(kind, list(kind.efforts))
        method.effort = left.pop(0)
        if spent and plan.progressbar:
            print(f"Sampling again: {kind.title}, at effort {method.effort}.", file=sys.stderr)
        try:
            result = attempt(method, plan, spent)
        except UnsuitedError as error:
            spent += time.perf_counter() - started
            kind = _handed_over(kind, str(error), request)
            continue
        if not request.extend or not (names := target.judged_for_extension()):
            return result
        spent, other = result["posterior"].attrs["sampling_time"], method.successor()
        if not (left or other) or converged(result, names):
            return result
        if other and other not in methods:
            # A successor that would not fit in memory is passed over.
            with suppress(InputError):
                methods[other] = _made(other, target, request)
                kind = other
                continue
        if not left or not method.worth_repeating(left[0], result):
            return result


def _through_pymc(kind: type[Method], model: pm.Model, request: Request) -> xr.DataTree:
    # PyMC holds every step of every variable, whichever method runs, as nutpie does.
    size, plan = sum(x.size for x in model.initial_point().values()), request.plan(kind)
    _check_room(numbers_recorded(size, plan), plan)
    settings = {"mp_ctx": FreshProcesses()} | kind.pymc_keywords(model, dict(request.keywords))
    return pm.sample(plan.draws, model=model, compute_convergence_checks=False, **settings)


def _model_target(model: pm.Model, request: Request) -> tuple[ModelTarget, set[str]]:
    """Return the model's traced target, and the further keywords that it satisfies."""
    keywords, satisfied = request.keywords, {"var_names"}
    if isinstance(initvals := keywords.get("initvals"), Mapping):
        satisfied.add("initvals")
    if keywords.get("nuts_sampler") == "nutpie":
        satisfied.add("nuts_sampler")
    initvals = initvals if "initvals" in satisfied else None
    return ModelTarget(
        model, initvals, keywords.get("var_names"), request.log_likelihood
    ), satisfied


def run_method(
    kind: type[Method], model: pm.Model, own: FamilyTarget | None, request: Request
) -> xr.DataTree:
    """Sample the family's `own` target, or else the traced model's, or else through PyMC."""
    traced, satisfied = _model_target(model, request)
    if kind.fallback is not None:
        followed = set() if own else satisfied - {"nuts_sampler"}
        if further := request.further_keywords(kind) - followed:
            kind = _handed_over(kind, f"it does not take {listed(sorted(further))}", request)
        elif not (own or request.by_name):
            # A family chose its default for its own model, and not for one that was changed.
            kind = _handed_over(kind, "the model was changed", request)
        elif reason := kind.objection(own or traced):
            kind = _handed_over(kind, reason, request)
    further = request.further_keywords(kind)
    if own and kind.honours(further) and not kind.objection(own):
        return _attempts(kind, own, request)
    if (
        not (own and own.family.use_scan)
        and kind.honours(further - satisfied)
        and not kind.objection(traced)
        and traced.is_compiled
    ):
        traced.report.check_room(request.draws * request.keywords["chains"])
        return _attempts(kind, traced, request)
    return _through_pymc(kind, model, request)
