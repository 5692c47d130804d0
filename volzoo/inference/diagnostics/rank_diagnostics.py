"""R-hat and bulk ESS from ranks (Vehtari et al., 2021), for the check that ends every fit.

They equal ArviZ's, whose import takes several times as long as the quickest fits.
"""

import numpy as np
from scipy import special


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Return the normal quantile at each draw's rank. Equal draws share their mean rank."""
    rows = np.ascontiguousarray(draws.reshape(-1, draws.shape[-1]).T)
    scores, count = np.empty(rows.shape), rows.shape[1]
    by_half_rank = special.ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4))
    for element, row in enumerate(rows):
        order = row.argsort()
        edges = np.flatnonzero(np.diff(row[order], prepend=np.nan, append=np.nan))
        scores[element, order] = by_half_rank[edges[:-1] + edges[1:] - 1].repeat(np.diff(edges))
    return np.where(np.isnan(rows), np.nan, scores).T.reshape(draws.shape)


def _r_hat(scores: np.ndarray) -> np.ndarray:
    length, within = scores.shape[1], scores.var(axis=1, ddof=1).mean(axis=0)
    return np.sqrt(scores.mean(axis=1).var(axis=0, ddof=1) / within + (length - 1) / length)


def _ess(scores: np.ndarray) -> np.ndarray:
    """Sum the autocorrelations by Geyer's (1992) initial monotone sequence."""
    chains, length, size = scores.shape
    means = scores.mean(axis=1, keepdims=True)
    power = np.abs(np.fft.rfft(scores - means, 2 * length, axis=1)) ** 2
    covariances = np.fft.irfft(power.mean(axis=0), axis=0)[:length] / length
    whole = covariances[0] + means[:, 0].var(axis=0, ddof=1)
    correlations = 1 - (covariances[0] * length / (length - 1) - covariances) / whole
    correlations[0] = 1.0
    most = max((length - 1) // 2, 1)
    pairs = correlations[: 2 * most].reshape(most, 2, size).sum(axis=1)
    ends = np.minimum((pairs > 0).cumprod(axis=0).sum(axis=0), most - 1)
    kept = np.where(np.arange(most)[:, None] < ends, np.minimum.accumulate(pairs), 0.0)
    last = correlations[2 * ends, np.arange(size)]
    last = np.where((last > 0) | (pairs[ends, np.arange(size)] >= 0), last, 0.0)
    return (
        chains * length / np.maximum(2 * kept.sum(axis=0) + last - 1, 1 / np.log10(chains * length))
    )


def r_hat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take an array of (chain, draw, element), with at least eight draws."""
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    with np.errstate(all="ignore"):
        bulk, folded = _normal_scores(halves), np.abs(halves - np.median(halves, axis=(0, 1)))
        return np.fmax(_r_hat(bulk), _r_hat(_normal_scores(folded))), _ess(bulk)
