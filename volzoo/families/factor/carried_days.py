"""Add what closed markets carry to the predictions of a factor model with stochastic variances."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from volzoo.core.family import Arrays, Predictive
from volzoo.families.factor import reopenings
from volzoo.families.shared.latent_variances.marginalise import Filtered

if TYPE_CHECKING:
    from volzoo.families.factor.dynamic import FactorVolatility


class CarriedDays:
    """`filtered` is of the single days' returns. Each day's expected covariance drives the carry."""

    def __init__(
        self, family: FactorVolatility, draws: Arrays, y: np.ndarray, filtered: Filtered
    ) -> None:
        self.family, self.filtered, self.gaps = family, filtered, reopenings.Gaps(y)
        self.draws = {name: draws[name] for name in family.space.values}
        count = len(filtered.loglik)
        self.mus = reopenings.means_by_draw(family.space.fixed | self.draws, count, y.shape[1])
        self.dailies = [partial(self._expected_covariances, i) for i in range(count)]

    def _moments(self, draw: int, variances: Arrays) -> Arrays:
        values = self.family.space.fixed | {name: x[draw] for name, x in self.draws.items()}
        return self.family.structure.moments(*self.family.parts(values, variances))

    def _expected_covariances(self, draw: int, days: np.ndarray) -> np.ndarray:
        variances = {name: x[draw, days] for name, x in self.filtered.variances.items()}
        return self._moments(draw, variances)["covariance"]

    def _components(self, draw: int, days: np.ndarray) -> Predictive:
        variances = {name: np.exp(x[draw, days]) for name, x in self.filtered.nodes.items()}
        own = self._moments(draw, variances)
        return Predictive(self.filtered.weights[draw, days], own["mean"], own["covariance"])

    def _by_draw(self) -> Iterator[tuple[int, reopenings.Carried]]:
        for draw, (mu, daily) in enumerate(zip(self.mus, self.dailies, strict=True)):
            for carried in self.gaps.carried(mu, daily):
                yield draw, carried

    def add_to_paths(self, paths: Arrays) -> None:
        """The path ``loglik`` needs the filter's nodes for every day."""
        for draw, carried in self._by_draw():
            moments = {name: x[draw] for name, x in paths.items() if name != "loglik"}
            reopenings.add_to_moments(moments, carried)
            if "loglik" in paths:
                components = partial(self._components, draw)
                terms = reopenings.reopening_terms(self.gaps, carried, components)
                paths["loglik"][draw, carried.days] += terms

    def add_to_components(self, moments: Arrays, first: int) -> None:
        """The moments are by draw, day from `first` on, and component."""
        for draw, carried in self._by_draw():
            for k in range(moments["mean"].shape[2]):
                own = {name: x[draw, :, k] for name, x in moments.items()}
                reopenings.add_to_moments(own, carried, first)

    def last_state(self, copies: int) -> Arrays:
        return self.gaps.last_state(self.mus, self.dailies, copies)
