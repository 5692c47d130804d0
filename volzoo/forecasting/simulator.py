"""Simulate more of a forecast's paths whenever a risk measure needs them.

A forecast shows a few thousand paths, which put only a few dozen beyond a 99% quantile. So it also
keeps where each of them started, and risk measures continue every start many times over.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from volzoo.core.abilities import (
    OwnPredictions,
    OwnShocks,
    WholeDays,
    has,
    require,
)
from volzoo.core.audit import draws_plain_innovations
from volzoo.core.family import Arrays, Family, repeated
from volzoo.core.graphs import shape_values
from volzoo.forecasting.drift import finite_mean, without_drift
from volzoo.forecasting.resampling import Resampled, ResampledDays, Residuals

_COPIES, _NUMBERS_PER_BATCH = 64, 1_000_000
# Fewer copies are made where their paths would hold more numbers than this, in all or when kept.
_MOST_WORK, _MOST_KEPT = 200_000_000, 16_000_000
# Paths without matrices are kept for all portfolios, in single precision: so many, or so many numbers.
_SHARED_PATHS, _MOST_SHARED = 64_000, 50_000_000


def is_wide(family: Any) -> TypeGuard[OwnPredictions]:
    return has(family, OwnPredictions) and family.wide


def can_branch(family: Any) -> TypeGuard[OwnPredictions]:
    return has(family, OwnPredictions) and family.can_branch


def _combined(values: np.ndarray, holdings: np.ndarray) -> np.ndarray:
    """Return ``values @ holdings.T`` by one product, which is far quicker than one for each path."""
    return np.dot(values.reshape(-1, values.shape[-1]), holdings.T).reshape(*values.shape[:-1], -1)


class Steps(NamedTuple):
    """Portfolios' returns by start, copy, horizon and portfolio, with their moments given the past.

    `sd` is NaN where those moments do not give the return's distribution.
    """

    y: np.ndarray
    mean: np.ndarray
    sd: np.ndarray


@dataclass(frozen=True)
class Simulator:
    """One fit's share of a forecast: a state for each start, and the draw that goes with it.

    With `random_starts`, the states were themselves drawn, as latent variances are. The rows of
    `placement` pick the forecast's assets from the model's. Each start stands for `fan` of its paths.
    `resampled` innovations take the place of the family's. Without `drift`, the paths are shifted
    to an expected return of zero, but for any `pending` returns of the first period.
    """

    family: Family
    draws: Arrays
    states: Arrays
    later: Arrays
    seed: int
    random_starts: bool
    placement: np.ndarray
    share: float = 1.0
    fan: int = 1
    resampled: Residuals | None = None
    drift: bool = True
    pending: np.ndarray | None = None

    def __len__(self) -> int:
        return len(next(iter(self.states.values())))

    def _batches(self, copies: int, rng: np.random.Generator, lean: bool) -> Iterator[Arrays]:
        """Yield `copies` paths from each of some starts. `lean` ones have no matrices."""
        periods = len(self.later["y"])
        width = 4 * self.later["y"][0].size if lean else self.family.layout.width
        size = max(_NUMBERS_PER_BATCH // (copies * periods * width), 1)
        for first in range(0, len(self), size):
            draws, states = (
                {k: x[first : first + size] for k, x in arrays.items()}
                for arrays in (self.draws, self.states)
            )
            if isinstance(self.resampled, ResampledDays):
                days = self.resampled.random(rng, (min(size, len(self) - first) * copies, periods))
                family = require(self.family, WholeDays)
                paths = family.driven_by_days(draws, self.later, states, days, rng)
                yield self.resampled.with_their_moments(paths)
            elif lean and can_branch(self.family):
                yield self.family.branches(draws, self.later, states, copies, rng)
            else:
                draws, states = repeated(draws, copies), repeated(states, copies)
                yield self._simulated(draws, states, rng)

    @property
    def is_lean(self) -> bool:
        """Whether no path has matrices."""
        return is_wide(self.family) or isinstance(self.resampled, ResampledDays)

    def _simulated(self, draws: Arrays, states: Arrays, rng: np.random.Generator) -> Arrays:
        if self.resampled is None:
            return self.family.simulate(draws, self.later, rng, state=states)
        return self.driven(draws, states, self.shocks(draws, len(next(iter(states.values()))), rng))

    def shocks(self, draws: Arrays, paths: int, rng: np.random.Generator) -> Arrays:
        """Draw all that is random in so many paths, for a family with `OwnShocks`."""
        family, size = require(self.family, OwnShocks), (paths, len(self.later["y"]))
        shocks = family.shocks(family.space.per_period(draws), size, rng)
        return shocks | ({"shock": self.resampled.random(rng, size)} if self.resampled else {})

    def driven(self, draws: Arrays, states: Arrays, shocks: Arrays) -> Arrays:
        """Return the paths that these shocks give."""
        paths = require(self.family, OwnShocks).driven(draws, self.later, states, shocks)
        if not isinstance(self.resampled, Resampled):
            return paths
        moments = self.family.innovations.two_moments(shape_values(self.family, draws, 1))
        (old_mean, old_variance), (mean, variance) = (
            (np.reshape(x, (-1, 1)) for x in moments),
            self.resampled.two_moments({}),
        )
        squares = paths["variance"] / old_variance
        return paths | {
            "mean": paths["mean"] + np.sqrt(squares) * (mean - old_mean),
            "variance": squares * variance,
        }

    def paths(self, rng: np.random.Generator) -> Arrays:
        """Return `fan` paths from each start."""
        paths, done = dict[str, np.ndarray](), 0
        for batch in self._batches(self.fan, rng, self.is_lean):
            rows = slice(done, done := done + len(batch["y"]))
            for name, x in batch.items():
                if name not in paths:
                    paths[name] = np.empty((len(self) * self.fan, *x.shape[1:]), x.dtype)
                paths[name][rows] = x
        if not self.drift:
            pending = 0.0 if self.pending is None else self.pending
            paths["y"], paths["mean"] = without_drift(paths["y"], paths["mean"], pending)
        return paths

    def steps(self, holdings: np.ndarray, copies: int | None = None) -> Steps:
        """Return many paths of the portfolios in the rows of `holdings`, the same ones at each call.

        Each start has `copies` of them, or by default as many as are affordable.
        """
        holdings = holdings @ self.placement
        if copies is None and (self.is_lean or can_branch(self.family)):
            returns, means = self._shared_paths
            y = np.concatenate([_combined(x.astype(float), holdings) for x in returns])
            mean = _combined(means, holdings).repeat(returns.shape[1], axis=0)
            sd = np.broadcast_to(np.nan, y.shape)
        else:
            rng, copies = np.random.default_rng(self.seed), copies or self._affordable(holdings)
            batches = self._batches(copies, rng, self.is_lean)
            parts = [self.of_portfolios(paths, holdings) for paths in batches]
            y, mean, sd = (np.concatenate(x) for x in zip(*parts, strict=True))
        y, mean = (y, mean) if self.drift else without_drift(y, mean, self.pending_in(holdings))
        return Steps(*(x.reshape(len(self), -1, *x.shape[1:]) for x in (y, mean, sd)))

    def pending_in(self, holdings: np.ndarray) -> np.ndarray:
        """Return what is pending for each row of `holdings`, which are of the model's assets."""
        return np.zeros(len(holdings)) if self.pending is None else holdings @ self.pending

    def _affordable(self, holdings: np.ndarray) -> int:
        numbers = len(self) * len(self.later["y"])
        copies = min(
            _MOST_WORK // (numbers * self.family.layout.width),
            _MOST_KEPT // (numbers * holdings.shape[1]),
        )
        return int(np.clip(copies, self.fan, _COPIES * self.fan))

    @cached_property
    def _shared_paths(self) -> tuple[np.ndarray, np.ndarray]:
        size = self.later["y"].size
        paths = min(max(_SHARED_PATHS, _MOST_KEPT // size), _MOST_SHARED // size)
        return self._asset_paths(int(np.clip(paths // len(self), self.fan, _COPIES * self.fan)))

    def _asset_paths(self, copies: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the returns by start, copy and horizon, and their means by start and horizon."""
        shape = copies, len(self.later["y"]), self.later["y"][0].size
        lean = self.is_lean or can_branch(self.family)
        returns, means = np.empty((len(self), *shape), np.float32), list[np.ndarray]()
        for batch in self._batches(copies, np.random.default_rng(self.seed), lean):
            y, mean = (batch[name].reshape(-1, *shape) for name in ("y", "mean"))
            with np.errstate(over="ignore"):
                returns[len(means) : len(means) + len(y)] = y
            means.extend(finite_mean(mean.swapaxes(0, 1)))
        return returns, np.array(means)

    def of_assets(self, copies: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the assets' returns by start, copy and horizon, and the drift that they still hold."""
        returns, means = self._asset_paths(copies) if copies else self._shared_paths
        drift = finite_mean(means)
        drift[0] -= 0.0 if self.pending is None else self.pending
        return returns, drift

    def of_portfolios(self, paths: Arrays, holdings: np.ndarray) -> Steps:
        """Return the steps by path, horizon and row of `holdings`, which are of the model's assets."""
        y, mean = (paths[k].reshape(*paths[k].shape[:2], -1) for k in ("y", "mean"))
        covariance = paths.get("covariance", paths["variance"][..., None, None])
        plain = self.family.elliptical and draws_plain_innovations(self.family)
        if plain and not self.is_lean:
            variance = np.einsum("ptik,ki->ptk", _combined(covariance, holdings), holdings)
        else:
            variance = np.full((*y.shape[:2], len(holdings)), np.nan)
        return Steps(_combined(y, holdings), _combined(mean, holdings), np.sqrt(np.abs(variance)))

    def chance_below(self, z: np.ndarray, starts: np.ndarray, short: bool) -> np.ndarray:
        """Return the chance that a standardised return, on a path from each start, is below z."""
        own = self.resampled if isinstance(self.resampled, Resampled) else None
        distribution = own or self.family.innovations
        shape = {
            k: np.broadcast_to(x, len(self))
            for k, x in shape_values(self.family, self.draws, 1).items()
        }
        mean, variance = (
            np.broadcast_to(x, len(self))[starts] for x in distribution.two_moments(shape)
        )
        innovation = mean + np.sqrt(variance) * (-z if short else z)
        below = distribution.distribution(innovation, {k: x[starts] for k, x in shape.items()})
        return 1 - below if short else below
