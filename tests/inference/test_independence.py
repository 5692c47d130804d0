import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import signal, stats

import volzoo as vz
from tests.helpers import (
    assert_same_moments,
    assert_same_posterior,
    in_a_new_process,
    quiet_sample,
    short_sample,
)
from volzoo.core.specification import Specification, specification_of
from volzoo.inference.diagnostics.pareto import pareto_k
from volzoo.inference.diagnostics.rank_diagnostics import r_hat_and_ess
from volzoo.inference.points import point_at
from volzoo.inference.samplers.base import labelled_statistics
from volzoo.inference.samplers.importance_fit import importance_fit
from volzoo.inference.samplers.independence import Independence
from volzoo.inference.samplers.population import Population, tempered
from volzoo.inference.samplers.roots import Roots
from volzoo.inference.samplers.student_mixture import DEGREES, StudentMixture
from volzoo.inference.samplers.tempering import Tempering
from volzoo.inference.target import FamilyTarget
from volzoo.parameters.prior_draws import draw_prior

pytestmark = pytest.mark.filterwarnings("ignore:The data never clearly visit")

MIXTURE = StudentMixture(
    np.array([0.3, 0.7]),
    np.array([[0.0, 1.0], [2.0, -1.0]]),
    np.array([[[1.0, 0.0], [0.8, 0.5]], [[0.4, 0.0], [-0.2, 2.0]]]),
)
BRIEF = {"log_likelihood": False, "cores": 1}


def test_the_mixture_is_scipys_and_its_local_moves_leave_it_as_it_is():
    rng = np.random.default_rng(0)
    parts = [
        stats.multivariate_t(centre, root @ root.T, DEGREES, seed=rng)
        for centre, root in zip(MIXTURE.centres, MIXTURE.roots, strict=True)
    ]
    points = moved = MIXTURE.draw(20_000, rng)
    log_densities = 0.3 * parts[0].pdf(points) + 0.7 * parts[1].pdf(points)
    np.testing.assert_allclose(MIXTURE.log_density(points), np.log(log_densities))
    for _ in range(10):
        moved = MIXTURE.nearby(moved, rng.random(len(points)), rng)
    theirs = MIXTURE.log_density(np.vstack([parts[0].rvs(6000), parts[1].rvs(14_000)]))
    for ours in (points, moved):
        assert stats.ks_2samp(MIXTURE.log_density(ours), theirs).pvalue > 1e-3


def test_cube_roots_keep_a_density_normalised():
    roots = Roots(np.array([True, False, False]), np.array([False, True, False]))
    density = roots.density(lambda x: stats.logistic.logpdf(x).sum(axis=1))
    axes = np.linspace(-0.1, 1.1, 121), np.linspace(-0.2, 6, 125), np.linspace(-15, 15, 31)
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    assert np.exp(density(grid)).sum() * 0.01 * 0.05 == pytest.approx(1, abs=1e-3)
    points = np.array([[-4.0, 2.0, 0.3]])
    np.testing.assert_allclose(roots.to_points(roots.from_points(points))[0], points)


def test_tempering_weighs_modes_that_no_chain_could_cross_between():
    def density(x):
        narrow = np.log(0.2) + stats.norm.logpdf(x, -2, 0.1).sum(axis=1)
        return np.logaddexp(narrow, np.log(0.8) + stats.norm.logpdf(x, 2, 0.3).sum(axis=1))

    rng, start = np.random.default_rng(0), StudentMixture.around(np.zeros((1, 3)), 2 * np.eye(3))
    population = tempered(density, start, 2000, 2, 6, rng)
    for _ in range(3):
        population = population.adapt_proposal(density, 4, 6, rng)
    share = (population.points[:, 0] < 0).mean()
    assert abs(share - 0.2) < 4 * np.sqrt(0.2 * 0.8 / 2000)


@pytest.mark.parametrize("share", [0.05, 0.5, 0.9])
def test_importance_fit_keeps_a_narrow_mode_that_flattening_would_lose(share):
    def density(x):
        narrow = np.log(share) + stats.norm.logpdf(x, -2, 0.01).sum(axis=1)
        return np.logaddexp(narrow, np.log1p(-share) + stats.norm.logpdf(x, 2, 0.5).sum(axis=1))

    start = StudentMixture.around(
        np.outer([-2, 2], np.ones(6)), np.outer([0.02, 1], np.eye(6)).reshape(2, 6, 6)
    )
    population = importance_fit(density, start, 2000, np.random.default_rng(0))
    error = np.sqrt(share * (1 - share) / 2000)
    assert (population.points[:, 0] < -1.5).mean() == pytest.approx(share, abs=4 * error)
    assert population.acceptance > 0.5


