"""Stochastic volatility of one series."""

from volzoo.core.registry import Entry, register

_SHARED = {"mu": 0.05, "sigma": 0.35}
_LINEAR = _SHARED | {"level": -0.2, "phi": 0.9, "rho": -0.5}
_SMOOTH = _SHARED | {
    "theta1": [-0.2, 0.6, 0.2],
    "theta2": [0.4, 0.1, -0.2],
    "gamma": 3.0,
    "threshold": 0.0,
}

register(
    __name__,
    distributions=["SV", "SVLSTAR"],
    sv=Entry("stochastic volatility", _LINEAR, {"leverage": True}),
    sv_lstar=Entry("stochastic volatility with a smooth transition", _SMOOTH, {"delay": 1}),
)
