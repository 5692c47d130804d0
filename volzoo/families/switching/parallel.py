"""MS-GARCH, in which the regimes' variance paths run in parallel."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm

from volzoo.families.shared.markov_chain import ascending_start
from volzoo.families.switching.garch_with_regimes import GarchWithRegimes
from volzoo.parameters import POSITIVE, Ascending, Known, Parameter


@dataclass(frozen=True, kw_only=True)
class ParallelGarch(GarchWithRegimes, stored_as="MarkovSwitchingGarch"):
    """Each regime runs its own variance path on the common residuals (Haas, Mittnik and Paolella, 2004).

    Regimes ascend in their own long-run level, or in `omega` if stationarity is not imposed.
    """

    def _same_level(self, known: Known, k: int, previous: Any) -> Any:
        """Return the ω that gives regime k the long-run level of the regime before."""
        ones = np.ones(self.regimes)
        at_zero = self.variance.long_run_level(0.0, known, self.innovations) * ones
        slope = ones / (1 - self.variance.persistence(known, self.innovations))
        return (at_zero[k - 1] + slope[k - 1] * previous - at_zero[k]) / slope[k]

    def variance_parameters(self) -> list[Parameter]:
        omega = self.variance.intercept(self.innovations, self.by_regime)
        positive = omega.support is POSITIVE
        support = (
            Ascending(positive, self._same_level)
            if self.variance.stationary
            else Ascending(positive)
        )
        start = ascending_start(float(np.mean(omega.start)) / 2, self.regimes) if positive else 0.0
        rule = f"{omega.rule}, with the regimes in ascending order of long-run variance"
        # A rare regime may lie far above the data's variance.
        prior = pm.HalfStudentT.dist(3, 1) if positive else omega.prior
        ordered = replace(omega, support=support, prior=prior, start=start, rule=rule)
        coefficients = self.variance.coefficients(self.innovations, self.by_regime)
        return [ordered, *self._with_learned_priors(coefficients, "regimes")]
