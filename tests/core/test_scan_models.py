"""A model that is written in plain PyMC is forecast, with no change to its code.

Each case is one function of the data. Built on a longer series, PyMC's own density of its last
periods is what the fit on the shorter one must predict.
"""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import volzoo as vz
from tests.core.scan_idioms import (
    CASES,
    COUNTS,
    PAIR,
    RETURNS,
    SIZES,
    counter,
    garch,
    garch_variance,
    model_of,
    own_density,
    scan,
    varying_tails,
)
from tests.helpers import at
from tests.test_distributions import fixed_at, logp
from volzoo.core.fit import fit_of
from volzoo.core.user_models.kept import continuation_of
from volzoo.inference.model_posterior import ModelPosterior

HELD_OUT = 8


def terms_by_pymc(model, a=0.12):
    posterior = ModelPosterior(model)
    terms = posterior.function_of({"y": posterior.terms["y"]})(np.array([[a]]))["y"][0]
    return terms.reshape(len(terms), -1).sum(axis=1)


@pytest.mark.quick_cases(4)
@pytest.mark.parametrize("fill", CASES, ids=lambda fill: fill.__name__)
def test_later_periods_have_the_density_that_pymc_gives_them(fill):
    y = CASES[fill]
    fit = fit_of(fixed_at(2, a=0.12), model_of(fill, y[:-HELD_OUT]))
    fitted = fit.specification.series
    longer = {
        k: np.concatenate([x, np.full((HELD_OUT, *x.shape[1:]), np.nan)]) for k, x in fitted.items()
    }
    longer["y"][-HELD_OUT:] = y[-HELD_OUT:]
    (found, _) = fit.family.paths(fit.draws, longer, ["loglik"], fitted)["loglik"]
    np.testing.assert_allclose(found, terms_by_pymc(model_of(fill, y)), rtol=1e-7)
    assert continuation_of(fit.family.graph).is_quick == ("break" not in fill.__name__)


@pytest.mark.quick_cases(4)
@pytest.mark.parametrize("fill", CASES, ids=lambda fill: fill.__name__)
@pytest.mark.filterwarnings("ignore:.*is no return:volzoo.DataWarning")
def test_each_simulated_step_follows_the_filter_of_its_own_path(fill):
    y, idata = CASES[fill], fixed_at(2, a=0.12)
    model = model_of(fill, y)
    paths = vz.forecast(idata, 3, paths=6000, model=model, random_seed=1).isel(chain=0)
    path = paths.isel(draw=0)
    again = vz.forecast(idata, 1, path["y"].values[:2], paths=2, model=model)
    for name in ("mean", "variance"):
        np.testing.assert_allclose(again[name][0, 0, 0], path[name][2], rtol=1e-6, atol=1e-9)
    assert np.isfinite(paths["expected_variance"]).all()
    z = ((paths["y"] - paths["mean"]) / np.sqrt(paths["variance"])).values.ravel()
    assert abs(z.mean()) < 4 / np.sqrt(6000)
    assert abs((z**2).mean() - 1) < 4 * (z**2).std() / np.sqrt(6000)


@pytest.mark.parametrize(
    ("fill", "frozen"),
    [
        (garch, lambda h, y: stats.t(5.2, 0.12, np.sqrt(h(y - 0.12)))),
        (own_density, lambda h, y: stats.hypsecant(0, 2 / np.pi * np.sqrt(h(y)))),
        (varying_tails, lambda h, y: stats.t(4 + 0.12 * y[-1] ** 2)),
    ],
)
def test_the_value_at_risk_is_the_quantile_that_scipy_gives(fill, frozen):
    def next_variance(e):
        h = 1.0
        for x in e:
            h = 0.1 + 0.12 * x**2 + 0.8 * h
        return h

    paths = vz.forecast(
        fixed_at(2, a=0.12), paths=4000, model=model_of(fill, RETURNS), random_seed=1
    )
    risk, expected = vz.value_at_risk(paths)[0], frozen(next_variance, RETURNS)
    assert (risk["mcse"] == 0) == (fill is garch)
    assert abs(risk + expected.ppf(0.01)) < 4 * risk["mcse"] + 1e-8
    assert paths["variance"][0, 0, 0] == pytest.approx(expected.var(), rel=1e-6)


