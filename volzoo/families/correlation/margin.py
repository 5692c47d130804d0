"""One asset's own mean and variance, as a family of one series that is compiled once for all."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.base.components import added
from volzoo.core.hints import DataRules
from volzoo.families.shared.own_start import OwnStart
from volzoo.innovations import Symmetric
from volzoo.innovations.tails import nearer_tail, size_beyond_which
from volzoo.parameters import Parameter
from volzoo.recursions import Tensors

COPULA = "copula_"


@dataclass(frozen=True, kw_only=True)
class Margin(OwnStart):
    """With `gaps`, a missing value gives way to its expected news, and the first one seen starts all.

    If the market was `closed`, the next value spans the gap, and has the sum of its days' means and
    variances. The path ``keep`` is then the root of the earlier days' share in that variance.
    """

    gaps: bool = False
    closed: bool = added(False)

    @property
    def data_rules(self) -> DataRules:
        return replace(super().data_rules, allows_missing=self.gaps)

    def _memory_of_gaps(self, begun: float) -> Tensors:
        """Return the state's own entries where no gap is under way."""
        entries = {"begun": begun} if self.gaps else {}
        entries |= {"gap_location": 0.0, "gap_scale": 0.0} if self.closed else {}
        return {name: pt.constant(x, dtype="float64") for name, x in entries.items()}

    def _started(self, state: Tensors, values: Tensors, series: Tensors) -> Tensors:
        return super()._started(state, values, series) | self._memory_of_gaps(begun=0.0)

    def initial_state(self, values: Tensors, series: Tensors) -> Tensors:
        if not self.gaps:
            return super().initial_state(values, series)
        seen = ~pt.isnan(y := series["y"])
        mean = pt.switch(seen, y, 0.0).sum() / pt.switch(seen, 1.0, 0.0).sum()
        series = series | {"y": pt.switch(seen, y, mean)}
        residuals = self.mean.residuals(values, series)
        state = self.variance.presample_state(residuals, values, self.innovations, seen)
        return self._started(state, values, series)

    def predict(self, values: Tensors, state: Tensors, row: Tensors) -> Tensors:
        day = super().predict(values, state, row)
        own = {"day_location": day["location"], "day_scale": day["scale"]}
        if not self.closed:
            return day | own
        scale = pt.sqrt(state["gap_scale"] ** 2 + day["scale"] ** 2)
        spanning = self.prediction(values, state["gap_location"] + day["location"], scale)
        return day | own | spanning | {"keep": state["gap_scale"] / scale}

    def update(self, values: Tensors, state: Tensors, prediction: Tensors, row: Tensors) -> Tensors:
        if self.closed:
            # The news is that of one day with the same standardised residual.
            z = (row["y"] - prediction["location"]) / prediction["scale"]
            location, scale = prediction["day_location"], prediction["day_scale"]
            prediction = prediction | {"location": location, "scale": scale}
            row = row | {"y": location + scale * z}
        return super().update(values, state, prediction, row) | self._memory_of_gaps(begun=1.0)

    def skip(self, values: Tensors, state: Tensors, prediction: Tensors) -> Tensors:
        following = super().skip(values, state, prediction)
        if not self.gaps:
            return following
        return state | {k: pt.switch(state["begun"], x, state[k]) for k, x in following.items()}

    def step(self, values: Tensors, state: Tensors, row: Tensors) -> tuple[Tensors, Tensors]:
        following, paths = super().step(values, state, row)
        if self.closed:
            is_closed = pt.switch(pt.isnan(row["y"]), state["begun"], 0.0)
            following |= {f"gap_{k}": is_closed * paths[k] for k in ("location", "scale")}
        return following, paths


@dataclass(frozen=True, kw_only=True)
class ScoredMargin(Margin):
    """A margin within the whole model. Its path ``score`` is what Q sees of y.

    That is the standardised residual, or the `copula`'s quantile at the residual's probability.
    The path ``loglik`` is the log of the score's derivative by y.
    """

    copula: Symmetric | None = None

    def parameters(self) -> Sequence[Parameter]:
        shared = self.copula.parameters() if self.copula else ()
        return [*super().parameters(), *(replace(p, name=COPULA + p.name) for p in shared)]

    def density(self, values: Tensors, prediction: Tensors, y: TensorVariable) -> TensorVariable:
        return (
            super().density(values, prediction, y) if self.copula else -pt.log(prediction["scale"])
        )

    def step(self, values: Tensors, state: Tensors, row: Tensors) -> tuple[Tensors, Tensors]:
        following, paths = super().step(values, state, row)
        missing = pt.isnan(row["y"])
        score = (pt.switch(missing, 0.0, row["y"]) - paths["location"]) / paths["scale"]
        if self.copula:
            shape = {p.name: values[COPULA + p.name] for p in self.copula.parameters()}
            below, log_tail = nearer_tail(self.innovations, score, values)
            score = size_beyond_which(self.copula, log_tail, shape) * pt.switch(below, -1.0, 1.0)
            paths["loglik"] -= pt.switch(missing, 0.0, self.copula.log_density(score, shape))
        return following, paths | {"score": pt.switch(missing, 0.0, score)}
