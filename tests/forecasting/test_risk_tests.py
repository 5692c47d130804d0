import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import volzoo as vz
from benchmarks import size_and_power
from volzoo.forecasting import risk_tests
from volzoo.forecasting.breaches import Breaches, berkowitz, kupiec

RETURNS = vz.datasets.sp500("2012", "2018")
# Each day's value is made at its close, and so is for the next day.
MADE = 2.5 * (RETURNS**2).ewm(alpha=0.06).mean() ** 0.5
BOUND = MADE.shift()


def breaches_of(hits, tail, horizon=1):
    return Breaches(*np.nonzero(hits), hits.shape, tail, horizon)


def markov_ratio(hits, lag):
    now, before = hits[lag:], hits[:-lag]

    def loglik(x):
        return stats.bernoulli.logpmf(x, x.mean()).sum() if len(x) else 0.0

    return 2 * (loglik(now[before]) + loglik(now[~before]) - loglik(now))


def explained(y, *columns):
    design = np.column_stack(columns)
    return np.sum((design @ np.linalg.lstsq(design, y, rcond=1e-10)[0]) ** 2)


@pytest.mark.parametrize("horizon", [1, 3])
@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_statistics_are_those_of_plain_regressions(horizon, spread):
    rng, n, tail = np.random.default_rng(0), 80, 0.05
    hits = rng.random((30, n)) < np.linspace(0, 0.3, 30)[:, None]
    hits[-1], bound = True, 2 + spread * rng.random(n)
    losses, shortfall = bound + rng.exponential(size=hits.shape), 1.3 * bound
    breaches, lags = breaches_of(hits, tail, horizon), 4 * horizon
    ours = np.column_stack(
        [
            breaches.independence,
            breaches.dynamic_quantile(bound),
            breaches.acerbi_szekely(losses[hits], shortfall),
            breaches.nolde_ziegel(losses[hits], bound, shortfall),
        ]
    )
    for hit, loss, found in zip(hits, losses, ours, strict=True):
        past = [hit[lags - k : n - k] - tail for k in range(horizon, lags + 1, horizon)]
        plain = [
            markov_ratio(hit, horizon),
            explained(hit[lags:] - tail, np.ones(n - lags), bound[lags:], *past) / (tail - tail**2),
            np.mean(hit * loss / shortfall) / tail - 1,
            explained(np.ones(n), tail - hit, bound - shortfall + hit * (loss - bound) / tail),
        ]
        np.testing.assert_allclose(found, plain, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("lag", [1, 5])
def test_berkowitz_is_a_ratio_of_likelihoods(lag):
    z = 0.2 + signal.lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=200))
    errors = z[lag:] - np.polyval(np.polyfit(z[:-lag], z[lag:], 1), z[:-lag])
    gain = stats.norm.logpdf(errors, 0, errors.std()) - stats.norm.logpdf(z[lag:])
    assert berkowitz(z[None], lag).item() == pytest.approx(2 * gain.sum())


def test_nolde_and_ziegels_published_values(reference):
    table = reference("es_forecasts.csv")
    y, bound, shortfall = table["return"], -table["quantile"], -table["shortfall"]
    hits = (y < -bound).to_numpy()
    breaches, losses = breaches_of(hits[None], 0.025), -y[hits].to_numpy()
    found = [
        breaches.nolde_ziegel(losses, bound.values, shortfall.values).item(),
        breaches.nolde_ziegel_general(losses, shortfall.values, table["volatility"].values).item(),
    ]
    assert found == pytest.approx([14.0305, 1.7883], abs=5e-5)
    assert stats.chi2.sf(found, [2, 1]) == pytest.approx([0.0009, 0.1811], abs=5e-5)
    tests = vz.risk_tests(y, bound, shortfall, 0.975, volatility=table["volatility"])
    assert tests.attrs["breaches"] == 155
    # The excesses are so skewed that the chi-squared limit is still far off, as a plain loop shows.
    rng, gaps, larger = np.random.default_rng(0), (shortfall - bound).to_numpy(), []
    for _ in range(3000):
        hit, excess = rng.random(len(y)) < 0.025, np.zeros(len(y))
        excess[hit] = gaps[hit] * 0.9 * rng.pareto(10, hit.sum()) * 10
        larger.append(explained(np.ones(len(y)), 0.025 - hit, excess / 0.025 - gaps) >= found[0])
    assert tests["nolde_ziegel"] == pytest.approx(np.mean(larger), abs=3.5 * stats.sem(larger))


def test_p_values_are_those_of_an_enumeration():
    n, tail = 11, 0.2
    every = np.array(list(itertools.product([False, True], repeat=n)))
    chances = np.where(every, tail, 1 - tail).prod(axis=1)
    rate = kupiec(every.sum(axis=1), n, tail)
    runs = np.array([markov_ratio(x, 1) for x in every])
    exact = {
        name: (x[None] >= x[:, None] - 1e-9) @ chances
        for name, x in {"kupiec": rate, "independence": runs, "christoffersen": rate + runs}.items()
    }
    smallest = np.min(list(exact.values()), axis=0)

    def error(p):
        return 4 * np.sqrt(p * abs(1 - p) / 1e4) + 1e-4

    for row in (0, 0b111, 0b1111100, 0b10101010101):
        tests = vz.risk_tests(np.where(every[row], -2.0, 0.5), np.ones(n), level=1 - tail)
        assert tests["kupiec"] == pytest.approx(exact["kupiec"][row])
        for name, p in exact.items():
            assert tests[name] == pytest.approx(p[row], abs=error(p[row]))
        # Two outcomes whose smallest p-values are within the error may change places.
        low, high = (
            chances[smallest <= smallest[row] + x * error(smallest[row])].sum() for x in (-1, 1)
        )
        assert low - error(low) < tests["overall"] < high + error(high)


