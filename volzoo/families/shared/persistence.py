"""Persistence, half-life, unconditional variance and kurtosis of a GARCH-type equation."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pytensor.tensor as pt

from volzoo.core.family import Arrays
from volzoo.native.compiler import Function, compile_function
from volzoo.native.machine import compiled_once

if TYPE_CHECKING:
    from volzoo.families.shared.conditional_variance import ConditionalVariance


def half_life(persistence: np.ndarray) -> np.ndarray:
    """Return the number of periods in which a shock halves."""
    with np.errstate(divide="ignore"):
        return np.where(np.abs(persistence) < 1, np.log(0.5) / np.log(np.abs(persistence)), np.inf)


@compiled_once
def _ingredients(family: ConditionalVariance) -> Function:
    space, equation, innovations = family.space, family.variance, family.innovations
    values = space.known(space.values)
    typical_row = {name: space.statistics[f"{name}_mean"] for name in family.columns()}
    level = equation.long_run_level(family.intercept(values, typical_row), values, innovations)
    z_mean, z_variance = innovations.mean_and_variance(values)
    outputs = [
        pt.stack(equation.slopes(values, innovations), axis=-1),
        equation.scale(level, values) ** 2 * (z_variance + z_mean**2),
    ]
    if not (family.variance_regressors or family.batch):
        outputs += equation.kurtosis_terms(values, innovations) or []
    return compile_function([*space.values.values(), *space.statistics.values()], outputs)


def _kurtosis(slopes: np.ndarray, z_kurtosis: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return E e⁴ / (E e²)² = κ / (1 - L₁₁), where L = A L A' + Cov(news / h).

    A is the companion matrix of the slopes. The fourth moment is finite only if L₁₁ < 1.
    """
    order, news = slopes.shape[1], covariance.shape[1]
    finite = np.isfinite(z_kurtosis) & (slopes.sum(axis=1) < 1)
    power = np.tile(np.eye(order, k=1), (int(finite.sum()), 1, 1))
    power[:, :, 0] = slopes[finite]
    total = np.pad(covariance[finite], [(0, 0), (0, order - news), (0, order - news)])
    for _ in range(60):  # Each pass doubles the number of terms in Σ Aᵏ Cov A'ᵏ.
        total, power = total + power @ total @ power.mT, power @ power
    left = np.zeros(len(slopes))
    left[finite] = np.maximum(1 - total[:, 0, 0], 0)
    with np.errstate(divide="ignore"):
        return z_kurtosis / left


def implied_properties(family: ConditionalVariance, draws: Arrays, statistics: Arrays) -> Arrays:
    found = _ingredients(family)(*family.space.ordered(draws), *statistics.values())
    slopes, variance, *fourth = found if draws else [x[np.newaxis] for x in found]
    persistence = slopes.sum(axis=-1)
    properties = {
        "persistence": persistence,
        "half_life": half_life(persistence),
        "unconditional_variance": np.where(np.abs(persistence) < 1, variance, np.inf),
    }
    return properties | ({"kurtosis": _kurtosis(slopes, *fourth)} if fourth else {})
