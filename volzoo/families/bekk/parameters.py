"""BEKK's parameters, kept where the process is stationary and each matrix has one sign."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from volzoo.native.array_ops import too_large_to_unroll
from volzoo.parameters import POSITIVE, REAL, Interval, Known, Parameter
from volzoo.parameters.correlation import correlation_parameter
from volzoo.parameters.radius import WithinRadius

# What each matrix's square adds to the persistence, in the order in which they are placed.
WEIGHTS = {"g": 1.0, "a": 1.0, "b": 0.5}
# For each, the prior's mean and sd on the diagonal, where a search starts, and its radius's knee.
_FORMS = {
    "g": (0.85, 0.25, 0.94, 0.993),
    "a": (0.25, 0.25, 0.25, 0.97),
    "b": (0.2, 0.25, 0.15, 0.9),
}
_OFF_DIAGONAL, _MOST_UNROLLED, _SQUARINGS = 0.4, 3, 32


def _acting_on_triangles(matrix: Any, assets: int) -> Any:
    """Return the matrix that takes the lower triangle of a symmetric H to that of M' H M."""
    rows, columns = np.tril_indices(assets)
    first, second = matrix.T[rows], matrix.T[columns]
    return (
        first[:, rows] * second[:, columns]
        + (rows != columns) * first[:, columns] * second[:, rows]
    )


def _radius(name: str, assets: int, known: Known, value: Any) -> Any:
    """Return the s at which this matrix over s, with those placed so far, has a persistence of one."""
    value = too_large_to_unroll(value) if assets > _MOST_UNROLLED else value
    step, eye = (
        WEIGHTS[name] * _acting_on_triangles(value, assets),
        np.eye(assets * (assets + 1) // 2),
    )
    if others := [k for k in WEIGHTS if k in known and k != name]:
        taken = sum(WEIGHTS[k] * _acting_on_triangles(known[k], assets) for k in others)
        step = pt.linalg.solve(eye - taken, step)
    # The largest eigenvalue is real, so after this shift no other has its size. A high power is then
    # its projector, which gives both the eigenvalue and its gradient.
    power = disconnected_grad(step) + eye
    for _ in range(_SQUARINGS // 2):
        power = power * (1 / pt.abs(power).sum())
        power = (square := power @ power) @ square
    return pt.sqrt(pt.abs((step * power.T).sum() / (eye * power).sum()) + 1e-300)


def _bounds(name: str, names: Sequence[str], known: Known) -> tuple[Any, Any]:
    least = {k: known.get(k, np.maximum(known.limits[k][0], 0.0)) for k in names if k != name}
    room = 1 - sum(WEIGHTS[k] * x**2 for k, x in least.items())
    return 0.0, pt.sqrt(pt.as_tensor(room) / WEIGHTS[name])


def intercept(assets: int) -> list[Parameter]:
    """Declare Ω by its diagonal and its correlation."""

    def unit(known: Known) -> Any:
        return known["y_sd"] ** 2

    prior, dims = pm.HalfNormal.dist(0.5), {"asset": assets}
    omega = Parameter("omega", POSITIVE, prior, "positive", 0.05, dims, unit=unit)
    return [omega, correlation_parameter("omega_correlation", assets, 2.0)]


def _full(name: str, assets: int, stationary: bool) -> Parameter:
    (mean, sd, start, knee), eye = _FORMS[name], np.eye(assets)
    first = start * eye
    first[0, 0] = np.log(start) if stationary else start
    return Parameter(
        name,
        WithinRadius(partial(_radius, name, assets), knee, positive_corner=True)
        if stationary
        else REAL,
        pm.Normal.dist(mean * eye, np.where(eye, sd, _OFF_DIAGONAL / assets)),
        "such that the process is stationary, with a first element that is not negative",
        first,
        {"asset": assets, "other_asset": assets},
        stage=list(WEIGHTS).index(name),
        unit=lambda known: known["y_sd"] / known["y_sd"][:, None],
        spread=0.01 if name == "g" else 0.04,
    )


def coefficients(kind: str, names: Sequence[str], assets: int, stationary: bool) -> list[Parameter]:
    """Declare `a`, `g` and any `b`. Unless `stationary`, their region is left to the user's priors."""
    if kind == "full":
        return [_full(name, assets, stationary) for name in sorted(names)]
    return [
        Parameter(
            name,
            Interval(partial(_bounds, name, names), closed=True) if stationary else REAL,
            pm.Uniform.dist(0, WEIGHTS[name] ** -0.5),
            "non-negative, with a² + g² + b² / 2 below one",
            0.94 if name == "g" else 0.7,
            {"asset": assets} if kind == "diagonal" else {},
            stage=list(WEIGHTS).index(name),
        )
        for name in sorted(names)
    ]
