from functools import partial

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import volzoo as vz
from tests.helpers import (
    assert_recovered,
    assert_same_moments,
    assert_same_posterior,
    at,
    convergence_ignored,
    finite_differences,
    prior_draws,
    quiet_sample,
)
from volzoo.core.fit import fit_of
from volzoo.core.specification import specification_of
from volzoo.families.factor.gibbs import FactorGibbs
from volzoo.families.shared.latent_variances.guided_density import guide_table, guided_density
from volzoo.families.shared.latent_variances.state_by_state import StateByState
from volzoo.inference.density import posterior_gradient
from volzoo.inference.points import point_at
from volzoo.inference.target import FamilyTarget
from volzoo.parameters.prior_draws import draw_prior

AR = {"mu": 0.05, "level": -0.3, "phi": 0.95, "sigma": 0.25}
# Calm near -1 and turbulent near 1, with frequent passages between the two.
LSTAR = {
    "theta1": [-0.15, 0.6, 0.25],
    "theta2": [0.3, 0.1, -0.1],
    "gamma": 4.0,
    "threshold": 0.0,
    "sigma": 0.3,
}
SHORT = np.random.default_rng(0).standard_normal((30, 5)) + np.random.default_rng(
    1
).standard_normal((30, 1))
TWO_LOADINGS = np.array([[1, 0], [0.5, 1], [0.8, -0.6], [-0.3, 0.9], [1.2, 0.2]])
TWO_FACTORS = np.random.default_rng(0).standard_normal((30, 7)) @ np.vstack(
    [TWO_LOADINGS.T, np.eye(5) / 2]
)
MODELS = {
    "sv": partial(vz.sv, SHORT[:12, 0], leverage=True, dist="t"),
    "sv_lstar": partial(vz.sv_lstar, SHORT[:12, 0]),
    "factor_sv": partial(vz.factor_sv, SHORT[:20, :3], noise_sv=True),
    "fsv_lstar": partial(vz.factor_sv, TWO_FACTORS, 2, "lstar", order=1, max_delay=2, mean="zero"),
    "superfluous": partial(vz.factor_sv, SHORT, 2, "lstar", order=1, max_delay=2, mean="zero"),
}


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("name", MODELS)
def test_guided_density_is_the_posterior_with_its_jacobian(name):
    specification, rng = specification_of(MODELS[name]()), np.random.default_rng(0)
    family, length = specification.family, len(specification.series["y"])
    space, density, shapes = (
        family.space,
        guided_density(family),
        [(length, *x.shape) for x in family.processes()],
    )
    guide = [
        guide_table(x, *rng.normal(size=(2, *n)), rng.random(n))
        for x, n in zip(family.processes(), shapes, strict=True)
    ]

    def arguments(point, u):
        parts = np.split(u, np.cumsum([np.prod(n) for n in shapes])[:-1])
        return (
            point,
            *(x.reshape(n) for x, n in zip(parts, shapes, strict=True)),
            *guide,
            *specification.inputs,
        )

    gaps = []
    for choice in (0, -1, len(density.delays) // 2):
        point = space.unconstrain(space.start) + rng.normal(0, 0.2, space.size)
        point[~space.continuous] = density.delays[choice][: (~space.continuous).sum()]
        u = rng.normal(size=sum(map(np.prod, shapes)))
        jacobian = finite_differences(
            lambda x, p=point: np.concatenate(density.paths(*arguments(p, x)), None), u
        )
        joint = posterior_gradient(family.given_latents())(
            point, *specification.inputs, *density.paths(*arguments(point, u))
        )[0]
        ours = (
            density.outcomes(*arguments(point, u))[0][choice]
            + (point[~space.continuous] ** 2).sum() / 2
        )
        gaps.append(ours - joint - np.linalg.slogdet(jacobian)[1])
    assert np.ptp(gaps) < 1e-5
    _, *slopes = density.gradient(*arguments(point, u))
    differences = finite_differences(
        lambda x: density.gradient(*arguments(x[: space.size], x[space.size :]))[0], np.r_[point, u]
    )
    np.testing.assert_allclose(np.concatenate(slopes, None), differences, rtol=1e-4, atol=1e-5)


def test_posterior_equals_quadrature_over_the_grid_filter():
    y = vz.simulate(vz.sv, AR, 100, random_seed=1)["y"].values
    y[[10, 50]], y[20] = np.nan, 0.0
    model = vz.sv(y, mean="zero", priors={"level": -0.3, "phi": 0.9})
    sigma = xr.DataArray(np.linspace(0.005, 1.5, 150), dims="point")
    weights = np.exp(vz.loglik(model, {"sigma": sigma}).sum("time")) * stats.halfnorm.pdf(
        sigma, 0, 0.5
    )
    idata = quiet_sample(model, keep_paths=False)
    row = vz.summary(idata).loc["sigma"]
    assert abs(row["mean"] - np.average(sigma, weights=weights)) < 4 * row["mcse"]
    assert list(idata.posterior) == ["sigma"]
    assert idata.log_likelihood.sizes["time"] == 98
    with pytest.raises(vz.InputError, match="keep_paths=True"):
        vz.states(idata)


def prior_points(specification, rng, count):
    space = specification.family.space
    return [
        point_at(specification, draw_prior(space, specification.statistics, rng))
        for _ in range(count)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sv", "sv_lstar", "factor_sv"])
def test_state_by_state_passes_gewekes_test(name):
    # The chain crosses a wide prior too slowly to be judged, and hardly leaves a tiny sigma.
    priors = {"sigma2": pm.InverseGamma.dist(8, 5)}
    narrow = pm.Normal.dist(0.2, 0.3)
    if name != "sv_lstar":
        priors |= {"mu": narrow, "level": narrow, "phi": pm.Uniform.dist(0, 0.8)}
    if name == "factor_sv":
        priors |= {"noise_sigma": 0.7, "noise_phi": 0.3, "noise_level": narrow, "loadings": narrow}
    model, rng = MODELS[name](priors=priors), np.random.default_rng(0)
    specification, own = specification_of(model), np.random.default_rng(1)
    step = StateByState(FamilyTarget(specification))
    family, space, statistics = (
        specification.family,
        specification.family.space,
        specification.statistics.values(),
    )
    independent = prior_points(specification, rng, 1000)
    point, paths, chain = independent[0].copy(), family.rough_paths(specification.series), []
    for _ in range(2500):
        draws = dict(
            zip(
                space.values,
                space.values_at(space.constrain(point[None]), *statistics),
                strict=True,
            )
        )
        y = family.given_latents().simulate(
            draws, specification.series | paths, rng, like_data=True
        )["y"][0]
        step.sweep(point, paths, [*statistics, y], own)
        chain.append(point.copy())
    assert_same_moments(chain, independent)


@pytest.mark.slow
def test_factor_gibbs_passes_gewekes_test():
    priors = {"factor_variance": pm.InverseGamma.dist(4, 3)}
    model, rng = (
        vz.factor(SHORT, 2, priors=priors | {"loadings": pm.Normal.dist(0.3, 0.5)}),
        np.random.default_rng(0),
    )
    specification, own = specification_of(model), np.random.default_rng(1)
    step = FactorGibbs(FamilyTarget(specification))
    family, chain = specification.family, []
    values = draw_prior(family.space, specification.statistics, rng)
    for _ in range(6000):
        draws = {name: x[None] for name, x in values.items()}
        y = family.simulate(draws, {"y": SHORT[:3]}, rng, like_data=True)["y"][0]
        values = step.sweep(values, y, own)
        chain.append(point_at(specification, values))
    assert_same_moments(chain, prior_points(specification, rng, 1000))


def test_many_zeros_and_an_unreached_regime_are_warned_of(returns):
    y = returns[:200].where(np.arange(200) % 8 > 0, 0.0)
    priors = {"threshold": 30.0}
    with convergence_ignored(), pytest.warns(vz.DataWarning) as caught:
        quiet_sample(vz.sv_lstar(y, priors=priors), 50, chains=1, tune=50, log_likelihood=False)
    text = " ".join(str(x.message) for x in caught)
    assert "12% of the returns are exactly zero" in text
    assert "hardly ever reaches the second regime" in text


ONE_FACTOR = {
    "loadings": np.array([[1, 0.975, 0.949, 0.922, 0.894, 0.866, 0.837]]).T,
    "noise_variance": [0.01, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3],
    "factor_variance": [0.995**2],
}
THREE_FACTORS = {
    "loadings": np.vstack([np.eye(3), np.diag([0.722, 0.794, 0.766]), [0.722, 0, 0]]),
    "noise_variance": [0.368, 0.399, 0.439, 0.479, 0.370, 0.413, 0.479],
    "factor_variance": np.square([0.795, 0.775, 0.749]),
}


@pytest.mark.slow
@pytest.mark.parametrize("truth", [ONE_FACTOR, THREE_FACTORS])
def test_static_designs_are_recovered_by_both_samplers(truth):
    form = {"factors": len(truth["factor_variance"]), "mean": "zero"}
    paths = vz.simulate(vz.factor, truth, 500, random_seed=1, **form)
    model = vz.factor(paths["y"], **form)
    nuts, gibbs = quiet_sample(model, method="nuts"), quiet_sample(model, 8000, "gibbs")
    assert_recovered(nuts, truth)
    for name in ("noise_variance", "factor_variance"):
        assert_same_posterior(nuts.posterior[name][..., 0], gibbs.posterior[name][..., 0])
    # At the true parameters the scores' errors are independent standard normals.
    scores = vz.factor_scores(at(vz.factor(paths["y"], **form), truth))
    assert ((scores - paths["factors"]) / scores["sd"]).std() == pytest.approx(1, abs=0.12)


def coverage(idata, paths, name="log_variance"):
    low, high = np.quantile(idata.posterior[name], [0.05, 0.95], axis=(0, 1))
    return ((low < paths[name]) & (paths[name] < high)).mean()


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_samplers_agree_and_plain_pymc_does_too(name):
    model = MODELS[name]()
    guided = quiet_sample(model, 2000, target_accept=0.95)
    # Where the data say nothing of sigma, it takes 100 sweeps to forget a value.
    sweeps = 12_000 if name in ("superfluous", "sv") else 2000
    others = [quiet_sample(model, sweeps, method="gibbs", tune=500)]
    if name in ("sv", "sv_lstar"):
        others.append(
            pm.sample(model=model, chains=4, random_seed=1, target_accept=0.95, quiet=True)
        )
        assert pm.sample_posterior_predictive(
            guided.isel(draw=slice(5)), model=model, progressbar=False
        ).posterior_predictive["y"].shape == (4, 5, 12)
        assert pm.sample_prior_predictive(5, model=model).prior["log_variance"].shape == (1, 5, 12)
    for other in others:
        for variable in {"sigma", "delay", "threshold", "level", "log_variance"} & set(
            guided.posterior
        ):
            ours, theirs = (x.posterior[variable].values for x in (guided, other))
            assert_same_posterior(
                *(x.reshape(*x.shape[:2], -1)[..., -1].astype(float) for x in (ours, theirs))
            )


@pytest.mark.slow
def test_kim_shephard_and_chib(reference):
    y = reference("gbp_usd_ksc.csv", dated=True).iloc[:, 0]
    priors = {
        "phi": 2 * pm.Beta.dist(20, 1.5) - 1,
        "sigma2": pm.InverseGamma.dist(2.5, 0.025),
        "level": pm.Normal.dist(0, 10),
    }
    table = vz.summary(quiet_sample(vz.sv(y - y.mean(), mean="zero", priors=priors)))
    for name, printed in (("phi", 0.978), ("sigma", 0.158)):
        assert abs(table.loc[name, "mean"] - printed) < table.loc[name, "sd"] / 2


def assert_persistence_recovered(idata):
    """The data do determine the sum of each regime's slopes."""

    def sums(draws):
        first, second = (np.asarray(draws[k])[..., 1:].sum(axis=-1) for k in ("theta1", "theta2"))
        return np.stack([first, first + second], axis=-1)

    ours, prior = sums(fit_of(idata).draws), sums(prior_draws(idata))
    assert (abs(ours.mean(axis=0) - sums(LSTAR)) < 3.5 * ours.std(axis=0)).all()
    assert (ours.std(axis=0) < 0.7 * prior.std(axis=0)).all()


@pytest.mark.slow
def test_sv_lstar_is_recovered():
    paths = vz.simulate(vz.sv_lstar, LSTAR, 3000, delay=1, mean="zero", random_seed=1)
    assert 0.25 < (paths["log_variance"] > 0).mean() < 0.75
    idata = quiet_sample(vz.sv_lstar(paths["y"], mean="zero"), log_likelihood=False)
    # A latent path tells its lags apart only roughly, and says nothing of the transition's slope.
    assert_recovered(idata, LSTAR, weak=["theta1", "theta2", "gamma"])
    assert_persistence_recovered(idata)
    assert coverage(idata, paths) == pytest.approx(0.9, abs=0.05)


@pytest.mark.slow
def test_two_factor_fsv_lstar_is_recovered():
    truth = LSTAR | {"loadings": TWO_LOADINGS, "noise_variance": [0.3, 0.2, 0.2, 0.3, 0.4]}
    form = {"factors": 2, "dynamics": "lstar", "delay": 1, "mean": "zero"}
    paths = vz.simulate(vz.factor_sv, truth, 1500, random_seed=1, **form)
    idata = quiet_sample(vz.factor_sv(paths["y"], **form), log_likelihood=False)
    assert_recovered(idata, truth, weak=["theta1", "theta2", "gamma"])
    assert_persistence_recovered(idata)
    assert coverage(idata, paths) == pytest.approx(0.9, abs=0.05)
    scores = vz.factor_scores(idata)
    assert ((scores - paths["factors"]) / scores["sd"]).std() == pytest.approx(1, abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sv", "sv_lstar", "fsv_lstar"])
def test_real_series_converge_with_default_settings(name, returns, reference):
    if name == "sv":
        model, bound = vz.sv(returns), 1.01
    elif name == "sv_lstar":
        closes = reference("ibovespa.csv", dated=True).iloc[:, 0]["1995-01-02":"2001-10-11"]
        model, bound = vz.sv_lstar(vz.log_returns(closes)), 1.05
    else:
        y = vz.log_returns(reference("americas5.csv", dated=True), gaps="common")
        model, bound = vz.factor_sv(y, 2, "lstar"), 1.05
    table = vz.summary(quiet_sample(model, log_likelihood=False))
    print(table.round(3))
    assert table["r_hat"].max() <= bound


@pytest.mark.slow
@pytest.mark.parametrize("source", ["gjr-t", "switching", "sv"])
def test_comparison_picks_the_family_that_made_the_data(source):
    zoo = {
        "gjr-t": (
            vz.gjr_garch,
            {"dist": "t"},
            {"omega": 0.03, "alpha": 0.02, "gamma": 0.15, "beta": 0.87, "nu": 7},
        ),
        "switching": (
            vz.switching_variance,
            {},
            {"sigma": [0.6, 1.8], "transition": [[0.98, 0.02], [0.04, 0.96]]},
        ),
        "sv": (vz.sv, {}, {"level": 0, "phi": 0.93, "sigma": 0.35}),
    }
    factory, keywords, truth = zoo[source]
    y = vz.simulate(factory, truth | {"mu": 0}, 2500, random_seed=1, **keywords)["y"]
    fits = {
        name: quiet_sample(build(y, **options), 500) for name, (build, options, _) in zoo.items()
    }
    assert vz.compare(fits).index[0] == source
