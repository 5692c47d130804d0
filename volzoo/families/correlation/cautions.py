"""What a correlation model says of the things that its data or its two steps cannot tell."""

from typing import Any

import numpy as np
import pandas as pd

from volzoo.base.errors import ApproximationWarning, DataWarning, listed, warn

ROUGH_COEFFICIENTS = (
    "The posterior of the correlation's coefficients is far from normal, and their draws are "
    "rough. The data may show no dynamics: try ccc."
)
WITH_FACTORS = (
    "With factors, each margin is fitted as if it gave its asset's whole variance. The parameters "
    "serve forecasts, but their intervals need not hold the true values."
)
# The target's error is that of a full panel, so it is too small for a pair with fewer of the days.
_LEAST_OVERLAP = 0.8
_TWINS = 0.99


def _shared_days(seen: np.ndarray) -> np.ndarray:
    return seen.T.astype(float) @ seen


def warn_of_no_shared_day(seen: np.ndarray, assets: pd.Index) -> None:
    """Warn of any two assets that never have a one-day return on the same day."""
    pairs = np.argwhere(np.triu(_shared_days(seen) == 0, 1))
    if len(pairs):
        others = f", nor do {len(pairs) - 1} other pair(s)" * (len(pairs) > 1)
        warn(
            f"{listed(assets[pairs[0]])} share no day{others}. The data say nothing of their own "
            "correlation, so the risk of holding both is a guess.",
            DataWarning,
            "Drop one of them, or fit a stretch of days that both have.",
        )


def warn_of_twins(correlation: np.ndarray, assets: pd.Index) -> None:
    """Warn of two assets so alike that the small differences of their separate fits matter."""
    sizes = np.abs(np.triu(correlation, 1))
    if sizes.max() > _TWINS:
        pair = list(np.unravel_index(sizes.argmax(), sizes.shape))
        warn(
            f"{listed(assets[pair])} are nearly one asset, with a correlation of "
            f"{correlation[*pair]:.3f}. Two steps fit each alone, which makes a hedge of one by the "
            "other look riskier than a joint fit does.",
            ApproximationWarning,
            "For that hedge, fit the two jointly.",
        )


def of_the_margins(unsettled: list[Any], rough: list[Any]) -> list[str]:
    found = []
    if unsettled:
        found.append(
            f"The margins of {listed(unsettled[:10])} have not clearly converged ({len(unsettled)} in "
            "all). Raise draws, or fit those assets alone to see why."
        )
    if rough:
        found.append(
            f"The draws of {listed(rough[:10])} are only roughly coupled to the others' ({len(rough)} "
            "in all), so a close hedge of these looks too risky. Raise draws, or fit the hedge's "
            "assets jointly."
        )
    return found


def of_the_intervals(seen: np.ndarray, is_too_noisy: bool) -> str:
    """Say why the draws of the second step spread too little, if they do."""
    days, assets = seen.shape
    if is_too_noisy:
        cause = f"{days} days say too little about the long-run matrix of {assets} assets"
    elif (overlap := _shared_days(seen).min() / days) < _LEAST_OVERLAP:
        cause = f"some assets share only {overlap:.0%} of the days"
    else:
        return ""
    return (
        f"The intervals of the correlations and their coefficients are too narrow, since {cause}."
    )
