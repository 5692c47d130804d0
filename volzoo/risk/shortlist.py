"""The models that a risk report tries, and what it calls them."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

import volzoo as vz
from volzoo.assessment.cross_lags import cross_lag_tests
from volzoo.base.errors import about
from volzoo.base.labels import as_frame
from volzoo.base.messages import Message
from volzoo.core.data import as_table
from volzoo.core.family import (
    Family,
)

BENCHMARK = "RiskMetrics"
_ONE_SERIES = {
    "GJR-GARCH with skewed t innovations": ("gjr_garch", "skew_t"),
    "TARCH with skewed t innovations": ("tarch", "skew_t"),
    "GARCH with t innovations": ("garch", "t"),
    "component GARCH with t innovations": ("component_garch", "t"),
}
_SEVERAL_SERIES = {"DCC with t innovations": ("dcc", "t"), "CCC with t innovations": ("ccc", "t")}
_LEADS = " and a vector moving average"
_HALF_LIFE, _LARGEST_Z, _LEAD_SIZE = 11, 4.0, 0.01
# Among more assets some correlations always move, so the constant ones are not worth their time.
_FEW_ASSETS = 8


def shortlist(several: bool) -> dict[str, Callable[[Any], pm.Model]]:
    """Return the factories for one series, or for several, by their names in a report."""
    chosen = _SEVERAL_SERIES if several else _ONE_SERIES
    return {name: partial(getattr(vz, key), dist=dist) for name, (key, dist) in chosen.items()}


def _some_lead(returns: Any) -> bool:
    """Tell whether any asset clearly follows the others a period later."""
    y = as_table("data", returns, allow_missing=True)
    squares = (y**2).ewm(halflife=_HALF_LIFE).mean().shift()
    z = (y - y.mean()) / np.sqrt(squares.where(squares > 0))
    # A return that the recent past makes look huge would otherwise decide the test.
    p_values = cross_lag_tests(z[_HALF_LIFE:].clip(-_LARGEST_Z, _LARGEST_Z).to_numpy())[:, 1]
    return bool((p_values * len(p_values) < _LEAD_SIZE).any())


def shortlist_for(returns: Any) -> dict[str, Callable[[Any], pm.Model]]:
    """Return the shortlist, with a moving average in the mean if some assets lead others."""
    factories: dict[str, Any] = shortlist(several := as_frame("data", returns).shape[1] > 1)
    if as_frame("data", returns).shape[1] > _FEW_ASSETS:
        factories = dict(list(factories.items())[:1])
    if several and _some_lead(returns):
        return {name + _LEADS: partial(x, vma=1) for name, x in factories.items()}
    return factories


def built(
    factories: Mapping[str, Callable[[Any], pm.Model]], returns: Any, remarks: list[Message]
) -> dict[str, pm.Model]:
    """Return each factory's model of the returns, and keep what it warns of under its name."""
    models = {}
    for name, factory in factories.items():
        with about(name, remarks):
            models[name] = factory(returns)
    return models


def benchmark(returns: Any) -> pm.Model:
    return vz.igarch(returns, decay=0.94)


def described(family: Family) -> str:
    """Name a saved fit's model, which knows its equations and not its factory."""
    innovations = family.innovations
    symmetric = getattr(innovations, "base", innovations)
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", type(symmetric).__name__.removeprefix("Spherical"))
    name = {"Normal": "normal", "Student T": "t", "T": "t"}.get(name, name)
    if symmetric is not innovations:
        name = f"skewed {name}"
    return f"{family.layout.title} with {name} innovations"
