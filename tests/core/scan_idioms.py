"""Models in the idioms of PyMC's users, each a function of the data and of one parameter `a`."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import collect_default_updates

import volzoo as vz

RETURNS = vz.datasets.sp500("2016", "2017").to_numpy()[:300]
PAIR = np.column_stack([RETURNS, vz.datasets.nasdaq("2016", "2017").to_numpy()[:300]])
COUNTS = np.random.default_rng(0).poisson(3 * np.exp(np.abs(RETURNS) / 2))
SIZES = np.abs(RETURNS) + 0.05


def scan(step, sequences, first, fixed, steps=None):
    return pytensor.scan(step, sequences, first, fixed, steps, return_updates=False)


def garch_variance(squares, a):
    later = scan(lambda e2, h, a: 0.1 + a * e2 + 0.8 * h, [squares], [pt.ones(())], [a])
    return pt.concatenate([pt.ones(1), later])


def garch(y, a):
    pm.StudentT(
        "y", 4 + 10 * a, mu=a, sigma=garch_variance((y[:-1] - a) ** 2, a) ** 0.5, observed=y
    )


def squares_in_numpy(y, a):
    pm.Laplace("y", 0, garch_variance(pt.as_tensor((y[:-1] - 0.03) ** 2), a) ** 0.5, observed=y)


def observed_data(y, a):
    data = pm.Data("returns", y)
    pm.SkewNormal("y", alpha=-a, sigma=garch_variance(data[:-1] ** 2, a) ** 0.5, observed=data)


def lags_as_data(y, a):
    lags = pm.Data("lags", np.column_stack([y[1:-1], y[:-2]]))
    pm.Normal("y", lags @ pt.stack([a, -a]), 1, observed=y[2:])


def counter(y, a):
    whole = pt.as_tensor(y)
    h = scan(
        lambda t, h, a: 0.1 + a * whole[t - 1] ** 2 + 0.8 * h,
        [pt.arange(1, len(y))],
        [pt.ones(())],
        [a],
    )
    pm.Normal("y", 0, pt.sqrt(h), observed=y[1:])


def moving_averages(y, a):
    x = pd.Series(y)
    week, month = (x.rolling(n).mean().shift().to_numpy()[22:] for n in (5, 22))
    pm.Gamma("y", mu=0.1 + a * week + 0.7 * month, sigma=0.5, observed=y[22:])


def kalman(y, a):
    def step(y, level, p, a):
        gain = (p + a) / (p + a + 1)
        return level + gain * (y - level), gain, y - level, p + a + 1

    *_, error, f = scan(step, [pt.as_tensor(y)], [pt.zeros(()), pt.ones(()), None, None], [a])
    pm.Normal("y", y - error, pt.sqrt(f), observed=y)


def running_sum(y, a):
    pm.Normal("y", a * pt.cumsum(y[:-1]) / 10, 1, observed=y[1:])


def trend_and_break(y, a):
    t = np.arange(len(y) - 1)
    pm.Normal(
        "y", a * (pt.as_tensor(y[:-1]) + t / 100 + (pt.arange(len(y) - 1) > 250)), 1, observed=y[1:]
    )


def seasons(y, a):
    month = (np.arange(len(y) - 1) + 4) % 12
    pm.Normal("y", (a * pt.arange(12))[month] + a * y[:-1], 1, observed=y[1:])


def waves_and_curves(y, a):
    t = 18_000 + np.arange(len(y))
    angles = 2 * np.pi * np.outer(t, [1, 2]) / 365.25
    design = np.column_stack([np.sin(angles), np.cos(angles), ((t - t[0]) / 100) ** 2, t % 7 == 2])
    pm.Normal("y", pt.dot(a * pt.arange(1, 7), design.T), 1, observed=y)


def wide_panel(y, a):
    pm.Normal("y", a * pt.arange(y.shape[1]) / 100 + a * y[:-1], 1, observed=y[1:])


def late_break(y, a):
    pm.Normal("y", pt.zeros(len(y))[210:].set(a), 1, observed=y)


def counts(y, a):
    pm.NegativeBinomial(
        "y", mu=3 * garch_variance(pt.as_tensor(y[:-1] / 3), a), alpha=5, observed=y
    )


def poisson(y, a):
    pm.Poisson("y", 3 + a * y[:-1], observed=y[1:])


def threshold(y, a):
    regime = (pt.as_tensor(y[:-1]) > a).astype("int64")
    slopes, sds = pt.stack([a, -2 * a]), pt.as_tensor([1.5, 0.7])
    pm.Normal("y", slopes[regime] * y[:-1], sds[regime], observed=y[1:])


def zero_inflated(y, a):
    pm.ZeroInflatedPoisson("y", psi=0.9, mu=2 + a * y[:-1], observed=y[1:])


def own_density(y, a):
    def logp(y, sigma):
        return -pt.log(pt.cosh(np.pi * y / sigma / 2)) - pt.log(2 * sigma)

    pm.CustomDist("y", garch_variance(pt.as_tensor(y[:-1] ** 2), a) ** 0.5, logp=logp, observed=y)


def own_positive_density(y, a):
    mean = garch_variance(pt.as_tensor(y[:-1]), a)
    pm.CustomDist("y", mean, logp=lambda y, mean: -y / mean - pt.log(mean), observed=y)


def mixture(y, a):
    calm = pm.math.sigmoid(1 + a * y[:-1])
    weights = pt.stack([calm, 1 - calm], axis=-1)
    pm.NormalMixture("y", weights, mu=[0.1, -0.5], sigma=[0.5, 2], observed=y[1:])


def varying_tails(y, a):
    pm.StudentT("y", 4 + a * y[:-1] ** 2, mu=0, sigma=1, observed=y[1:])


def vectors(y, a):
    first = pt.as_tensor(np.array([[1, 0.5], [0.5, 1]]))
    step = lambda e, h, a: 0.1 * first + a * pt.outer(e, e) + 0.8 * h  # noqa: E731
    covariance = scan(step, [pt.as_tensor(y[:-1])], [first], [a])
    pm.MvStudentT("y", 6, mu=a * y[:-1, ::-1], scale=covariance, observed=y[1:])


def independent_columns(y, a):
    pm.StudentT("y", [4, 9], mu=a * y[:-1], sigma=1, observed=y[1:])


def mean_with_garch_errors(y, a):
    vz.distributions.GARCH(
        "y", mu=3 * a * y[:-1], omega=0.1, alpha=a, beta=0.8, initial_variance=1, observed=y[1:]
    )


def drawn_in_a_scan(y, a):
    def step(last, h, a):
        h = 0.1 + a * last**2 + 0.8 * h
        value = a * last + pt.sqrt(h) * pm.Normal.dist()
        return [value, h], collect_default_updates([value])

    def dist(a, size):
        first = [pt.zeros(()), pt.ones(())]
        return pytensor.scan(step, [], first, [a], n_steps=len(y), strict=True)[0][0]

    pm.CustomDist("y", a, dist=dist, observed=y)


CASES = {
    garch: RETURNS,
    counts: COUNTS,
    own_density: RETURNS,
    vectors: PAIR,
    squares_in_numpy: RETURNS,
    observed_data: RETURNS,
    lags_as_data: RETURNS,
    counter: RETURNS,
    moving_averages: SIZES,
    kalman: RETURNS,
    running_sum: RETURNS,
    trend_and_break: RETURNS,
    late_break: RETURNS,
    seasons: RETURNS,
    waves_and_curves: RETURNS,
    wide_panel: np.random.default_rng(0).normal(size=(100, 80)),
    poisson: COUNTS,
    threshold: RETURNS,
    zero_inflated: COUNTS,
    own_positive_density: SIZES,
    mixture: RETURNS,
    varying_tails: RETURNS,
    independent_columns: PAIR,
    mean_with_garch_errors: RETURNS,
    drawn_in_a_scan: RETURNS,
}


def model_of(fill, y):
    with pm.Model() as model:
        fill(y, pm.Normal("a"))
    return model
