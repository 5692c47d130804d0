"""What every innovation distribution offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.dist_math import check_parameters
from pytensor.tensor import TensorVariable

from volzoo.base.components import Component
from volzoo.base.errors import InputError, KeywordError, listed
from volzoo.base.labels import alike
from volzoo.native.compiler import Function, compile_function
from volzoo.native.machine import compiled_once
from volzoo.parameters import Parameter, ParameterSpace
from volzoo.parameters.declaration import Learned
from volzoo.parameters.random_variable import Distribution

_FAR_OUT = (1e8, 1e9)

type Shape = Mapping[str, Any]


@dataclass(frozen=True)
class Innovations(Component, ABC):
    """The distribution of z in e = √h z.

    A subclass gives `log_density` and `tail_moments` as PyTensor graphs, and `distribution`,
    `inverse_distribution` and `random` in NumPy. Each takes the shape parameters as a mapping.
    """

    def parameters(self) -> tuple[Parameter, ...]:
        """Declare the shape parameters."""
        return ()

    def learned(self) -> dict[str, Learned]:
        """Return the shapes' learned priors, which are for the shocks of a GARCH-type model."""
        return self._learned() if self._is_ours else {}

    def _learned(self) -> dict[str, Learned]:
        return {}

    @abstractmethod
    def log_density(self, z: TensorVariable, shape: Shape) -> TensorVariable: ...

    @abstractmethod
    def tail_moments(self, power: Any, shape: Shape) -> tuple[Any, Any]:
        """Return E[|z|^power; z < 0] and E[|z|^power; z > 0]."""

    def _depth(self, z: np.ndarray, shape: Shape) -> np.ndarray | None:
        """Return E max(z - Z, 0), if a symmetric distribution has it in closed form."""
        return None

    def _degrees_of_freedom(self, shape: Shape) -> Any | None:
        """Return those of a t distribution, which are infinite for the normal, or else None."""
        return None

    def mean_and_variance(self, shape: Shape) -> tuple[Any, Any]:
        return 0.0, 1.0

    def two_moments(self, shape: Shape) -> tuple[Any, Any]:
        """Return `mean_and_variance` for vectors of shape parameters."""
        mean, variance = self.mean_and_variance({name: pt.scalar() for name in shape})
        if not isinstance(mean + variance, TensorVariable):
            return mean, variance
        mean, variance = _two_moments(self)(*(shape[name] for name in _space(self).names))
        return mean, variance

    def tail_outgrown(self, exponent: Callable[[Any], Any], shape: Shape) -> TensorVariable:
        """Return whether E exp(exponent(z)) is infinite, judged by the integrand far out."""
        flags = []
        for side in (-1.0, 1.0):
            near, far = (
                exponent(z) + self.log_tail(z, shape) + pt.log(pt.abs(z))
                for z in (pt.constant(side * size, dtype="float64") for size in _FAR_OUT)
            )
            flags.append(far >= near)
        return flags[0] | flags[1]

    def log_tail(self, z: TensorVariable, shape: Shape) -> TensorVariable:
        """Return a function that falls as the log density does, far from zero."""
        return self.log_density(z, shape)

    def moment_limit(self, shape: Shape) -> Any | None:
        """Return the order from which moments are infinite, if there is one."""
        return None

    @abstractmethod
    def distribution(self, z: np.ndarray, shape: Shape) -> np.ndarray: ...

    @abstractmethod
    def inverse_distribution(self, probability: np.ndarray, shape: Shape) -> np.ndarray: ...

    def random(self, rng: np.random.Generator, size: Any, shape: Shape) -> np.ndarray:
        return self.inverse_distribution(rng.random(size), shape)

    def _check_names(self, shape: Shape) -> None:
        if set(shape) != set(wanted := _space(self).names):
            raise KeywordError(
                f"{self} takes the shape parameters [{listed(wanted)}], not [{listed(shape)}]."
            )

    def _checked(self, shape: Shape) -> dict[str, np.ndarray]:
        self._check_names(shape)
        space = _space(self)
        arrays = {name: np.asarray(shape[name], dtype=float) for name in space.names}
        if arrays:
            flat = map(np.ravel, np.broadcast_arrays(*arrays.values()))
            space.check(dict(zip(arrays, flat, strict=True)), {})
        return arrays

    def logpdf(self, z: ArrayLike, **shape: ArrayLike) -> np.ndarray:
        """Return log f(z).

        Examples
        --------
        >>> print(vz.innovations.GED().logpdf(0.0, nu=2).round(4))
        -0.9189
        """
        z, shape = _matched(z, shape)
        arrays = np.broadcast_arrays(z, *self._checked(shape).values())
        return _log_density(self)(*map(np.ravel, arrays))[0].reshape(arrays[0].shape)

    def cdf(self, z: ArrayLike, **shape: ArrayLike) -> np.ndarray:
        """Return P(Z ≤ z).

        Examples
        --------
        >>> print(vz.innovations.StudentT().cdf(0.0, nu=5))
        0.5
        """
        z, shape = _matched(z, shape)
        return self.distribution(z, self._checked(shape))

    def quantile(self, probability: ArrayLike, **shape: ArrayLike) -> np.ndarray:
        """Return the z with P(Z ≤ z) = `probability`.

        Examples
        --------
        >>> print(vz.innovations.Normal().quantile(0.975).round(2))
        1.96
        """
        probability, shape = _matched(probability, shape)
        if not ((probability >= 0) & (probability <= 1)).all():
            raise InputError("probability must lie between 0 and 1.")
        return self.inverse_distribution(probability, self._checked(shape))

    def draw(
        self, size: int | tuple[int, ...], random_seed: Any = None, **shape: ArrayLike
    ) -> np.ndarray:
        """Return independent draws of z.

        Examples
        --------
        >>> vz.innovations.get("skew_t").draw(100, random_seed=1, nu=6, skew=0.9).shape
        (100,)
        """
        return self.random(np.random.default_rng(random_seed), size, self._checked(alike(shape)))

    def dist(
        self, mu: Any = 0.0, sigma: Any = 1.0, size: Any = None, **shape: Any
    ) -> TensorVariable:
        """Return mu + sigma z as an unnamed PyMC distribution.

        Examples
        --------
        >>> dist = vz.innovations.Laplace().dist(sigma=2.0)
        >>> print(pm.logp(dist, 0.0).eval(mode="FAST_COMPILE").round(4))
        -1.0397
        """
        self._check_names(shape)
        inputs = alike({"mu": mu, "sigma": sigma} | {k: shape[k] for k in _space(self).names})
        tensors = [pt.as_tensor(x).astype("float64") for x in inputs.values()]
        return LocationScale(self).variable(
            type(self).__name__, tensors, elementwise=True, size=size
        )

    def variable(
        self,
        name: str,
        mu: Any = 0.0,
        sigma: Any = 1.0,
        *,
        observed: Any = None,
        dims: str | tuple[str, ...] | None = None,
        **shape: Any,
    ) -> TensorVariable:
        """Add mu + sigma z to the PyMC model in whose ``with`` block this is called.

        Examples
        --------
        >>> with pm.Model():
        ...     sigma, skew = pm.HalfNormal("sigma"), pm.LogNormal("skew")
        ...     y = vz.innovations.get("skew_normal").variable(
        ...         "y", sigma=sigma, skew=skew, observed=returns
        ...     )
        """
        model, dims = pm.modelcontext(None), (dims,) if isinstance(dims, str) else dims
        size = None
        if observed is not None:
            shape = alike({"observed": observed, "mu": mu, "sigma": sigma, **shape})
            observed, mu, sigma = (shape.pop(key) for key in ("observed", "mu", "sigma"))
            observed = pm.pytensorf.convert_observed_data(observed)
            size = tuple(observed.shape)
        elif dims is not None:
            size = tuple(model.dim_lengths[dim] for dim in dims)
        dist = self.dist(mu, sigma, size, **shape)
        return model.register_rv(dist, name, observed=observed, dims=dims)


