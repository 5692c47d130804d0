"""DCC with missing days, copulas, skewness and a vector mean, one day at a time in SciPy."""

import numpy as np
from scipy import integrate, special, stats


def base(kind, nu):
    if kind.endswith("normal"):
        return stats.norm()
    if kind.endswith("ged"):
        return stats.gennorm(nu, scale=np.sqrt(special.gamma(1 / nu) / special.gamma(3 / nu)))
    return stats.t(nu, scale=np.sqrt(1 - 2 / nu))


class Law:
    """Fernández and Steel's skewing of a law with unit variance, standardised again."""

    def __init__(self, kind, nu=None, skew=1.0):
        self.base, self.skew = base(kind, nu), skew
        size = 2 * integrate.quad(lambda x: x * self.base.pdf(x), 0, np.inf, epsrel=1e-12)[0]
        self.shift = size * (skew - 1 / skew)
        self.scale = np.sqrt(skew**2 + skew**-2 - 1 - self.shift**2)
        self.log_constant = np.log(2 * self.scale / (skew + 1 / skew))

    def unskewed(self, z):
        x = self.shift + self.scale * z
        return x * self.skew if x < 0 else x / self.skew

    def logpdf(self, z):
        return self.log_constant + self.base.logpdf(self.unskewed(z))

    def cdf(self, z):
        x, below = self.unskewed(z), 1 / (1 + self.skew**2)
        return 2 * below * self.base.cdf(x) if x < 0 else 1 - 2 * (1 - below) * self.base.sf(x)

    def square_below_zero(self):
        mode = min(-self.shift / self.scale, 0)
        return sum(
            integrate.quad(lambda z: z * z * np.exp(self.logpdf(z)), *ends, epsrel=1e-11)[0]
            for ends in ((-np.inf, mode), (mode, 0))
        )


def vector_logpdf(x, correlation, nu):
    if nu is None:
        return stats.multivariate_normal(cov=correlation).logpdf(x)
    return stats.multivariate_t(shape=correlation * (1 - 2 / nu), df=nu).logpdf(x)


def variances(e, omega, alpha, gamma, beta, law):
    """GJR from the first value seen. A missing one gives way to its expected news."""
    seen, below = e[~np.isnan(e)], law.square_below_zero() if np.isnan(e).any() else 0
    h = omega + np.mean((alpha + gamma * (seen < 0)) * seen**2) + beta * np.mean(seen**2)
    path, begun = [], False
    for x in e:
        path.append(h)
        if not np.isnan(x):
            h, begun = omega + (alpha + gamma * (x < 0)) * x**2 + beta * h, True
        elif begun:
            h = omega + (alpha + gamma * below + beta) * h
    return np.array(path)


def dcc(y, params, dist="normal", margins=None, exog=None):
    """Return the log-likelihood's terms, the means, and the matrices D R D."""
    assets, target, nu = y.shape[1], np.asarray(params["correlation"]), params.get("nu")
    own = {
        k: np.broadcast_to(params.get(k, 1.0), assets) for k in ("omega", "alpha", "gamma", "beta")
    }
    means = np.broadcast_to(params.get("mu", 0.0), y.shape).copy()
    means += 0 if exog is None else exog @ np.transpose(params["coef"])
    for lag, matrix in enumerate(
        np.moveaxis(np.atleast_3d(params["var"]), 2, 0) if "var" in params else [], 1
    ):
        means += np.array([matrix @ (y[t - lag] if t >= lag else y.mean(0)) for t in range(len(y))])
    shapes = [
        np.broadcast_to(params.get(k, 1.0), assets) for k in ("margin_nu", "margin_skew", "skew")
    ]
    laws = [Law(margins, *x[:2]) if margins else Law(dist, nu, x[2]) for x in np.transpose(shapes)]
    h = np.transpose(
        [
            variances((y - means)[:, i], *(x[i] for x in own.values()), laws[i])
            for i in range(assets)
        ]
    )
    a, b, g = (params.get(f"dcc_{name}", 0) for name in ("alpha", "beta", "gamma"))
    q, terms, covariances = target, [], []
    for u, sd in zip((y - means) / np.sqrt(h), np.sqrt(h), strict=True):
        r, o, m = q / np.sqrt(np.outer(q.diagonal(), q.diagonal())), ~np.isnan(u), np.isnan(u)
        covariances.append(r * np.outer(sd, sd))
        x, term = u.copy(), -np.log(sd[o]).sum()
        for i in np.flatnonzero(o) if margins else []:
            x[i] = base(dist, nu).ppf(laws[i].cdf(u[i]))
            term += laws[i].logpdf(u[i]) - base(dist, nu).logpdf(x[i])
        if "skew" in params:
            z = np.linalg.solve(root := np.linalg.cholesky(r), x)
            term += vector_logpdf(
                [f.unskewed(v) for f, v in zip(laws, z, strict=True)], np.eye(assets), nu
            )
            term += sum(f.log_constant for f in laws) - np.log(root.diagonal()).sum()
        elif o.any():
            term += vector_logpdf(x[o], r[np.ix_(o, o)], nu)
        terms.append(term)
        slopes, left = (
            np.linalg.solve(target[np.ix_(o, o)], target[np.ix_(o, m)]).T,
            np.zeros_like(q),
        )
        x[m], left[np.ix_(m, m)] = (
            slopes @ x[o],
            target[np.ix_(m, m)] - slopes @ target[np.ix_(o, m)],
        )
        v = np.minimum(x, 0)
        news = a * (np.outer(x, x) + left) + g * (np.outer(v, v) + left / 2)
        q = (1 - a - b - g / 2) * target + news + b * q
    return np.array(terms), means, np.array(covariances)


def design(assets, seed=0):
    """Return parameters that differ from asset to asset."""
    rng = np.random.default_rng(seed)
    loadings = rng.uniform(0.4, 0.8, assets)
    return {
        "mu": rng.normal(0, 0.1, assets),
        "omega": rng.uniform(0.05, 0.3, assets),
        "alpha": rng.uniform(0.02, 0.08, assets),
        "gamma": rng.uniform(0, 0.1, assets),
        "beta": rng.uniform(0.7, 0.85, assets),
        "dcc_alpha": 0.04,
        "dcc_beta": 0.85,
        "correlation": np.outer(loadings, loadings) + np.diag(1 - loadings**2),
    }


def with_holes(y, seed=0):
    """Remove a late start, an early end, a whole day and some holidays."""
    y = np.where(np.random.default_rng(seed).random(y.shape) < 0.06, np.nan, y)
    y[:12, 0] = y[-9:, 1] = y[20] = np.nan
    return y
