import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import volzoo as vz
from tests.helpers import at

# Tables 24 and 25 of Paixão (2021).
NAMES = ["dow_jones", "dax", "sensex", "ftse100", "nikkei225", "cac40", "nifty50", "ibovespa"]
MEAN = pd.Series([0.06356, 0.06914, 0.06846, 0.03486, 0.06076, 0.04901, 0.06890, 0.04794], NAMES)
COVARIANCE = pd.DataFrame(
    [
        [0.19614, 0.19119, 0.07104, 0.14932, 0.05083, 0.19389, 0.07203, 0.19229],
        [0.19119, 0.51756, 0.18946, 0.33369, 0.12868, 0.47239, 0.19153, 0.22837],
        [0.07104, 0.18946, 0.51077, 0.15265, 0.13807, 0.18715, 0.51354, 0.13514],
        [0.14932, 0.33369, 0.15265, 0.34062, 0.10626, 0.34850, 0.15394, 0.19974],
        [0.05083, 0.12868, 0.13807, 0.10626, 0.46393, 0.12939, 0.13926, 0.06051],
        [0.19389, 0.47239, 0.18715, 0.34850, 0.12939, 0.51354, 0.18807, 0.24352],
        [0.07203, 0.19153, 0.51354, 0.15394, 0.13926, 0.18807, 0.52270, 0.13825],
        [0.19229, 0.22837, 0.13514, 0.19974, 0.06051, 0.24352, 0.13825, 0.82590],
    ],
    NAMES,
    NAMES,
)


@pytest.mark.parametrize("unit", [1, 0.01, 100])
def test_paixaos_weights(unit):
    weights = vz.optimal_portfolio(unit * MEAN[::-1], unit**2 * COVARIANCE, 1 / unit)
    assert weights[weights > 0].round(4).to_dict() == {
        "dow_jones": 0.6491,
        "sensex": 0.1504,
        "nikkei225": 0.2005,
    }


def test_short_sales_give_the_closed_form():
    tangent, least = (np.linalg.solve(COVARIANCE, x) for x in (MEAN, np.ones(8)))
    expected = tangent / 6 + (1 - tangent.sum() / 6) * least / least.sum()
    np.testing.assert_allclose(
        vz.optimal_portfolio(MEAN, COVARIANCE, 3, short_sales=True), expected, atol=1e-5
    )


def test_bounded_weights_meet_the_optimality_conditions():
    weights = vz.optimal_portfolio(MEAN, COVARIANCE, bounds=(0.02, 0.3))
    gains, low, high = (
        MEAN - 2 * COVARIANCE @ weights,
        np.isclose(weights, 0.02),
        np.isclose(weights, 0.3),
    )
    assert weights.sum() == pytest.approx(1)
    assert np.ptp(gains[~low & ~high]) < 1e-6
    assert gains[low].max() < gains[~low & ~high].mean() < gains[high].min()


def test_a_fitted_model_brings_its_predictive_distribution(panel):
    model, correlation = vz.ccc(panel, "garch", dist="t"), np.full((3, 3), 0.3) + 0.7 * np.eye(3)
    shared = {"omega": [0.1] * 3, "alpha": [0.1] * 3, "beta": [0.8] * 3, "correlation": correlation}
    draws = [shared | {"mu": [1.0, 0, -1], "nu": 4.0}, shared | {"mu": [0.0, 0.5, 0], "nu": 30.0}]
    fits = [at(model, params) for params in draws]
    both = fits[0].copy()
    both["posterior"] = xr.concat([x.posterior.dataset for x in fits], "draw")
    weights = vz.optimal_portfolio(both)
    report, laws = vz.portfolio_report(weights, both), []
    for params, fit in zip(draws, fits, strict=True):
        last = vz.volatility(fit).values[-1] ** 2
        deviations = (
            np.sqrt(0.1 + 0.1 * (panel.values[-1] - params["mu"]) ** 2 + 0.8 * last)
            * weights.values
        )
        scale = np.sqrt(deviations @ correlation @ deviations * (1 - 2 / params["nu"]))
        laws.append(stats.t(params["nu"], weights @ params["mu"], scale))
    row = report.loc["portfolio"]
    assert row["mean"] == pytest.approx(np.mean([law.mean() for law in laws]))
    assert row["volatility"] ** 2 == pytest.approx(
        np.mean([law.moment(2) for law in laws]) - row["mean"] ** 2
    )
    assert np.mean([law.cdf(-row["value_at_risk"]) for law in laws]) == pytest.approx(0.01)
    assert weights.attrs == pytest.approx(row.drop("weight").to_dict())
    assert list(report.index) == ["sp500", "nasdaq", "wti", "portfolio"]


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        ((MEAN,), {}, "square matrix"),
        ((MEAN[1:], COVARIANCE), {}, "the assets are"),
        ((MEAN, -COVARIANCE), {}, "positive semidefinite"),
        ((MEAN, COVARIANCE, 0), {}, "risk_aversion"),
        ((MEAN, COVARIANCE), {"bounds": (0, 0.1)}, "sum to 1"),
        ((MEAN, COVARIANCE), {"bounds": (-1, 1)}, "short_sales=True"),
        (([0, 1], np.ones((2, 2))), {"short_sales": True}, "no best portfolio"),
    ],
)
def test_misuse_is_named(arguments, keywords, message):
    with pytest.raises(vz.InputError, match=message):
        vz.optimal_portfolio(*arguments, **keywords)
