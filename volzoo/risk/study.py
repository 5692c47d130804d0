"""Fit, compare and backtest the models behind a report."""

import itertools
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd
import pymc as pm
import xarray as xr

import volzoo as vz
from volzoo.base.errors import DicWarning, InputError, TasksWarning, about, warn, whole_number
from volzoo.base.messages import Message, message_of
from volzoo.core.abilities import OwnShocks, has
from volzoo.core.fit import CUT, fit_of, parameter_draws, refittable
from volzoo.core.user_models.reading import specification_for_refits
from volzoo.inference.diagnostics.convergence import clear_failure, converged
from volzoo.inference.progress import progress_bar
from volzoo.risk.question import Question
from volzoo.risk.shortlist import BENCHMARK, benchmark, described

BASEL_LEVEL = 0.99
SAMPLING = {"draws": 500, "chains": 4}
_SHORTEST_WINDOW, FEWEST_TESTED = 250, 50
# A book's forecasts are simulated, and these paths give each to about 3%.
_PATHS = 8000


@dataclass
class Study:
    """`model` names the fit in use. `remarks` holds every warning, with what it concerns."""

    model: str = ""
    result: Any = None
    comparison: pd.DataFrame | None = None
    backtest: vz.Backtest | None = None
    untested: str = ""
    remarks: list[Message] = field(default_factory=list)
    tried: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)

    @property
    def warnings(self) -> list[Message]:
        """The remarks that do not concern a model that is not used."""
        others = [name for name in (*self.tried, BENCHMARK) if name != self.model]
        openings = tuple(f"{name}{x}" for name in others for x in (": ", ", in the backtest "))
        return [x for x in self.remarks if not x.startswith(openings)]

    @cached_property
    def risk_tests(self) -> pd.DataFrame:
        """The finished backtest's tests, which several parts of a report read."""
        assert self.backtest is not None
        return self.backtest.risk_tests()

    @cached_property
    def overall(self) -> float:
        """The p-value of the model in use, which allows for all its tests at all levels."""
        assert self.backtest is not None
        return self.backtest._risk_tests_of(self.model)[1]


def backtested(models: Mapping[str, Any], kept: list[Message], **settings: Any) -> vz.Backtest:
    """Run a backtest, and give what each of its fits warned of, in place of their count."""
    with warnings.catch_warnings(action="ignore", category=TasksWarning):
        result = vz.backtest(models, **settings)
    # What the whole series has warned of already, its windows need not repeat.
    said = {(name, message) for (name, _), message in result._messages}
    said = {(name, message) for name, message in said if message.after(f"{name}: ") in kept}
    for (name, time), message in result._messages:
        if (name, message) not in said:
            said.add((name, message))
            with about(f"{name}, in the backtest from {str(time).removesuffix(' 00:00:00')}", kept):
                warn(message, UserWarning)
    return result


def _is_quick(model: pm.Model, sampling: Mapping[str, Any]) -> bool:
    """Tell whether the independence sampler suits the model and the options."""
    family = specification_for_refits(model).family
    suits = "independence" in family.samplers() and has(family, OwnShocks)
    return suits and not family.space.discrete and not {"target_accept", "method"} & set(sampling)


def _method(model: pm.Model, sampling: Mapping[str, Any]) -> str:
    """Return the quickest method that suits the model and the options."""
    if _is_quick(model, sampling):
        return "independence"
    hints = specification_for_refits(model).family.search
    return "auto" if "target_accept" in sampling else hints.quick_method


