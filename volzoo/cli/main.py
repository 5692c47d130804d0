"""The commands. Each imports what it needs when it runs, so that help comes at once."""

import functools
import inspect
import io
import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import volzoo as vz
from volzoo.base.errors import InputError
from volzoo.base.files import write_atomically
from volzoo.cli import catalogue
from volzoo.cli.inputs import (
    Chains,
    Csv,
    Dist,
    Draws,
    Json,
    Levels,
    Models,
    Saved,
    Seed,
    Source,
    as_options,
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
    own = dict(inspect.signature(function).parameters)
    reading = dict(inspect.signature(Source).parameters) if own.pop("source", None) else {}

    @functools.wraps(function)
    def command(as_json: Json = False, as_csv: Csv = False, **given: Any) -> None:
        if as_json and as_csv:
            raise InputError("Give --json or --csv, not both.")
        if reading:
            given["source"] = Source(**{name: given.pop(name) for name in reading})
        try:
            show(function(**given), as_json, as_csv)
        except _UnfinishedError as unfinished:
            show(unfinished.args[0], as_json, as_csv)
            raise unfinished.__cause__ or unfinished from None

    formats = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=False, annotation=kind)
        for name, kind in (("as_json", Json), ("as_csv", Csv))
    ]
    parameters = [
        x.replace(kind=x.KEYWORD_ONLY) for x in (*reading.values(), *own.values(), *formats)
    ]
    vars(command)["__signature__"] = inspect.Signature(parameters)
    command.__annotations__ = {x.name: x.annotation for x in parameters}
    return app.command()(command)


def _check_output(path: Path, source: str | Path) -> None:
    """Refuse a path that cannot be written, before any work is done."""
    if path.is_dir() or not os.access(path.resolve().parent, os.W_OK):
        raise InputError(f"--out {path} must be a file in a folder that exists and can be written.")
    if path.exists() and Path(source).exists() and path.samefile(source):
        raise InputError(f"--out {path} is the file being read. Choose another name.")


def _build(source: Source, names: list[str], dist: str | None) -> dict[str, Any]:
    parsed, y = {name: catalogue.parse_model(name, dist) for name in names}, source.series()
    return {name: catalogue.build(*parts, y, source) for name, parts in parsed.items()}


def _sample(model: Any, draws: int, chains: int, seed: int | None) -> Any:
    return vz.sample(model, draws, chains=chains, random_seed=seed, progressbar=sys.stdout.isatty())


def _version(asked: bool) -> None:
    if asked:
        print(vz.__version__)
        raise typer.Exit


@app.callback()
def _start(
    version: Annotated[bool, Option("--version", callback=_version, is_eager=True)] = False,
) -> None:
    warnings.showwarning = lambda message, *_, **__: note(f"Warning: {as_options(str(message))}")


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
    seed: Seed = None,
) -> dict[str, Any]:
    """Fit one model, and print its estimates."""
    if out:
        _check_output(out, source.file)
    built = _build(source, [model], dist)[model]
    from volzoo.cli import tables

    result = vz.fit_ml(built) if ml else _sample(built, draws, chains, seed)
    found, failure = {"estimates": tables.estimates(result)}, None
    try:
        if out:
            vz.save(result, out)
            note(f"Saved {out}.")
    except (InputError, OSError, MemoryError) as error:
        failure = error
    try:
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
    seed: Seed = None,
) -> dict[str, Any]:
    """Fit several models and rank them, best first."""
    fits = {
        name: _sample(model, draws, chains, seed)
        for name, model in _build(source, names, dist).items()
    }
    return {"comparison": vz.compare(fits).rename_axis("model")}


@_prints_tables
def forecast(
    fit: Saved,
    horizon: Annotated[int, Option(min=1, help="How many periods ahead.")] = 10,
    levels: Levels = None,
    cumulative: Annotated[bool, Option("--cumulative", help="Of the sum of the returns.")] = False,
    seed: Seed = None,
) -> dict[str, Any]:
    """Forecast volatility, value at risk (var) and expected shortfall (es). Losses are positive."""
    result = vz.load(fit)
    from volzoo.cli import tables

    return {
        "forecast": tables.risk(vz.forecast(result, horizon, random_seed=seed), levels, cumulative)
    }


@_prints_tables
def backtest(
    source: Source,
    names: Models = ["garch"],  # noqa: B006
    dist: Dist = None,
    periods: Annotated[int, Option(min=1, help="How many of the last periods to predict.")] = 250,
    window: Annotated[
        int | None, Option(min=1, help="Observations in each fit; all by default.")
    ] = None,
    refit_every: Annotated[int, Option(min=1)] = 50,
    ml: Annotated[
        bool, Option("--ml", help="Refit by maximum likelihood instead of sampling.")
    ] = False,
    levels: Levels = None,
    draws: Draws = 500,
    folder: Annotated[Path | None, Option(help="Keep finished fits here, to resume from.")] = None,
    seed: Seed = None,
) -> dict[str, Any]:
    """Predict the last periods one at a time, and test the predictions."""
    built = _build(source, names, dist)
    from volzoo.cli import tables

    result = vz.backtest(
        built,
        periods,
        window=window,
        refit_every=refit_every,
        method="ml" if ml else "sample",
        levels=levels or tables.LEVELS,
        fit_options=None if ml else {"draws": draws},
        folder=folder,
        random_seed=seed,
        progressbar=sys.stderr.isatty(),
    )
    found = {"risk_tests": result.risk_tests(), "scores": result.summary()}
    return found | ({"confidence_set": result.confidence_set()} if len(built) > 1 else {})


@app.command()
def report(
    fit: Saved,
    out: Annotated[
        Path | None, Option("--out", "-o", help="By default the fit's name, with .html.")
    ] = None,
    seed: Seed = None,
) -> None:
    """Write one HTML page with estimates, convergence, plots, residual checks and risk."""
    _check_output(out := out or fit.with_suffix(".html"), fit)
    result = vz.load(fit)
    from volzoo.cli.report import render

    write_atomically(out, render(result, fit.name, seed).encode())
    note(f"Wrote {out}.")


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
