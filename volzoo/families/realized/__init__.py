"""Realized measures of the variance, and the models that use them."""

from volzoo.core.registry import Entry, register

_VARIANCE = {"mu": 0.05, "omega": 0.06, "beta": 0.55, "gamma": 0.4}
_MEASURE = {"xi": -0.15, "phi": 1.0, "tau1": -0.07, "tau2": 0.07, "sigma_u": 0.4}

register(
    __name__,
    distributions=["RealizedGARCH", "HAR"],
    realized_garch=Entry(
        "a variance that a realized measure drives", _VARIANCE | _MEASURE, needs=("realized",)
    ),
    har=Entry(
        "realized variance from its daily, weekly and monthly means",
        {"intercept": 1.0, "phi": [0.4, 0.3, 0.2], "omega": 0.25},
        takes="variances",
    ),
    realized_variance=Entry(module="measures"),
)
