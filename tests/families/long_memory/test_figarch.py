import numpy as np
import pytest
from arch.univariate import FIGARCH, ConstantMean

import volzoo as vz
from tests.helpers import at, finite_differences
from volzoo.core.specification import specification_of
from volzoo.inference.density import posterior_gradient

Y = vz.datasets.sp500()
PARAMS = {"mu": 0.054566, "omega": 0.035190, "phi": 0.089030, "d": 0.548417, "beta": 0.559867}


def archs(y, truncation=1000):
    model = ConstantMean(y, volatility=FIGARCH(truncation=truncation))
    return model, model.volatility.backcast((y - y.mean()).to_numpy())


def test_the_reference_value_and_maximum():
    assert vz.loglik(vz.figarch(Y), PARAMS).sum() == pytest.approx(-6931.2912, abs=1e-3)
    assert vz.fit_ml(vz.figarch(Y)).loglik == pytest.approx(-6931.2912, abs=1e-3)


def test_with_archs_backcast_it_has_archs_maximum_and_errors():
    model, backcast = archs(Y)
    ours, theirs = (
        vz.fit_ml(vz.figarch(Y, backcast=backcast)),
        model.fit(disp="off", cov_type="classic"),
    )
    assert ours.loglik == pytest.approx(theirs.loglikelihood, abs=1e-3)
    assert ours.loglik == pytest.approx(-6930.7165, abs=1e-3)
    errors = ours.summary().loc[list(PARAMS), "std_error"]
    np.testing.assert_allclose(errors, theirs.std_err, rtol=0.02)


@pytest.mark.parametrize(("length", "truncation"), [(300, 1000), (300, 40), (300, 1), (1200, 1000)])
def test_variances_and_forecasts_equal_archs(length, truncation):
    model, backcast = archs(Y[:length], truncation)
    theirs = model.fix(list(PARAMS.values()))
    fit = at(vz.figarch(Y[:length], truncation, backcast=backcast), PARAMS)
    np.testing.assert_allclose(vz.volatility(fit), theirs.conditional_volatility, rtol=1e-10)
    if truncation > 1:
        # arch's forecast makes a new backcast, which matters if the lags reach before the sample.
        expected = theirs.forecast(horizon=60).variance.iloc[-1]
        tolerance = 1e-10 if truncation < length else 2e-3
        np.testing.assert_allclose(
            vz.forecast(fit, 60)["expected_variance"], expected, rtol=tolerance
        )


@pytest.mark.parametrize(
    "settings", [{}, {"ar": 1, "ma": 1, "dist": "t"}, {"initial_variance": 2.0}]
)
def test_the_gradient_is_that_of_the_density(settings):
    specification = specification_of(vz.figarch(Y[:150], 60, **settings))
    space, function = (
        specification.family.space,
        posterior_gradient(specification.family).bind(*specification.inputs),
    )
    point = space.unconstrain(space.start) + np.random.default_rng(0).normal(0, 0.3, space.size)
    expected = finite_differences(lambda x: function(x)[0], point)
    np.testing.assert_allclose(function(point)[1], expected, rtol=1e-5, atol=1e-6)


def test_the_filter_finds_a_simulations_own_variances():
    params, settings = PARAMS | {"ar": 0.3}, {"truncation": 50, "ar": 1, "initial_variance": 2.0}
    paths = vz.simulate(vz.figarch, params, 200, random_seed=1, **settings)
    found = vz.volatility(at(vz.figarch(paths["y"], **settings), params)) ** 2
    np.testing.assert_allclose(found, paths["variance"], rtol=1e-10)
    assert found[0] == pytest.approx(2.0 / (1 - 0.3**2))


def test_the_unconditional_start_is_the_level_that_the_weights_imply():
    fit = at(vz.figarch(Y[:300], initial_variance="unconditional"), PARAMS)
    assert vz.volatility(fit)[0] ** 2 == pytest.approx(
        vz.properties(fit)["unconditional_variance"].item()
    )


def test_a_forecast_keeps_only_as_much_memory_as_its_horizon_needs():
    paths = vz.forecast(at(vz.figarch(Y[:300]), PARAMS, 50), 5, paths=2000, random_seed=1)
    assert paths.attrs["volzoo_values"].size < 20 * 2000
    error = paths["variance"].std("draw") / np.sqrt(2000)
    assert (
        abs(paths["variance"].mean("draw") - paths["expected_variance"]) <= 4 * error + 1e-12
    ).all()
