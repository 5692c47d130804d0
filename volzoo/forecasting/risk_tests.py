"""Tests of a series of one-step risk forecasts. Each returns a statistic and its p-value."""

import numpy as np
from scipy import special, stats

type Verdict = tuple[float, float]

_QUANTILE_LAGS = 4


def _likelihood_ratio(counts: np.ndarray, expected: np.ndarray) -> float:
    return float(2 * special.rel_entr(counts, expected).sum())


def traffic_light(breaches: int, periods: int, tail: float = 0.01) -> str:
    """Return the Basel Committee's (1996) zone: in 250 days, yellow from 5 breaches and red from 10."""
    chance = stats.binom.cdf(breaches, periods, tail) if breaches else 0.0
    return "green" if chance < 0.95 else "yellow" if chance < 0.9999 else "red"


def kupiec(hits: np.ndarray, tail: float) -> Verdict:
    """Test that breaches have the probability `tail` (Kupiec, 1995)."""
    statistic = _likelihood_ratio(
        np.bincount(hits, minlength=2), len(hits) * np.array([1 - tail, tail])
    )
    return statistic, stats.chi2.sf(statistic, 1)


def independence(hits: np.ndarray) -> Verdict:
    """Test that a breach says nothing about the next day (Christoffersen, 1998)."""
    pairs = np.bincount(2 * hits[:-1] + hits[1:], minlength=4).reshape(2, 2)
    statistic = _likelihood_ratio(
        pairs, np.outer(pairs.sum(axis=1), pairs.sum(axis=0)) / max(len(hits) - 1, 1)
    )
    return statistic, stats.chi2.sf(statistic, 1)


def christoffersen(hits: np.ndarray, tail: float) -> Verdict:
    """Test both at once."""
    statistic = kupiec(hits, tail)[0] + independence(hits)[0]
    return statistic, stats.chi2.sf(statistic, 2)


def dynamic_quantile(hits: np.ndarray, tail: float, value_at_risk: np.ndarray) -> Verdict:
    """Regress breaches on their last four and on the forecast (Engle and Manganelli, 2004)."""
    if len(hits) < 3 * _QUANTILE_LAGS:
        return np.nan, np.nan
    table = np.lib.stride_tricks.sliding_window_view(hits - tail, _QUANTILE_LAGS + 1)
    forecast = value_at_risk[_QUANTILE_LAGS:] / np.abs(value_at_risk).mean()
    design = np.column_stack([np.ones(len(table)), table[:, :-1], forecast])
    coefficients, _, rank, _ = np.linalg.lstsq(design, table[:, -1], rcond=1e-10)
    statistic = float(np.sum((design @ coefficients) ** 2) / (tail * (1 - tail)))
    return statistic, stats.chi2.sf(statistic, rank)


def shortfall(transforms: np.ndarray, tail: float) -> Verdict:
    """Test the mean depth of the breaches, in probability (Du and Escanciano, 2017)."""
    depths = np.maximum(1 - transforms / tail, 0)
    statistic = float((depths.mean() - tail / 2) / np.sqrt(tail * (1 / 3 - tail / 4) / len(depths)))
    return statistic, 2 * stats.norm.sf(abs(statistic))
