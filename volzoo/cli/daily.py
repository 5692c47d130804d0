"""The commands of a morning's run: the risk report, the update of a fit, and a stress."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import volzoo as vz
from volzoo.base.errors import InputError, about, held_back, warn
from volzoo.base.messages import Message, message_of
from volzoo.cli import books
from volzoo.cli.advice import in_flags
from volzoo.cli.books import Base, Market, Positions, Rates
from volzoo.cli.commands import (
    FailedCheckError,
    UnfinishedError,
    assets_in,
    check_output,
    factories_for,
)
from volzoo.cli.inputs import (
    Chains,
    Dist,
    Draws,
    Horizon,
    Level,
    NoDrift,
    Saved,
    Seed,
    Source,
    TargetAccept,
    Tested,
    Tune,
    Unit,
    Value,
    Weights,
    portfolio,
)
from volzoo.cli.output import Report, note

Drift = Annotated[bool, Option("--drift", help="Let the estimated mean return count for a book.")]
Cores = Annotated[int | None, Option(min=1, help="How many processes a fit may use.")]
Strict = Annotated[
    bool, Option("--strict", help="Exit with status 3 if a check fails or the data are stale.")
]
MaxAge = Annotated[
    int, Option(min=0, help="Under --strict, how many past weekdays may lack their prices.")
]


def _keeps_drift(drift: bool, no_drift: bool, book: Any) -> bool:
    if drift and no_drift:
        raise InputError("Give --drift or --no-drift, not both.")
    return drift or not (no_drift or book is not None)


def _written(study: Any, question: Any, out: Path) -> Any:
    from volzoo.risk.report import report_of

    made = report_of(study, question, in_flags)
    made.save(out)
    for sentence in (*made.summary, f"Wrote {out}."):
        note(sentence)
    return made


def _judged(made: Any, question: Any, today: str | None, max_age: int | None) -> Report:
    """Return the report's tables. With a `max_age`, stop after them at any fault."""
    import pandas as pd

    tables = Report(made.tables)
    if max_age is None:
        return tables
    failed = made.checks[made.checks["passed"].eq(False).fillna(False)]
    faults = [f"{name}: {x}" for name, x in failed["finding"].items()]
    faults += books.stale_data(made, question.book, today, max_age)
    tables["faults"] = pd.DataFrame(
        {"fault": faults}, pd.RangeIndex(1, len(faults) + 1, name="number")
    )
    if faults:
        raise UnfinishedError(tables) from FailedCheckError(" ".join(faults))
    return tables


def _earlier_book(market: Market | None, previous: Any) -> Any:
    try:
        return market and market.recorded_book(previous, at_its_date=True)
    except InputError as error:
        cause = "The earlier positions cannot be valued, so the change is of today's shares."
        warn(f"{cause} {error.cause}", vz.DataWarning)
        return None


def report(
    fit: Saved,
    out: Annotated[
        Path | None, Option("--out", "-o", help="By default the fit's name, with .html.")
    ] = None,
    weights: Weights = None,
    value: Value = None,
    level: Level = 0.99,
    horizon: Horizon = 10,
    periods: Tested = 250,
    unit: Unit = None,
    seed: Seed = None,
    no_drift: NoDrift = False,
    previous: Annotated[
        Path | None, Option(help="An earlier fit, to show what has changed.")
    ] = None,
    strict: Strict = False,
    max_age: MaxAge = 1,
) -> dict[str, Any]:
    """Write a saved fit's risk report: one HTML page, with a backtest of its model."""
    check_output(out := out or fit.with_suffix(".html"), fit, previous)
    result = vz.load(fit)
    if books.has_a_book(result) and weights is None:
        raise InputError(
            f"{fit} is the fit of a book, whose report needs its prices and its positions.",
            f"Use volzoo risk with --positions and --fit {fit}, or give --weights.",
        )
    from volzoo.core.fit import fit_of
    from volzoo.risk.question import Question
    from volzoo.risk.study import study_of_a_fit

    held = portfolio(weights, assets_in(fit_of(result).specification.coords))
    question = Question(level, horizon, held, value, unit, periods, seed, drift=not no_drift)
    question = replace(question, previous_fit=previous and vz.load(previous))
    with held_back() as dropped:
        study = study_of_a_fit(result, question, [])
        dropped += set(study.remarks) - set(study.warnings)
    return _judged(_written(study, question, out), question, None, max_age if strict else None)


