import tracemalloc

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special

import volzoo as vz
from tests.families.correlation import plain
from tests.helpers import assert_same_posterior, convergence_ignored, quiet_sample, short_sample
from volzoo.families.correlation import second_step, single_assets, target

QUICK = {"chains": 2, "cores": 1}


def simulated(assets, steps, **more):
    truth = plain.design(assets) | more
    form = {"dist": "t"} if "nu" in more else {}
    y = vz.simulate(vz.dcc, truth, steps, random_seed=1, **form)["y"].to_pandas()
    return truth, y.set_axis(pd.bdate_range("2015", periods=steps)).add_prefix("s")


@pytest.fixture(scope="module")
def wide():
    truth, y = simulated(45, 400, nu=8.0, dcc_alpha=0.02)
    return truth, y, short_sample(vz.dcc(y, dist="t"), 100, margin_draws=8, **QUICK)


@pytest.mark.slow
def test_a_margin_is_the_fit_of_its_asset_alone_on_its_own_days():
    y = simulated(3, 500)[1].mask(np.outer(np.arange(500) < 150, [0, 1, 0]) > 0)
    priors = {"mu": pm.Normal.dist([0, 0.3, 0], [1, 0.02, 1]), "gamma": [0.0, 0.1, 0.05]}
    cut = quiet_sample(vz.dcc(y, priors=priors), method="two_step", margin_draws=4, cores=1)
    alone = quiet_sample(
        vz.gjr_garch(y["s1"].dropna(), priors={"mu": pm.Normal.dist(0.3, 0.02), "gamma": 0.1})
    )
    for name in ("mu", "omega", "beta"):
        assert_same_posterior(cut.posterior[name].sel(asset="s1"), alone.posterior[name])


@pytest.mark.slow
@pytest.mark.parametrize(("cheap", "affordable"), [(np.inf, np.inf), (0, np.inf), (0, 0)])
def test_the_correlation_step_equals_quadrature(cheap, affordable, monkeypatch):
    """By an importance sample for each draw, by the pilot's, and by a normal distribution."""
    monkeypatch.setattr(second_step, "_CHEAP", cheap)
    monkeypatch.setattr(second_step, "_AFFORDABLE", affordable)
    truth, y = simulated(8, 1000)
    known = {k: x for k, x in truth.items() if not k.startswith("dcc_") and k != "mu"}
    model = vz.dcc(y, priors=known | {"mu": pm.Normal.dist(truth["mu"], 1e-6), "default": "wide"})
    draws = quiet_sample(
        model, 500, "two_step", margin_draws=5, log_likelihood=False, **QUICK
    ).posterior
    grids = {
        k: np.linspace(
            *np.quantile(draws[k], [0.5]) + 5 * draws[k].std().item() * np.array([-1, 1]), 21
        )
        for k in ("dcc_alpha", "dcc_beta")
    }
    log_densities = [
        [
            vz.loglik(model, truth | {"dcc_alpha": a, "dcc_beta": b}).sum()
            if a + b < 1
            else -np.inf
            for b in grids["dcc_beta"]
        ]
        for a in grids["dcc_alpha"]
    ]
    for axis, (name, grid) in enumerate(grids.items()):
        weights = special.softmax(log_densities).sum(axis=1 - axis)
        sd = np.sqrt(weights @ (grid - weights @ grid) ** 2)
        assert draws[name].mean() == pytest.approx(weights @ grid, abs=4 * sd / np.sqrt(500))
        assert draws[name].std() == pytest.approx(sd, rel=4 / np.sqrt(2 * 500))


@pytest.mark.parametrize("periods", [60, 150, 5000])
def test_shrinkage_comes_near_the_best_choice_of_eigenvalues(periods):
    truth = np.repeat([1.0, 3.0, 10.0], [20, 40, 40])
    x = np.random.default_rng(0).normal(size=(periods, 100)) * np.sqrt(truth)
    vectors = np.linalg.eigh(sample := x.T @ x / periods)[1]
    best = (vectors * (truth @ vectors**2)) @ vectors.T
    plain_loss, ours, least = (
        ((m - np.diag(truth)) ** 2).sum() for m in (sample, target.shrunk(sample, periods), best)
    )
    assert ours - least < (0.1 if periods < 5000 else 0.25) * (plain_loss - least)


