"""The static factor model's Gibbs sampler (Salazar-Gonzales, 2004, section 5.4)."""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from volzoo.base.errors import InputError
from volzoo.core.family import Arrays
from volzoo.core.specification import Specification
from volzoo.families.factor.spans import Spans
from volzoo.families.factor.structure import LOADING_SD, VARIANCE_PRIOR
from volzoo.inference.points import point_at
from volzoo.inference.samplers.chains import ChainSampler, State, Statistics
from volzoo.inference.target import Target

if TYPE_CHECKING:
    from volzoo.families.factor.static import StaticFactors

_SWEEPS = 5


def conjugate_priors(
    specification: Specification, names: Collection[str]
) -> dict[str, list[np.ndarray]]:
    """Return each normal prior's mean and sd, and each variance's (a, b, c) in v⁻ᵃ⁻¹ exp(-b/v - c v)."""
    family, statistics = cast("StaticFactors", specification.family), specification.statistics
    units, (shape, rate) = family.structure.units(statistics), VARIANCE_PRIOR
    defaults = {
        "mu": ("Normal", [statistics["y_mean"], statistics["y_sd"]]),
        "loadings": ("Normal", [0.0, LOADING_SD * units["loadings"]]),
        **{
            k: ("InverseGamma", [-shape, 0.0, rate / units[k]])
            for k in ("factor_variance", "noise_variance")
        },
    }
    priors = {}
    for parameter in (x for x in family.space.free if x.name in names):
        (kind, default), given = defaults[parameter.name], family.space.priors.get(parameter.name)
        arguments: Any = default if given is None else given.arguments(kind)
        if arguments is None:
            raise InputError(
                f'method="gibbs" needs priors[{parameter.name!r}] to be a pm.{kind}.', "Use NUTS."
            )
        priors[parameter.name] = [
            np.broadcast_to(x, parameter.shape) for x in [*arguments, 0.0][:3]
        ]
    return priors


def draw_normal(rng: np.random.Generator, precision: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Draw vectors with these precision matrices, and these products of precision and mean."""
    noise = np.linalg.cholesky(precision) @ rng.standard_normal((*shift.shape, 1))
    return np.linalg.solve(precision, shift[..., None] + noise)[..., 0]


def draw_variance(
    rng: np.random.Generator, old: np.ndarray, x: np.ndarray, *prior: np.ndarray
) -> np.ndarray:
    """Draw from the inverse gamma conditional. Metropolis corrects for the default gamma prior."""
    (shape, scale, rate), conjugate = prior, np.maximum(prior[0], 0)
    count = (~np.isnan(x)).sum(axis=0)
    new = (scale + np.nansum(x**2, axis=0) / 2) / rng.standard_gamma(conjugate + count / 2)
    gain = (conjugate - shape) * np.log(new / old) - rate * (new - old)
    return np.where(-rng.standard_exponential(len(new)) <= gain, new, old)


class FactorGibbs(ChainSampler):
    """Draws the factors, and then each group of parameters, from its full conditional."""

    def __init__(self, target: Target) -> None:
        super().__init__(target)
        self.priors = conjugate_priors(self.specification, self.family.space.names)

    def _loadings(
        self,
        rng: np.random.Generator,
        residuals: np.ndarray,
        factors: np.ndarray,
        noise: np.ndarray,
    ) -> np.ndarray:
        (mean, sd, _), fixed = self.priors["loadings"], np.eye(len(noise), factors.shape[1])
        free = np.tril(np.ones_like(fixed), -1)
        gram = factors.T @ factors * free[:, :, None] * free[:, None, :] / noise[:, None, None]
        shift = (residuals - factors @ fixed.T).T @ factors / noise[:, None] + mean / sd**2
        return fixed + free * draw_normal(
            rng, gram + np.eye(len(fixed.T)) / sd[..., None] ** 2, shift
        )

    def sweep(self, values: Arrays, y: np.ndarray, rng: np.random.Generator) -> Arrays:
        """Return the free parameters after one pass through the conditionals."""
        new: dict[str, Any] = {"mu": 0.0} | self.family.space.fixed | values
        mean, loadings, factor, noise = self.family.parts(new)
        factors = self.family.structure.drawn_factors(y - mean, loadings, factor, noise, rng)
        if self.family.structure.gaps:
            drawn = mean + factors @ loadings.T + rng.normal(0, np.sqrt(noise), y.shape)
            y = np.where(np.isnan(y), drawn, y)
        if "loadings" in self.priors:
            new["loadings"] = self._loadings(rng, y - new["mu"], factors, noise)
        unexplained = y - factors @ new["loadings"].T
        if "mu" in self.priors:
            centre, sd, _ = self.priors["mu"]
            shift = unexplained.sum(axis=0) / noise + centre / sd**2
            new["mu"] = draw_normal(rng, np.diag(len(y) / noise + 1 / sd**2), shift)
        for name, x in (("factor_variance", factors), ("noise_variance", unexplained - new["mu"])):
            if name in self.priors:
                new[name] = draw_variance(rng, new[name], x, *self.priors[name])
        return {name: new[name] for name in values}

    @cached_property
    def _spans(self) -> Spans:
        return Spans(self.family.structure, self.specification.series["y"])

    def step(self, state: State, rng: np.random.Generator) -> tuple[State, Statistics]:
        values, y = self.values(state), state["days"] if "days" in state else self._spans.evenly()
        for _ in range(_SWEEPS):
            values = self.sweep(values, y, rng)
            if self._spans.exist:
                y = self._spans.again(y, self.family.parts(self.family.space.fixed | values), rng)
        return {"point": point_at(self.specification, values), "days": y}, {}
