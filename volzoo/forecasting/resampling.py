"""Innovations taken from a fit's own residuals: resampled, and perhaps with fitted tails."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from volzoo.base.errors import InputError, check_choice
from volzoo.core.abilities import OwnShocks, SeveralAssets, WholeDays, has, require
from volzoo.core.family import (
    Arrays,
)
from volzoo.core.fit import Fit

KINDS = ("model", "bootstrap", "evt")
# By kind, the fewest residuals. McNeil and Frey (2000) fit each tail to a tenth of them.
_FEWEST, _TAIL_SHARE, _DRAWS = {"bootstrap": 100, "evt": 250}, 0.1, 100
_TAIL_NODES = 12


@dataclass(frozen=True, eq=False)
class Resampled:
    """Each of the ascending `values` is equally likely, and answers as `Innovations` do.

    Beyond either end lie `beyond` more such shares, spread as a generalised Pareto distribution.
    `tails` has its shape and scale, for the lower and for the upper end.
    """

    values: np.ndarray
    beyond: int
    tails: np.ndarray

    @property
    def _size(self) -> int:
        return len(self.values) + 2 * self.beyond

    @property
    def heavy(self) -> bool:
        return bool(self.beyond and self.tails[:, 0].max() > 0)

    def _survival(self, side: int, excess: np.ndarray) -> np.ndarray:
        shape, scale = self.tails[side]
        # A negative shape gives the tail an end.
        size = np.clip(excess / scale, 0, (1e-12 - 1) / shape if shape < 0 else np.inf)
        return special.inv_boxcox(-size, -shape)

    def _mean_beyond(self, side: int, excess: np.ndarray) -> np.ndarray:
        """Return E max(X - excess, 0) for one tail's X."""
        (shape, scale), above = self.tails[side], np.maximum(excess, 0)
        return self._survival(side, above) * (scale + shape * above) / (1 - shape) + above - excess

    def distribution(self, z: np.ndarray, shape: Any) -> np.ndarray:
        tails = self._survival(0, self.values[0] - z) + 1 - self._survival(1, z - self.values[-1])
        return (np.searchsorted(self.values, z, "right") + self.beyond * tails) / self._size

    @cached_property
    def _sums(self) -> np.ndarray:
        return np.append(0.0, self.values.cumsum())

    def depth(self, z: np.ndarray) -> np.ndarray:
        """Return E max(z - Z, 0)."""
        count, above = np.searchsorted(self.values, z), z - self.values[-1]
        upper = above - self._mean_beyond(1, np.zeros(())) + self._mean_beyond(1, above)
        tails = self._mean_beyond(0, self.values[0] - z) + upper
        return (count * z - self._sums[count] + self.beyond * tails) / self._size

    def two_moments(self, shape: Any) -> tuple[float, float]:
        (shapes, scales), ends = self.tails.T, self.values[[0, -1]]
        means = ends + np.array([-1, 1]) * scales / (1 - shapes)
        squares = means**2 + (scales / (1 - shapes)) ** 2 / (1 - 2 * shapes)
        mean = (self.values.sum() + self.beyond * means.sum()) / self._size
        return mean, (
            self.values @ self.values + self.beyond * squares.sum()
        ) / self._size - mean**2

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return ascending values and their weights, which give the mean of any function."""
        depths, weights = special.roots_laguerre(_TAIL_NODES)
        lower, upper = (
            scale * special.boxcox(np.exp(depths), shape) for shape, scale in self.tails
        )
        values = [self.values[0] - lower[::-1], self.values, self.values[-1] + upper]
        shares = [self.beyond * weights[::-1], np.ones(len(self.values)), self.beyond * weights]
        return np.concatenate(values), np.concatenate(shares) / self._size

    def random(self, rng: np.random.Generator, size: Any) -> np.ndarray:
        places = rng.integers(self._size, size=size) - self.beyond
        z = self.values[places.clip(0, len(self.values) - 1)]
        for sign, (shape, scale), far in zip(
            (-1, 1), self.tails, (places < 0, places >= len(self.values)), strict=True
        ):
            z[far] += sign * scale * special.boxcox(1 / (1 - rng.random(far.sum())), shape)
        return z


@dataclass(frozen=True, eq=False)
class ResampledDays:
    """Each row of `values` is equally likely: the standardised residuals of all assets on one day."""

    values: np.ndarray
    heavy = False

    def random(self, rng: np.random.Generator, size: Any) -> np.ndarray:
        return self.values[rng.integers(len(self.values), size=size)]

    def with_their_moments(self, paths: Arrays) -> Arrays:
        """Correct the paths' moments, which take the shocks to have mean zero and variance one."""
        sd = paths["day_sd"]
        return {name: x for name, x in paths.items() if name != "day_sd"} | {
            "mean": paths["mean"] + sd * self.values.mean(axis=0),
            "variance": paths["variance"] + sd**2 * (self.values.var(axis=0) - 1),
        }


