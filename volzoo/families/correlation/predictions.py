"""Predictions one day ahead that never hold a matrix for every draw and day.

Each public function is a method of `CorrelationFamily`, which `core.abilities` describes.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from volzoo.core.family import Arrays, Predictive
from volzoo.families.correlation import vector_mean
from volzoo.families.correlation.innovations import SkewedVector
from volzoo.families.correlation.looped import filtered_draws, matrix_stretches
from volzoo.families.correlation.margins import margins_of

if TYPE_CHECKING:
    from volzoo.families.correlation.family import CorrelationFamily

# Simulated probabilities use as many shocks as this many products allow, within the two limits.
_WORK = 2e8
_FEWEST_SHOCKS = 64
_MOST_SHOCKS = 4000
_DAYS_PER_STRETCH = 16


def matrices(
    family: CorrelationFamily, draws: Arrays, series: Arrays, name: str, first: int
) -> Iterator[np.ndarray]:
    return matrix_stretches(list(filtered_draws(family, draws, series, series)), name, first)


def portfolio(
    family: CorrelationFamily,
    draws: Arrays,
    series: Arrays,
    fitted: Arrays,
    first: int,
    holdings: np.ndarray,
) -> Predictive:
    means, variances = [], []
    for draw in filtered_draws(family, draws, series, fitted):
        held = np.broadcast_to(holdings, draw.scale[first:].shape)
        for mean, covariance in draw.moments(first):
            own, held = held[: len(mean)], held[len(mean) :]
            means.append(np.einsum("ti,ti->t", mean, own))
            variances.append(np.einsum("ti,ti->t", (covariance @ own[..., None])[..., 0], own))
    shape = -1, len(series["y"]) - first, 1
    mean, variance = (np.concatenate(x).reshape(shape) for x in (means, variances))
    return Predictive.of_one_series(1.0, mean, variance**0.5)


def one_step_draws(
    family: CorrelationFamily,
    draws: Arrays,
    series: Arrays,
    fitted: Arrays,
    first: int,
    count: int,
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    margins = margins_of(family)
    for draw in filtered_draws(family, draws, series, fitted):
        scores = []
        for means, covariances in draw.filter.moments(first):
            shocks = family.innovations.random_vectors(rng, (len(means), count), draw.values)
            scores.append(means[:, None] + shocks @ np.linalg.cholesky(covariances).mT)
        residuals = margins.residuals_of(np.concatenate(scores), draw.values)
        yield draw.location[first:, None] + draw.scale[first:, None] * residuals


def marginal_probabilities(family: CorrelationFamily, draws: Arrays, series: Arrays) -> np.ndarray:
    """Return each asset's P(Y ≤ yₜ | past), by draw, time and asset."""
    if isinstance(family.innovations, SkewedVector):
        return _simulated_probabilities(family, draws, series)
    values = family.space.per_period(draws)
    shape = {name: np.atleast_3d(x) for name, x in values.items() if x.ndim < 4}
    if family.closed or family.factors:
        filters = [draw.filter for draw in filtered_draws(family, draws, series, series)]
        means, variances = np.swapaxes([x.marginal_moments() for x in filters], 0, 1)
        z = ([x.scores for x in filters] - means) / np.sqrt(variances)
        return family.innovations.distribution(np.where(np.isnan(series["y"]), np.nan, z), shape)
    paths = margins_of(family).paths(draws, series, series, ["location", "scale"])
    z = (series["y"] - paths["location"]) / paths["scale"]
    return family.margin_innovations.distribution(z, shape)


def _simulated_probabilities(
    family: CorrelationFamily, draws: Arrays, series: Arrays
) -> np.ndarray:
    """A skewed vector's margins have no closed form. Every day shares one draw's shocks."""
    rng = np.random.default_rng(0)
    work = series["y"].size * family.assets * (len(draws["skew"]) if "skew" in draws else 1)
    count = int(np.clip(_WORK // work, _FEWEST_SHOCKS, _MOST_SHOCKS))
    found = []
    for values, _, _, own in filtered_draws(family, draws, series, series):
        shocks = family.innovations.random_vectors(rng, (count,), values)
        stretches = own.recursion.stretches(0, _DAYS_PER_STRETCH)
        correlations = own.correlations(0, _DAYS_PER_STRETCH)
        below = [
            (np.linalg.cholesky(x) @ shocks.T < own.scores[days, :, None]).mean(axis=2)
            for days, x in zip(stretches, correlations, strict=True)
        ]
        found.append(np.concatenate(below))
    return np.clip(found, 0.5 / _MOST_SHOCKS, 1 - 0.5 / _MOST_SHOCKS)


def pending(
    family: CorrelationFamily, draws: Arrays, series: Arrays, fitted: Arrays, first: int
) -> np.ndarray | None:
    if not (family.closed or family.vma):
        return None
    carried = [
        x.scale * x.filter.marginal_moments()[0]
        for x in filtered_draws(family, draws, series, fitted)
    ]
    values = family.space.fixed | draws
    lagged = vector_mean.of_the_past(family, values, series["y"], fitted["y"]) if family.vma else 0
    return (np.array(carried) + lagged)[:, first:]


def day_and_carry(
    family: CorrelationFamily, draws: Arrays, series: Arrays, fitted: Arrays, first: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray | None]]:
    paths = family.later_paths(draws, series, ["mean", "variance"], fitted, first)
    if not family.closed:
        yield from ((mean, np.sqrt(x), None) for mean, x in zip(*paths.values(), strict=True))
        return
    for mean, draw in zip(
        paths["mean"], filtered_draws(family, draws, series, fitted), strict=True
    ):
        whole = np.concatenate([covariances for _, covariances in draw.moments(first)])
        scale = draw.scale[first:, :, None]
        own = draw.filter.own_parts(first) * scale * scale.mT
        yield mean, np.sqrt(own.diagonal(0, 1, 2)), whole - own
