"""Record this version's public names and flags, to which the tests then hold every later one."""

import importlib
import inspect
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer

import volzoo as vz
from scripts import MODULES
from volzoo.cli.main import app

RELEASES = Path(__file__).parents[1] / "tests" / "released"


def shown(default: Any) -> str:
    """Return a default as text that is the same in every process."""
    return getattr(default, "__name__", repr(default))


def flags() -> dict[str, list[str]]:
    commands: dict[str, Any] = vars(typer.main.get_command(app))["commands"]
    return {
        name: sorted(x for option in command.params for x in option.opts + option.secondary_opts)
        for name, command in commands.items()
    }


def _is_ours(thing: Any) -> bool:
    return getattr(thing, "__module__", "").startswith("volzoo")


def _arguments(thing: Any) -> list[list[str | None]] | None:
    is_exception = inspect.isclass(thing) and issubclass(thing, Exception)
    if not callable(thing) or not _is_ours(thing) or is_exception:
        return None
    return [
        [x.name, x.kind.name, None if x.default is x.empty else shown(x.default)]
        for x in inspect.signature(thing).parameters.values()
    ]


def _public() -> Iterator[tuple[str, Any]]:
    for prefix in ("", *(f"{x}." for x in MODULES)):
        module = importlib.import_module(f"volzoo.{prefix}".rstrip("."))
        for name in module.__all__:
            yield prefix + name, (thing := getattr(module, name))
            bases = filter(_is_ours, thing.__mro__) if inspect.isclass(thing) else ()
            for member in {x for base in bases for x in vars(base) if not x.startswith("_")}:
                yield f"{prefix}{name}.{member}", getattr(thing, member)


def main() -> None:
    record = {"commands": flags(), "names": {name: _arguments(x) for name, x in _public()}}
    # Mode "x" keeps a released version's record from being written again.
    with (RELEASES / f"{vz.__version__}.json").open("x", encoding="utf-8") as file:
        json.dump(record, file, sort_keys=True)


if __name__ == "__main__":
    main()