type Residuals = Resampled | ResampledDays


def _pareto_tail(excesses: np.ndarray) -> tuple[float, float]:
    from scipy import stats

    with np.errstate(all="ignore"):
        shape, _, scale = stats.genpareto.fit(excesses, 0.1, floc=0, scale=excesses.mean())
    if not -1 < shape < 0.5:
        raise InputError(
            f"The residuals' tail has the Pareto shape {shape:.2f}, which is not between -1 and 0.5.",
            'Give more data, or use innovations="bootstrap".',
        )
    return shape, scale


def check_kind(kind: str, family: Any) -> None:
    check_choice("innovations", kind, KINDS)
    if kind == "evt" and has(family, WholeDays):
        raise InputError('innovations="evt" is for one series.', 'Use innovations="bootstrap".')
    if kind != "model":
        ability: Any = WholeDays if has(family, SeveralAssets) else OwnShocks
        require(family, ability)


def _standardised(fit: Fit, series: Arrays, names: list[str], power: float) -> np.ndarray:
    """Return the residuals over the second path to this power, averaged over some draws."""
    some, fitted, total = fit.thinned(_DRAWS), fit.specification.series, 0.0
    for draws in some.batches():
        centre, spread = fit.family.paths(draws, series, names, fitted).values()
        total += ((series["y"] - centre) / spread**power).sum(axis=0)
    return np.asarray(total) / len(some)


def _whole_days(fit: Fit, series: Arrays) -> np.ndarray:
    """Flag the days on which every asset has a return of that day alone."""
    is_whole = ~np.isnan(series["y"].reshape(len(series["y"]), -1)).any(axis=1)
    if fit.family.data_rules.spans_gaps:
        is_whole[1:] &= is_whole[:-1].copy()
    return is_whole


def resampled(kind: str, fit: Fit, series: Arrays) -> Residuals | None:
    """Return the distribution of the standardised residuals, or None for the model's own."""
    check_kind(kind, fit.family)
    if kind == "model":
        return None
    is_whole, by_day = _whole_days(fit, series), has(fit.family, WholeDays)
    if is_whole.sum() < _FEWEST[kind]:
        raise InputError(
            f'innovations="{kind}" needs at least {_FEWEST[kind]} residuals, and there are '
            f"{is_whole.sum()}{' days on which all the assets have one' * by_day}.",
            'Give more data, or use innovations="model".',
        )
    moments = (["mean", "variance"], 0.5) if by_day else (["location", "scale"], 1.0)
    z = _standardised(fit, series, *moments)[is_whole]
    if not np.isfinite(z).all():
        raise InputError(
            "The filter has run away, so its residuals are not finite.", "Fit the model again."
        )
    if by_day:
        return ResampledDays(z)
    z = np.sort(z)
    if kind == "bootstrap":
        return Resampled(z, 0, np.array([[0.0, 1.0]] * 2))
    k = int(_TAIL_SHARE * len(z))
    tails = _pareto_tail(z[k] - z[:k]), _pareto_tail(z[-k:] - z[-k - 1])
    return Resampled(z[k:-k], k, np.array(tails))
