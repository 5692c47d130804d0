"""Divide each return that spans a gap among its days, so that a Gibbs sampler sees single days."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from volzoo.core.gaps import days_spanned
from volzoo.families.factor.structure import Structure


class Spans:
    """The returns of several days in y. Arrays are by day and asset."""

    def __init__(self, structure: Structure, y: np.ndarray) -> None:
        self.structure, self._y = structure, y
        spanned = days_spanned(~np.isnan(y)) if structure.closed else np.ones(y.shape)
        ends, assets = np.nonzero((spanned > 1) & ~np.isnan(y))
        self._totals, lengths = y[ends, assets], spanned[ends, assets].astype(int)
        # For each day of each span: the span's number, and the day's place in y.
        self._owners = owners = np.arange(len(ends)).repeat(lengths)
        days_to_go = lengths.cumsum()[owners] - 1 - np.arange(len(owners))
        self._cells = ends[owners] - days_to_go, assets[owners]

    @property
    def exist(self) -> bool:
        return bool(len(self._totals))

    def _adding_up(self, values: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Return y with these values in the spans, each moved by its share of what is lacking."""
        owners, days = self._owners, self._y.copy(order="K")
        lacking = self._totals - np.bincount(owners, values)
        days[self._cells] = values + variances * (lacking / np.bincount(owners, variances))[owners]
        return days

    def evenly(self) -> np.ndarray:
        return self._adding_up(np.zeros(len(self._owners)), np.ones(len(self._owners)))

    def given_factors(
        self, mean: Any, loadings: np.ndarray, factors: np.ndarray, noise: Any, rng: Any
    ) -> np.ndarray:
        """Draw the days from their conditional distribution. `noise` holds variances."""
        days, assets = self._cells
        mean, variances = (np.broadcast_to(x, self._y.shape)[self._cells] for x in (mean, noise))
        expected = mean + (loadings[assets] * factors[days]).sum(axis=1)
        return self._adding_up(rng.normal(expected, np.sqrt(variances)), variances)

    def again(self, days: np.ndarray, parts: Sequence[Any], rng: np.random.Generator) -> np.ndarray:
        """Draw the factors given one division, and then the next, from the family's `parts`."""
        mean, loadings, factor, noise = parts
        factors = self.structure.drawn_factors(days - mean, loadings, factor, noise, rng)
        return self.given_factors(mean, loadings, factors, noise, rng)
