"""Paixão (2021): GJR-GARCH and DCC-GJR-GARCH, sampled by HMC.

The thesis's φ is `gamma`, its λ₁ and λ₂ are `dcc_alpha` and `dcc_beta`, its Σ is `correlation`, and its
GED's ν is half of `nu`.
"""

from typing import Any

import pymc as pm

import volzoo as vz

HMC: dict[str, Any] = {
    "method": "hmc",
    "leapfrog_steps": 20,
    "mass": "identity",
    "tune": 1000,
    "chains": 2,
}
METROPOLIS: dict[str, Any] = {
    "method": "metropolis",
    "target_accept": 0.8,
    "tune": 3000,
    "chains": 2,
}
# Section 5.2.2.
EIGHT_INDICES_HMC = HMC | {"leapfrog_steps": 80, "tune": 5000, "draws": 5000, "chains": 1}


def gjr_garch(
    y: Any, dist: str = "normal", *, alpha: bool = True, variance: float = 100
) -> pm.Model:
    """Section 3.1, with h₁ = 1 and normal priors whose `variance` is 1,000 in chapter 4."""
    sd = variance**0.5
    priors = {name: pm.Normal.dist(0, sd) for name in ("mu", "omega", "alpha", "gamma", "beta")}
    shapes = {
        "normal": {},
        "t": {"nu": pm.Normal.dist(0, sd)},
        "ged": {"nu": pm.Normal.dist(0, 2 * sd)},
    }
    fixed = {} if alpha else {"alpha": 0.0}
    return vz.gjr_garch(y, dist=dist, priors=priors | shapes[dist] | fixed, initial_variance=1.0)


def dcc_gjr_garch(y: Any, dist: str = "normal") -> pm.Model:
    """Section 3.2, with the priors (4.2) and (4.3). Those of the λ and of Σ are the zoo's defaults."""
    priors = {
        "mu": pm.Normal.dist(0, 1),
        "omega": pm.Gamma.dist(1, 1),
        "alpha": pm.Uniform.dist(0, 2),
        "gamma": pm.Uniform.dist(-2, 2),
        "beta": pm.Uniform.dist(0, 1),
    }
    shapes = {
        "normal": {},
        "t": {"nu": pm.Pareto.dist(alpha=3, m=4)},
        "ged": {"nu": pm.Gamma.dist(2, 1)},
    }
    return vz.dcc(y, variance="gjr", dist=dist, priors=priors | shapes[dist])
