"""LSTAR's continuous parameters, under the default priors and under Lubrano's (2000)."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.parameters import POSITIVE, REAL, Interval, Known, Parameter
from volzoo.parameters.deviation import with_variance_prior

_INTERCEPT_WIDTH = 2.5


def default_parameters(order: int, variance_prior: tuple[float, float] | None) -> list[Parameter]:
    """Declare proper priors on the data's scale. Slopes have no unit; an intercept has y's."""

    def units(known: Known) -> Any:
        size = pt.sqrt(known["y_mean"] ** 2 + known["y_sd"] ** 2)
        return pt.switch(np.arange(order + 1) == 0, _INTERCEPT_WIDTH * size, 1.0)

    sigma = Parameter(
        "sigma", POSITIVE, pm.HalfNormal.dist(1), "positive", 0.5, unit=lambda known: known["y_sd"]
    )
    return [
        *(
            Parameter(
                name,
                REAL,
                pm.Normal.dist(0, 1),
                dims={"term": order + 1},
                stage=1,
                unit=units,
                spread=0.1,
            )
            for name in ("theta1", "theta2")
        ),
        Parameter(
            "gamma",
            POSITIVE,
            pm.LogNormal.dist(np.log(4), 1.25),
            "positive",
            4.0,
            unit=lambda known: 1 / known["driver_scale"],
        ),
        Parameter(
            "threshold",
            REAL,
            pm.Normal.dist(0, 1),
            unit=lambda known: known["driver_scale"],
            centre=lambda known: known["driver_centre"],
        ),
        with_variance_prior(sigma, variance_prior),
    ]


def _second_regime(known: Known, value: TensorVariable) -> TensorVariable:
    """Return log N(θ₂; 0, σ² e^γ I), without forming e^γ."""
    log_sd = pt.log(known["sigma"]) + known["gamma"] / 2
    return -(log_sd + np.log(2 * np.pi) / 2 + value**2 * pt.exp(-2 * log_sd) / 2).sum()


def objective_parameters(order: int) -> list[Parameter]:
    """Declare Lubrano's priors, which are improper and in the data's own unit."""
    densities: dict[str, Any] = {
        "theta1": lambda known, value: 0 * value.sum(),
        "theta2": _second_regime,
        "gamma": lambda known, value: np.log(2 / np.pi) - pt.log1p(value**2),
        "threshold": lambda known, value: -pt.log(known["driver_high"] - known["driver_low"]),
        "sigma": lambda known, value: -pt.log(value),
    }
    declared = {
        p.name: replace(p, prior=pm.Flat.dist(), log_prior=densities[p.name])
        for p in default_parameters(order, None)
    }
    declared["threshold"] = replace(
        declared["threshold"],
        support=Interval(lambda known: (known["driver_low"], known["driver_high"]), closed=True),
        rule="between the 15% and 85% quantiles of the transition variable",
    )
    return list(declared.values())
