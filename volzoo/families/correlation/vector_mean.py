"""The other assets' lags in the mean: a vector autoregression, or a vector moving average."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.core.family import Arrays
from volzoo.equations.base import lag_dims
from volzoo.families.correlation.moving_average import MovingAverage, MovingAverageMean
from volzoo.native.array_ops import ArrayFunction
from volzoo.parameters import Known, Parameter
from volzoo.parameters.radius import WithinRadius
from volzoo.recursions import Tensors

if TYPE_CHECKING:
    from volzoo.families.correlation.family import CorrelationFamily

PRIOR_SD = 0.5


@dataclass(frozen=True)
class _LargestRoot(ArrayFunction):
    """The spectral radius of the companion matrix of coefficients by asset, other asset and lag."""

    def _companion(self, coefficients: np.ndarray) -> np.ndarray:
        top = np.nan_to_num(coefficients, posinf=1e9, neginf=-1e9).mT.reshape(len(coefficients), -1)
        return np.vstack([top, np.eye(top.shape[1])[: -len(top)]])

    def shapes(self, *shapes: Any) -> list[Any]:
        return [()]

    def forward(self, *arrays: np.ndarray) -> Sequence[Any]:
        return [np.abs(np.linalg.eigvals(self._companion(arrays[0]))).max()]

    def backward(
        self, arrays: Sequence[np.ndarray], gradients: Sequence[np.ndarray]
    ) -> Sequence[Any]:
        if not gradients[0]:
            return [np.zeros_like(arrays[0])]
        assets = len(arrays[0])
        roots, vectors = np.linalg.eig(self._companion(arrays[0]))
        place = np.abs(roots).argmax()
        root, left, right = roots[place], np.linalg.pinv(vectors)[place], vectors[:, place]
        d_top = (np.outer(left[:assets], right) * np.abs(root) / root).real
        return [gradients[0] * d_top.reshape(assets, -1, assets).mT]


def lag_coefficients(assets: int, order: int) -> Parameter:
    """Declare `var`, whose rows are the assets explained and whose columns those that lead them."""

    def radius(known: Known, value: Any) -> Any:
        return _LargestRoot()(value if order > 1 else value[..., None])[0]

    def unit(known: Known) -> Any:
        ratios = known["y_sd"][:, None] / known["y_sd"]
        return pt.expand_dims(ratios, -1) if order > 1 else ratios

    return Parameter(
        "var",
        WithinRadius(radius, knee=0.9, powers=np.arange(1.0, order + 1)),
        pm.Normal.dist(0, PRIOR_SD / np.sqrt(assets * order)),
        "stationary",
        dims={"asset": assets, "other_asset": assets, **lag_dims("var", order)},
        unit=unit,
        spread=0.02,
    )


def moving_average_coefficients(assets: int) -> Parameter:
    """Declare `vma`, which is arranged as `var` is."""
    return replace(lag_coefficients(assets, 1), name="vma", rule="invertible")


def _lag_matrices(values: Mapping[str, Any], order: int) -> list[Any]:
    return [values["var"][..., lag] if order > 1 else values["var"] for lag in range(order)]


def _autoregression(
    values: Mapping[str, Any], order: int, y: Any, fitted: Any, library: Any = np
) -> Any:
    """Return Σ `var`ₗ yₜ₋ₗ for each period. Before the first, y is at the mean of `fitted`."""
    if not order:
        return 0
    past = library.concatenate([fitted.mean(axis=0)[None]] * order + [y[:-1]])
    matrices = enumerate(_lag_matrices(values, order))
    return sum(past[order - 1 - lag : -lag or None] @ x.mT for lag, x in matrices)


def _moving_average(family: CorrelationFamily, values: Arrays, y: np.ndarray) -> np.ndarray:
    return MovingAverage(y, family.closed).means(values["vma"], values.get("mu", 0.0))


def of_the_past(family: CorrelationFamily, values: Arrays, y: np.ndarray, fitted: Any) -> Any:
    """Return the part of each period's mean that the assets' lags give."""
    if family.vma:
        return _moving_average(family, values, y)[:, :-1]
    return _autoregression(values, family.var, y, fitted)


def as_a_graph(family: CorrelationFamily, values: Tensors, y: TensorVariable) -> Any:
    if family.vma:
        mu = values.get("mu", 0.0) + np.zeros(family.assets)
        return MovingAverageMean(family.closed)(values["vma"], mu, y)[0]
    return _autoregression(values, family.var, y, y, pt)


def _memory(family: CorrelationFamily, lags: np.ndarray, next_mean: Any, count: int) -> Arrays:
    if family.vma:
        return {"lagged_mean": np.broadcast_to(next_mean, (count, family.assets))}
    return {"lags": np.broadcast_to(lags, (count, *lags.shape))} if family.var else {}


def first_memory(family: CorrelationFamily, y: np.ndarray, count: int) -> Arrays:
    """Return the vector mean's part of the first state, for so many draws."""
    return _memory(family, np.tile(y.mean(axis=0), (family.var, 1)), 0.0, count)


def last_memory(family: CorrelationFamily, values: Arrays, y: np.ndarray, count: int) -> Arrays:
    next_mean = _moving_average(family, values, y)[:, -1] if family.vma else 0.0
    return _memory(family, y[len(y) - family.var :], next_mean, count)


def add_to_paths(family: CorrelationFamily, paths: Arrays, values: Arrays, state: Arrays) -> None:
    """Add the vector mean to the margins' `y` and `mean`. Each state may have several paths."""
    if not (family.var or family.vma):
        return
    starts = len(state["level_0"])
    y, mean = (paths[k].reshape(starts, -1, *paths[k].shape[1:]) for k in ("y", "mean"))
    if family.vma:
        lagged = np.empty_like(y)
        lagged[:, :, 0] = state["lagged_mean"][:, None]
        lagged[:, :, 1:] = (y - mean)[:, :, :-1] @ values["vma"].mT
        y += lagged
        mean += lagged
        return
    past = list(state["lags"].swapaxes(0, 1)[:, :, None])
    for t in range(y.shape[2]):
        pairs = zip(_lag_matrices(values, family.var), reversed(past), strict=False)
        today = sum(earlier @ x[:, 0].mT for x, earlier in pairs)
        y[:, :, t] += today
        mean[:, :, t] += today
        past.append(y[:, :, t])
