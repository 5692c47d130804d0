"""Where to look for any PyMC model's posterior: its supports, its priors' widths and its modes."""

from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import SimplexTransform

from volzoo.inference.mode_search import corner_offsets, distinct_modes, searched
from volzoo.inference.model_posterior import ModelPosterior
from volzoo.inference.optimisers import Box, differenced_hessian

# The exponential of minus this is zero, so a transform takes it exactly to its bound.
FAR = 800.0
_DISTANCES = 2.0 ** np.arange(-30, 31)
# On the scale of a logarithm or a logit, a vague prior is wider than any search need be.
_WIDEST_BOUNDED, _REACH = 2.0, 100.0
_TRIES, _CANDIDATES_PER_TRY, _MOST_FOR_ALL_TRIES = 12, 4, 100
_SCATTERED_PER_COORDINATE, _MOST_SCATTERED, _SCATTER = 24, 96, 2.0


def _over_the_priors(size: int, unbounded: int) -> np.ndarray:
    """Return starts in units of the priors' widths, as an unbounded coordinate has no corners."""
    count = min(_SCATTERED_PER_COORDINATE * unbounded, _MOST_SCATTERED)
    return np.random.default_rng(0).uniform(-_SCATTER, _SCATTER, (count, size))


class ModelPoints:
    """What a family declares about its unconstrained coordinates, found here by experiment."""

    def __init__(self, posterior: ModelPosterior) -> None:
        self.posterior, model = posterior, posterior.model
        self.centre = posterior.coordinates.join(posterior._first)
        places = posterior.coordinates.split(np.arange(len(self.centre)))
        # Each free variable's positions in a point, in the shape of its value variable.
        self.places = {x: places[model.rvs_to_values[x]] for x in model.free_RVs}

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Flag the logits, whose variable stops both ways, and the logarithms, where it overflows."""
        model, size = self.posterior.model, len(self.centre)
        values = self.posterior.values_of(model.free_RVs)
        ends = [values(self.centre + x * FAR * np.eye(size)) for x in (-2, -1, 1, 2)]
        logits, logarithms = np.zeros((2, size), dtype=bool)
        for x, places in self.places.items():
            if not isinstance(model.rvs_to_transforms[x], SimplexTransform):
                own = places.ravel()
                lowest, low, high, highest = (k[x.name].reshape(size, -1)[own] for k in ends)
                below = ((lowest == low) & np.isfinite(low)).all(axis=1)
                finite = np.isfinite(high).all(axis=1)
                logits[own] = below & finite & (highest == high).all(axis=1)
                logarithms[own] = below & ~finite
        return logits, logarithms

    @cached_property
    def spread(self) -> np.ndarray:
        """How far each coordinate goes from the centre before its log prior has fallen by a half."""
        posterior, size = self.posterior, len(self.centre)
        terms = [posterior.terms[x.name].sum() for x in posterior.model.free_RVs]
        function = posterior.function_of({"prior": pt.add(0.0, *terms)})
        lowest, reach = function(self.centre[None])["prior"] - 0.5, np.zeros(size)
        for i, direction in enumerate(np.eye(size)):
            steps = np.concatenate([_DISTANCES, -_DISTANCES])[:, None] * direction
            near = function(self.centre + steps)["prior"] >= lowest - 1e-9
            reach[i] = np.abs(steps[near]).max(initial=_DISTANCES[0])
        # A flat prior gives no width.
        reach = np.where(reach < _DISTANCES[-1], reach, np.maximum(np.abs(self.centre), 1.0))
        return np.where(np.any(self.bounds, axis=0), np.minimum(reach, _WIDEST_BOUNDED), reach)

    def scattered(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return points around the centre, at distances up to the priors' widths."""
        noise = rng.standard_normal((count, len(self.centre)))
        return self.centre + self.spread * noise * np.geomspace(1, 0.1, count)[:, None]

    @cached_property
    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """The modes that a wide search finds, highest first, and their factors."""
        return self.search(wide=len(self.centre) <= _MOST_FOR_ALL_TRIES)

    def search(self, *, wide: bool) -> tuple[np.ndarray, np.ndarray]:
        """Look for modes from several starts, and for a wide search from the corners too."""
        gradient, centre, spread = self.posterior.gradient.bind(), self.centre, self.spread

        def density(scaled: np.ndarray) -> list[np.ndarray]:
            value, slopes = gradient(centre + spread * scaled)
            return [value, slopes * spread]

        reach = np.where(np.any(self.bounds, axis=0), _REACH / spread, np.inf)
        box, tries = Box(-reach, reach), _TRIES if len(centre) <= _MOST_FOR_ALL_TRIES else 2
        candidates = self.scattered(_CANDIDATES_PER_TRY * tries, np.random.default_rng(0))
        candidates = (candidates - centre) / spread
        with np.errstate(all="ignore"):
            values = np.nan_to_num(density(candidates)[0], nan=-np.inf)
            # The likeliest lead to the main mode, and the farthest to others.
            chosen = np.union1d(np.argsort(-values)[: tries // 2], np.arange(tries // 2))
            curvature = differenced_hessian(density, box)
            starts, corners = [np.zeros(len(centre)), *candidates[chosen]], np.empty(0)
            if wide:
                # What is not bounded may be far from its prior's centre, and starts where it is best.
                is_bounded, best = np.any(self.bounds, axis=0), candidates[values.argmax()]
                corners = np.where(is_bounded, corner_offsets(is_bounded) / spread, best)
                corners = np.vstack([corners, _over_the_priors(len(centre), int(sum(~is_bounded)))])
            ends = searched(density, curvature, box, starts, corners)
            found = [x.point for x in ends if x.value > -np.inf]
            modes, factors = distinct_modes(found, density, curvature)
        size = len(centre)
        return (
            centre + spread * modes.reshape(-1, size),
            spread[:, None] * factors.reshape(-1, size, size),
        )