def _matched(argument: ArrayLike, shape: Shape) -> tuple[np.ndarray, dict[str, Any]]:
    matched = alike({"the first argument": argument, **shape})
    return np.asarray(matched.pop("the first argument"), dtype=float), matched


@compiled_once
def _space(innovations: Innovations) -> ParameterSpace:
    return ParameterSpace(innovations.parameters(), (), {})


@compiled_once
def _two_moments(innovations: Innovations) -> Function:
    shape = {name: pt.scalar() for name in _space(innovations).names}
    moments = [pt.as_tensor(x) for x in innovations.mean_and_variance(shape)]
    return compile_function(list(shape.values()), moments)


@compiled_once
def _log_density(innovations: Innovations) -> Function:
    z, shape = pt.vector(), {name: pt.vector() for name in _space(innovations).names}
    return compile_function([z, *shape.values()], [innovations.log_density(z, shape)])


@dataclass(frozen=True)
class LocationScale(Distribution):
    innovations: Innovations

    def named(self, shape: Any) -> dict[str, Any]:
        return dict(zip(_space(self.innovations).names, shape, strict=True))

    def logp(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        mu, sigma, *rest = inputs
        shape = self.named(rest)
        density = self.innovations.log_density((value - mu) / sigma, shape) - pt.log(sigma)
        valid = _space(self.innovations).inside(shape)
        return check_parameters(density, sigma > 0, *valid, msg="sigma > 0 and a valid shape")

    def support_point(self, *inputs: TensorVariable) -> TensorVariable:
        return inputs[0]

    def draw(self, rng: np.random.Generator, size: Any, *inputs: np.ndarray) -> np.ndarray:
        mu, sigma, *shape = inputs
        size = np.broadcast(*inputs).shape if size is None else size
        return mu + sigma * self.innovations.random(rng, size, self.named(shape))
