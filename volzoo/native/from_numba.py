"""Call a kernel from Numba code, by its address."""

from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from volzoo.native import emit

padded = numba.njit(emit.padded)


@intrinsic
def call_kernel(
    typing: Any, address: Any, length: Any, scalars: Any, series: Any, scalars_out: Any, out: Any
) -> Any:
    """Run a kernel on contiguous arrays, laid out as `emit` describes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = [
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(signature.args[2:], arguments[2:], strict=True)
        ]
        integer = ir.IntType(64)
        kind = ir.FunctionType(integer, [integer, *[pointers[0].type] * 4])
        function = builder.inttoptr(arguments[0], kind.as_pointer())
        return builder.call(function, [arguments[1], *pointers])

    return numba.int64(numba.int64, numba.int64, scalars, series, scalars_out, out), generate
