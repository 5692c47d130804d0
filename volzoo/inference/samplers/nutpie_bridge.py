"""Hand a density to nutpie: as machine code, so that no Python runs between two gradients.

That goes through nutpie's own class for PyMC models, which may change. It is tried on a small
density first, and if that fails, nutpie's public route for Python functions serves instead.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from volzoo.base.errors import warn
from volzoo.compat.nutpie import Start, imported_nutpie, model_from_addresses
from volzoo.native.compiler import Function, compile_gradient
from volzoo.native.kernel import Kernel
from volzoo.native.machine import compiled_once, load

_POINTERS = ("kernel", "constants", "template", "given")
_FIELDS = (*_POINTERS, "length", "count", "all", "stride", "small", "free")
# nutpie's two callbacks. `data` holds the fields above, and then the length of each free series.
# The point has the `small` variables first, then those series. A positive status tells nutpie to
# treat the point as divergent.
_CALLBACKS = """
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)
declare ptr @malloc(i64)
declare void @free(ptr)

define internal void @copy(ptr %to, ptr %from, i64 %count) {
  %bytes = mul i64 %count, 8
  call void @llvm.memcpy.p0.p0.i64(ptr %to, ptr %from, i64 %bytes, i1 0)
  ret void
}

define internal void @copy_series(ptr %flat, ptr %rows, ptr %lengths, i64 %free, i64 %stride, i1 %in) {
entry:
  br label %loop
loop:
  %i = phi i64 [0, %entry], [%next, %loop]
  %piece = phi ptr [%flat, %entry], [%following, %loop]
  %cell = getelementptr i64, ptr %lengths, i64 %i
  %length = load i64, ptr %cell
  %start = mul i64 %i, %stride
  %row = getelementptr double, ptr %rows, i64 %start
  %to = select i1 %in, ptr %row, ptr %piece
  %from = select i1 %in, ptr %piece, ptr %row
  call void @copy(ptr %to, ptr %from, i64 %length)
  %following = getelementptr double, ptr %piece, i64 %length
  %next = add i64 %i, 1
  %more = icmp ult i64 %next, %free
  br i1 %more, label %loop, label %done
done:
  ret void
}

