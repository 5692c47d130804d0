"""The PyMC step method for LSTAR, and what it needs from a specification."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from itertools import product
from typing import Any, ClassVar, cast

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.step_methods.compound import Competence
from scipy import special

from volzoo.errors import InputError
from volzoo.families.family import Arrays
from volzoo.families.laws import ParameterLaw
from volzoo.families.lstar.family import Lstar
from volzoo.families.specification import Specification, specification_of
from volzoo.inference.lstar_updates import GAMMA, THRESHOLD, Grid, Regression, evidence, sweep
from volzoo.inference.points import point_at
from volzoo.inference.stepping import needs_the_model, sample_stand_in
from volzoo.inference.steps import SpecificationStep
from volzoo.native.compiler import Function, compile_function, native
from volzoo.native.kernel import Kernel

_STATE = ("gamma", "threshold", "sigma")
_SLOPES, _THRESHOLDS, _FLATTEST, _STEEPEST = 14, 40, 0.05, 500.0
# The global proposal follows the posterior, flattened by this power and mixed with a uniform.
_TEMPERING, _UNIFORM_SHARE = 0.7, 0.2


@lru_cache(maxsize=256)
def _prior_kernel(family: Lstar) -> Kernel:
    """Map (γ, c, σ) and the statistics to their log prior, without a σ that is integrated out."""
    space, state = family.space, pt.vector(shape=(3,))
    values, total = (
        space.values | {name: state[i] for i, name in enumerate(_STATE)},
        pt.constant(0.0),
    )
    for parameter, known in space.walk(values):
        if parameter.name in _STATE[: 2 if family.objective else 3]:
            value = values[parameter.name]
            inside = parameter.support.contains(parameter, known, value)
            total += pt.switch(inside, space.log_prior_of(parameter, known, value), -np.inf)
    kernel = compile_function([state, *space.statistics.values()], [total])
    return native(kernel, "A prior on gamma, threshold or sigma")


@lru_cache(maxsize=256)
def _default_widths(family: Lstar) -> Function:
    space = family.space
    unit = space.declared["theta1"].unit(space.known(space.statistics))
    return compile_function(list(space.statistics.values()), [unit])


def _normal_prior(specification: Specification, name: str) -> np.ndarray:
    """Return the means and the standard deviations of one regime's coefficients."""
    family = cast(Lstar, specification.family)
    space, shape = family.space, (family.order + 1,)
    if name not in space.priors and name not in space.fixed:
        return np.stack(
            [np.zeros(shape), *_default_widths(family)(*specification.statistics.values())]
        )
    arguments = space.priors[name].arguments("Normal") if name in space.priors else None
    if arguments is None:
        raise InputError(
            f"This sampler integrates {name} out, so priors[{name!r}] must be a pm.Normal. For another "
            "prior, fix the order and the delay, and use NUTS."
        )
    return np.stack([np.broadcast_to(x, shape) for x in arguments])


def regression_of(specification: Specification) -> Regression:
    family, series = cast(Lstar, specification.family), specification.series
    mean, sd = np.stack(
        [_normal_prior(specification, x) for x in ("theta1", "theta2")], axis=-1
    ).reshape(2, -1)
    return Regression(
        y=np.array(series["y"], order="C"),
        design=np.array([np.ones(len(series["y"])), *series["lags"].T[: family.order]]),
        drivers=np.array(family.driver_lags(series).T[list(family.delays)], order="C"),
        least_order=family.orders[0],
        objective=family.objective,
        mean=mean.copy(),
        precision=sd**-2,
        free=np.array([name in family.space.names for name in _STATE]),
        # Otherwise the proposal is that of a flat prior on σ.
        variance_prior=np.array(family.variance_prior or (-0.5, 0.0), dtype=float),
        address=_prior_kernel(family).code.address,
        inputs=np.array([0.0, 0.0, 0.0, *specification.statistics.values()]),
    )


def _axes(specification: Specification, model: Regression) -> list[tuple[Any, Any, int]]:
    """Return the start, the end and the number of cells, for log γ and for c."""
    fixed, scale = specification.family.space.fixed, specification.statistics["driver_scale"]
    slopes = np.log(_FLATTEST / scale), np.log(_STEEPEST / scale), _SLOPES
    thresholds = model.drivers.min(), model.drivers.max(), _THRESHOLDS
    if not model.free[GAMMA]:
        slopes = np.log(fixed["gamma"]) - 1, np.log(fixed["gamma"]) + 1, 1
    if not model.free[THRESHOLD]:
        thresholds = fixed["threshold"] - scale, fixed["threshold"] + scale, 1
    return [slopes, thresholds]


