"""The risk report: from returns or a fit to its figures, its verdicts and its page."""

import html
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from volzoo.base.errors import InputError, held_back
from volzoo.base.files import write_atomically
from volzoo.base.messages import Message, Wording
from volzoo.core.fit import HasFit, fit_of
from volzoo.core.specification import Specification
from volzoo.core.user_models.reading import specification_for_refits
from volzoo.forecasting.risk import position
from volzoo.forecasting.scores import Backtest
from volzoo.risk.book import Book
from volzoo.risk.findings import all_tables
from volzoo.risk.page import render
from volzoo.risk.position import Position
from volzoo.risk.question import Question
from volzoo.risk.shortlist import built, shortlist_for
from volzoo.risk.study import Study, study_of_a_fit, study_of_models


@dataclass(frozen=True, eq=False)
class RiskReport:
    """What `risk_report` returns. A notebook shows its page, and `print` its summary.

    Attributes
    ----------
    model : str
        The name of the model that the figures come from.
    fit : DataTree or a result of `fit_ml`
        That model's fit.
    risk : DataFrame or None
        By measure and by the number of periods together: the loss as a true `percent`, and with a
        value or a book in `money`. Each has its simulation error, such as `money_mcse`, and its 90%
        range, from `money_lower` to `money_upper`. Without a book, `loss`, `mcse`, `lower` and
        `upper` are those of the summed log returns, in their own unit. It is None, with a warning,
        for a model whose regressors have been given no `future`.
    checks : DataFrame
        By check, whether it `passed`, which is missing for one that was not made, and its `finding`.
    comparison : DataFrame or None
        The table of `compare`, if several models were fitted.
    backtest : Backtest or None
    summary : list of str
        The page's main sentences.
    warnings : list of str
        Every warning, but for those about models that were not used.
    html : str
        The page, which needs no other file.
    tables : dict of DataFrame
        All that the page holds, as the command's ``--json`` gives it.
    """

    model: str
    fit: Any = field(repr=False)
    risk: pd.DataFrame | None = field(repr=False)
    checks: pd.DataFrame = field(repr=False)
    comparison: pd.DataFrame | None = field(repr=False)
    backtest: Backtest | None = field(repr=False)
    summary: list[str] = field(repr=False)
    warnings: list[str] = field(repr=False)
    html: str = field(repr=False)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict, repr=False)

    def __str__(self) -> str:
        return "\n".join(self.summary)

    def _repr_html_(self) -> str:
        # A frame keeps the page's style out of the notebook's.
        style = "width: 100%; height: 40rem; border: 0"
        return f'<iframe srcdoc="{html.escape(self.html)}" style="{style}" sandbox></iframe>'

    def save(self, path: str | Path) -> None:
        """Write the page to a file."""
        write_atomically(Path(path).expanduser(), self.html.encode())


def report_of(study: Study, question: Question, wording: Wording = str) -> RiskReport:
    """Answer the question from a finished study. The page gives remedies in this `wording`."""
    held = Position(study.result, question)
    page, sentences, checks = render(study, held, wording)
    found = all_tables(study, held, checks, sentences, wording)
    return RiskReport(
        model=study.model,
        fit=study.result,
        risk=found.get("risk"),
        checks=found["checks"],
        comparison=study.comparison,
        backtest=study.backtest,
        summary=sentences,
        warnings=[x.worded(wording) for x in study.warnings],
        html=page,
        tables=found,
    )


def _weights(weights: Any, specification: Specification) -> list[float] | float | None:
    assets = specification.data.indexes.get("asset")
    if weights is None:
        return None if assets is None else [1 / len(assets)] * len(assets)
    held = position(weights, assets)
    if not held.any() or not np.isfinite(held).all():
        raise InputError("weights must be finite, and not all zero.")
    return held.item() if assets is None else held.tolist()


