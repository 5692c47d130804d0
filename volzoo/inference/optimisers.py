"""Maximise a function over a box, along Newton-like directions."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

type Objective = Callable[[np.ndarray], list[np.ndarray]]
type Curvature = Callable[[np.ndarray, np.ndarray], np.ndarray]

# The squared distance to the optimum, in standard errors, at which a search stops.
TOLERANCE = 1e-11
_MOST_ITERATIONS, _MOST_TRIALS, _PATIENCE = 500, 40, 10
_STEP_RULE_MARGIN = 0.2
# A Hessian is found afresh after a step of this squared length in standard errors, or along which
# the curvature differs from its own by this factor.
_SHORT_STEP, _SURPRISE = 9.0, 2.0
# For searches that climb together: their tolerance, their least curvature and their longest step.
_ROUGHLY, _FLATTEST, _LONGEST_STEP = 0.01, 0.1, 2.0


class Box(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray

    def clip(self, point: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(point, self.lower), self.upper)

    def blocks(self, point: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Tell which coordinates cannot move in this direction."""
        return np.where(direction < 0, point <= self.lower, point >= self.upper)


class Ascent(NamedTuple):
    """Where a search ended. `remaining` is the squared distance to go, in standard errors."""

    point: np.ndarray
    value: float
    remaining: float
    iterations: int


