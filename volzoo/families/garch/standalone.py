"""A variance recursion for use inside a PyMC model of the user's own."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo import innovations
from volzoo.base.errors import InputError, KeywordError, listed
from volzoo.base.labels import alike, as_pandas, has_labels, in_order
from volzoo.core.data import as_table
from volzoo.equations.base import VarianceEquation
from volzoo.equations.registry import variance_equation
from volzoo.recursions import Tensors, recur


def _static(name: str, value: Any, shape: tuple[int, ...]) -> TensorVariable:
    """Give a tensor the static shape that a compiled step needs."""
    tensor = pt.as_tensor(np.asarray(value) if has_labels(name, value) else value).astype("float64")
    try:
        if tensor.ndim == len(shape):
            return pt.specify_shape(tensor, shape) if shape else tensor
        trailing = shape[len(shape) - tensor.ndim :]
        return (pt.specify_shape(tensor, trailing) if tensor.ndim else tensor) + np.zeros(shape)
    except (ValueError, AssertionError):
        raise InputError(f"{name} must have shape {shape}, not {tensor.type.shape}.") from None


def conditional_variance(
    residuals: Any,
    variance: str | VarianceEquation = "garch",
    *,
    p: int | None = None,
    q: int | None = None,
    dist: str | innovations.Innovations = "normal",
    initial_variance: Any = None,
    **parameters: Any,
) -> TensorVariable:
    """Return the path hₜ of a variance equation as a differentiable PyTensor graph.

    For ``"garch"``, hₜ = `omega` + Σ `alpha` e²ₜ₋ᵢ + Σ `beta` hₜ₋ⱼ. Keeping the parameters in
    their allowed region is left to the caller's priors.

    Parameters
    ----------
    residuals : tensor or array
        The eₜ, with shape (time,) or (time, asset). The number of assets must be static.
    variance : str or VarianceEquation
        "arch", "garch", "gjr", "egarch", "aparch", "tarch", "ts_garch", "narch" or "log_garch".
    p, q : int, optional
        The orders. Coefficients with more than one lag have the lags as their last axis.
    dist : str or Innovations
        The distribution of e / √h, which EGARCH needs for E|z|. Pass its `nu` and `skew` too.
    initial_variance : tensor or number, optional
        h₁. By default every pre-sample term is at its sample mean.
    **parameters
        Each a number or a tensor, shared by the assets or with one entry for each.

    Returns
    -------
    TensorVariable
        With the shape of `residuals`.

    Examples
    --------
    >>> with pm.Model():
    ...     omega, share = pm.HalfNormal("omega"), pm.Beta("share", 2, 8)
    ...     h = vz.conditional_variance(returns, omega=omega, alpha=share, beta=0.99 - share)
    ...     y = pm.Normal("y", 0, h**0.5, observed=returns)
    """
    equation, distribution = variance_equation(variance, p, q), innovations.get(dist)
    assets = None
    if not isinstance(residuals, TensorVariable):
        if has_labels("residuals", residuals := as_pandas("residuals", residuals)):
            table = as_table("residuals", residuals)
            assets = table.columns if residuals.ndim == 2 else None
        residuals = pt.as_tensor(np.asarray(residuals, dtype=float))
    row = residuals.type.shape[1:]
    if residuals.ndim not in (1, 2) or None in row:
        raise InputError(
            f"residuals has shape {residuals.type.shape}. It must be (time,) or (time, asset); fix "
            "the number of assets with pytensor.tensor.specify_shape."
        )
    batch = {"asset": row[0]} if row else {}
    declared = [
        equation.intercept(distribution, batch),
        *equation.coefficients(distribution, batch),
    ]
    shapes = {x.name: x.shape for x in declared} | {x.name: row for x in distribution.parameters()}
    if set(parameters) != set(shapes):
        raise KeywordError(f"This equation takes {listed(shapes)}, not {listed(parameters)}.")
    dims = {x.name: x.dims for x in declared}
    given = parameters | {"initial_variance": initial_variance}
    if assets is None:
        given = alike(given)
    else:
        for name, value in given.items():
            lag_labels = {k: range(1, n + 1) for k, n in dims.get(name, {}).items()}
            given[name] = in_order(name, value, lag_labels | {"asset": assets})
    values = {name: _static(name, given[name], shape) for name, shape in shapes.items()}
    state = equation.presample_state(residuals, values, distribution)
    first = (
        None
        if initial_variance is None
        else _static("initial_variance", given["initial_variance"], row)
    )
    state = equation.started_at(state, first, values["omega"], values)

    def step(row: Tensors, state: Tensors, values: Tensors) -> tuple[Tensors, Tensors]:
        level = values["omega"] + state["level_0"]
        news = equation.news(row["residual"], level, values, distribution)
        return equation.advance(state, level, news, values), {
            "h": equation.scale(level, values) ** 2
        }

    return recur(step, {"residual": residuals}, state, values)[1]["h"]
