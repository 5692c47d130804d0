"""Closed markets, a moving average in the mean and factors, against a plain calculation."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import volzoo as vz
from tests.families import closed
from tests.families.correlation import plain
from tests.helpers import assert_recovered, at, quiet_sample, short_sample
from volzoo.core.specification import specification_of
from volzoo.extending import check
from volzoo.inference.density import posterior_gradient

VMA = np.array([[0, 0, 0, 0], [0.2, -0.1, 0, 0], [0.5, 0.2, -0.2, 0], [0.1, 0, 0.1, 0.1]])
T = {"dist": "t"}
# By name: the assets, whether markets close, the keywords, and the further parameters.
CASES = {
    "closed": (4, True, {}, {}),
    "all at once": (
        4,
        True,
        T | {"vma": 1, "factors": 2},
        {"nu": 6.0, "vma": VMA, "factor_weight": 0.6},
    ),
    "closed, vma": (
        4,
        True,
        T | {"vma": 1, "asymmetric": True},
        {"nu": 6.0, "vma": VMA, "dcc_gamma": 0.05},
    ),
    "vma": (4, False, {"vma": 1}, {"vma": VMA}),
    "factors": (5, False, {"factors": 1}, {"factor_weight": 0.4}),
    "wide": (50, True, T | {"factors": 1}, {"nu": 6.0, "factor_weight": 0.5}),
}


def case(name, days=60):
    assets, closes, keywords, more = CASES[name]
    y = np.random.default_rng(1).standard_t(5, (days, assets))
    y = closed.spanned(y) if closes else y
    with warnings.catch_warnings(action="ignore", category=vz.DataWarning):
        return y, vz.dcc(y, initial_variance=1.3, **keywords), plain.design(assets) | more


class PlainFactors:
    def __init__(self, target, count):
        values, vectors = np.linalg.eigh(target)
        self.axes, self.variances = vectors.T[::-1][:count], values[::-1][:count].copy()
        rest = target - self.axes.T * self.variances @ self.axes
        self.own, self.loadings, self.sums = (
            rest.diagonal().copy(),
            self.axes.copy(),
            np.ones(count),
        )
        self.residual = rest / np.sqrt(np.outer(self.own, self.own))

    def covariance(self):
        sd = np.sqrt(self.own)
        return self.loadings.T * self.variances @ self.loadings + self.residual * np.outer(sd, sd)

    def update(self, x, seen):
        x = x[seen]
        for j, axis in enumerate(self.axes[:, seen]):
            loadings, variance = self.loadings[j, seen], self.variances[j]
            if axis @ loadings < 0.25:
                return
            f = axis @ x / (axis @ loadings)
            before, self.sums[j] = self.sums[j], 0.995 * self.sums[j] + 0.005 * f**2 / variance
            self.loadings[j, seen] = (
                0.995 * before * loadings + 0.005 * f * x / variance
            ) / self.sums[j]
            x, self.variances[j] = x - f * loadings, 0.94 * variance + 0.06 * f**2
        if seen.sum() > len(self.axes):
            ratios = x**2 / self.own[seen]
            self.own *= 0.94 + 0.06 * ratios.mean()
            self.own[seen] *= 0.99 + 0.01 * ratios / ratios.mean()


def single_days(y, params, factors=0):
    """Return the mean and the covariance of each day's own returns."""
    omega, alpha, gamma, beta, target = (
        params[k] for k in ("omega", "alpha", "gamma", "beta", "correlation")
    )
    a, b, g = (params.get(f"dcc_{name}", 0) for name in ("alpha", "beta", "gamma"))
    assets, weight = y.shape[1], params.get("factor_weight", 0)
    h, e, q, market = np.full(assets, 1.3), np.zeros(assets), target, PlainFactors(target, factors)
    means, variances, covariances = np.zeros(y.shape), np.zeros(y.shape), []
    for t, row in enumerate(y):
        means[t], variances[t] = params["mu"] + params.get("vma", 0 * target) @ e, h
        scales = np.sqrt(h / q.diagonal())
        covariances.append(
            (1 - weight) * q * np.outer(scales, scales) + weight * 1.3 * market.covariance()
        )
        spans = [closed.span(y, t, i) for i in range(assets)]
        e = np.nan_to_num(row - [means[x, i].sum() for i, x in enumerate(spans)])
        u = e / np.sqrt([variances[x, i].sum() for i, x in enumerate(spans)])
        o = ~np.isnan(row) & [len(x) == 1 for x in spans]
        market.update(e / np.sqrt(1.3), o) if factors else None
        news = np.where(np.isnan(row), alpha + gamma / 2, (alpha + gamma * (u < 0)) * u**2)
        h = np.where(np.isnan(y[: t + 1]).all(axis=0), h, omega + (news + beta) * h)
        slopes = np.linalg.solve(target[np.ix_(o, o)], target[o]).T
        u, left = slopes @ u[o], target - slopes @ target[o]
        v = np.minimum(u, 0)
        q = (1 - a - b - g / 2) * target + b * q + a * (np.outer(u, u) + left)
        q = q + g * (np.outer(v, v) + left / 2)
    return means, np.array(covariances)


