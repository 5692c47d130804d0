"""A zoo of Bayesian volatility and nonlinear time-series models on PyMC.

The names below are the public interface, with those that `datasets`, `equations`, `innovations`
and `plots` list in their ``__all__``. Everything else may change.
"""

from volzoo import datasets, equations, innovations, plots
from volzoo.assessment.criteria import compare, criteria
from volzoo.assessment.summaries import properties, summary, volatility
from volzoo.errors import ConvergenceWarning, DataWarning, InputError
from volzoo.families.evaluation import loglik, simulate
from volzoo.families.garch.factories import (
    aparch,
    arch,
    custom_garch,
    egarch,
    garch,
    gjr_garch,
    log_garch,
    narch,
    tarch,
    ts_garch,
)
from volzoo.families.garch.standalone import conditional_variance
from volzoo.inference.sampling import sample
from volzoo.io.returns import log_returns
from volzoo.recursions import plain_scan

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "InputError",
    "aparch",
    "arch",
    "compare",
    "conditional_variance",
    "criteria",
    "custom_garch",
    "datasets",
    "egarch",
    "equations",
    "garch",
    "gjr_garch",
    "innovations",
    "log_garch",
    "log_returns",
    "loglik",
    "narch",
    "plain_scan",
    "plots",
    "properties",
    "sample",
    "simulate",
    "summary",
    "tarch",
    "ts_garch",
    "volatility",
]
