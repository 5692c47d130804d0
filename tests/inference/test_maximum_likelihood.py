import numpy as np
import pymc as pm
import pytest
from arch import arch_model
from scipy import optimize

import volzoo as vz
from tests.families.garch import loops
from volzoo.inference import optimisers

each_method = pytest.mark.parametrize("method", ["auto", "bhhh", "scoring"])


def flat(dataset):
    return np.concatenate([np.ravel(x) for x in dataset.values()])


def assert_digits(values, printed, digits):
    unit = 10.0 ** (np.floor(np.log10(np.abs(printed))) - digits + 1)
    assert (np.abs(values - printed) <= unit / 2).all(), (values, printed)


@each_method
def test_fiorentini_calzolari_panattoni_benchmark(reference, method):
    result = vz.fit_ml(vz.garch(reference("dem_gbp.csv")["return_pct"]), method)
    assert result.converged
    assert_digits(flat(result.params), [-0.00619041, 0.0107613, 0.153134, 0.805974], 4)
    assert result.loglik == pytest.approx(-1106.6079, abs=5e-5)
    for kind, printed in {
        "hessian": [0.00846212, 0.00285271, 0.0265228, 0.0335527],
        "opg": [0.00843359, 0.00132298, 0.0139737, 0.0165604],
        "sandwich": [0.00918935, 0.00649319, 0.0535317, 0.0724614],
    }.items():
        assert_digits(flat(result.std_errors(kind)), printed, 3)


def test_laurents_aparch_benchmark(reference):
    result = vz.fit_ml(vz.aparch(reference("nikkei_laurent.csv")["return_pct"]))
    printed = [0.04016, 0.04028, 0.15189, 0.46892, 0.84713, 1.33403]
    np.testing.assert_allclose(flat(result.params), printed, atol=1e-4, rtol=0)
    assert result.loglik == pytest.approx(-6549.4575, abs=1e-4)


def test_egarch_benchmark(reference):
    result = vz.fit_ml(vz.egarch(reference("dem_gbp.csv")["return_pct"]))
    printed = [-0.011679, -0.126339, 0.333056, -0.038458, 0.912654]
    np.testing.assert_allclose(flat(result.params), printed, atol=1e-3, rtol=0)


@each_method
@pytest.mark.parametrize(
    ("name", "theirs"),
    [("garch", {"dist": "t"}), ("gjr_garch", {"o": 1}), ("egarch", {"vol": "EGARCH", "o": 1})],
)
def test_agrees_with_arch_from_the_same_start(name, theirs, method):
    y = vz.datasets.wti("2005", "2012")
    peer = arch_model(y, mean="Zero", **theirs).fit(disp="off", tol=1e-12)
    first = peer.conditional_volatility.iloc[0] ** 2
    model = getattr(vz, name)(
        y, mean="zero", dist=theirs.get("dist", "normal"), initial_variance=first
    )
    result = vz.fit_ml(model, method)
    # arch's first variance moves a little with the parameters; ours stays where its optimum left it.
    assert 0 <= result.loglik - peer.loglikelihood < 1e-3
    assert (np.abs(flat(result.params) - peer.params) < 0.03 * peer.std_err).all()
    np.testing.assert_allclose(flat(result.std_errors("sandwich")), peer.std_err, rtol=0.02)
    assert (result.aic, result.bic) == pytest.approx((peer.aic, peer.bic), abs=2e-3)


@each_method
def test_optimum_on_the_boundary(returns, method):
    result = vz.fit_ml(vz.gjr_garch(returns, dist="t"), method)
    fixed = vz.fit_ml(vz.gjr_garch(returns, dist="t", priors={"alpha": 0}))
    assert result.converged
    assert result.params["alpha"] == 0
    assert result.at_boundary == ["alpha"]
    assert np.isnan(result.std_errors()["alpha"])
    columns = ["estimate", "std_error", "lower", "upper"]
    np.testing.assert_allclose(
        result.summary().drop("alpha")[columns], fixed.summary()[columns], 1e-4
    )


def test_stationarity_binds_unless_lifted():
    params = {"mu": 0, "omega": 0.05, "alpha": 0.3, "beta": 0.76}
    y = vz.simulate(vz.garch, params, 1000, stationary=False, random_seed=1)["y"]
    bound, free = (vz.fit_ml(vz.garch(y, stationary=flag)) for flag in (True, False))
    assert bound.converged
    assert bound.at_boundary == ["beta"]
    assert vz.properties(bound)["persistence"] == pytest.approx(1)
    assert vz.properties(free)["persistence"] > 1
    assert free.loglik > bound.loglik


def test_kinked_likelihood_reaches_the_top_with_a_sensible_error(returns):
    y = returns[:300].to_numpy()
    result = vz.fit_ml(vz.garch(y, dist="laplace"))

    def loss(x):
        params = dict(zip(result.params, x, strict=True))
        return -loops.loglik("garch", y, params, "laplace").sum()

    polished = optimize.minimize(
        loss, flat(result.params), method="Nelder-Mead", options={"maxfev": 150}
    )
    assert result.converged
    assert result.loglik > -polished.fun - 1e-3
    long = vz.fit_ml(vz.garch(returns, dist="laplace"))
    assert 0.5 < long.std_errors()["mu"] / long.std_errors("opg")["mu"] < 2


def test_expected_information_has_engles_closed_form(returns):
    y = returns.to_numpy()
    result = vz.fit_ml(vz.arch(y, mean="zero"))
    design = np.column_stack([np.ones(len(y)), np.r_[np.mean(y**2), y[:-1] ** 2]])
    scaled = design / (design @ flat(result.params))[:, None]
    np.testing.assert_allclose(
        result.covariance("expected"), np.linalg.inv(scaled.T @ scaled / 2), 1e-4
    )


def test_any_unit_gives_the_same_estimates(returns):
    percent, decimal = (vz.fit_ml(vz.garch(returns * unit, ar=1)) for unit in (1, 0.01))
    np.testing.assert_allclose(
        flat(decimal.params) / [0.01, 1, 1e-4, 1, 1], flat(percent.params), 1e-5
    )


@pytest.mark.filterwarnings("ignore:Maximum likelihood ignores priors")
def test_priors_play_no_part_and_a_start_may_be_given(returns):
    plain = vz.fit_ml(vz.garch(returns))
    model = vz.garch(returns, priors={"beta": pm.Uniform.dist(0.1, 0.2)})
    again = vz.fit_ml(model, initial=plain.params, starts=1)
    assert again.iterations == 0
    assert again.loglik == pytest.approx(plain.loglik)


def test_failure_to_converge_is_reported(returns, monkeypatch):
    monkeypatch.setattr(optimisers, "_MOST_ITERATIONS", 1)
    with pytest.warns(vz.ConvergenceWarning, match="did not converge"):
        assert not vz.fit_ml(vz.garch(returns), "bhhh").converged
