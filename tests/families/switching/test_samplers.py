import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import volzoo as vz
from tests.families.switching.test_filters import PATH_DEPENDENT, Y
from tests.helpers import assert_recovered, assert_same_moments, quiet_sample, short_sample
from volzoo.core.fit import fit_at
from volzoo.core.specification import Specification, specification_of
from volzoo.families.switching.marginal_sampler import MarginalSampler
from volzoo.families.switching.merging_filter import estimates
from volzoo.families.switching.samplers import RegimeBlocks, SingleMoves
from volzoo.inference.points import point_at
from volzoo.inference.samplers.population import Population
from volzoo.inference.samplers.pymc_step import SamplerStep
from volzoo.inference.samplers.roots import Roots
from volzoo.inference.target import FamilyTarget
from volzoo.parameters.prior_draws import draw_prior

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*too few for",
    "ignore:The data never clearly visit",
)
each_step = pytest.mark.parametrize("kind", [RegimeBlocks, SingleMoves])


def first_point(model, params):
    specification = specification_of(model)
    space = specification.family.space
    box = space.point_of(
        *(np.array(params[k], float) for k in space.values), *specification.statistics.values()
    )[0]
    free = space.unconstrain(box)
    point = {
        f"{p.name}_free__": free[space.slices[p.name]].reshape(p.coordinate_shape)
        for p in space.free
    }
    return point | {"regime_path": np.zeros(len(specification.series["y"]), np.int8)}


@pytest.mark.slow
@each_step
@pytest.mark.parametrize("case", PATH_DEPENDENT)
def test_sampled_paths_equal_enumeration(kind, case):
    model, params, exact = PATH_DEPENDENT[case]()
    step, point, paths = (
        SamplerStep([model["regime_path"]], model=model, kind=kind, rng=1),
        first_point(model, params),
        [],
    )
    for _ in range(3000):
        for _ in range(9 // kind.sweeps):
            point, _ = step.step(point)
        paths.append(point["regime_path"])
    assert exact.chi_square(np.array(paths)) > 1e-3


@pytest.mark.slow
@each_step
def test_gewekes_joint_distribution(kind):
    concentration, omega, length = np.array([[4.0, 1.0], [2.0, 3.0]]), np.array([0.2, 1.5]), 12
    priors = {
        "omega": omega,
        "alpha": 0.1,
        "beta": 0.7,
        "transition": pm.Dirichlet.dist(concentration),
    }
    model = vz.sw_garch(np.resize(Y, length), mean="zero", initial_variance=1.0, priors=priors)
    template, rng = specification_of(model), np.random.default_rng(0)

    def series(path):
        y, h = np.empty(length), 1.0
        for t in range(length):
            h = omega[path[t]] + 0.1 * y[t - 1] ** 2 + 0.7 * h if t else h
            y[t] = np.sqrt(h) * rng.standard_normal()
        return y

    def features(stay, path, y):
        switches = np.sum(np.diff(path) != 0)
        return [
            *stay,
            stay[0] * path[0],
            path[0],
            path.mean(),
            switches,
            np.mean(path * np.log(y**2)),
        ]

    def from_prior():
        stay = rng.beta(np.diag(concentration), np.diag(concentration[:, ::-1]))
        path = [int(rng.random() < (1 - stay[0]) / (2 - stay.sum()))]
        while len(path) < length:
            path.append(path[-1] if rng.random() < stay[path[-1]] else 1 - path[-1])
        return stay, np.array(path), series(path)

    direct = np.array([features(*from_prior()) for _ in range(20_000)])
    (stay, path, y), chained = from_prior(), []
    point = {"point": special.logit(stay), "regime_path": path}
    for _ in range(8000):
        specification = Specification(template.family, template.data.copy(data={"y": y}))
        point, _ = kind(FamilyTarget(specification)).step(point, rng)
        chained.append(features(special.expit(point["point"]), point["regime_path"], y))
        y = series(point["regime_path"])
    errors = np.hypot(stats.sem(direct), [az.mcse(x[None]) for x in np.transpose(chained)])
    assert (np.abs(np.mean(chained, axis=0) - direct.mean(axis=0)) < 4 * errors).all()


@pytest.mark.slow
@pytest.mark.parametrize("case", PATH_DEPENDENT)
def test_merging_is_unbiased_however_coarse_and_its_weighted_paths_are_exact(case):
    model, params, exact = PATH_DEPENDENT[case]()
    specification, rng = specification_of(model), np.random.default_rng(0)
    draws = {k: x.repeat(20_000, axis=0) for k, x in fit_at(specification, params).draws.items()}
    log_densities, paths = estimates(specification.family, draws, specification.series, 0.3, rng)
    ratios = np.exp(log_densities - exact.loglik.sum())
    assert ratios.std() > 0.01
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios)
    assert exact.chi_square(paths[rng.random(len(paths)) * ratios.max() < ratios]) > 1e-3


