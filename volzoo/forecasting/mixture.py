"""One-step predictive distributions, as mixtures over draws and latent states."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special
from scipy.optimize import elementwise

from volzoo.core.abilities import OwnPredictions, SampledPredictions, WholeDays, has, require
from volzoo.core.audit import findings
from volzoo.core.family import (
    Arrays,
    Predictive,
)
from volzoo.core.fit import Fit
from volzoo.core.graphs import moments, shape_values
from volzoo.forecasting.resampling import Resampled, ResampledDays, Residuals
from volzoo.innovations import Innovations, Normal

# A double-exponential rule for integrals over the positive numbers.
_STEP = 1 / 6
_POSITIONS = np.arange(-19, 22) * _STEP
_DISTANCES = np.exp(np.pi / 2 * np.sinh(_POSITIONS))
_WEIGHTS = _STEP * np.pi / 2 * np.cosh(_POSITIONS) * _DISTANCES
# A portfolio whose distribution has no closed form is given by this many simulated returns.
_POINTS = 20_000
# Resampled days are combined with this many draws of the parameters.
_DRAWS_FOR_DAYS = 20
# A rule for expectations, whose nodes are the quantiles that match these of the normal distribution.
_NORMAL_SCORES = np.linspace(-7.5, 7.5, 151)
_NORMAL_WEIGHTS = special.softmax(-(_NORMAL_SCORES**2) / 2)
# An integral whose last node has more than this share of it diverges.
_NEGLIGIBLE = 1e-6


def _weighted_sum(values: np.ndarray, holdings: np.ndarray) -> np.ndarray:
    """Sum over the assets, in the last axis. Periods are in the first, and `holdings` may have them."""
    if holdings.ndim == 1:
        return values @ holdings
    return np.einsum("t...i,ti->t...", values, holdings)


@dataclass(frozen=True)
class Part:
    """Components with one kind of innovations. `Predictive`'s arrays lack their axis of draws."""

    distribution: Innovations | Resampled
    shape: Arrays
    components: Predictive
    # A short position in one series turns a skewed distribution round.
    mirrored: bool = False
    # The components are particles or simulated values, and leave a Monte Carlo error.
    simulated: bool = False

    def chances(self, x: np.ndarray, periods: Any = slice(None)) -> np.ndarray:
        """Return each component's share of P(Y ≤ x), for one series."""
        weight, z, _ = self._standardised(x, periods)
        below = self.distribution.distribution(-z if self.mirrored else z, self.shape)
        return weight * (1 - below if self.mirrored else below)

    def _standardised(self, x: np.ndarray, periods: Any) -> tuple[np.ndarray, ...]:
        weight, location, spread = (a[periods].reshape(len(x), -1) for a in self.components)
        scale = np.sqrt(np.maximum(spread, 1e-300))
        return weight, (x[:, None] - location) / scale, scale

    def _nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return values of the innovations by node, and perhaps by component, with their weights."""
        if isinstance(self.distribution, Resampled):
            return self.distribution.nodes()
        probabilities = special.ndtr(_NORMAL_SCORES)[:, None]
        return self.distribution.inverse_distribution(probabilities, self.shape), _NORMAL_WEIGHTS

    def exponential_mean(self) -> np.ndarray:
        """Return these components' share of E exp(Y) in each period, for one series."""
        weight, location, spread = (x.reshape(len(x), -1) for x in self.components)
        scale = np.sqrt(spread)
        total = last = np.zeros(len(weight))
        with np.errstate(over="ignore", divide="ignore"):
            for z, share in zip(*self._nodes(), strict=True):
                last = np.exp(np.log(share * weight) + location + scale * z).sum(axis=1)
                total = total + last
        return np.where(last > _NEGLIGIBLE * total, np.inf, total)

    def depths(self, bound: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """Return each component's share of E max(bound - Y, 0), which is ∫ F."""
        weight, z, scale = self._standardised(bound, slice(None))
        if not isinstance(residuals := self.distribution, Resampled):
            # A subclass from outside may have changed the distribution that it inherits.
            if residuals._is_ours and (depth := residuals._depth(z, self.shape)) is not None:
                return weight * scale * depth
            nodes = zip(_DISTANCES, _WEIGHTS, strict=True)
            return unit[:, None] * sum(w * self.chances(bound - unit * x) for x, w in nodes)
        # Quadrature would miss the steps of a resampled distribution.
        return (
            weight
            * scale
            * (
                z + residuals.two_moments({})[0] + residuals.depth(-z)
                if self.mirrored
                else residuals.depth(z)
            )
        )


def _joined(parts: list[Part]) -> Part:
    """Return one part for many of one kind, which is quicker to evaluate."""
    components = (
        np.concatenate(x, axis=1) for x in zip(*(x.components for x in parts), strict=True)
    )
    shape = {name: np.concatenate([x.shape[name] for x in parts]) for name in parts[0].shape}
    return replace(parts[0], shape=shape, components=Predictive(*components))


@dataclass(frozen=True)
class Mixture:
    """A distribution for each of some periods. The weights of all parts sum to one.

    Unless it is `whole`, it has only the right means and covariances.
    """

    parts: tuple[Part, ...]
    whole: bool = True

    @classmethod
    def of_fit(cls, fit: Fit, series: Arrays, first: int, holdings: Any = None) -> Self:
        """Return the fit's predictions for `series` from period `first` on, maybe of a portfolio.

        Its `holdings` may have a row for each of those periods.
        """
        # A fixed seed keeps risk measures repeatable, where a particle filter gives the components.
        family, parts, rng = fit.family, list[Part](), np.random.default_rng(0)
        fitted, elliptical = fit.specification.series, family.elliptical
        own: Any = None
        if elliptical and holdings is not None and has(family, OwnPredictions):
            own = family
        if not elliptical and holdings is not None and has(family, SampledPredictions):
            own = family
        moments_only = holdings is None and findings(family).predictive
        elliptical = elliptical and not moments_only
        for draws in fit.batches(50 if family.likelihood_draws else None):
            if moments_only:
                mean, spread = (x[:, first:, None] for x in moments(family, draws, series, fitted))
                arrays = Predictive(np.ones(mean.shape[:3]), mean, spread)
            elif own is None:
                arrays = family.predictive(draws, series, fitted, first, rng)
            elif elliptical:
                arrays = own.portfolio(draws, series, fitted, first, holdings)
            else:
                count = -(-_POINTS // len(fit))
                each = own.one_step_draws(draws, series, fitted, first, count, rng)
                points = np.array(
                    [_weighted_sum(x.reshape(*x.shape[:2], -1), holdings) for x in each]
                )
                arrays = Predictive.of_one_series(1 / count, points, np.zeros(()))
            size = arrays.weight[:, 0].shape
            shape = shape_values(family, draws, 2) if elliptical else {}
            shape = {k: np.broadcast_to(x, size).ravel() for k, x in shape.items()}
            weight, *rest = (x.swapaxes(0, 1).reshape(x.shape[1], -1, *x.shape[3:]) for x in arrays)
            distribution = family.innovations if elliptical else Normal()
            components = Predictive(weight / len(fit), *rest)
            are_points = own is not None and not elliptical
            some = cls((Part(distribution, shape, components, simulated=are_points),))
            parts += (some if holdings is None or own else some.held(holdings)).parts
        if has(family, OwnPredictions) and not parts[0].simulated:
            parts = [_joined(parts)]
        return cls(tuple(parts), elliptical or own is not None)

    @classmethod
    def of_days(
        cls, fit: Fit, series: Arrays, first: int, holdings: Any, days: ResampledDays
    ) -> Self:
        """Return the same where whole days are resampled. For all assets it has only the moments."""
        fit, fitted, parts = fit.thinned(_DRAWS_FOR_DAYS), fit.specification.series, []
        family, days_covariance = require(fit.family, WholeDays), np.cov(days.values.T, ddof=0)
        for draws in fit.batches():
            for mean, sd, carried in family.day_and_carry(draws, series, fitted, first):
                if holdings is None:
                    spread = days_covariance * sd[:, None] * sd[..., None]
                    spread += 0.0 if carried is None else carried
                    mean = mean + sd * days.values.mean(axis=0)
                    weight = np.full((len(mean), 1), 1 / len(fit))
                    components = Predictive(weight, mean[:, None], spread[:, None])
                else:
                    held = np.broadcast_to(holdings, mean.shape)
                    points = (mean * held).sum(axis=1, keepdims=True) + (sd * held) @ days.values.T
                    variance = (
                        0.0 if carried is None else np.einsum("ti,tij,tj->t", held, carried, held)
                    )
                    share, scale = 1 / (len(fit) * len(days.values)), np.sqrt(np.abs(variance))
                    components = Predictive.of_one_series(share, points, scale[..., None])
                parts.append(Part(Normal(), {}, components))
        return cls(tuple(parts), holdings is not None)

    @classmethod
    def under_residuals(
        cls, fit: Fit, series: Arrays, first: int, residuals: Residuals | None, holdings: Any = None
    ) -> Self:
        """Return `of_fit`, with any resampled residuals in place of the model's innovations."""
        if isinstance(residuals, ResampledDays):
            return cls.of_days(fit, series, first, holdings, residuals)
        return cls.of_fit(fit, series, first, holdings).under(residuals)

    def _changed(self, change: Any) -> Self:
        return replace(
            self, parts=tuple(replace(x, components=change(x.components)) for x in self.parts)
        )

    def held(self, holdings: np.ndarray) -> Self:
        """Return the distribution of a portfolio, whose `holdings` may have a row for each period."""

        def combine(x: Predictive) -> Predictive:
            scale = np.sqrt(np.abs(_weighted_sum(_weighted_sum(x.spread, holdings), holdings)))
            return Predictive.of_one_series(x.weight, _weighted_sum(x.location, holdings), scale)

        shorts = (holdings[..., :1] < 0) & (holdings.shape[-1] == 1)
        portfolio, parts = self._changed(combine), list[Part]()
        # A position that changes sides has parts for each, which weigh nothing in the other's periods.
        for short in np.unique(shorts).tolist():
            side = portfolio.weighted(shorts == short)
            parts += [replace(x, mirrored=x.mirrored != short) for x in side.parts]
        return replace(self, parts=tuple(parts))

    def without_drift(self, pending: np.ndarray) -> Self:
        """Return the distribution shifted so that its mean is only what is `pending`."""
        mean = (self.moments()[0] - pending)[:, None]
        return self._changed(lambda x: x._replace(location=x.location - mean))

    def selected(self, placement: np.ndarray) -> Self:
        """Return the distribution of the assets that the rows of `placement` pick."""
        return self._changed(
            lambda x: Predictive(
                x.weight, x.location @ placement.T, placement @ x.spread @ placement.T
            )
        )

    def under(self, residuals: Resampled | None) -> Self:
        """Return the distribution with these innovations in place of the model's."""
        parts = (
            replace(x, distribution=residuals, shape={}) if residuals else x for x in self.parts
        )
        return replace(self, parts=tuple(parts))

    def as_simulated(self) -> Self:
        return replace(self, parts=tuple(replace(x, simulated=True) for x in self.parts))

    def weighted(self, share: float | np.ndarray) -> Self:
        return self._changed(lambda x: x._replace(weight=share * x.weight))

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean vector and the covariance matrix of each period."""
        terms = []
        for part in self.parts:
            weight, location, spread = part.components
            z_mean, z_variance = (
                x + np.zeros(weight.shape[1]) for x in part.distribution.two_moments(part.shape)
            )
            z_mean = -z_mean if part.mirrored else z_mean
            mean = location + z_mean[:, None] * np.sqrt(spread.diagonal(0, -2, -1))
            terms.append((weight, mean, z_variance[:, None, None] * spread))
        weight, means, covariances = (np.concatenate(x, axis=1) for x in zip(*terms, strict=True))
        mean = np.einsum("tc,tci->ti", weight, means)
        centred = means - mean[:, None]
        between = (weight[..., None] * centred).mT @ centred
        return mean, np.einsum("tc,tcij->tij", weight, covariances) + between

    def cdf(self, x: np.ndarray, periods: Any = slice(None)) -> np.ndarray:
        """Return P(Y ≤ x) in these periods. This and the methods below are for one series."""
        return sum((part.chances(x, periods).sum(axis=1) for part in self.parts), np.zeros(len(x)))

    def exponential_mean(self) -> np.ndarray:
        """Return E exp(Y), which is infinite under heavy tails."""
        return np.sum([part.exponential_mean() for part in self.parts], axis=0)

    def _centre_and_sd(self) -> tuple[np.ndarray, np.ndarray]:
        mean, covariance = self.moments()
        return mean[:, 0], np.sqrt(covariance[:, 0, 0])

    def quantile(self, probability: float | np.ndarray) -> np.ndarray:
        centre, sd = self._centre_and_sd()
        chances = np.broadcast_to(probability, sd.shape)

        def excess(z: np.ndarray, periods: np.ndarray) -> np.ndarray:
            periods = periods.astype(int)
            below = self.cdf(centre[periods] + sd[periods] * z, periods)
            # Normal scores are nearly straight in z, so the root takes fewer steps.
            return special.ndtri(below.clip(1e-300, 1 - 1e-16)) - special.ndtri(chances[periods])

        # Chebyshev's inequality brackets the quantile.
        reach = 1.01 / np.sqrt(np.minimum(chances, 1 - chances))
        found = elementwise.find_root(
            excess, (-reach, reach), args=(np.arange(len(sd)),), tolerances={"xatol": 1e-10}
        )
        return np.where(sd == 0, centre, centre + sd * found.x)

    def depths(self, bound: Any) -> Iterator[np.ndarray]:
        """Yield for each part its components' shares of E max(bound - Y, 0), which is ∫ F."""
        unit = self._centre_and_sd()[1] / 2
        for part in self.parts:
            yield part.depths(bound + np.zeros(len(unit)), unit)

    def tail_mean(self, probability: float, quantile: np.ndarray) -> np.ndarray:
        """Return E[Y | Y ≤ q], where q is the quantile at this probability."""
        return quantile - sum(x.sum(axis=1) for x in self.depths(quantile)) / probability

    def _simulation_error(self, shares: Iterable[np.ndarray]) -> np.ndarray:
        """Return the standard error of the sum of the components' shares, in each period."""
        pairs = zip(shares, self.parts, strict=True)
        own = [(x, part.components.weight) for x, part in pairs if part.simulated]
        mean = sum(x.sum(axis=1) for x, _ in own) / sum(weight.sum(axis=1) for _, weight in own)
        apart = [x - np.reshape(mean, (-1, 1)) * weight for x, weight in own]
        # One filter's particles vary together, which only the spread between the parts shows.
        between = sum(x.sum(axis=1) ** 2 for x in apart) * len(apart) / max(len(apart) - 1, 1)
        return np.sqrt(np.maximum(between, sum((x**2).sum(axis=1) for x in apart)))

    def error(self, probability: float, quantile: np.ndarray, of_the_tail_mean: bool) -> np.ndarray:
        """Return the Monte Carlo error that simulated components leave in each period's figure."""
        if not any(part.simulated for part in self.parts):
            return np.zeros(len(quantile))
        if of_the_tail_mean:
            return self._simulation_error(self.depths(quantile)) / probability
        # Simulated values have no density, so the quantile is found again one error either side.
        step = self._simulation_error(part.chances(quantile) for part in self.parts)
        step = np.minimum(step, 0.99 * min(probability, 1 - probability))
        return (self.quantile(probability + step) - self.quantile(probability - step)) / 2
