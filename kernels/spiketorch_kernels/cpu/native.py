"""From Numba source to a machine-code address, through the disk cache.

A kernel refers to nothing but its one argument and the C maths library, so what is cached is a
plain object file. Loading it takes milliseconds and does not import Numba.
"""

from __future__ import annotations

import threading
from functools import cache as once
from pathlib import Path
from typing import Any

import llvmlite
from llvmlite import binding

from spiketorch_kernels import __version__, cache
from spiketorch_kernels.cpu.host import processor

_SUPPORT_FILES = (
    "__init__",
    "compiler",
    "lanes",
    "lanes_math",
    "lanes_random",
    "native",
    "primitives",
)
_C_LIBRARY = ("log1p", "sin", "cos", "atan", "erf")

_lock = threading.Lock()
# Each engine owns the code that it loaded, and must outlive every caller.
_loaded: dict[str, tuple[int, Any]] = {}


def address(source: str, dtype: str) -> int:
    """The C function `void kernel(int64_t *table)` that `source` defines."""
    key = cache.key(source, dtype, _environment())
    symbol = f"spiketorch_{key}"
    with _lock:
        if key not in _loaded:
            code = cache.load(f"{key}.kernel")
            if code is None:
                with cache.turn(key):
                    code = cache.load(f"{key}.kernel")  # another process may have just made it
                    if code is None:
                        code = _compile(source, dtype, symbol)
                        cache.store(f"{key}.kernel", code)
                        cache.write(f"{key}.py", source.encode())
            # llvmlite's memory manager keeps code and constants close, as the code model needs.
            empty = binding.parse_assembly("")
            engine = binding.create_mcjit_compiler(empty, _target_machine(), use_lmm=True)
            engine.add_object_file(binding.ObjectFileRef.from_data(code))
            engine.finalize_object()
            _loaded[key] = engine.get_function_address(symbol), engine
        return _loaded[key][0]


@once
def _environment() -> str:
    """All that shapes the machine code, apart from the kernel's source."""
    support = [Path(__file__).with_stem(name).read_text("utf-8") for name in _SUPPORT_FILES]
    triple = binding.get_process_triple()
    return cache.key(__version__, llvmlite.__version__, triple, *processor(), *support)


def _target_machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    name, features = processor()
    target = binding.Target.from_triple(binding.get_process_triple())
    # The small code model reads constants in one instruction; the JIT's default takes two.
    return target.create_target_machine(name, features, 3, "pic", "small", jit=True)


def _compile(source: str, dtype: str, symbol: str) -> bytes:
    from spiketorch_kernels.cpu.compiler import to_llvm

    module = to_llvm(source, dtype, symbol)
    # A symbol that only Numba supplies would crash the process that loads this from the cache.
    for function in module.functions:
        if function.is_declaration and not function.name.startswith("llvm."):
            assert function.name.startswith(_C_LIBRARY), function.name
    return _target_machine().emit_object(module)
