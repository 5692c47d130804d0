"""Shift a cut posterior to slightly changed data, one step after the other.

Each part moves by its own likelihood alone, as it was fitted. All draws move together, so the
margins stay coupled.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np

from volzoo.core.family import Arrays
from volzoo.core.fit import Fit
from volzoo.core.specification import Specification
from volzoo.families.correlation.conditional import Conditional, shared_space
from volzoo.families.correlation.lead_and_lag import estimated_lag
from volzoo.families.correlation.margins import margins_of
from volzoo.families.correlation.single_assets import single_assets
from volzoo.inference.points import point_at, values_at
from volzoo.inference.shifting import LARGEST_ERROR, Shift, shifted_points, weighed_draws
from volzoo.inference.target import FamilyTarget

if TYPE_CHECKING:
    from volzoo.families.correlation.family import CorrelationFamily

_WEIGHED_OF_A_MARGIN = 200


def _margins(draws: Arrays, old: Specification, new: Specification) -> Shift:
    family = cast("CorrelationFamily", new.family)
    (old_means, old_lag), (new_means, new_lag) = (estimated_lag(x) for x in (old, new))
    moved, errors = {name: x.copy() for name, x in draws.items()}, [0.0]
    if old_lag and new_lag:
        moved["vma"] += new_lag.estimate() - old_lag.estimate()
    models = single_assets(old, old_means).values(), single_assets(new, new_means).values()
    for asset, (before, after) in enumerate(zip(*models, strict=True)):
        if not (space := after.family.space).size:
            continue
        wholes = {
            k: family.space.declared[margins_of(family).names.get(k, k)] for k in space.values
        }
        # A shape that the assets share stands in for the margin's own, and is moved later.
        own = {
            k: draws[x.name][:, asset].reshape(-1, *space.declared[k].shape)
            if x.dims
            else draws[x.name]
            for k, x in wholes.items()
        }
        points = point_at(before, own)
        weighed = weighed_draws(len(points), space.size, _WEIGHED_OF_A_MARGIN)
        densities = [FamilyTarget(x).bind_batch()(points[weighed]) for x in (after, before)]
        points, error = shifted_points(points, weighed, np.subtract(*densities))
        errors.append(error)
        for name, values in values_at(after, points).items():
            if (whole := wholes[name]).dims:
                moved[whole.name][:, asset] = values.reshape(-1, *whole.shape[1:])
    return Shift(moved, max(errors))


def _given_the_margins(specification: Specification, draws: Arrays) -> Conditional:
    family = cast("CorrelationFamily", specification.family)
    shared = shared_space(family).values
    own = {name: x.mean(axis=0) for name, x in draws.items() if name not in shared}
    return Conditional(family, specification.series, own)


def shifted_in_two_steps(fit: Fit, new: Specification) -> Shift:
    family = cast("CorrelationFamily", new.family)
    # The first holiday changes the family, but not its parameters.
    old = Specification(family, fit.specification.data)
    draws, error = _margins(fit.draws, old, new)
    if error > LARGEST_ERROR**2:
        return Shift(draws, error)
    before, after = _given_the_margins(old, fit.draws), _given_the_margins(new, draws)
    space, centre = shared_space(family), np.empty(0)
    if space.size:
        points = space.unconstrain(space.point_of(*space.ordered(fit.draws))[0])
        # These draws also vary with the margins', so their own spread would make the step too long.
        shift, size = after.shift_from(before, centre := points.mean(axis=0))
        draws, error = draws | after.values(points + shift), max(error, (size / 2) ** 2)
    if "correlation" in draws:
        draws["correlation"] += after.scored(centre).target - before.scored(centre).target
        try:
            np.linalg.cholesky(draws["correlation"])
        except np.linalg.LinAlgError:
            error = np.inf
    return Shift(draws, error)
