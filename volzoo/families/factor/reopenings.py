"""What closed markets add to a factor model, whose own moments and densities are of single days."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from volzoo.core.family import Arrays, repeated
from volzoo.core.gaps import (
    after_closed_days,
    closed_days,
    days_spanned,
    first_day_needed,
    over_the_gaps,
)
from volzoo.families.shared.closed_markets import Carry, Predictions

_NUMBERS_PER_STRETCH = 1_000_000

# Maps some days to their own covariances.
type Daily = Callable[[np.ndarray], np.ndarray]


def _stretches(days: np.ndarray, numbers_a_day: int) -> list[np.ndarray]:
    length = max(_NUMBERS_PER_STRETCH // numbers_a_day, 1)
    return [days[first : first + length] for first in range(0, len(days), length)]


def constant(covariance: np.ndarray) -> Daily:
    return lambda days: covariance


def means_by_draw(values: Arrays, draws: int, assets: int) -> np.ndarray:
    return np.broadcast_to(values.get("mu", 0.0), (draws, assets))


def normal_terms(found: Predictions, seen: np.ndarray) -> np.ndarray:
    return -(found.squares + seen.sum(axis=1) * np.log(2 * np.pi)) / 2 - found.log_det


class Carried(NamedTuple):
    """What some days take over from earlier ones, as a mean and a covariance of the returns.

    `loglik` is their whole log density, if a day's own returns are normal.
    """

    days: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    loglik: np.ndarray


class Gaps:
    """The `days` of the returns y that have a closed market, or follow one.

    By day and asset, `closed` flags a closed market, `carries` the day after, and `spans` counts the
    days that a return would cover.
    """

    def __init__(self, y: np.ndarray) -> None:
        self.y, self.seen = y, ~np.isnan(y)
        self.carries, self.closed = after_closed_days(self.seen), closed_days(self.seen)
        self.days = np.flatnonzero((self.carries | self.closed).any(axis=1))
        self.spans = days_spanned(self.seen)

    def run(self, carry: Carry, days: np.ndarray, mu: Any, daily: np.ndarray) -> Predictions:
        """Go on over these days, whose own covariances are `daily`."""
        residuals = np.nan_to_num(self.y[days] - self.spans[days] * mu)
        daily = np.broadcast_to(daily, (len(days), *carry.covariance.shape)).copy()
        return carry.run(daily, residuals, self.carries[days].astype(float), self.seen[days])

    def carried(self, mu: Any, daily: Daily) -> Iterator[Carried]:
        """Yield what each day takes over, in stretches."""
        carry = Carry.nothing(self.y.shape[1])
        for days in _stretches(self.days, carry.covariance.size):
            found = self.run(carry, days, mu, own := daily(days))
            mean = found.mean + (self.spans[days] - 1) * mu
            yield Carried(days, mean, found.covariance - own, normal_terms(found, self.seen[days]))

    def last_state(self, mus: np.ndarray, dailies: Sequence[Daily], copies: int) -> Arrays:
        """Return what the day after the last takes over, as entries of each draw's states."""
        if not (closed := self.closed[-1]).any():
            return {}
        means, roots = [], []
        days = self.days[self.days >= first_day_needed(self.seen, len(self.y))]
        for mu, daily in zip(mus, dailies, strict=True):
            carry = Carry.nothing(len(closed))
            for some in _stretches(days, carry.covariance.size):
                self.run(carry, some, mu, daily(some))
            means.append(closed * (carry.mean + self.spans[-1] * mu))
            roots.append(carry.root(closed))
        return repeated({"carried_mean": np.array(means), "carried_root": np.array(roots)}, copies)


def add_to_moments(paths: Arrays, carried: Carried, first: int = 0) -> None:
    """Add to one draw's paths, which start on day `first`. A correlation stays the day's own."""
    rows, is_late = carried.days[carried.days >= first] - first, carried.days >= first
    variance = carried.covariance.diagonal(0, 1, 2)
    for name, x in (
        ("mean", carried.mean),
        ("variance", variance),
        ("covariance", carried.covariance),
    ):
        if name in paths:
            paths[name][rows] += x[is_late]
    if "loglik" in paths:
        paths["loglik"][rows] = carried.loglik[is_late]


def as_single_days(
    gaps: Gaps, carried: Carried, mu: np.ndarray, own: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Map the returns of these days to ones that have the mean `mu` and the days' `own` covariances.

    The map is linear, and moves only those that span a gap. Also return the log of its determinant.
    """
    y, seen, identity = gaps.y[carried.days], gaps.seen[carried.days], np.eye(len(mu))
    # The Cholesky factors then agree in their first rows, which are for the returns of one day.
    order = np.argsort(gaps.carries[carried.days], axis=1, kind="stable")
    rows, both_seen = np.arange(len(y))[:, None], seen[:, :, None] & seen[:, None, :]
    whole, single = (
        np.linalg.cholesky(
            np.where(both_seen, x, identity)[rows[..., None], order[..., None], order[:, None]]
        )
        for x in (own + carried.covariance, own)
    )
    residuals, mapped = np.nan_to_num(y - mu - carried.mean), np.empty(y.shape)
    mapped[rows, order] = (single @ np.linalg.solve(whole, residuals[rows, order, None]))[..., 0]
    log_slopes = np.log(single.diagonal(0, 1, 2) / whole.diagonal(0, 1, 2)).sum(axis=1)
    return np.where(seen, mu + mapped, np.nan), log_slopes


def without_the_carry(state: Arrays | None) -> Arrays | None:
    return state and {name: x for name, x in state.items() if not name.startswith("carried_")}


def spanning_paths(
    paths: Arrays, series: Arrays, state: Arrays | None, rng: np.random.Generator
) -> Arrays:
    """Return simulated days with the state's carry added to the first, and summed over y's gaps."""
    paths = paths | {"y": over_the_gaps(paths["y"], ~np.isnan(series["y"]))}
    if state is None or "carried_mean" not in state:
        return paths
    mean, root = state["carried_mean"], state["carried_root"]
    paths["y"][:, 0] += mean + (rng.standard_normal((len(root), 1, root.shape[1])) @ root)[:, 0]
    paths["mean"][:, 0] += mean
    paths["variance"][:, 0] += (root**2).sum(axis=1)
    if "covariance" in paths:
        paths["covariance"][:, 0] += root.mT @ root
        scales = paths["variance"][:, 0, :, None] ** -0.5
        paths["correlation"][:, 0] = paths["covariance"][:, 0] * scales * scales.mT
    return paths