@pytest.mark.slow
def test_the_long_tail_of_bitcoins_omega_is_that_of_nuts(reference):
    y = vz.log_returns(reference("bitcoin.csv", dated=True)["close"])["2019":"2020"]
    model = vz.gjr_garch(y, dist="t", priors="wide")
    runs = [quiet_sample(model, method="independence", random_seed=x, **BRIEF) for x in range(30)]
    draws = [x.posterior["omega"].values for x in runs]
    nuts = quiet_sample(model, 15_000, "nuts", target_accept=0.95, **BRIEF)
    assert_same_posterior(np.concatenate(draws), nuts.posterior["omega"].values)
    reported = np.sqrt(np.mean([az.mcse(x) ** 2 for x in draws]))
    assert np.std([x.mean() for x in draws], ddof=1) == pytest.approx(reported, rel=0.4)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("kind", [Independence, Tempering])
def test_gewekes_joint_distribution(kind):
    rng = np.random.default_rng(0)
    template = specification_of(
        vz.garch(rng.standard_normal(40), initial_variance=1.0, priors="wide")
    )
    family, space, roots = (
        template.family,
        template.family.space,
        kind(FamilyTarget(template)).roots,
    )
    prior = [point_at(template, draw_prior(space, template.statistics, rng)) for _ in range(1000)]
    proposal = (
        kind(FamilyTarget(template)).wide_start().fitted(roots.from_points(np.array(prior[:50])), 3)
    )
    point, chain, data = prior[0][None], [], template.data.isel(time=slice(4))
    for _ in range(3000):
        values = space.values_at(space.constrain(point), *template.statistics.values())
        draws = dict(zip(space.values, values, strict=True))
        y = family.simulate(draws, {"y": np.zeros(4)}, rng)["y"][0]
        specification = Specification(family, data.copy(data={"y": y}), template.statistics)
        sampler = kind(FamilyTarget(specification))
        here = roots.from_points(point)
        chains = Population(here, sampler.density(here), proposal, acceptance=0.3)
        ends = sampler.advanced(chains, next(sampler.offers(chains, 1, 1, rng)), rng)[0]
        chain.append((point := roots.to_points(ends[:, 0])[0])[0])
    assert_same_moments(chain, prior)


@pytest.mark.parametrize("method", ["independence", "tempering"])
def test_a_posterior_that_leans_on_a_bound_equals_quadrature(returns, method):
    fixed = {"omega": 0.04, "gamma": 0.3, "beta": 0.8, "alpha": pm.Uniform.dist(0, 0.05)}
    model = vz.gjr_garch(returns, mean="zero", priors=fixed)
    alpha = xr.DataArray((np.arange(500) + 0.5) / 10_000, dims="point")
    log_densities = vz.loglik(model, {"alpha": alpha}).sum("time")
    row = vz.summary(quiet_sample(model, method=method, **BRIEF)).loc["alpha"]
    mean = np.average(alpha, weights=np.exp(log_densities - log_densities.max()))
    assert abs(row["mean"] - mean) < 4 * row["mcse"]


def test_independence_agrees_with_nuts_and_reports_its_proposal(returns, idata):
    ours = quiet_sample(vz.gjr_garch(returns, dist="t"), method="independence")
    for name, draws in idata.posterior.items():
        assert_same_posterior(draws.squeeze(), ours.posterior[name].squeeze())
    attrs = ours.posterior.attrs
    assert attrs["sampler"] == "independence"
    assert attrs["acceptance"] == pytest.approx(ours.sample_stats["acceptance_rate"].mean())
    assert attrs["pareto_k"] <= 0.7
    assert idata.posterior.attrs["sampler"] == "NUTS"
    assert (vz.zero_variance(ours).index == vz.zero_variance(idata).index).all()


def test_a_poor_proposal_hands_over_to_nuts(returns, monkeypatch):
    monkeypatch.setattr(StudentMixture, "fitted", lambda self, *_: self.widened(3))
    with pytest.warns(UserWarning, match="handed over to NUTS.*acceptance 0.0.*Pareto k"):
        idata = quiet_sample(vz.garch(returns), method="independence", **BRIEF)
    assert idata.posterior.attrs["sampler"] == "NUTS"
    assert idata.posterior["beta"].mean() == pytest.approx(0.8, abs=0.05)


def test_what_independence_cannot_take_goes_to_another_sampler(returns):
    with pm.Model() as own:
        pm.Normal("y", pm.Normal("mu", shape=50), 1, observed=returns.to_numpy()[:50])
    cases = [
        (own, {}, "NUTS: it suits at most 40 parameters, not 50"),
        (vz.garch(returns[:300]), {"target_accept": 0.9}, "NUTS: it does not take 'target_accept'"),
        (vz.lstar(returns[:300], 1, 1), {}, "collapsed Gibbs: no fitted proposal"),
    ]
    for model, keywords, message in cases:
        with pytest.warns(UserWarning, match=f"handed over to {message}"):
            short_sample(model, 200, "independence", **BRIEF, **keywords)
    with pytest.raises(vz.InputError, match="method"):
        vz.sample(vz.sv(returns), method="independence")


