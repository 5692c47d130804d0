"""The tasks of the second step, which draw the target and the parameters that all assets share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from volzoo.core.family import Arrays
from volzoo.core.specification import Specification
from volzoo.families.correlation import bias
from volzoo.families.correlation.conditional import Conditional
from volzoo.families.correlation.coupling import day_weights
from volzoo.families.correlation.q_recursion import q_weights
from volzoo.families.correlation.target import (
    error_inflation,
    largest_inflation,
    with_sampling_error,
)
from volzoo.inference.progress import current_search

if TYPE_CHECKING:
    from volzoo.families.correlation.family import CorrelationFamily

# A likelihood's work is its days times the square of its assets. Below the first figure, each draw
# of the margins has its own importance sample. Below the second, all share the pilot's.
_CHEAP, _AFFORDABLE = 5e4, 5e5
# A task moves the mode to suit as many draws of the margins as this much work allows.
_WORK_OF_RECENTRING = 1.5e6
_LARGEST_DEPARTURE, _PROPOSALS_PER_DRAW, _PILOT_PROPOSALS = 0.7, 2, 200
FEWEST_PROPOSALS = 50
# About how often the pilot runs Q over the data, for its progress bar.
_PASSES_TO_THE_MODE, _PASSES_PER_PANEL = 40, 8


def _one_draw(own: xr.Dataset, draw: Any) -> Arrays:
    return {str(name): x.values[draw] for name, x in own.items()}


def _work(seen: np.ndarray) -> int:
    return seen.size * seen.shape[1]


def pilot_step(
    family: CorrelationFamily, data: xr.Dataset, own: xr.Dataset, seed: int
) -> xr.DataTree:
    """Find the shared parameters' mode, spread and bias, for one draw of the margins."""
    density = Conditional(family, Specification(family, data).series, _one_draw(own, 0))
    work, progress = _work(density.seen), current_search()
    # The bias is simulated without margins, which factors would need.
    is_corrected = "correlation" not in family.space.fixed and not family.factors
    panels = bias.panels_needed(*density.seen.shape) if is_corrected else 0
    correcting = _PASSES_PER_PANEL * (panels + 1) * bool(panels)
    progress.expect(_PASSES_TO_THE_MODE + correcting)
    with progress.part(_PASSES_TO_THE_MODE):
        centre, covariance = density.mode()
    with progress.part(correcting):
        shift = bias.correction(density, centre, covariance, panels, seed) if panels else 0 * centre
    found = {
        "centre": ("i", centre),
        "covariance": (("i", "j"), covariance),
        "shift": ("i", shift),
        "shift_variance": 1 / panels if panels else 0.0,
    }
    is_shared = work >= _CHEAP and (
        work < _AFFORDABLE or density.departure(centre, covariance) > _LARGEST_DEPARTURE
    )
    if is_shared:
        count = int(np.clip(_PILOT_PROPOSALS * _AFFORDABLE / work, FEWEST_PROPOSALS, 1000))
        progress.expect(count)
        with progress.part(count):
            rng = np.random.default_rng(seed)
            points, weights = density.weighted(centre, covariance, count, rng)
        found |= {"offsets": (("point", "i"), points - centre), "weights": ("point", weights)}
    return xr.DataTree(xr.Dataset(found))


def _shared_draws(
    density: Conditional,
    pilot: xr.Dataset,
    centre: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """Return `count` points of the shared parameters around this mode, and their effective number."""
    covariance = pilot["covariance"].values
    if "weights" in pilot:
        drawn, weights = centre + pilot["offsets"].values, pilot["weights"].values
    elif _work(density.seen) < _CHEAP:
        tried = max(_PROPOSALS_PER_DRAW * min(count, 200), FEWEST_PROPOSALS)
        drawn, weights = density.weighted(centre, covariance, tried, rng)
    else:
        drawn, weights = rng.multivariate_normal(centre, covariance, count), None
    size = count if weights is None else 1 / (weights @ weights)
    drawn = drawn if weights is None else rng.choice(drawn, count, p=weights)
    # The correction is simulated, and the draws carry its error.
    spread = pilot["shift_variance"].item() * covariance
    return drawn + rng.multivariate_normal(pilot["shift"].values, spread, count), size


def inflation_of(family: CorrelationFamily, shared: Arrays, days: int) -> float:
    _, a, b, g = (np.median(x) for x in q_weights(family.space.fixed | shared))
    return error_inflation(a + g / 2, a + b + g / 2, days)


def correlation_steps(
    family: CorrelationFamily, data: xr.Dataset, own: xr.Dataset, pilot: Any, count: int, seed: int
) -> xr.DataTree:
    """Draw a target, and `count` points of the shared parameters, for each draw of the margins."""
    series, rng = Specification(family, data).series, np.random.default_rng(seed)
    largest, days = largest_inflation(*series["y"].shape), len(series["y"])
    # Where the intervals cannot be honest, the mode is not worth moving.
    recentred = max(_WORK_OF_RECENTRING // _work(series["y"]), 1) if largest else 0
    centres, steps = [], []
    for i, draw in enumerate(own["draw"].values):
        density = Conditional(family, series, _one_draw(own, i))
        centre, points, size = np.empty(0), np.empty((count, 0)), float(count)
        if pilot is not None:
            if i < recentred:
                centres.append(
                    density.recentred(pilot["centre"].values, pilot["covariance"].values)
                )
            centre = centres[i % len(centres)] if centres else pilot["centre"].values
            points, size = _shared_draws(density, pilot, centre, count, rng)
        (scores, _, target, _), shared = density.scored(centre), density.values(points)
        inflation = min(inflation_of(family, shared, days), largest)
        if inflation and "correlation" not in family.space.fixed:
            weights = inflation * day_weights(own.attrs["seed"], draw, days)
            target = with_sampling_error(target, scores, density.seen, weights)
        found = {"target": (("i", "j"), target), "ess": size}
        steps.append(xr.Dataset(found | {k: ("point", x) for k, x in shared.items()}))
    return xr.DataTree(xr.concat(steps, "draw"))
