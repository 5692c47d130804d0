"""Paths from each of many origins of one fit, drawn plainly or stratified by their return."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from volzoo.core.abilities import OwnShocks, has
from volzoo.core.audit import draws_plain_innovations
from volzoo.core.family import Arrays
from volzoo.core.fit import Fit
from volzoo.forecasting.resampling import Residuals
from volzoo.forecasting.simulator import Simulator, Steps, is_wide

# Each origin filters the past anew, with some of the draws, and with fewer where that is costly.
_DRAWS, _COSTLY_DRAWS = 100, 20
# So many states are drawn at an origin, and each starts several paths.
_STARTS = 1000
# The strata's bounds, as probabilities. Both tails have narrow ones, since a position may be short.
_LOWER_BOUNDS = np.array([0, 0.002, 0.006, 0.015, 0.035, 0.08, 0.18, 0.33])
_BOUNDS = np.concatenate([_LOWER_BOUNDS, [0.5], 1 - _LOWER_BOUNDS[::-1]])
# In place of n plain paths, an origin takes n / 6 from a pool of 6 n.
_GAIN = 6
# A pool must serve this many origins to repay its cost, and must fit into memory.
_FEWEST_ORIGINS, _MOST_SHOCKS = 8, 5_000_000


class Sample(NamedTuple):
    """A portfolio's `steps` by path and period, with each path's draw and its chance.

    The paths fall into `groups` of one size. With a `pool`, those are strata of so many paths.
    Without one they are clusters, whose paths share a draw or a start.
    """

    steps: Steps
    draws: np.ndarray
    chances: np.ndarray
    groups: int
    pool: int = 0

    @classmethod
    def of_sums(cls, sums: np.ndarray, groups: int) -> "Sample":
        """Return equally likely outcomes, of which nothing else is known."""
        unknown, chances = np.full((len(sums), 1), np.nan), np.full(len(sums), 1 / len(sums))
        return cls(
            Steps(sums[:, None], unknown, unknown), np.zeros(len(sums), int), chances, groups
        )

    def error(self, values: np.ndarray) -> float:
        """Return the standard error of ``chances @ values``."""
        grouped = (self.chances * values).reshape(self.groups, -1)
        if not self.pool:
            return np.sqrt(self.groups * grouped.sum(axis=1).var(ddof=1))
        within = grouped.shape[1] * grouped.var(axis=1, ddof=1).sum()
        return np.sqrt(within + self.chances @ (values - grouped.sum()) ** 2 / self.pool)


def _by_path(steps: Steps, portfolios: np.ndarray) -> Steps:
    """Take each period's step from one of the portfolios."""
    periods = np.arange(len(portfolios))
    return Steps(*(x[:, :, periods, portfolios].reshape(-1, len(periods)) for x in steps))


def _rows(arrays: Arrays, rows: np.ndarray) -> Arrays:
    return {name: x[rows] for name, x in arrays.items()}


