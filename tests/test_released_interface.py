"""Programs written against a release keep working. Each release adds a record, and none is edited."""

import importlib
import inspect
import json
from functools import reduce

import pytest

import volzoo as vz
from scripts.record_interface import RELEASES, flags, shown

# None now stands for the same default, which general code may not import or which a book changes.
EQUIVALENT = {("select_order", "factory"): "None", ("risk_report", "drift"): "None"}


@pytest.fixture(params=sorted(RELEASES.glob("*.json")), ids=lambda path: path.stem)
def record(request):
    return json.loads(request.param.read_text(encoding="utf-8"))


def test_every_released_name_takes_the_same_arguments(record):
    importlib.import_module("volzoo.recursions")
    for name, released in record["names"].items():
        thing = reduce(getattr, name.split("."), vz)
        now = list(inspect.signature(thing).parameters.values()) if released else []
        for position, (argument, kind, default) in enumerate(released or []):
            (found,) = [x for x in now if x.name == argument]
            assert found.kind.name == kind, (name, argument)
            assert kind != "POSITIONAL_OR_KEYWORD" or now[position] is found, (name, argument)
            if default is not None:
                allowed = (default, EQUIVALENT.get((name, argument)))
                assert shown(found.default) in allowed, (name, argument)
        added = [x for x in now if x.name not in [argument for argument, *_ in released]]
        assert all(x.default is not x.empty or x.kind.name.startswith("VAR") for x in added), name


def test_every_released_flag_remains(record):
    now = flags()
    for command, released in record["commands"].items():
        assert set(released) <= set(now[command])
