"""Parameters: where each may lie, its prior, and the coordinates that samplers move in."""

from volzoo.parameters.ascending import Ascending
from volzoo.parameters.bounded_sum import BoundedSum
from volzoo.parameters.declaration import Known, Parameter, Support, lags
from volzoo.parameters.interval import POSITIVE, REAL, Interval, between
from volzoo.parameters.polynomial import StablePolynomial
from volzoo.parameters.prior import Fixed, Prior, Priors, parse_priors
from volzoo.parameters.space import ParameterSpace
from volzoo.parameters.transition import StochasticMatrix

__all__ = [
    "POSITIVE",
    "REAL",
    "Ascending",
    "BoundedSum",
    "Fixed",
    "Interval",
    "Known",
    "Parameter",
    "ParameterSpace",
    "Prior",
    "Priors",
    "StablePolynomial",
    "StochasticMatrix",
    "Support",
    "between",
    "lags",
    "parse_priors",
]
