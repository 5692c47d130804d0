import tracemalloc

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, special, stats

import volzoo as vz
from tests.families.garch import loops
from tests.helpers import (
    INTERPRETER,
    assert_compiled_equals_scan,
    assert_recovered,
    assert_same_posterior,
    at,
    finite_differences,
    quiet_sample,
)
from volzoo.core.specification import specification_of
from volzoo.innovations.spherical import SphericalGED, SphericalT
from volzoo.native.compiler import compile_function, evaluate
from volzoo.parameters.correlation import LKJ

Y = pd.DataFrame(np.random.default_rng(0).standard_t(6, (50, 3)), columns=["a", "b", "c"])
CORRELATION = np.array([[1, 0.5, 0.25], [0.5, 1, 0.5], [0.25, 0.5, 1]])
MARGINS = {
    "mu": [0.1, 0, -0.1],
    "omega": [0.2, 0.1, 0.3],
    "alpha": [0.05, 0.1, 0.15],
    "beta": [0.8, 0.7, 0.6],
}
LEVERAGE, DYNAMICS = {"gamma": [0.1, 0.2, -0.05]}, {"dcc_alpha": 0.08, "dcc_beta": 0.7}
# Section 4.2 of Paixão (2021), whose GED shape of 0.5 is our 1.
DESIGN = {"mu": 0.0, "omega": 0.03, "alpha": 0.05, "gamma": 0.05, "beta": 0.85}
DESIGN_SHAPES = {"normal": {}, "t": {"nu": 6.0}, "ged": {"nu": 1.0}}


def ged_logpdf(e, covariance, nu):
    k = len(e)
    width = np.sqrt(k * special.gamma(k / nu) / special.gamma((k + 2) / nu))
    constant = nu * special.gamma(k / 2) / (2 * np.pi ** (k / 2) * special.gamma(k / nu) * width**k)
    length = np.sqrt(e @ np.linalg.solve(covariance, e))
    return np.log(constant) - (length / width) ** nu - np.linalg.slogdet(covariance)[1] / 2


def plain_loop(name, params, dist):
    """Return the log-likelihood's terms and the covariance matrices."""
    own = [{k: x[i] if np.ndim(x) == 1 else x for k, x in params.items()} for i in range(3)]
    residuals, variances = np.transpose(
        [loops.paths(name, Y.values[:, i], own[i], dist) for i in range(3)], (1, 2, 0)
    )
    a, b, g = (params.get(f"dcc_{name}", 0) for name in ("alpha", "beta", "gamma"))
    q, nu, terms, covariances = CORRELATION, params.get("nu"), [], []
    for e, h in zip(residuals, variances, strict=True):
        scales = np.diag(np.sqrt(h / np.diag(q)))
        covariances.append(covariance := scales @ q @ scales)
        if dist == "ged":
            terms.append(ged_logpdf(e, covariance, nu))
        elif dist == "t":
            terms.append(stats.multivariate_t(shape=covariance * (nu - 2) / nu, df=nu).logpdf(e))
        else:
            terms.append(stats.multivariate_normal(cov=covariance).logpdf(e))
        u, v = e / np.sqrt(h), np.minimum(e / np.sqrt(h), 0)
        q = (1 - a - b - g / 2) * CORRELATION + a * np.outer(u, u) + b * q + g * np.outer(v, v)
    return terms, np.array(covariances)


CASES = [
    (vz.dcc, "gjr", {"dist": "normal"}, LEVERAGE | DYNAMICS),
    (
        vz.dcc,
        "garch",
        {"dist": "ged", "asymmetric": True},
        DYNAMICS | {"dcc_gamma": 0.1, "nu": 1.3},
    ),
    (
        vz.dcc,
        "egarch",
        {"dist": "t", "ar": 1},
        LEVERAGE | DYNAMICS | {"nu": 6, "ar": [0.2, 0.1, -0.3]},
    ),
    (vz.ccc, "aparch", {"dist": "ged"}, LEVERAGE | {"delta": [1.2, 2.0, 1.5], "nu": 1.5}),
]
each = pytest.mark.parametrize(("factory", "name", "keywords", "params"), CASES)


@each
def test_likelihood_and_paths_equal_a_plain_loop(factory, name, keywords, params):
    model, params = factory(Y, name, **keywords), MARGINS | params | {"correlation": CORRELATION}
    terms, covariances = plain_loop(name, params, keywords["dist"])
    np.testing.assert_allclose(vz.loglik(model, params), terms, rtol=1e-8)
    result, deviations = at(model, params), np.sqrt(covariances.diagonal(axis1=1, axis2=2))
    np.testing.assert_allclose(vz.covariances(result), covariances, rtol=1e-8)
    np.testing.assert_allclose(vz.volatility(result), deviations, rtol=1e-8)
    pair = vz.correlations(result).sel(asset="a", other_asset="c")
    np.testing.assert_allclose(
        pair, covariances[:, 0, 2] / deviations[:, 0] / deviations[:, 2], rtol=1e-8
    )


