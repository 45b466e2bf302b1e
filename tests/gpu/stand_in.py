"""A stand-in for a GPU and its driver, so that the GPU's path runs on CPU tensors.

    device = stand_in.install()
    with st.backend("triton"):
        layer(x)
    print(device.launches)

Triton's own binder, compiler and `CompiledKernel` are untouched, and make code for sm_80. Only the
loading of a binary and its launch are replaced: `ptx_executor` runs the kernel's PTX.
"""

import struct
from pathlib import Path
from typing import Any, NamedTuple

import ptx_executor
import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.runtime.jit import mangle_type

from spiketorch._core import backend

_TARGET = GPUTarget("cuda", 80, 32)
_MOST_SHARED_BYTES, _MOST_THREADS, _LARGEST_GRID = 166912, 1024, (2**31 - 1, 65535, 65535)
_FORMATS = {"fp32": "f", "fp64": "d", "i1": "?", "u1": "?", "i8": "b", "i16": "h", "i32": "i"}
_FORMATS |= {"i64": "q", "u8": "B", "u16": "H", "u32": "I", "u64": "Q"}


class Launch(NamedTuple):
    name: str
    grid: tuple[int, int, int]
    kernel: Any
    """Triton's `CompiledKernel`, whose `asm["ptx"]` is the code."""


class Device:
    """Triton's driver, and the `utils` of that driver.

    Attributes:
        launches: Every launch so far. Clear it at will.
        execute: If false, a launch is only listed, which costs next to nothing and needs no C
            compiler. Outputs then hold whatever their memory held.
        reverse: Whether programs, warps and lanes run from the last to the first.
        edit: A function from a kernel's PTX to the PTX that runs, for faults made on purpose.
    """

    def __init__(self, execute, reverse):
        self.launches, self.execute, self.reverse, self.edit = [], execute, reverse, str
        self.utils, self._kernels = self, {}

    def get_current_device(self):
        return 0

    def get_current_stream(self, device=None):
        return 0

    def get_current_target(self):
        return _TARGET

    def get_device_properties(self, device):
        return {"max_shared_mem": _MOST_SHARED_BYTES, "multiprocessor_count": 108, "warpSize": 32}

    def load_binary(self, name, binary, shared_bytes, device):
        """Handles of the module and the function, registers, spills, and the most threads."""
        return name, name, 0, 0, _MOST_THREADS

    def unload_module(self, module):
        pass

    def remember(self, kernel):
        self._kernels[kernel.hash] = kernel

    def launcher_cls(self, source, metadata):
        kernel = self._kernels[metadata.hash]

        def launch(x, y, z, stream, function, packed, described, on_enter, on_exit, *arguments):
            self.launches.append(Launch(metadata.name, (x, y, z), kernel))
            if self.execute:
                self._run(kernel, (x, y, z), arguments)

        return launch

    def _run(self, kernel, grid, arguments):
        run = ptx_executor.load(self.edit(kernel.asm["ptx"]), Path(triton.knobs.cache.dir, "c"))
        try:
            if any(not 0 <= size <= most for size, most in zip(grid, _LARGEST_GRID, strict=True)):
                raise ptx_executor.KernelFault(f"a grid of {grid} is not allowed")
            words = list(_words(kernel.src, tuple(kernel.src.signature.values()), arguments))
            run(words, grid, kernel.metadata.num_warps, kernel.metadata.shared, self.reverse)
        except ptx_executor.KernelFault as fault:
            raise ptx_executor.KernelFault(f"kernel {kernel.name}: {fault}") from None


def _words(source, kind, value, path=()):
    """The bits of each argument, which must be what the kernel was compiled for.

    A real launch does not check that, and so a kernel that is launched directly could go wrong.
    """

    def require(condition, expected):
        if not condition:
            name = source.fn.arg_names[path[0]] if path else "the list of arguments"
            raise ptx_executor.KernelFault(f"{name} was compiled as {expected}, but is {value!r}")

    if isinstance(kind, tuple):
        require(len(value) == len(kind), f"{len(kind)} values")
        for k, each in enumerate(value):
            yield from _words(source, kind[k], each, (*path, k))
    elif kind == "constexpr":
        constant = source.constants[path]
        require(not isinstance(value, int) or value == constant, constant)
    else:
        if hasattr(value, "data_ptr"):
            require(mangle_type(value) == kind.replace("*k", "*"), kind)
            value = value.data_ptr()
        packed = struct.pack(_FORMATS.get(kind, "Q"), 0 if value is None else value)
        word = int.from_bytes(packed, "little")
        divisor = dict(source.attrs.get(path, ())).get("tt.divisibility", 1)
        require(word % divisor == 0, f"a multiple of {divisor}")
        yield word


def install(execute=True, reverse=False):
    """From now on, `st.backend("triton")` takes CPU tensors to the `Device` that this returns."""
    if triton.knobs.runtime.interpret:
        raise RuntimeError("the stand-in runs compiled kernels, so TRITON_INTERPRET must be unset")
    if isinstance(device := triton.runtime.driver._active, Device):
        device.execute, device.reverse = execute, reverse
        return device
    device = Device(execute, reverse)
    triton.runtime.driver.set_active(device)

    # A driver is told a kernel's hash and binary, but not its PTX.
    create = triton.compiler.CompiledKernel.__init__

    def create_and_remember(kernel, *arguments):
        create(kernel, *arguments)
        device.remember(kernel)

    triton.compiler.CompiledKernel.__init__ = create_and_remember

    obstacle = backend.device_obstacle
    backend.device_obstacle = lambda name, where, subject: obstacle(
        name, "cuda" if name == "triton" else where, subject
    )
    return device


def call(function, *arguments):
    """`function(device, *arguments)`, with nothing left over from an earlier test."""
    device = install()
    device.launches.clear()
    device.edit = str
    torch.set_num_threads(1)
    torch.manual_seed(0)
    return function(device, *arguments)