@pytest.mark.parametrize(
    ("kind", "shape", "size", "infinite"),
    [
        (pm.StudentT, {"nu": 12}, 0.05, True),
        (pm.Normal, {}, 0.3, False),
        (pm.Logistic, {}, 0.2, False),
        (pm.StudentT, {"nu": 12}, 0.0, False),
    ],
)
def test_an_exponential_variance_has_no_mean_under_a_power_tail(kind, shape, size, infinite):
    def step(y, log_variance, a):
        return 0.9 * log_variance + a * (abs(y) * pt.exp(-log_variance / 2) - 0.8)

    with pm.Model() as model:
        sd = pt.exp(scan(step, [pt.as_tensor(RETURNS[:-1])], [pt.zeros(())], [pm.Normal("a")]) / 2)
        kind(
            "y",
            mu=0,
            **shape,
            **{"s" if kind is pm.Logistic else "sigma": sd},
            observed=RETURNS[1:],
        )
    found = vz.forecast(fixed_at(2, a=size), 3, model=model, random_seed=1)["expected_variance"]
    assert np.isinf(found).values.tolist() == [False, infinite, infinite]


def pymc_series(kind, name, **keywords):
    a, start = pm.Normal("a"), pm.Normal.dist()
    if kind == "ar":
        return pm.AR(name, [0.1, 4 * a, 0.2], 0.7, constant=True, init_dist=start, **keywords)
    if kind == "walk":
        return pm.GaussianRandomWalk(name, a, 0.7, init_dist=start, **keywords)
    return pm.EulerMaruyama(
        name, 0.25, lambda x, a: (-a * x, 1.4), (a,), init_dist=start, **keywords
    )


# The next two means and variances of each, after values x.
TWO_STEPS = {
    "ar": lambda x: (m := 0.1 + 0.48 * x[-1] + 0.2 * x[-2], 0.1 + 0.48 * m + 0.2 * x[-1], 0.48),
    "walk": lambda x: (x[-1] + 0.12, x[-1] + 0.24, 1.0),
    "sde": lambda x: (0.97 * x[-1], 0.97**2 * x[-1], 0.97),
}


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("latent", [False, True])
@pytest.mark.parametrize("kind", TWO_STEPS)
@pytest.mark.filterwarnings("ignore:`variance` and `expected_variance` take")
def test_pymcs_time_series_go_on_from_their_last_values(kind, latent):
    with pm.Model() as model:
        if latent:
            pm.Normal(
                "y", pymc_series(kind, "x", shape=len(RETURNS)), 0.5, observed=RETURNS[::-1].copy()
            )
        else:
            pymc_series(kind, "y", observed=RETURNS)
    idata = fixed_at(100, a=0.12, x=RETURNS)
    y = vz.forecast(idata, 2, paths=20_000, model=model, random_seed=1)["y"].values[0]
    *means, slope = TWO_STEPS[kind](RETURNS)
    variances = 0.49 * np.array([1, 1 + slope**2]) + 0.25 * latent
    assert (abs(y.mean(axis=0) - means) < 4 * np.sqrt(variances / len(y))).all()
    np.testing.assert_allclose(y.var(axis=0), variances, rtol=4 * np.sqrt(2 / len(y)))


def test_an_observed_garch11_has_the_factorys_risk():
    with pm.Model() as model:
        pm.GARCH11(
            "y", omega=0.1, alpha_1=pm.Normal("a"), beta_1=0.8, initial_vol=1, observed=RETURNS
        )
    params = {"omega": 0.1, "alpha": 0.12, "beta": 0.8}
    theirs = vz.fit_ml(vz.garch(RETURNS, mean="zero", initial_variance=1.0, priors=params))
    ours = vz.forecast(fixed_at(2, a=0.12), 10, paths=4000, model=model, random_seed=1)
    a, b = (
        vz.value_at_risk(x, cumulative=True) for x in (ours, vz.forecast(theirs, 10, random_seed=2))
    )
    assert (abs(a - b) < 4 * np.hypot(a["mcse"], b["mcse"]) + 1e-8).all()
    assert a["mcse"][-1] < 1.5 * b["mcse"][-1]


def test_a_sum_of_shocks_goes_on_with_new_ones_and_with_leverage():
    with pm.Model() as model:
        shocks = pm.Normal("z", shape=len(RETURNS) - 1)
        steps = 0.3 * shocks - pm.Normal("a") * RETURNS[:-1]
        pm.Normal("y", 0, pt.exp(pt.cumsum(steps) / 2), observed=RETURNS[1:])
    idata = fixed_at(100, a=0.12, z=np.full(len(RETURNS) - 1, 0.01))
    paths = vz.forecast(idata, 2, paths=20_000, model=model, random_seed=1).isel(chain=0)
    first, second = np.log(paths["variance"].values).T
    last = 0.003 * (len(RETURNS) - 1) - 0.12 * RETURNS.sum()
    for shock in (first - last, second - first + 0.12 * paths["y"].values[:, 0]):
        assert stats.kstest(shock / 0.3, "norm").pvalue > 1e-3


