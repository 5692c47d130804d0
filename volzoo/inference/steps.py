"""PyMC step methods that serve any family."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.blocking import RaveledVars
from pymc.step_methods.arraystep import GradientSharedStep
from pymc.step_methods.compound import BlockedStep

from volzoo.errors import InputError
from volzoo.families.family import Arrays
from volzoo.families.specification import Specification, specification_of


class FixedLengthHMC(pm.HamiltonianMC):
    """Takes `leapfrog_steps` steps whatever their size, which is jittered against resonance."""

    def __init__(self, vars: Any = None, *, leapfrog_steps: int, **keywords: Any) -> None:
        super().__init__(vars, path_length=1e100, max_steps=leapfrog_steps, **keywords)


class PilotedRandomWalk(GradientSharedStep):
    """Metropolis with normal proposals for all its variables at once.

    The first three quarters of tuning are the pilot run, whose ever longer stretches give the
    proposal's covariance. The last quarter settles its scale. Neither changes afterwards.
    """

    name = "piloted_random_walk"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "accept": (np.float64, []),
        "scaling": (np.float64, []),
    }

    def __init__(self, vars: Any = None, *, target_accept: float, **keywords: Any) -> None:
        variables = pm.util.get_value_vars_from_user_vars(vars, keywords["model"])
        super().__init__(variables, compute_grads=False, **keywords)
        self.target_accept = target_accept
        self.setup_chain(self.rng, 0, 0)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self.tune = tune > 0
        self._updates = {round(0.75 * tune * 0.7**k) for k in range(9)}
        self._pilot: list[np.ndarray] = []
        self._factor: np.ndarray | None = None
        self._log_scale, self._since_update = np.log(0.1), 0
        self._current: tuple[np.ndarray, float] | None = None

    def _log_density(self, point: np.ndarray) -> float:
        return float(self._logp_dlogp_func._pytensor_function(point)[0])

    def astep(self, start: RaveledVars) -> tuple[RaveledVars, list[dict[str, Any]]]:
        point = start.data
        if self._current is None or self.shared or not np.array_equal(self._current[0], point):
            self._current = point, self._log_density(point)
        noise = self.rng.standard_normal(len(point))
        jump = np.exp(self._log_scale) * (noise if self._factor is None else self._factor @ noise)
        proposed = point + jump, self._log_density(point + jump)
        gain = proposed[1] - self._current[1]
        accept = 0.0 if np.isnan(gain) else np.exp(min(gain, 0.0))
        if self.rng.random() < accept:
            self._current = proposed
        if self.tune:
            self._adapt(self._current[0], accept)
        statistics = {"accept": accept, "scaling": np.exp(self._log_scale)}
        return RaveledVars(self._current[0], start.point_map_info), [statistics]

    def _adapt(self, point: np.ndarray, accept: float) -> None:
        self._pilot.append(point)
        self._since_update += 1
        self._log_scale += (accept - self.target_accept) * 2 / (self._since_update + 10) ** 0.7
        if len(self._pilot) not in self._updates:
            return
        recent = np.array(self._pilot[len(self._pilot) // 2 :])
        if len(np.unique(recent, axis=0)) > 2 * len(point):
            covariance = np.atleast_2d(np.cov(recent.T))
            self._factor = np.linalg.cholesky(covariance + 0.01 * np.diag(np.diag(covariance)))
            self._log_scale, self._since_update = np.log(2.38 / np.sqrt(len(point))), 0


class SpecificationStep(BlockedStep):
    """A step that works from a zoo model's specification, and never evaluates the PyMC graph.

    `names` are the variables that make up the unconstrained point. On the zoo model itself, they
    and the `specification` are found from it. Subclasses cache machine code as `_compiled`.
    """

    def __init__(
        self,
        vars: Sequence[Any],
        *,
        model: pm.Model | None = None,
        specification: Specification | None = None,
        names: Sequence[str] = (),
        rng: Any = None,
        **_: Any,
    ) -> None:
        model = pm.modelcontext(model)
        self.specification = specification or specification_of(model)
        if specification is None:
            family = self.specification.family
            names = [model.rvs_to_values[model[name]].name for name in family.space.values]
            if model.potentials or len(model.basic_RVs) != len(names) + len(family.latents()) + 1:
                raise InputError(
                    "The model has terms added after its factory, which its sampler would ignore. "
                    "Change it through priors= instead."
                )
        self.vars, self.names = pm.util.get_value_vars_from_user_vars(vars, model), list(names)
        self.var_names = [variable.name for variable in self.vars]
        self.rng = np.random.default_rng(rng)

    def vector(self, point: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.concatenate([np.ravel(point[name]) for name in self.names])

    def values(self, point: Mapping[str, np.ndarray]) -> Arrays:
        """Return the free parameters at a PyMC point."""
        space, statistics = self.specification.family.space, self.specification.statistics
        results = space.values_at(space.constrain(self.vector(point)), *statistics.values())
        return dict(zip(space.values, results, strict=True))

    def placed(self, point: Arrays, free: np.ndarray) -> Arrays:
        """Return the PyMC point with this unconstrained vector in it."""
        parts = np.split(free, np.cumsum([np.size(point[name]) for name in self.names])[:-1])
        return point | {
            k: x.reshape(np.shape(point[k])).astype(point[k].dtype)
            for k, x in zip(self.names, parts, strict=True)
        }

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_compiled"}
