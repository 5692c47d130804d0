"""What the commands share: how one is registered, and how it prints its tables."""

import functools
import os
from collections.abc import Callable, Sequence
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Any

import typer

from volzoo.base.errors import InputError
from volzoo.cli import catalogue
from volzoo.cli.advice import offer, printing_warnings
from volzoo.cli.inputs import Csv, Json, Source
from volzoo.cli.output import show

app = typer.Typer(
    help="Fit, compare and backtest Bayesian volatility models. Returns are in percent.",
    add_completion=False,
    pretty_exceptions_enable=False,
)


class UnfinishedError(Exception):
    """Carries the tables that a command had made before its cause stopped it."""


class FailedCheckError(Exception):
    """A report is complete, and --strict does not accept it."""


def prints_tables(function: Callable[..., dict[str, Any]]) -> Callable[..., None]:
    """Register a command with --json and --csv, and with `Source`'s fields in place of `source`."""
    own = dict(signature(function).parameters)
    reading = dict(signature(Source).parameters) if "source" in own else {}
    in_order = [x for k in own for x in (reading.values() if k == "source" else [own[k]])]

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
            with printing_warnings():
                show(function(**given), as_json, as_csv)
        except UnfinishedError as unfinished:
            show(unfinished.args[0], as_json, as_csv)
            raise unfinished.__cause__ or unfinished from None

    formats = [
        Parameter(name, Parameter.KEYWORD_ONLY, default=False, annotation=kind)
        for name, kind in (("as_json", Json), ("as_csv", Csv))
    ]
    parameters = [x.replace(kind=x.KEYWORD_ONLY) for x in (*in_order, *formats)]
    vars(command)["__signature__"] = Signature(parameters)
    command.__annotations__ = {x.name: x.annotation for x in parameters}
    return app.command()(command)


def check_output(path: Path, *sources: str | Path | None, flag: str = "--out") -> None:
    """Refuse a path that cannot be written, before any work is done."""
    if path.is_dir() or not os.access(path.resolve().parent, os.W_OK):
        raise InputError(
            f"{flag} {path} must be a file in a folder that exists and can be written."
        )
    if path.exists() and any(x and Path(x).exists() and path.samefile(x) for x in sources):
        raise InputError(f"{flag} {path} is the file being read.", "Choose another name.")


def factories_for(source: Source, names: Sequence[str], dist: str | None) -> dict[str, Any]:
    parsed = {name: catalogue.parse_model(name, dist) for name in names}
    return {k: functools.partial(catalogue.build, *x, source=source) for k, x in parsed.items()}


def assets_in(labels: Any) -> list[Any] | None:
    return list(labels["asset"]) if "asset" in labels else None
