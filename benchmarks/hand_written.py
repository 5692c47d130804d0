"""PyMC models on `pytensor.scan`, in the many styles that people write them. None knows of volzoo.

Each takes a series of returns, and makes from it whatever data it needs.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import collect_default_updates


def scan(*arguments: Any, **keywords: Any) -> Any:
    return pytensor.scan(*arguments, **keywords, return_updates=False)


def gjr_t(y: np.ndarray) -> pm.Model:
    def step(e: Any, h: Any, omega: Any, alpha: Any, gamma: Any, beta: Any) -> Any:
        return omega + (alpha + gamma * (e < 0)) * e**2 + beta * h

    with pm.Model() as model:
        mu, omega = pm.Normal("mu", 0, y.std()), pm.HalfNormal("omega", y.var())
        alpha = pm.Uniform("alpha", 0, 1)
        gamma = pm.Uniform("gamma", -alpha, 2 * (1 - alpha))
        beta = pm.Uniform("beta", 0, 1 - alpha - gamma / 2)
        nu = pm.Gamma("excess_nu", 2, 0.1) + 2
        e, first = y - mu, pt.as_tensor(y.var())
        h = scan(step, [e[:-1]], [first], [omega, alpha, gamma, beta])
        sigma = pt.sqrt(pt.concatenate([[first], h]) * (nu - 2) / nu)
        pm.StudentT("y", nu, mu=mu, sigma=sigma, observed=y)
    return model


def score_driven_egarch(y: np.ndarray) -> pm.Model:
    """Harvey and Sucarrat's (2014) Beta-t-EGARCH with leverage."""

    def step(y: Any, level: Any, omega: Any, phi: Any, kappa: Any, leverage: Any, nu: Any) -> Any:
        score = (nu + 1) * y**2 / (nu * pt.exp(2 * level) + y**2) - 1
        return omega + phi * (level - omega) + kappa * score + leverage * pt.sign(-y) * (score + 1)

    with pm.Model() as model:
        omega, phi = pm.Normal("omega", np.log(y.std()), 1), pm.Beta("phi", 20, 1.5)
        kappa, leverage = pm.HalfNormal("kappa", 0.1), pm.HalfNormal("leverage", 0.1)
        nu = pm.Gamma("nu", 2, 0.1)
        later = scan(step, [y[:-1]], [omega], [omega, phi, kappa, leverage, nu])
        pm.StudentT("y", nu, sigma=pt.exp(pt.concatenate([[omega], later])), observed=y)
    return model


def hamilton(y: np.ndarray) -> pm.Model:
    def step(y: Any, predicted: Any, mu: Any, sigma: Any, transition: Any) -> Any:
        joint = predicted * pt.exp(pm.logp(pm.Normal.dist(mu, sigma), y))
        return (joint / joint.sum()) @ transition, pt.log(joint.sum())

    with pm.Model() as model:
        mu, ordered = pm.Normal("mu", 0, y.std()), pm.distributions.transforms.ordered
        start = y.std() * np.array([0.5, 2])
        sigma = pm.HalfNormal("sigma", 2 * y.std(), shape=2, transform=ordered, initval=start)
        transition = pm.Dirichlet("transition", np.array([[9.0, 1.0], [1.0, 9.0]]))
        _, terms = scan(step, [y], [pt.ones(2) / 2, None], [mu, sigma, transition])
        pm.Potential("likelihood", terms)
    return model


def garch_with_taps(y: np.ndarray) -> pm.Model:
    """GARCH(2, 2)."""

    def step(y2: Any, y1: Any, h2: Any, h1: Any, omega: Any, w: Any) -> Any:
        return omega + w[0] * y1**2 + w[1] * y2**2 + w[2] * h1 + w[3] * h2

    with pm.Model() as model:
        data = pm.Data("returns", y)
        omega, w = pm.HalfNormal("omega", 1), pm.Dirichlet("w", np.full(5, 2.0))
        past = {"initial": pt.ones(2) * data.var(), "taps": [-2, -1]}
        h = scan(step, [{"input": data[:-1], "taps": [-1, 0]}], [past], [omega, w])
        pm.Normal("y", 0, pt.sqrt(h), observed=data[2:])
    return model