@dataclass
class PlainPaths:
    """Draws `paths` from each origin, with a choice of the fit's draws that is its own."""

    fit: Fit
    paths: int
    residuals: Residuals | None
    rng: np.random.Generator

    def _simulator(self, draws: np.ndarray, copies: int, past: Arrays, later: Arrays) -> Simulator:
        """Return `copies` states after `past` for each of these draws, side by side."""
        fit, family, rng = self.fit.select(draws), self.fit.family, self.rng
        fitted = fit.specification.series
        parts = [family.forecast_start(x, past, later, fitted, copies, rng) for x in fit.batches()]
        states = {name: np.concatenate([x[name] for x in parts]) for name in parts[0]}
        values = {name: fit.draws[name].repeat(copies, axis=0) for name in family.space.values}
        seed, placement = int(rng.integers(2**53)), np.eye(past["y"][0].size)
        return Simulator(
            family, values, states, later, seed, True, placement, resampled=self.residuals
        )

    def _started(self, past: Arrays, later: Arrays) -> tuple[Simulator, np.ndarray, int, int]:
        """Return a simulator, its draws, the paths from each start, and the number of clusters."""
        family = self.fit.family
        count = min(len(self.fit), _COSTLY_DRAWS if family.likelihood_draws else _DRAWS)
        draws = self.rng.choice(len(self.fit), count, replace=False)
        copies = 1 if is_wide(family) else -(-min(_STARTS, self.paths) // count)
        simulator = self._simulator(draws, copies, past, later)
        each = -(-self.paths // len(simulator))
        return simulator, draws, each, next(x for x in (count, len(simulator), each) if x > 1)

    def of_assets(self, past: Arrays, later: Arrays) -> tuple[np.ndarray, np.ndarray, int]:
        """Return the returns by path, period and asset, their means, and the number of clusters."""
        simulator, _, each, groups = self._started(past, later)
        returns, means = simulator.of_assets(each)
        return np.concatenate(returns, dtype=float), means, groups

    def sample(self, past: Arrays, later: Arrays, weights: np.ndarray) -> Sample:
        """`weights` are by period and asset."""
        simulator, draws, each, groups = self._started(past, later)
        portfolios, in_period = np.unique(weights, axis=0, return_inverse=True)
        steps = simulator.steps(portfolios, each)
        steps = _by_path(steps, in_period.ravel())  # NumPy 2.0.0 gives that a second axis.
        size = len(steps.y)
        return Sample(steps, draws.repeat(size // len(draws)), np.full(size, 1 / size), groups)


@dataclass
class StratifiedPaths(PlainPaths):
    """Draws the shocks of each origin from one large pool, and far more often from its tails.

    The pool is sorted by the return that its shocks give at the first origin. They give nearly the
    same order at any other, and where they do not, the figures only have a larger error.
    """

    _shocks: Arrays = field(default_factory=dict)
    _draws: np.ndarray = field(default_factory=lambda: np.empty(0, int))

    @staticmethod
    def _of_paths(simulator: Simulator, draws: np.ndarray) -> Simulator:
        return replace(
            simulator, draws=_rows(simulator.draws, draws), states=_rows(simulator.states, draws)
        )

    def _fill_pool(self, simulator: Simulator) -> None:
        draws = np.arange(_GAIN * self.paths) % len(simulator)
        pool = self._of_paths(simulator, draws)
        shocks = pool.shocks(pool.draws, len(draws), self.rng)
        order = np.argsort(pool.driven(pool.draws, pool.states, shocks)["y"].sum(axis=1))
        self._shocks, self._draws = _rows(shocks, order), draws[order]

    def sample(self, past: Arrays, later: Arrays, weights: np.ndarray) -> Sample:
        simulator = self._simulator(np.arange(len(self.fit)), 1, past, later)
        if not self._shocks:
            self._fill_pool(simulator)
        pool, strata = len(self._draws), len(_BOUNDS) - 1
        bounds, each = np.rint(_BOUNDS * pool).astype(int), -(-self.paths // (_GAIN * strata))
        rows = self.rng.integers(bounds[:-1, None], bounds[1:, None], (strata, each)).ravel()
        own = self._of_paths(simulator, self._draws[rows])
        paths = own.driven(own.draws, own.states, _rows(self._shocks, rows))
        steps = Steps(*(x[..., 0] for x in own.of_portfolios(paths, weights[:1])))
        chances = np.repeat(np.diff(bounds) / (pool * each), each)
        return Sample(steps, self._draws[rows], chances, strata, pool)


def path_sampler(
    fit: Fit,
    origins: int,
    horizon: int,
    paths: int,
    residuals: Residuals | None,
    rng: np.random.Generator,
) -> PlainPaths:
    """Return the cheaper way to the accuracy of so many paths."""
    family, series = fit.family, fit.specification.series
    replays = (
        has(family, OwnShocks)
        and draws_plain_innovations(fit.family)
        and not fit.family.draws_final_state(fit.draws, series)
    )
    if replays and origins >= _FEWEST_ORIGINS and _GAIN * paths * horizon <= _MOST_SHOCKS:
        return StratifiedPaths(fit.thinned(_DRAWS), paths, residuals, rng)
    return PlainPaths(fit, paths, residuals, rng)
