"""The default sampler for one log-variance: parameters at fixed u, then u by split HMC."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np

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
from volzoo.inference.samplers.population import Population, finite
from volzoo.inference.samplers.roots import Roots
from volzoo.inference.samplers.student_mixture import StudentMixture
from volzoo.inference.target import Target

if TYPE_CHECKING:
    from volzoo.families.shared.latent_variances.family import LatentVariances

_TARGET_ACCEPT, _LEAST_ACCEPTANCE, _BLOCK = 0.75, 0.3, 256
_LEAST_TUNING, _MOST_WARM_UPS = 40, 3


class SplitHmc(Method):
    """The chains are the rows of one `PathRows`. `roots` are their continuous parameters."""

    title: ClassVar[str] = "split HMC"
    tune: ClassVar[int] = 200
    fallback: ClassVar[type[Method]] = GuidedNuts
    # With fewer jumps accepted than this it tunes again, and with a third of it hands over.
    few_jumps: ClassVar[float] = 0.15
    roots: np.ndarray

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

    def _placed(self, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the unconstrained points, and the log of their volume over the proposal's."""
        points, slopes = self.coordinates.to_points(roots)
        return points, np.log(slopes).sum(axis=1) - self.proposal.log_density(roots)

    def adopt(self, proposal: StudentMixture, rng: np.random.Generator) -> None:
        def offers() -> Iterator[tuple[Any, Any, Any]]:
            while True:
                roots = proposal.draw(_BLOCK * len(self.roots), rng)
                parts = roots, *self._placed(roots)
                yield from zip(*(x.reshape(_BLOCK, -1, *x.shape[1:]) for x in parts), strict=True)

        self.proposal, self.offers = proposal, offers()
        self.offsets = self._placed(self.roots)[1]

    def _tried(self, vectors: np.ndarray, offsets: Any, rng: np.random.Generator) -> np.ndarray:
        """Take a Metropolis step to these vectors at the same u, and flag the chains that moved."""
        gain = offsets + self.rows.log_densities_at(vectors) - self.rows.log_densities
        self.rows.keep(accepted := gain > -rng.standard_exponential(len(vectors)))
        return accepted

    def _offer(
        self, roots: np.ndarray, points: Any, offsets: Any, rng: np.random.Generator
    ) -> float:
        vectors = self.rows.vectors.copy()
        vectors[:, self.continuous] = points
        accepted = self._tried(vectors, offsets - self.offsets, rng)
        self.roots = np.where(accepted[:, None], roots, self.roots)
        self.offsets = np.where(accepted, offsets, self.offsets)
        return np.count_nonzero(accepted) / len(accepted)

    def _move_locally(self, rng: np.random.Generator) -> float:
        roots = self.proposal.nearby(self.roots, self.angle * rng.random(len(self.roots)), rng)
        return self._offer(roots, *self._placed(roots), rng)

    def sweep(self, number: int, rng: np.random.Generator) -> tuple[Arrays, float]:
        """Return the statistics of one pass, and the acceptance of any local moves."""
        jumps, local, easy = [0.0], [0.4], self.acceptance > 0.4
        if self.size:
            jumps = [self._offer(*next(self.offers), rng) for _ in range(2)]
            # Local moves free a chain from a tail, and do the work if jumps fail.
            local = [
                self._move_locally(rng) for _ in range(number % 4 == 0 if easy else 2)
            ] or local
        step, steps = trajectory(np.full(len(self.roots), self.step), rng)
        statistics = self.rows.hamiltonian(step, steps, rng) | {
            "acceptance_rate": np.full(len(step), sum(jumps) / len(jumps)),
            "logp": self.rows.log_densities.copy(),
            "step_size": step,
            "n_steps": np.full(len(step), steps),
        }
        return statistics, sum(local) / len(local)

    def begin(self, chains: int, rng: np.random.Generator) -> None:
        """Start near the rough path, with a proposal as wide as the curvature at fixed u suggests."""
        specification, space = self.specification, self.family.space
        (rough,), centre = (
            self.family.rough_paths(specification.series).values(),
            first_point(specification),
        )
        self.rows = PathRows(self.model, chains, len(rough))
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
        self.roots = self.coordinates.from_points(points[:, self.continuous])
        self.adopt(self.coordinates.around(centre[None, self.continuous], np.diag(widths)), rng)

    def warm_up(self, tune: int, rng: np.random.Generator) -> None:
        # A later attempt goes on from the last one, and keeps its guide until the end.
        ends, moments, rates = window_ends(tune)[-2 if self.has_run else 0 :], Moments(), []
        seen = self.seen = self.seen[:: 1 + len(self.seen) // (2 * tune)] if self.has_run else []
        for number in range(1, tune + 1):
            statistics, local = self.sweep(number, rng)
            rate = 3 / np.sqrt(10 + number)
            shortfall = self.target_accept - statistics["mean_tree_accept"].mean()
            self.step = min(self.step * np.exp(-rate * shortfall), np.pi / 3)
            self.angle = min(self.angle * np.exp(rate * (local - 0.4)), np.pi / 2)
            moments.add(self.rows.paths)
            seen.append(self.roots)
            rates.append(statistics["acceptance_rate"][0])
            self.acceptance = float(np.mean(rates[-max(20, number // 10) :]))
            if number not in ends:
                continue
            self.rows.refer_to(*moments.summary(pooled=True))
            self.rows.enter(self.rows.vectors.copy(), self.rows.paths)
            moments = Moments()
            if self.size:
                points = np.concatenate(seen[0 if self.has_run else number // 3 :])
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
        length = max(tune, _LEAST_TUNING) * min(self.effort, 8) * max(4 // chains, 1)
        for _ in range(_MOST_WARM_UPS if self.size and tune >= _LEAST_TUNING else 1):
            self.warm_up(length, rng)
            # Few jumps are accepted if the chains were still on their way when the guide was made.
            if self.acceptance > self.few_jumps or self.has_run:
                break
        draws = self.continuation.draws_needed(draws, self.effort)
        kept = {"point": self.rows.vectors} | {self.family.process.path: self.rows.paths}
        kept = kept if self.keep_paths else {"point": self.rows.vectors}
        sampled = {k: np.empty((chains, draws, x.shape[1])) for k, x in kept.items()}
        records = []
        for draw in range(draws):
            passes = [self.sweep(draw * self.effort + i, rng)[0] for i in range(self.effort)]
            records.append(passes[-1] | {"diverging": sum(x["diverging"] for x in passes) > 0})
            self.seen.append(self.roots)
            for name, x in kept.items():
                sampled[name][:, draw] = x
            if draw % 50 == 0:
                show(draw / draws)
        statistics = {k: np.stack([x[k] for x in records], axis=1) for k in records[0]}
        paths = statistics["mean_tree_accept"].mean(axis=1).min()
        if draws >= _LEAST_TUNING and paths < min(_LEAST_ACCEPTANCE, self.target_accept / 2):
            raise UnsuitedError(f"a chain's path moves in only {paths:.0%} of its steps")
        jumps = float(statistics["acceptance_rate"].mean())
        if self.size and min(draws, tune) >= _LEAST_TUNING and jumps < self.few_jumps / 3:
            raise UnsuitedError(f"its parameters jump in only {jumps:.0%} of their trials")
        self.has_run = True
        return self.continuation.joined(sampled, statistics)


class NonlinearSplitHmc(SplitHmc):
    """For an LSTAR, whose parameters are far from normal and so need many sweeps to a draw."""

    efforts: ClassVar[tuple[int, ...]] = (6, 12, 24, 48)
    few_jumps: ClassVar[float] = 0.045

    def sweep(self, number: int, rng: np.random.Generator) -> tuple[Arrays, float]:
        if not self.continuous.all():
            vectors, delays = self.rows.vectors.copy(), self.family.process.delays
            vectors[:, ~self.continuous] = rng.integers(
                delays.start, delays.stop, (len(vectors), 1)
            )
            self._tried(vectors, 0.0, rng)
        return super().sweep(number, rng)
