"""The variance equations, and what is needed to write another. See `volzoo.custom_garch`."""

from volzoo.families.garch.equation import VarianceEquation
from volzoo.families.garch.logarithmic import Egarch, LogGarch, LogVariance
from volzoo.families.garch.power import Aparch, Garch, GjrGarch, PowerVariance
from volzoo.parameters import Parameter, between, lags

__all__ = [
    "Aparch",
    "Egarch",
    "Garch",
    "GjrGarch",
    "LogGarch",
    "LogVariance",
    "Parameter",
    "PowerVariance",
    "VarianceEquation",
    "between",
    "lags",
]