def test_the_target_allows_for_missing_scores():
    truth, rng = plain.design(4)["correlation"], np.random.default_rng(0)
    seen = rng.random((20_000, 4)) < 0.6
    scores = rng.multivariate_normal(np.zeros(4), truth, 20_000) * seen
    np.testing.assert_allclose(
        target.shrunk_target(scores, seen), truth, atol=4 / np.sqrt(0.36 * 20_000)
    )


@pytest.mark.slow
def test_many_assets_take_two_steps_and_every_function_works(wide, tmp_path):
    truth, y, idata = wide
    assert "cut" in idata.posterior.attrs["sampler"]
    assert idata.posterior["dcc_beta"].mean() == pytest.approx(truth["dcc_beta"], abs=0.1)
    vz.save(idata, tmp_path / "fit.nc")
    loaded = vz.load(tmp_path / "fit.nc")
    paths = vz.forecast(loaded, 5, y[-2:].to_numpy(), random_seed=1)
    risk, weights = (
        vz.value_at_risk(paths, weights=1 / 45, cumulative=True),
        vz.optimal_portfolio(paths),
    )
    whole = vz.correlations(loaded, end="2016-01-29", start="2015-12")
    assert risk.diff("horizon").min() > 0
    assert weights.sum() == pytest.approx(1)
    some = vz.correlations(
        loaded, assets=["s7", "s2"], start="2016-01-04", end="2016-01-08", draws=True
    )
    assert some.shape == (2, 100, 5, 2, 2)
    # The summary is of the 25 draws that are worth filtering.
    part, some = whole.sel({k: some[k] for k in whole.dims}), some[:, ::8]
    np.testing.assert_allclose(part, some.mean(["chain", "draw"]))
    np.testing.assert_allclose(
        [part.lower, part.upper], some.quantile([0.05, 0.95], ["chain", "draw"])
    )
    assert vz.plots.correlations(loaded).lines
    assert vz.residuals(loaded).std() == pytest.approx(1, abs=0.05)
    with convergence_ignored():
        assert np.isfinite(vz.criteria(loaded).astype(float).dropna()).all()
    for refused in (vz.marginal_likelihood, vz.zero_variance, vz.influence):
        with pytest.raises(vz.InputError, match="40 assets"):
            refused(loaded)


@pytest.mark.slow
def test_no_function_holds_a_matrix_for_every_day_and_draw(wide):
    tracemalloc.start()
    vz.value_at_risk(vz.forecast(wide[2], 5), weights=1 / 45)
    vz.correlations(wide[2])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 400 * 45**2 * 200 * 8 / 4


@pytest.mark.slow
def test_a_wide_backtest_scores_the_portfolio_as_a_forecast_does(wide):
    y = wide[1].mask(np.outer(np.arange(400) == 398, np.arange(45) == 3))
    known = {k: x for k, x in wide[0].items() if k not in ("mu", "nu")}
    options = {
        "fit_options": {"draws": 50, "chains": 1, "compute_convergence_checks": False},
        "executor": "serial",
        "progressbar": False,
    }
    tight = known | {"mu": pm.Normal.dist(0, 1e-6)}
    found = vz.backtest(
        vz.dcc(y, gaps="unseen", priors=tight), 3, random_seed=1, **options
    ).forecasts
    terms, _, covariances = plain.dcc(y.to_numpy(), known)
    held = y.notna().to_numpy()[-3:] / 45
    variances = np.einsum("ti,tij,tj->t", held, covariances[-3:], held)
    np.testing.assert_allclose(found["variance"][0], variances, rtol=1e-4)
    np.testing.assert_allclose(found["log_score"][0], terms[-3:], rtol=1e-4)


@pytest.mark.slow
def test_a_folder_resumes_and_repeats_nothing(tmp_path, monkeypatch):
    model = vz.dcc(simulated(3, 300)[1], dist="t", margins="t", var=1)
    settings = {"method": "two_step", "margin_draws": 2, "folder": tmp_path, "random_seed": None}
    first = short_sample(model, 40, **QUICK, **settings)
    monkeypatch.setattr(single_assets, "fit_one", None)
    monkeypatch.setattr(second_step, "Conditional", None)
    assert short_sample(model, 40, **QUICK, **settings).posterior.dataset.equals(
        first.posterior.dataset
    )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"variance": "egarch", "dist": "t"}, 'margins="t"'),
        ({"dist": "skew_t"}, 'margins="skew_t"'),
    ],
)
def test_what_two_steps_cannot_do_is_refused(keywords, message):
    with pytest.raises(vz.InputError, match=message):
        quiet_sample(vz.dcc(simulated(3, 200)[1], **keywords), method="two_step")