def _has_the_series(fit: Any, y: Any) -> bool:
    from volzoo.core.fit import fit_of

    specification = fit_of(fit).specification
    names = assets_in(specification.coords) or [specification.subject.name]
    return set(map(str, names)) == set(map(str, y if y.ndim > 1 else [y.name]))


def _updated(old: Any, y: Any, seed: int | None, cores: int | None, **keywords: Any) -> Any:
    options = {} if cores is None or isinstance(old, vz.MLResult) else {"cores": cores}
    new = vz.update(old, y, fit_options=options, random_seed=seed, progressbar=False, **keywords)
    note(new.message if isinstance(new, vz.MLResult) else new.attrs["update_note"])
    books.carry_over(old, new)
    return new


def _fit_before(path: Path, old: Any, today: Any) -> Any:
    """Return the last fit of an earlier date, so that a second run on one day repeats the first."""
    if old is not None and books.last_date(old) < today:
        return old
    if old is not None and (file := books.previous_file(path)).exists():
        earlier = vz.load(file)
        return earlier if books.last_date(earlier) < today else None
    return None


def risk(
    source: Source,
    out: Annotated[
        Path | None,
        Option("--out", "-o", help="By default the file's name with -risk.html, in this folder."),
    ] = None,
    names: Annotated[
        list[str] | None,
        Option(
            "--model",
            "-m",
            help="A model to try, in place of the shortlist. Repeat it for several.",
        ),
    ] = None,
    positions: Positions = None,
    fx: Rates = None,
    base: Base = None,
    fit: Annotated[
        Path | None,
        Option(
            help="Keep the fit in this file. If it exists, it is updated and no model is chosen."
        ),
    ] = None,
    weights: Weights = None,
    value: Value = None,
    level: Level = 0.99,
    horizon: Horizon = 10,
    periods: Tested = 250,
    unit: Unit = None,
    dist: Dist = None,
    method: Annotated[
        str | None,
        Option(help="The sampler, such as nuts or two-step. By default the quickest that suits."),
    ] = None,
    cores: Cores = None,
    draws: Draws = 500,
    chains: Chains = 4,
    tune: Tune = None,
    target_accept: TargetAccept = None,
    seed: Seed = None,
    no_drift: NoDrift = False,
    drift: Drift = False,
    strict: Strict = False,
    max_age: MaxAge = 1,
) -> dict[str, Any]:
    """Fit a shortlist of models, compare and backtest them, and write a risk report."""
    out = out or Path(f"{Path(source.file).stem}-risk.html")
    check_output(out, source.file, positions, fx, fit)
    if fit:
        check_output(fit, source.file, positions, fx, flag="--fit")
    if dist is not None and not names:
        raise InputError("The shortlist has distributions of its own.", "Give --model with --dist.")
    if (fx or base) and not positions:
        raise InputError("--fx and --base are for a book.", "Give --positions.")
    market = Market(source, fx, base) if positions else None
    with about(Path(source.file).name, remarks := list[Message]()):
        book = market.book(positions) if market and positions else None
        y = source.series() if book is None else book.returns
    from volzoo.risk.question import Question
    from volzoo.risk.shortlist import built, shortlist_for
    from volzoo.risk.study import study_of_a_fit, study_of_models

    held: Any = weights if book is not None else portfolio(weights, list(y) if y.ndim > 1 else None)
    old = vz.load(fit) if fit and fit.exists() else None
    previous = fit and _fit_before(fit, old, y.index[-1])
    question = Question(level, horizon, held, value, unit, periods, seed, book=book)
    question = replace(question, drift=_keeps_drift(drift, no_drift, book))
    with held_back() as dropped:
        if old is not None and _has_the_series(old, y):
            with about(Path(source.file).name, remarks):
                result = _updated(old, y, seed, cores)
            name = getattr(old, "attrs", {}).get(books.MODEL, "")
            if names and name not in names:
                note(f"{fit} keeps its own model. To choose again, delete it.")
            study = study_of_a_fit(result, question, remarks, name)
        else:
            if old is not None:
                note(f"{fit} is of other assets, so the models are fitted anew.")
            factories = factories_for(source, names, dist) if names else shortlist_for(y)
            sampling: dict[str, Any] = {
                "draws": draws,
                "chains": chains,
                "tune": tune,
                "target_accept": target_accept,
            }
            sampling |= {"method": method and method.replace("-", "_"), "cores": cores}
            models = built(factories, y, remarks)
            study = study_of_models(models, question, sampling, remarks, sys.stderr.isatty())
        dropped += set(study.remarks) - set(study.warnings)
    if previous is not None:
        with about("", study.remarks):
            earlier_book = _earlier_book(market, previous)
            question = _with_the_earlier_day(question, study, previous, earlier_book)
    made = _written(study, question, out)
    if fit:
        books.record(study.result, study.model, book)
        books.replace_fit(fit, old, study.result)
    return _judged(made, question, source.last_day, max_age if strict else None)


