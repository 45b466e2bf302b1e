"""Two ways to compile sooner, which reach into Numba. `compiler` does without them if they fail."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import typed_passes, untyped_passes
from numba.core.compiler import CompilerBase
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import PassManager
from numba.core.registry import cpu_target


class LeanPipeline(CompilerBase):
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
def hurried() -> Iterator[None]:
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
