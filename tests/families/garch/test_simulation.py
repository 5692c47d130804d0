import numpy as np
import pytest
import xarray as xr
from scipy import stats

import volzoo as vz
from tests.families.garch import loops
from tests.families.garch.test_likelihood import BASE, each


def implied(model, params):
    posterior = {
        name: (("chain", "draw", *[f"{name}_lag"] * np.ndim(value)), [[value]])
        for name, value in params.items()
    }
    tree = xr.DataTree.from_dict({"posterior": xr.Dataset(posterior)})
    return {name: x.item() for name, x in vz.properties(tree, model=model).items()}


@pytest.mark.quick_cases(10)
@each
def test_simulated_series_follow_their_equation(name, keywords, params):
    keywords = keywords | {"initial_variance": 1.5}
    data = vz.simulate(getattr(vz, name), params, steps=40, random_seed=1, **keywords)
    shared = {"dist", "exog", "variance_exog", "initial_variance"} & set(keywords)
    _, variances = loops.paths(name, data["y"].values, params, **{k: keywords[k] for k in shared})
    ratios = data["variance"].values / variances
    # Longer lags start differently, which is forgotten; unstandardised innovations scale h.
    wanted = (0.8**2 + 0.8**-2) / 2 if keywords.get("dist") == "unstandardised_laplace" else 1
    np.testing.assert_allclose(ratios[-3:], wanted, rtol=1e-3)


def test_simulated_innovations_have_their_distribution():
    shape = {"nu": 5, "skew": 0.8}
    data = vz.simulate(vz.garch, BASE | shape, steps=20_000, dist="skew_t", random_seed=1)
    z = (data["y"] - data["mean"]) / np.sqrt(data["variance"])
    assert stats.kstest(z, lambda x: vz.innovations.get("skew_t").cdf(x, **shape)).pvalue > 1e-3


def test_seed_fixes_the_series():
    first, again, other = (vz.simulate(vz.garch, BASE, 5, random_seed=seed) for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


def test_garch_properties_have_their_closed_forms(returns):
    result = implied(vz.garch(returns), BASE)
    assert result == pytest.approx(
        {
            "persistence": 0.7,
            "half_life": np.log(0.5) / np.log(0.7),
            "unconditional_variance": 0.2 / 0.3,
            "kurtosis": 3 * (1 - 0.7**2) / (1 - 0.7**2 - 2 * 0.1**2),
        }
    )


def test_moments_that_do_not_exist_are_infinite(returns):
    assert implied(vz.garch(returns), BASE | {"alpha": 0.39})["kurtosis"] == np.inf
    assert implied(vz.garch(returns, dist="t"), BASE | {"nu": 3.5})["kurtosis"] == np.inf
    explosive = implied(vz.garch(returns, stationary=False), BASE | {"beta": 0.95})
    assert explosive["half_life"] == explosive["unconditional_variance"] == np.inf


def assert_mean(values, expected):
    batches = np.reshape(values, (100, -1)).mean(axis=1)
    assert abs(batches.mean() - expected) < 4 * stats.sem(batches)


def test_higher_order_gjr_moments_equal_a_long_simulation(returns):
    keywords = {"p": 2, "q": 2, "dist": "skew_normal", "mean": "zero"}
    params = {
        "omega": 0.2,
        "alpha": [0.03, 0.05],
        "gamma": [0.12, 0.05],
        "beta": [0.3, 0.3],
        "skew": 0.7,
    }
    result = implied(vz.gjr_garch(returns, **keywords), params)
    y = vz.simulate(vz.gjr_garch, params, 2_000_000, random_seed=1, **keywords)["y"].values
    assert_mean(y**2, result["unconditional_variance"])
    assert_mean(y**4, result["kurtosis"] * result["unconditional_variance"] ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "extra", "level"),
    [
        ("aparch", {"gamma": 0.5, "delta": 1.3}, lambda h: h**0.65),
        ("egarch", {"gamma": -0.2}, np.log),
        ("log_garch", {}, np.log),
    ],
)
def test_long_run_level_equals_a_long_simulation(returns, name, extra, level):
    factory, params = getattr(vz, name), BASE | extra | {"nu": 6, "skew": 0.7}
    result = implied(factory(returns, dist="skew_t"), params)
    data = vz.simulate(factory, params, 500_000, random_seed=1, dist="skew_t")
    assert_mean(level(data["variance"].values), level(result["unconditional_variance"]))
