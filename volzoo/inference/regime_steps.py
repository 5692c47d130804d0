"""PyMC step methods for SW-GARCH's path of regimes and its transition matrix."""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any, ClassVar, cast

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods.compound import Competence

from volzoo.families.laws import ParameterLaw
from volzoo.families.switching.levels import Levels, level_graphs, levels_of
from volzoo.families.switching.path_dependent import PATH, RegimePathLaw, SwitchingGarch
from volzoo.inference.regime_updates import update_blocks, update_singly
from volzoo.inference.steps import SpecificationStep
from volzoo.native.compiler import Function, compile_function
from volzoo.parameters.space import stretch_out
from volzoo.recursions import Tensors

# The blocks' mean length is drawn between these, evenly in its logarithm.
_SHORT_BLOCKS, _LONG_BLOCKS = 10, 500


def concentration(family: SwitchingGarch) -> np.ndarray | None:
    """Return the transition matrix's Dirichlet prior, if it is free and has one."""
    chain, space = family.chain, family.space
    if chain.name not in space.priors:
        return None if chain.name in space.fixed else chain.concentration
    arguments = space.priors[chain.name].arguments("Dirichlet")
    return None if arguments is None else np.array(arguments[0])


@lru_cache(maxsize=256)
def _ingredients(family: SwitchingGarch) -> Function:
    """Map an unconstrained point to the collapsed filter's densities and the fields of `Levels`."""
    space, series = family.space, family.symbolic_series()
    values = space.known(space.place(unconstrained=True)[0])

    def step(row: Tensors, state: Tensors, values: Tensors) -> tuple[Tensors, Tensors]:
        following, prediction = family.step(values, state, row)
        return following, {"heights": family.heights(values, prediction, row["y"])[0]}

    heights = family.recur(step, series, family.start(values, series), values)[1]["heights"]
    inputs = [space.point, *space.statistics.values(), *series.values()]
    return compile_function(inputs, [heights, *level_graphs(family, values, series)])


@lru_cache(maxsize=256)
def _locator(family: SwitchingGarch) -> Function:
    """Map a flattened transition matrix to its unconstrained coordinates and its stationary law."""
    chain, space = family.chain, family.space
    flat, parameter = pt.vector(shape=(chain.size**2,)), space.declared[chain.name]
    matrix = flat.reshape(parameter.shape)
    free = stretch_out((0.0, 1.0), parameter.support.locate(parameter, space.known({}), matrix))
    return compile_function([flat], [free, chain.stationary({chain.name: matrix})])


class RegimeBlocks(SpecificationStep):
    """Metropolis-Hastings on blocks of the path, alternating with Gibbs for the transition matrix."""

    name = "regime_blocks"
    sweeps: ClassVar[int] = 3
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"path_moves": (np.float64, [])}

    def __init__(self, vars: Sequence[Any], **keywords: Any) -> None:
        super().__init__(vars, **keywords)
        self.family = cast(SwitchingGarch, self.specification.family)
        self._prior: Any = concentration(self.family) if self.names[-1] in self.var_names else None

    @cached_property
    def _compiled(self) -> tuple[Callable[..., list[np.ndarray]], ...]:
        return _ingredients(self.family).bind(*self.specification.inputs), _locator(
            self.family
        ).bind()

    def _update_path(self, levels: Levels, heights: np.ndarray, path: np.ndarray) -> float:
        mean_length = np.exp(self.rng.uniform(np.log(_SHORT_BLOCKS), np.log(_LONG_BLOCKS)))
        return update_blocks(levels, np.ascontiguousarray(heights), path, mean_length, self.rng)

    def _new_transition(self, levels: Levels, path: np.ndarray) -> np.ndarray | None:
        """Draw from the Dirichlet conditional, and correct for the stationary start."""
        size = self.family.regimes
        counts = np.bincount(path[:-1] * size + path[1:], minlength=size**2).reshape(size, size)
        gammas = self.rng.standard_gamma(self._prior + counts)
        free, stationary = self._compiled[1]((gammas / gammas.sum(axis=1, keepdims=True)).ravel())
        accepted = self.rng.random() * levels.stationary[path[0]] < stationary[path[0]]
        return free if accepted and np.isfinite(free).all() else None

    def step(
        self, point: dict[str, np.ndarray]
    ) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        point, path, moves = dict(point), point[PATH].astype(np.int64), 0.0
        for _ in range(self.sweeps):
            heights, *fields = self._compiled[0](self.vector(point))
            levels = levels_of(self.family, fields)
            moves += self._update_path(levels, heights, path)
            if self._prior is not None and (free := self._new_transition(levels, path)) is not None:
                point[self.names[-1]] = free.reshape(point[self.names[-1]].shape)
        point[PATH] = path.astype(point[PATH].dtype)
        return point, [{"path_moves": moves / self.sweeps}]

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        match getattr(var.owner.op, "law", None):
            case RegimePathLaw():
                return Competence.IDEAL
            case ParameterLaw(family=SwitchingGarch() as family, name="transition"):
                return (
                    Competence.INCOMPATIBLE if concentration(family) is None else Competence.IDEAL
                )
        return Competence.INCOMPATIBLE


class SingleMoves(RegimeBlocks):
    """Gasparini's (2013) scheme: each period's regime from its full conditional, one at a time."""

    name = "single_moves"
    sweeps: ClassVar[int] = 1

    def _update_path(self, levels: Levels, heights: np.ndarray, path: np.ndarray) -> float:
        return update_singly(levels, path, self.rng)


# First, so that it wins the tie with NUTS for the transition matrix.
pm.step_methods.STEP_METHODS.insert(0, RegimeBlocks)
