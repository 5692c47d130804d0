"""Symmetric distributions with unit variance."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import special

from volzoo.innovations.base import Innovations, Shape
from volzoo.parameters import POSITIVE, Parameter, between
from volzoo.parameters.declaration import Learned

_ROOT_2 = math.sqrt(2)


def positive_power(x: TensorVariable, power: Any) -> TensorVariable:
    """Return x^power for a positive x, sharing its logarithm with the rest of the graph."""
    return x**power if isinstance(power, int | float) else pt.exp(power * pt.log(x))


def absolute_power(x: TensorVariable, power: Any) -> TensorVariable:
    """Return |x|^power, with a finite gradient at zero."""
    return positive_power(pt.maximum(pt.abs(x), 1e-150), power)


def _double(number: Any) -> TensorVariable:
    return pt.as_tensor(number).astype("float64")


@dataclass(frozen=True)
class Symmetric(Innovations):
    """A distribution with f(z) = f(-z), which `Skewed` can skew."""

    @abstractmethod
    def absolute_moment(self, power: TensorVariable, shape: Shape) -> TensorVariable:
        """Return E|z|^power."""

    def tail_moments(self, power: Any, shape: Shape) -> tuple[Any, Any]:
        is_variance = isinstance(power, int | float) and power == 2
        half = 0.5 if is_variance else self.absolute_moment(_double(power), shape) / 2
        return half, half


@dataclass(frozen=True)
class Normal(Symmetric):
    """The standard normal distribution, f(z) = exp(-z² / 2) / √(2π).

    Examples
    --------
    >>> model = vz.garch(returns, dist=vz.innovations.Normal())
    """

    def log_density(self, z: TensorVariable, shape: Shape) -> TensorVariable:
        return -0.5 * (z**2 + math.log(2 * math.pi))

    def absolute_moment(self, power: TensorVariable, shape: Shape) -> TensorVariable:
        return 2 ** (power / 2) * pt.exp(pt.gammaln((power + 1) / 2)) / math.sqrt(math.pi)

    def distribution(self, z: np.ndarray, shape: Shape) -> np.ndarray:
        return special.ndtr(z)

    def _depth(self, z: np.ndarray, shape: Shape) -> np.ndarray:
        return z * special.ndtr(z) + np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)

    def _degrees_of_freedom(self, shape: Shape) -> Any:
        return np.inf

    def inverse_distribution(self, probability: np.ndarray, shape: Shape) -> np.ndarray:
        return special.ndtri(probability)

    def random(self, rng: np.random.Generator, size: Any, shape: Shape) -> np.ndarray:
        return rng.standard_normal(size)


@dataclass(frozen=True)
class StudentT(Symmetric):
    """Student's t with `nu` > 2 degrees of freedom, f(z) ∝ (1 + z² / (nu - 2))^(-(nu + 1) / 2).

    Examples
    --------
    >>> model = vz.garch(returns, dist=vz.innovations.StudentT())
    """

    def parameters(self) -> tuple[Parameter, ...]:
        prior = pm.Gamma.dist(2, 0.1)
        return (Parameter("nu", between(2.0, None), prior, "above 2", start=6.0, ceiling=498.0),)

    def _learned(self) -> dict[str, Learned]:
        return {"nu": Learned("t.nu", "positive", centre=lambda known: 2.0)}

    @staticmethod
    def _log_density_in(
        dimension: Any, squared_length: TensorVariable, shape: Shape
    ) -> TensorVariable:
        nu, half = shape["nu"], dimension / 2
        constant = pt.gammaln(nu / 2 + half) - pt.gammaln(nu / 2) - half * pt.log(np.pi * (nu - 2))
        return constant - (nu / 2 + half) * pt.log1p(squared_length / (nu - 2))

    def log_density(self, z: TensorVariable, shape: Shape) -> TensorVariable:
        return self._log_density_in(1, z**2, shape)

    def absolute_moment(self, power: TensorVariable, shape: Shape) -> TensorVariable:
        nu = shape["nu"]
        gammas = pt.gammaln((power + 1) / 2) + pt.gammaln((nu - power) / 2) - pt.gammaln(nu / 2)
        moment = (nu - 2) ** (power / 2) * pt.exp(gammas) / math.sqrt(math.pi)
        return pt.switch(power < nu, moment, np.inf)

    def moment_limit(self, shape: Shape) -> Any:
        return shape["nu"]

    def _degrees_of_freedom(self, shape: Shape) -> Any:
        return shape["nu"]

    @staticmethod
    def _unit(shape: Shape) -> np.ndarray:
        return np.sqrt(1 - 2 / shape["nu"])

    def distribution(self, z: np.ndarray, shape: Shape) -> np.ndarray:
        return special.stdtr(shape["nu"], z / self._unit(shape))

    def _depth(self, z: np.ndarray, shape: Shape) -> np.ndarray:
        nu = shape["nu"]
        at_zero = np.sqrt(nu - 2) / ((nu - 1) * special.beta(0.5, nu / 2))
        return z * self.distribution(z, shape) + at_zero * (1 + z**2 / (nu - 2)) ** ((1 - nu) / 2)

    def inverse_distribution(self, probability: np.ndarray, shape: Shape) -> np.ndarray:
        return special.stdtrit(shape["nu"], probability) * self._unit(shape)

    def random(self, rng: np.random.Generator, size: Any, shape: Shape) -> np.ndarray:
        return rng.standard_t(shape["nu"], size) * self._unit(shape)


@dataclass(frozen=True)
class GED(Symmetric):
    """The generalised error distribution, f(z) ∝ exp(-|z / a|^nu) with a² = Γ(1/nu) / Γ(3/nu).

    `nu` is 2 for the normal distribution and 1 for Laplace's.

    Examples
    --------
    >>> model = vz.garch(returns, dist=vz.innovations.GED())
    """

    def parameters(self) -> tuple[Parameter, ...]:
        prior = pm.LogNormal.dist(math.log(1.5), 0.6)
        return (Parameter("nu", POSITIVE, prior, "positive", start=1.5, ceiling=50.0),)

    def _learned(self) -> dict[str, Learned]:
        return {"nu": Learned("ged.nu", "positive")}

    def log_width(self, nu: Any, gammaln: Any) -> Any:
        return (gammaln(1 / nu) - gammaln(3 / nu)) / 2

    def _width(self, shape: Shape) -> np.ndarray:
        return np.exp(self.log_width(shape["nu"], special.gammaln))

    def log_density(self, z: TensorVariable, shape: Shape) -> TensorVariable:
        nu = shape["nu"]
        log_width = self.log_width(nu, pt.gammaln)
        constant = pt.log(nu / 2) - log_width - pt.gammaln(1 / nu)
        return constant - absolute_power(z * pt.exp(-log_width), nu)

    def absolute_moment(self, power: TensorVariable, shape: Shape) -> TensorVariable:
        nu = shape["nu"]
        gammas = pt.gammaln((power + 1) / nu) - pt.gammaln(1 / nu)
        return pt.exp(power * self.log_width(nu, pt.gammaln) + gammas)

    def distribution(self, z: np.ndarray, shape: Shape) -> np.ndarray:
        tail = special.gammaincc(1 / shape["nu"], np.abs(z / self._width(shape)) ** shape["nu"]) / 2
        return np.where(z < 0, tail, 1 - tail)

    def inverse_distribution(self, probability: np.ndarray, shape: Shape) -> np.ndarray:
        both_tails = 2 * np.minimum(probability, 1 - probability)
        size = special.gammainccinv(1 / shape["nu"], both_tails) ** (1 / shape["nu"])
        return np.sign(probability - 0.5) * size * self._width(shape)

    def random(self, rng: np.random.Generator, size: Any, shape: Shape) -> np.ndarray:
        # A uniform scale mixture, which does not underflow at large nu.
        reach = rng.standard_gamma(1 + 1 / shape["nu"], size) ** (1 / shape["nu"])
        return rng.uniform(-1, 1, size) * reach * self._width(shape)


@dataclass(frozen=True)
class Laplace(Symmetric):
    """Laplace's distribution, f(z) = exp(-√2 |z|) / √2.

    Examples
    --------
    >>> model = vz.garch(returns, dist=vz.innovations.Laplace())
    """

    def log_density(self, z: TensorVariable, shape: Shape) -> TensorVariable:
        return -_ROOT_2 * pt.abs(z) - math.log(_ROOT_2)

    def absolute_moment(self, power: TensorVariable, shape: Shape) -> TensorVariable:
        return pt.exp(pt.gammaln(power + 1)) / _ROOT_2**power

    def distribution(self, z: np.ndarray, shape: Shape) -> np.ndarray:
        tail = np.exp(-_ROOT_2 * np.abs(z)) / 2
        return np.where(z < 0, tail, 1 - tail)

    def inverse_distribution(self, probability: np.ndarray, shape: Shape) -> np.ndarray:
        with np.errstate(divide="ignore"):
            size = -np.log(2 * np.minimum(probability, 1 - probability)) / _ROOT_2
        return np.sign(probability - 0.5) * size

    def random(self, rng: np.random.Generator, size: Any, shape: Shape) -> np.ndarray:
        return rng.laplace(0, 1 / _ROOT_2, size)