define i64 @density(i64 %size, ptr %point, ptr %gradient, ptr %logp, ptr %data) {
entry:
FIELDS
  %scalars = alloca double, i64 %count
  %outputs = add i64 %small, 1
  %results = alloca double, i64 %outputs
  call void @copy(ptr %scalars, ptr %template, i64 %count)
  call void @copy(ptr %scalars, ptr %point, i64 %small)
  %no_series = icmp eq i64 %free, 0
  br i1 %no_series, label %plain, label %allocate
plain:
  %plain_status = call i64 %kernel(
    i64 %length, ptr %scalars, ptr %given, ptr %results, ptr null, ptr %constants)
  br label %called
allocate:
  %free_cells = mul i64 %free, %stride
  %cells = add i64 %all, %free_cells
  %bytes = mul i64 %cells, 8
  %series = call ptr @malloc(i64 %bytes)
  %none = icmp eq ptr %series, null
  br i1 %none, label %fatal, label %with_series
with_series:
  %slopes_out = getelementptr double, ptr %series, i64 %all
  %paths = getelementptr double, ptr %point, i64 %small
  %path_slopes = getelementptr double, ptr %gradient, i64 %small
  call void @copy(ptr %series, ptr %given, i64 %all)
  call void @copy_series(ptr %paths, ptr %series, ptr %lengths, i64 %free, i64 %stride, i1 1)
  %status = call i64 %kernel(
    i64 %length, ptr %scalars, ptr %series, ptr %results, ptr %slopes_out, ptr %constants)
  call void @copy_series(ptr %path_slopes, ptr %slopes_out, ptr %lengths, i64 %free, i64 %stride, i1 0)
  call void @free(ptr %series)
  br label %called
called:
  %failed = phi i64 [%plain_status, %plain], [%status, %with_series]
  %slopes = getelementptr double, ptr %results, i64 1
  call void @copy(ptr %logp, ptr %results, i64 1)
  call void @copy(ptr %gradient, ptr %slopes, i64 %small)
  %no_memory = icmp ne i64 %failed, 0
  br i1 %no_memory, label %fatal, label %check
check:
  %i = phi i64 [0, %called], [%next, %finite]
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
  call void @copy(ptr %out, ptr %point, i64 %expanded)
  ret i64 0
}
""".replace(
    "FIELDS",
    "".join(
        f"  %{name}_cell = getelementptr i64, ptr %data, i64 {i}\n"
        f"  %{name} = load {'ptr' if name in _POINTERS else 'i64'}, ptr %{name}_cell\n"
        for i, name in enumerate(_FIELDS)
    )
    + f"  %lengths = getelementptr i64, ptr %data, i64 {len(_FIELDS)}",
)


def _in_machine_code(
    kernel: Kernel, arguments: Sequence[np.ndarray], start: Start, size: int, kept: int
) -> Any:
    length, scalars, series = kernel.pack(arguments)
    free = [x for x in kernel.outputs.slots if x.over_time]
    lengths = [length + slot.extent for slot in free for _ in range(math.prod(slot.shape))]
    blocks = {"constants": kernel.code.constants, "scalars": scalars, "series": series}
    fields = [kernel.code.address, *(block.ctypes.data for block in blocks.values())]
    fields += [length, scalars.size, series.size, series.shape[-1]]
    fields += [size - sum(lengths), len(lengths), *lengths]
    density, expand = (load(_CALLBACKS, name).address for name in ("density", "expand"))
    user_data = np.array(fields, dtype=np.uint64)
    return model_from_addresses(density, expand, user_data, blocks, start, size, kept)


@compiled_once
def _bridge_works() -> bool:
    nutpie = imported_nutpie()
    point = pt.vector(shape=(1,))
    kernel: Any = compile_gradient([point], -(point**2).sum())
    try:
        model = _in_machine_code(kernel, [np.zeros(1)], lambda _: np.ones(1), 1, 1)
        tried = nutpie.sample(model, draws=2, tune=1, chains=1, seed=1, progress_bar=False)
        np.testing.assert_allclose(
            tried["sample_stats"]["logp"], -(tried["posterior"]["point"][..., 0] ** 2)
        )
    except Exception as error:
        warn(
            f"nutpie {nutpie.__version__} does not take volzoo's machine code ({error!r}), so "
            "sampling goes through Python, which is slower. Upgrading volzoo may mend that.",
            UserWarning,
        )
        return False
    return True


def _in_python(
    function: Function, arguments: Sequence[np.ndarray], start: Start, size: int, kept: int
) -> Any:
    imported_nutpie()
    from nutpie.compiled_pyfunc import from_pyfunc

    def make_density() -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        axes: list[Any] = [0] * len(arguments)
        if isinstance(function, Kernel):
            axes = [x.axis for x in function.arguments[1:] if x.over_time]
        free = list(zip(arguments[1:], axes, strict=False)) if size > len(arguments[0]) else []

        def density(point: np.ndarray) -> tuple[float, np.ndarray]:
            given, end = [point[: len(arguments[0])]], len(arguments[0])
            for like, axis in free:
                if end < size:
                    rows = point[end : (end := end + like.size)]
                    given.append(
                        np.moveaxis(rows.reshape(np.moveaxis(like, axis, -1).shape), -1, axis)
                    )
            value, small, *paths = function(*given, *arguments[len(given) :])
            rows_of = [
                np.moveaxis(x, axis, -1).ravel() for x, axis in zip(paths, axes, strict=False)
            ]
            return float(value), np.concatenate([small, *rows_of])

        return density

    return from_pyfunc(
        size,
        make_density,
        lambda *_: lambda point: {"point": np.array(point[:kept])},
        [np.dtype("float64")],
        [(kept,)],
        ["point"],
        make_initial_point_fn=start,
    )


def nutpie_model(
    function: Function, arguments: Sequence[np.ndarray], start: Start, kept: int | None = None
) -> Any:
    """Return a model whose one variable, `point`, joins the arguments that have a gradient.

    Those are the first, a vector, and perhaps some series after it, each with its time last. Draws
    hold the first `kept` numbers, or all.
    """
    size = len(start(0))
    native = isinstance(function, Kernel) and _bridge_works()
    route: Any = _in_machine_code if native else _in_python
    return route(function, arguments, start, size, kept or size)