def risk_report(
    data: Any,
    models: Mapping[str, Callable[[Any], pm.Model]] | None = None,
    *,
    level: float = 0.99,
    horizon: int = 10,
    weights: Any = None,
    value: float | None = None,
    unit: str | None = None,
    periods: int = 250,
    future: Mapping[str, Any] | None = None,
    drift: bool | None = None,
    book: Book | None = None,
    previous_fit: Any = None,
    previous_book: Book | None = None,
    fit_options: Mapping[str, Any] | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> RiskReport:
    """Fit a shortlist of models, choose one, backtest it, and report the risk of a position.

    The figures are the value at risk v, with P(profit ≤ -v) = 1 - `level`, and the expected
    shortfall, over one period and over `horizon`. It is what ``volzoo risk`` and ``volzoo report`` run.

    Parameters
    ----------
    data : Series, DataFrame, Book, DataTree or a result of `fit_ml`
        Returns, with a column for each asset, or a book. Or a fit, whose own model is then reported on.
    models : dict, optional
        By name, functions from the returns to a model, as for `fit_many`, in place of the shortlist.
    level : float
        The confidence: 0.99 for the worst 1% of outcomes.
    horizon : int
        How many periods the longer figure covers.
    weights : Series, dict, array or number, optional
        The portfolio; equal weights by default. For one series, -1 is a short position.
    value : float, optional
        The position's worth, to give losses in money.
    unit : {"percent", "decimal"}, optional
        Of returns that `log_returns` did not make.
    periods : int
        How many of the last periods to backtest; 0 for none.
    future : dict, optional
        The regressors over the horizon, as for `forecast`. A model that has any needs them.
    drift : bool, optional
        Whether the estimated mean return counts in the figures and in the backtest. By default it
        does, but not for a book.
    book : Book, optional
        In place of `weights` and `value`, where `data` is a fit.
    previous_fit, previous_book : optional
        As for `Book.risk_change`. With the fit, the report shows what has changed since.
    fit_options : dict, optional
        Keywords for `sample`. By default there are 500 draws in each of four chains.
    random_seed : int or Generator, optional
        The same seed gives the same result.
    progressbar : bool
        Whether to show the progress.

    Returns
    -------
    RiskReport

    Examples
    --------
    >>> report = vz.risk_report(vz.fit_ml(vz.gjr_garch(returns, dist="t")), periods=0)
    >>> report.risk.loc["Value at risk"].index.tolist()
    [1, 10]
    """

    if isinstance(data, Book) and book is None:
        data, book = data.returns, data
    if not isinstance(book, Book | None) or isinstance(data, Book):
        raise InputError("Give one volzoo.Book, as data or beside a fit as book.")
    drift, remarks = book is None if drift is None else drift, list[Message]()

    def question_for(specification: Specification) -> Question:
        held = weights if book is not None else _weights(weights, specification)
        asked = level, horizon, held, value, unit, periods, random_seed, future, drift
        return Question(*asked, book, previous_fit, previous_book)

    def study_of_the_data() -> tuple[Study, Question]:
        if isinstance(data, xr.DataTree | HasFit):
            if models is not None or fit_options is not None:
                raise InputError(
                    "A fit brings its own model.",
                    "Leave out models and fit_options, or give returns.",
                )
            question = question_for(fit_of(data).specification)
            return study_of_a_fit(data, question, remarks), question
        named = shortlist_for(data) if models is None else models
        if not isinstance(named, Mapping) or not named or not all(map(callable, named.values())):
            raise InputError('models must name factories, such as {"garch": volzoo.garch}.')
        candidates = built(named, data, remarks)
        first = next(iter(candidates.values()))
        question = question_for(specification_for_refits(first, on_windows=False))
        return study_of_models(
            candidates, question, fit_options or {}, remarks, progressbar
        ), question

    with held_back() as dropped:
        study, question = study_of_the_data()
        dropped += set(study.remarks) - set(study.warnings)
    return report_of(study, question)
