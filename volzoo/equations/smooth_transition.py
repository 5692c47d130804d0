"""The smooth-transition autoregression, for a series or for a log-variance."""

from typing import Any

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.recursions import Tensors


def smooth_transition(
    values: Tensors, history: Any, driver: Any, used: Any = 1
) -> tuple[TensorVariable, TensorVariable]:
    """Return the conditional mean and the second regime's weight.

    `history` holds the lags along its first axis, and `used` flags the terms that count.
    """
    weight = pt.sigmoid(values["gamma"] * (driver - values["threshold"]))
    regimes = [pt.switch(used, values[name], 0.0) for name in ("theta1", "theta2")]
    lagged = range(1, values["theta1"].type.shape[-1])
    first, second = (
        pt.add(x[..., 0], *(x[..., i] * history[i - 1] for i in lagged)) for x in regimes
    )
    return first + weight * second, weight
