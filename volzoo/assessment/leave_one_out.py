"""Pareto-smoothed leave-one-out (Vehtari, Gelman and Gabry, 2017), for many periods at once.

It gives what `arviz.loo` does, whose loop over periods takes several times as long as a GARCH fit.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from volzoo.errors import InputError

_NUMBERS_PER_BATCH, _FEWEST_IN_TAIL = 200_000, 5
# The weak prior that pulls each shape towards one half counts as this many draws.
_PRIOR_DRAWS = 10


class Pointwise(NamedTuple):
    """For each period: its log density left out and left in, its log's variance, and Pareto's k."""

    elpd: np.ndarray
    fitted: np.ndarray
    variance: np.ndarray
    pareto_k: np.ndarray


def _pareto(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the shape and scale of each ascending row (Zhang and Stephens, 2009)."""
    count = excess.shape[1]
    ranks, quartile = np.arange(30 + int(np.sqrt(count))) + 0.5, excess[:, int(count / 4 - 0.5)]
    thetas = 1 / excess[:, -1] + (1 - np.sqrt(len(ranks) / ranks))[:, None] / (3 * quartile)

    def shape_at(theta: np.ndarray) -> np.ndarray:
        return np.log(1 - theta[..., None] * excess).mean(axis=-1)

    shapes = shape_at(thetas)
    theta = (thetas * special.softmax(count * (np.log(-thetas / shapes) - shapes), axis=0)).sum(
        axis=0
    )
    shape = shape_at(theta)
    return (count * shape + _PRIOR_DRAWS / 2) / (count + _PRIOR_DRAWS), -shape / theta


def _batch(terms: np.ndarray, tail: int) -> list[np.ndarray]:
    ordered = np.sort(terms, axis=1)
    least, most, draws = ordered[:, :1], ordered[:, -1:], ordered.shape[1]
    ratios = np.exp(least - ordered)
    raw, cutoff = ratios[:, :tail][:, ::-1], ratios[:, tail, None]
    shape, scale = (x[:, None] for x in _pareto(raw - cutoff))
    chances = 1 - (np.arange(tail) + 0.5) / tail
    smooth = np.minimum(cutoff + scale * special.boxcox(1 / chances, shape), 1)
    smooth = np.where(np.isfinite(smooth).all(axis=1, keepdims=True), smooth, raw)
    # A draw's ratio times its density is the same for all that were not smoothed.
    above = draws - tail + np.where(smooth == raw, 1, smooth / raw).sum(axis=1)
    elpd = least[:, 0] + np.log(above / (smooth.sum(axis=1) + ratios[:, tail:].sum(axis=1)))
    fitted = most[:, 0] + np.log(np.exp(ordered - most).mean(axis=1))
    return [np.minimum(elpd, most[:, 0]), fitted, ordered.var(axis=1, ddof=1), shape[:, 0]]


def leave_one_out(terms: np.ndarray, efficiency: float) -> Pointwise:
    """Take log densities by draw and period, from chains with this many effective draws per draw."""
    draws = len(terms)
    tail = int(3 * np.sqrt(draws / efficiency) if draws * efficiency > 225 else draws / 5)
    if tail < _FEWEST_IN_TAIL:
        raise InputError(
            f"Criteria need at least {5 * _FEWEST_IN_TAIL} draws, and there are {draws}."
        )
    step = max(_NUMBERS_PER_BATCH // draws, 1)
    with np.errstate(all="ignore"):
        parts = [
            _batch(terms[:, i : i + step].T.copy(), tail) for i in range(0, terms.shape[1], step)
        ]
    return Pointwise(*map(np.concatenate, zip(*parts, strict=True)))
