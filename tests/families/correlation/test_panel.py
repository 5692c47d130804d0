import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import volzoo as vz
from tests.families.correlation import plain
from tests.helpers import (
    INTERPRETER,
    assert_recovered,
    assert_same_posterior,
    at,
    finite_differences,
    quiet_sample,
)
from volzoo.core.specification import specification_of
from volzoo.inference.density import posterior_gradient
from volzoo.inference.model_posterior import ModelPosterior
from volzoo.innovations import tails
from volzoo.native.compiler import compile_function
from volzoo.parameters.prior_draws import draw_prior, kept_mass

SKEWS, RNG = np.array([0.8, 1.0, 1.3]), np.random.default_rng(0)
EXOG = RNG.normal(size=(70, 2))
COPULA = {"nu": 7.0, "margin_nu": np.array([4.0, 9.0, 30.0]), "margin_skew": SKEWS}
# By name: the assets, whether days are missing, the keywords, and the further parameters.
CASES = {
    "regressors": (3, False, {"exog": EXOG}, {"coef": RNG.normal(0, 0.2, (3, 2))}),
    "twelve": (12, False, {"dist": "t", "asymmetric": True}, {"nu": 6.0, "dcc_gamma": 0.05}),
    "gaps": (4, True, {"dist": "t", "asymmetric": True}, {"nu": 6.0, "dcc_gamma": 0.05}),
    "wide, gaps": (52, True, {}, {}),
    "copula, gaps": (3, True, {"dist": "t", "margins": "skew_t"}, COPULA),
    "normal copula": (3, False, {"margins": "ged"}, {"margin_nu": np.array([0.9, 1.4, 2.5])}),
    "skew t": (3, False, {"dist": "skew_t"}, {"nu": 6.0, "skew": SKEWS}),
    "skew normal, nine": (9, False, {"dist": "skew_normal"}, {"skew": np.tile(SKEWS, 3)}),
    "two lags": (
        3,
        False,
        {"var": 2, "exog": EXOG},
        {"var": RNG.normal(0, 0.15, (3, 3, 2)), "coef": RNG.normal(0, 0.2, (3, 2))},
    ),
}


def case(name):
    assets, gaps, keywords, more = CASES[name]
    y = np.random.default_rng(1).standard_t(5, (70, assets))
    y = plain.with_holes(y) if gaps else y
    return y, vz.dcc(y, gaps="unseen", **keywords), plain.design(assets) | more, keywords


def reference(y, params, keywords):
    return plain.dcc(
        y, params, **{k: keywords[k] for k in keywords.keys() & {"dist", "margins", "exog"}}
    )