def test_the_merging_filter_is_exact_when_nothing_merges():
    model, params, exact = PATH_DEPENDENT["fixed start"]()
    fit = fit_at(specification_of(model), params)
    # Eight periods have fewer paths than there is room for.
    series = {name: x[:8] for name, x in fit.specification.series.items()}
    for rng in (None, np.random.default_rng(0)):
        (height,) = estimates(fit.family, fit.draws, series, 0.0, rng)[0]
        assert height == pytest.approx(exact.loglik[:8].sum(), abs=1e-10)


@pytest.mark.slow
def test_the_marginal_sampler_passes_gewekes_test_under_a_wrong_approximation():
    priors = {"omega": pm.LogNormal.dist(-0.5, 1), "alpha": 0.1, "beta": pm.Uniform.dist(0, 0.9)}
    template = specification_of(vz.sw_garch(Y, mean="zero", initial_variance=1.0, priors=priors))
    family, space, rng = template.family, template.family.space, np.random.default_rng(0)
    roots, data = Roots.of(space), template.data.isel(time=slice(6))

    def joint():
        values = draw_prior(space, template.statistics, rng)
        paths = family.simulate({k: x[None] for k, x in values.items()}, {"y": np.zeros(6)}, rng)
        return point_at(template, values), paths["regime"][0]

    def features(point, path):
        return [*point, path.mean(), np.abs(np.diff(path)).sum(), path[-1] * point[-1]]

    independent = [joint() for _ in range(2000)]
    some = roots.from_points(np.array([x for x, _ in independent[:50]]))
    proposal, (point, path), chain = (
        MarginalSampler(FamilyTarget(template)).wide_start().fitted(some, 3),
        independent[0],
        [],
    )
    for _ in range(4000):
        values = space.values_at(space.constrain(point[None]), *template.statistics.values())
        given, draws = (
            {"y": np.zeros(6), "regime_path": path},
            dict(zip(space.values, values, strict=True)),
        )
        y = family.given_latents().simulate(draws, given, rng)["y"][0]
        sampler = MarginalSampler(
            FamilyTarget(Specification(family, data.copy(data={"y": y}), template.statistics))
        )
        sampler.fine, right = 0.0, sampler.density
        sampler.density = lambda x, right=right: right(x) + x[:, 0]
        here = roots.from_points(point[None])
        population = Population(here, sampler.density(here), proposal, acceptance=0.5)
        drawn, _ = sampler.reported(*sampler.chains(population, 1, 1, rng, lambda _: None))
        point, path = drawn["point"][0, 0], drawn["regime_path"][0, 0]
        chain.append(features(point, path))
    assert_same_moments(chain, [features(*x) for x in independent])


@pytest.fixture(scope="module")
def short():
    """A model of ten points, with its posterior means by importance sampling from the prior."""
    priors = {"omega": pm.LogNormal.dist(-0.5, 1), "alpha": 0.1, "beta": pm.Uniform.dist(0, 0.9)}
    model, rng, count = (
        vz.sw_garch(Y, mean="zero", initial_variance=1.0, priors=priors),
        np.random.default_rng(0),
        400_000,
    )
    omega, beta = np.sort(rng.lognormal(-0.5, 1, (count, 2))), rng.uniform(0, 0.9, count)
    stay, rows = rng.beta(5, 1, (count, 2)), np.arange(count)
    path, h = [(rng.random(count) < (1 - stay[:, 0]) / (2 - stay.sum(axis=1))).astype(int)], 1.0
    log_weights = np.zeros(count)
    for t in range(1, 10):
        path.append(np.where(rng.random(count) < stay[rows, path[-1]], path[-1], 1 - path[-1]))
        h = omega[rows, path[-1]] + 0.1 * Y[t - 1] ** 2 + beta * h
        log_weights += stats.norm.logpdf(Y[t], 0, np.sqrt(h))
    values, weights = (
        np.column_stack([np.log(omega), beta, stay, *path]),
        special.softmax(log_weights),
    )
    means = weights @ values
    return model, means, np.sqrt(weights**2 @ (values - means) ** 2)


def assert_exact(posterior, means, errors):
    stays = np.diagonal(posterior["transition"], axis1=2, axis2=3)
    parts = [
        np.log(posterior["omega"]),
        posterior["beta"].values[..., None],
        stays,
        posterior["regime_path"],
    ]
    draws = np.moveaxis(np.concatenate(parts, axis=-1), -1, 0)
    distances = (draws.mean(axis=(1, 2)) - means) / np.hypot([az.mcse(x) for x in draws], errors)
    assert np.abs(distances).max() < 4


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "blocks", "gibbs"])
def test_whole_sampler_gives_the_exact_posterior(short, method):
    model, means, errors = short
    result = quiet_sample(model, 3000, method, chains=2, cores=1, log_likelihood=False)
    assert_exact(result.posterior, means, errors)
    assert "regime_path" not in " ".join(vz.summary(result).index)
    row = vz.zero_variance(result).loc["beta"]
    assert abs(row["zv_mean"] - means[2]) < 4 * np.hypot(row["zv_mcse"], errors[2])


