"""Salazar-Gonzales (2004): LSTAR, SV-LSTAR, the factor model and FSV-LSTAR.

The thesis's θᵢ₁ and θᵢ₂ are `theta1[i]` and `theta2[i]`, its c is `threshold`, its σ and τ are `sigma`,
its λ is `log_variance`, and its β, Σ and H are `loadings`, `noise_variance` and `factor_variance`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

import volzoo as vz

LSTAR_GIBBS: dict[str, Any] = {"method": "gibbs", "tune": 2500, "draws": 2500, "chains": 1}
REVERSIBLE_JUMP: dict[str, Any] = {"tune": 500, "draws": 12_000, "chains": 4}
STATE_BY_STATE: dict[str, Any] = {"method": "gibbs", "tune": 1500, "draws": 1500, "chains": 1}
# A draw of the zoo's sampler is five sweeps, so these make the thesis's 25,000 and 25,000.
FACTOR_GIBBS: dict[str, Any] = {"method": "gibbs", "tune": 5000, "draws": 5000, "chains": 1}


def subjective_priors(
    centre: Mapping[str, Any], v: float, s2: float, threshold_sd: float
) -> dict[str, Any]:
    """Section 2.4.1, centred on the given values, with σ² ~ IG(v / 2, v s² / 2)."""
    return {
        "theta1": pm.Normal.dist(np.array(centre["theta1"], float), 1),
        "theta2": pm.Normal.dist(np.array(centre["theta2"], float), 1),
        "gamma": pm.Gamma.dist(0.16, 0.008),
        "threshold": pm.Normal.dist(centre["threshold"], threshold_sd),
        "sigma2": pm.InverseGamma.dist(v / 2, v * s2 / 2),
    }


def lstar(y: Any, centre: Mapping[str, Any]) -> pm.Model:
    """Section 2.7: order 2, a delay from 1 to 3, and subjective priors."""
    return vz.lstar(
        y, 2, None, max_delay=3, priors=subjective_priors(centre, 12.5, 0.0004, 0.05**0.5)
    )


def lstar_of_any_order(y: Any, max_order: int, max_delay: int) -> pm.Model:
    """Chapter 3: the order and the delay are sampled, under Lubrano's priors."""
    return vz.lstar(y, None, None, max_order=max_order, max_delay=max_delay, priors="objective")


def sv_lstar(y: Any, centre: Mapping[str, Any] | None = None) -> pm.Model:
    """Equations (4.3) to (4.7), with section 4.5.1's priors around a `centre`.

    For real series the thesis takes improper priors, and the zoo's defaults stand in for them.
    """
    if centre is None:
        return vz.sv_lstar(y, 2, None, mean="zero")
    return vz.sv_lstar(y, 2, 2, mean="zero", priors=subjective_priors(centre, 0.5, 0.04, 0.05))


def factor(y: Any, factors: int) -> pm.Model:
    """Section 5.2, with the priors of section 5.5."""
    variances = dict.fromkeys(
        ("noise_variance", "factor_variance"), pm.InverseGamma.dist(1.1, 1.1 * 0.045)
    )
    return vz.factor(y, factors, mean="zero", priors=variances | {"loadings": pm.Normal.dist(0, 1)})


def fsv_lstar(y: Any) -> pm.Model:
    """Equations (6.1) to (6.4) with two factors, for standardised returns."""
    return vz.factor_sv(y, 2, "lstar", order=2, mean="zero")
