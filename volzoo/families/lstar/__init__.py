"""The logistic smooth-transition autoregression."""

from volzoo.core.registry import Entry, register

_PARAMS = {"theta1": [-0.2, 0.6, 0.2], "theta2": [0.4, 0.1, -0.2], "gamma": 3.0, "threshold": 0.0}

register(
    __name__,
    {"order": (1, 2, 3), "delay": (1, 2, 3)},
    distributions=["LSTAR"],
    lstar=Entry("smooth-transition autoregression", _PARAMS | {"sigma": 0.35}, {"delay": 1}),
    linearity_test=Entry(module="linearity"),
)
