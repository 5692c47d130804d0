"""The default sampler for one log-variance: parameters at fixed u, then u by split HMC."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np
import xarray as xr

from volzoo.core.family import Arrays
from volzoo.families.shared.latent_variances.guided_nuts import GuidedNuts
from volzoo.families.shared.latent_variances.path_rows import (
    FIRST_SPREAD,
    Moments,
    OnePath,
    PathRows,
    is_compiled,
    path_kernels,
    trajectory,
    window_ends,
)
from volzoo.inference.points import bounded_coordinates, first_point
from volzoo.inference.samplers.base import (
    Draws,
    Method,
    Plan,
    UnsuitedError,
    labelled_statistics,
    side_by_side,
)
from volzoo.inference.samplers.continuation import Continuation
from volzoo.inference.samplers.importance_fit import FLAT_POWER, importance_fit
from volzoo.inference.samplers.population import Population, finite
from volzoo.inference.samplers.roots import Roots
from volzoo.inference.samplers.student_mixture import StudentMixture
from volzoo.inference.target import Target

if TYPE_CHECKING:
    from volzoo.families.shared.latent_variances.family import LatentVariances

_TARGET_ACCEPT, _LEAST_ACCEPTANCE, _BLOCK = 0.75, 0.3, 64
_LEAST_TUNING, _MOST_WARM_UPS, _MOST_DIVERGING = 40, 3, 0.01
# The jumps of each sweep, and its local moves where few jumps are accepted.
_JUMPS, _LOCAL_MOVES = 2, 2
_LOCAL_ACCEPTANCE, _MANY_JUMPS, _SWEEPS_TO_A_LOCAL_MOVE = 0.4, 0.4, 8
_LEVELLING_SWEEPS, _POINTS_PER_COORDINATE, _SHARE_AT_FIXED_U = 8, 50, 0.5


class SplitHmc(Method):
    """The chains are the rows of one `PathRows`. `roots` are their continuous parameters."""

    title: ClassVar[str] = "split HMC"
    tune: ClassVar[int] = 200
    fallback: ClassVar[type[Method]] = GuidedNuts
    # With fewer jumps accepted than the first it tunes again, and than the second hands over.
    few_jumps: ClassVar[float] = 0.15
    fewest_jumps: ClassVar[float] = 0.05

    def __init__(
        self,
        target: Target,
        *,
        keep_paths: bool = True,
        target_accept: float = _TARGET_ACCEPT,
    ) -> None:
        super().__init__(target)
        self.keep_paths, self.target_accept = keep_paths, target_accept
        self.model, space = OnePath(self.family, self.family.process), self.family.space
        self.continuous, self.size = space.continuous, int(space.continuous.sum())
        self.coordinates = Roots(*(x[self.continuous] for x in bounded_coordinates(space)))
        self.continuation = Continuation(target)
        self.step, self.angle, self.acceptance = 0.3, 0.7, 0.0
        self.seen: list[np.ndarray] = []
        self.has_run = False

    @classmethod
    def objection(cls, target: Target) -> str | None:
        if target.specification is None:
            return super().objection(target)
        family = cast("LatentVariances", target.specification.family)
        compiled = not family.use_scan and is_compiled(OnePath(family, family.process))
        return None if compiled else "its density has no compiled form"

    def compile(self) -> None:
        for kernel in path_kernels(self.model):
            kernel.load()

    @property
    def roots(self) -> np.ndarray:
        return self._roots_of(self.rows.vectors)

    def _roots_of(self, vectors: np.ndarray) -> np.ndarray:
        return self.coordinates.from_points(vectors[:, self.continuous])

    def _placed(self, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the unconstrained points, and the log of their volume over the proposal's."""
        points, slopes = self.coordinates.to_points(roots)
        return points, np.log(slopes).sum(axis=1) - self.proposal.log_density(roots)

    def _vectors(self, points: np.ndarray) -> np.ndarray:
        """Return vectors by turn and chain that have these points, and each chain's own delay."""
        by_turn = points.reshape(-1, self.chains, self.size)
        if self.size == len(self.continuous):
            return by_turn
        vectors = np.repeat(self.rows.vectors[None], len(by_turn), axis=0)
        vectors[..., self.continuous] = by_turn
        return vectors

    def adopt(self, proposal: StudentMixture, rng: np.random.Generator) -> None:
        def offers() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            while True:
                placed = self._placed(proposal.draw(_BLOCK * _JUMPS * self.chains, rng))
                yield from zip(*(np.split(x, _BLOCK) for x in placed), strict=True)

        self.proposal, self.offers = proposal, offers()
        self.offsets = self._placed(self.roots)[1]

    def _offer(
        self, points: np.ndarray, offsets: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        by_turn = offsets.reshape(-1, self.chains)
        return self.rows.offer(self._vectors(points), by_turn, self.offsets, rng)

    def _move_locally(self, rng: np.random.Generator) -> float:
        roots = self.proposal.nearby(self.roots, self.angle * rng.random(self.chains), rng)
        return self._offer(*self._placed(roots), rng).sum() / self.chains

    def sweep(self, number: int, rng: np.random.Generator) -> tuple[Arrays, float]:
        """Return the statistics of one pass, and the acceptance of any local moves."""
        jumps, local = np.zeros(self.chains), [_LOCAL_ACCEPTANCE]
        if self.size:
            jumps = self._offer(*next(self.offers), rng)
            # Local moves free a chain from a tail, and do the work if jumps fail.
            count = _LOCAL_MOVES
            if self.acceptance > _MANY_JUMPS:
                count = 0 if number % _SWEEPS_TO_A_LOCAL_MOVE else 1
            local = [self._move_locally(rng) for _ in range(count)] or local
        step, steps = trajectory(np.full(self.chains, self.step), rng)
        statistics = self.rows.hamiltonian(step, steps, rng) | {
            "acceptance_rate": jumps,
            "logp": self.rows.log_densities.copy(),
            "step_size": step,
            "n_steps": np.full(len(step), steps),
        }
        return statistics, sum(local) / len(local)

    def _with_tails(self, rng: np.random.Generator) -> StudentMixture:
        """Add to the proposal what the chains have been too short to visit."""
        start = self.proposal.widened(FLAT_POWER**-0.5)
        count = _POINTS_PER_COORDINATE * self.size * min(self.effort, 2)
        typical = np.concatenate(self.seen[-_LEVELLING_SWEEPS:])
        density = self.rows.density_of_parameters(typical, self.continuous)
        fitted = importance_fit(self.coordinates.density(density), start, count, rng).proposal
        return self.proposal.joined(fitted, _SHARE_AT_FIXED_U)

    def begin(self, chains: int, rng: np.random.Generator) -> None:
        """Start near the rough path, with a proposal as wide as the curvature at fixed u suggests."""
        specification, space = self.specification, self.family.space
        (rough,), centre = (
            self.family.rough_paths(specification.series).values(),
            first_point(specification),
        )
        self.chains, self.rows = chains, PathRows(self.model, chains, len(rough))
        self.rows.observe(specification.inputs)
        self.rows.refer_to(rough[None], np.array(FIRST_SPREAD))
        spread = np.where(self.continuous, space.spread, 0.0)
        points = centre + 0.5 * spread * rng.uniform(-1, 1, (chains, space.size))
        self.rows.enter(points, rough)
        self.rows.start(points, rng.standard_normal((chains, len(rough))))
        if not np.isfinite(self.rows.log_densities).all():
            raise UnsuitedError("the density is not finite where it starts")
        bends = np.ones(self.size)
        for i, shift in enumerate(0.01 * np.eye(space.size)[self.continuous]):
            both = self.rows.log_densities_at(points + shift) + self.rows.log_densities_at(
                points - shift
            )
            bends[i] = np.median(finite(2 * self.rows.log_densities - both)) / 1e-4
        widths = 2 / np.sqrt(np.maximum(bends, spread[self.continuous] ** -2.0))
        self.adopt(self.coordinates.around(centre[None, self.continuous], np.diag(widths)), rng)

    def warm_up(self, tune: int, rng: np.random.Generator) -> None:
        # A later attempt goes on from the last one, and keeps its guide until the end.
        ends, moments, rates = window_ends(tune)[-2 if self.has_run else 0 :], Moments(), []
        # Its draws, thinned to twice the tuning's length, help to fit the proposal.
        thinning = 1 + len(self.seen) // (2 * tune)
        seen = self.seen = self.seen[::thinning] if self.has_run else []
        for number in range(1, tune + 1):
            statistics, local = self.sweep(number, rng)
            rate = 3 / np.sqrt(10 + number)
            shortfall = self.target_accept - statistics["mean_tree_accept"].mean()
            self.step = min(self.step * np.exp(-rate * shortfall), np.pi / 3)
            self.angle = min(self.angle * np.exp(rate * (local - _LOCAL_ACCEPTANCE)), np.pi / 2)
            moments.add(self.rows.paths)
            seen.append(self.rows.vectors.copy())
            rates.append(statistics["acceptance_rate"].sum() / self.chains)
            recent = rates[-max(20, number // 10) :]
            self.acceptance = sum(recent) / len(recent)
            if number not in ends:
                continue
            self.rows.refer_to(*moments.summary(pooled=True))
            self.rows.enter(self.rows.vectors.copy(), self.rows.paths)
            moments = Moments()
            if self.size:
                points = self._roots_of(np.concatenate(seen[0 if self.has_run else number // 3 :]))
                population = Population(points, np.zeros(len(points)), self.proposal)
                components = min(1 + len(points) // (40 * self.size), 8)
                self.adopt(population.refitted(points, components, rng, steps=6).proposal, rng)

    def run(self, plan: Plan) -> Draws:
        with side_by_side(plan) as show:
            sampled, statistics = self._sampled(plan.rng, plan.draws, plan.tune, plan.chains, show)
        labelled = labelled_statistics(statistics, plan.chains, plan.draws)
        return sampled, labelled.assign_attrs(
            acceptance=float(statistics["acceptance_rate"].mean())
        )

    def _sampled(
        self, rng: np.random.Generator, draws: int, tune: int, chains: int, show: Any
    ) -> tuple[Arrays, Arrays]:
        # This generator makes normal numbers a third faster than NumPy's default.
        rng = np.random.Generator(np.random.SFC64(rng.integers(2**63)))
        if not self.has_run:
            self.begin(chains, rng)
        # A few chains share too little for a proposal, so they tune for longer.
        length = max(tune, _LEAST_TUNING) * min(self.effort, 4) * max(4 // chains, 1)
        for _ in range(_MOST_WARM_UPS if self.size and tune >= _LEAST_TUNING else 1):
            self.warm_up(length, rng)
            # Few jumps are accepted if the chains were still on their way when the guide was made.
            if self.acceptance > self.few_jumps or self.has_run:
                break
        if self.size and tune >= _LEAST_TUNING:
            self.adopt(self._with_tails(rng), rng)
        draws = self.continuation.draws_needed(draws, self.effort)
        kept = {"point": self.rows.vectors} | {self.family.process.path: self.rows.paths}
        kept = kept if self.keep_paths else {"point": self.rows.vectors}
        sampled = {k: np.empty((chains, draws, x.shape[1])) for k, x in kept.items()}
        records = []
        for draw in range(draws):
            passes = [self.sweep(draw * self.effort + i, rng)[0] for i in range(self.effort)]
            records.append(passes[-1] | {"diverging": sum(x["diverging"] for x in passes) > 0})
            self.seen.append(self.rows.vectors.copy())
            for name, x in kept.items():
                sampled[name][:, draw] = x
            if draw % 50 == 0:
                show(draw / draws)
        statistics = {k: np.array([x[k] for x in records]).T.copy() for k in records[0]}
        paths = statistics["mean_tree_accept"].mean(axis=1).min()
        if draws >= _LEAST_TUNING and paths < min(_LEAST_ACCEPTANCE, self.target_accept / 2):
            raise UnsuitedError(f"a chain's path moves in only {paths:.0%} of its steps")
        jumps = float(statistics["acceptance_rate"].mean())
        if self.size and min(draws, tune) >= _LEAST_TUNING and jumps < self.fewest_jumps:
            raise UnsuitedError(f"its parameters jump in only {jumps:.0%} of their trials")
        self.has_run = True
        return self.continuation.joined(sampled, statistics)


class NonlinearSplitHmc(SplitHmc):
    """For an LSTAR, whose parameters are far from normal and so need many sweeps to a draw."""

    efforts: ClassVar[tuple[int, ...]] = (6, 9, 14, 24, 48)
    few_jumps: ClassVar[float] = 0.045
    # Local moves then do the work, and still sooner than NUTS.
    fewest_jumps: ClassVar[float] = 0.0

    def worth_repeating(self, effort: int, last: xr.DataTree) -> bool:
        # Where many paths diverge, longer runs take minutes and still end with a warning.
        return bool(last["sample_stats"]["diverging"].mean() <= _MOST_DIVERGING)

    def sweep(self, number: int, rng: np.random.Generator) -> tuple[Arrays, float]:
        if not self.continuous.all():
            vectors, delays = self.rows.vectors.copy(), self.family.process.delays
            vectors[:, ~self.continuous] = rng.integers(
                delays.start, delays.stop, (len(vectors), 1)
            )
            self.rows.offer(vectors[None], self.offsets[None], self.offsets, rng)
        return super().sweep(number, rng)
