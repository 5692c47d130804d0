"""GARCH-MIDAS, whose long-run variance follows weekly or monthly series."""

from volzoo.core.registry import Entry, register

_PARAMS = {"mu": 0.05, "alpha": 0.04, "gamma": 0.1, "beta": 0.8, "m": 0.0, "theta": 0.8, "w2": 3.0}

register(
    __name__,
    distributions=["GARCHMIDAS"],
    garch_midas=Entry("GJR around a level that slower series move", _PARAMS, needs=("x",)),
    midas_lags=Entry(module="drivers"),
)
