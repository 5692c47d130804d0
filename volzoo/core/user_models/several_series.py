"""A user's observed variable of several series: one noise of many assets, or a batch of noises."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from volzoo.base.errors import InputError
from volzoo.core.abilities import (
    OwnPredictions,
    SampledPredictions,
    Spillovers,
    has,
    require,
)
from volzoo.core.family import Predictive
from volzoo.core.graphs import shape_values
from volzoo.core.hints import Arrays
from volzoo.core.user_models.process import UserProcess
from volzoo.core.user_models.simulation import State, coming_series, noise_state

# A forecast holds a covariance matrix for each draw, and these have about so many numbers in all.
_COVARIANCES, _FEWEST_DRAWS = 4_000_000, 100
_DAYS_PER_STRETCH = 16


@dataclass(frozen=True, kw_only=True)
class Correlated(UserProcess, OwnPredictions, Spillovers):
    """The noise is of several assets, as a DCC is."""

    @property
    def lacks(self) -> set[type]:
        return super().lacks | {x for x in (OwnPredictions, Spillovers) if not has(self.noise, x)}

    @property
    def wide(self) -> bool:
        return require(self.noise, OwnPredictions).wide

    def matrices(
        self, draws: Arrays, series: Arrays, name: str, first: int
    ) -> Iterator[np.ndarray]:
        _, values, x = self.split(draws, series)
        return require(self.noise, OwnPredictions).matrices(values, x, name, first)

    def portfolio(
        self, draws: Arrays, series: Arrays, fitted: Arrays, first: int, holdings: np.ndarray
    ) -> Predictive:
        (mu, values, x), early = self.split_with_start(draws, series, fitted)
        mixture = require(self.noise, OwnPredictions).portfolio(values, x, early, first, holdings)
        means = (np.broadcast_to(mu, x["y"].shape)[:, first:] * holdings).sum(axis=-1)
        return mixture._replace(location=mixture.location + means[..., None, None])

    def branches(
        self, draws: Arrays, series: Arrays, state: Arrays, copies: int, rng: np.random.Generator
    ) -> Arrays:
        if (parts := State.of(state)).graph:
            raise InputError(
                "So many assets cannot be forecast with a mean that depends on their past.",
                "Use volzoo.dcc with var=.",
            )
        values, mu = self._values(draws), parts.ahead["mu"]
        later, own = (
            coming_series(self.rows, parts.ahead, len(series["y"])),
            noise_state(self.rows, parts),
        )
        paths = require(self.noise, OwnPredictions).branches(values, later, own, copies, rng)
        return self._of_y(mu.repeat(copies, axis=0), paths)

    def responses(self, draws: Arrays, change: np.ndarray, horizon: int) -> np.ndarray:
        return require(self.noise, Spillovers).responses(self._values(draws), change, horizon)


@dataclass(frozen=True, kw_only=True)
class Independent(Correlated):
    """A batch of series, each with its own parameters. No portfolio of them has a closed form."""

    @property
    def lacks(self) -> set[type]:
        return (super().lacks | {Spillovers}) - {OwnPredictions, SampledPredictions}

    @property
    def independent(self) -> bool:
        return True

    @property
    def wide(self) -> bool:
        return False

    @property
    def likelihood_draws(self) -> int | None:
        most = max(_COVARIANCES // math.prod(self.rows.row) ** 2, _FEWEST_DRAWS)
        return min(most, self.noise.likelihood_draws or most)

    def matrices(
        self, draws: Arrays, series: Arrays, name: str, first: int
    ) -> Iterator[np.ndarray]:
        if len(self.rows.row) > 1:
            raise InputError(f"This needs one axis of assets, and y has {len(self.rows.row)}.")
        variances = self.paths(draws, series, ["variance"])["variance"][:, first:]
        diagonals = variances if name == "covariance" else np.ones_like(variances)
        for start in range(0, diagonals.shape[1], _DAYS_PER_STRETCH):
            yield diagonals[:, start : start + _DAYS_PER_STRETCH, :, None] * np.eye(self.batch[0])

    def predictive(
        self, draws: Arrays, series: Arrays, fitted: Arrays, first: int, rng: np.random.Generator
    ) -> Predictive:
        """Return one component with the right mean and covariance matrix."""
        (mu, values, _), mixture = self.noise_predictive(draws, series, fitted, first, rng)
        shape = shape_values(self.noise, values, 4) if self.noise.elliptical else {}
        z_moments = self.innovations.two_moments(shape) if self.noise.elliptical else (0.0, 1.0)
        mean, covariance = map(self.rows.unflatten_batch, _moments(mixture, *z_moments))
        lead, members = mean.shape[:2], math.prod(self.batch)
        location = (mean.reshape(*lead, *self.rows.row) + mu).reshape(*lead, 1, -1)
        blocks = covariance.reshape(*lead, members, *covariance.shape[-2:])
        spread = np.einsum("dtbij,bc->dtbicj", blocks, np.eye(members))
        return Predictive(np.ones((*lead, 1)), location, spread.reshape(*location.shape, -1))

    def simulate(self, *arguments: Any, **keywords: Any) -> Arrays:
        paths = super().simulate(*arguments, **keywords)
        # Those would be of each member of the batch, and not of y as a whole.
        return {name: x for name, x in paths.items() if name not in ("covariance", "correlation")}


def _moments(mixture: Predictive, z_mean: Any, z_variance: Any) -> Sequence[np.ndarray]:
    """Return a mixture's mean and covariance matrix, by draw and period."""
    weight, location, spread = mixture
    means = location + z_mean * np.sqrt(spread.diagonal(0, -2, -1))
    mean = (weight[..., None] * means).sum(axis=2)
    centred = means - mean[:, :, None]
    about_the_mean = (
        np.asarray(z_variance)[..., None] * spread + centred[..., None] * centred[..., None, :]
    )
    return mean, (weight[..., None, None] * about_the_mean).sum(axis=2)
