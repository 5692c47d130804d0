"""GARCH-type variances under a chain of regimes: what the two kinds share, and MS-GARCH."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pymc as pm

from volzoo.families.family import Arrays
from volzoo.families.garch.equation import VarianceEquation
from volzoo.families.garch.expectations import infinite_variance
from volzoo.families.garch.properties import half_life
from volzoo.families.switching.hamilton import HamiltonFamily, ascending_start
from volzoo.native.compiler import Function, compile_function
from volzoo.parameters import POSITIVE, Ascending, Known, Parameter
from volzoo.recursions import Tensors


@dataclass(frozen=True, kw_only=True)
class RegimeGarch(HamiltonFamily):
    """The state holds the variance equation's for each regime. The mean does not switch."""

    variance: VarianceEquation
    initial_variance: float | None = None

    @abstractmethod
    def variance_parameters(self) -> list[Parameter]: ...

    def inherited(self, values: Tensors, state: Tensors, predicted: Any) -> Tensors:
        """Return the variance equation's state as each regime of this period finds it."""
        return {name: x for name, x in state.items() if name.startswith("level_")}

    def parameters(self) -> Sequence[Parameter]:
        rest = [*self.chain.parameters(), *self.innovations.parameters()]
        return [*self.mean.parameters({}), *self.variance_parameters(), *rest]

    def _started(self, state: Tensors, values: Tensors, series: Tensors) -> Tensors:
        state = {name: x + np.zeros(self.regimes) for name, x in state.items()}
        if self.initial_variance is not None:
            level = self.variance.level(np.float64(self.initial_variance), values)
            state["level_0"] = level - values["omega"]
        return (
            state
            | self.mean.initial_state(values, series["y"][0])
            | {"filtered": self.stationary(values)}
        )

    def initial_state(self, values: Tensors, series: Tensors) -> Tensors:
        residuals = self.mean.residuals(values, series)[:, None]
        state = self.variance.presample_state(residuals, values, self.innovations)
        return self._started(state, values, series)

    def long_run_state(self, values: Tensors, series: Tensors) -> Tensors:
        state = self.variance.resting_state(values["omega"], values, self.innovations)
        return self._started(state, values, series)

    def by_regime_prediction(
        self, values: Tensors, state: Tensors, row: Tensors, predicted: Any
    ) -> Tensors:
        inherited = self.inherited(values, state, predicted)
        level = values["omega"] + inherited["level_0"]
        centre = self.mean.regression(values, row, None) + self.mean.forecast_deviation(state)
        parts = {"level": level, "centre": centre, "location": centre}
        return (
            inherited
            | parts
            | {"scale": self.variance.scale(level, values) * self.mean.widening(state)}
        )

    def carry(self, values: Tensors, state: Tensors, prediction: Tensors, y: Any | None) -> Tensors:
        level = prediction["level"]
        residual = (prediction["mean"] if y is None else y) - prediction["centre"]
        if y is None:
            news = self.unseen_news(values, prediction)
        else:
            shock = residual / self.mean.widening(state)
            news = self.variance.news(shock, level, values, self.innovations)
        following = self.variance.advance(prediction, level, news, values)
        spread = {name: x + np.zeros(self.regimes) for name, x in following.items()}
        return spread | self.mean.advance(values, state, residual)

    def unseen_news(self, values: Tensors, prediction: Tensors) -> list[Any]:
        """Return the expected news, each regime taking the residual to come from its own level."""
        return self.variance.expected_news(prediction["level"], values, self.innovations)

    def infinite_variance(self, draws: Arrays) -> np.ndarray:
        flags = infinite_variance(self, draws)
        return flags.reshape(len(flags), -1).any(axis=1)

    def properties(self, draws: Arrays, statistics: Arrays) -> Arrays:
        (persistence,) = _persistence(self)(*self.space.ordered(draws))
        own = {"persistence": persistence, "half_life": half_life(persistence)}
        return own | super().properties(draws, statistics)


@lru_cache(maxsize=256)
def _persistence(family: RegimeGarch) -> Function:
    values = family.space.known(family.space.values)
    persistence = family.variance.persistence(values, family.innovations) + np.zeros(family.regimes)
    return compile_function(list(family.space.values.values()), [persistence])


@dataclass(frozen=True, kw_only=True)
class MarkovSwitchingGarch(RegimeGarch):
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
        return [ordered, *self.variance.coefficients(self.innovations, self.by_regime)]
