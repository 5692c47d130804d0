"""A type for Numba's loops that keeps `LANES` numbers in one register, as a small array would not."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from volzoo.native.vector_math import LANES

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LaneVector(types.Type):
    def __init__(self) -> None:
        super().__init__(name="LaneVector")


_TYPE = _LaneVector()
register_model(_LaneVector)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [arguments[1]])


@intrinsic
def load(_: Any, table: Any, row: Any) -> Any:
    """Return a row of a contiguous table that has `LANES` columns."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _TYPE(table, types.intp), code


@intrinsic
def store(_: Any, table: Any, row: Any, vector: Any) -> Any:
    """Write a row of such a table."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(table, types.intp, _TYPE), code


@intrinsic
def sqrt(_: Any, vector: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, name = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.sqrt.v{LANES}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    return _TYPE(_TYPE), code


def _define(operation: Any, instruction: str) -> None:
    @type_callable(operation)
    def typer(_: Any) -> Any:
        return lambda left, right: _TYPE if left == right == _TYPE else None

    @lower_builtin(operation, _TYPE, _TYPE)
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=("contract",))


_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
