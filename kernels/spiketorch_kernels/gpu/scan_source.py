"""Prints a scan as Triton source.

A program takes one block of columns through all of time, with the locals in registers. With
feedback the block is one sample. The number of steps is a run-time argument.

Where the host makes the feedback's products, each pass is a kernel of its own instead, which takes
one step and leaves the locals in memory.
"""

from __future__ import annotations

from contextlib import nullcontext

import torch

from spiketorch_kernels.expr import graph
from spiketorch_kernels.expr.graph import Node
from spiketorch_kernels.expr.source import Source
from spiketorch_kernels.gpu.expressions import operation
from spiketorch_kernels.gpu.functions import expand
from spiketorch_kernels.scan.passes import Pass, Scan, storage

VECTOR_BYTES = 16
"""The most that a thread can load or store at once."""

_PRODUCT_ROWS = 8


class Signature:
    """What the kernel for all of `scan` takes, or that for one step of its pass `only`.

    In order: the number of steps or the step to take, the `pointers`, the stride over time of each
    of the `sequences`, the columns, a sample's width, and the bits of each hoisted number.
    """

    def __init__(self, scan: Scan, only: Pass | None = None) -> None:
        self.scan, self.only = scan, only
        self.has_product = only is None and scan.has_product
        self.sequences = scan.variables("sequence", only)
        self.pointers = [
            *self.sequences,
            *scan.variables("column", only),
            *scan.variables("tape", only),
            *([] if only is None else scan.variables("local", only)),
            *(["matrix", "by_source", "exchange"] if self.has_product else []),
        ]

    def types(self, dtype: torch.dtype) -> dict[str, str | None]:
        """Each parameter's type, or None for a pointer."""
        return {
            "steps" if self.only is None else "t": "int32",
            **dict.fromkeys(self.pointers),
            **{f"stride_{name}": "int64" for name in self.sequences},
            "columns": "int64",
            "width": "int32",
            **{f"bits_{name}": f"int{8 * dtype.itemsize}" for name in self.scan.hoisted.names()},
        }


def write(signature: Signature, dtype: torch.dtype, block: int, vector: int) -> str:
    """The source of a function called `kernel`.

    Args:
        dtype: that of the arithmetic. Sequences may be stored in a narrower type.
        block: the columns of one program.
        vector: if above 1, a promise that it divides the columns, and that every step of every
            tensor starts at a multiple of `VECTOR_BYTES`.
    """
    return _Printer(signature, dtype, vector).kernel(block)


class _Printer:
    def __init__(self, signature: Signature, dtype: torch.dtype, vector: int) -> None:
        self._signature, self._scan, self._only = signature, signature.scan, signature.only
        self._dtype, self._real = dtype, str(dtype).replace("torch", "tl")
        self._vector, self._code = vector, Source()

    def kernel(self, block: int) -> str:
        code, real, types = self._code, self._real, self._signature.types(self._dtype)
        # Rounding changes nothing, but shows the compiler that a vector is all in or all out.
        span, inside = "BLOCK", f"at < columns // {self._vector} * {self._vector}"
        if self._signature.has_product:
            span, inside = "width", "lane < width"
        typed = [f"{name}: tl.{kind}" if kind else name for name, kind in types.items()]
        with code.block(f"def kernel({', '.join(typed)})"):
            code.add(f"""
                BLOCK: tl.constexpr = {block}
                lane = tl.arange(0, BLOCK)
                start = tl.program_id(0).to(tl.int64) * {span}
                at = start + lane
                inside = {inside}
            """)
            for name in self._scan.hoisted.names():
                bits = f"tl.cast(bits_{name}, tl.{types[f'bits_{name}']})"
                code.add(f"{name} = tl.full((BLOCK,), {bits}.to({real}, bitcast=True), {real})")
            if self._only is None:
                self._all_passes()
            else:
                code.add("t = tl.cast(t, tl.int64)")
                self._assign(self._only)
        return str(code)

    def _all_passes(self) -> None:
        code = self._code
        # Triton carries a value through a loop only if it exists before.
        for name in self._scan.variables("local"):
            code.add(f"{name} = tl.zeros((BLOCK,), {self._real})")
        for each in self._scan.passes:
            is_loop = each.direction != "once"
            with code.block("for step in range(steps)") if is_loop else nullcontext():
                if is_loop:
                    t = "step" if each.direction == "forward" else "steps - 1 - step"
                    code.add(f"t = tl.cast({t}, tl.int64)")
                self._assign(each)
                if each.product:
                    self._product(*each.product, "by_source" if each.transposed else "matrix")
            if is_loop:
                # Another thread of the program may have written this one's part of the tape.
                code.add("tl.debug_barrier()")

    def _address(self, name: str) -> str:
        step = {"sequence": f"t * stride_{name} + ", "tape": "t * columns + "}
        address = f"{name} + ({step.get(storage(name), '')}at)"
        return f"tl.multiple_of({address}, {VECTOR_BYTES})" if self._vector > 1 else address

    def _assign(self, each: Pass) -> None:
        code, nodes = self._code, list(each.assignments.values())
        hoisted = {
            node: graph.variable(f"number_{self._scan.hoisted.name(node)}")
            for node in graph.walk(nodes, stop=lambda node: node.is_fixed)
            if node.is_fixed and node.op != "literal"
        }
        nodes = [expand(graph.substitute(node, hoisted), self._dtype) for node in nodes]
        text: dict[Node, str] = {}
        for node in graph.walk(nodes):
            text[node] = code.let(self._expression(node, [text[arg] for arg in node.args]))
        if self._only is not None:
            # A local is overwritten, perhaps by another thread than the one that read it.
            code.add("tl.debug_barrier()")
        for name, node in zip(each.assignments, nodes, strict=True):
            if name in self._signature.pointers:
                value = f"{text[node]}.to({name}.dtype.element_ty)"
                code.add(f"tl.store({self._address(name)}, {value}, mask=inside)")
            else:
                code.add(f"{name} = {text[node]}")

    def _expression(self, node: Node, args: list[str]) -> str:
        if node.op != "variable":
            return operation(node, args, self._real)
        if node.name in self._signature.pointers:
            return f"tl.load({self._address(node.name)}, mask=inside, other=0).to({self._real})"
        return node.name.removeprefix("number_")

    def _product(self, source: str, target: str, matrix: str) -> None:
        """The threads of a program exchange `source` through memory."""
        self._code.add(f"""
            tl.store(exchange + at, {source}, mask=inside)
            tl.debug_barrier()
            {target} = tl.zeros((BLOCK,), {self._real})
            for first in range(0, width, {_PRODUCT_ROWS}):
                j = first + tl.arange(0, {_PRODUCT_ROWS})
                strength = tl.load(exchange + start + j, mask=j < width, other=0)
                present = (j < width)[:, None] & inside[None, :]
                rows = tl.load({matrix} + j[:, None] * width + lane[None, :], mask=present, other=0)
                {target} += tl.sum(strength[:, None] * rows, axis=0)
            tl.debug_barrier()
        """)
