"""Ishizawa (2008): ARCH, GARCH and EGARCH by maximum likelihood. Its α₀ is `omega`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

import volzoo as vz

# E|z| of the normal distribution.
_MEAN_SIZE = np.sqrt(2 / np.pi)


def simulated(y: Any, equation: str) -> pm.Model:
    """Chapter 2's "arch", "garch" or "egarch": of order one, normal, and without a mean."""
    return getattr(vz, equation)(y, mean="zero", stationary=equation == "egarch")


def arma_garch(y: Any, p: int, q: int) -> pm.Model:
    """Chapter 4's ARMA(1,7)-GARCH(p, q)."""
    return vz.garch(y, p, q, ar=1, ma=7)


def from_s_plus(params: Mapping[str, float]) -> dict[str, float]:
    """Convert (1.36), log h = ω + α (|z| + γ z) + β log h, to the parameters of `volzoo.egarch`."""
    alpha = params["alpha"]
    return {
        **params,
        "omega": params["omega"] + alpha * _MEAN_SIZE,
        "gamma": alpha * params["gamma"],
    }


def to_s_plus(estimates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Convert (ω, α, γ, β) back, and return that map's Jacobian too."""
    omega, alpha, gamma, beta = estimates
    jacobian = np.eye(4)
    jacobian[0, 1], jacobian[2, 1:3] = -_MEAN_SIZE, [-gamma / alpha**2, 1 / alpha]
    return np.array([omega - alpha * _MEAN_SIZE, alpha, gamma / alpha, beta]), jacobian
