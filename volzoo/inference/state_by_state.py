"""Salazar-Gonzales's (2004) scheme: Metropolis for each log-variance, then the parameters in turn."""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any, ClassVar, cast

import numpy as np
import pymc as pm
import xarray as xr

from volzoo.errors import InputError
from volzoo.families.family import Arrays
from volzoo.families.specification import specification_of
from volzoo.families.stochastic.family import LatentVariances
from volzoo.families.stochastic.processes import Process
from volzoo.inference.density import posterior_gradient, posterior_graph
from volzoo.inference.points import first_point
from volzoo.inference.stepping import needs_the_model, sample_stand_in
from volzoo.inference.steps import SpecificationStep
from volzoo.native.compiler import Function, compile_function

type Density = Callable[[np.ndarray], list[np.ndarray]]

# A proposal's standard deviation over σ, which a full conditional's own is about 0.7 of.
_PROPOSAL, _SLICE_WIDTH, _PATH_SWEEPS, _TUNE = 1.7, 4.0, 10, 2000


@lru_cache(maxsize=256)
def _terms(family: LatentVariances, process: Process) -> Function:
    """Map a process's path, the point, the inputs and the other paths to each period's densities."""
    space, series = family.space, family.given_latents().symbolic_series()
    values = space.known(space.place(unconstrained=True)[0] | space.statistics)
    rest = [x for name, x in series.items() if name != process.path]
    outputs = [family.densities(values, series), family.along(process, values, series)["density"]]
    return compile_function(
        [space.point, series[process.path], *space.statistics.values(), *rest], outputs
    )


@lru_cache(maxsize=256)
def _density(family: LatentVariances) -> Function:
    inputs, density = posterior_graph(family.given_latents())
    return compile_function(inputs, [density])


def _slice_move(density: Density, point: np.ndarray, i: int, rng: np.random.Generator) -> None:
    """Redraw one coordinate from a randomly placed window, which shrinks (Neal, 2003)."""
    current, floor = point[i], density(point)[0] - rng.standard_exponential()
    low = current - _SLICE_WIDTH * rng.random()
    high = low + _SLICE_WIDTH
    while high - low > 1e-12:
        point[i] = rng.uniform(low, high)
        if density(point)[0] > floor:
            return
        low, high = (point[i], high) if point[i] < current else (low, point[i])
    point[i] = current


