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

_SUPPORT_FILES = ("lanes.py", "lanes_math.py", "lanes_random.py", "primitives.py", "native.py")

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
                code = _compile(source, dtype, symbol)
                cache.store(f"{key}.kernel", code)
                cache.write(f"{key}.py", source.encode())
            engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _target_machine())
            engine.add_object_file(binding.ObjectFileRef.from_data(code))
            engine.finalize_object()
            _loaded[key] = engine.get_function_address(symbol), engine
        return _loaded[key][0]


@once
def _processor() -> tuple[str, str]:
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return binding.get_host_cpu_name(), features


@once
def _environment() -> str:
    """All that shapes the machine code, apart from the kernel's source."""
    support = [(Path(__file__).parent / name).read_text("utf-8") for name in _SUPPORT_FILES]
    triple = binding.get_process_triple()
    return cache.key(__version__, llvmlite.__version__, triple, *_processor(), *support)


def _target_machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    name, features = _processor()
    target = binding.Target.from_triple(binding.get_process_triple())
    reloc = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(name, features, opt=3, reloc=reloc, jit=True)


def _compile(source: str, dtype: str, symbol: str) -> bytes:
    import numba

    from spiketorch_kernels.cpu import primitives

    scope = dict(primitives.namespace(dtype))
    exec(compile(source, f"<{symbol}>", "exec"), scope)
    signature = numba.void(numba.types.CPointer(numba.int64))
    function = numba.cfunc(signature, error_model="numpy", boundscheck=False)(scope["kernel"])
    module = binding.parse_assembly(function.inspect_llvm())
    module.get_function(function.native_name).name = symbol
    return _target_machine().emit_object(module)
