"""Estimate `vma` ahead of the two steps, with as much shrinkage as each asset's data call for.

Each return is regressed on the principal components of the day before's residuals. A market that
closes early follows the first few of those, and one that closes last follows none. So the prior
variances may fall quickly or slowly along the components, and each equation averages over these
priors by their marginal likelihoods.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from volzoo.core.gaps import one_day_returns
from volzoo.core.specification import Specification
from volzoo.families.correlation.moving_average import MovingAverage

# A prior is the first component's ratio of signal to noise, and a power of the eigenvalues.
_SIGNALS, _POWERS = np.geomspace(1e-2, 1e4, 13), np.array([1.0, 2.0, 3.0])
_MOST_ROUNDS, _SETTLED, _LARGEST_ROOT = 20, 0.05, 0.95
# Days are weighted by a moving average of the squared returns, with this half-life.
_HALF_LIFE = 11


class _Regression(NamedTuple):
    """`components` are orthonormal, and `to_assets` turns their coefficients into the assets'.

    `coefficients` and `spreads`, their standard deviations over those of least squares, are by
    component and equation.
    """

    components: np.ndarray
    to_assets: np.ndarray
    errors: np.ndarray
    coefficients: np.ndarray
    spreads: np.ndarray


def _shrunk(estimates: np.ndarray, eigenvalues: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior means and sds of coefficients whose estimates have unit variance."""
    falling = (eigenvalues / eigenvalues.max()) ** _POWERS[:, None]
    signals = (_SIGNALS[:, None, None] * falling).reshape(-1, len(eigenvalues))
    evidence = -(1 / (1 + signals) @ estimates**2 + np.log1p(signals).sum(axis=1)[:, None]) / 2
    chances, factors = special.softmax(evidence, axis=0), signals / (1 + signals)
    mean, square = factors.T @ chances, (factors**2).T @ chances
    return mean * estimates, np.sqrt(mean + (square - mean**2).clip(0) * estimates**2)


def _invertible(matrix: np.ndarray) -> np.ndarray:
    return matrix / max(np.abs(np.linalg.eigvals(matrix)).max() / _LARGEST_ROOT, 1.0)


class LeadAndLag:
    """Extended least squares: each round regresses on the residuals that the last one left."""

    def __init__(self, y: np.ndarray, closed: bool, has_a_mean: bool) -> None:
        self._sd = np.nanstd(y, axis=0)
        self._recursion = MovingAverage(z := y / self._sd, closed)
        self._used = (one_day_returns(~np.isnan(y)) if closed else ~np.isnan(y))[1:]
        self._mu = has_a_mean * np.nanmean(z / self._recursion.spans, axis=0)
        squares = pd.DataFrame(z**2).mean(axis=1).to_numpy()
        # The sample's own variance comes first, as if it had been seen for a half-life.
        padded = pd.Series(np.append(np.ones(_HALF_LIFE), squares))
        self._weights = (
            padded.ewm(halflife=_HALF_LIFE).mean().to_numpy()[_HALF_LIFE:-1, None] ** -0.5
        )
        self._shares = np.maximum(self._used.mean(axis=0), 1 / len(y))
        self._matrix = np.zeros((y.shape[1],) * 2)
        for _ in range(_MOST_ROUNDS):
            self._last = self._regression()
            # An asset takes only its share of the days of its step. The whole would overshoot for
            # its own lag, which is missing only when the asset is.
            step = ((self._last.to_assets @ self._last.coefficients).T - self._matrix).T
            self._matrix = _invertible(self._matrix + (self._shares * step).T)
            if np.abs(step).max() < _SETTLED / np.sqrt(len(y)):
                break

    def _regression(self) -> _Regression:
        residuals = self._recursion.run(self._matrix, self._mu)[1]
        regressors = self._weights * residuals[:-1]
        # An asset with a share p of the days has p times the information, so its errors count 1 / p.
        errors = self._weights * residuals[1:] * self._used / self._shares
        eigenvalues, axes = np.linalg.eigh(regressors.T @ regressors)
        kept = eigenvalues > 1e-12 * eigenvalues.max()
        to_assets = axes[:, kept] / np.sqrt(eigenvalues[kept])
        components, noise = regressors @ to_assets, np.sqrt((errors**2).mean(axis=0)) + 1e-300
        estimates = components.T @ (regressors @ self._matrix.T + errors) / noise
        means, spreads = _shrunk(estimates, eigenvalues[kept])
        return _Regression(components, to_assets, errors, means * noise, spreads)

    def _in_the_datas_unit(self, matrix: np.ndarray) -> np.ndarray:
        return matrix * self._sd[:, None] / self._sd

    def estimate(self) -> np.ndarray:
        return self._in_the_datas_unit(self._matrix)

    def means(self) -> np.ndarray:
        """Return the estimate's part of each day's mean."""
        return self._sd * self._recursion.run(self._matrix, self._mu)[0][:-1]

    def draw(self, day_weights: np.ndarray) -> np.ndarray:
        """Return the estimate, moved as if each day counted for more by its weight."""
        components, to_assets, errors, _, spreads = self._last
        move = to_assets @ (spreads * (components.T @ (day_weights[1:, None] * errors)))
        return self._in_the_datas_unit(_invertible(self._matrix + move.T))


def estimated_lag(specification: Specification) -> tuple[Any, LeadAndLag | None]:
    """Return the part of each day's mean that `vma` gives, and its estimate if it is free."""
    family: Any = specification.family
    y = specification.series["y"]
    if not family.vma:
        return 0.0, None
    if (fixed := family.space.fixed.get("vma")) is not None:
        mu = family.mean.constant * np.nanmean(y, axis=0)
        return MovingAverage(y, family.closed).run(fixed, mu)[0][:-1], None
    estimate = LeadAndLag(y, family.closed, family.mean.constant)
    return estimate.means(), estimate
