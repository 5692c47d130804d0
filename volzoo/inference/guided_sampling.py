"""NUTS on parameters and log-variances together, under a guide that a pilot run finds."""

import time
from typing import Any, cast

import numpy as np
import pymc as pm
import xarray as xr

from volzoo.families.family import Arrays
from volzoo.families.specification import Specification, is_as_built, specification_of
from volzoo.families.stochastic.family import LatentVariances
from volzoo.inference.guided_density import guide_table, guided_density, observation_slopes
from volzoo.inference.nuts import DIRECT_KEYWORDS, run_nutpie, sample_nuts
from volzoo.inference.path_bridge import path_model
from volzoo.inference.points import first_point, posterior_from_points
from volzoo.native.kernel import Kernel

_PILOT_TUNE, _PILOT_DRAWS, _TUNE, _TARGET_ACCEPT = 100, 60, 300, 0.85
_FIRST_CURVATURE, _BATCH = 0.3, 50


class _Guided:
    """A specification under one guide. Rows are the sampler's vectors: a point, then each u."""

    def __init__(self, specification: Specification, guide: list[np.ndarray]) -> None:
        self.specification, self.family = specification, cast(LatentVariances, specification.family)
        self.density, self.constants = guided_density(self.family), [*guide, *specification.inputs]
        self.shapes = [x[:, 0].shape for x in guide]

    def arguments(self, rows: np.ndarray) -> list[np.ndarray]:
        sizes = [self.family.space.size, *map(np.prod, self.shapes)]
        point, *parts = np.split(rows, np.cumsum(sizes)[:-1], axis=1)
        by_time = (
            x.reshape(len(rows), -1, shape[0]).mT
            for x, shape in zip(parts, self.shapes, strict=True)
        )
        paths = [x.reshape(-1, *shape) for x, shape in zip(by_time, self.shapes, strict=True)]
        return [point, *paths, *self.constants]

    def run(self, centre: np.ndarray, whole: bool, draws: int, **keywords: Any) -> xr.DataTree:
        """Sample from around a point. Unless the `whole` rows are wanted, keep only the points."""
        space, latent = self.family.space, int(sum(map(np.prod, self.shapes)))

        def start(seed: Any) -> np.ndarray:
            rng = np.random.default_rng(seed)
            point = centre + 0.5 * space.spread * rng.uniform(-1, 1, space.size)
            return np.concatenate(
                [point + 0.1 * ~space.continuous, rng.standard_normal(latent) / 2]
            )

        arguments = [
            x[0] if i <= len(self.shapes) else x
            for i, x in enumerate(self.arguments(start(0)[None]))
        ]
        kernel = cast(Kernel, self.density.gradient)
        return run_nutpie(path_model(kernel, arguments, start, whole), draws, **keywords)

    def draw_delays(self, rows: np.ndarray, rng: np.random.Generator) -> None:
        """Write a draw of any delays, given the rest, into each row."""
        if self.family.space.discrete:
            (joint,) = self.density.outcomes(*self.arguments(rows))
            chosen = (np.nan_to_num(joint, nan=-np.inf) + rng.gumbel(size=joint.shape)).argmax(
                axis=1
            )
            rows[:, self.family.space.slices["delay"]] = self.density.delays[chosen]

    def paths(self, rows: np.ndarray, keep: bool, rng: np.random.Generator) -> Arrays:
        """Finish the rows, a batch at a time, and return the paths if they are to be kept."""
        shapes = zip(self.family.latents(), self.shapes, strict=True)
        paths = {name: np.empty((len(rows), *shape)) for name, shape in shapes if keep}
        for start in range(0, len(rows), _BATCH):
            batch = rows[start : start + _BATCH]
            self.draw_delays(batch, rng)
            found = self.density.paths(*self.arguments(batch)) if keep else []
            for path, part in zip(paths.values(), found, strict=True):
                path[start : start + _BATCH] = part
        return paths

    def refined(self, rows: np.ndarray, rng: np.random.Generator) -> "_Guided":
        """Return the guide that regresses the observations' slopes on the paths, over these draws."""
        paths, points = self.paths(rows, True, rng).values(), rows[:, : self.family.space.size]
        _, *slopes = observation_slopes(self.family)(*paths, points, *self.specification.inputs)
        guide = []
        for process, path, slope in zip(self.family.processes(), paths, slopes, strict=True):
            centred = path - path.mean(axis=0)
            curvature = -(centred * slope).mean(axis=0) / (path.var(axis=0) + 1e-12)
            guide.append(
                guide_table(
                    process, path.mean(axis=0), slope.mean(axis=0), np.maximum(curvature, 0)
                )
            )
        return _Guided(self.specification, guide)


def sample_guided(
    model: pm.Model,
    draws: int,
    *,
    keep_paths: bool = True,
    target_accept: float = _TARGET_ACCEPT,
    **keywords: Any,
) -> xr.DataTree:
    specification = specification_of(model)
    family = cast(LatentVariances, specification.family)
    direct = is_as_built(model) and set(keywords) <= DIRECT_KEYWORDS and not family.use_scan
    if not (direct and isinstance(guided_density(family).gradient, Kernel)):
        if family.space.discrete:
            keywords["nuts_sampler"] = "pymc"
        else:
            keywords["nuts"] = {"adaptation": "diag"} | keywords.get("nuts", {})
        return sample_nuts(model, draws, target_accept=target_accept, **keywords)
    rng, size = np.random.default_rng(keywords.pop("random_seed", None)), family.space.size
    nuts = {"target_accept": target_accept} | keywords.pop("nuts", {})
    rough = family.rough_paths(specification.series)
    guided = _Guided(
        specification,
        [guide_table(x, rough[x.path], 0.0, _FIRST_CURVATURE) for x in family.processes()],
    )
    cast(Kernel, guided.density.gradient).load()
    started, centre = time.perf_counter(), first_point(specification)
    pilot = guided.run(
        centre,
        True,
        _PILOT_DRAWS,
        tune=_PILOT_TUNE,
        chains=1,
        cores=1,
        nuts={"maxdepth": 7},
        random_seed=rng,
        quiet=True,
    )
    rows = np.array(pilot["posterior"]["point"])[0]
    guided = guided.refined(rows, rng)
    centre = np.where(family.space.continuous, rows[:, :size].mean(axis=0), 0.0)
    whole = keep_paths or bool(family.space.discrete)
    raw = guided.run(
        centre, whole, draws, **{"tune": _TUNE, "nuts": nuts, "random_seed": rng} | keywords
    )
    points = np.asarray(raw["posterior"]["point"])
    rows = np.require(points.reshape(-1, points.shape[-1]), requirements="W")
    paths = guided.paths(rows, keep_paths, rng) if whole else {}
    posterior = posterior_from_points(specification, rows[:, :size].reshape(-1, draws, size))
    for name, path in paths.items():
        dims = ("chain", "draw", "time", *family.path_dims(name))
        posterior[name] = specification.label(path.reshape(-1, draws, *path.shape[1:]), dims)
    posterior.attrs = raw["posterior"].attrs | {"sampling_time": time.perf_counter() - started}
    return xr.DataTree.from_dict(
        {"posterior": posterior, "sample_stats": raw["sample_stats"].dataset}
    )
