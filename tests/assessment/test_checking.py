import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from arch import arch_model, unitroot
from scipy import optimize, special, stats

import volzoo as vz
from tests.helpers import quiet_sample
from volzoo.core.specification import specification_of

PARAMS = {"mu": 0.0, "omega": 0.1, "alpha": 0.05, "gamma": 0.3, "beta": 0.7}


@pytest.mark.slow
@pytest.mark.parametrize(("dist", "printed"), [("normal", 0.7719), ("t", 0.0833), ("ged", 0.1517)])
def test_evalues_are_near_paixaos(returns, dist, printed):
    fitted = quiet_sample(vz.gjr_garch(returns, dist=dist), log_likelihood=False)
    values = [float(vz.evalue(fitted, {name: 0})) for name in ("mu", "alpha", "gamma")]
    # Priors and the first variance differ, so compare as normal scores, to a third of one.
    assert abs(special.ndtri(values[0]) - special.ndtri(printed)) < 1 / 3
    assert values[1] > 0.999
    assert values[2] < 0.001


def test_evalue_of_several_values_equals_a_grid():
    # With alpha fixed at zero the data are independent normal, and the density is explicit.
    y = np.random.default_rng(0).normal(0.3, 1, 30)
    priors = {"alpha": 0, "mu": pm.Normal.dist(0, 1), "omega": pm.Exponential.dist(1)}
    fitted = quiet_sample(vz.arch(y, priors=priors), 5000)

    def log_density(mu, omega):
        return (
            -(mu**2) / 2
            - omega
            - 15 * np.log(omega)
            - 15 * (y.var() + (y.mean() - mu) ** 2) / omega
        )

    grid = log_density(np.linspace(-2, 2, 800)[:, None], np.linspace(0.05, 5, 800))
    one = -optimize.minimize_scalar(lambda omega: -log_density(0, omega), bounds=(0.1, 5)).fun
    for hypothesis, highest in [({"mu": 0}, one), ({"mu": 0.1, "omega": 1}, log_density(0.1, 1))]:
        result = vz.evalue(fitted, hypothesis)
        assert abs(result - special.softmax(grid)[grid <= highest].sum()) < 4 * result["mcse"]


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ({"beta": 1.5}, "outside the region"),
        ({"alpha": -0.1}, "outside"),
        ({"phi": 0}, "'mu', 'omega'"),
    ],
)
def test_impossible_hypotheses_are_refused(idata, hypothesis, message):
    with pytest.raises(vz.InputError, match=message):
        vz.evalue(idata, hypothesis)


def gjr_loglik(y, omega, gamma, deleted=None):
    """GJR with alpha 0.05, beta 0.6 and h₁ = 1, over arrays of omega and gamma."""
    total, h = 0.0, np.ones(np.broadcast(omega, gamma).shape)
    for t, e in enumerate(y):
        if t == deleted:
            h = omega + (0.05 + gamma / 2 + 0.6) * h
        else:
            total = total + stats.norm.logpdf(e, 0, np.sqrt(h))
            h = omega + (0.05 + gamma * (e < 0)) * e**2 + 0.6 * h
    return total


@pytest.mark.slow
def test_influence_equals_refits_without_each_observation():
    y = vz.simulate(vz.gjr_garch, PARAMS, 60, random_seed=1)["y"].values
    y[20] = -3.0
    priors = {
        "alpha": 0.05,
        "beta": 0.6,
        "omega": pm.Gamma.dist(4, 12),
        "gamma": pm.Uniform.dist(0, 0.7),
    }
    model = vz.gjr_garch(y, mean="zero", initial_variance=1.0, priors=priors)
    ours = vz.influence(quiet_sample(model, 10_000))
    omega, gamma = np.linspace(0.01, 1.5, 150)[:, None], (np.arange(50) + 0.5) * 0.7 / 50

    def log_posterior(deleted):
        return special.log_softmax(
            gjr_loglik(y, omega, gamma, deleted) + 3 * np.log(omega) - 12 * omega
        )

    whole = log_posterior(None)
    exact = [(np.exp(whole) * (whole - log_posterior(t))).sum() for t in range(60)]
    assert ours.values.argmax() == np.argmax(exact) == 20
    np.testing.assert_allclose(ours, exact, rtol=0.06)


def test_deletion_effects_equal_the_quadratic_computation():
    y = vz.simulate(vz.gjr_garch, PARAMS, 150, random_seed=2)["y"].values
    model = vz.gjr_garch(y, mean="zero", initial_variance=1.0, priors={"alpha": 0.05, "beta": 0.6})
    specification, draws = (
        specification_of(model),
        {"omega": np.array([0.2]), "gamma": np.array([0.4])},
    )
    effects = specification.family.deletion_effects(draws, specification.series)[0]
    expected = [gjr_loglik(y, 0.2, 0.4, t) - gjr_loglik(y, 0.2, 0.4) for t in range(0, 150, 7)]
    np.testing.assert_allclose(effects[::7], expected, atol=1e-4)


