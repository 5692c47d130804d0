"""Read the keywords that several families' factories take."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from volzoo.base.errors import InputError, check_choice, flag, number_between, whole_number
from volzoo.core.data import Unobserved, check_independent
from volzoo.core.specification import Specification, build_model
from volzoo.equations.base import LONGEST_LAG
from volzoo.equations.mean import MeanEquation
from volzoo.families.shared.latent_variances.processes import SmoothTransition
from volzoo.families.shared.regime_mixture import MixtureFamily
from volzoo.parameters import Priors


def mean_equation(options: Mapping[str, Any], data: xr.Dataset) -> MeanEquation:
    """Read the mean equation from a factory's keywords."""
    mean = options.get("mean", "constant")
    check_choice("mean", mean, ("constant", "zero"))
    if "exog" in data:
        check_independent(data["exog"], intercept=mean == "constant")
    return MeanEquation(
        constant=mean == "constant",
        ar=whole_number("ar", options.get("ar", 0), 0, LONGEST_LAG),
        ma=whole_number("ma", options.get("ma", 0), 0, LONGEST_LAG),
        regressors=data.sizes.get("regressor", 0),
        in_mean=flag("in_mean", options.get("in_mean", False)),
        stationary_start=bool(options.get("ar") or options.get("ma")),
    )


def initial_variance(options: Mapping[str, Any]) -> float | None:
    given = options.get("initial_variance")
    return None if given is None else number_between("initial_variance", given, 0, np.inf)


def longest_lag(name: str, fixed: int | None, most: int, least: int = 1) -> int:
    """Return a fixed order or delay, or else the largest that is sampled."""
    if fixed is None:
        return whole_number(f"max_{name}", most, 1, LONGEST_LAG)
    return whole_number(name, fixed, least, LONGEST_LAG)


def smooth_process(
    order: int, delay: int | None, max_delay: int | None, priors: Priors, **rest: Any
) -> SmoothTransition:
    """Read an LSTAR log-variance from a factory's arguments."""
    if order is None:
        raise InputError("order must be given: only lstar samples its order.")
    if "delay" in dict(priors):
        raise InputError("priors cannot hold 'delay'. Use the argument of that name.")
    order = longest_lag("order", order, 1)
    longest = longest_lag("delay", delay, order if max_delay is None else max_delay)
    sampled = delay is None and longest > 1
    return SmoothTransition(order=order, delay=longest, sample_delay=sampled, **rest)


def build_mixture(family: MixtureFamily, data: xr.Dataset, y: Any) -> pm.Model:
    """Build the model. Short data get a warning, not an error, since every prior is proper."""
    model = build_model(family, data, y, allow_short=True)
    for chain in [] if isinstance(y, Unobserved) else family.chains():
        chain.warn_if_short(Specification(family, data).observations)
    return model
