"""Our forecasts as a prior estimator for skfolio."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from skfolio import RiskMeasure
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.optimization import MeanRisk
from sklearn.utils.estimator_checks import check_estimator

import volzoo as vz
from tests.risk import books
from volzoo.skfolio import ForecastPrior

SIMPLE = np.expm1(books.book().returns / 100)
KNOWN = {"model": partial(books.constant, mu=0.5), "random_state": 1}


@pytest.mark.parametrize("drift", [False, True])
def test_the_moments_are_those_of_the_lognormal(drift):
    found = ForecastPrior(horizon=5, n_scenarios=200_000, method="ml", drift=drift, **KNOWN).fit(
        SIMPLE
    )
    covariance = 5 * books.COVARIANCE / 1e4
    growth = np.exp(0.025 * drift + covariance.diagonal() / 2)
    distribution = found.return_distribution_
    assert distribution.returns.shape == (200_000, 4)
    np.testing.assert_allclose(distribution.mu, growth - 1, atol=1e-4)
    wanted = np.outer(growth, growth) * np.expm1(covariance)
    scales = np.sqrt(np.outer(wanted.diagonal(), wanted.diagonal()))
    np.testing.assert_allclose(distribution.covariance / scales, wanted / scales, atol=0.015)


def test_its_optimisers_and_its_walk_forward_take_it():
    prior = ForecastPrior(n_scenarios=100_000, method="ml", **KNOWN)
    least = np.linalg.solve(books.COVARIANCE, np.ones(4))
    chosen = MeanRisk(prior_estimator=prior, min_weights=-1).fit(SIMPLE)
    np.testing.assert_allclose(chosen.weights_, least / least.sum(), atol=0.01)
    prior.set_params(n_scenarios=1000)
    model = MeanRisk(
        risk_measure=RiskMeasure.CVAR,
        prior_estimator=prior,
        max_weights=0.5,
        transaction_costs=1e-4,
    )
    walked = cross_val_predict(model, SIMPLE, cv=WalkForward(train_size=300, test_size=70))
    assert [x.weights.max() for x in walked] == pytest.approx([0.5, 0.5], abs=1e-4)


class _OnLongerReturns(ForecastPrior):
    """The checks' own numbers are no returns, and too few for a model. Their columns are kept."""

    def _log_returns(self, values, labels):
        made_up = np.random.default_rng(0).normal(0, 0.01, (60, values.shape[1]))
        return super()._log_returns(made_up, ())

    def _fitted(self, y, seed):
        count = y.shape[1]
        fixed = {"mu": 0.0, "omega": 1.0, "alpha": 0.0, "beta": 0.0}
        model = (
            books.constant(y, np.ones(count), np.eye(count))
            if count > 1
            else vz.garch(y, priors=fixed)
        )
        return vz.fit_ml(model)


@pytest.mark.slow
def test_it_passes_the_estimator_checks():
    check_estimator(_OnLongerReturns(n_scenarios=20), on_skip=None)


@pytest.mark.parametrize(
    ("data", "message"), [(100 * SIMPLE, "as decimals"), (SIMPLE[::-1], "out of order")]
)
def test_other_data_are_refused(data, message):
    with pytest.raises(vz.InputError, match=message):
        ForecastPrior().fit(pd.DataFrame(data))
