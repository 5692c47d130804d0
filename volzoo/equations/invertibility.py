"""Whether EGARCH's filter forgets its start (Wintenberger, 2013).

Where it does not, a small error in h grows. The likelihood is then too rough to have a meaningful
top, and the variance can run away to zero or to infinity on the next observations.
"""

import numpy as np

# The start must fade by this many factors of e within the sample.
_FADING = 5.0
# Where news lowers the variance, errors feed on themselves. The filter must then also recover from
# a volatility that is too low by this factor.
_MISJUDGED = 3.0


def _log_growth(slopes: np.ndarray) -> float:
    """Return the log of the factor by which xₜ = Σₖ slopes[t, k] xₜ₋ₖ grows over the sample."""
    periods, order = slopes.shape
    matrices, total = np.tile(np.eye(order, k=1), (periods, 1, 1)), 0.0
    matrices[:, :, 0] = slopes
    while len(matrices) > 1:
        matrices = np.concatenate([matrices, np.eye(order)[None][: len(matrices) % 2]])
        matrices = matrices[1::2] @ matrices[::2]
        norms = np.maximum(np.abs(matrices).max(axis=(1, 2), keepdims=True), 1e-300)
        matrices, total = matrices / norms, total + np.log(norms).sum()
    return total


def forgets_its_start(
    alpha: np.ndarray, gamma: np.ndarray, beta: np.ndarray, z: np.ndarray
) -> bool:
    """Take each lag's coefficients and the standardised residuals."""
    if not np.isfinite(z).all():
        return False
    order = max(len(alpha), len(beta))
    alpha, gamma, beta = (np.pad(x, (0, order - len(x))) for x in (alpha, gamma, beta))
    news = (np.outer(np.abs(z), alpha) + np.outer(z, gamma)) / 2
    scales = [1.0, _MISJUDGED] if alpha.sum() < 0 else [1.0]
    return all(_log_growth(beta - scale * news) < -_FADING for scale in scales)
