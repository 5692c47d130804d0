"""Any distribution of one number, known only by its density: each period's is put on a grid.

A continuous one is tabulated over u, where y = f(centre + spread sinh u) and f takes the real line
to the support. The grid is centred anew until it holds all the probability.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from volzoo.base.errors import InputError
from volzoo.core.hints import Arrays, Layout
from volzoo.core.user_models.periodwise import Periodwise

NODES = 256
_U, _STEP = np.linspace(-9, 9, NODES, retstep=True)
_ROUNDS, _ROWS_PER_BATCH, _MOST_COUNTS = 8, 4000, 64 * NODES
_LOST_MASS, _LOST_BY_COUNTS = 2e-3, 1e-8
# PyTensor may fold a logp's constants in single precision, which puts its total off by this much.
_LOST_BY_ROUNDING = 1e-5
# By support: the map from the real line, the log of its slope, and its inverse.
SUPPORTS: dict[str, tuple[Callable[..., Any], ...]] = {
    "real": (lambda x: x, np.zeros_like, lambda y: y),
    "positive": (np.exp, lambda x: x, np.log),
    "unit": (special.expit, lambda x: -np.logaddexp(0, x) - np.logaddexp(0, -x), special.logit),
}


class NoTableError(InputError):
    """The density does not sum to one on any grid."""

    def __init__(self, *message: Any) -> None:
        remedy = "Give its logp all its constants, or use one of PyMC's own distributions."
        cause = "The observations' density cannot be put on a grid on which it sums to one."
        super().__init__(*(message or (cause, remedy)))


class _Table(NamedTuple):
    """By row and node: `y`, its probability `mass`, and the distribution function `below`."""

    y: np.ndarray
    mass: np.ndarray
    below: np.ndarray
    centre: Any = None
    spread: Any = None


def _first_reaching(below: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Return for each row's chances the first node whose distribution function reaches them."""
    offsets = 2 * np.arange(len(below))[:, None]
    found = np.searchsorted((np.nan_to_num(below) + offsets).ravel(), chances + offsets)
    return (found - offsets // 2 * below.shape[1]).clip(0, below.shape[1] - 1)


def _at(x: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    return np.take_along_axis(x, nodes, axis=1)


def _is_complete(masses: np.ndarray) -> np.ndarray:
    """Tell for each row of counts whether it holds all the probability."""
    lost, has_died_out = np.abs(masses.sum(axis=1) - 1), masses[:, -1] < np.finfo(float).eps
    return ~(lost > np.where(has_died_out, _LOST_BY_ROUNDING, _LOST_BY_COUNTS))


@dataclass(frozen=True, kw_only=True)
class Tabulated(Periodwise):
    """`density` takes rows of `NODES` values with one period's `inputs`, and gives their logp.

    `centre` and `spread` are those of the data, on the real line. The support may also be "counts".
    """

    inputs: tuple[tuple[str, tuple[int, ...]], ...]
    support: str
    centre: float
    spread: float
    density: Any = field(default=None, compare=False, repr=False, metadata={"unstored": True})

    def columns(self) -> dict[str, tuple[int, ...]]:
        return {"y": ()} | dict(self.inputs)

    @property
    def layout(self) -> Layout:
        return replace(super().layout, width=2 * NODES)

    @property
    def likelihood_draws(self) -> int | None:
        return 200

    @property
    def is_discrete(self) -> bool:
        return self.support == "counts"

    @property
    def needs_model(self) -> bool:
        return True

    def _batches(self, series: Arrays) -> Iterator[tuple[slice, Arrays]]:
        """Yield the inputs with a row for each draw and period."""
        rows = {name: series[name].reshape(-1, *row) for name, row in self.inputs}
        for first in range(0, len(rows[self.inputs[0][0]]), _ROWS_PER_BATCH):
            some = slice(first, first + _ROWS_PER_BATCH)
            yield some, {name: x[some] for name, x in rows.items()}

    def _by_period(self, series: Arrays, parts: list[np.ndarray]) -> np.ndarray:
        joined = np.concatenate(parts)
        return joined.reshape(*series[self.inputs[0][0]].shape[:2], *joined.shape[1:])

    def _logp(self, inputs: Arrays, y: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self.density(y, inputs), nan=-np.inf, neginf=-np.inf)

    def _of_counts(self, inputs: Arrays, sound: np.ndarray) -> _Table:
        masses = np.empty((len(sound), 0))
        while not (masses.size and _is_complete(masses)[sound].all()):
            if masses.shape[1] >= _MOST_COUNTS or (masses.sum(axis=1) > 1 + _LOST_MASS).any():
                raise NoTableError
            counts = masses.shape[1] + np.arange(NODES) + np.zeros((len(sound), 1))
            masses = np.hstack([masses, np.exp(self._logp(inputs, counts))])
        masses[~sound] = np.nan
        masses /= masses.sum(axis=1, keepdims=True)
        return _Table(np.indices(masses.shape)[1] * 1.0, masses, masses.cumsum(axis=1))

    def _on_a_grid(self, inputs: Arrays, centre: np.ndarray, spread: np.ndarray) -> Any:
        """Return the grid on the real line, and the log of each node's probability."""
        forward, log_slope, _ = SUPPORTS[self.support]
        x = centre + spread * np.sinh(_U)
        logp = self._logp(inputs, forward(x))
        log_width = log_slope(x) + np.log(spread * np.cosh(_U) * _STEP)
        return x, np.where(np.abs(logp) < 1e300, logp + log_width, -np.inf)

    def _table(self, inputs: Arrays) -> _Table:
        sound = np.all([np.isfinite(x).reshape(len(x), -1).all(axis=1) for x in inputs.values()], 0)
        if self.is_discrete:
            return self._of_counts(inputs, sound)
        centre, spread = (np.full((len(sound), 1), x) for x in (self.centre, self.spread))
        mass, rest = np.full((len(sound), NODES), np.nan), np.flatnonzero(sound)
        for _ in range(_ROUNDS):
            if not len(rest):
                break
            some = {name: x[rest] for name, x in inputs.items()}
            x, log_mass = self._on_a_grid(some, centre[rest], spread[rest])
            mass[rest], shares = np.exp(log_mass), special.softmax(log_mass, axis=1)
            nodes = _first_reaching(shares.cumsum(axis=1), np.array([0.25, 0.5, 0.75]))
            lower, middle, upper = _at(x, (nodes + np.array([-1, 0, 1])).clip(0, NODES - 1)).T
            # A grid is fine enough if it has some nodes between the quartiles.
            again = (np.abs(mass[rest].sum(axis=1) - 1) > _LOST_MASS) | (np.ptp(nodes, axis=1) < 12)
            rest = rest[again]
            centre[rest, 0], spread[rest, 0] = middle[again], (upper - lower)[again] / 3
        if len(rest):
            raise NoTableError
        mass /= mass.sum(axis=1, keepdims=True)
        # The trapezoid rule, with Euler and Maclaurin's correction.
        below = mass.cumsum(axis=1) - mass / 2 - np.gradient(mass, axis=1) / 12
        y = SUPPORTS[self.support][0](centre + spread * np.sinh(_U))
        return _Table(y, mass, np.maximum.accumulate(below.clip(0, 1), axis=1), centre, spread)

    def _tables(self, series: Arrays) -> Iterator[tuple[slice, _Table]]:
        for rows, inputs in self._batches(series):
            with np.errstate(all="ignore"):
                table = self._table(inputs)
            yield rows, table

    def log_density(self, values: Arrays, series: Arrays) -> np.ndarray:
        y = series["y"].reshape(-1, 1)
        parts = [self.density(y[rows], inputs)[:, 0] for rows, inputs in self._batches(series)]
        return self._by_period(series, parts)

    def _chances(self, table: _Table, y: np.ndarray) -> np.ndarray:
        if self.is_discrete:
            nodes = np.nan_to_num(y).astype(int).clip(0, table.y.shape[1] - 1)
            return np.where(y < 0, 0.0, _at(table.below, nodes))
        u = np.arcsinh((SUPPORTS[self.support][2](y) - table.centre) / table.spread)
        place = ((u - _U[0]) / _STEP).clip(0, NODES - 1 - 1e-9)
        node = np.nan_to_num(place).astype(int)
        # Within a cell the density is taken as linear.
        part, (left, right) = place - node, (_at(table.mass, node + i) for i in (0, 1))
        share = part * (2 * left + (right - left) * part) / np.maximum(left + right, 1e-300)
        return (1 - share) * _at(table.below, node) + share * _at(table.below, node + 1)

    def _quantiles(self, table: _Table, chances: np.ndarray) -> np.ndarray:
        node = _first_reaching(table.below, chances)
        if self.is_discrete:
            return node + 0 * table.mass[:, :1]
        node = np.maximum(node - 1, 0)
        (left, right), (low, high) = ([_at(x, node + i) for i in (0, 1)] for x in table[1:3])
        share = ((chances - low) / np.maximum(high - low, 1e-300)).clip(0, 1)
        root = left + np.sqrt(left**2 + share * (right**2 - left**2))
        u = _U[node] + _STEP * share * (left + right) / np.maximum(root, 1e-300)
        return SUPPORTS[self.support][0](table.centre + table.spread * np.sinh(u))

    def chances_below(self, values: Arrays, series: Arrays, y: np.ndarray) -> np.ndarray:
        y = y.reshape(-1, 1)
        parts = [self._chances(table, y[rows])[:, 0] for rows, table in self._tables(series)]
        return self._by_period(series, parts)

    def _two_moments(self, table: _Table) -> np.ndarray:
        y = np.where(table.mass > 0, table.y, 0.0)
        mean = (table.mass * y).sum(axis=1, keepdims=True)
        squares = table.mass * (y - mean) ** 2
        variance = squares.sum(axis=1)
        # Under a power tail the terms beyond either end of the grid form a geometric series.
        for last, before in () if self.is_discrete else (squares.T[:2], squares.T[:-3:-1]):
            with np.errstate(all="ignore"):
                rest = np.where(last < before, last**2 / (before - last), np.inf)
            variance = variance + np.where(last > _LOST_BY_COUNTS * variance, rest, 0.0)
        return np.column_stack([mean, variance])

    def moments(self, values: Arrays, series: Arrays) -> Arrays:
        found = self._by_period(series, [self._two_moments(x) for _, x in self._tables(series)])
        return {"mean": found[..., 0], "variance": found[..., 1]}

    def random(
        self, values: Arrays, series: Arrays, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        parts = [self._quantiles(x, rng.random((len(x.y), count))) for _, x in self._tables(series)]
        return self._by_period(series, parts)

    def simulate(self, draws: Arrays, series: Arrays, rng: np.random.Generator, **_: Any) -> Arrays:
        # One table serves the draw and the moments.
        parts = [
            np.hstack([self._quantiles(x, rng.random((len(x.y), 1))), self._two_moments(x)])
            for _, x in self._tables(series)
        ]
        found = np.moveaxis(self._by_period(series, parts), -1, 0)
        return dict(zip(("y", "mean", "variance"), found, strict=True))
