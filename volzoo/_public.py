"""The public names. Importing them all also registers every family and step method."""

from volzoo import datasets, equations, innovations, plots
from volzoo.assessment.criteria import compare, criteria
from volzoo.assessment.dependence import correlations, covariances
from volzoo.assessment.fbst import evalue
from volzoo.assessment.future import lfo_cv
from volzoo.assessment.influence import influence
from volzoo.assessment.news import news_impact
from volzoo.assessment.nonlinearity import linearity_test, order_probabilities, transition_function
from volzoo.assessment.order_selection import select_order
from volzoo.assessment.regimes import most_likely_regimes, regime_paths, regime_probabilities
from volzoo.assessment.residual_checks import diagnose, residuals
from volzoo.assessment.series_tests import describe
from volzoo.assessment.states import factor_scores, states
from volzoo.assessment.study import Study, simulation_study
from volzoo.assessment.summaries import properties, summary, volatility
from volzoo.errors import ApproximationWarning, ConvergenceWarning, DataWarning, InputError
from volzoo.families.correlation.factories import ccc, dcc
from volzoo.families.evaluation import loglik, simulate
from volzoo.families.factor.factories import factor, factor_sv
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
from volzoo.families.lstar.factory import lstar
from volzoo.families.state_space.factory import state_space
from volzoo.families.stochastic.factories import sv, sv_lstar
from volzoo.families.switching.factories import ms_garch, sw_aparch, sw_garch, switching_variance
from volzoo.forecasting.backtest import backtest
from volzoo.forecasting.forecast import forecast
from volzoo.forecasting.portfolio import optimal_portfolio, portfolio_report
from volzoo.forecasting.risk import expected_shortfall, value_at_risk
from volzoo.forecasting.scores import Backtest
from volzoo.forecasting.stacking import combine_forecasts
from volzoo.inference.estimate import MLResult
from volzoo.inference.geweke import geweke
from volzoo.inference.many import Fits, fit_many
from volzoo.inference.maximum_likelihood import fit_ml
from volzoo.inference.sampling import sample
from volzoo.inference.zero_variance import controlled_draws, zero_variance
from volzoo.io.prices import read_prices
from volzoo.io.returns import log_returns
from volzoo.io.storage import load, save
from volzoo.recursions import plain_scan

__all__ = [
    "ApproximationWarning",
    "Backtest",
    "ConvergenceWarning",
    "DataWarning",
    "Fits",
    "InputError",
    "MLResult",
    "Study",
    "aparch",
    "arch",
    "backtest",
    "ccc",
    "combine_forecasts",
    "compare",
    "conditional_variance",
    "controlled_draws",
    "correlations",
    "covariances",
    "criteria",
    "custom_garch",
    "datasets",
    "dcc",
    "describe",
    "diagnose",
    "egarch",
    "equations",
    "evalue",
    "expected_shortfall",
    "factor",
    "factor_scores",
    "factor_sv",
    "fit_many",
    "fit_ml",
    "forecast",
    "garch",
    "geweke",
    "gjr_garch",
    "influence",
    "innovations",
    "lfo_cv",
    "linearity_test",
    "load",
    "log_garch",
    "log_returns",
    "loglik",
    "lstar",
    "most_likely_regimes",
    "ms_garch",
    "narch",
    "news_impact",
    "optimal_portfolio",
    "order_probabilities",
    "plain_scan",
    "plots",
    "portfolio_report",
    "properties",
    "read_prices",
    "regime_paths",
    "regime_probabilities",
    "residuals",
    "sample",
    "save",
    "select_order",
    "simulate",
    "simulation_study",
    "state_space",
    "states",
    "summary",
    "sv",
    "sv_lstar",
    "sw_aparch",
    "sw_garch",
    "switching_variance",
    "tarch",
    "transition_function",
    "ts_garch",
    "value_at_risk",
    "volatility",
    "zero_variance",
]
