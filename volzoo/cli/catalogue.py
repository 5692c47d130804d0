"""The zoo's models by their names on the command line. Importing this loads no model."""

import inspect
import json
from collections.abc import Mapping
from typing import Any

import volzoo.families
from volzoo.base.errors import InputError, check_choice
from volzoo.core.registry import ENTRIES

ONE, SEVERAL = "one series", "several series"
MODELS = {
    name.replace("_", "-"): (SEVERAL if x.several_series else ONE, x.summary)
    for name, x in ENTRIES.items()
    if x.summary
}


def _value(text: str) -> Any:
    try:
        return json.loads(text.lower().replace("none", "null"))
    except ValueError:
        return text.replace("-", "_")


def parse_model(text: str, dist: str | None) -> tuple[str, dict[str, Any]]:
    """Read a name with any keywords, such as ``garch:p=2,dist=t``."""
    name, _, settings = text.partition(":")
    check_choice("model", name := name.strip().lower().replace("_", "-"), MODELS)
    keywords = {} if dist is None else {"dist": _value(dist)}
    for setting in filter(None, settings.split(",")):
        key, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"In --model {text}, write each setting as name=value, such as p=2.")
        keywords[key.strip().replace("-", "_")] = _value(value.strip())
    return name, keywords


def build(name: str, keywords: Mapping[str, Any], y: Any) -> Any:
    factory = getattr(volzoo, name.replace("-", "_"))
    if y.ndim > 1 and MODELS[name][0] == ONE:
        raise InputError(
            f"{name} takes one series. Give --column, from {', '.join(map(repr, y.columns))}."
        )
    try:
        inspect.signature(factory).bind(y, **keywords)
    except TypeError as error:
        raise InputError(f"{name}: {error}.") from None
    return factory(y, **keywords)
