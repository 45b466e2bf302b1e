"""Runs a kernel's PTX on the CPU, by translating it to C and compiling that.

It shows what the compiled code computes, and nothing of its speed. Programs run one after another,
so one that waits for another is reported as stuck.
"""

import ctypes
import hashlib
import os
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

from ptx_instructions import to_c
from ptx_operands import Operands
from ptx_parser import Label, parse

_RUNTIME = Path(__file__).with_name("ptx_runtime.c")
# Integers wrap, memory has no type, and products are fused only where the PTX fuses them.
_FLAGS = ["-O0", "-w", "-fwrapv", "-fno-strict-aliasing", "-ffp-contract=off", "-frounding-math"]
_FAULTS = [
    None,
    "it trapped, or called a function",
    "an address is misaligned",
    "an address lies outside its shared memory",
    "an address lies outside the process's memory",
    "the lanes of a warp wait at different places",
    "its warps do not all reach the same barrier",
    "a loop does not end",
]


class KernelFault(Exception):
    """The kernel did something that a GPU would not forgive."""


def c_compiler():
    return shutil.which("gcc") or shutil.which("clang")


def translate(entry):
    """C whose function `run` takes one thread to its next pause."""
    operands = Operands(entry)
    body = [
        f"{each.name}:;" if isinstance(each, Label) else to_c(each, operands)
        for each in entry.statements
    ]
    return "\n".join(
        [
            f"#define REGISTERS {len(operands.registers) + 1}",
            f"#define LOCAL_BYTES {entry.local_bytes + 1}",
            _RUNTIME.read_text(),
            *(
                f"static _Alignas(16) uint8_t {name}[{size}] = {{{values}}};"
                for name, (size, values) in entry.tables.items()
            ),
            "static State run(Thread *thread) {",
            "Value *r = thread->registers; int jumps = 0;",
            "switch (thread->resume_at) {",
            *(f"case {k}: goto resume_{k};" for k in range(1, operands.pauses + 1)),
            "}",
            *body,
            "return ENDED; }",
        ]
    )


def _build(source, folder):
    library = Path(folder, f"{hashlib.sha256(source.encode()).hexdigest()[:32]}.so")
    if not library.exists():
        library.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            fresh = Path(scratch, library.name)
            command = [c_compiler(), *_FLAGS, "-shared", "-fPIC", "-xc", "-", "-o", fresh, "-lm"]
            subprocess.run(command, input=source.encode(), check=True)
            os.replace(fresh, library)
    # This kind of library keeps the interpreter's lock, which guards the runtime's globals.
    return ctypes.PyDLL(str(library))


@cache
def load(ptx, folder):
    """A function that launches this PTX. Its compiled form is kept in `folder`."""
    entry = parse(ptx)
    library = _build(translate(entry), folder)

    def launch(words, grid, warps, shared_bytes, reverse):
        """`words` has 64 bits for each parameter; Triton's own at the end are left null."""
        arguments = (ctypes.c_uint64 * len(entry.parameters))(*words)
        sizes = (ctypes.c_int * 3)(*grid)
        if fault := library.launch(arguments, sizes, warps, shared_bytes, int(reverse)):
            raise KernelFault(_FAULTS[fault])

    return launch
