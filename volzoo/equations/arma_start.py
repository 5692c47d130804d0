"""Start an ARMA process from its stationary distribution, so that its first observations count in full.

Nothing is known before the sample, so early forecast errors are wider than the shocks, and the
forecasts lean on them differently. Both follow from the Kalman filter, here in the form of Morf,
Sidhu and Kailath (1974), which carries two vectors instead of a covariance matrix.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.recursions import Tensors

# Smaller changes are set to zero, before they become subnormal numbers and slow the processor.
_SETTLED = 1e-30


def _joined(*parts: Any) -> TensorVariable:
    return pt.concatenate(parts, axis=-1)


def _dot(left: Any, right: Any) -> TensorVariable:
    return (left * right).sum(axis=-1, keepdims=True)


def padded(coefficients: TensorVariable, size: int) -> TensorVariable:
    """Return the last axis with zeros added, up to `size`."""
    *batch, count = coefficients.type.shape
    return (
        coefficients if count == size else _joined(coefficients, np.zeros((*batch, size - count)))
    )


def _ar_autocovariances(ar: TensorVariable, count: int) -> TensorVariable:
    """Return lags 0 to `count` of an autoregression, by Durbin and Levinson's recursion in reverse."""
    orders, kept = [ar], 1 - ar[..., -1:] ** 2
    for _ in range(ar.type.shape[-1] - 1):
        head, last = orders[0][..., :-1], orders[0][..., -1:]
        orders.insert(0, (head + last * head[..., ::-1]) / (1 - last**2))
        kept = kept * (1 - orders[0][..., -1:] ** 2)
    latest_first = 1 / kept
    for lag in range(count):
        order = min(lag + 1, len(orders))
        latest_first = _joined(_dot(orders[order - 1], latest_first[..., :order]), latest_first)
    return latest_first[..., ::-1]


def first_state(ar: TensorVariable, ma: TensorVariable, size: int) -> Tensors:
    """Return the filter's first state. `ar` and `ma` have their lags last, and shocks variance one."""
    weights = _joined(np.ones((*ma.type.shape[:-1], 1)), ma)
    order = ma.type.shape[-1]
    pure, lags = _ar_autocovariances(ar, size + order), np.arange(size + 1)
    covariances = _dot(weights, weights) * pure[..., : size + 1]
    for k in range(1, order + 1):
        both_ways = pure[..., lags + k] + pure[..., np.abs(lags - k)]
        covariances = covariances + _dot(weights[..., k:], weights[..., :-k]) * both_ways
    gain = covariances[..., 1:]
    for k in range(1, min(ar.type.shape[-1] + 1, size)):
        gain = gain - ar[..., k - 1 : k] * (covariances[..., np.abs(lags[1:] - k)] * (lags[1:] > k))
    gain = pt.specify_shape(gain, (*ar.type.shape[:-1], size))
    return {"arma_spread": covariances[..., 0], "arma_gain": gain, "arma_change": gain}


def next_state(state: Tensors, ar: TensorVariable) -> Tensors:
    spread, gain, change = (state[f"arma_{x}"] for x in ("spread", "gain", "change"))
    size, first = gain.type.shape[-1], change[..., :1]
    moved = padded(ar, size) * first + (padded(change[..., 1:], size) if size > 1 else 0.0)
    share = first * (1 / spread[..., None])
    following = moved - share * gain
    return {
        # Rounding must not take the forecast error's variance below the shock's.
        "arma_spread": pt.maximum(spread - (share * first)[..., 0], 1 - 1e-6),
        "arma_gain": gain - share * moved,
        "arma_change": pt.switch(pt.abs(following) < _SETTLED, 0.0, following),
    }
