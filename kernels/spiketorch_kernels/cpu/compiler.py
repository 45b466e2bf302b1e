"""Compiles a kernel's source with Numba, to an LLVM module that stands on its own."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numba
from llvmlite import binding

from spiketorch_kernels.cpu import primitives


def to_llvm(source: str, dtype: str, symbol: str) -> Any:
    """A module in which `void symbol(int64_t *table)` runs the `kernel` that `source` defines."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set, so no kernel can be compiled; unset it")
    scope = dict(primitives.namespace(dtype))
    exec(compile(source, f"<{symbol}>", "exec"), scope)
    # A new Numba may break the shortcuts in any way. A fault of the kernel's own shows again below.
    with suppress(Exception):
        from spiketorch_kernels.cpu import shortcuts

        with shortcuts.hurried():
            return _module(scope["kernel"], symbol, pipeline_class=shortcuts.LeanPipeline)
    return _module(scope["kernel"], symbol)


def _module(kernel: Any, symbol: str, **options: Any) -> Any:
    signature = numba.void(numba.types.CPointer(numba.int64))
    # Numba's own wrappers call into its run-time library, to report errors that cannot occur.
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    function = numba.njit(signature, error_model="numpy", boundscheck=False, **options)(kernel)
    inner = function.overloads[signature.args].fndesc.llvm_func_name
    module = binding.parse_assembly(function.inspect_llvm(signature.args))
    module.link_in(binding.parse_assembly(_entry(symbol, module.get_function(inner))))
    return module


def _entry(symbol: str, inner: Any) -> str:
    """Calls `inner` as Numba does. Pointers are `ptr` in a new LLVM, and typed in an old one."""
    types = [str(argument.type) for argument in inner.arguments]
    # Calling it in another way than it expects would corrupt memory.
    if len(types) != 3 or not all(each == "ptr" or each.endswith("*") for each in types):
        raise TypeError(f"Numba's functions no longer take three pointers, but {types}")
    result, error, table = types
    return f"""
        declare i32 @"{inner.name}"({result}, {error}, {table})
        define void @{symbol}({table} %table) {{
            %result = alloca {result.removesuffix("*")}
            %error = alloca {error.removesuffix("*")}
            call i32 @"{inner.name}"({result} %result, {error} %error, {table} %table)
            ret void
        }}
    """