def _with_the_earlier_day(question: Any, study: Any, previous: Any, previous_book: Any) -> Any:
    """Ask for the change since an earlier fit, unless the position cannot be valued under it."""
    from volzoo.risk.position import Position

    try:
        if (book := Position(study.result, question).book) is None:
            raise InputError("The returns have no known unit.", "Give --unit.")
        book._day_before(previous, previous_book)
    except InputError as error:
        warn(message_of(error).after("The report leaves out what has changed. "), vz.DataWarning)
        return question
    return replace(question, previous_fit=previous, previous_book=previous_book)


def _pairs(flag: str, texts: list[str] | None, example: str) -> dict[str, str]:
    pairs = [text.rpartition("=") for text in texts or ()]
    if not all(name for name, *_ in pairs) or len({name for name, *_ in pairs}) < len(pairs):
        raise InputError(f"Give each {flag} a name of its own, as in {flag} {example}.")
    return {name.strip(): x.strip() for name, _, x in pairs}


def update(
    fit: Saved,
    source: Source,
    out: Annotated[
        Path | None, Option("--out", "-o", help="Save the result here, and not in the fit's place.")
    ] = None,
    fx: Rates = None,
    series: Annotated[
        list[str] | None, Option(help="A further series that the model takes, as in exog=COLUMN.")
    ] = None,
    refit: Annotated[bool, Option("--refit", help="Fit the model again in any case.")] = False,
    cores: Cores = None,
    seed: Seed = None,
) -> dict[str, Any]:
    """Bring a saved fit up to the file's last date, and notice any revised prices."""
    check_output(out or fit, source.file, fx)
    old, named = vz.load(fit), _pairs("--series", series, "exog=COLUMN")
    import pandas as pd

    from volzoo.core.fit import fit_of

    specification = fit_of(old).specification
    if (book := Market(source, fx, None).recorded_book(old, at_its_date=False)) is not None:
        y = book.returns
    elif specification.quantity.is_measure:
        y = source.variances("This model", named.pop("realized", None))
    else:
        has_gaps = specification.data["y"].isnull().any()
        source = replace(source, gaps=source.gaps or ("missing" if has_gaps else None))
        y = source.series(assets_in(specification.coords) or [specification.subject.name])
    future = {name: source.named_series(x) for name, x in named.items()}
    new = _updated(old, y, seed, cores, future=future, refit=refit)
    books.replace_fit(out or fit, None if out else old, new)
    dates = [str(books.last_date(x)).removesuffix(" 00:00:00") for x in (old, new)]
    how = getattr(new, "attrs", {}).get("update", "unchanged" if new is old else "refitted")
    return {"update": pd.DataFrame({"to": dates[1], "how": how}, pd.Index(dates[:1], name="from"))}


def stress(
    fit: Saved,
    source: Source,
    positions: Positions = None,
    fx: Rates = None,
    base: Base = None,
    shocks: Annotated[
        list[str] | None,
        Option("--shock", help="A move in percent, as in sp500=-10. Repeat it for several."),
    ] = None,
    level: Level = 0.99,
    horizon: Horizon = 1,
    seed: Seed = None,
    drift: Drift = False,
) -> dict[str, Any]:
    """Show a book's profit if some prices move, and its risk before and after. A loss is negative."""
    if not (positions and shocks):
        raise InputError("A stress needs --positions, and a move such as --shock sp500=-10.")
    try:
        moves = {
            k: float(x.removesuffix("%")) for k, x in _pairs("--shock", shocks, "sp500=-10").items()
        }
    except ValueError:
        raise InputError(
            "Give each --shock its own asset and a number, as in --shock sp500=-10."
        ) from None
    result, book = vz.load(fit), Market(source, fx, base).book(positions)
    from volzoo.risk import tables

    asked = {"level": level, "horizon": horizon, "drift": drift, "random_seed": seed}
    return tables.stress(book.stress(result, moves, **asked), book.risk(result, **asked))