def test_brexit_is_the_most_influential_day(idata):
    assert vz.influence(idata, draws=1000).idxmax() == np.datetime64("2016-06-24")


def test_describe_equals_the_textbook_formulas(returns):
    table, x = vz.describe(returns, lags=5), (returns - returns.mean()).to_numpy()
    n, lags = len(x), np.arange(1, 6)
    for name, z in [("ljung_box", x), ("ljung_box_squares", x**2 - np.mean(x**2))]:
        correlations = np.array([z[k:] @ z[:-k] for k in lags]) / (z @ z)
        statistic = n * (n + 2) * np.sum(correlations**2 / (n - lags))
        assert table[[name, f"{name}_p"]].tolist() == pytest.approx(
            [statistic, stats.chi2.sf(statistic, 5)]
        )
    expected = n / 6 * (table["skewness"] ** 2 + (table["kurtosis"] - 3) ** 2 / 4)
    assert table["jarque_bera"] == pytest.approx(expected)
    peer = arch_model(x, mean="Zero").fix([0.1, 0.1, 0.8]).arch_lm_test(5)
    # arch multiplies R² by n rather than by the n - 5 rows of the regression.
    assert table["arch_lm"] == pytest.approx(peer.stat, rel=6 / n)
    assert table["adf"] == pytest.approx(unitroot.ADF(returns).stat)
    assert vz.describe(returns.cumsum())["adf_p"] > 0.05 > table["adf_p"]
    assert vz.describe(returns.to_frame()).shape == (len(table), 1)


def test_residuals_equal_archs(returns):
    result = vz.fit_ml(vz.garch(returns, dist="t"))
    peer = arch_model(returns, dist="t").fix([x.item() for x in result.params.values()])
    z, nu = peer.std_resid[200:], result.params["nu"].item()
    np.testing.assert_allclose(vz.residuals(result)[200:], z, atol=1e-9)
    np.testing.assert_allclose(
        vz.residuals(result, "pit")[200:], stats.t.cdf(z / np.sqrt(1 - 2 / nu), nu)
    )


def test_diagnose_passes_the_true_model_and_catches_wrong_ones():
    y = vz.simulate(vz.gjr_garch, PARAMS | {"nu": 5}, 6000, dist="t", random_seed=1)["y"]

    def p_values(model):
        return vz.diagnose(vz.fit_ml(model))["p_value"]

    assert p_values(vz.gjr_garch(y, dist="t")).min() > 1e-3
    assert p_values(vz.gjr_garch(y))["uniformity"] < 1e-3
    assert p_values(vz.garch(y, dist="t"))["joint_bias"] < 1e-3
    assert p_values(vz.arch(y, dist="t"))[["arch_lm", "ljung_box_squares"]].max() < 1e-3


def test_select_order_finds_the_true_orders_and_survives_failures():
    params = {"mu": 0, "ar": 0.3, "omega": 0.1, "alpha": 0.15, "beta": 0.75}
    y = vz.simulate(vz.garch, params, 3000, ar=1, random_seed=1)["y"]
    table = vz.select_order(y, ar=range(3), p=[0, 1], q=[0, 1])
    assert table.index[0] == (1, 1, 1)
    assert table.loc[(1, 1, 1), "insignificant"] == "mu"
    assert table.loc[(2, 1, 1), "insignificant"] == "mu, ar[2]"
    assert table["error"].iloc[-6:].str.contains("p must be").all()
    with pytest.raises(vz.InputError, match="constant"):
        vz.select_order(np.ones(100))


def test_leave_future_out_equals_the_closed_form():
    # Known variance and a normal prior make each predictive density normal.
    y = np.random.default_rng(0).normal(0.5, 1, 40)
    priors = {"alpha": 0, "omega": 1, "mu": pm.Normal.dist(0, 1)}
    fitted = quiet_sample(vz.arch(y, priors=priors))
    exact = [
        stats.norm.logpdf(y[t], y[:t].sum() / (t + 1), np.sqrt(1 + 1 / (t + 1)))
        for t in range(20, 40)
    ]
    result = vz.lfo_cv(fitted, 20, random_seed=1)
    np.testing.assert_allclose(result.elpd_i, exact, atol=0.05)
    wrong = quiet_sample(vz.arch(y, priors=priors | {"omega": 25}))
    assert (
        az.compare({"wrong": vz.lfo_cv(wrong, 20, random_seed=1), "right": result}).index[0]
        == "right"
    )


def test_the_future_changes_no_earlier_predictive_density(returns):
    past = specification_of(vz.garch(returns[:100]))
    draws = {name: np.array([PARAMS[name]]) for name in past.family.space.names}
    longer = past.family.paths(draws, {"y": returns.to_numpy()}, ["loglik"], fitted=past.series)
    alone = vz.loglik(vz.garch(returns[:100]), xr.Dataset({k: x[0] for k, x in draws.items()}))
    np.testing.assert_allclose(longer["loglik"][0, :100], alone)
