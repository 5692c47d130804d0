"""Kim's (1994) state smoother, which is Rauch, Tung and Striebel's when there is one regime."""

import numpy as np

from volzoo.families.state_space.system import System, outer


def collapse(
    weights: np.ndarray, means: np.ndarray, covariances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the moments of mixtures whose components run along the last axis of `weights`."""
    shares = (weights + 1e-300) / (weights + 1e-300).sum(axis=-1, keepdims=True)
    mean = np.einsum("...j,...jk->...k", shares, means)
    spread = covariances + outer(means - mean[..., None, :])
    return mean, np.einsum("...j,...jkl->...kl", shares, spread)


def _solve(covariances: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve with covariance matrices that may be singular, and whose states differ in scale."""
    scale = np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1))
    scale = np.where(scale > 0, scale, 1.0)
    correlations = covariances / outer(scale) + 1e-13 * np.eye(scale.shape[-1])
    return np.linalg.solve(correlations, right / scale[..., None]) / scale[..., None]


def smooth_states(
    system: System, means: np.ndarray, covariances: np.ndarray, added: np.ndarray, pairs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Turn filtered moments by (draw, time, regime) into smoothed ones.

    `added` is the covariance of each period's state disturbance, and `pairs` holds
    P(sₜ = i, sₜ₊₁ = j | all data).
    """
    evolution, means, covariances = np.array(system.evolution), means.copy(), covariances.copy()
    for t in range(means.shape[1] - 2, -1, -1):
        mean, covariance = means[:, t, :, None], covariances[:, t, :, None]
        predicted = evolution @ covariance @ evolution.T + added[:, t + 1, None]
        gain = _solve(predicted, evolution @ covariance).mT
        surprise = means[:, t + 1, None] - system.next_mean(mean)
        means[:, t], covariances[:, t] = collapse(
            pairs[:, t],
            mean + (gain @ surprise[..., None])[..., 0],
            covariance + gain @ (covariances[:, t + 1, None] - predicted) @ gain.mT,
        )
    return means, covariances
