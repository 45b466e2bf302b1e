"""Compiles a kernel's source with Numba, to an LLVM module that stands on its own."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numba
from llvmlite import binding
from numba.core import typed_passes, untyped_passes
from numba.core.compiler import CompilerBase
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import PassManager
from numba.core.registry import cpu_target

from spiketorch_kernels.cpu import primitives


class _LeanPipeline(CompilerBase):
    """Generated code has no closures, arrays or objects. The passes for them take half the time."""

    def define_pipelines(self) -> list[PassManager]:
        passes = PassManager("spiketorch")
        for step in (
            untyped_passes.TranslateByteCode,
            untyped_passes.FixupArgs,
            untyped_passes.IRProcessing,
            typed_passes.NopythonTypeInference,
            typed_passes.NativeLowering,
            typed_passes.NoPythonBackend,
        ):
            passes.add_pass(step)
        passes.finalize()
        return [passes]


_signatures: dict[Any, Any] = {}


@contextmanager
def _hurried() -> Iterator[None]:
    """Saves about a quarter of Numba's time, and leaves it as it was.

    Kernels make the same few calls thousands of times, and Numba would try every overload for
    each. Its many small objects would also set off collections that walk all of torch's.
    """
    context = cpu_target.typing_context
    resolve = context.resolve_function_type

    def remembering(function: Any, args: Any, keywords: Any) -> Any:
        key = (function, tuple(args), tuple(dict(keywords).items()))
        if _signatures.get(key) is None:
            _signatures[key] = resolve(function, args, keywords)
        return _signatures[key]

    with global_compiler_lock:
        was_collecting = gc.isenabled()
        try:
            gc.disable()
            context.resolve_function_type = remembering
            yield
        finally:
            vars(context).pop("resolve_function_type", None)
            if was_collecting:
                gc.enable()


@_hurried()
def to_llvm(source: str, dtype: str, symbol: str) -> Any:
    """A module in which `void symbol(int64_t *table)` runs the `kernel` that `source` defines."""
    scope = dict(primitives.namespace(dtype))
    exec(compile(source, f"<{symbol}>", "exec"), scope)
    signature = numba.void(numba.types.CPointer(numba.int64))
    function = numba.njit(
        signature,
        pipeline_class=_LeanPipeline,
        error_model="numpy",
        boundscheck=False,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
    )(scope["kernel"])
    inner = function.overloads[signature.args].fndesc.llvm_func_name
    # Numba's own C wrapper calls into its run-time library, to report errors that cannot occur.
    wrapper = f"""
        define void @{symbol}(ptr %table) {{
            %result = alloca ptr
            %error = alloca ptr
            call i32 @"{inner}"(ptr %result, ptr %error, ptr %table)
            ret void
        }}
    """
    return binding.parse_assembly(function.inspect_llvm(signature.args) + wrapper)
