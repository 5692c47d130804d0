"""The GARCH family as plain loops over lagged values."""

import numpy as np
from scipy import integrate, linalg
from statsmodels.tsa.arima_process import ArmaProcess

import volzoo as vz


def equation(name, params, dist="normal"):
    """Return level(h), h(level) and news(e, h), one entry a lag."""
    alpha, gamma = np.atleast_1d(params["alpha"]), np.atleast_1d(params.get("gamma", 0.0))
    if name == "egarch":
        law = vz.innovations.get(dist)
        shape = {key: params[key] for key in ("nu", "skew") if key in params}
        size = integrate.quad(
            lambda u: abs(law.quantile(u, **shape)), 0, 1, epsabs=1e-11, limit=200
        )[0]
        return np.log, np.exp, lambda e, h: alpha * (abs(e) / h**0.5 - size) + gamma * e / h**0.5
    if name == "log_garch":
        return np.log, np.exp, lambda e, h: alpha * np.log(e**2 + 0.001 * h)
    if name in ("arch", "garch", "gjr_garch", "gjr"):
        return lambda h: h, lambda x: x, lambda e, h: (alpha + gamma * (e < 0)) * e**2
    delta = params.get("delta", 1.0)
    return (
        lambda h: h ** (delta / 2),
        lambda x: x ** (2 / delta),
        lambda e, h: alpha * (abs(e) - gamma * e) ** delta,
    )


def lagged(coefficients, history):
    return sum(c * x for c, x in zip(np.atleast_1d(coefficients), reversed(history), strict=False))


def arma_predictions(params, length):
    """Return the weights of past deviations in each forecast, and each error's widening."""
    process = ArmaProcess(
        np.r_[1, -np.ravel(params.get("ar", []))], np.r_[1, np.ravel(params.get("ma", []))]
    )
    factor = np.linalg.cholesky(linalg.toeplitz(process.acovf(length)))
    return np.eye(length) - np.diag(factor)[:, None] * np.linalg.inv(factor), np.diag(factor)


def paths(name, y, params, dist="normal", exog=None, variance_exog=None, initial_variance=None):
    """Return the forecast errors and their variances."""
    level_of, variance_of, news = equation(name, params, dist)
    regression = np.full(len(y), params.get("mu", 0.0))
    regression += 0 if exog is None else exog @ params["coef"]
    extra = np.zeros(len(y)) if variance_exog is None else variance_exog @ params["variance_coef"]

    weights, widening = arma_predictions(params, len(y))

    def run(next_variance):
        deviations, residuals, variances = [], [], []
        for t in range(len(y)):
            variances.append(next_variance(t, residuals, variances))
            deviation = y[t] - regression[t] - params.get("risk_premium", 0) * variances[-1]
            arma = weights[t, :t] @ deviations
            deviations.append(deviation)
            residuals.append((deviation - arma) / widening[t])
        return np.array(residuals), np.array(variances)

    rough, _ = run(lambda *_: np.var(y))
    start = np.mean(rough**2)
    mean_news = np.mean([news(e, start) for e in rough], axis=0)

    def next_variance(t, residuals, variances):
        if t == 0 and initial_variance is not None:
            return initial_variance
        past = [level_of(h) for h in [start] * 9 + variances]
        arrived = [
            news(residuals[t - i - 1], variances[t - i - 1])[i] if t > i else mean_news[i]
            for i in range(len(mean_news))
        ]
        return variance_of(
            params["omega"] + extra[t] + sum(arrived) + lagged(params.get("beta", 0), past)
        )

    residuals, variances = run(next_variance)
    return residuals * widening, variances * widening**2


def loglik(name, y, params, dist="normal", **keywords):
    residuals, variances = paths(name, y, params, dist, **keywords)
    shape = {key: params[key] for key in ("nu", "skew") if key in params}
    return (
        vz.innovations.get(dist).logpdf(residuals / variances**0.5, **shape) - np.log(variances) / 2
    )