@pytest.mark.quick_cases(2)
@each
def test_compiled_form_equals_scan(factory, name, keywords, params):
    assert_compiled_equals_scan(lambda: factory(Y[:25], name, **keywords, mean="zero"))


@pytest.mark.parametrize("dimension", [2, 3, 8])
@pytest.mark.parametrize(
    ("kind", "nu"), [(SphericalGED, 0.9), (SphericalGED, 2.7), (SphericalT, 6.0)]
)
def test_spherical_laws_are_standardised_and_match_their_draws(kind, nu, dimension):
    law, length, shape = kind(dimension), pt.scalar(), {"nu": pt.constant(nu, dtype="float64")}
    log_joint = compile_function([length], [law.log_joint(length**2, shape)])
    sphere = 2 * np.pi ** (dimension / 2) / special.gamma(dimension / 2)

    def moment(power):
        return integrate.quad(
            lambda r: sphere * r ** (dimension - 1 + power) * np.exp(log_joint(r)[0]), 0, np.inf
        )[0]

    np.testing.assert_allclose([moment(0), moment(2) / dimension], 1, rtol=1e-7)
    draws = law.random_vectors(np.random.default_rng(0), (20_000,), {"nu": nu})
    for values, expected in [
        (np.linalg.norm(draws, axis=1), moment(1)),
        (draws[:, 0] * draws[:, 1], 0),
        (np.abs(draws[:, 0]) ** 1.3, sum(evaluate(law.tail_moments(1.3, shape)))),
    ]:
        assert abs(values.mean() - expected) < 4 * stats.sem(values)
    assert stats.kstest(draws[:, 1], lambda z: law.cdf(z, nu=nu)).pvalue > 1e-3
    assert law.cdf(law.quantile(0.01, nu=nu), nu=nu) == pytest.approx(0.01)


def test_spherical_ged_margin_is_normal_at_shape_two():
    z = np.array([-4, -1.5, -0.1, 0.003, 2])
    np.testing.assert_allclose(SphericalGED(5).cdf(z, nu=2), special.ndtr(z), rtol=1e-4)


def test_correlation_coordinates_have_the_right_jacobian_and_the_lkj_its_margins():
    family = specification_of(
        vz.ccc(np.random.default_rng(0).normal(size=(60, 4)), priors=DESIGN)
    ).family
    values, log_jacobian = family.space.place(unconstrained=True)
    upper = values["correlation"][np.triu_indices(4, 1)]
    function, point = (
        compile_function([family.space.point], [log_jacobian, upper]),
        np.linspace(-1, 2, 6),
    )
    jacobian = finite_differences(lambda x: function(x)[1], point)
    assert function(point)[0] == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-6)
    draws = LKJ(4, 2.0).draw(np.random.default_rng(0), (5000,))
    for i, j in [(0, 1), (2, 3)]:
        assert stats.kstest((draws[:, i, j] + 1) / 2, stats.beta(3, 3).cdf).pvalue > 1e-3
    (density,) = evaluate([LKJ(2, 3.0).logp(pt.constant(CORRELATION[:2, :2]))])
    assert density == pytest.approx(stats.beta(3, 3, -1, 2).logpdf(0.5))


def test_pymc_sees_a_finite_density_and_draws_from_the_prior():
    model = vz.dcc(Y, priors={"correlation": pm.LKJCorr.dist(3, 50.0)})
    assert np.isfinite(model.compile_logp(mode=INTERPRETER)(model.initial_point()))
    correlations, y = pm.draw(
        [model["correlation"], model["y"]], 30, random_seed=1, mode=INTERPRETER
    )
    assert y.shape == (30, 50, 3)
    assert 0.05 < correlations[:, 0, 1].std() < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("dist", DESIGN_SHAPES)
def test_paixaos_three_asset_design_is_recovered(dist):
    truth = (
        DESIGN
        | DESIGN_SHAPES[dist]
        | {"dcc_alpha": 0.05, "dcc_beta": 0.7, "correlation": CORRELATION}
    )
    y = vz.simulate(vz.dcc, truth, 1500, dist=dist, random_seed=1)["y"]
    # News this weak leaves β a minor second mode, which chains need time to visit alike.
    result = quiet_sample(vz.dcc(y, dist=dist, priors="wide"), 5000, log_likelihood=False)
    assert vz.summary(result)["r_hat"].max() <= 1.01
    for name, draws in result.posterior.items():
        lower, upper = np.quantile(draws, [0.001, 0.999], axis=(0, 1))
        assert ((lower <= truth[name]) & (truth[name] <= upper)).all(), name
    assert_recovered(result, truth, reach=np.inf, weak=["beta", "dcc_beta"])


