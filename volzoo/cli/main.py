"""The commands. Each imports what it needs when it runs, so that help comes at once."""

import gc
import io
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import volzoo as vz
from volzoo.base.errors import InputError, about
from volzoo.cli import catalogue, daily
from volzoo.cli.advice import as_options
from volzoo.cli.commands import (
    FailedCheckError,
    UnfinishedError,
    app,
    assets_in,
    check_output,
    factories_for,
    prints_tables,
)
from volzoo.cli.inputs import (
    Chains,
    Dist,
    Draws,
    Horizon,
    Levels,
    Models,
    NoDrift,
    Saved,
    Seed,
    Source,
    TargetAccept,
    Tune,
    Weights,
    parse_weights,
    portfolio,
)
from volzoo.cli.output import note

_MISUSE, _FAILED_CHECK, _INTERRUPTED = 2, 3, 130


def _build(source: Source, names: Sequence[str], dist: str | None, y: Any = None) -> dict[str, Any]:
    factories = factories_for(source, names, dist)
    y = source.series() if y is None else y
    from volzoo.risk.shortlist import built

    return built(factories, y, [])


def _sample(name: str, model: Any, seed: int | None, **sampling: Any) -> Any:
    with about(name):
        return vz.sample(model, random_seed=seed, progressbar=sys.stdout.isatty(), **sampling)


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


@prints_tables
def models() -> dict[str, Any]:
    """List the zoo."""
    import pandas as pd

    table = pd.DataFrame.from_dict(
        catalogue.MODELS, orient="index", columns=["takes", "description"]
    )
    return {"models": table.rename_axis("model")}


@prints_tables
def describe(source: Source) -> dict[str, Any]:
    """Describe the returns: moments, and tests of normality, memory and unit roots."""
    import pandas as pd

    return {"description": pd.DataFrame(vz.describe(source.series())).rename_axis("statistic")}


@prints_tables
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
        check_output(out, source.file)
    built = _build(source, [model], dist)[model]
    from volzoo.risk import tables

    with about(model):
        sampling = {"draws": draws, "chains": chains, "tune": tune, "target_accept": target_accept}
        if ml:
            result = vz.fit_ml(built, progressbar=sys.stderr.isatty())
        else:
            result = _sample(model, built, seed, **sampling)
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
        raise UnfinishedError(found) from failure
    return found


@prints_tables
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
    built = _build(source, names, dist)
    from volzoo.assessment.criteria import require_same_observations
    from volzoo.core.specification import specification_of

    data = {name: specification_of(model).data["y"] for name, model in built.items()}
    require_same_observations((name, y.values, y.indexes["time"]) for name, y in data.items())
    sampling = {"draws": draws, "chains": chains, "tune": tune, "target_accept": target_accept}
    fits = {name: _sample(name, model, seed, **sampling) for name, model in built.items()}
    return {"comparison": vz.compare(fits).rename_axis("model")}


@prints_tables
def forecast(
    fit: Saved,
    horizon: Horizon = 10,
    levels: Levels = None,
    cumulative: Annotated[bool, Option("--cumulative", help="Of the sum of the returns.")] = False,
    weights: Weights = None,
    seed: Seed = None,
    no_drift: NoDrift = False,
) -> dict[str, Any]:
    """Forecast volatility, value at risk (var) and expected shortfall (es). Losses are positive.

    A model of a realized variance forecasts that variance, with its quantiles.
    """
    result = vz.load(fit)
    from volzoo.core.fit import fit_of
    from volzoo.risk import tables
    from volzoo.risk.shortlist import described

    specification = fit_of(result).specification
    held = parse_weights(weights, assets_in(specification.coords))
    is_measure = specification.quantity.is_measure
    if is_measure and held is not None:
        specification.quantity.require_losses("position for --weights")
    with about(described(specification.family)):
        paths = vz.forecast(result, horizon, drift=not no_drift, random_seed=seed)
        if is_measure:
            table = tables.measure(paths, levels, cumulative)
        else:
            table = tables.risk(paths, levels, cumulative, held)
    if horizon > 1 and not cumulative:
        total = "variance" if is_measure else "loss"
        note(
            f"Each row is one period alone. For the {total} over all {horizon} together, give "
            "--cumulative."
        )
    return {"forecast": table}


@prints_tables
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
    horizon: Horizon = 1,
    no_drift: NoDrift = False,
) -> dict[str, Any]:
    """Predict the last periods, or their sums over a horizon, and test the predictions."""
    built = _build(source, names, dist, y := source.series())
    from volzoo.risk import tables
    from volzoo.risk.study import backtested

    sampling = {"draws": draws, "tune": tune, "target_accept": target_accept}
    result = backtested(
        built,
        [],
        periods=periods,
        horizon=horizon,
        drift=not no_drift,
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
    found = {"risk_tests": result.risk_tests()} if "value_at_risk" in result.forecasts else {}
    found["scores"] = result.summary()
    if len(built) > 1:
        found["confidence_set"] = result.confidence_set(_comparable_loss(found["scores"]))
    return found


def _comparable_loss(scores: Any) -> str:
    """Return the first loss that every model has, and say so if that is not the log score."""
    finite = (scores.abs() < float("inf")).all()
    loss = next((x for x in ("log_score", "qlike", "squared_error") if finite[x]), "log_score")
    if loss != "log_score":
        note(f"The confidence set goes by {loss}, as not every model has a comparable log score.")
    return loss


for _command in (daily.report, daily.risk, daily.update, daily.stress):
    prints_tables(_command)


@prints_tables
def inspect(source: Source) -> dict[str, Any]:
    """Show how a file is understood, and what looks wrong in it: gaps, stale runs and splits."""
    from volzoo.cli import inspection

    return inspection.inspect(source)


def main() -> None:
    # Imports and graphs make many lasting objects, which the collector would walk again and again.
    gc.set_threshold(200_000)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A console in cp1252 has no Greek letters, and may lack those of the user's own names.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        sys.exit(app(sys.argv[1:] or ["--help"], prog_name="volzoo", standalone_mode=False) or 0)
    except typer.TyperException as error:
        note(f"Error: {getattr(error, 'format_message', error.__str__)()} See volzoo --help.")
        sys.exit(_MISUSE)
    except FailedCheckError as error:
        note(f"Failed: {error}")
        sys.exit(_FAILED_CHECK)
    except (InputError, ImportError) as error:
        note(f"Error: {as_options(error)}")
        sys.exit(1)
    except (OSError, MemoryError) as error:
        place = getattr(error, "filename", None)
        note(
            f"Error: {getattr(error, 'strerror', None) or repr(error)}{f': {place}' if place else ''}."
        )
        sys.exit(1)
    except (KeyboardInterrupt, typer.Abort):
        sys.exit(_INTERRUPTED)
