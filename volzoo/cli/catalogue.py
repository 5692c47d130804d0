"""The zoo's models by their names on the command line. Importing this loads no model."""

import inspect
import json
from collections.abc import Mapping
from typing import Any

import volzoo
from volzoo.errors import InputError, check_choice

ONE, SEVERAL = "one series", "several series"
MODELS = {
    "arch": (ONE, "variance from past squared residuals"),
    "garch": (ONE, "and from past variances"),
    "gjr-garch": (ONE, "GARCH in which falls count extra"),
    "egarch": (ONE, "GARCH for the log-variance, with asymmetry"),
    "aparch": (ONE, "asymmetric GARCH with an estimated power"),
    "tarch": (ONE, "APARCH for the standard deviation"),
    "ts-garch": (ONE, "TARCH without asymmetry"),
    "narch": (ONE, "ARCH with an estimated power"),
    "log-garch": (ONE, "GARCH in logarithms"),
    "switching-variance": (ONE, "a variance for each Markov regime"),
    "sw-garch": (ONE, "GARCH whose intercept switches"),
    "sw-aparch": (ONE, "APARCH whose intercept switches"),
    "ms-garch": (ONE, "a GARCH path for each regime"),
    "state-space": (ONE, "a drifting level under changing noise"),
    "lstar": (ONE, "smooth-transition autoregression"),
    "sv": (ONE, "stochastic volatility"),
    "sv-lstar": (ONE, "stochastic volatility with a smooth transition"),
    "dcc": (SEVERAL, "GARCH margins with dynamic correlation"),
    "ccc": (SEVERAL, "GARCH margins with constant correlation"),
    "factor": (SEVERAL, "common factors with constant variances"),
    "factor-sv": (SEVERAL, "common factors with stochastic volatility"),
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
