"""Fit, compare and backtest the models behind a report."""

import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd
import xarray as xr

import volzoo as vz
from volzoo.base.errors import InputError
from volzoo.cli.advice import about, warn_about
from volzoo.cli.position import Question
from volzoo.core.fit import parameter_draws
from volzoo.core.protocols import OwnShocks
from volzoo.core.specification import specification_of
from volzoo.inference.convergence import clear_failure, converged
from volzoo.inference.tasks import progress_bar

ONE_SERIES = {
    "GJR-GARCH with skewed t innovations": "gjr-garch:dist=skew-t",
    "TARCH with skewed t innovations": "tarch:dist=skew-t",
    "GARCH with t innovations": "garch:dist=t",
    "component GARCH with t innovations": "component-garch:dist=t",
}
SEVERAL_SERIES = {"DCC with t innovations": "dcc:dist=t", "CCC with t innovations": "ccc:dist=t"}
BENCHMARK, BASEL_LEVEL = "RiskMetrics", 0.99
_SHORTEST_WINDOW, _FEWEST_TESTED = 250, 50


@dataclass
class Study:
    """`model` names the fit in use. `remarks` holds every warning, with what it concerns."""

    model: str = ""
    result: Any = None
    comparison: pd.DataFrame | None = None
    backtest: vz.Backtest | None = None
    untested: str = ""
    remarks: list[str] = field(default_factory=list)

    @cached_property
    def risk_tests(self) -> pd.DataFrame:
        """The finished backtest's tests, which several parts of a report read."""
        assert self.backtest is not None
        return self.backtest.risk_tests()


def backtested(
    models: Mapping[str, Any], kept: list[str] | None = None, **settings: Any
) -> vz.Backtest:
    """Run a backtest, and print what each of its fits warned of, in place of their count."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r".*see \.(failures|warnings)")
        result = vz.backtest(models, **settings)
    for (name, time), text in (*result.failures.items(), *result.warnings.items()):
        for message in text.splitlines():
            when = str(time).removesuffix(" 00:00:00")
            if not any(message in line and line.startswith(name) for line in kept or ()):
                warn_about(f"{name}, in the backtest from {when}", message, kept)
    return result


def _is_quick(model: Any) -> bool:
    family = specification_of(model).family
    return isinstance(family, OwnShocks) and not family.space.discrete


def add_backtest(
    study: Study,
    models: Mapping[str, Any],
    question: Question,
    periods: int,
    sampling: Mapping[str, Any] | None,
    advance: Callable[[], None] = lambda: None,
) -> None:
    """Test the models, and RiskMetrics beside one series of returns, on the last periods.

    Without options for `sampling`, they are refitted by maximum likelihood.
    """
    ml, options = sampling is None, {k: x for k, x in (sampling or {}).items() if x is not None}
    y = specification_of(models[study.model]).data["y"].to_pandas()
    tested = min(periods, len(y) - _SHORTEST_WINDOW)
    if not periods:
        study.untested = "It was not asked for."
        return
    if tested < min(periods, _FEWEST_TESTED):
        study.untested = f"It needs at least {_SHORTEST_WINDOW + _FEWEST_TESTED} observations."
        return
    if y.ndim == 1 and y.notna().all() and y.min() < 0:
        with warnings.catch_warnings(action="ignore"):
            models = {**models, BENCHMARK: vz.igarch(y, decay=0.94)}
    parts = []
    for name, model in models.items():
        quick = _is_quick(model) and "target_accept" not in options
        settings = {
            "method": "ml" if ml else "independence" if quick else "sample",
            "fit_options": None if ml else {"draws": 500} | options | {"chains": 2},
            "refit_every": -(-tested // 2) if quick or ml else tested,
            "levels": [question.level, BASEL_LEVEL],
        }
        try:
            with about(name, study.remarks):
                parts.append(
                    backtested(
                        {name: model},
                        study.remarks,
                        periods=tested,
                        weights=question.weights,
                        executor="serial",
                        random_seed=question.seed,
                        progressbar=False,
                        **settings,
                    )
                )
        except InputError as error:
            warn_about(name, f"Its backtest failed. {error}", study.remarks)
        advance()
    if not any(study.model in x.forecasts["model"] for x in parts):
        study.untested = "It failed; the warnings at the end say why."
        return
    forecasts = xr.concat([x.forecasts for x in parts], "model", data_vars="minimal")
    study.backtest = vz.Backtest(
        forecasts, *(pd.concat([getattr(x, k) for x in parts]) for k in ("failures", "warnings"))
    )


def study_of(
    models: Mapping[str, Any],
    question: Question,
    periods: int,
    sampling: dict[str, Any],
    remarks: list[str],
) -> Study:
    """Fit every model, and use the best by leave-one-out among those whose chains have converged."""
    study, fits, done = Study(remarks=remarks), {}, iter(range(1, 2 * len(models) + 3))
    with progress_bar("Fitting and testing", 2 * len(models) + 1, sys.stderr.isatty()) as show:
        for name, model in models.items():
            method = (
                "independence" if _is_quick(model) and sampling["target_accept"] is None else "auto"
            )
            try:
                with about(name, remarks):
                    fit = vz.sample(
                        model,
                        method=method,
                        random_seed=question.seed,
                        progressbar=False,
                        **sampling,
                    )
                if cause := clear_failure(fit):
                    raise InputError(cause)
                fits[name] = fit
            except InputError as error:
                if len(models) == 1:
                    raise
                warn_about(name, f"It is left out. {error}", remarks)
            show(next(done))
        if not fits:
            raise InputError("No model could be fitted. The warnings above say why.")
        with about("", remarks):
            # A report does not use DIC.
            warnings.filterwarnings("ignore", ".*DIC is meaningless")
            ranked = vz.compare(fits) if len(fits) > 1 else None
        order = list(fits) if ranked is None else list(ranked.index)
        sound = [k for k in order if converged(fits[k], map(str, parameter_draws(fits[k])))]
        study.model, study.comparison = (sound or order)[0], ranked
        study.result = fits[study.model]
        add_backtest(
            study,
            {k: models[k] for k in order},
            question,
            periods,
            sampling,
            advance=lambda: show(next(done)),
        )
        show(2 * len(models) + 1)
    return study
