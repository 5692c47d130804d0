"""Parameters: where each may lie, its prior, and the coordinates that samplers move in."""

from volzoo.parameters.declaration import Known, Parameter, Support, lags
from volzoo.parameters.interval import POSITIVE, REAL, Interval, between
from volzoo.parameters.polynomial import StablePolynomial
from volzoo.parameters.prior import Fixed, Prior, Priors, parse_priors
from volzoo.parameters.space import ParameterSpace

__all__ = [
    "POSITIVE",
    "REAL",
    "Fixed",
    "Interval",
    "Known",
    "Parameter",
    "ParameterSpace",
    "Prior",
    "Priors",
    "StablePolynomial",
    "Support",
    "between",
    "lags",
    "parse_priors",
]
