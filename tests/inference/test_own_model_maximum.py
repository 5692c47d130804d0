"""Maximum likelihood for a model that no factory made."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import volzoo as vz

RETURNS = vz.datasets.sp500("2015", "2016")
Y = RETURNS.to_numpy()
X = np.c_[np.ones(len(Y)), vz.datasets.nasdaq("2015", "2016")]


def regression(unit=1.0):
    with pm.Model(coords={"regressor": ["constant", "nasdaq"]}) as model:
        # These priors are far from the data, and must leave no trace.
        coef, sigma = pm.Normal("coef", 3, 0.1, dims="regressor"), pm.Gamma("sigma", 20, 2)
        pm.Deterministic("variance", sigma**2)
        pm.Deterministic("spare_too", sigma + pm.Normal("spare"))
        pm.Normal("y", pm.Deterministic("mean", X @ coef), sigma, observed=unit * Y)
    return model


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_a_regression_is_least_squares_with_whites_errors(unit):
    result, y, n = vz.fit_ml(regression(unit)), unit * Y, len(Y)
    inverse = np.linalg.inv(X.T @ X)
    e = y - X @ (coef := inverse @ X.T @ y)
    variance = e @ e / n
    loglik = stats.norm.logpdf(e, 0, variance**0.5).sum()
    assert result.converged
    assert list(result.params) == ["coef", "sigma", "variance"]
    assert result.loglik == pytest.approx(loglik, abs=1e-8)
    assert (result.aic, result.bic) == pytest.approx((6 - 2 * loglik, 3 * np.log(n) - 2 * loglik))
    table = result.summary()
    assert list(table.index) == ["coef[constant]", "coef[nasdaq]", "sigma", "variance"]
    errors = np.sqrt([*variance * np.diag(inverse), variance / (2 * n), 2 * variance**2 / n])
    assert (np.abs(table["estimate"] - [*coef, variance**0.5, variance]) < 1e-4 * errors).all()
    np.testing.assert_allclose(table["std_error"], errors, rtol=1e-5)
    white = inverse @ (X.T * e**2) @ X @ inverse
    np.testing.assert_allclose(result.covariance("sandwich").iloc[:2, :2], white, rtol=1e-5)


def bounded_means(y):
    with pm.Model() as model:
        a = pm.Uniform("a", 0, 1)
        b = pm.Uniform("b", 0, 1 - a)
        pm.Deterministic("total", a + b)
        pm.Normal("y", pt.stack([a, b, pm.HalfNormal("c")]), 1, observed=y)
    return model


def test_a_maximum_on_a_bound_that_depends_on_another_parameter():
    y = X[:, [1, 1, 1]] - X[:, 1].mean() + [0.9, 0.5, -0.3]
    result = vz.fit_ml(bounded_means(y))
    # The nearest point of the line a + b = 1, whose place along it has a variance of 1 / 2n.
    np.testing.assert_allclose(result.params.to_dataarray(), [0.7, 0.3, 0, 1], rtol=1e-7)
    assert result.converged
    assert result.at_boundary == ["b", "c", "total"]
    assert result.std_errors()["a"] == pytest.approx((2 * len(y)) ** -0.5)
    assert result.bic == pytest.approx(3 * np.log(len(y)) - 2 * result.loglik)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("counts", [[30, 0, 50, 20], [0, 30, 50, 20], [30, 50, 20, 0]])
def test_a_simplex_has_the_sample_shares(counts):
    with pm.Model() as model:
        pm.Categorical(
            "y", pm.Dirichlet("p", np.full(4, 5.0)), observed=np.repeat(range(4), counts)
        )
    result, shares = vz.fit_ml(model), np.array(counts) / 100
    np.testing.assert_allclose(result.params["p"], shares, rtol=1e-6)
    errors = np.where(shares, np.sqrt(shares * (1 - shares) / 100), np.nan)
    np.testing.assert_allclose(result.std_errors()["p"], errors, rtol=1e-4)
    assert result.aic == pytest.approx(6 - 2 * result.loglik)


def test_potentials_count_if_they_read_data_and_else_only_limit_the_region():
    with pm.Model() as model:
        mu = pm.Normal("mu", initval=0.0)
        pm.Normal("y", mu, 1, observed=Y[:100])
        pm.Potential("more", pm.logp(pm.Normal.dist(mu), Y[100:]).sum())
        pm.Potential("limit", pt.switch(mu < 1, 0, -np.inf))
        pm.Potential("penalty", -1000 * mu**2)
    with pytest.warns(UserWarning, match="Potential 'penalty' reads no series"):
        result = vz.fit_ml(model)
    assert result.params["mu"] == pytest.approx(Y.mean())
    assert result.loglik == pytest.approx(stats.norm.logpdf(Y, Y.mean()).sum())
    assert result.std_errors()["mu"] == pytest.approx(len(Y) ** -0.5)
    for kind, cause in (("sandwich", "a sum over several"), ("expected", "from a factory")):
        with pytest.raises(vz.InputError, match=cause):
            result.summary(kind)


def test_a_maximum_against_a_wall_is_not_called_converged():
    with pm.Model() as model:
        pm.Normal("y", pm.Uniform("mu", 1, 2, default_transform=None), 1, observed=Y)
    with pytest.warns(vz.ConvergenceWarning, match="density of 'mu' falls to zero"):
        result = vz.fit_ml(model)
    assert not result.converged
    assert result.params["mu"] >= 1


def test_a_maximum_at_infinity_is_not_called_converged():
    with pm.Model() as model:
        pm.Bernoulli("up", logit_p=pm.Normal("slope") * Y, observed=Y > 0)
    with pytest.warns(vz.ConvergenceWarning, match="still growing"):
        assert not vz.fit_ml(model).converged


def latent_path():
    path = pm.GaussianRandomWalk("path", init_dist=pm.Normal.dist(), steps=29)
    pm.Normal("y", path, pm.HalfNormal("sigma"), observed=Y[:30])


def hierarchy():
    means = pm.Normal("means", 0, pm.HalfNormal("tau"), shape=2)
    pm.Normal("y", means, 1, observed=Y[:100].reshape(-1, 2))


def non_centred():
    means = pm.HalfNormal("tau") * pm.Normal("z", shape=2)
    pm.Normal("y", means, pm.HalfNormal("sigma"), observed=Y[:100].reshape(-1, 2))


def discrete():
    pm.Normal("y", pm.Bernoulli("switch", 0.5), observed=Y)


def threshold():
    pm.Normal("y", pm.Normal("size") * pt.gt(Y[:-1], pm.Normal("level")), observed=Y[1:])


def constant_data():
    pm.Normal("y", 0, pm.LogNormal("sigma"), observed=np.zeros(3))


def no_data():
    pm.Normal("mu")


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (latent_path, "'path' has about as many values"),
        (hierarchy, "'tau' enters only the priors"),
        (non_centred, "effects of 'tau', 'z':"),
        (discrete, "'switch' is discrete"),
        (threshold, "only in jumps with 'level'"),
        (constant_data, "grows without limit"),
        (no_data, "no likelihood"),
    ],
)
def test_what_has_no_meaningful_maximum_is_refused(write, cause):
    with pm.Model() as model:
        write()
    with pytest.raises(vz.InputError, match=cause):
        vz.fit_ml(model)


def test_a_mixture_passes_over_a_collapse_onto_repeated_values():
    y = np.r_[Y[:80], np.zeros(6)]
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma", shape=2)
        pm.NormalMixture("y", pm.Dirichlet("w", np.ones(2)), 0, sigma, observed=y)
    with pytest.warns(vz.DataWarning, match="stays clear of a collapse"):
        result = vz.fit_ml(model, initial={"sigma": [0.001, 1], "w": [0.1, 0.9]})
    assert result.converged
    assert result.params["sigma"].min() > 0.01


def test_a_start_may_be_given_by_its_labels():
    model = regression()
    plain = vz.fit_ml(model)
    for coef in (plain.params["coef"][::-1], plain.params["coef"].to_series()[::-1]):
        assert vz.fit_ml(model, initial={**plain.params, "coef": coef}, starts=1).iterations == 0
    for initial in ({"sigma": -1}, {"sd": 1}, {"coef": pd.Series([0, 1], ["a", "b"])}):
        with pytest.raises(vz.InputError, match="initial"):
            vz.fit_ml(model, initial=initial)


def on_a_distribution(y=RETURNS, name="returns"):
    with pm.Model() as model:
        alpha = pm.Uniform("alpha", 0, 1)
        parameters = {"omega": pm.HalfNormal("omega"), "beta": pm.Uniform("beta", 0, 1 - alpha)}
        vz.distributions.GARCH(
            name, mu=pm.Normal("mu"), alpha=alpha, **parameters, observed=y, dims="time"
        )
    return model


@pytest.fixture(scope="module")
def estimate():
    return vz.fit_ml(on_a_distribution())


def test_functions_after_the_fit_answer_as_for_a_factory(estimate):
    theirs = vz.fit_ml(vz.garch(RETURNS))
    assert estimate.loglik == pytest.approx(theirs.loglik, abs=1e-6)
    for function in (
        vz.volatility,
        vz.residuals,
        lambda x: vz.value_at_risk(vz.forecast(x, random_seed=1)),
        lambda x: vz.diagnose(x)["statistic"],
    ):
        ours, expected = function(estimate), function(theirs)
        assert np.shape(ours) == np.shape(expected)
        np.testing.assert_allclose(ours, expected, rtol=1e-4, atol=1e-6)


def test_var_name_picks_an_observed_variable():
    with pm.Model() as model:
        for name, y in (("small", Y), ("large", 10 * Y)):
            pm.Normal(name, 0, pm.HalfNormal(f"{name}_sd"), observed=y)
    result = vz.fit_ml(model)
    sd = np.sqrt((Y**2).mean())
    np.testing.assert_allclose(vz.volatility(result, var_name="large"), 10 * sd, rtol=1e-6)
    # The two series are one, and the sandwich sees that in each period's scores.
    assert result.covariance("sandwich").iloc[0, 1] == pytest.approx(
        result.std_errors("sandwich").to_dataarray().prod()
    )
    with pytest.raises(vz.InputError, match="var_name must name"):
        vz.volatility(result)


def test_a_result_is_saved_and_needs_its_model_only_to_filter(estimate, tmp_path):
    vz.save(estimate, path := tmp_path / "fit.nc")
    alone, whole = vz.load(path), vz.load(path, model=on_a_distribution())
    for copy in (alone, whole, pickle.loads(pickle.dumps(estimate))):
        assert isinstance(copy, vz.MLResult)
        assert (copy.bic, copy.converged) == (estimate.bic, True)
        pd.testing.assert_frame_equal(copy.summary("sandwich"), estimate.summary("sandwich"))
    xr.testing.assert_allclose(vz.volatility(whole), vz.volatility(estimate))
    with pytest.raises(vz.InputError, match="does not know its model"):
        vz.volatility(alone)
    with pytest.raises(vz.InputError, match="differ in 'returns'"):
        vz.load(path, model=on_a_distribution(2 * RETURNS))


def test_later_data_change_nothing_in_a_result():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), pm.HalfNormal("sd"), observed=pm.Data("data", Y))
        result = vz.fit_ml(model)
        pm.set_data({"data": 10 * Y})
    assert result.std_errors()["mu"] == pytest.approx(Y.std() / np.sqrt(len(Y)))
    with pytest.raises(vz.InputError, match="'data' changed"):
        vz.volatility(result)


def test_a_backtest_is_the_factorys():
    models = {"ours": on_a_distribution(), "theirs": vz.garch(RETURNS)}
    result = vz.backtest(
        models, 20, refit_every=10, method="ml", executor="serial", progressbar=False
    )
    assert result.failures.empty
    np.testing.assert_allclose(*result.forecasts["value_at_risk"], rtol=1e-4)


def test_a_deterministic_does_not_move_a_factorys_estimate():
    with vz.garch(RETURNS) as model:
        pm.Deterministic("persistence", model["alpha"] + model["beta"])
    assert vz.fit_ml(model).params.equals(vz.fit_ml(vz.garch(RETURNS)).params)


@pytest.mark.parametrize("changed_factory", [False, True])
def test_a_deterministic_has_the_standard_error_of_its_terms(changed_factory, tmp_path):
    with vz.garch(RETURNS) if changed_factory else on_a_distribution() as model:
        pm.Normal("spare")
        pm.Deterministic("persistence", model["alpha"] + model["beta"])
    ours, theirs = vz.fit_ml(model), vz.fit_ml(vz.garch(RETURNS))
    variance = theirs.covariance().loc[["alpha", "beta"], ["alpha", "beta"]].sum().sum()
    assert ours.std_errors()["persistence"] == pytest.approx(variance**0.5, rel=1e-4)
    vz.save(ours, tmp_path / "fit.nc")
    again = vz.load(tmp_path / "fit.nc", model=model)
    np.testing.assert_allclose(vz.volatility(again), vz.volatility(theirs), rtol=1e-5)


@pytest.mark.slow
def test_a_realized_measure_counts_in_the_joint_likelihood_alone():
    measure = (RETURNS**2).rolling(3, min_periods=1).mean() + 0.05
    theirs = vz.fit_ml(model := vz.realized_garch(RETURNS, measure))
    with model:
        pm.Deterministic("twice", 2 * model["beta"])
    ours = vz.fit_ml(model)
    for name in ("loglik", "joint_loglik", "bic"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), abs=1e-3)
