"""Hand a native kernel to nutpie, so that no Python runs between two gradients."""

from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from nutpie.compile_pymc import CompiledPyMCModel

from volzoo.native.kernel import Kernel
from volzoo.native.machine import load

# nutpie's two callbacks. `data` holds the kernel, the series' length, the packed scalars, their
# count and the packed series. A positive status tells nutpie to treat the point as divergent.
_CALLBACKS = """
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)

define i64 @density(i64 %size, ptr %point, ptr %gradient, ptr %logp, ptr %data) {
entry:
  %fields = load {ptr, i64, ptr, i64, ptr}, ptr %data
  %kernel = extractvalue {ptr, i64, ptr, i64, ptr} %fields, 0
  %length = extractvalue {ptr, i64, ptr, i64, ptr} %fields, 1
  %template = extractvalue {ptr, i64, ptr, i64, ptr} %fields, 2
  %count = extractvalue {ptr, i64, ptr, i64, ptr} %fields, 3
  %series = extractvalue {ptr, i64, ptr, i64, ptr} %fields, 4
  %scalars = alloca double, i64 %count
  %outputs = add i64 %size, 1
  %results = alloca double, i64 %outputs
  %all_bytes = mul i64 %count, 8
  %point_bytes = mul i64 %size, 8
  call void @llvm.memcpy.p0.p0.i64(ptr %scalars, ptr %template, i64 %all_bytes, i1 0)
  call void @llvm.memcpy.p0.p0.i64(ptr %scalars, ptr %point, i64 %point_bytes, i1 0)
  %failed = call i64 %kernel(i64 %length, ptr %scalars, ptr %series, ptr %results, ptr null)
  %slopes = getelementptr double, ptr %results, i64 1
  call void @llvm.memcpy.p0.p0.i64(ptr %logp, ptr %results, i64 8, i1 0)
  call void @llvm.memcpy.p0.p0.i64(ptr %gradient, ptr %slopes, i64 %point_bytes, i1 0)
  %no_memory = icmp ne i64 %failed, 0
  br i1 %no_memory, label %fatal, label %check
check:
  %i = phi i64 [0, %entry], [%next, %finite]
  %cell = getelementptr double, ptr %results, i64 %i
  %value = load double, ptr %cell
  %zero = fsub double %value, %value
  %is_finite = fcmp oeq double %zero, 0.0
  br i1 %is_finite, label %finite, label %divergent
finite:
  %next = add i64 %i, 1
  %more = icmp ult i64 %next, %outputs
  br i1 %more, label %check, label %done
done:
  ret i64 0
divergent:
  ret i64 3
fatal:
  ret i64 -1
}

define i64 @expand(i64 %size, i64 %expanded, ptr %point, ptr %out, ptr %data) {
  %bytes = mul i64 %expanded, 8
  call void @llvm.memcpy.p0.p0.i64(ptr %out, ptr %point, i64 %bytes, i1 0)
  ret i64 0
}
"""


def nutpie_model(
    kernel: Kernel, inputs: Sequence[np.ndarray], initial_point: Callable[[Any], np.ndarray]
) -> CompiledPyMCModel:
    """Return a model whose only variable, `point`, is the kernel's first input."""
    (size,) = kernel.inputs.slots[0].shape
    length, scalars, series = kernel.pack([np.zeros(size), *inputs])
    fields = [kernel.code.address, length, scalars.ctypes.data, scalars.size, series.ctypes.data]
    address = load(_CALLBACKS, "density").address
    return callback_model(address, fields, [scalars, series], initial_point, size, size)


def callback_model(
    address: int,
    fields: list[int],
    arrays: list[np.ndarray],
    initial_point: Callable[[Any], np.ndarray],
    size: int,
    kept: int,
) -> CompiledPyMCModel:
    """Return a model of `size` numbers, of which draws hold the first `kept`.

    The density at `address` gets the `fields`, which may point into the `arrays`.
    """
    return CompiledPyMCModel(
        dims={"point": ("coordinate" if kept < size else "unconstrained_parameter",)},
        compiled_logp_func=SimpleNamespace(address=address),
        compiled_expand_func=SimpleNamespace(address=load(_CALLBACKS, "expand").address),
        initial_point_func=initial_point,
        shared_data={str(i): x for i, x in enumerate(arrays)},
        shared_var_keys={},
        user_data=np.array(fields, dtype=np.uint64),
        n_expanded=kept,
        shape_info=(["point"], [slice(0, kept)], [(kept,)]),
        logp_func=None,
        expand_func=None,
        _n_dim=size,
        _shapes={"point": (kept,)},
        _coords={"unconstrained_parameter": pd.RangeIndex(size), "coordinate": pd.RangeIndex(kept)},
    )
