"""The commands. Each imports what it needs when it runs, so that help comes at once."""

import functools
import io
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import volzoo as vz
from volzoo.base.errors import InputError
from volzoo.base.files import write_atomically
from volzoo.cli import catalogue
from volzoo.cli.advice import about, as_options, offer
from volzoo.cli.inputs import (
    Chains,
    Csv,
    Dist,
    Draws,
    Horizon,
    Json,
    Level,
    Levels,
    Models,
    Saved,
    Seed,
    Source,
    TargetAccept,
    Tested,
    Tune,
    Unit,
    Value,
    Weights,
    parse_weights,
    portfolio,
)
from volzoo.cli.output import note, show

app = typer.Typer(
    help="Fit, compare and backtest Bayesian volatility models. Returns are in percent.",
    add_completion=False,
    pretty_exceptions_enable=False,
)
_MISUSE, _INTERRUPTED = 2, 130


class _UnfinishedError(Exception):
    """Carries the tables that a command had made before its cause stopped it."""


def _prints_tables(function: Callable[..., dict[str, Any]]) -> Callable[..., None]:
    """Register a command with --json and --csv, and with `Source`'s fields in place of `source`."""
    own = dict(signature(function).parameters)
    reading = dict(signature(Source).parameters) if own.pop("source", None) else {}

    @functools.wraps(function)
    def command(as_json: Json = False, as_csv: Csv = False, **given: Any) -> None:
        offer(
            [f"--{name.replace('_', '-')}" for name in given]
            + ["--monthfirst", "--model", "--level"]
        )
        if as_json and as_csv:
            raise InputError("Give --json or --csv, not both.")
        if reading:
            given["source"] = Source(**{name: given.pop(name) for name in reading})
        try:
            with about(""):
                show(function(**given), as_json, as_csv)
        except _UnfinishedError as unfinished:
            show(unfinished.args[0], as_json, as_csv)
            raise unfinished.__cause__ or unfinished from None

    formats = [
        Parameter(name, Parameter.KEYWORD_ONLY, default=False, annotation=kind)
        for name, kind in (("as_json", Json), ("as_csv", Csv))
    ]
    parameters = [
        x.replace(kind=x.KEYWORD_ONLY) for x in (*reading.values(), *own.values(), *formats)
    ]
    vars(command)["__signature__"] = Signature(parameters)
    command.__annotations__ = {x.name: x.annotation for x in parameters}
    return app.command()(command)


def _check_output(path: Path, source: str | Path) -> None:
    """Refuse a path that cannot be written, before any work is done."""
    if path.is_dir() or not os.access(path.resolve().parent, os.W_OK):
        raise InputError(f"--out {path} must be a file in a folder that exists and can be written.")
    if path.exists() and Path(source).exists() and path.samefile(source):
        raise InputError(f"--out {path} is the file being read. Choose another name.")


def _build(
    source: Source,
    names: Sequence[str] | Mapping[str, str],
    dist: str | None,
    y: Any = None,
    kept: list[str] | None = None,
) -> dict[str, Any]:
    named = names if isinstance(names, Mapping) else {x: x for x in names}
    parsed, built = {name: catalogue.parse_model(x, dist) for name, x in named.items()}, {}
    y = source.series() if y is None else y
    for name, parts in parsed.items():
        with about(name, kept):
            built[name] = catalogue.build(*parts, y, source)
    return built


def _sample(name: str, model: Any, seed: int | None, **sampling: Any) -> Any:
    with about(name):
        return vz.sample(model, random_seed=seed, progressbar=sys.stdout.isatty(), **sampling)


def _assets(labels: Any) -> list[Any] | None:
    return list(labels["asset"]) if "asset" in labels else None


def _version(asked: bool) -> None:
    if asked:
        print(vz.__version__)
        raise typer.Exit