def test_a_second_observed_variable_that_feeds_back_is_simulated_too():
    with pm.Model() as model:
        a, x = pm.Normal("a"), PAIR[:, 1]
        pm.Normal("y", 5 * a * x[:-1], 0.1, observed=RETURNS[1:])
        pm.Normal("x", 2 * RETURNS[1:], 0.3, observed=x[1:])
    keywords = {"paths": 20_000, "model": model, "var_name": "y", "random_seed": 1}
    y = vz.forecast(fixed_at(2, a=0.12), 2, **keywords)["y"].values[0]
    assert (
        stats.kstest(y[:, 1] - 1.2 * y[:, 0], stats.norm(0, np.hypot(0.18, 0.1)).cdf).pvalue > 1e-3
    )
    later = vz.forecast(fixed_at(2, a=0.12), 1, [0.3], future={"x": [0.5]}, **keywords)
    np.testing.assert_allclose(later["mean"], 0.3)


def test_the_first_variance_stays_that_of_the_fitted_periods():
    with pm.Model() as model:
        data = pm.Data("returns", RETURNS)
        pm.Normal("y", pm.Normal("a"), data.std(), observed=data)
    paths = vz.forecast(fixed_at(2, a=0.12), 2, [1.5, -2.0], model=model)
    np.testing.assert_allclose(paths["variance"], RETURNS.var())


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_missing_values_keep_their_periods():
    y = np.where(np.arange(len(RETURNS)) % 50 == 7, np.nan, RETURNS)
    with pm.Model(coords={"time": range(len(y))}) as model:
        path = vz.distributions.SV("x", level=0, phi=0.9, sigma=0.3, dims="time")
        pm.StudentT("y", 5, mu=0, sigma=pt.exp(path / 2), observed=y, dims="time")
    idata = fixed_at(2, x=RETURNS, y_unobserved=np.zeros(6))
    params = {"level": np.log(5 / 3), "phi": 0.9, "sigma": 0.3, "nu": 5}
    theirs = at(vz.sv(y, mean="zero", dist="t"), params)
    np.testing.assert_allclose(vz.volatility(idata, model=model), vz.volatility(theirs), rtol=1e-4)
    assert np.array_equal(np.isnan(vz.residuals(idata, model=model)), np.isnan(y))
    assert np.isfinite(vz.value_at_risk(vz.forecast(idata, 2, model=model))).all()


def test_a_regressor_may_have_earlier_rows_that_serve_as_lags():
    with pm.Model() as model:
        x = pm.Data("x", PAIR[:, 1])
        pm.Normal("y", pm.Normal("a") * x[1:] + x[:-1], 1, observed=RETURNS[1:])
    paths = vz.forecast(fixed_at(2, a=0.12), 2, future={"x": [1.0, 2.0]}, model=model)
    np.testing.assert_allclose(paths["mean"][0, 0], [0.12 + PAIR[-1, 1], 0.24 + 1])


@pytest.mark.parametrize(
    ("kind", "parameters", "y"),
    [
        (pm.AsymmetricLaplace, {"kappa": 1.3, "mu": 0.2, "b": 2}, RETURNS),
        (pm.Bernoulli, {"p": 0.3}, RETURNS < 0),
        (pm.Beta, {"alpha": 2, "beta": 3}, SIZES / 10),
        (pm.Binomial, {"n": 40, "p": 0.1}, COUNTS),
        (pm.Exponential, {"lam": 2}, SIZES),
        (pm.Geometric, {"p": 0.3}, COUNTS + 1),
        (pm.Gumbel, {"mu": 0.2, "beta": 2}, RETURNS),
        (pm.HalfNormal, {"sigma": 2}, SIZES),
        (pm.InverseGamma, {"alpha": 3, "beta": 2}, SIZES),
        (pm.Logistic, {"mu": 0.2, "s": 2}, RETURNS),
        (pm.LogNormal, {"mu": 0.2, "sigma": 2}, SIZES),
        (pm.SkewStudentT, {"a": 3, "b": 4, "mu": 0.2, "sigma": 2}, RETURNS),
        (pm.Uniform, {"lower": -9, "upper": 7}, RETURNS),
        (pm.Weibull, {"alpha": 1.3, "beta": 2}, SIZES),
    ],
    ids=lambda x: getattr(x, "__name__", ""),
)
def test_scipys_form_of_each_distribution_has_pymcs_density(kind, parameters, y):
    # Older PyTensor takes the logarithm of a small whole number in single precision.
    parameters = {name: np.float64(x) for name, x in parameters.items()}
    with pm.Model() as model:
        pm.Normal("a")
        kind("y", **parameters, observed=y)
    (found,) = fit_of(fixed_at(a=0.12), model).path("loglik")
    np.testing.assert_allclose(found, logp(kind.dist(**parameters), y), rtol=1e-6)