def kalman(y: np.ndarray) -> pm.Model:
    """A local linear trend."""
    noise = np.random.default_rng(0).normal(size=(2, len(y)))
    series = np.cumsum(y + np.cumsum(0.1 * noise[0])) + noise[1]
    evolution, design = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([1.0, 0.0])

    def step(y: Any, a: Any, p: Any, r: Any, q: Any) -> Any:
        error, f = y - design @ a, pt.dot(design, p @ design) + r
        gain = p @ design / f
        following = evolution @ (p - f * pt.outer(gain, gain)) @ evolution.T + q
        return evolution @ (a + gain * error), following, y - error, f

    with pm.Model() as model:
        sigma, state_sigma = pm.HalfNormal("sigma", 2), pm.HalfNormal("state_sigma", [2, 0.5])
        first = [pt.zeros(2), 100 * pt.eye(2), None, None]
        *_, mean, f = scan(step, [series], first, [sigma**2, pt.diag(state_sigma**2)])
        pm.Normal("y", mean, pt.sqrt(f), observed=series)
    return model


def arma(y: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        sigma, mu = pm.HalfNormal("sigma", 5), pm.Normal("mu", 0, 10)
        theta, phi = pm.Uniform("theta", -1, 1), pm.Uniform("phi", -1, 1)

        def error(last_y: Any, this_y: Any, error: Any, mu: Any, phi: Any, theta: Any) -> Any:
            return this_y - (mu + phi * last_y + theta * error)

        errors = scan(
            error,
            sequences={"input": pt.as_tensor(y), "taps": [-1, 0]},
            outputs_info=[y[0] - mu - phi * mu],
            non_sequences=[mu, phi, theta],
        )
        pm.Potential("likelihood", pm.logp(pm.Normal.dist(0, sigma), errors))
    return model


def holt_winters(y: np.ndarray) -> pm.Model:
    series = np.cumsum(y) + 3 * np.sin(np.arange(len(y)) * np.pi / 6)

    def step(y: Any, level: Any, trend: Any, seasons: Any, a: Any, b: Any, c: Any) -> Any:
        forecast = level + trend + seasons[0]
        new_level = a * (y - seasons[0]) + (1 - a) * (level + trend)
        seasons = pt.set_subtensor(
            pt.roll(seasons, -1)[-1], c * (y - new_level) + (1 - c) * seasons[0]
        )
        return new_level, b * (new_level - level) + (1 - b) * trend, seasons, forecast

    with pm.Model(coords={"month": range(12), "time": range(len(y))}) as model:
        rates = [pm.Beta(name, 2, 2) for name in ("a", "b", "c")]
        first = [
            pm.Normal("level", series[0], 3),
            pm.Normal("trend"),
            pm.ZeroSumNormal("seasons", 3, dims="month"),
        ]
        *_, forecast = scan(step, [series], [*first, None], rates)
        pm.Deterministic("forecast", forecast, dims="time")
        pm.Normal("y", forecast, pm.HalfNormal("sigma", 3), observed=series, dims="time")
    return model


def poisson_autoregression(y: np.ndarray) -> pm.Model:
    counts, days = np.round(3 * np.abs(y)).astype(int), np.arange(len(y))
    regressors = np.c_[np.sin(days / 40), np.cos(days / 40)]
    with pm.Model() as model:
        a, b, c = pm.Normal("a"), pm.Uniform("b", 0, 1), pm.Uniform("c", 0, 0.5)
        shift = pm.Data("regressors", regressors) @ pm.Normal("beta", 0, 0.1, shape=2)
        log_rate = scan(
            lambda count, x, last, a, b, c: a + x + c * pt.log1p(count) + b * last,
            [pt.as_tensor(counts[:-1]), shift[1:]],
            pt.zeros(()),
            [a, b, c],
        )
        pm.Poisson("y", pt.exp(log_rate), observed=counts[1:])
    return model


def predators_by_euler_steps(y: np.ndarray) -> pm.Model:
    """Lotka and Volterra's equations, seen at every tenth step."""
    seen = (
        1 + 0.3 * np.c_[np.sin(np.arange(20) / 2), -np.cos(np.arange(20) / 2)] + 0.02 * y[:20, None]
    )

    def step(x: Any, rates: Any) -> Any:
        change = pt.stack(
            [rates[0] * x[0] - rates[1] * x[0] * x[1], rates[2] * x.prod() - rates[3] * x[1]]
        )
        return x + 0.05 * change

    with pm.Model() as model:
        rates, first = (
            pm.LogNormal("rates", 0, 0.2, shape=4),
            pm.LogNormal("first", 0, 0.3, shape=2),
        )
        path = scan(step, outputs_info=[first], non_sequences=[rates], n_steps=200)
        pm.LogNormal("y", pt.log(path[::10]), pm.HalfNormal("sigma", 0.2), observed=seen)
    return model


def stochastic_volatility(y: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        step_size = pm.Exponential("step_size", 10)
        walk = pm.GaussianRandomWalk(
            "walk", sigma=step_size, init_dist=pm.Normal.dist(0, 100), shape=len(y)
        )
        pm.StudentT("y", nu=pm.Exponential("nu", 0.1), lam=pt.exp(-2 * walk), observed=y)
    return model


def structural_autoregression(y: np.ndarray) -> pm.Model:
    """A latent `pm.AR`, a trend and Fourier terms."""
    time = np.arange(len(y))
    fourier = np.array([f(2 * np.pi * k * time / 7) for k in (1, 2) for f in (np.sin, np.cos)])
    with pm.Model() as model:
        coefficients, first = (
            pm.Normal("coefficients", 0, 0.3, shape=3),
            pm.Normal.dist(0, 1, shape=2),
        )
        latent = pm.AR(
            "latent",
            coefficients,
            sigma=pm.HalfNormal("tau"),
            init_dist=first,
            constant=True,
            shape=len(y),
        )
        trend = pm.Normal("slope", 0, 0.01) * time
        season = pt.dot(pm.Normal("waves", 0, 0.3, shape=4), fourier)
        pm.Normal("y", latent + trend + season, pm.HalfNormal("sigma"), observed=y)
    return model


def generative_autoregression(y: np.ndarray) -> pm.Model:
    """An AR(2) given by how it is drawn, whose density PyMC derives."""

    def paths(first: Any, rho: Any, sigma: Any, size: Any) -> Any:
        def step(x2: Any, x1: Any, rho: Any, sigma: Any) -> Any:
            x = pm.Normal.dist(rho[0] * x1 + rho[1] * x2, sigma)
            return x, collect_default_updates([x])

        past = [{"initial": first, "taps": [-2, -1]}]
        return pytensor.scan(step, [], past, [rho, sigma], n_steps=len(y), strict=True)[0]

    with pm.Model() as model:
        parameters = (
            pm.Normal("first", shape=2),
            pm.Normal("rho", 0, 0.3, shape=2),
            pm.HalfNormal("sigma"),
        )
        pm.CustomDist("y", *parameters, dist=paths, observed=y)
    return model


def vector_autoregression(y: np.ndarray) -> pm.Model:
    series = np.c_[y, np.roll(y, 1) + np.roll(y, 50)]
    with pm.Model() as model:
        lags, intercept = (
            pm.Normal("lags", 0, 0.5, shape=(2, 2, 2)),
            pm.Normal("intercept", shape=2),
        )
        factor, *_ = pm.LKJCholeskyCov("noise", n=2, eta=1, sd_dist=pm.HalfNormal.dist(2))
        data = pm.Data("series", series)
        mean = intercept + sum(data[2 - i : -i] @ lags[i - 1].T for i in (1, 2))
        pm.MvNormal("y", mean, chol=factor, observed=series[2:])
    return model


def indexed_by_time(y: np.ndarray) -> pm.Model:
    """A threshold model with a weekday effect, which loops over t and indexes whole arrays."""

    def step(t: Any, h: Any, e: Any, omega: Any, alpha: Any, beta: Any) -> Any:
        regime = (e[t - 1] < 0).astype("int64")
        return omega[t % 5] + alpha[regime] * pt.mean(e[t - 3 : t] ** 2) + beta * h

    with pm.Model() as model:
        mu, omega = pm.Normal("mu"), pm.HalfNormal("omega", 0.2, shape=5)
        alpha, beta = pm.Beta("alpha", 1, 5, shape=2), pm.Beta("beta", 5, 2)
        h = scan(step, pt.arange(3, len(y)), pt.as_tensor(y.var()), [y - mu, omega, alpha, beta])
        variance = pt.set_subtensor(pt.full(len(y), y.var())[3:], h)
        pm.Normal("y", mu, pt.sqrt(variance), observed=y)
    return model


def diffusion(y: np.ndarray) -> pm.Model:
    """A latent Ornstein-Uhlenbeck process by `pm.EulerMaruyama`, with some observations missing."""
    seen = np.flatnonzero(np.arange(len(y)) % 7)
    with pm.Model() as model:
        rate, first = pm.HalfNormal("rate"), pm.Normal.dist(0, 1)
        path = pm.EulerMaruyama(
            "path", 0.1, lambda x, rate: (-rate * x, 1.0), (rate,), init_dist=first, shape=len(y)
        )
        pm.Normal("y", path[seen], pm.HalfNormal("sigma"), observed=y[seen])
    return model


TIMED = (gjr_t, score_driven_egarch, hamilton, garch_with_taps, kalman)
OTHERS = (
    arma,
    holt_winters,
    poisson_autoregression,
    predators_by_euler_steps,
    stochastic_volatility,
    structural_autoregression,
    generative_autoregression,
    vector_autoregression,
    indexed_by_time,
    diffusion,
)