def grid_of(specification: Specification, model: Regression) -> tuple[Grid, np.ndarray]:
    """Tabulate the posterior, as a global proposal. Also return the allowed cells' states."""
    space, axes = specification.family.space, _axes(specification, model)
    corner, cell = np.array([[start, (end - start) / count] for start, end, count in axes]).T.copy()
    centres = [
        corner[i] + (np.arange(count) + 0.5) * cell[i] for i, (_, _, count) in enumerate(axes)
    ]
    initial = space.values_at(space.start, *specification.statistics.values())
    sigma = (space.fixed | dict(zip(space.values, initial, strict=True)))["sigma"]
    if "sigma" not in dict(specification.family.priors):
        sigma = np.std(model.y - np.linalg.lstsq(model.design.T, model.y)[0] @ model.design)
    cells = np.array(
        list(product(range(len(model.drivers)), np.exp(centres[0]), centres[1], [sigma]))
    )
    scores = np.array(
        [evidence(model, int(x[0]), x[1:].copy()).log_density + np.log(x[1]) for x in cells]
    )
    allowed = np.isfinite(scores)
    weights = np.full(len(cells), _UNIFORM_SHARE / len(cells))
    if allowed.any():
        weights[allowed] += (1 - _UNIFORM_SHARE) * special.softmax(_TEMPERING * scores[allowed])
    return Grid(weights.reshape(-1, *map(len, centres)), corner, cell), cells[allowed]


class LstarJumps(SpecificationStep):
    """Moves (γ, c) and the delay, jumps to an order, and draws θ and σ. Unused coefficients are zero."""

    name = "lstar_jumps"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"transition_moves": (np.int64, [])}
    default_tune_steps = 500

    def __init__(self, vars: Sequence[Any], *, grid: Grid | None = None, **keywords: Any) -> None:
        super().__init__(vars, **keywords)
        if set(self.var_names) != set(self.names):
            raise InputError("LstarJumps moves all of a model's variables together.")
        self.family = cast(Lstar, self.specification.family)
        self.grid = grid or grid_of(self.specification, self._compiled)[0]

    @cached_property
    def _compiled(self) -> Regression:
        return regression_of(self.specification)

    def advance(self, values: Arrays) -> tuple[Arrays, int]:
        """Return the parameters after one sweep, and the number of accepted moves."""
        delays, values = self.family.delays, self.family.space.fixed | values
        position = int(values.get("delay", delays[0])) - delays[0]
        state = np.array([values[name] for name in _STATE])
        order, position, state, theta, moves = sweep(
            self._compiled, self.grid, position, state, self.rng
        )
        new = {
            "theta1": theta[::2],
            "theta2": theta[1::2],
            "order": order,
            "delay": delays[position],
        }
        return {
            k: np.asarray(x) for k, x in (new | dict(zip(_STATE, state, strict=True))).items()
        }, moves

    def step(self, point: Arrays) -> tuple[Arrays, list[dict[str, Any]]]:
        new, moves = self.advance(self.values(point))
        return self.placed(point, point_at(self.specification, new)), [{"transition_moves": moves}]

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        match getattr(var.owner.op, "law", None):
            case ParameterLaw(family=Lstar() as family) if family.space.discrete:
                return Competence.IDEAL
        return Competence.INCOMPATIBLE


# First, so that it wins the tie with NUTS for the continuous variables.
pm.step_methods.STEP_METHODS.insert(0, LstarJumps)


def sample_lstar(model: pm.Model, draws: int, **keywords: Any) -> xr.DataTree:
    if needs_the_model(model, keywords):
        step = LstarJumps(model.free_RVs, model=model)
        return pm.sample(
            draws, step=step, model=model, compute_convergence_checks=False, **keywords
        )
    specification, rng = (
        specification_of(model),
        np.random.default_rng(keywords.pop("random_seed", None)),
    )
    family = cast(Lstar, specification.family)
    space, statistics = family.space, specification.statistics.values()
    (grid, cells), initvals = grid_of(specification, regression_of(specification)), []
    for _ in range(keywords["chains"]):
        # Chains start anywhere on the grid, so that their agreement means something.
        values = dict(zip(space.values, space.values_at(space.start, *statistics), strict=True))
        if len(cells):
            position, *state = rng.choice(cells)
            values |= {
                "delay": np.asarray(family.delays[int(position)]),
                **dict(zip(_STATE, state, strict=True)),
            }
        initvals.append({"point": point_at(specification, values)})

    def make_steps(flat: pm.Model) -> list[Any]:
        return [
            LstarJumps(
                flat.free_RVs, model=flat, specification=specification, names=["point"], grid=grid
            )
        ]

    return sample_stand_in(specification, draws, initvals, make_steps, rng, keywords)