def reference(y, params, name):
    means, covariances = closed.predictions(
        y, *single_days(y, params, CASES[name][2].get("factors", 0))
    )
    terms = [
        plain.vector_logpdf((row - mean)[o], covariance[np.ix_(o, o)], params.get("nu"))
        if o.any()
        else 0
        for row, o, mean, covariance in zip(y, ~np.isnan(y), means, covariances, strict=True)
    ]
    return terms, means, covariances


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("name", CASES)
def test_the_predictions_are_those_of_one_normal_vector_of_all_days(name):
    y, model, params = case(name, 56)
    terms, means, covariances = reference(y, params, name)
    fit, close = at(model, params), {"rtol": 1e-7, "atol": 1e-9}
    np.testing.assert_allclose(vz.loglik(model, params), terms, **close)
    np.testing.assert_allclose(vz.covariances(fit), covariances, **close)
    np.testing.assert_allclose(vz.covariances(fit, start=21), covariances[21:], **close)
    z = (y - means) / np.sqrt(covariances.diagonal(0, 1, 2))
    np.testing.assert_allclose(vz.residuals(fit), z, **close)
    margin = plain.base("t" if "nu" in params else "normal", params.get("nu"))
    np.testing.assert_allclose(vz.residuals(fit, "pit"), margin.cdf(z), **close)


def test_constant_variances_give_the_density_of_the_sums():
    y, params = case("closed")[0], plain.design(4) | {"alpha": 0.0, "gamma": 0.0, "beta": 0.0}
    seen = list(zip(*np.nonzero(~np.isnan(y)), strict=True))
    daily = params["correlation"] * np.sqrt(np.outer(params["omega"], params["omega"]))
    spans = [(set(closed.span(y, t, i)), i) for t, i in seen]
    covariance = [[len(x & z) * daily[i, j] for x, i in spans] for z, j in spans]
    normal = stats.multivariate_normal([len(x) * params["mu"][i] for x, i in spans], covariance)
    own = {name: x for name, x in params.items() if not name.startswith("dcc_")}
    assert vz.loglik(vz.ccc(y), own).sum() == pytest.approx(normal.logpdf(y[~np.isnan(y)]))


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", ["closed, vma", "closed", "vma"])
def test_the_gradient_is_that_of_the_likelihood(name):
    _, model, _ = case(name)
    specification, rng = specification_of(model), np.random.default_rng(0)
    space, statistics = specification.family.space, specification.statistics.values()
    density = posterior_gradient(specification.family).bind(*specification.inputs)
    point = space.unconstrain(space.start) + space.spread * rng.normal(0, 0.5, space.size)
    gradient = density(point)[1]
    for own in space.slices.values():
        step = np.zeros(space.size)
        step[own] = 1e-6 * rng.normal(size=own.stop - own.start)
        change = (density(point + step)[0] - density(point - step)[0]) / 2
        assert gradient @ step == pytest.approx(change, rel=1e-5, abs=1e-10)
    values = dict(
        zip(space.values, space.values_at(space.constrain(point), *statistics), strict=True)
    )
    fixed = vz.dcc(specification.series["y"], initial_variance=1.3, priors=values, **CASES[name][2])
    assert vz.fit_ml(fixed).loglik == pytest.approx(vz.loglik(model, values).sum().item())


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("name", ["all at once", "closed", "closed, vma", "factors", "wide"])
def test_a_forecast_opens_the_markets_with_what_they_carry(name, tmp_path):
    y, model, params = case(name, 56)
    _, means, covariances = reference(np.vstack([y, 0 * y[-5:-4] + 1]), params, name)
    vz.save(at(model, params), tmp_path / "fit.nc")
    paths = vz.forecast(vz.load(tmp_path / "fit.nc"), 2, paths=20_000, random_seed=1)
    first, sd = paths.isel(chain=0, horizon=0), np.sqrt(covariances[-1].diagonal())
    np.testing.assert_allclose(first["mean"][0], means[-1], atol=1e-9)
    np.testing.assert_allclose(first["expected_variance"], sd**2)
    found = paths["next_covariance"] if name == "wide" else first["covariance"][0]
    np.testing.assert_allclose(found, covariances[-1], atol=1e-9)
    margin = plain.base("t" if "nu" in params else "normal", params.get("nu"))
    for weights in (np.eye(len(sd))[1], np.ones(len(sd)), np.eye(len(sd))[0] - np.eye(len(sd))[1]):
        mean, scale = weights @ means[-1], np.sqrt(weights @ covariances[-1] @ weights)
        assert stats.kstest((first["y"].values @ weights - mean) / scale, margin.cdf).pvalue > 1e-3
        risk = vz.value_at_risk(paths, weights=weights)[0]
        assert risk == pytest.approx(-mean - scale * margin.ppf(0.01))


