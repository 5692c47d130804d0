import numpy as np
import pytest
from statsmodels.tsa.arima.model import ARIMA

import volzoo as vz
from tests.helpers import assert_compiled_equals_scan, quiet_sample
from volzoo.core.fit import fit_of


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    ("ar", "ma"),
    [
        ([0.99], []),
        ([1.2, -0.3], []),
        ([], [0.9]),
        ([0.5, -0.2, 0.1], [0.4]),
        ([0.7], [0.4, -0.3, 0.2]),
    ],
)
def test_a_constant_variance_gives_the_exact_gaussian_likelihood(returns, ar, ma):
    y, lags = returns[:100], {k: x for k, x in (("ar", ar), ("ma", ma)) if x}
    exact = ARIMA(y.values, order=(len(ar), 0, len(ma))).loglikeobs(np.r_[0.1, ar, ma, 1.3])
    orders = {name: len(x) for name, x in lags.items()}
    flat = {"mu": 0.1, "omega": 1.3, "alpha": 0.0} | lags
    np.testing.assert_allclose(vz.loglik(vz.arch(y, **orders), flat), exact, atol=1e-8)
    same = flat | {"omega": [1.3, 1.3], "beta": 0.0, "transition": [[0.9, 0.1], [0.2, 0.8]]}
    np.testing.assert_allclose(vz.loglik(vz.sw_garch(y, **orders), same), exact, atol=1e-8)
    same |= {"alpha": [0.0, 0.0], "beta": [0.0, 0.0]}
    np.testing.assert_allclose(vz.loglik(vz.ms_garch(y, **orders), same), exact, atol=1e-8)


def test_the_gradient_is_right(returns):
    assert_compiled_equals_scan(lambda: vz.garch(returns[:30], ar=2, ma=1))


def test_the_mean_of_growth_is_not_its_first_value(reference):
    level = reference("us_industrial_production.csv", dated=True)["indpro"]
    growth = 100 * np.log(level).diff(12)["1984-02":"2019"]
    row = vz.summary(quiet_sample(vz.garch(growth, ar=2))).loc["mu"]
    assert row["lower"] < growth.mean() < row["upper"] < growth.iloc[0] - 3
    assert abs(row["mean"] - 2.3) < 1.2


def test_a_saved_fit_keeps_the_start_that_it_was_fitted_with(request):
    old = fit_of(vz.load(request.config.rootpath / "tests/io/format1/gjr_garch.nc"))
    assert old.family.mean.ar == 1
    values, y = old.family.space.fixed | old.draws, old.specification.series["y"]
    mu = values.get("mu", 0.0)
    np.testing.assert_allclose(old.path("mean")[:, 1], mu + values["ar"] * (y[0] - mu))
    np.testing.assert_allclose(old.path("scale") ** 2, old.path("level"))
    assert not old.family.mean.stationary_start
