"""Programs written against a release keep working. Add to the recorded interface; never cut it."""

import importlib
import inspect
import json
from functools import reduce
from pathlib import Path

import typer

import volzoo as vz
from volzoo.cli.main import app

RELEASED = json.loads((Path(__file__).parent / "released_interface.json").read_text())
# None now stands for the same default, which general code may not import.
EQUIVALENT = {("select_order", "factory"): "None"}


def test_every_released_name_takes_the_same_arguments():
    importlib.import_module("volzoo.recursions")
    for name, released in RELEASED["names"].items():
        thing = reduce(getattr, name.split("."), vz)
        now = list(inspect.signature(thing).parameters.values()) if released else []
        for position, (argument, kind, default) in enumerate(released or []):
            (found,) = [x for x in now if x.name == argument]
            assert found.kind.name == kind, (name, argument)
            assert kind != "POSITIONAL_OR_KEYWORD" or now[position] is found, (name, argument)
            if default is not None:
                shown = getattr(found.default, "__name__", repr(found.default))
                assert shown in (default, EQUIVALENT.get((name, argument))), (name, argument)
        added = [x for x in now if x.name not in [argument for argument, *_ in released]]
        assert all(x.default is not x.empty or x.kind.name.startswith("VAR") for x in added), name


def test_every_released_flag_remains():
    commands = typer.main.get_command(app).commands
    for name, flags in RELEASED["commands"].items():
        assert set(flags) <= {x for p in commands[name].params for x in p.opts + p.secondary_opts}
