"""What the static and the stochastic factor models do alike where markets close."""

from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.core.abilities import Factors, SeveralAssets
from volzoo.core.family import Arrays, Family
from volzoo.core.gaps import days_spanned
from volzoo.core.hints import DataRules
from volzoo.families.factor import reopenings
from volzoo.families.factor.spanning_density import TouchedDays
from volzoo.families.factor.structure import Structure


class FactorFamily(Family, Factors, SeveralAssets):
    """It stands before the base that simulates single days, and adds what closed markets carry."""

    structure: Structure

    @property
    def data_rules(self) -> DataRules:
        return replace(
            super().data_rules, allows_missing=self.structure.gaps, spans_gaps=self.structure.closed
        )

    def with_closed_markets(self) -> Family | None:
        return replace(self, structure=replace(self.structure, gaps=True, closed=True))  # type: ignore[call-arg]

    def with_the_carry(self, terms: TensorVariable, y: Any, mean: Any, *parts: Any) -> Any:
        """Replace the log densities of single days on the days that a closed market touches."""
        if not self.structure.closed:
            return terms
        means = mean + np.zeros(self.structure.assets)
        exact, is_touched = TouchedDays()(means, *parts, y)
        return pt.switch(is_touched, exact, terms)

    def simulate(
        self,
        draws: Arrays,
        series: Arrays,
        rng: np.random.Generator,
        *,
        like_data: bool = True,
        state: Arrays | None = None,
    ) -> Arrays:
        own = reopenings.without_the_carry(state)
        paths = super().simulate(draws, series, rng, like_data=like_data, state=own)  # type: ignore[safe-super]
        if not self.structure.closed:
            return paths
        return reopenings.spanning_paths(paths, series, state, rng)

    def pending(
        self, draws: Arrays, series: Arrays, fitted: Arrays, first: int
    ) -> np.ndarray | None:
        if not self.structure.closed:
            return None
        mean = self.paths(draws, series, ["mean"], fitted)["mean"]
        mus = reopenings.means_by_draw(self.space.fixed | draws, len(mean), self.structure.assets)
        drift = days_spanned(~np.isnan(series["y"])) * mus[:, None]
        return (mean - drift)[:, first:]

    def approximation(self, purpose: str) -> str | None:
        if purpose == "deletion" and self.structure.closed:
            return "only the returns that span no gap"
        return None
