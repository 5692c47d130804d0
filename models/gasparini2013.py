"""Gasparini (2013): APARCH, and GARCH and APARCH whose intercept switches.

The thesis's α₀₀ is `omega[0]`, its α₀₁ is `omega[1] - omega[0]`, and its λ is 1 / `skew`.
"""

from typing import Any

import numpy as np
import pymc as pm

import volzoo as vz

# Single moves for the regimes, and Metropolis with three proposals in four rejected.
GIBBS: dict[str, Any] = {
    "method": "gibbs",
    "tune": 2000,
    "draws": 30_000,
    "target_accept": 0.25,
    "chains": 1,
}
# Beta(95, 5) for p₀₀ and Beta(90, 10) for p₁₁, as in the thesis's program.
TRANSITION = pm.Dirichlet.dist(np.array([[95.0, 5.0], [10.0, 90.0]]))
# Section 7.2. The columns that the thesis calls Laplace are the GED with a free shape.
DISTRIBUTIONS = ("normal", "skew_normal", "t", "skew_t", "ged", "skew_ged")


def single_regime(y: Any, equation: str, dist: str) -> pm.Model:
    """Chapter 3's "arch", "garch", "aparch" or "gjr_garch", for maximum likelihood."""
    return getattr(vz, equation)(y, dist=dist, stationary=False)


def switching(y: Any, equation: str = "garch", *, informed: bool = True) -> pm.Model:
    """Chapter 4's SW(2)-GARCH(1,1) or SW(2)-APARCH(1,1), with the priors of chapter 6.

    Unless `informed`, the transition matrix has the zoo's weak prior. `skew` has its default prior
    too, since the thesis's N(0, 0.064) for λ has no counterpart among PyMC's distributions for 1 / λ.
    """
    names = ["omega", "alpha", "beta", *(["gamma", "delta"] if equation == "aparch" else [])]
    priors = {name: pm.Normal.dist(0, 10) for name in names} | (
        {"transition": TRANSITION} if informed else {}
    )
    factory = vz.sw_aparch if equation == "aparch" else vz.sw_garch
    return factory(y, dist="unstandardised_laplace", mean="zero", priors=priors)
