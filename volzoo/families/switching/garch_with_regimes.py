"""GARCH-type variances under a chain of regimes: what the parallel and the path-dependent kind share."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from volzoo.core.family import Arrays
from volzoo.equations.audit import require_expected_news, require_persistence, warn_of_region
from volzoo.equations.base import VarianceEquation
from volzoo.families.shared.expected_variance import infinite_variance
from volzoo.families.shared.half_life import arma_half_life
from volzoo.families.shared.persistence import stacked_polynomials, unstable_draws
from volzoo.families.switching.hamilton import HamiltonFamily
from volzoo.native.compiler import Function, compile_function
from volzoo.native.machine import compiled_once
from volzoo.parameters import Parameter
from volzoo.parameters.declaration import with_learned
from volzoo.recursions import Tensors


@dataclass(frozen=True, kw_only=True)
class GarchWithRegimes(HamiltonFamily):
    """The state holds the variance equation's for each regime. The mean does not switch."""

    variance: VarianceEquation
    initial_variance: float | str | None = None

    @abstractmethod
    def variance_parameters(self) -> list[Parameter]: ...

    def _with_learned_priors(self, coefficients: Sequence[Parameter], kind: str) -> list[Parameter]:
        """Regimes explain some of the persistence, so each `kind` has priors of its own."""
        learned = {
            name: replace(x, key=f"{kind}.{x.key}")
            for name, x in self.variance.learned(self.innovations).items()
        }
        return with_learned(coefficients, learned)

    def inherited(self, values: Tensors, state: Tensors, predicted: Any) -> Tensors:
        """Return the variance equation's state as each regime of this period finds it."""
        return {name: x for name, x in state.items() if name.startswith("level_")}

    def _audit(self) -> None:
        super()._audit()
        warn_of_region(self.variance, self.innovations)

    def parameters(self) -> Sequence[Parameter]:
        rest = [*self.chain.parameters(), *self.innovations.parameters()]
        return [*self.mean.parameters({}), *self.variance_parameters(), *rest]

    def first_variance(self, values: Tensors) -> Any:
        """Return the first h of all regimes or of each, unless the sample gives it."""
        return self.variance.first_variance(
            self.initial_variance, values["omega"], values, self.innovations
        )

    def _started(self, state: Tensors, values: Tensors, series: Tensors) -> Tensors:
        state = {name: x + np.zeros(self.regimes) for name, x in state.items()}
        state = self.variance.started_at(
            state, self.first_variance(values), values["omega"], values
        )
        return (
            state
            | self.mean.initial_state(values, series["y"][0])
            | {"filtered": self.stationary(values, series)}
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
        require_expected_news(self.variance, self.innovations)
        return self.variance.expected_news(prediction["level"], values, self.innovations)

    def infinite_variance(self, draws: Arrays) -> np.ndarray:
        flags = infinite_variance(self, draws)
        return flags.reshape(len(flags), -1).any(axis=1)

    def explosive(self, draws: Arrays, series: Arrays) -> np.ndarray:
        return unstable_draws(self, draws, series)

    def properties(self, draws: Arrays, statistics: Arrays) -> Arrays:
        require_persistence(self.variance, self.innovations)
        persistence, *polynomials = _persistence(self)(*self.space.ordered(draws))
        persistence = persistence.reshape(-1, self.regimes)
        life = arma_half_life(*polynomials).reshape(-1, self.regimes)
        own = {"persistence": persistence, "half_life": life}
        return own | super().properties(draws, statistics)


@compiled_once
def _persistence(family: GarchWithRegimes) -> Function:
    values = family.space.known(family.space.values)
    persistence = family.variance.persistence(values, family.innovations) + np.zeros(family.regimes)
    shape = (family.regimes,)
    polynomials = stacked_polynomials(family.variance, values, family.innovations, shape)
    return compile_function(list(family.space.values.values()), [persistence, *polynomials])
