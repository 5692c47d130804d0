"""NUTS for factor SV, started in the highest mode that the Gibbs sampler's scouts find."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import xarray as xr

from volzoo.core.specification import Specification
from volzoo.families.factor.scouts import Scouts
from volzoo.families.shared.latent_variances.guided_nuts import GuidedNuts
from volzoo.families.shared.latent_variances.processes import Autoregression
from volzoo.inference.missed_modes import UNVISITED
from volzoo.inference.samplers.base import Draws, Plan
from volzoo.inference.target import FamilyTarget


class ScoutedNuts(GuidedNuts):
    _scouts: Scouts | None = None

    @cached_property
    def _plain(self) -> FamilyTarget:
        """The same data and factors, with AR(1) log-variances and the default priors."""
        process = Autoregression(batch=self.family.process.batch)
        family = replace(self.family, process=process, priors=())
        return FamilyTarget(Specification(family, self.specification.data))

    def run(self, plan: Plan) -> Draws:
        if self.family.structure.factors == 1:
            return super().run(plan)
        if self._scouts is None:
            gibbs = self._plain.family.samplers()["auto"](self._plain)
            self._scouts = Scouts.sent(self.specification, gibbs, plan)
            if self._scouts.found:
                best = self._scouts.found[0]
                self.start_at(best.point, gibbs.paths_of(best.state["rows"]))
        return self._scouts.checked(super().run(plan))

    def worth_repeating(self, effort: int, last: xr.DataTree) -> bool:
        return UNVISITED not in last["posterior"].attrs and super().worth_repeating(effort, last)