def time_last(y, a):
    pm.Normal("y", a * PAIR.T[:, :-1], 1, observed=PAIR.T[:, 1:])


def own_value(y, a):
    pm.Normal("y", 0, 1 + a * pt.as_tensor(y < 0), observed=y)


def later_value(y, a):
    pm.Normal("y", a * pt.concatenate([pt.as_tensor(y)[1:], [0.0]]), 1, observed=y)


def backward(y, a):
    smooth = pytensor.scan(
        lambda y, m: 0.9 * m + y,
        [pt.as_tensor(y)],
        [pt.zeros(())],
        go_backwards=True,
        return_updates=False,
    )
    pm.Normal("y", a * smooth[::-1], 1, observed=y)


def unknown_array(y, a):
    pm.Normal("y", a * np.tanh(y[:-1]), 1, observed=y[1:])


def almost_a_season(y, a):
    weekday = np.delete(np.arange(len(y) + 1) % 5, 200)
    pm.Normal("y", a * weekday, 1, observed=y)


def stacked_series(y, a):
    table = y.reshape(4, -1)
    pm.Normal("y", a * pm.Data("lag", table[:, :-1].ravel()), 1, observed=table[:, 1:].ravel())


def two_regressors(y, a):
    pm.Normal("y", a * pm.Data("oil", PAIR[::-1, 1]) + pm.Data("gold", y[::-1]), 1, observed=y)


def recursion_in_the_density(y, a):
    def logp(y, a):
        return pm.logp(pm.Normal.dist(0, garch_variance(y[:-1] ** 2, a.sum()) ** 0.5), y)

    pm.CustomDist("y", a, logp=logp, observed=y)


def density_without_its_constant(y, a):
    pm.CustomDist("y", a * y[:-1], logp=lambda y, mu: -((y - mu) ** 2) / 2, observed=y[1:])


def path_by_a_potential(y, a):
    x = pm.Normal("x", shape=len(y))
    pm.Potential("smooth", -a * (pt.diff(x) ** 2).sum())
    pm.Normal("y", x, 1, observed=y)


def path_by_observed_zeros(y, a):
    x = pm.Normal("x", 0, 100, shape=len(y))
    pm.Normal("walk", pt.diff(x), 1, observed=np.zeros(len(y) - 1))
    pm.Normal("y", x, 1, observed=y)


@pytest.mark.parametrize(
    ("fill", "message"),
    [
        (time_last, "Put time first"),
        (own_value, "own value, so the model looks ahead"),
        (later_value, "looks ahead"),
        (backward, "looks ahead"),
        (unknown_array, "make it a pm.Data"),
        (almost_a_season, "make it a pm.Data"),
        (stacked_series, "'lag' holds a lag .* give each a column"),
        (two_regressors, "2 rows of each of 'oil', 'gold'"),
        (recursion_in_the_density, "recursion outside"),
        (density_without_its_constant, "sums to one"),
        (path_by_a_potential, "changed by 'smooth'"),
        (path_by_observed_zeros, "changed by 'walk'"),
    ],
    ids=lambda x: getattr(x, "__name__", ""),
)
def test_what_cannot_be_known_is_refused(fill, message):
    with pytest.raises(vz.InputError, match=message):
        vz.forecast(fixed_at(2, a=0.12, x=RETURNS), 2, model=model_of(fill, RETURNS), var_name="y")


@pytest.mark.parametrize(
    ("fill", "words"),
    [
        (garch, "y can be forecast and backtested."),
        (counter, "but not backtested. This model cannot be cut"),
        (unknown_array, "make it a pm.Data"),
        (two_regressors, "needs the coming rows of 'oil', 'gold'"),
    ],
)
def test_explain_says_what_can_be_done(fill, words):
    assert words in vz.explain(model_of(fill, RETURNS)).forecasts
