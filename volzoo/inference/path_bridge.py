"""Hand nutpie a kernel whose variables are a point and whole series."""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic
from nutpie.compile_pymc import CompiledPyMCModel

from volzoo.inference.nutpie_bridge import callback_model
from volzoo.native.from_numba import call_kernel, padded
from volzoo.native.kernel import Kernel
from volzoo.native.machine import compiled_once

_DOUBLES = types.CPointer(types.float64)
_DIVERGENT, _FATAL = 3, -1


@intrinsic
def _pointer(typing: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(_DOUBLES))

    return _DOUBLES(types.int64), generate


def _density(total: int, position: Any, slopes: Any, logp: Any, data: Any) -> int:
    address, length, template, count, series, rows, size = numba.carray(data, 7)
    point, gradient = numba.carray(position, total), numba.carray(slopes, total)
    free, stride = (total - size) // length, padded(length)
    scalars, results = numba.carray(_pointer(template), count).copy(), np.empty(size + 1)
    packed, out = np.empty((rows, stride)), np.empty((free, stride))
    constants = numba.carray(_pointer(series), (rows, stride))
    for row in range(rows):
        source = point[size + row * length :] if row < free else constants[row]
        for t in range(length):
            packed[row, t] = source[t]
        packed[row, length:] = 0.0
    scalars[:size] = point[:size]
    if call_kernel(address, length, scalars, packed, results, out):
        return _FATAL
    logp[0], gradient[:size] = results[0], results[1:]
    for row in range(free):
        target = gradient[size + row * length :]
        for t in range(length):
            target[t] = out[row, t]
    # A slope that is not finite, anywhere in a series, reaches the parameters' slopes too.
    return 0 if np.isfinite(results).all() else _DIVERGENT


@compiled_once
def _callback() -> Any:
    signature = types.int64(types.int64, _DOUBLES, _DOUBLES, _DOUBLES, types.CPointer(types.int64))
    return numba.cfunc(signature, cache=True)(_density)


def path_model(
    kernel: Kernel, inputs: Sequence[np.ndarray], start: Callable[[Any], np.ndarray], whole: bool
) -> CompiledPyMCModel:
    """Return a model over the kernel's first input, and over the series that it differentiates.

    Unless they are kept `whole`, draws hold only the former.
    """
    (size,), (length, scalars, series) = kernel.inputs.slots[0].shape, kernel.pack(inputs)
    fields = [kernel.code.address, length, scalars.ctypes.data, scalars.size, series.ctypes.data]
    total = size + length * kernel.outputs.series
    fields += [kernel.inputs.series, size]
    return callback_model(
        _callback().address, fields, [scalars, series], start, total, total if whole else size
    )