@pytest.mark.quick_cases(2)
@pytest.mark.filterwarnings("ignore::volzoo.ApproximationWarning")
@pytest.mark.parametrize("name", CASES)
def test_likelihood_paths_and_gradient_equal_a_plain_loop(name):
    y, model, params, keywords = case(name)
    terms, _, covariances = reference(y, params, keywords)
    np.testing.assert_allclose(vz.loglik(model, params), terms, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(vz.covariances(at(model, params)), covariances, rtol=1e-7, atol=1e-9)
    specification, rng = specification_of(model), np.random.default_rng(0)
    space = specification.family.space
    density = posterior_gradient(specification.family).bind(*specification.inputs)
    point = space.unconstrain(space.start) + 0.2 * space.spread * rng.normal(size=space.size)
    gradient = density(point)[1]
    for span in space.slices.values():
        step = np.zeros(space.size)
        step[span] = 1e-6 * rng.normal(size=span.stop - span.start)
        change = (density(point + step)[0] - density(point - step)[0]) / 2
        assert gradient @ step == pytest.approx(change, rel=1e-5, abs=1e-10)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", ["twelve", "copula, gaps", "two lags"])
def test_pymc_sees_the_same_likelihood(name):
    y, model, params, keywords = case(name)
    given = {model[k]: np.asarray(params[k], dtype=float) for k in params}
    terms = pm.logp(model["y"], y).eval(given, mode=INTERPRETER, on_unused_input="ignore")
    np.testing.assert_allclose(terms, reference(y, params, keywords)[0], rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("name", ["twelve", "skew t", "normal copula"])
def test_the_distribution_has_the_factorys_density(name):
    y, _, params, keywords = case(name)
    form = {k: keywords[k] for k in keywords.keys() & {"dist", "margins"}}
    terms = pm.logp(vz.distributions.DCC.dist(steps=len(y), **params, **form), y)
    np.testing.assert_allclose(
        terms.eval(mode=INTERPRETER), reference(y, params, keywords)[0], rtol=1e-7
    )


@pytest.mark.parametrize(
    ("name", "nus"),
    [("normal", [0]), ("laplace", [0]), ("t", [2.01, 3, 8, 500]), ("ged", [0.3, 1.3, 2, 6])],
)
def test_tails_equal_scipys(name, nus):
    law, size, nu = vz.innovations.get(name), pt.scalar(), pt.scalar()
    log_tail, sizes = (
        tails.log_beyond(law, size, {"nu": nu}),
        np.r_[0, np.geomspace(1e-4, 1e3, 200)],
    )
    back = tails.size_beyond_which(law, log_tail, {"nu": nu}) if name in ("normal", "t") else size
    general = tails.log_beyond.dispatch(vz.innovations.Symmetric)(law, size, {"nu": nu})
    for value in nus:
        expected = law.distribution(-sizes, {"nu": value})
        found = compile_function([size, nu], [log_tail, back, general])(
            sizes[expected > 1e-60], value
        )
        np.testing.assert_allclose(found[0], np.log(expected[expected > 1e-60]), atol=1e-9)
        np.testing.assert_allclose(found[1], sizes[expected > 1e-60], rtol=1e-9, atol=1e-12)
        if name in ("normal", "laplace"):
            np.testing.assert_allclose(found[2], found[0], atol=1e-8)


@pytest.mark.quick_cases(2)
@pytest.mark.filterwarnings("ignore::volzoo.ApproximationWarning")
@pytest.mark.parametrize("name", ["twelve", "wide, gaps", "copula, gaps", "skew t", "two lags"])
def test_simulation_and_filter_agree(name):
    """A simulated path's own variances, and its probability transforms, come out of the filter."""
    assets, _, keywords, more = CASES[name]
    keywords = {k: x for k, x in keywords.items() if k != "exog"} | {"initial_variance": 1.0}
    params = plain.design(assets) | {k: x for k, x in more.items() if k != "coef"}
    paths = vz.simulate(vz.dcc, params, 1500, random_seed=1, **keywords)
    result = at(vz.dcc(paths["y"], **keywords), params)
    np.testing.assert_allclose(vz.volatility(result)[200:] ** 2, paths["variance"][200:], rtol=1e-6)
    if "correlation" in paths:
        np.testing.assert_allclose(
            vz.correlations(result)[300:], paths["correlation"][300:], atol=1e-6
        )
    assert stats.kstest(vz.residuals(result, "pit")[:, -1], "uniform").pvalue > 1e-3
    # Under the truth, the log-likelihood's slope along each of Q's coefficients has mean zero.
    model = vz.dcc(paths["y"], **keywords)
    for key in {"dcc_alpha", "dcc_beta", "nu", "skew"} & params.keys():
        above, below = (vz.loglik(model, params | {key: params[key] + x}) for x in (1e-5, -1e-5))
        assert stats.ttest_1samp(above - below, 0).pvalue > 1e-3, key


def test_paths_without_matrices_have_the_distribution_of_those_with():
    from volzoo.families.correlation import simulation
    from volzoo.innovations.spherical import SphericalT

    values = plain.design(3) | {"dcc_alpha": 0.3, "dcc_beta": 0.5, "dcc_gamma": 0.3, "nu": 5.0}
    values, q = {k: np.asarray(x) for k, x in values.items()}, np.diag([3.0, 0.5, 1.0])
    rng, law, count = np.random.default_rng(0), SphericalT(3), 40_000
    stacked = {k: x[None, None] for k, x in values.items()}
    ours = simulation.without_matrices(law, stacked, q[None], (count, 4), rng)[0]
    theirs = simulation.with_matrices(law, stacked, np.tile(q, (count, 1, 1)), 4, rng)["score"]
    for measure in (
        lambda x: x[:, 3].sum(1),
        lambda x: x[:, 2:, :2].prod((1, 2)),
        lambda x: x[:, 1, 0] * x[:, 1, 2],
    ):
        assert stats.ks_2samp(measure(ours), measure(theirs)).pvalue > 1e-3


def test_an_asset_that_is_absent_leaves_the_others_density_alone():
    y, params = np.random.default_rng(2).normal(size=(80, 3)), plain.design(3) | {"nu": 6.0}
    y[30:, 2] = np.nan
    two = {
        k: x[:2, :2] if np.ndim(x) == 2 else x[:2] if np.ndim(x) else x for k, x in params.items()
    }
    whole, part = (
        vz.loglik(vz.dcc(y, dist="t", gaps="unseen"), params),
        vz.loglik(vz.dcc(y[:, :2], dist="t"), two),
    )
    np.testing.assert_allclose(whole[30:], part[30:], rtol=1e-9)


@pytest.mark.filterwarnings("ignore::volzoo.ApproximationWarning")
@pytest.mark.parametrize("name", ["wide, gaps", "copula, gaps", "skew t", "two lags"])
def test_a_forecast_goes_on_where_the_filter_ends(name, tmp_path):
    _, model, params, keywords = case(name)
    future = {"exog": EXOG[:3]} if "exog" in keywords else None
    vz.save(at(model, params), tmp_path / "fit.nc")
    paths = vz.forecast(vz.load(tmp_path / "fit.nc"), 3, paths=2000, future=future, random_seed=1)
    # Any next row will do, but the start-up reads the whole series, so the fitted rows give it.
    family, series = (specification := specification_of(model)).family, specification.series
    longer = {
        k: np.concatenate([x, x[:1] if k == "exog" else np.ones_like(x[:1])])
        for k, x in series.items()
    }
    draws = {k: np.asarray(x)[None] for k, x in params.items()}
    mean, covariance = (
        x[0, -1] for x in family.paths(draws, longer, ["mean", "covariance"], series).values()
    )
    np.testing.assert_allclose(paths["mean"][0, 0, 0], mean, rtol=1e-9, atol=1e-12)
    found = paths["next_covariance"] if "next_covariance" in paths else paths["covariance"][0, 0, 0]
    np.testing.assert_allclose(found, covariance, rtol=1e-9, atol=1e-12)
    last = paths["variance"][0, :, -1].values
    assert (abs(last.mean(0) - paths["expected_variance"][-1]) < 5 * stats.sem(last)).all()


def test_a_copulas_value_at_risk_is_each_margins_quantile_and_carries_its_error():
    _, model, params, _ = case("copula, gaps")
    paths = vz.forecast(at(model, params), paths=4000, random_seed=1)
    risk, first = vz.value_at_risk(paths)[0], paths.isel(chain=0, draw=0, horizon=0)
    z = vz.innovations.get("skew_t").quantile(0.01, nu=COPULA["margin_nu"], skew=SKEWS)
    assert (abs(risk + first["mean"] + z * np.sqrt(first["variance"])) < 4 * risk["mcse"]).all()
    with pytest.warns(vz.ApproximationWarning, match="copula's correlation"):
        report = vz.portfolio_report(1 / 3, paths)
    np.testing.assert_allclose(report["value_at_risk"][:3], risk)
    assert (report["value_at_risk_mcse"] > 0).all()


def test_the_lags_coordinates_have_the_right_jacobian_and_stay_stationary():
    fixed = plain.design(2)
    space = specification_of(vz.dcc(RNG.normal(size=(60, 2)), var=2, priors=fixed)).family.space
    values, log_jacobian = space.place(unconstrained=True)
    function = compile_function(
        [space.point, *space.statistics.values()], [log_jacobian, values["var"]]
    )
    point, statistics = np.linspace(-0.3, 0.9, 8), [np.zeros(2), np.array([1.0, 2.0])]
    found, lags = function(point, *statistics)
    steps = 1e-6 * np.eye(8)
    slopes = (
        function(point + steps, *statistics)[1] - function(point - steps, *statistics)[1]
    ) / 2e-6
    assert found == pytest.approx(np.linalg.slogdet(slopes.reshape(8, 8))[1], abs=1e-5)
    companion = np.block([[lags[..., 0], lags[..., 1]], [np.eye(2), np.zeros((2, 2))]])
    assert 0.9 < np.abs(np.linalg.eigvals(companion)).max() < 1
    np.testing.assert_allclose(space.point_of(lags, *statistics)[0], point, atol=1e-8)


def test_holidays_become_missing_values():
    prices = pd.DataFrame({"a": [100, np.nan, 110, 121], "b": [np.nan, 50, 55, np.nan]})
    step, none = 100 * np.log(1.1), np.nan
    np.testing.assert_allclose(
        vz.log_returns(prices, gaps="missing"), [[none, none], [step, step], [step, none]]
    )


@pytest.mark.parametrize(
    ("assets", "gaps", "keywords", "message"),
    [
        (3, True, {"dist": "ged"}, "missing values, dist must be"),
        (3, True, {"var": 1}, "var does not go with"),
        (3, False, {"dist": "skew_t", "margins": "t"}, "margins=, dist must be"),
        (3, False, {"margins": "unstandardised_laplace"}, "unit variance"),
        (41, False, {"dist": "skew_t"}, "over 40 assets"),
        (41, False, {"var": 3}, "limit is 100"),
    ],
)
def test_what_does_not_go_together_is_named(assets, gaps, keywords, message):
    y = np.random.default_rng(0).normal(size=(300, assets))
    with pytest.raises(vz.InputError, match=message):
        vz.dcc(plain.with_holes(y) if gaps else y, **keywords)


def test_each_of_many_assets_has_the_prior_of_a_series_alone():
    y, rng = np.random.default_rng(0).normal(size=(200, 12)), np.random.default_rng(1)
    names = ["alpha", "gamma", "beta"]
    ours = pm.sample_prior_predictive(
        200, model=vz.dcc(y, variance="gjr"), var_names=names, random_seed=1
    ).prior
    alone = specification_of(vz.gjr_garch(y[:, 0]))
    theirs = [draw_prior(alone.family.space, alone.statistics, rng) for _ in range(1000)]
    assert (ours["alpha"] + ours["gamma"] / 2 + ours["beta"] < 1).all()
    for name in names:
        drawn = ours[name].values[0]
        assert stats.ks_2samp(drawn.ravel(), [x[name] for x in theirs]).pvalue > 0.001
        assert np.abs(np.corrcoef(drawn.T) - np.eye(12)).max() < 4.5 / np.sqrt(200)
    # Under a constant correlation, only the assets' own regions cut the prior.
    whole = specification_of(vz.ccc(y, variance="gjr"))
    (many, first), (one, second) = (
        kept_mass(x.family.space, x.statistics, rng) for x in (whole, alone)
    )
    # The cut is so large that leaving it out, or counting it once, would show.
    assert 11 * one < -8 * np.hypot(first, 12 * second)
    assert many == pytest.approx(12 * one, abs=4 * np.hypot(first, 12 * second))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["twelve", "copula, gaps", "skew t", "two lags"])
def test_the_truth_is_recovered(name):
    assets, gaps, keywords, more = CASES[name]
    keywords = {k: x for k, x in keywords.items() if k != "exog"}
    truth = plain.design(assets) | {k: x for k, x in more.items() if k != "coef"}
    # With gaps, the likelihood of 1,500 days leaves dcc_beta a tail that reaches zero.
    y = vz.simulate(vz.dcc, truth, 3000 if gaps else 1500, random_seed=1, **keywords)["y"].values
    model = vz.dcc(plain.with_holes(y) if gaps else y, gaps="unseen", priors="wide", **keywords)
    result = quiet_sample(model, 500, tune=300, log_likelihood=False)
    assert_recovered(result, truth, reach=4, weak=["beta", "margin_nu"])


def test_a_model_of_ones_own_on_a_large_dcc_has_pymcs_gradient():
    y, _, params, _ = case("twelve")
    with pm.Model() as model:
        params |= {
            "mu": pm.Normal("slope") * pm.Data("x", EXOG[:, 0])[:, None],
            "dcc_alpha": pm.Beta("a", 2, 90),
        }
        params["nu"] = 2 + pm.Gamma("n", 20, 4)
        vz.distributions.DCC("y", dist="t", observed=y, **params)
    posterior, point = ModelPosterior(model), np.array([0.1, -3.5, 1.5])
    assert posterior.route.is_ours
    logp = model.compile_logp(mode=INTERPRETER)

    def theirs(x):
        return logp({k.name: v for k, v in posterior.coordinates.split(x).items()})

    value, gradient = posterior.gradient(point)
    assert value == pytest.approx(theirs(point))
    np.testing.assert_allclose(gradient, finite_differences(theirs, point), rtol=1e-5)
    drawn = {"slope": [[0.0, 0.2]], "a": [[0.04, 0.04]], "n": [[4.0, 4.0]]}
    result = az.from_dict({"posterior": {k: np.array(x) for k, x in drawn.items()}})
    paths = vz.forecast(result, paths=2, future={"x": [1.0]}, model=model)
    known = plain.design(12) | {"mu": np.zeros(12), "nu": 6.0, "dcc_gamma": 0.05}
    ours = vz.forecast(at(vz.dcc(y, dist="t", asymmetric=True), known))
    np.testing.assert_allclose(paths["variance"][0, 0], ours["variance"][0, 0])
    np.testing.assert_allclose(paths["mean"][0, 1], 0.2)


@pytest.mark.slow
def test_plain_pymc_samples_it():
    y, _, params, keywords = case("gaps")
    model = vz.dcc(y, priors={k: x for k, x in params.items() if k != "nu"}, **keywords)
    plain_pymc = pm.sample(
        1000, tune=200, chains=2, cores=1, model=model, random_seed=1, progressbar=False
    )
    assert_same_posterior(
        plain_pymc.posterior["nu"], quiet_sample(model, tune=200, chains=2).posterior["nu"]
    )
