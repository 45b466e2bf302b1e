"""From Numba source to a machine-code address, through the disk cache.

A kernel refers to nothing but its one argument and the C maths library, so what is cached is a
plain object file. Loading it takes milliseconds and does not import Numba.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache as once
from pathlib import Path
from typing import Any

from spiketorch_kernels import __version__, cache
from spiketorch_kernels.cpu import host
from spiketorch_kernels.cpu.host import binding

_SUPPORT_FILES = (
    "__init__",
    "compiler",
    "lanes",
    "lanes_math",
    "lanes_random",
    "native",
    "primitives",
    "shortcuts",
)
_C_LIBRARY = ("log1p", "sin", "cos", "atan", "erf")
_KNOWN_TO_WORK = "numba>=0.60,<0.69"

_lock = threading.Lock()
# Each engine owns the code that it loaded, and must outlive every caller.
_loaded: dict[str, tuple[int, Any]] = {}


class CompilerError(RuntimeError):
    """The installed Numba or llvmlite cannot make a kernel."""


def address(source: str, dtype: str) -> int:
    """The C function `void kernel(int64_t *table)` that `source` defines."""
    with _lock, _explained():
        key = cache.key(source, dtype, _environment())
        if key not in _loaded:
            symbol = f"spiketorch_{key}"
            code = cache.load(f"{key}.kernel")
            if code is None:
                with cache.turn(key):
                    code = cache.load(f"{key}.kernel")  # another process may have just made it
                    if code is None:
                        code, stands_alone = _compile(source, dtype, symbol)
                        if stands_alone:
                            cache.store(f"{key}.kernel", code)
                        cache.write(f"{key}.py", source.encode())
            _loaded[key] = _load(code, symbol)
        return _loaded[key][0]


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (MemoryError, Warning):
        raise
    except Exception as error:  # A release that we do not know can raise anything.
        cause = " ".join(str(error).split())[:300]
        raise CompilerError(
            f"Numba {_version('numba')} with llvmlite {_version('llvmlite')} cannot make a CPU "
            f"kernel ({type(error).__name__}: {cause}). Install a Numba that is known to work, "
            f"with `pip install '{_KNOWN_TO_WORK}'`, or use the slower reference backend, with "
            "st.backend('reference') or --backend reference."
        ) from error


def _version(package: str) -> str:
    from importlib import metadata

    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "(not installed)"


@once
def _environment() -> str:
    """All that shapes the machine code, apart from the kernel's source."""
    import llvmlite

    support = [Path(__file__).with_stem(name).read_text("utf-8") for name in _SUPPORT_FILES]
    return cache.key(__version__, llvmlite.__version__, host.triple(), *host.processor(), *support)


def _conventions(triple: str) -> tuple[str, str, str]:
    """The triple, relocation model and code model of code that LLVM's loader can place."""
    if "linux" in triple and triple.startswith(("x86_64", "aarch64")):
        # Constants then take one instruction to read, and the loader bridges far calls.
        return triple, "pic", "small"
    # Elsewhere Numba's own choices. On macOS the small model aborts the process if the C library is
    # beyond a branch's reach, and on Windows the loader is made for ELF.
    relocation = "static" if triple.startswith("x86") else "pic"
    return triple + "-elf" * ("windows" in triple), relocation, "large"


def _target_machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    triple, relocation, model = _conventions(host.triple())
    target = binding.Target.from_triple(triple)
    return target.create_target_machine(*host.processor(), 3, relocation, model, jit=True)


def _compile(source: str, dtype: str, symbol: str) -> tuple[bytes, bool]:
    """An object file, and whether a process that has not imported Numba can load it."""
    from spiketorch_kernels.cpu.compiler import to_llvm

    module = to_llvm(source, dtype, symbol)
    needed = (
        each.name for each in (*module.functions, *module.global_variables) if each.is_declaration
    )
    from_numba = [name for name in needed if not name.startswith(("llvm.", *_C_LIBRARY))]
    # The loader would abort the process.
    if missing := [name for name in from_numba if not binding.address_of_symbol(name)]:
        raise LookupError(f"nothing defines {', '.join(missing)}")
    return _target_machine().emit_object(module), not from_numba


def _load(code: bytes, symbol: str) -> tuple[int, Any]:
    # llvmlite's memory manager keeps code and constants close, as the small code model needs.
    empty = binding.parse_assembly("")
    engine = binding.create_mcjit_compiler(empty, _target_machine(), use_lmm=True)
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    if not (entry := engine.get_function_address(symbol)):
        raise LookupError("the loader did not find the kernel in its object file")
    return entry, engine