def _solve(matrix: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Return matrix⁻¹ gradient, with the eigenvalues made positive so that it leads uphill."""
    _, solution, failed = lapack.dposv(matrix, gradient)
    if not failed:
        return solution
    scale = np.sqrt(np.abs(np.diag(matrix))) + 1e-8
    eigenvalues, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return (
        vectors @ (vectors.T @ (gradient / scale) / np.maximum(np.abs(eigenvalues), 1e-7)) / scale
    )


def direction_at(
    point: np.ndarray, gradient: np.ndarray, matrix: np.ndarray, box: Box
) -> np.ndarray:
    """Return the step to the quadratic model's top, holding coordinates that a bound blocks."""
    moving = ~box.blocks(point, gradient)
    while True:
        direction = np.zeros(len(point))
        if moving.any():
            direction[moving] = _solve(matrix[moving][:, moving], gradient[moving])
        blocked = moving & box.blocks(point, direction) & (direction != 0)
        if not blocked.any():
            return direction
        moving &= ~blocked


def _step(
    objective: Objective,
    point: np.ndarray,
    value: float,
    direction: np.ndarray,
    slope: float,
    box: Box,
) -> tuple[np.ndarray, float, np.ndarray] | None:
    """Choose a step length λ by the rule of Berndt, Hall, Hall and Hausman (1974).

    With r(λ) the gain over the linear prediction of it, take the full step if r ≥ δ, and else one
    with δ ≤ r ≤ 1 - δ. The full step ends at the first bound in its way.
    """
    bounds = np.where(direction < 0, box.lower, box.upper)
    reach = np.abs(bounds - point) / np.maximum(np.abs(direction), 1e-290)
    reach[direction == 0] = np.inf
    short, long = 0.0, min(1.0, reach.min())
    length, accepted = long, None
    for trial in range(_MOST_TRIALS):
        candidate = np.where(reach <= length, bounds, point + length * direction)
        new_value, gradient = objective(candidate)
        ratio = (new_value - value) / (length * slope) if np.isfinite(gradient).all() else -np.inf
        negligible = trial == 0 and length * slope < TOLERANCE and ratio > -np.inf
        if ratio >= _STEP_RULE_MARGIN or negligible:
            accepted, short = (candidate, float(new_value), gradient), length
            if trial == 0 or ratio <= 1 - _STEP_RULE_MARGIN:
                break
        else:
            long = length
        length = (short + long) / 2
    return accepted


def climb(
    objective: Objective,
    curvature: Curvature,
    start: np.ndarray,
    box: Box,
    visited: Callable[[np.ndarray], bool] = lambda point: False,
    tolerance: float = TOLERANCE,
    least_gain: float = -np.inf,
    most_steps: int | None = None,
) -> Ascent:
    """Step along curvature⁻¹ gradient until the top is reached, or would be one already `visited`.

    The search also ends when its last ten steps together gained less than `least_gain`.
    """
    point = box.clip(start)
    first, gradient = objective(point)
    value, remaining, iteration = float(first), np.inf, 0
    if not np.isfinite(gradient).all() or not np.isfinite(value):
        return Ascent(point, -np.inf, remaining, 0)
    recent = deque([-np.inf] * _PATIENCE, _PATIENCE)
    for iteration in range(most_steps or _MOST_ITERATIONS):  # noqa: B007
        matrix = curvature(point, gradient)
        if not np.isfinite(matrix).all():
            break
        direction = direction_at(point, gradient, matrix, box)
        remaining = float(direction @ gradient)
        if remaining < tolerance or visited(point + direction):
            break
        if (moved := _step(objective, point, value, direction, remaining, box)) is None:
            break
        stalled = remaining > 1e3 * TOLERANCE and 0 < moved[1] - value < 1e-9 * remaining
        recent.append(value)
        point, value, gradient = moved
        if stalled or value - recent[0] < least_gain:
            break
    return Ascent(point, value, remaining, iteration)


def differenced_hessian(objective: Objective, box: Box) -> Curvature:
    """Return minus the Hessian, from one-sided differences of the exact gradient."""

    def curvature(point: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        steps = 1e-7 * (np.abs(point) + 0.01)
        steps = np.where(point + steps > box.upper, -steps, steps)
        matrix = (gradient - objective(point + np.diag(steps))[1]) / steps[:, None]
        return (matrix + matrix.T) / 2

    return curvature


def _updated_near_a_top(
    matrix: np.ndarray, step: np.ndarray, fall: np.ndarray
) -> np.ndarray | None:
    """Return BFGS's update for this fall of the gradient, if the step was short and bent as expected."""
    expected = matrix @ step
    bend = step @ expected
    if not (bend < _SHORT_STEP and bend / _SURPRISE < step @ fall < bend * _SURPRISE):
        return None
    # Away from a top, a rough matrix could lead to another one.
    _, is_not_concave = lapack.dpotrf(matrix[step != 0][:, step != 0])
    gained, lost = (np.outer(x, x / (step @ x)) for x in (fall, expected))
    return None if is_not_concave else matrix + gained - lost


class UpdatedHessian:
    """Minus the Hessian along one search. Near the top it is updated, which needs no gradients."""

    def __init__(self, objective: Objective, box: Box) -> None:
        self._afresh = differenced_hessian(objective, box)
        self._last: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def __call__(self, point: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        matrix = None
        if self._last is not None:
            last_point, last_gradient, last_matrix = self._last
            matrix = _updated_near_a_top(last_matrix, point - last_point, last_gradient - gradient)
        if matrix is None:
            matrix = self._afresh(point, gradient)
        self._last = point, gradient, matrix
        return matrix


def _inverse_curvatures(
    objective: Objective, points: np.ndarray, gradients: np.ndarray
) -> np.ndarray:
    """Return the inverse of minus the Hessian at each point, made positive definite."""
    count, size = points.shape
    steps = 1e-6 * (np.abs(points) + 0.01)[..., None]
    nearby = objective((points[:, None] + steps * np.eye(size)).reshape(-1, size))[1]
    matrices = np.nan_to_num((gradients[:, None] - nearby.reshape(count, size, size)) / steps)
    values, axes = np.linalg.eigh(matrices / 2 + matrices.mT / 2)
    return axes / np.maximum(np.abs(values), _FLATTEST)[:, None] @ axes.mT


def _bfgs_update(inverses: np.ndarray, steps: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Return the inverse curvatures that suit these steps and the falls of the gradient on them."""
    bends = (steps * changes).sum(axis=1)
    # Where the density is not concave along the step, the matrix stays.
    scaled = np.where(bends > 1e-12, 1 / bends, 0.0)[:, None, None] * steps[..., None]
    turn = np.eye(steps.shape[1]) - scaled * changes[:, None]
    return turn @ inverses @ turn.mT + scaled * steps[:, None]


def climb_together(
    objective: Objective,
    starts: np.ndarray,
    box: Box,
    visited: Callable[[np.ndarray], np.ndarray],
    most_steps: int,
) -> np.ndarray:
    """Take BFGS steps from all starts at once, and return where those end that `visited` never flags.

    Each step is one call for all the searches, so many cost little more than one. The ends are
    rough, and the highest comes first.
    """
    points = box.clip(starts)
    values, gradients = objective(points)
    is_finite = np.isfinite(values + gradients.sum(axis=1))
    points, values, gradients = points[is_finite], values[is_finite], gradients[is_finite]
    if not len(points):
        return points
    inverses, lengths = _inverse_curvatures(objective, points, gradients), np.ones(len(points))
    is_new, is_moving = np.ones((2, len(points)), dtype=bool)
    for _ in range(most_steps):
        directions = (inverses @ gradients[..., None])[..., 0]
        is_new &= ~visited(points + directions)
        is_moving &= is_new & ((directions * gradients).sum(axis=1) > _ROUGHLY)
        if not len(rows := np.flatnonzero(is_moving)):
            break
        lengths = np.minimum(lengths, _LONGEST_STEP / np.abs(directions).max(axis=1))
        trials = box.clip(points[rows] + lengths[rows, None] * directions[rows])
        new_values, new_gradients = objective(trials)
        is_better = (new_values > values[rows]) & np.isfinite(new_gradients).all(axis=1)
        lengths[rows] = np.where(is_better, 1.0, lengths[rows] / 4)
        rows, trials, new_gradients = rows[is_better], trials[is_better], new_gradients[is_better]
        steps, changes = trials - points[rows], gradients[rows] - new_gradients
        inverses[rows] = _bfgs_update(inverses[rows], steps, changes)
        points[rows], values[rows], gradients[rows] = trials, new_values[is_better], new_gradients
    return points[is_new][np.argsort(-values[is_new])]


def quasi_newton(objective: Objective, start: np.ndarray, units: np.ndarray, box: Box) -> Ascent:
    """Maximise by L-BFGS-B, which copes with kinks, on coordinates measured in `units`."""

    def loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(box.clip(scaled * units))
        if np.isfinite(value) and np.isfinite(gradient).all():
            return -float(value), -gradient * units
        return 1e30, np.zeros(len(scaled))

    result = optimize.minimize(
        loss,
        start / units,
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(box.lower / units, box.upper / units),
        options={"ftol": 1e-14, "gtol": 1e-7, "maxiter": 2000, "maxcor": 30},
    )
    point = np.select(
        [result.x <= box.lower / units, result.x >= box.upper / units], list(box), result.x * units
    )
    return Ascent(point, -float(result.fun), np.inf, result.nit)
