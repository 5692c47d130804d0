"""Estimate the long-run correlation of many assets, shrinking the noise out of its eigenvalues."""

import numpy as np
from scipy import linalg

from volzoo.families.correlation.q_kernels import imputed
from volzoo.families.correlation.q_recursion import QRecursion

_MOST_EM_STEPS, _SETTLED, _LEAST_EIGENVALUE = 12, 1e-3, 0.02
_EDGE = np.sqrt(5)
# Limits to the target's error: on the assets' square over the days, and on the variance of the
# logarithms of the factors by which it multiplies the eigenvalues.
_MOST_CROWDED, _MOST_NOISE = 4.0, 0.25
# One huge score could make such a logarithm so large that the matrix is singular.
_LARGEST_MOVE = 2.0


def _unit_diagonal(matrix: np.ndarray) -> np.ndarray:
    scales = np.sqrt(matrix.diagonal())
    matrix = (matrix + matrix.T) / (2 * np.outer(scales, scales))
    np.fill_diagonal(matrix, 1.0)
    return matrix


def _hilbert(x: np.ndarray) -> np.ndarray:
    """Return the Hilbert transform of Epanechnikov's kernel."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.nan_to_num(np.log(np.abs((_EDGE - x) / (_EDGE + x))), posinf=0, neginf=0)
        # Far from the kernel the two terms cancel, and a series takes over.
        near = -0.3 * x + 0.75 / _EDGE * (1 - x**2 / 5) * logs
        return np.where(np.abs(x) < 100, near, -(1 + x**-2.0) / x) / np.pi


def shrunk(moments: np.ndarray, periods: int) -> np.ndarray:
    """Return Ledoit and Wolf's (2020) analytical nonlinear shrinkage of a sample covariance matrix."""
    values, vectors = np.linalg.eigh(moments)
    values, ratio = np.maximum(values[-periods:], 1e-12), len(moments) / periods
    widths = values * (bandwidth := min(periods ** (-1 / 3), 0.4))
    x = (values[:, None] - values) / widths
    density = (0.75 / _EDGE * np.maximum(1 - x**2 / 5, 0) / widths).mean(axis=1)
    transform = (_hilbert(x) / widths).mean(axis=1)
    if ratio <= 1:
        scaled = np.pi * ratio * values
        values = values / ((scaled * density) ** 2 + (1 - ratio - scaled * transform) ** 2)
    else:
        at_zero = (_hilbert(np.array(-1 / bandwidth)) / widths).mean()
        unseen = np.full(len(moments) - periods, 1 / (np.pi * (ratio - 1) * at_zero))
        values = np.r_[unseen, 1 / (np.pi**2 * values * (density**2 + transform**2))]
    return (vectors * values) @ vectors.T


def _by_em(scores: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return second moments with missing scores at their expectations, from those of the pairs."""
    pairs = scores.T @ scores / np.maximum(seen.T.astype(float) @ seen, 1)
    values, vectors = np.linalg.eigh(_unit_diagonal(pairs))
    moments = (vectors * np.maximum(values, _LEAST_EIGENVALUE)) @ vectors.T
    for _ in range(_MOST_EM_STEPS):
        # With these weights, Q's recursion adds up the expected products.
        recursion = QRecursion(scores, moments, [0, 1, 1, 0], seen)
        total = np.eye(len(moments))[recursion.rows, recursion.columns]
        recursion.run(total, slice(None), record=False)
        moments, last = recursion.to_matrices(total) / (len(scores) + 1), moments
        if np.abs(moments - last).max() < _SETTLED:
            break
    return moments


def shrunk_target(scores: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return the correlation matrix at which to aim Q. Missing scores are given as zeros."""
    moments = scores.T @ scores / len(scores) if seen.all() else _by_em(scores, seen)
    periods = len(scores) if seen.all() else max(int(seen.sum(axis=0).mean()), len(moments))
    return _unit_diagonal(shrunk(_unit_diagonal(moments), periods))


def error_inflation(news: float, persistence: float, days: int) -> float:
    """Return how much a correlation that wanders widens the standard error of its sample mean.

    The products of the scores are then an ARMA(1, 1), in which `news` is the weight of the last.
    """
    decay, lags = persistence - news, np.arange(1, days)
    first = news * (1 - persistence * decay) / max(1 - 2 * persistence * decay + decay**2, 1e-12)
    return float(np.sqrt(1 + 2 * first * (1 - lags / days) @ persistence ** (lags - 1)))


def largest_inflation(days: int, assets: int) -> float:
    """Return how many of its plain standard errors the target's draws may carry.

    With more, each is so poor a matrix that the few with which a large model forecasts miss them all.
    """
    return 0.0 if assets**2 / days > _MOST_CROWDED else float(np.sqrt(_MOST_NOISE * days / assets))


def with_sampling_error(
    target: np.ndarray, scores: np.ndarray, seen: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return the target, as it would move if each day counted for more by its weight.

    The move is made in the matrix's logarithm, so that it stays positive definite.
    """
    factor, rows = (
        np.linalg.cholesky(target),
        (np.array(x, float, order="C") for x in (scores, seen)),
    )
    filled = imputed(*rows, np.linalg.inv(target))
    z = linalg.solve_triangular(factor, filled.T, lower=True)
    values, vectors = np.linalg.eigh(z * (weights - weights.mean()) @ z.T / len(scores))
    root = factor @ vectors * np.exp(values.clip(-_LARGEST_MOVE, _LARGEST_MOVE) / 2)
    return _unit_diagonal(root @ root.T)