def _normal_move(
    gradient: Density, point: np.ndarray, block: np.ndarray, rng: np.random.Generator
) -> None:
    """Propose from a quadratic fit of the density. Under normal priors this is the Gibbs draw."""
    steps = np.vstack([np.zeros(len(point)), 1e-3 * np.eye(len(point))[block]])

    def quadratic(at: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        heights, slopes = gradient(at + steps)
        bend = (slopes[0, block] - slopes[1:, block]) / 1e-3
        sizes, axes = np.linalg.eigh(np.nan_to_num(bend + bend.T) / 2)
        root = axes * np.sqrt(np.maximum(sizes, 1e-6))
        return heights[0], at[block] + np.linalg.solve(root @ root.T, slopes[0, block]), root

    def log_chance(x: np.ndarray, mean: np.ndarray, root: np.ndarray) -> float:
        return np.linalg.slogdet(root)[1] - np.sum(((x - mean) @ root) ** 2) / 2

    (height, *forward), proposal = quadratic(point), point.copy()
    proposal[block] = forward[0] + np.linalg.solve(forward[1].T, rng.standard_normal(len(block)))
    new_height, *backward = quadratic(proposal)
    gain = (
        new_height
        - height
        + log_chance(point[block], *backward)
        - log_chance(proposal[block], *forward)
    )
    if -rng.standard_exponential() < gain:
        point[block] = proposal[block]


class StateByState(SpecificationStep):
    """Periods further apart than the process's memory are independent, and are updated at once."""

    name = "state_by_state"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"path_moves": (np.float64, [])}

    def __init__(self, vars: Sequence[Any], **keywords: Any) -> None:
        super().__init__(vars, **keywords)
        self.family = cast(LatentVariances, self.specification.family)

    @cached_property
    def _block(self) -> np.ndarray:
        """The coordinates of the LSTAR's coefficients."""
        space = self.family.space
        return np.flatnonzero(
            space.per_coordinate({k: k.startswith("theta") for k in space.values})
        )

    def _move_path(
        self, process: Process, point: np.ndarray, paths: Arrays, inputs: list[Any], sigma: Any
    ) -> float:
        others = [x for name, x in paths.items() if name != process.path]
        path, span, moves = paths[process.path], process.memory + 1, 0

        def terms(path: np.ndarray, column: tuple[Any, ...]) -> list[np.ndarray]:
            observed, own = _terms(self.family, process)(point, path, *inputs, *others)
            return [observed, own[:, *column]]

        for column in np.ndindex(process.shape):
            for first in range(min(span, len(path))):
                sites, proposal = np.arange(first, len(path), span), path.copy()
                proposal[sites, *column] += (
                    _PROPOSAL * sigma[column] * self.rng.standard_normal(len(sites))
                )
                observed, own = np.subtract(terms(proposal, column), terms(path, column))
                gains = observed[sites] + np.add.reduceat(own, sites)
                accepted = sites[-self.rng.standard_exponential(len(sites)) < gains]
                path[accepted, *column], moves = proposal[accepted, *column], moves + len(accepted)
        return moves / path.size

    def sweep(self, point: np.ndarray, paths: Arrays, inputs: list[Any]) -> float:
        """Update the unconstrained point and the paths in place; return the share of moved states."""
        space = self.family.space
        free = space.values_at(space.constrain(point), *inputs[: len(space.statistics)])
        values = space.fixed | dict(zip(space.values, free, strict=True))
        moves = [
            self._move_path(x, point, paths, inputs, x.own(values)["sigma"])
            for _ in range(_PATH_SWEEPS)
            for x in self.family.processes()
        ]
        given = [*inputs, *paths.values()]
        if len(self._block):
            gradient = posterior_gradient(self.family.given_latents()).bind(*given)
            _normal_move(gradient, point, self._block, self.rng)
        density = _density(self.family).bind(*given)
        for i in np.setdiff1d(np.flatnonzero(space.continuous), self._block):
            _slice_move(density, point, int(i), self.rng)
        for i in np.flatnonzero(~space.continuous):
            delays = self.family.orders_and_delays()["delay"]
            options = np.tile(point, (len(delays), 1))
            options[:, i] = delays
            point[i] = delays[np.argmax(density(options)[0] + self.rng.gumbel(size=len(delays)))]
        return float(np.mean(moves))

    def step(self, point: Arrays) -> tuple[Arrays, list[dict[str, Any]]]:
        vector, paths = self.vector(point), {k: point[k].copy() for k in self.family.latents()}
        moves = self.sweep(vector, paths, self.specification.inputs)
        return self.placed(point, vector) | paths, [{"path_moves": moves}]


def sample_state_by_state(
    model: pm.Model, draws: int, *, tune: int = _TUNE, **keywords: Any
) -> xr.DataTree:
    if needs_the_model(model, keywords):
        raise InputError(
            'method="gibbs" takes this model only as its factory made it, and no keyword that '
            "names its variables. Use the default method."
        )
    specification, rng = (
        specification_of(model),
        np.random.default_rng(keywords.pop("random_seed", None)),
    )
    family, centre = cast(LatentVariances, specification.family), first_point(specification)
    initvals = [
        {"point": centre + 0.5 * family.space.spread * rng.uniform(-1, 1, len(centre))}
        | {k: rng.normal(x, 0.2) for k, x in family.rough_paths(specification.series).items()}
        for _ in range(keywords["chains"])
    ]

    def make_steps(flat: pm.Model) -> list[Any]:
        return [
            StateByState(flat.free_RVs, model=flat, specification=specification, names=["point"])
        ]

    return sample_stand_in(
        specification, draws, initvals, make_steps, rng, keywords | {"tune": tune}
    )