@pytest.mark.parametrize("name", ["factors", "vma"])
def test_a_simulated_path_has_the_filters_moments(name):
    assets, _, keywords, more = CASES[name]
    params, keywords = plain.design(assets) | more, keywords | {"initial_variance": 1.3}
    y, model, _ = case(name)
    paths = vz.forecast(at(model, params), 30, paths=2, random_seed=1).isel(chain=0, draw=1)
    means, covariances = single_days(np.vstack([y, paths["y"]]), params, keywords.get("factors", 0))
    np.testing.assert_allclose(paths["mean"], means[len(y) :], atol=1e-9)
    np.testing.assert_allclose(paths["covariance"], covariances[len(y) :], atol=1e-9)


def test_a_moving_average_gives_the_sum_its_covariance():
    params = (
        plain.design(4)
        | dict.fromkeys(("alpha", "gamma", "beta", "mu"), np.zeros(4))
        | {"vma": VMA}
    )
    own = {name: x for name, x in params.items() if not name.startswith("dcc_")}
    y = np.random.default_rng(0).normal(size=(60, 4))
    paths, weights = (
        vz.forecast(at(vz.ccc(y, vma=1), own), 10, random_seed=1),
        np.array([1, 0, -1, 0]),
    )
    daily = params["correlation"] * np.sqrt(np.outer(params["omega"], params["omega"]))
    whole = weights @ (np.eye(4) + VMA)
    sd = np.sqrt(9 * whole @ daily @ whole + weights @ daily @ weights)
    risk = vz.value_at_risk(paths, weights=weights, cumulative=True)[-1]
    expected = stats.norm.ppf(0.99) * sd - paths["mean"][0, 0, 0].values @ weights
    assert abs(risk - expected) < 4 * risk["mcse"]


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", ["all at once", "closed", "vma"])
def test_they_keep_the_contract(name):
    _, model, params = case(name, 120)
    assert (check(model, params)["verdict"] == "passed").sum() >= 7


def test_a_copula_carries_its_scores():
    """With normal margins, the normal copula is the normal model."""
    y, model, params = case("closed")
    copula = vz.dcc(y, initial_variance=1.3, margins="normal")
    np.testing.assert_allclose(vz.loglik(copula, params), vz.loglik(model, params), atol=1e-7)
    ours, exact = (
        vz.value_at_risk(vz.forecast(at(x, params), paths=4000, random_seed=1))
        for x in (copula, model)
    )
    assert (abs(ours - exact) < 4 * ours["mcse"]).all()


def test_replicated_data_span_the_gaps():
    y, model, params = case("closed")
    specification, rng = specification_of(model), np.random.default_rng(0)
    draws = {name: np.stack([x] * 2000) for name, x in params.items()}
    paths = specification.family.simulate(draws, specification.series, rng)
    spans = len(closed.span(y, 59, 1))
    variance = paths["variance"][:, -spans:, 1].sum(axis=1).mean()
    assert paths["y"][:, -1, 1].var() == pytest.approx(variance, rel=0.15)


def test_data_that_speak_against_closed_markets_warn():
    daily = np.random.default_rng(0).standard_t(4, (1500, 3))
    y = closed.spanned(daily)
    with warnings.catch_warnings(action="error"):
        vz.dcc(y)
        vz.dcc(np.where(np.isnan(y), np.nan, daily), gaps="unseen")
    for factory in (vz.dcc, vz.factor):
        with pytest.warns(vz.DataWarning, match='times the usual size.*gaps="unseen"'):
            factory(np.where(np.isnan(y), np.nan, daily))
    y[-40:, 2] = np.nan
    with pytest.warns(vz.DataWarning, match="returns of 2 end up to 40 periods early"):
        vz.forecast(at(vz.dcc(y), plain.design(3)))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"gaps": "close"}, "Did you mean 'closed'"),
        ({"vma": 2}, "vma must be"),
        ({"vma": 1, "ar": 1}, "vma does not go with ar"),
        ({"factors": 4}, "factors must be"),
        ({"factors": 1, "margins": "t"}, "With factors, dist must be"),
    ],
)
def test_what_does_not_go_together_is_named(keywords, message):
    with pytest.raises(vz.InputError, match=message):
        vz.dcc(case("vma")[0], **keywords)


