"""The static factor model's Gibbs sampler (Salazar-Gonzales, 2004, section 5.4)."""

from collections.abc import Sequence
from typing import Any, ClassVar, cast

import numpy as np
import pymc as pm
import xarray as xr

from volzoo.errors import InputError
from volzoo.families.factor.static import StaticFactors
from volzoo.families.factor.structure import LOADING_SD, VARIANCE_PRIOR
from volzoo.families.family import Arrays
from volzoo.families.specification import Specification, specification_of
from volzoo.inference.points import point_at, start_sampler
from volzoo.inference.stepping import needs_the_model, sample_stand_in
from volzoo.inference.steps import SpecificationStep

_SWEEPS = 5


def conjugate_priors(specification: Specification) -> dict[str, list[np.ndarray]]:
    """Return each normal prior's mean and sd, and each variance's (a, b, c) in v⁻ᵃ⁻¹ exp(-b/v - c v)."""
    family, statistics = cast(StaticFactors, specification.family), specification.statistics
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
    for parameter in family.space.free:
        (kind, default), given = defaults[parameter.name], family.space.priors.get(parameter.name)
        arguments: Any = default if given is None else given.arguments(kind)
        if arguments is None:
            raise InputError(
                f'method="gibbs" needs priors[{parameter.name!r}] to be a pm.{kind}. Use NUTS.'
            )
        priors[parameter.name] = [
            np.broadcast_to(x, parameter.shape) for x in [*arguments, 0.0][:3]
        ]
    return priors


class FactorGibbs(SpecificationStep):
    """Draws the factors, and then each group of parameters, from its full conditional."""

    name = "factor_gibbs"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {}

    def __init__(self, vars: Sequence[Any], **keywords: Any) -> None:
        super().__init__(vars, **keywords)
        self.family = cast(StaticFactors, self.specification.family)
        self.priors = conjugate_priors(self.specification)

    def _normal(self, precision: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Draw vectors with these precision matrices, and these products of precision and mean."""
        noise = np.linalg.cholesky(precision) @ self.rng.standard_normal((*shift.shape, 1))
        return np.linalg.solve(precision, shift[..., None] + noise)[..., 0]

    def _loadings(
        self, residuals: np.ndarray, factors: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        (mean, sd, _), fixed = self.priors["loadings"], np.eye(len(noise), factors.shape[1])
        free = np.tril(np.ones_like(fixed), -1)
        gram = factors.T @ factors * free[:, :, None] * free[:, None, :] / noise[:, None, None]
        shift = (residuals - factors @ fixed.T).T @ factors / noise[:, None] + mean / sd**2
        return fixed + free * self._normal(gram + np.eye(len(fixed.T)) / sd[..., None] ** 2, shift)

    def _variance(self, old: np.ndarray, x: np.ndarray, *prior: np.ndarray) -> np.ndarray:
        """Draw from the inverse gamma conditional. Metropolis corrects for the default gamma prior."""
        (shape, scale, rate), conjugate = prior, np.maximum(prior[0], 0)
        new = (scale + (x**2).sum(axis=0) / 2) / self.rng.standard_gamma(conjugate + len(x) / 2)
        gain = (conjugate - shape) * np.log(new / old) - rate * (new - old)
        return np.where(-self.rng.standard_exponential(len(new)) <= gain, new, old)

    def sweep(self, values: Arrays, y: np.ndarray) -> Arrays:
        """Return the free parameters after one pass through the conditionals."""
        new: dict[str, Any] = {"mu": 0.0} | self.family.space.fixed | values
        noise = new["noise_variance"]
        mean, covariance = self.family.structure.scores(
            y - new["mu"], new["loadings"], new["factor_variance"], noise
        )
        factors = mean + self.rng.standard_normal(mean.shape) @ np.linalg.cholesky(covariance).T
        if "loadings" in self.priors:
            new["loadings"] = self._loadings(y - new["mu"], factors, noise)
        unexplained = y - factors @ new["loadings"].T
        if "mu" in self.priors:
            centre, sd, _ = self.priors["mu"]
            shift = unexplained.sum(axis=0) / noise + centre / sd**2
            new["mu"] = self._normal(np.diag(len(y) / noise + 1 / sd**2), shift)
        for name, x in (("factor_variance", factors), ("noise_variance", unexplained - new["mu"])):
            if name in self.priors:
                new[name] = self._variance(new[name], x, *self.priors[name])
        return {name: new[name] for name in values}

    def step(self, point: Arrays) -> tuple[Arrays, list[dict[str, Any]]]:
        values = self.values(point)
        for _ in range(_SWEEPS):
            values = self.sweep(values, self.specification.series["y"])
        return self.placed(point, point_at(self.specification, values)), [{}]


def sample_factors(model: pm.Model, draws: int, **keywords: Any) -> xr.DataTree:
    if needs_the_model(model, keywords):
        step = FactorGibbs(model.free_RVs, model=model)
        return pm.sample(
            draws, step=step, model=model, compute_convergence_checks=False, **keywords
        )
    specification, rng = (
        specification_of(model),
        np.random.default_rng(keywords.pop("random_seed", None)),
    )
    starts = start_sampler(specification)
    initvals = [{"point": starts(rng)} for _ in range(keywords["chains"])]

    def make_steps(flat: pm.Model) -> list[Any]:
        return [
            FactorGibbs(flat.free_RVs, model=flat, specification=specification, names=["point"])
        ]

    return sample_stand_in(specification, draws, initvals, make_steps, rng, keywords)