def _refits(model: pm.Model, sampling: Mapping[str, Any] | None, tested: int) -> dict[str, Any]:
    """Return a backtest's settings: two fits where they are cheap, and else one."""
    half = -(-tested // 2)
    if sampling is None:
        return {"method": "ml", "refit_every": half}
    options = SAMPLING | dict(sampling) | {"chains": 2}
    if _is_quick(model, sampling):
        return {"method": "independence", "refit_every": half, "fit_options": options}
    options = {"method": _method(model, sampling)} | options
    return {"method": "sample", "refit_every": tested, "fit_options": options}


def _add_backtest(
    study: Study,
    models: Mapping[str, pm.Model],
    question: Question,
    sampling: Mapping[str, Any] | None,
    advance: Callable[[], None] = lambda: None,
) -> None:
    """Test the models, and RiskMetrics beside one series of returns, on the last periods.

    Without options for `sampling`, they are refitted by maximum likelihood.
    """
    y = specification_for_refits(models[study.model]).data["y"].to_pandas()
    tested = min(question.periods, len(y) - _SHORTEST_WINDOW)
    if not question.periods:
        study.untested = "It was not asked for."
        return
    if tested < min(question.periods, FEWEST_TESTED):
        study.untested = f"It needs at least {_SHORTEST_WINDOW + FEWEST_TESTED} observations."
        return
    if y.ndim == 1 and y.notna().all() and y.min() < 0:
        with warnings.catch_warnings(action="ignore"):
            models = {**models, BENCHMARK: benchmark(y)}
    settings = {
        "periods": tested,
        "levels": [question.level, BASEL_LEVEL],
        "weights": question.weights,
        "book": question.book,
        "paths": _PATHS,
        "drift": question.drift,
        "executor": "serial",
        "random_seed": question.seed,
        "progressbar": False,
    }
    parts = []
    for name, model in models.items():
        try:
            own = settings | _refits(model, sampling, tested)
            parts.append(backtested({name: model}, study.remarks, **own))
        except InputError as error:
            with about(name, study.remarks):
                warn(message_of(error).after("Its backtest failed. "), UserWarning)
        advance()
    if not any(study.model in x.forecasts["model"] for x in parts):
        study.untested = "It failed; the warnings at the end say why."
        return
    forecasts = xr.concat([x.forecasts for x in parts], "model", data_vars="minimal")
    failures = pd.concat([x.failures for x in parts])
    study.backtest = vz.Backtest(forecasts, failures, pd.concat([x.warnings for x in parts]))


def _fitted(model: pm.Model, sampling: Mapping[str, Any], seed: Any) -> xr.DataTree:
    settings = {"method": _method(model, sampling), "random_seed": seed, "progressbar": False}
    fit = vz.sample(model, **settings | dict(sampling))
    if cause := clear_failure(fit):
        raise InputError(cause)
    return fit


def study_of_models(
    models: Mapping[str, pm.Model],
    question: Question,
    sampling: Mapping[str, Any],
    remarks: list[Message],
    progressbar: bool,
) -> Study:
    """Fit every model, and use the best by leave-one-out among those whose chains have converged."""
    sampling = SAMPLING | {name: x for name, x in sampling.items() if x is not None}
    draws = whole_number("draws", sampling["draws"], 1) * whole_number(
        "chains", sampling["chains"], 1
    )
    for model in models.values():
        question.check_model(specification_for_refits(model, on_windows=False), draws)
    study, fits = Study(remarks=remarks, tried=list(models)), {}
    options = {"log_likelihood": len(models) > 1} | sampling
    steps, done = 2 * len(models) + 1, itertools.count(1)
    with progress_bar("Fitting and testing", steps, progressbar) as show:
        for name, model in models.items():
            with about(name, remarks):
                try:
                    fits[name] = _fitted(model, options, question.seed)
                except InputError as error:
                    if len(models) == 1:
                        raise
                    warn(message_of(error).after("It is left out. "), UserWarning)
                    study.left_out.append(name)
            show(next(done))
        if not fits:
            raise InputError("No model could be fitted. The warnings above say why.")
        # A report does not use DIC.
        with about("", remarks), warnings.catch_warnings(action="ignore", category=DicWarning):
            study.comparison = vz.compare(fits) if len(fits) > 1 else None
        order = list(fits if study.comparison is None else study.comparison.index)
        sound = [k for k in order if converged(fits[k], map(str, parameter_draws(fits[k])))]
        study.model = (sound or order)[0]
        study.result = fits[study.model]
        ranked = {name: models[name] for name in order}
        _add_backtest(study, ranked, question, sampling, lambda: show(next(done)))
        show(steps)
    return study


def study_of_a_fit(
    result: Any, question: Question, remarks: list[Message], name: str = ""
) -> Study:
    """Use this fit, and backtest its model by the way in which it was fitted."""
    fit = fit_of(result)
    question.check_model(fit.specification, len(fit))
    study = Study(name or described(fit.family), result, remarks=remarks)
    try:
        models = {study.model: refittable(result).build()}
    except InputError as error:
        study.untested = message_of(error).cause
    else:
        sampling = None
        if not isinstance(result, vz.MLResult):
            sampling = {"method": "two_step"} if CUT in result["posterior"].attrs else {}
        _add_backtest(study, models, question, sampling)
    return study