def test_factors_cannot_be_maximised():
    with pytest.raises(vz.InputError, match="two steps alone"):
        vz.fit_ml(case("factors")[1])


def simulated(name, days, priors=None):
    assets, closes, keywords, more = CASES[name]
    truth = plain.design(assets) | more
    y = vz.simulate(vz.dcc, truth, days, random_seed=1, **keywords)["y"].values
    return truth, vz.dcc(closed.spanned(y, share=0.03) if closes else y, priors=priors, **keywords)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"), [("closed, vma", "two_step"), ("closed, vma", "nuts"), ("factors", "auto")]
)
def test_the_truth_is_recovered(name, method):
    # Under factors a margin alone is not its asset's model, so only the second step is judged.
    design = plain.design(CASES[name][0])
    known = {k: design[k] for k in ("mu", "omega", "alpha", "gamma", "beta") if name == "factors"}
    truth, model = simulated(name, 1500 if method == "nuts" else 4000, known | {"default": "wide"})
    settings = {"tune": 300, "chains": 2} if method == "nuts" else {}
    result = quiet_sample(model, 500, method, log_likelihood=False, cores=1, **settings)
    free = {name: x for name, x in truth.items() if name not in known}
    # Two steps give these too few distinct values for R-hat.
    for key in {"correlation", "vma"} & free.keys() if method != "nuts" else ():
        draws = result.posterior[key].stack(sample=["chain", "draw"])
        assert (abs(draws.mean("sample") - free.pop(key)) <= 4 * draws.std("sample")).all(), key
    assert_recovered(result, free, reach=4, weak=["beta"])


@pytest.mark.slow
def test_two_steps_find_the_lead_of_one_time_zone_among_many_assets():
    """Half of 60 assets follow the others' average. Least squares would add more noise than this."""
    truth, vma = plain.design(60) | {"dcc_alpha": 0.01}, np.zeros((60, 60))
    vma[30:, :30] = 0.6 / 30
    y = vz.simulate(vz.dcc, truth | {"vma": vma}, 1000, vma=1, random_seed=1)["y"].values
    found = short_sample(
        vz.dcc(y, vma=1), 100, margin_draws=8, chains=2, cores=1, log_likelihood=False
    )
    errors = y @ (found.posterior["vma"].mean(("chain", "draw")).values - vma).T
    assert (errors.var(axis=0) / y.var(axis=0)).mean() < 60 / 1000 / 4
    assert ((y @ vma.T).var(axis=0) / y.var(axis=0))[30:].mean() > 0.05


def test_diagnose_sees_a_lead_until_the_model_has_it():
    truth, model = simulated("vma", 1000)
    y = specification_of(model).series["y"]
    without = vz.diagnose(at(vz.dcc(y), {k: x for k, x in truth.items() if k != "vma"}))
    p_values = [
        x.xs("cross_lag", level=1)["p_value"] for x in (without, vz.diagnose(at(model, truth)))
    ]
    assert p_values[0][2] < 1e-10
    assert p_values[1].min() > 1e-3


def test_the_test_of_cross_lags_has_its_size():
    from volzoo.assessment.cross_lags import cross_lag_tests

    rng = np.random.default_rng(0)
    for assets in (3, 40):
        z = rng.standard_t(6, (300, 200, assets)) + rng.normal(size=(300, 200, 1))
        assert stats.kstest([cross_lag_tests(x)[0, 1] for x in z[:150]], "uniform").pvalue > 1e-3


def test_the_report_takes_a_moving_average_only_where_an_asset_leads():
    from volzoo.risk.shortlist import shortlist_for

    y = pd.DataFrame(specification_of(simulated("vma", 1000)[1]).series["y"])
    assert all(x.keywords.get("vma") for x in shortlist_for(y).values())
    shuffled = y.sample(frac=1, random_state=0, ignore_index=True)
    assert not any("vma" in x.keywords for x in shortlist_for(shuffled).values())
