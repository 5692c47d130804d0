"""GARCH in which falls count extra."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt

from volzoo.equations.base import Dims
from volzoo.equations.budget import budgeted, floors, least
from volzoo.equations.power import PowerVariance
from volzoo.innovations import Innovations
from volzoo.parameters import Known, Parameter, lags
from volzoo.parameters.interval import Bounds
from volzoo.recursions import Tensors


@dataclass(frozen=True)
class GjrGarch(PowerVariance):
    """h = ω + Σ (α + γ [e < 0]) e² + Σ β h (Glosten, Jagannathan and Runkle, 1993)."""

    def weights(self, values: Tensors) -> list[tuple[Any, Any]]:
        pairs = zip(lags(values["alpha"], self.p), lags(values["gamma"], self.p), strict=True)
        return [(alpha + gamma, alpha) for alpha, gamma in pairs]

    def coefficients(self, innovations: Innovations, batch: Dims) -> list[Parameter]:
        alpha, *beta = super().coefficients(innovations, batch)
        bounds = partial(self._gamma_bounds, innovations)
        gamma = budgeted(
            self, "gamma", batch, bounds, start=0.08, signed=True, rule="at least -alpha"
        )
        return [replace(alpha, start=alpha.start / 4), gamma, *beta]

    def _least_alphas(self, known: Known) -> list[Any]:
        """Return the least α that keeps α + γ ≥ 0 for the largest γ that its prior allows."""
        return [np.maximum(-most, 0.0) for most in lags(known.limits["gamma"][1], self.p)]

    def _least_lags(self, known: Known, name: str, earlier: list[Any]) -> dict[str, list[Any]]:
        alphas = least(known, "alpha", self.p)
        if "alpha" not in known:
            alphas = list(map(pt.maximum, alphas, self._least_alphas(known)))
        trial = {"alpha": alphas, "beta": least(known, "beta", self.q)}
        placed = [*earlier, pt.constant(0.0)]
        trial.get(name, [])[: len(placed)] = placed
        if "gamma" in known:
            gammas = lags(known["gamma"], self.p)
        else:
            pairs = zip(alphas, floors(known, "gamma", self.p), strict=True)
            gammas = [pt.maximum(-alpha, floor) for alpha, floor in pairs]
        if name == "gamma":
            gammas[: len(placed)] = placed
        elif name == "alpha":
            gammas[len(earlier)] = pt.constant(0.0)
        return trial | {"gamma": gammas}

    def _bounds(
        self, innovations: Innovations, name: str, known: Known, earlier: list[Any]
    ) -> Bounds:
        lower, upper = super()._bounds(innovations, name, known, earlier)
        return self._least_alphas(known)[len(earlier)] if name == "alpha" else lower, upper

    def _largest_alpha(self, innovations: Innovations, known: Known, lag: int, room: Any) -> Any:
        # The lag's γ is yet to come, and may be as low as -α or as its prior allows.
        below, above = innovations.tail_moments(2, known)
        floor = lags(known.limits["gamma"][0], self.p)[lag]
        if not np.isfinite(floor).all():
            return room / above
        return pt.minimum(room / above, (room - below * floor) / (below + above))

    def _gamma_bounds(self, innovations: Innovations, known: Known, earlier: list[Any]) -> Bounds:
        lower = -lags(known["alpha"], self.p)[len(earlier)]
        if not self.stationary:
            return lower, None
        room = self._room(innovations, known, self._least_lags(known, "gamma", earlier))
        return lower, room / innovations.tail_moments(2, known)[0]
