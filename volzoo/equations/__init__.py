"""The variance equations, and what is needed to write another. See `volzoo.custom_garch`."""

from volzoo.equations.aparch import Aparch
from volzoo.equations.base import VarianceEquation
from volzoo.equations.egarch import Egarch
from volzoo.equations.garch import Garch
from volzoo.equations.gjr import GjrGarch
from volzoo.equations.log_garch import LogGarch
from volzoo.equations.logarithmic import LogVariance
from volzoo.equations.power import PowerVariance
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
