"""What the products' kernels have in common: their launch, and pieces of their source."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch

from spiketorch_kernels.cpu import LANES
from spiketorch_kernels.cpu.kernel import Argument, Call, Kernel
from spiketorch_kernels.expr.source import Source

_kernels: dict[tuple[Any, ...], Kernel] = {}


def run(
    write: Callable[..., None],
    options: tuple[Any, ...],
    arguments: Mapping[str, Argument],
    dtype: torch.dtype,
    threads: int,
) -> None:
    """Launch the kernel that `write(code, *options)` prints. Its threads share out `pieces`."""
    key = (write, options, dtype)
    if key not in _kernels:
        write(code := Source(), *options)
        _kernels[key] = Kernel(code, arguments, dtype)
    pieces: Any = arguments["pieces"]
    Call(_kernels[key], arguments).launch(min(threads, pieces))


def most_vectors(dtype: torch.dtype) -> int:
    """As many as fill eight registers, which is half of AVX2's."""
    return 16 // dtype.itemsize


def ceiling(count: int, size: int) -> int:
    return -(-count // size)


def least(first: str, second: str) -> str:
    return f"({first} if {first} < {second} else {second})"


def offsets(vectors: int) -> range:
    return range(0, vectors * LANES, LANES)


@contextmanager
def each_piece(code: Source) -> Iterator[None]:
    """A thread's pieces come in rising order."""
    code.add("piece = claim(table)")
    with code.block("while piece < pieces"):
        yield
        code.add("piece = claim(table)")


def transpose(
    code: Source, to: tuple[str, str], source: tuple[str, str], rows: str, columns: str, inner: str
) -> None:
    """`to[c, r] = source[r, c]`, each given as a pointer and the stride of its rows.

    The `inner` loop, over "rows" or "columns", should walk along whichever is not in the cache.
    """
    out, out_stride, given, stride = (code.let(part) for part in (*to, *source))
    rows, columns = code.let(rows), code.let(columns)
    loops = [f"for r0 in range(0, {rows}, 8)", f"for c0 in range(0, {columns}, 8)"]
    outer_loop, inner_loop = loops if inner == "columns" else loops[::-1]
    with code.block(outer_loop), code.block(inner_loop):
        code.add(f"""
            block_to = onward({out}, c0 * {out_stride} + r0)
            block_from = onward({given}, r0 * {stride} + c0)
            if r0 + 8 <= {rows} and c0 + 8 <= {columns}:
                transpose_block(block_to, {out_stride}, block_from, {stride})
            else:
                for r in range({least("8", f"{rows} - r0")}):
                    for c in range({least("8", f"{columns} - c0")}):
                        block_to[c * {out_stride} + r] = block_from[r * {stride} + c]
        """)
