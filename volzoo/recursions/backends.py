"""Run compiled recursions under PyTensor's back ends: Numba calls the kernel, the rest use scan."""

import importlib
from typing import Any

from pytensor.compile.mode import optdb
from pytensor.graph.basic import Apply
from pytensor.graph.rewriting.basic import dfs_rewriter, node_rewriter

from volzoo.base.errors import warn
from volzoo.recursions.ops import LoopOp


@node_rewriter([LoopOp])
def recursion_to_scan(fgraph: Any, node: Apply) -> list[Any]:
    results = node.op.as_scan(*node.inputs)
    return [old.type.filter_variable(new) for old, new in zip(node.outputs, results, strict=True)]


optdb.register(
    "volzoo_recursion_to_scan",
    dfs_rewriter(recursion_to_scan),
    "jax",
    "pytorch",
    "mlx",
    position=-1,
)


try:
    importlib.import_module("volzoo.recursions.for_numba")
except ImportError as error:
    warn(
        f"PyTensor's Numba back end has changed ({error}), so pymc.sample runs volzoo's loops through "
        "Python, which is slower. Upgrading volzoo may mend that.",
        UserWarning,
    )