@pytest.mark.slow
def test_every_verb_works(panel):
    dynamic, constant = (
        quiet_sample(factory(panel, dist="t"), 500) for factory in (vz.dcc, vz.ccc)
    )
    table = vz.summary(dynamic)
    assert len(table) == 21
    assert "correlation[sp500, nasdaq]" in table.index
    assert set(vz.compare({"dcc": dynamic, "ccc": constant}).index) == {"dcc", "ccc"}
    controlled = vz.zero_variance(dynamic, 1)
    assert (abs(controlled["zv_mean"] - table["mean"]) < 4 * table["mcse"]).all()
    assert vz.influence(dynamic, draws=20).dims == ("time",)
    assert vz.residuals(dynamic).std("time").values == pytest.approx(1, abs=0.2)
    assert vz.diagnose(dynamic).loc["wti"].shape == (9, 2)
    assert vz.properties(dynamic)["persistence"].dims == ("chain", "draw", "asset")
    assert vz.plots.volatility(dynamic, asset="wti").lines
    fits = [vz.fit_ml(vz.ccc(panel, "garch"), method) for method in ("auto", "bhhh", "scoring")]
    assert all(fit.converged for fit in fits)
    assert np.ptp([fit.loglik for fit in fits]) < 1e-3
    assert fits[0].summary()["std_error"].gt(0).all()


def test_bands_do_not_hold_every_draw():
    y = np.random.default_rng(0).normal(size=(4000, 3))
    result = at(vz.dcc(y), MARGINS | LEVERAGE | DYNAMICS | {"correlation": CORRELATION}, draws=4000)
    tracemalloc.start()
    vz.correlations(result)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4000 * 4000 * 9 * 8 / 4


@pytest.mark.parametrize(
    ("y", "keywords", "message"),
    [
        (Y[["a"]], {}, "1 column.*'a'"),
        (Y["a"], {}, "1 column.*'a'"),
        (Y.assign(d=Y["a"]), {}, "'a', 'd' of y are duplicates or collinear"),
        (Y.assign(d=Y["b"] - 2 * Y["c"] + 1), {}, "'b', 'c', 'd'"),
        (Y.set_axis(["a", "b", "a"], axis=1), {}, "more than one column 'a'"),
        (Y.assign(c=1.0), {}, "Column 'c' of y is constant"),
        (Y.mask(Y.eq(Y.iloc[7, 1]), np.inf), {}, "row 7 in column 'b'"),
        (Y[:15], {}, "15 rows.*'a', 'b', 'c' need 20 parameters"),
        (Y, {"dist": "laplace"}, "'normal', 't', 'ged'"),
        (Y.assign(d=Y["a"][:30], e=Y["b"][30:] ** 3), {}, "'a', 'd' of y are duplicates"),
        (Y, {"priors": {"correlation": np.ones((3, 3))}}, "positive definite"),
        (Y, {"priors": {"dcc_alpha": 0.3, "dcc_beta": 0.8}}, "below one"),
    ],
)
def test_bad_input_names_the_columns(y, keywords, message):
    with pytest.raises(vz.InputError, match=message):
        vz.dcc(y, **keywords)


@pytest.mark.slow
def test_plain_pymc_gives_the_same_posterior(panel):
    model = vz.dcc(panel[["sp500", "wti"]], "garch", asymmetric=True)
    plain = pm.sample(model=model, random_seed=1, progressbar=False, chains=4, target_accept=0.9)
    ours = quiet_sample(model)
    assert_same_posterior(plain.posterior["dcc_beta"], ours.posterior["dcc_beta"])
    assert_same_posterior(*(x.posterior["correlation"][..., 0, 1] for x in (plain, ours)))
    few = pm.compute_log_likelihood(plain.isel(draw=slice(5)), model=model, progressbar=False)
    np.testing.assert_allclose(few.log_likelihood["y"], vz.loglik(model, few.posterior.dataset))


@pytest.mark.slow
def test_eight_indices_converge_and_zero_variance_agrees_with_a_long_run(reference):
    model = vz.dcc(vz.log_returns(reference("world8.csv", dated=True), gaps="carry"), dist="t")
    result = quiet_sample(model, log_likelihood=False)
    table, long = (
        vz.summary(result),
        vz.summary(quiet_sample(model, 8000, random_seed=2, log_likelihood=False)),
    )
    controlled = vz.zero_variance(result)
    distances = (controlled["zv_mean"] - long["mean"]) / np.hypot(
        controlled["zv_mcse"], long["mcse"]
    )
    print(
        "world8",
        table["r_hat"].max(),
        table[["ess_bulk", "ess_tail"]].min().tolist(),
        distances.abs().max(),
        distances.std(),
    )
    assert len(table) == 71
    assert table["r_hat"].max() <= 1.01
    assert table[["ess_bulk", "ess_tail"]].min(axis=None) >= 400
    assert distances.abs().max() < 4