@app.callback()
def _start(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Take the options that come before a command."""


@_prints_tables
def models() -> dict[str, Any]:
    """List the zoo."""
    import pandas as pd

    table = pd.DataFrame.from_dict(
        catalogue.MODELS, orient="index", columns=["takes", "description"]
    )
    return {"models": table.rename_axis("model")}


@_prints_tables
def describe(source: Source) -> dict[str, Any]:
    """Describe the returns: moments, and tests of normality, memory and unit roots."""
    import pandas as pd

    return {"description": pd.DataFrame(vz.describe(source.series())).rename_axis("statistic")}


@_prints_tables
def fit(
    source: Source,
    model: Annotated[
        str,
        Option(
            "--model", "-m", help="A name from `volzoo models`, with any settings: garch:p=2,ar=1."
        ),
    ] = "garch",
    dist: Dist = None,
    out: Annotated[
        Path | None, Option("--out", "-o", help="Save the result as this netCDF file.")
    ] = None,
    ml: Annotated[
        bool, Option("--ml", help="Maximise the likelihood instead of sampling.")
    ] = False,
    draws: Draws = 1000,
    chains: Chains = 4,
    tune: Tune = None,
    target_accept: TargetAccept = None,
    seed: Seed = None,
) -> dict[str, Any]:
    """Fit one model, and print its estimates."""
    if out:
        _check_output(out, source.file)
    built = _build(source, [model], dist)[model]
    from volzoo.cli import tables

    with about(model):
        sampling = {"draws": draws, "chains": chains, "tune": tune, "target_accept": target_accept}
        result = vz.fit_ml(built) if ml else _sample(model, built, seed, **sampling)
        found, failure = {"estimates": tables.estimates(result)}, None
    try:
        if out:
            vz.save(result, out)
            note(f"Saved {out}.")
    except (InputError, OSError, MemoryError) as error:
        failure = error
    try:
        with about(model):
            found["criteria"] = tables.criteria(result)
    except (InputError, MemoryError) as error:
        failure = failure or error
    if failure:
        raise _UnfinishedError(found) from failure
    return found


@_prints_tables
def compare(
    source: Source,
    names: Models,
    dist: Dist = None,
    draws: Draws = 1000,
    chains: Chains = 4,
    tune: Tune = None,
    target_accept: TargetAccept = None,
    seed: Seed = None,
) -> dict[str, Any]:
    """Fit several models and rank them, best first."""
    fits = {
        name: _sample(
            name, model, seed, draws=draws, chains=chains, tune=tune, target_accept=target_accept
        )
        for name, model in _build(source, names, dist).items()
    }
    return {"comparison": vz.compare(fits).rename_axis("model")}


@_prints_tables
def forecast(
    fit: Saved,
    horizon: Horizon = 10,
    levels: Levels = None,
    cumulative: Annotated[bool, Option("--cumulative", help="Of the sum of the returns.")] = False,
    weights: Weights = None,
    seed: Seed = None,
) -> dict[str, Any]:
    """Forecast volatility, value at risk (var) and expected shortfall (es). Losses are positive."""
    result = vz.load(fit)
    from volzoo.cli import tables
    from volzoo.core.fit import fit_of

    specification = fit_of(result).specification
    held = parse_weights(weights, _assets(specification.coords))
    with about(catalogue.described(specification.family)):
        table = tables.risk(
            vz.forecast(result, horizon, random_seed=seed), levels, cumulative, held
        )
    if horizon > 1 and not cumulative:
        note(
            f"Each row is one period alone. For the loss over all {horizon} together, give --cumulative."
        )
    return {"forecast": table}


@_prints_tables
def backtest(
    source: Source,
    names: Models = ["garch"],  # noqa: B006
    dist: Dist = None,
    periods: Annotated[int, Option(min=1, help="How many of the last periods to predict.")] = 250,
    window: Annotated[
        int | None, Option(min=1, help="Observations in each fit; all by default.")
    ] = None,
    refit_every: Annotated[int, Option(min=1, help="Periods between two fits.")] = 50,
    ml: Annotated[
        bool, Option("--ml", help="Refit by maximum likelihood instead of sampling.")
    ] = False,
    levels: Levels = None,
    weights: Weights = None,
    draws: Draws = 500,
    tune: Tune = None,
    target_accept: TargetAccept = None,
    folder: Annotated[Path | None, Option(help="Keep finished fits here, to resume from.")] = None,
    seed: Seed = None,
) -> dict[str, Any]:
    """Predict the last periods one at a time, and test the predictions."""
    built = _build(source, names, dist, y := source.series())
    from volzoo.cli import tables
    from volzoo.cli.study import backtested

    sampling = {"draws": draws, "tune": tune, "target_accept": target_accept}
    result = backtested(
        built,
        [],
        periods=periods,
        weights=portfolio(weights, list(y) if y.ndim > 1 else None),
        window=window,
        refit_every=refit_every,
        method="ml" if ml else "sample",
        levels=levels or tables.LEVELS,
        fit_options=None if ml else {k: x for k, x in sampling.items() if x is not None},
        folder=folder,
        random_seed=seed,
        progressbar=sys.stderr.isatty(),
    )
    found = {"risk_tests": result.risk_tests(), "scores": result.summary()}
    return found | ({"confidence_set": result.confidence_set()} if len(built) > 1 else {})


def _write_report(study: Any, question: Any, out: Path) -> dict[str, Any]:
    from volzoo.cli.position import Position
    from volzoo.cli.report import render

    page, sentences = render(study, position := Position(study.result, question))
    write_atomically(out, page.encode())
    for sentence in (*sentences, f"Wrote {out}."):
        note(sentence)
    return {"risk": position.table()} if position.has_forecast else {}


@_prints_tables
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
) -> dict[str, Any]:
    """Write a saved fit's risk report: one HTML page, with a backtest of its model."""
    _check_output(out := out or fit.with_suffix(".html"), fit)
    result = vz.load(fit)
    from volzoo.cli.position import Question
    from volzoo.cli.study import Study, add_backtest
    from volzoo.core.fit import fit_of, is_extended

    specification, ml = fit_of(result).specification, isinstance(result, vz.MLResult)
    question = Question(
        level, horizon, portfolio(weights, _assets(specification.coords)), value, unit, seed
    )
    question.check(specification.subject)
    study = Study(catalogue.described(specification.family), result)
    if ml or not is_extended(result):
        add_backtest(
            study, {study.model: specification.build()}, question, periods, None if ml else {}
        )
    else:
        study.untested = (
            "The model was changed after its factory made it, so it cannot be refitted."
        )
    return _write_report(study, question, out)


@_prints_tables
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
    weights: Weights = None,
    value: Value = None,
    level: Level = 0.99,
    horizon: Horizon = 10,
    periods: Tested = 250,
    unit: Unit = None,
    dist: Dist = None,
    draws: Draws = 500,
    chains: Chains = 4,
    tune: Tune = None,
    target_accept: TargetAccept = None,
    seed: Seed = None,
) -> dict[str, Any]:
    """Fit a shortlist of models, compare and backtest them, and write a risk report."""
    _check_output(out := out or Path(f"{Path(source.file).stem}-risk.html"), source.file)
    with about(Path(source.file).name, remarks := list[str]()):
        y = source.series()
    from volzoo.base.subject import Subject
    from volzoo.cli import study
    from volzoo.cli.position import Question

    held = portfolio(weights, list(y) if y.ndim > 1 else None)
    question = Question(level, horizon, held, value, unit, seed)
    question.check(Subject.of_series(y, y.to_numpy()))
    if dist is not None and not names:
        raise InputError("The shortlist has distributions of its own. Give --model with --dist.")
    built = _build(
        source,
        names or (study.ONE_SERIES if y.ndim == 1 else study.SEVERAL_SERIES),
        dist,
        y,
        remarks,
    )
    sampling = {"draws": draws, "chains": chains, "tune": tune, "target_accept": target_accept}
    return _write_report(study.study_of(built, question, periods, sampling, remarks), question, out)


@_prints_tables
def inspect(source: Source) -> dict[str, Any]:
    """Show how a file is understood, and what looks wrong in it: gaps, stale runs and splits."""
    from volzoo.cli import inspection

    return inspection.inspect(source)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A console in cp1252 has no Greek letters, and may lack those of the user's own names.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        sys.exit(app(sys.argv[1:] or ["--help"], prog_name="volzoo", standalone_mode=False) or 0)
    except typer.TyperException as error:
        note(f"Error: {getattr(error, 'format_message', error.__str__)()} See volzoo --help.")
        sys.exit(_MISUSE)
    except (InputError, ImportError) as error:
        note(f"Error: {as_options(str(error))}")
        sys.exit(1)
    except (OSError, MemoryError) as error:
        place = getattr(error, "filename", None)
        note(
            f"Error: {getattr(error, 'strerror', None) or repr(error)}{f': {place}' if place else ''}."
        )
        sys.exit(1)
    except (KeyboardInterrupt, typer.Abort):
        sys.exit(_INTERRUPTED)
