"""Let an attempt with more effort keep the last one's draws, thinned to match."""

import numpy as np

from volzoo.core.family import Arrays
from volzoo.inference.diagnostics.rank_diagnostics import r_hat_and_ess
from volzoo.inference.missed_modes import missed_mass
from volzoo.inference.target import Target

# Beyond this, chains are in the wrong places rather than too short, and their draws are dropped.
_LARGEST_R_HAT = 1.05

# The draws and their statistics, each by chain and draw.
type Results = tuple[Arrays, Arrays]


class Continuation:
    """Call `draws_needed` before each attempt, and `joined` after it."""

    def __init__(self, target: Target) -> None:
        self._target, self._effort, self._kept = target, 0, 0
        self._results: Results = {}, {}

    def _is_sound(self) -> bool:
        points = self._results[0]["point"]
        r_hat = np.nan_to_num(r_hat_and_ess(points)[0])
        return bool((r_hat < _LARGEST_R_HAT).all()) and not missed_mass(self._target, points)

    def draws_needed(self, draws: int, effort: int) -> int:
        is_continued = 0 < self._effort < effort and self._is_sound()
        self._kept, self._effort = draws * self._effort // effort if is_continued else 0, effort
        return draws - self._kept

    def _after(self, earlier: Arrays, later: Arrays) -> Arrays:
        rows = np.arange(self._kept) * self._results[0]["point"].shape[1] // self._kept
        # A draw counts as diverging if any that it stands for did.
        kept = {
            name: np.logical_or.reduceat(x, rows, axis=1) if name == "diverging" else x[:, rows]
            for name, x in earlier.items()
        }
        return {name: np.concatenate([kept[name], x], axis=1) for name, x in later.items()}

    def joined(self, sampled: Arrays, statistics: Arrays) -> Results:
        if self._kept:
            sampled, statistics = map(self._after, self._results, (sampled, statistics))
        self._results = sampled, statistics
        return self._results
