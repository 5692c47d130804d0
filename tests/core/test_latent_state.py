"""The latent paths of a user's model are integrated out, however they were written."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import special, stats

import volzoo as vz
from tests.core import latent_idioms
from tests.core.latent_idioms import AUTOREGRESSIONS, BY_PARTICLES, LEVEL, ON_GRIDS, SIGMA
from tests.core.scan_idioms import COUNTS, PAIR, RETURNS, scan
from tests.helpers import at
from tests.test_distributions import fixed_at
from volzoo.core.fit import fit_of
from volzoo.core.pymc_form import shape_now

Y, LATER = RETURNS[:120], RETURNS[120:124] - 1
SV = {"level": LEVEL, "phi": 0.9, "sigma": SIGMA}


def built(fill, y):
    with pm.Model() as model:
        returned = fill(y, pm.Uniform("a"))
    return model, returned


def draws_of(model, count=2):
    paths = {x.name: np.zeros(shape_now(x), x.dtype) for x in model.free_RVs}
    return fixed_at(count, **paths | {"a": 0.9})


def terms_and_error(model, count=1):
    fit = fit_of(draws_of(model, count), model)
    return fit.path("loglik")[0], fit.family.loglik_error(fit.draws, fit.specification.series)


def stochastic_volatility(path):
    return lambda y, a: pm.Normal("y", 0, pt.exp(path(len(y), a) / 2), observed=y)


def assert_the_same_risk(ours, theirs):
    a, b = (vz.value_at_risk(x, 0.95, cumulative=True) for x in (ours, theirs))
    assert (abs(a - b) < 4 * np.hypot(a["mcse"], b["mcse"]) + 1e-4).all()


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("path", AUTOREGRESSIONS, ids=lambda x: x.__name__)
def test_every_way_to_write_sv_has_the_factorys_likelihood_volatility_and_risk(path):
    model, _ = built(stochastic_volatility(path), Y)
    factory, (terms, error) = vz.sv(Y, mean="zero"), terms_and_error(model)
    np.testing.assert_allclose(terms, vz.loglik(factory, SV), atol=1e-7)
    assert error == 0
    ours, theirs = draws_of(model), at(factory, SV, 2)
    np.testing.assert_allclose(vz.volatility(ours, model=model), vz.volatility(theirs), rtol=1e-4)
    np.testing.assert_allclose(vz.residuals(ours, model=model), vz.residuals(theirs), atol=1e-4)
    assert_the_same_risk(
        vz.forecast(ours, 5, LATER, paths=2000, model=model, random_seed=1),
        vz.forecast(theirs, 5, LATER, paths=2000, random_seed=2),
    )
    assert "backtested" in (said := vz.explain(model).forecasts)
    assert "on grids" in said or "cannot be cut" in said


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    "fill", [BY_PARTICLES[0], *ON_GRIDS, *BY_PARTICLES[1:]], ids=lambda x: x.__name__
)
@pytest.mark.filterwarnings("ignore:These values do not look like returns")
def test_a_linear_state_has_the_normal_likelihood_and_predictions(fill):
    covariance = built(fill, np.zeros(81))[1] + 0.25 * np.eye(81)
    root = np.linalg.cholesky(covariance)
    z = np.random.default_rng(0).standard_normal(81)
    y, expected = root @ z, stats.norm.logpdf(z) - np.log(root.diagonal())
    model, _ = built(fill, y[:-1])
    terms, error = terms_and_error(model)
    assert (error == 0) == (fill in ON_GRIDS)
    assert abs(terms.sum() - expected[:-1].sum()) < 4 * error + 1e-6
    with pytest.warns(vz.ApproximationWarning, match="latent state as known"):
        paths = vz.forecast(draws_of(model, 1), paths=100, model=model, random_seed=1)
    risk = vz.value_at_risk(paths, 0.95)[0]
    assert (risk["mcse"] == 0) == (fill in ON_GRIDS)
    quantile = stats.norm.ppf(0.05, root[-1, :-1] @ z[:-1], root[-1, -1])
    assert abs(risk + quantile) < 4 * risk["mcse"] + 1e-5


def by_quadrature(transition, density, first):
    """Return the log-likelihood's terms, with `transition` giving period t's next mean and sd."""
    points = np.linspace(-7, 5, 700)
    weights, terms = stats.norm.pdf(points, *first), []
    for t in range(len(Y)):
        weights = weights / weights.sum() * density(t, points)
        terms.append(np.log(weights.sum()))
        mean, sd = np.broadcast_arrays(*transition(t, points))
        weights = weights @ stats.norm.pdf(points, mean[:, None], sd[:, None])
    return np.array(terms)


def with_leverage(y, a):
    def step(y, z, h, a):
        return a * h - 0.2 * y * pt.exp(-h / 2) + 0.3 * z, pt.exp(h / 2)

    z = pm.Normal("x", shape=len(y) + 1)
    _, sd = scan(step, [pt.as_tensor(y), z[1:]], [z[0], None], [a])
    pm.Normal("y", 0, sd, observed=y)


@pytest.mark.filterwarnings("ignore:.*are explosive:volzoo.DataWarning")
def test_leverage_is_filtered_and_fed_back_in_a_forecast():
    model, _ = built(with_leverage, Y)
    expected = by_quadrature(
        lambda t, h: (0.9 * h - 0.2 * Y[t] * np.exp(-h / 2), 0.3),
        lambda t, h: stats.norm.pdf(Y[t], 0, np.exp(h / 2)),
        (0, 1),
    )
    np.testing.assert_allclose(terms_and_error(model)[0], expected, atol=1e-5)
    paths = vz.forecast(draws_of(model), 2, LATER, paths=8000, model=model, random_seed=1)
    h, y = np.log(paths["variance"].values[0]), paths["y"].values[0, :, 0]
    shocks = (h[:, 1] - 0.9 * h[:, 0] + 0.2 * y * np.exp(-h[:, 0] / 2)) / 0.3
    assert stats.kstest(shocks, "norm").pvalue > 1e-3


def test_counts_with_a_regressor_and_a_lag():
    counts, x = COUNTS[:121], PAIR[:126, 1]

    def fill(y, a):
        path = pm.AR("x", [a], 0.2, init_dist=pm.Normal.dist(0, 0.5), shape=len(y) - 1)
        rate = pt.exp(1 + path + 0.1 * pm.Data("news", x[: len(y) - 1])) + 0.2 * y[:-1]
        pm.Poisson("y", rate, observed=y[1:])

    def density(t, h):
        return stats.poisson.pmf(counts[t + 1], np.exp(1 + h + 0.1 * x[t]) + 0.2 * counts[t])

    model, _ = built(fill, counts)
    expected = by_quadrature(lambda t, h: (0.9 * h, 0.2), density, (0, 0.5))
    np.testing.assert_allclose(terms_and_error(model)[0], expected, atol=1e-6)
    shorter, _ = built(fill, counts[:-1])
    with pytest.warns(vz.ApproximationWarning, match="latent state as known"):
        a, b = (
            vz.forecast(
                draws_of(m), 1, new, paths=8000, future={"news": news}, model=m, random_seed=1
            )
            for m, new, news in ((model, None, x[120:121]), (shorter, counts[-1:], x[119:121]))
        )
    np.testing.assert_allclose(a["mean"], b["mean"], rtol=1e-6)


def markov_chain(y, a):
    def step(last, rng, a):
        rng, regime = pm.Bernoulli.dist(pt.switch(last, a, 0.2), rng=rng, return_next_rng=True)
        return regime, rng

    def dist(a, size):
        first = [pt.zeros((), "int64"), pytensor.shared(np.random.default_rng())]
        return pytensor.scan(step, [], first, [a], n_steps=len(y), return_updates=False)[0]

    regime = pm.CustomDist("x", a, dist=dist, dtype="int64")
    pm.Normal("y", 0, pt.as_tensor([0.5, 1.5])[regime], observed=y)


def test_a_sampled_markov_chain_has_hamiltons_likelihood():
    filtered, expected = np.array([1.0, 0.0]), 0.0
    for y in Y:
        joint = filtered @ np.array([[0.8, 0.2], [0.1, 0.9]]) * stats.norm.pdf(y, 0, [0.5, 1.5])
        filtered, expected = joint / joint.sum(), expected + np.log(joint.sum())
    terms, error = terms_and_error(built(markov_chain, Y)[0])
    assert 0 < error < 0.1
    assert abs(terms.sum() - expected) < 4 * error


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("kind", "parameters", "frozen"),
    [
        (pm.StudentT, {"nu": 3, "mu": 0.1, "sigma": 0.4}, stats.t(3, 0.1, 0.4)),
        (pm.Laplace, {"mu": 0.1, "b": 0.4}, stats.laplace(0.1, 0.4)),
        (pm.Exponential, {"lam": 3}, stats.expon(0, 1 / 3)),
        (pm.LogNormal, {"mu": -1, "sigma": 0.5}, stats.lognorm(0.5, 0, np.exp(-1))),
        (
            pm.Categorical,
            {"p": [0.6, 0.3, 0.1]},
            stats.rv_discrete(values=([0, 1, 2], [0.6, 0.3, 0.1])),
        ),
    ],
    ids=lambda x: getattr(x, "__name__", ""),
)
def test_shocks_of_other_distributions(kind, parameters, frozen):
    def fill(y, a):
        pm.Normal("y", -a * kind("x", **parameters, shape=len(y)), 0.8, observed=y)

    shocks = frozen.ppf((np.arange(20_000) + 0.5) / 20_000)
    expected = special.logsumexp(stats.norm.logpdf(Y[:, None], -0.9 * shocks, 0.8), 1, 1 / 20_000)
    model, _ = built(fill, Y)
    fit = fit_of(fixed_at(1, a=0.9, x=np.ones(len(Y), model["x"].dtype)), model)
    error = fit.family.loglik_error(fit.draws, fit.specification.series)
    assert abs(fit.path("loglik").sum() - expected.sum()) < 4 * error + 0.01


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("joint", [False, True])
def test_several_series_share_a_state(joint):
    loadings, y = np.array([1.0, 1.2]), PAIR[:60]

    def fill(y, a):
        mean = (
            pm.AR("x", [a / 3], 0.9, init_dist=pm.Normal.dist(), shape=len(y))[:, None] * loadings
        )
        if joint:
            pm.MvNormal("y", mean, cov=0.16 * np.eye(2), observed=y)
        else:
            pm.Normal("y", mean, 0.4, observed=y)

    mean, variance, expected, covariances = 0.0, 1.0, [], []
    for row in y:
        covariances.append(variance * np.outer(loadings, loadings) + 0.16 * np.eye(2))
        expected.append(stats.multivariate_normal.logpdf(row, mean * loadings, covariances[-1]))
        gain = variance * np.linalg.solve(covariances[-1], loadings)
        mean = 0.3 * (mean + gain @ (row - mean * loadings))
        variance = 0.09 * variance * (1 - gain @ loadings) + 0.81
    model, _ = built(fill, y[:-2])
    fit = fit_of(draws_of(model), model)
    np.testing.assert_allclose(fit.path("loglik")[0], expected[:-2], atol=1e-6)
    np.testing.assert_allclose(fit.path("covariance")[0], covariances[:-2], rtol=1e-4)
    with pytest.warns(vz.ApproximationWarning, match="latent state as known"):
        paths = vz.forecast(draws_of(model), 1, y[-2:], paths=4000, model=model, random_seed=1)
    risk = vz.value_at_risk(paths, 0.95, weights=[1, 1])[0]
    quantile = stats.norm.ppf(0.05, 2.2 * mean, np.sqrt(2.2**2 * variance + 0.32))
    assert abs(risk + quantile) < 4 * risk["mcse"] + 1e-4


@pytest.mark.filterwarnings("error::volzoo.ApproximationWarning")
def test_a_first_state_so_wide_that_it_overflows_changes_only_the_first_periods():
    def model(width):
        with pm.Model() as model:
            first = pm.Normal.dist(0, width)
            path = pm.GaussianRandomWalk(
                "x", 0, pm.Uniform("a") / 40, init_dist=first, shape=len(Y)
            )
            pm.StudentT("y", 6, lam=pt.exp(-2 * path), observed=Y)
        return model

    wide, narrow = model(100), model(10)
    difference = terms_and_error(narrow)[0].sum() - terms_and_error(wide)[0].sum()
    assert difference == pytest.approx(np.log(10), abs=0.005)
    a, b = (vz.volatility(draws_of(x), model=x).values for x in (wide, narrow))
    assert a[0] > 1e100
    np.testing.assert_allclose(a[20:], b[20:], rtol=1e-3)


def test_a_sampled_state_that_shifts_the_mean_gets_the_warning_of_a_filtered_one():
    model, _ = built(latent_idioms.independent_effects, Y)
    with pytest.warns(vz.ApproximationWarning, match="less than the variance of y"):
        vz.forecast(draws_of(model, 100), model=model, random_seed=1)


def test_a_path_may_be_labelled_by_numpys_dates():
    dates = vz.datasets.sp500("2016", "2017").index[: len(Y)]
    with pm.Model(coords={"time": dates.values}) as model:
        pm.Normal("y", pm.Normal("x", 0, pm.Uniform("a"), dims="time"), 1, observed=Y, dims="time")
    draws = xr.Dataset({"a": (("chain", "draw"), [[0.9]]), "x": (("chain", "draw", "time"), [[Y]])})
    idata = xr.DataTree.from_dict({"posterior": draws.assign_coords(time=dates)})
    np.testing.assert_allclose(vz.volatility(idata, model=model), np.sqrt(1.81), rtol=1e-5)


def test_a_model_with_no_parameter_has_its_likelihood_as_its_evidence():
    with pm.Model() as model:
        stochastic_volatility(latent_idioms.our_distribution)(Y, 0.9)
    idata, expected = fixed_at(2, x=Y), vz.loglik(vz.sv(Y, mean="zero"), SV).sum()
    assert vz.marginal_likelihood(idata, model=model)["estimate"] == pytest.approx(expected)


def centred_on_its_mean(y, a):
    path = latent_idioms.autoregression(len(y), a)
    pm.Normal("y", 0, pt.exp((path - path.mean()) / 2), observed=y)


def smoothed(y, a):
    pm.Normal("y", a * pm.Normal("x", shape=len(y))[::-1].cumsum()[::-1], 1, observed=y)


def gamma_weights(y, a):
    pm.Normal("y", 0, a * pm.Gamma("x", 3, 3, shape=len(y)), observed=y)


def with_a_penalty(y, a):
    pm.Potential("smooth", -(pt.diff(x := pm.Normal("x", shape=len(y))) ** 2).sum())
    pm.Normal("y", a * x, 1, observed=y)


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    ("fill", "reason"),
    [
        (centred_on_its_mean, "more of a latent path than its last few rows"),
        (gamma_weights, "is not one that the filters draw"),
        (smoothed, "more of a latent path than its last few rows"),
        (with_a_penalty, "also has 'smooth'"),
    ],
    ids=lambda x: getattr(x, "__name__", ""),
)
@pytest.mark.filterwarnings("ignore:.*as part of the prior:volzoo.DataWarning")
@pytest.mark.filterwarnings(
    "ignore::volzoo.ConvergenceWarning", "ignore::volzoo.base.errors.DicWarning"
)
def test_what_is_no_markov_state_is_taken_as_given_and_says_why(fill, reason):
    model, _ = built(fill, Y)
    idata, rng = fixed_at(200, a=0.9, x=np.ones(len(Y))), np.random.default_rng(0)
    idata["posterior"]["x"] = idata["posterior"]["x"] + 0.1 * rng.standard_normal((1, 200, len(Y)))
    with pytest.warns(vz.ApproximationWarning, match=f"flatter.*{reason}"):
        vz.criteria(idata, model=model)
    with pytest.raises(vz.InputError, match=reason):
        vz.backtest(model, 10)


PRIORS = {
    "level": pm.Normal.dist(0, 2),
    "phi": pm.Beta.dist(20, 1.5),
    "sigma": pm.HalfNormal.dist(0.5),
}


@vz.factory
def hand_written_sv(y):
    with pm.Model() as model:
        level, phi, sigma = (
            pm.Normal("level", 0, 2),
            pm.Beta("phi", 20, 1.5),
            pm.HalfNormal("sigma", 0.5),
        )
        z = pm.Normal("z", shape=len(y))
        first = z[0] * sigma / pt.sqrt(1 - phi**2)
        later = scan(lambda z, h, phi, sigma: phi * h + sigma * z, [z[1:]], [first], [phi, sigma])
        path = level + pt.concatenate([first[None], later])
        pm.Normal("y", 0, pt.exp(path / 2), observed=np.asarray(y))
    return model


def test_it_keeps_the_contract():
    assert (vz.extending.check(hand_written_sv(RETURNS), SV)["verdict"] == "passed").sum() >= 6


@pytest.mark.slow
def test_a_hand_written_sv_ranks_as_the_factory_does():
    y = vz.datasets.sp500("2016", "2017")
    models = {"mine": hand_written_sv(y), "zoo": vz.sv(y, mean="zero", priors=PRIORS)}
    options = {"draws": 2000, "cores": 1, "progressbar": False, "random_seed": 1}
    fits = {name: vz.sample(model, **options) for name, model in models.items()}
    evidence = vz.compare(fits, "evidence")
    assert abs(evidence["log_bayes_factor"]).max() < 4 * np.linalg.norm(evidence["mcse"])
    # Taken as given, the path would lower every criterion by dozens.
    table = vz.compare(fits)[["dic", "waic", "looic", "eaic", "ebic"]]
    assert (abs(table.loc["mine"] - table.loc["zoo"]) < 1.5).all()
    assert -2 * az.loo(fits["mine"]).elpd == pytest.approx(table.loc["mine", "looic"], abs=0.1)
    pit = [az.loo_pit(vz.posterior_predictive(x, random_seed=1))["y"].values for x in fits.values()]
    assert abs(pit[0] - pit[1]).max() < 5 * np.sqrt(2 * 0.25 / 400)
    a, b = (
        vz.value_at_risk(vz.forecast(x, 10, random_seed=1), cumulative=True) for x in fits.values()
    )
    np.testing.assert_allclose(a, b, rtol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("window", [None, 90])
@pytest.mark.parametrize("path", AUTOREGRESSIONS[:3], ids=lambda x: x.__name__)
def test_a_bare_model_is_backtested_as_the_factory_is(path, window):
    with pm.Model() as model:
        stochastic_volatility(path)(Y, pm.Beta("a", 900, 100))
    factory = vz.sv(Y, mean="zero", priors=SV | {"phi": pm.Beta.dist(900, 100)})
    options = {"executor": "serial", "progressbar": False, "random_seed": 1}
    found = vz.backtest(
        {"mine": model, "zoo": factory}, 20, refit_every=10, window=window, **options
    )
    assert found.failures.empty
    for name in ("log_score", "value_at_risk", "pit"):
        np.testing.assert_allclose(*found.forecasts[name].values, rtol=0.01, atol=0.005)
