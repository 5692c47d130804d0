"""Compile LLVM IR for this processor and keep it loaded."""

import hashlib
import inspect
import sys
from functools import cache
from typing import Any, NamedTuple

import llvmlite.binding as llvm

# LLVM's global context serves Numba too, and is not thread-safe.
from numba.core.compiler_lock import global_compiler_lock

from volzoo.native.cache import keep, recall


class Loaded(NamedTuple):
    """A function in memory. Code compiled by Numba can call it as `symbol`."""

    address: int
    symbol: str
    engine: Any


def _target() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_default_triple().create_target_machine(
        cpu=llvm.get_host_cpu_name(),
        features=llvm.get_host_cpu_features().flatten(),
        opt=2,
        jit=True,
    )


def _compiled(source: str, target: Any) -> bytes:
    module = llvm.parse_assembly(source)
    module.triple, module.data_layout = target.triple, str(target.target_data)
    module.verify()
    passes = llvm.create_new_module_pass_manager()
    passes.add_always_inliner_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.add_loop_rotate_pass()
    passes.run(module, llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options()))
    return target.emit_object(module)


@cache
def _toolchain() -> str:
    """Describe everything besides a module's source that its machine code depends on."""
    processor = (
        llvm.get_default_triple(),
        llvm.get_host_cpu_name(),
        llvm.get_host_cpu_features().flatten(),
    )
    return repr((llvm.llvm_version_info, processor, inspect.getsource(sys.modules[__name__])))


@cache
def load(source: str, function: str = "kernel") -> Loaded:
    """Compile a module, unless the disk has it, and return one of its functions."""
    with global_compiler_lock:
        target, key = _target(), hashlib.sha256((_toolchain() + source).encode()).hexdigest()
        if (code := recall(key)) is None:
            keep(key, code := _compiled(source, target))
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target)
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        address = engine.get_function_address(function)
        symbol = f"volzoo_{hashlib.sha256(source.encode()).hexdigest()}"
        llvm.add_symbol(symbol, address)
    return Loaded(address, symbol, (engine, code))