def test_a_year_without_a_breach_is_no_surprise():
    y = np.random.default_rng(0).uniform(-1, 1, 250)
    tests = vz.risk_tests(y, np.full(250, 2.0), np.full(250, 2.5))
    assert tests["kupiec"] == pytest.approx(0.99**250 + stats.binom.sf(6, 250, 0.01))
    assert tests.min() > 0.05


def test_overlapping_scores_are_normal_and_independent_a_horizon_apart():
    rows = np.r_[0:5, 12:20]
    z = risk_tests._normal_scores(np.random.default_rng(0), 100_000, rows, 10)
    assert stats.kstest(z[:, 0], "norm").pvalue > 0.001
    assert np.mean(z[:, 0] < stats.norm.ppf(0.01)) == pytest.approx(0.01, abs=0.0013)
    overlap = np.maximum(1 - rows / 10, 0)
    np.testing.assert_allclose(np.corrcoef(z.T)[0], overlap, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [1, 10])
def test_a_right_model_fails_one_time_in_twenty_and_a_wrong_one_more_often(horizon):
    truth, samples = size_and_power.TRUE, size_and_power.SAMPLES_OF_SIZE
    rates, error = (
        size_and_power.rejections(truth, 250, horizon, samples),
        np.sqrt(0.0475 / samples),
    )
    assert rates["overall"] == pytest.approx(0.05, abs=3 * error)
    assert rates.max() < 0.05 + 3.5 * error
    assert size_and_power.rejections(truth, 250, horizon, 50, scale=0.6)["overall"] > 0.5


def test_forecasts_are_matched_by_label_and_results_repeat():
    tests = vz.risk_tests(RETURNS, BOUND["2018":], 1.2 * BOUND)
    risk_tests._simulated.cache_clear()
    y, bound = RETURNS["2018":].to_numpy(), BOUND["2018":].to_numpy()
    pd.testing.assert_series_equal(tests, vz.risk_tests(y, bound, 1.2 * bound))
    pd.testing.assert_series_equal(tests, vz.risk_tests(y / 100, bound / 100, 0.012 * bound))
    pd.testing.assert_series_equal(tests, vz.risk_tests(RETURNS["2018":], BOUND[::-1], 1.2 * BOUND))
    assert tests.attrs == {"breaches": (y < -bound).sum(), "expected": pytest.approx(len(y) / 100)}
    assert {"acerbi_szekely", "nolde_ziegel", "overall"} < set(tests.index)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((RETURNS, -BOUND), "Give -value_at_risk"),
        ((RETURNS, BOUND, -BOUND), "Give -expected_shortfall"),
        ((RETURNS, 1.2 * BOUND, BOUND), "below value_at_risk"),
        ((RETURNS, BOUND, None, 0.01), "level=0.99"),
        ((RETURNS[:"2013"], BOUND["2015":]), "no period"),
        ((RETURNS, BOUND.to_numpy()[1:]), "rows"),
        ((RETURNS, pd.concat([BOUND, BOUND], axis=1)), "one series"),
        ((RETURNS, pd.concat([BOUND, BOUND[-1:]])), "value_at_risk"),
    ],
)
def test_impossible_forecasts_are_refused(arguments, message):
    with pytest.raises(vz.InputError, match=message):
        vz.risk_tests(*arguments)


@pytest.mark.parametrize(
    ("y", "bound", "horizon", "message"),
    [
        (RETURNS, BOUND / 100, 1, "one unit"),
        (RETURNS / 100, BOUND, 1, "one unit"),
        (RETURNS, MADE, 1, r"\.shift\(1\)"),
        (RETURNS, -RETURNS.rolling(250).quantile(0.01), 1, r"\.shift\(1\)"),
        (RETURNS, BOUND.shift(), 1, r"\.shift\(-1\)"),
        (RETURNS, MADE.shift(-1), 1, r"\.shift\(2\)"),
        (RETURNS.rolling(10).sum(), 3 * MADE.shift(1), 10, r"\.shift\(9\)"),
        (RETURNS.rolling(10).sum(), 3 * MADE.shift(9), 10, r"\.shift\(1\)"),
        (RETURNS, MADE.shift(freq="D"), 1, "The forecasts lack"),
        (RETURNS.rolling(10).sum(), 3 * MADE.shift(10), 1, "overlapping returns have"),
        (RETURNS, BOUND.shift(9), 10, r"rolling\(10\)"),
    ],
)
@pytest.mark.filterwarnings("ignore:The forecasts lack 1 periods")
def test_likely_mistakes_get_a_warning(y, bound, horizon, message):
    with pytest.warns(vz.DataWarning, match=message):
        vz.risk_tests(y["2017":], bound, horizon=horizon)


def test_sound_forecasts_get_no_warning():
    y = RETURNS["2017":]
    vz.risk_tests(y, -RETURNS.rolling(250).quantile(0.01).shift())
    vz.risk_tests(RETURNS.rolling(10).sum()["2017":], 3 * MADE.shift(10), horizon=10)
    # A forecast may well know that its own period is a wild one.
    scale = pd.Series(np.where(y.index.day_of_week == 4, 4.0, 1.0), y.index)
    vz.risk_tests(y * scale, BOUND * scale)
