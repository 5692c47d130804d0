"""Draws from a family's one-step predictive distributions, and the observations' places in them.

The series may have a leading axis of draws.
"""

import numpy as np

from volzoo.core.abilities import SampledPredictions, SeveralAssets, has
from volzoo.core.family import Arrays, Family
from volzoo.core.graphs import shape_values


def transforms(family: Family, draws: Arrays, series: Arrays) -> np.ndarray:
    """Return each asset's P(Y ≤ yₜ | past), by draw and period."""
    if (has(family, SeveralAssets) or has(family, SampledPredictions)) and (
        margins := family.margins(draws, series)
    ) is not None:
        return margins
    mixture = family.predictive(draws, series, series, 0, np.random.default_rng(0))
    row, periods = family.columns()["y"], mixture.weight.shape[1]
    y = series["y"].reshape(-1, periods, mixture.location.shape[-1])
    below = mixture.cdf(y, family.innovations, shape_values(family, draws, 4))
    return below.reshape(-1, periods, *row)


def one_step_draws(
    family: Family,
    draws: Arrays,
    series: Arrays,
    fitted: Arrays,
    first: int,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return `count` values of yₜ given the past, by draw, period from `first` on, value and asset."""
    if has(family, SampledPredictions):
        return np.array(list(family.one_step_draws(draws, series, fitted, first, count, rng)))
    weight, location, spread = family.predictive(draws, series, fitted, first, rng)
    size, cumulative = (*weight.shape[:2], count), weight.cumsum(axis=2)[:, :, None]
    chosen = (cumulative < rng.random((*size, 1)) * cumulative[..., -1:]).sum(axis=-1)
    at = (*np.indices(size)[:2], chosen)
    location, shape = location[at], shape_values(family, draws, 3)
    if not family.columns()["y"]:
        z = family.innovations.random(rng, size, shape)
        return location[..., 0] + np.sqrt(spread[at][..., 0, 0]) * z
    jointly = getattr(family.innovations, "random_vectors", None)
    z = jointly(rng, size, shape) if jointly else rng.standard_normal(location.shape)
    return location + (np.linalg.cholesky(spread)[at] @ z[..., None])[..., 0]
