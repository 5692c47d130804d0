"""Advance a sampler's chains in short stretches, here and in worker processes.

A chain carries its own generator, so its draws do not depend on where any stretch ran. Between
stretches the progress bar moves, and an interrupt takes effect.
"""

from __future__ import annotations

import queue
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from volzoo.base.threads import one_thread
from volzoo.base.workers import in_a_worker, local_pool
from volzoo.compat.pymc_steps import chain_generators
from volzoo.core.family import Arrays
from volzoo.core.revision import fingerprint
from volzoo.inference.progress import progress_bar
from volzoo.inference.samplers.base import Draws, Plan, labelled_statistics

if TYPE_CHECKING:
    from volzoo.inference.samplers.chains import ChainSampler, State

# In seconds: the length of a stretch, and the work left that is worth starting other processes for.
_STRETCH, _WORTH_WORKERS = 0.25, 3.0


@dataclass(frozen=True)
class _Chain:
    """`position` counts the steps taken, from minus the number of tuning steps."""

    number: int
    state: State
    rng: np.random.Generator
    position: int


def _advance(sampler: ChainSampler, chain: _Chain, draws: int) -> tuple[_Chain, list[State]]:
    """Return the chain after one stretch, and the draws made in it with their statistics."""
    names, end = ["point", *sampler.latents], time.monotonic() + _STRETCH
    state, position, made = chain.state, chain.position, []
    while position < draws and (position == chain.position or time.monotonic() < end):
        for _ in range(sampler.effort):
            state, statistics = sampler.step(state, chain.rng)
        if (position := position + 1) > 0:
            made.append(statistics | {name: np.array(state[name]) for name in names})
    return replace(chain, state=state, position=position), made


class _Run:
    def __init__(self, sampler: ChainSampler, chains: list[_Chain], draws: int) -> None:
        # Not a SimpleQueue, whose wait can outlast its timeout for ever in Python 3.12.
        self.sampler, self.draws, self.waiting = sampler, draws, queue.Queue[_Chain]()
        self.positions, self.stopped = [x.position for x in chains], threading.Event()
        self.columns: Arrays = {}
        for chain in chains:
            self.waiting.put(chain)

    @property
    def steps_left(self) -> int:
        return sum(self.draws - position for position in self.positions)

    def record(self, chain: _Chain, made: list[State]) -> None:
        for name in made[0] if made else ():
            values = np.array([draw[name] for draw in made])
            if name not in self.columns:
                shape = len(self.positions), self.draws, *values.shape[1:]
                kind = float if values.dtype.kind == "O" else values.dtype
                self.columns.setdefault(name, np.empty(shape, kind))
            self.columns[name][chain.number, chain.position - len(made) : chain.position] = values
        self.positions[chain.number] = chain.position
        if chain.position < self.draws:
            self.waiting.put(chain)

    def lend_to_a_worker(self, pool: Any, expected: str) -> None:
        """Send stretches to another process. If that fails, its chain goes on in this one.

        The worker must have the user's own classes with the `expected` fingerprint.
        """
        with suppress(Exception):
            # A chain must not wait while the worker imports and compiles.
            if in_a_worker(pool, _warm_up, self.sampler) != expected:
                return
            while not self.stopped.is_set():
                chain = self.waiting.get_nowait()
                try:
                    self.record(*in_a_worker(pool, _advance, self.sampler, chain, self.draws))
                except Exception:
                    self.waiting.put(chain)
                    raise


def _fingerprint(sampler: ChainSampler) -> str:
    specification = sampler.target.specification
    return fingerprint(specification.family) if specification else ""


def _warm_up(sampler: ChainSampler) -> str:
    one_thread()
    rng = np.random.default_rng(0)
    sampler.step(sampler.begin(sampler.init(rng), rng, 0), rng)
    return _fingerprint(sampler)


def run_chains(sampler: ChainSampler, plan: Plan) -> Draws:
    """Return `point` and any latent paths by chain and draw, and the steps' statistics."""
    draws, tune, chains, rng = plan.draws, plan.tune, plan.chains, plan.rng
    firsts, started = [sampler.init(rng) for _ in range(chains)], []
    for number, own in enumerate(chain_generators(rng, chains)):
        state = sampler.begin(firsts[number], own, tune * sampler.effort)
        started.append(_Chain(number, state, own, -tune))
    run, total = _Run(sampler, started, draws), chains * (tune + draws)
    helpers = min(plan.cores, chains) - 1
    try:
        with progress_bar("Sampling", total, plan.progressbar) as show, one_thread():
            while left := run.steps_left:
                with suppress(queue.Empty):
                    run.record(*_advance(sampler, run.waiting.get(timeout=0.02), draws))
                    # The very first stretch may have waited for a compiler.
                    while (
                        helpers
                        and left < total
                        and left * _STRETCH > _WORTH_WORKERS * (left - run.steps_left)
                    ):
                        # The pool belongs to the thread that asks for it, and is to be reused.
                        threading.Thread(
                            target=run.lend_to_a_worker,
                            args=[local_pool(), _fingerprint(sampler)],
                            daemon=True,
                        ).start()
                        helpers -= 1
                show(total - run.steps_left)
    finally:
        run.stopped.set()
    sampled = {k: run.columns.pop(k) for k in ("point", *sampler.latents)}
    return sampled, labelled_statistics(run.columns, chains, draws)
