"""Every factory, with keywords and parameter values from which to simulate it."""

import numpy as np
import pytest

import volzoo as vz
from tests.helpers import at
from volzoo.families.fit import fit_at
from volzoo.families.specification import specification_of

GARCH = {"mu": 0.05, "omega": 0.06, "alpha": 0.1, "beta": 0.82}
CHAIN = {"transition": [[0.95, 0.05], [0.1, 0.9]]}
SWITCHING = GARCH | CHAIN | {"omega": [0.05, 0.6], "beta": 0.6}
MARGINS = GARCH | {"gamma": 0.05, "correlation": [[1, 0.5, 0.2], [0.5, 1, 0.3], [0.2, 0.3, 1]]}
SV = {"mu": 0.05, "level": -0.2, "phi": 0.9, "sigma": 0.35}
SMOOTH = {
    "theta1": [-0.2, 0.6, 0.2],
    "theta2": [0.4, 0.1, -0.2],
    "gamma": 3.0,
    "threshold": 0.0,
    "sigma": 0.35,
}
FACTOR = {"mu": 0.05, "loadings": np.array([[1], [0.7], [1.2]]), "noise_variance": [0.3, 0.5, 0.4]}
DRIFT = {"sigma": [0.5, 1.5], "state_sigma": [[0.1, 0.5]], "state_transition": CHAIN["transition"]}

ZOO = {
    "arch": ({}, {"mu": 0.05, "omega": 0.6, "alpha": 0.3}),
    "garch": ({"dist": "t"}, GARCH | {"nu": 6}),
    "gjr_garch": (
        {"dist": "skew_t", "ar": 1},
        GARCH | {"gamma": 0.05, "nu": 6, "skew": 0.8, "ar": 0.2},
    ),
    "egarch": ({}, GARCH | {"omega": 0.0, "gamma": -0.1, "beta": 0.9}),
    "aparch": ({}, GARCH | {"gamma": 0.3, "delta": 1.5}),
    "tarch": ({"dist": "unstandardised_laplace"}, GARCH | {"gamma": 0.3, "skew": 0.9}),
    "ts_garch": ({}, GARCH),
    "narch": ({}, {"mu": 0.05, "omega": 0.6, "alpha": 0.3, "delta": 1.5}),
    "log_garch": ({}, GARCH),
    "switching_variance": ({}, CHAIN | {"mu": 0.05, "sigma": [0.6, 1.8]}),
    "sw_garch": ({}, SWITCHING),
    "sw_aparch": ({}, SWITCHING | {"gamma": 0.3, "delta": 1.5}),
    "ms_garch": ({}, SWITCHING | {"alpha": [0.05, 0.1], "beta": [0.6, 0.7]}),
    "state_space": ({}, CHAIN | DRIFT),
    "dcc": ({"dist": "t"}, MARGINS | {"dcc_alpha": 0.05, "dcc_beta": 0.9, "nu": 7}),
    "ccc": ({}, MARGINS),
    "lstar": ({"delay": 1}, SMOOTH),
    "sv": ({"leverage": True}, SV | {"rho": -0.5}),
    "sv_lstar": ({"delay": 1}, SMOOTH | {"mu": 0.05}),
    "factor": ({}, FACTOR | {"factor_variance": [0.8]}),
    "factor_sv": ({}, FACTOR | SV),
}
# One factory of each kind. The others run with the slow tests.
KINDS = [
    "gjr_garch",
    "switching_variance",
    "sw_garch",
    "state_space",
    "dcc",
    "lstar",
    "sv",
    "factor",
    "factor_sv",
]
EVERY = [pytest.param(x, marks=[] if x in KINDS else pytest.mark.slow) for x in ZOO]


def simulated(name, steps, seed=1):
    keywords, params = ZOO[name]
    return vz.simulate(getattr(vz, name), params, steps, random_seed=seed, **keywords)[
        "y"
    ].to_pandas()


def model_of(name, y):
    return getattr(vz, name)(y, **ZOO[name][0])


def truth_on(name, y):
    """Return a result whose one draw is the true parameters."""
    model = model_of(name, y)
    return at(
        model, {k: x[0] for k, x in fit_at(specification_of(model), ZOO[name][1]).draws.items()}
    )
