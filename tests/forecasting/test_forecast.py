import numpy as np
import pytest
from arch import arch_model
from scipy import stats

import volzoo as vz
from tests.helpers import at

PARAMS = {"mu": 0.05, "omega": 0.04, "alpha": 0.02, "gamma": 0.2, "beta": 0.82}


def test_simulated_variances_agree_with_archs_expectations(returns):
    expected = (
        arch_model(returns, o=1)
        .fix(list(PARAMS.values()))
        .forecast(horizon=5)
        .variance.iloc[-1]
        .to_numpy()
    )
    result = vz.forecast(at(vz.gjr_garch(returns), PARAMS, 5000), 5, random_seed=1)
    variances = result["variance"].values[0]
    np.testing.assert_allclose(variances[:, 0], expected[0])
    assert (np.abs(variances.mean(axis=0) - expected)[1:] < 4 * stats.sem(variances[:, 1:])).all()
    assert result["origin"] == returns.index[-1]
    assert list(result["horizon"]) == [1, 2, 3, 4, 5]


def test_regimes_go_on_from_the_filter(returns):
    matrix = np.array([[0.9, 0.1], [0.3, 0.7]])
    fitted = at(
        vz.switching_variance(returns[:200]),
        {"mu": 0.0, "sigma": [0.6, 1.8], "transition": matrix},
        4000,
    )
    expected = vz.regime_probabilities(fitted, "filtered").values[-1] @ matrix @ matrix
    second = vz.forecast(fitted, 2, random_seed=1)["regime"].sel(horizon=2)
    assert stats.binomtest(int(second.sum()), 4000, expected[1]).pvalue > 1e-3


def test_future_regressors_are_needed_and_used(returns):
    fitted = at(vz.gjr_garch(returns, exog=np.arange(len(returns)) % 2), PARAMS | {"coef": [2.0]})
    np.testing.assert_allclose(
        vz.forecast(fitted, 2, future={"exog": [1, 3]})["mean"][0, 0], [2.05, 6.05]
    )
    with pytest.raises(vz.InputError, match="'exog'] needs 2 rows"):
        vz.forecast(fitted, 2)
