"""Salazar-Gonzales's (2004) scheme for factor SV, where markets close."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from volzoo.core.specification import Specification
from volzoo.families.factor.spans import Spans
from volzoo.families.shared.latent_variances.state_by_state import StateByState
from volzoo.inference.samplers.chains import State, Statistics
from volzoo.inference.target import FamilyTarget


class StateByStateOverGaps(StateByState):
    """That scheme needs independent days, so the state also holds the single `days` of each gap."""

    @cached_property
    def _spans(self) -> Spans:
        return Spans(self.family.structure, self.specification.series["y"])

    @cached_property
    def _of_single_days(self) -> StateByState:
        specification = Specification(self.family.of_single_days, self.specification.data)
        return StateByState(FamilyTarget(specification))

    def init(self, rng: np.random.Generator) -> State:
        return super().init(rng) | {"days": self._spans.evenly()}

    def step(self, state: State, rng: np.random.Generator) -> tuple[State, Statistics]:
        point, paths = state["point"].copy(), {k: state[k].copy() for k in self.family.latents()}
        parts = self.family.parts_at(self.family.space.fixed | self.values(state), paths)
        days = self._spans.again(state["days"], parts, rng)
        # These stand for the specification's `inputs`, and the sweep moves the copies in place.
        inputs = [*self.specification.statistics.values(), days]
        moves = self._of_single_days.sweep(point, paths, inputs, rng)
        return {"point": point, "days": days} | paths, {"path_moves": moves}
