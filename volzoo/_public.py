"""The public names that belong to no family."""

from volzoo import datasets, distributions, equations, extending, innovations, plots
from volzoo.assessment.criteria import compare, criteria
from volzoo.assessment.dependence import correlations, covariances
from volzoo.assessment.evidence import marginal_likelihood
from volzoo.assessment.fbst import evalue
from volzoo.assessment.future import lfo_cv
from volzoo.assessment.influence import influence
from volzoo.assessment.news import news_impact
from volzoo.assessment.nonlinearity import order_probabilities, transition_function
from volzoo.assessment.order_selection import select_order
from volzoo.assessment.predictive_draws import posterior_predictive
from volzoo.assessment.regimes import most_likely_regimes, regime_paths, regime_probabilities
from volzoo.assessment.residual_checks import diagnose, residuals
from volzoo.assessment.series_tests import describe
from volzoo.assessment.spillovers import spillovers
from volzoo.assessment.states import factor_scores, states
from volzoo.assessment.study import Study, simulation_study
from volzoo.assessment.summaries import properties, summary, variance_components, volatility
from volzoo.base.errors import ApproximationWarning, ConvergenceWarning, DataWarning, InputError
from volzoo.core.evaluation import loglik, simulate
from volzoo.forecasting.backtest import backtest
from volzoo.forecasting.contributions import risk_contributions
from volzoo.forecasting.forecast import forecast
from volzoo.forecasting.portfolio import optimal_portfolio, portfolio_report
from volzoo.forecasting.risk import expected_shortfall, value_at_risk
from volzoo.forecasting.scores import Backtest
from volzoo.forecasting.stacking import combine_forecasts
from volzoo.inference.estimate import MLResult
from volzoo.inference.explanation import Explanation, explain
from volzoo.inference.geweke import geweke
from volzoo.inference.many import Fits, fit_many
from volzoo.inference.maximum_likelihood import fit_ml
from volzoo.inference.sampling import sample
from volzoo.inference.zero_variance import controlled_draws, zero_variance
from volzoo.io.prices import read_bars, read_prices
from volzoo.io.returns import log_returns
from volzoo.io.storage import load, save
from volzoo.recursions import plain_scan

__all__ = [
    "ApproximationWarning",
    "Backtest",
    "ConvergenceWarning",
    "DataWarning",
    "Explanation",
    "Fits",
    "InputError",
    "MLResult",
    "Study",
    "backtest",
    "combine_forecasts",
    "compare",
    "controlled_draws",
    "correlations",
    "covariances",
    "criteria",
    "datasets",
    "describe",
    "diagnose",
    "distributions",
    "equations",
    "evalue",
    "expected_shortfall",
    "explain",
    "extending",
    "factor_scores",
    "fit_many",
    "fit_ml",
    "forecast",
    "geweke",
    "influence",
    "innovations",
    "lfo_cv",
    "load",
    "log_returns",
    "loglik",
    "marginal_likelihood",
    "most_likely_regimes",
    "news_impact",
    "optimal_portfolio",
    "order_probabilities",
    "plain_scan",
    "plots",
    "portfolio_report",
    "posterior_predictive",
    "properties",
    "read_bars",
    "read_prices",
    "regime_paths",
    "regime_probabilities",
    "residuals",
    "risk_contributions",
    "sample",
    "save",
    "select_order",
    "simulate",
    "simulation_study",
    "spillovers",
    "states",
    "summary",
    "transition_function",
    "value_at_risk",
    "variance_components",
    "volatility",
    "zero_variance",
]
