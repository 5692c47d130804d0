"""Check draws against the modes that a search finds, by the mass around each.

Chains that all start near one mode agree with each other, so R-hat cannot show another.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from volzoo.base.messages import Message, Remedy, Setting
from volzoo.inference.target import Target

# The posterior's attribute that gives the missed mass, as a multiple of the sampled one.
MISSED = "missed_mode"
# The attribute in which a sampler with a search of its own describes such a mode.
UNVISITED = "unvisited_mode"
# A mode's region holds this share of the normal distribution that has its curvature.
_REGION, _POINTS, _MOST_DRAWS = 0.9, 1000, 4000
# A region is missed if it should hold this share of the draws, and so many of them, and has this
# part of those at most.
_LEAST_SHARE, _FEWEST_EXPECTED, _LARGEST_PART = 0.02, 10, 0.15
# Modes whose log densities are this close are taken for one, with its labels exchanged.
_MIRRORED = 0.01


class _Region(NamedTuple):
    centre: np.ndarray
    factor: np.ndarray

    @property
    def _radius(self) -> float:
        return special.chdtri(len(self.centre), 1 - _REGION)

    def share_of(self, points: np.ndarray) -> float:
        white = np.linalg.solve(self.factor, (points - self.centre).T)
        return float(((white**2).sum(axis=0) < self._radius).mean())

    def log_mass(self, target: Target) -> float:
        """Integrate the density over the region by importance sampling, up to a shared constant."""
        white = np.random.default_rng(0).standard_normal((_POINTS, len(self.centre)))
        white = white[(white**2).sum(axis=1) < self._radius]
        logs = target.bind_batch()(self.centre + white @ self.factor.T) + (white**2).sum(axis=1) / 2
        return special.logsumexp(logs[np.isfinite(logs)]) + np.linalg.slogdet(self.factor)[1]


def _around(points: np.ndarray) -> _Region:
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(points.T)))
    return _Region(points.mean(axis=0), axes * np.sqrt(variances.clip(1e-24)))


@np.errstate(all="ignore")
def missed_mass(target: Target, points: np.ndarray, *, with_mirrors: bool = False) -> float:
    """Return the mass of any modes that the unconstrained points miss, over the mass that they cover."""
    points = points.reshape(-1, points.shape[-1])
    points = points[np.isfinite(points).all(axis=1)][:: len(points) // _MOST_DRAWS + 1]
    if not target.can_be_searched or len(points) < 2 * max(target.size, _FEWEST_EXPECTED):
        return 0.0
    modes = target.modes()
    regions = list(map(_Region, *modes))
    shares = np.array([x.share_of(points) for x in regions])
    if (shares > _LARGEST_PART).all():
        return 0.0
    is_found = shares.max() > _LARGEST_PART
    sampled = regions[shares.argmax()] if is_found else _around(points)
    log_whole = sampled.log_mass(target) - np.log(sampled.share_of(points))
    heights, missed = target.bind_batch()(modes[0]), 0.0
    for region, share, height in zip(regions, shares, heights, strict=True):
        is_mirror = is_found and abs(height - heights[shares.argmax()]) < _MIRRORED
        if share <= _LARGEST_PART and (with_mirrors or not is_mirror):
            expected = np.exp(min(region.log_mass(target) - log_whole, 700))
            is_large = expected > max(_LEAST_SHARE, _FEWEST_EXPECTED / len(points))
            missed += expected / _REGION if is_large and share < _LARGEST_PART * expected else 0.0
    return float(missed)


def missed_in_words(mass: float) -> Message:
    size = f"{mass:.2g} times" if mass >= 1 else f"{mass:.0%} of"
    return Message(
        f"The chains missed a part of the posterior: a search found another mode, with about {size} "
        "the mass that they cover.",
        Remedy("Use ", Setting("method", "tempering"), ", which jumps between the modes."),
        "If that fails too, the data may hold an outlier or a break that the model cannot describe.",
    )
