"""The log-variances of factors and noise, each moved as that of one known series of shocks."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pytensor.tensor as pt

from volzoo.core.family import Arrays
from volzoo.core.specification import Specification
from volzoo.families.shared.latent_variances.path_rows import (
    Moments,
    OnePath,
    PathRows,
    Symbols,
    trajectory,
    window_ends,
)
from volzoo.families.shared.latent_variances.processes import Autoregression
from volzoo.inference.student_mixture import log_height, turned
from volzoo.innovations import Normal
from volzoo.native.compiler import Function, compile_function
from volzoo.native.machine import compiled_once
from volzoo.recursions import Tensors

if TYPE_CHECKING:
    from volzoo.families.factor.dynamic import FactorVolatility

_NAMES = ("level", "phi", "sigma")
_FIRST_WIDTHS, _FIRST_SPREAD, _MEMORY, _MOVES = (0.1, 0.2, 0.2), 0.5, 5, 2


def _values(vectors: Any) -> dict[str, Any]:
    """Read vectors of the level, artanh φ and log σ."""
    return dict(
        zip(
            _NAMES,
            (vectors[..., 0], np.tanh(vectors[..., 1]), np.exp(vectors[..., 2])),
            strict=True,
        )
    )


@dataclass(frozen=True)
class ShockPath(OnePath):
    """One AR(1) log-variance of normal shocks, without its prior."""

    @classmethod
    def of(cls, family: FactorVolatility) -> Self:
        return cls(family, Autoregression())

    def symbols(self) -> Symbols:
        vector = pt.vector(shape=(3,))
        return Symbols(vector, 0.0, _values(vector), {}, {"shock": pt.vector()})

    def density(self, values: Tensors, row: Tensors, log: Any) -> Any:
        return Normal().log_density(row["shock"] * pt.exp(-0.5 * log), {}) - 0.5 * log


def _names(family: FactorVolatility) -> list[list[str]]:
    return [[x.prefix + name for name in _NAMES] for x in family.processes()]


@compiled_once
def _log_priors(family: FactorVolatility) -> Function:
    """Map the processes' parameters and the statistics to each row's log prior."""
    space = family.space
    terms = {
        p.name: space.log_prior_terms(p, known, space.values[p.name])
        for p, known in space.walk(space.values)
        if any(p.name in names for names in _names(family))
    }
    inputs = [space.values[name] for names in _names(family) for name in names]
    rows = [pt.add(*(terms[name] for name in names)) for names in _names(family)]
    return compile_function([*inputs, *space.statistics.values()], [pt.concatenate(rows)])


@dataclass
class Tuning:
    """For each row: a t proposal for its vector, its HMC step, and its path's reference."""

    centres: np.ndarray
    roots: np.ndarray
    steps: np.ndarray
    angles: np.ndarray
    reference: tuple[np.ndarray, np.ndarray]
    length: int
    seen: list[np.ndarray] = field(default_factory=list)
    moments: Moments = field(default_factory=Moments)

    @classmethod
    def first(cls, vectors: np.ndarray, rows: np.ndarray, length: int) -> Self:
        roots, ones = np.tile(np.diag(_FIRST_WIDTHS), (len(rows), 1, 1)), np.ones(len(rows))
        return cls(vectors, roots, 0.3 * ones, 0.7 * ones, (rows, np.array(_FIRST_SPREAD)), length)

    def learn(self, vectors: Any, rows: np.ndarray, statistics: Arrays, target: float) -> None:
        if self.length <= len(self.seen):
            return
        self.seen.append(vectors)
        self.moments.add(rows)
        rate = 2 / np.sqrt(10 + (count := len(self.seen)))
        shortfall, excess = (
            target - statistics["mean_tree_accept"],
            statistics["acceptance_rate"] - 0.3,
        )
        self.steps = np.minimum(self.steps * np.exp(-rate * shortfall), np.pi / 3)
        self.angles = np.minimum(self.angles * np.exp(rate * excess), np.pi)
        if count in window_ends(self.length):
            self.reference, self.moments = self.moments.summary(pooled=False), Moments()
            late = np.stack(self.seen[count // 3 :], axis=1)
            self.centres = late.mean(axis=1)
            gaps = late - self.centres[:, None]
            scatter = gaps.mT @ gaps + _MEMORY * self.roots @ self.roots.mT
            self.roots = np.linalg.cholesky(scatter / (late.shape[1] + _MEMORY))


class ShockPaths:
    def __init__(self, specification: Specification) -> None:
        self.family = cast("FactorVolatility", specification.family)
        self._statistics, self._names = list(specification.statistics.values()), _names(self.family)
        self._ends = np.cumsum([x.shape[0] for x in self.family.processes()])
        self.rows = PathRows(
            ShockPath.of(self.family), self._ends[-1], len(specification.series["y"])
        )

    def vectors_of(self, values: Arrays) -> np.ndarray:
        level, phi, sigma = np.hstack([[values[name] for name in x] for x in self._names])
        return np.column_stack([level, np.arctanh(phi), np.log(sigma)])

    def values_of(self, vectors: np.ndarray) -> Arrays:
        parts = zip(self._names, np.split(vectors, self._ends[:-1]), strict=True)
        return {
            k: x for names, own in parts for k, x in zip(names, _values(own).values(), strict=True)
        }

    def log_priors(self, values: Arrays) -> np.ndarray:
        ordered = (values[name] for names in self._names for name in names)
        return _log_priors(self.family)(*ordered, *self._statistics)[0]

    def _offsets(self, vectors: np.ndarray, white: np.ndarray) -> np.ndarray:
        """Return the log of the vectors' prior over their proposal's density."""
        log_jacobian = np.log1p(-(np.tanh(vectors[:, 1]) ** 2)) + vectors[:, 2]
        return self.log_priors(self.values_of(vectors)) + log_jacobian - log_height(white)

    def moved(
        self, values: Arrays, paths: np.ndarray, shocks: np.ndarray, tuning: Tuning, rng: Any
    ) -> tuple[Arrays, np.ndarray, Arrays]:
        """Return the processes' parameters, the paths and their statistics after one pass."""
        rows, vectors, rates = self.rows, self.vectors_of(values), np.zeros(len(paths))
        # The guide follows the shocks, which are given here, and nothing that moves.
        rows.observe([shocks])
        rows.refer_to(*tuning.reference)
        rows.enter(vectors, paths)
        white = np.linalg.solve(tuning.roots, (vectors - tuning.centres)[..., None])[..., 0]
        offsets = self._offsets(vectors, white)
        for _ in range(_MOVES):
            trial = turned(
                white, np.minimum(tuning.angles * rng.uniform(0.2, 1, len(white)), np.pi / 2), rng
            )
            vectors = tuning.centres + (tuning.roots @ trial[..., None])[..., 0]
            new = self._offsets(vectors, trial)
            gain = new - offsets + rows.heights_at(vectors) - rows.heights
            rows.keep(accepted := gain > -rng.standard_exponential(len(gain)))
            white[accepted], offsets[accepted], rates = (
                trial[accepted],
                new[accepted],
                rates + accepted,
            )
        statistics = rows.hamiltonian(*trajectory(tuning.steps, rng), rng)
        found = self.values_of(rows.vectors.copy())
        return found, rows.paths.copy(), statistics | {"acceptance_rate": rates / _MOVES}