@pytest.mark.parametrize(
    ("keywords", "title"), [({}, "tempering"), ({"target_accept": 0.9}, "block Gibbs")]
)
def test_the_default_takes_the_keywords_of_blocks(short, keywords, title):
    result = short_sample(short[0], 20, tune=20, chains=1, keep_paths=False, **keywords)
    assert result.posterior.attrs["sampler"] == title
    assert "regime_path" not in result.posterior


@pytest.mark.slow
def test_plain_pymc_picks_the_steps_up(short):
    model, means, errors = short
    plain = pm.sample(3000, model=model, random_seed=1, progressbar=False, cores=2, chains=2)
    assert "path_moves" in plain.sample_stats
    assert_exact(plain.posterior, means, errors)
    assert np.isfinite(vz.criteria(plain, model=model)).all()
    prior = pm.sample_prior_predictive(2000, model=model, random_seed=1)
    assert stats.binomtest(int(prior.prior["regime_path"][..., 3].sum()), 2000).pvalue > 1e-3
    predicted = pm.sample_posterior_predictive(
        plain.isel(draw=slice(5)), model=model, progressbar=False
    )
    assert np.isfinite(predicted.posterior_predictive["y"]).all()


@pytest.mark.slow
def test_collapsed_maximum_likelihood_converges_and_says_what_it_is():
    model, _, truth = gasparini(vz.sw_garch, seed=1)
    with pytest.warns(vz.ApproximationWarning, match="approximate"):
        result = vz.fit_ml(model)
    assert result.converged
    assert result.approximate
    errors = result.std_errors()
    assert all((abs(result.params[k] - np.array(truth[k])) < 4 * errors[k]).all() for k in truth)


def gasparini(factory, seed):
    """Tables 6.1 and 6.3 of Gasparini (2013), whose λ = 0.7 is a skew of 1 / 0.7."""
    truth = {"omega": [0.05, 0.15], "alpha": 0.08, "beta": 0.2}
    if factory is vz.sw_aparch:
        truth = {"omega": [0.05, 0.25], "alpha": 0.1, "gamma": 0.3, "beta": 0.06, "delta": 2.0}
    truth |= {"transition": [[0.994, 0.006], [0.008, 0.992]], "skew": 1 / 0.7}
    keywords = {"dist": "asym_laplace", "mean": "zero"}
    data = vz.simulate(factory, truth, 2500, random_seed=seed, **keywords)
    # The learned priors are for real returns, whose beta is nowhere near these.
    return factory(data["y"], priors="wide", **keywords), data, truth


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("factory", [vz.sw_garch, vz.sw_aparch])
def test_gasparinis_designs_are_recovered(factory, seed):
    model, data, truth = gasparini(factory, seed)
    result = quiet_sample(model)
    table = vz.summary(result)
    distances = (table["mean"] - np.concatenate([np.ravel(x) for x in truth.values()])) / table[
        "sd"
    ]
    correct = (vz.regime_probabilities(result).argmax("regime") == data["regime"]).mean().item()
    print(
        factory.__name__,
        table[["r_hat"]].max().item(),
        table["ess_bulk"].min(),
        distances.abs().max(),
        correct,
        table.loc["transition[1, 1]", ["mean", "sd"]].tolist(),
    )
    assert table["r_hat"].max() <= 1.01
    assert table["ess_bulk"].min() >= 400
    # With alpha small, the data say little of the terms that multiply or follow it.
    assert_recovered(result, truth, weak=["beta", "gamma", "delta"])
    assert table.loc["transition[1, 1]", "sd"] < 0.01
    assert correct >= 0.85
    plain = quiet_sample(vz.garch(data["y"], dist="asym_laplace", mean="zero"))
    assert vz.compare({"garch": plain, "switching": result}).index[0] == "switching"


def test_a_latent_path_is_not_sampled_alone():
    fixed = {"omega": [0.05, 0.3], "alpha": 0.1, "beta": 0.7, "transition": np.full((2, 2), 0.5)}
    for model in (
        vz.sw_garch(Y, mean="zero", priors=fixed),
        vz.sv(Y, mean="zero", priors={"level": 0, "phi": 0.9, "sigma": 0.2}),
    ):
        with pytest.raises(vz.InputError, match="fixes every parameter"):
            quiet_sample(model)