def test_a_default_run_extends_itself_and_others_do_not(returns):
    # Two steps of tuning leave NUTS with a useless step size.
    model, keywords = vz.garch(returns[:400]), BRIEF | {"tune": 2, "chains": 2}
    extended = quiet_sample(model, **keywords)
    assert extended.posterior.attrs["sampler"] == "tempering"
    assert extended.posterior.sizes["draw"] == 1000
    assert vz.summary(extended)["r_hat"].max() <= 1.01
    for change in ({"extend": False}, {"method": "nuts"}, {"draws": 500}):
        with pytest.warns(vz.ConvergenceWarning):
            assert quiet_sample(model, **keywords | change).posterior.attrs["sampler"] == "NUTS"


def test_a_run_that_never_converges_stops_at_its_bound_and_warns(returns, monkeypatch):
    efforts = []

    def stuck(self, plan):
        efforts.append(self.effort)
        shape = plan.chains, plan.draws, 5
        points = plan.rng.normal(np.arange(plan.chains)[:, None, None], 0.1, shape)
        return {"point": points}, labelled_statistics({}, plan.chains, plan.draws)

    monkeypatch.setattr(Tempering, "run", stuck)
    with pytest.warns(vz.ConvergenceWarning) as caught:
        quiet_sample(vz.switching_variance(returns[:200]), **BRIEF)
    assert any("R-hat" in str(x.message) for x in caught)
    assert efforts == [1, 2, 5, 12]


@pytest.mark.slow
@pytest.mark.parametrize(
    "factory", [vz.ms_garch, vz.sw_garch, vz.sv_lstar, lambda y: vz.lstar(y, 2, 1)]
)
def test_hard_posteriors_converge_and_two_seeds_agree(factory):
    model = factory(vz.datasets.nasdaq()[:1200])
    first, second = (
        vz.summary(quiet_sample(model, chains=2, random_seed=seed, **BRIEF)) for seed in (1, 2)
    )
    for table in (first, second):
        assert table["r_hat"].max() <= 1.01
        assert table["ess_bulk"].min() >= 400
    assert (abs(first["mean"] - second["mean"]) < 4 * np.hypot(first["mcse"], second["mcse"])).all()


@pytest.mark.parametrize("shape", [(4, 1000), (2, 51), (2, 8), (3, 9)])
def test_rank_diagnostics_are_arvizs(shape):
    noise = np.random.default_rng(0).standard_normal(shape)
    chains = [signal.lfilter([1], [1, -x], noise) for x in (0, 0.5, -0.7, 0.99, 1)]
    chains.append(chains[1].round())
    r_hat, ess = r_hat_and_ess(np.stack(chains, axis=-1))
    np.testing.assert_allclose(r_hat, [az.rhat(x) for x in chains])
    np.testing.assert_allclose(ess, [az.ess(x) for x in chains])


def test_pareto_k_finds_a_known_tail():
    for k in (0.2, 0.9):
        weights = stats.genpareto.rvs(k, size=200_000, random_state=np.random.default_rng(0))
        assert pareto_k(np.log(weights)) == pytest.approx(k, abs=4 * (1 + k) / np.sqrt(1341))


@pytest.mark.slow
def test_a_first_fit_imports_only_what_it_needs(tmp_path):
    heavy = ("arch", "statsmodels", "matplotlib", "nutpie", "arviz", "scipy.stats")
    code = f"""
        import sys
        y = vz.datasets.sp500("2015", "2017")
        assert "pymc" not in sys.modules
        idata = vz.sample(vz.gjr_garch(y), method="independence", random_seed=1, progressbar=False)
        print([name for name in {heavy} if name in sys.modules])
        vz.save(idata, {str(tmp_path / "fit.nc")!r})
    """
    assert in_a_new_process(code).stdout.strip() == "[]"
    # Loading finds the model's classes though no factory has been used.
    code = f"print(len(vz.volatility(vz.load({str(tmp_path / 'fit.nc')!r}))))"
    assert int(in_a_new_process(code).stdout) == len(vz.datasets.sp500("2015", "2017"))


@pytest.mark.slow
def test_nuts_does_not_wait_for_arviz_and_leaves_it_whole():
    code = """
        import sys
        model = vz.garch(vz.datasets.sp500("2015", "2017"))
        idata = vz.sample(model, random_seed=1, progressbar=False)
        print([name for name in ("arviz", "matplotlib", "statsmodels") if name in sys.modules])
        import arviz, nutpie
        print(len(arviz.summary(idata)), sys.modules["nutpie.sample"].arviz.ess is arviz.ess)
    """
    assert in_a_new_process(code).stdout.split() == ["[]", "4", "True"]
