"""Prints a scan as Triton source.

A program takes one block of columns through all of time, with the locals in registers. With
feedback the block is one sample. The number of steps is a run-time argument.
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

_PRODUCT_ROWS = 8


def parameters(scan: Scan) -> tuple[list[str], list[str]]:
    """The kernel's pointers and its integers; `BLOCK` follows them."""
    sequences = scan.variables("sequence")
    pointers = [*sequences, *scan.variables("column"), *scan.variables("tape"), "numbers"]
    if any(each.product for each in scan.passes):
        pointers += ["matrix", "by_source", "exchange"]
    return pointers, ["steps", "columns", "width", *(f"stride_{name}" for name in sequences)]


def write(scan: Scan, dtype: torch.dtype) -> str:
    """`dtype` is that of the arithmetic. Sequences may be stored in a narrower type."""
    code, real = Source(), str(dtype).replace("torch", "tl")
    pointers, integers = parameters(scan)
    with code.block(f"def kernel({', '.join([*pointers, *integers])}, BLOCK: tl.constexpr)"):
        code.add("""
            lane = tl.arange(0, BLOCK)
            start = tl.program_id(0).to(tl.int64) * width
            at = start + lane
            inside = (lane < width) & (at < columns)
        """)
        for index, name in enumerate(scan.hoisted.names()):
            code.add(f"{name} = tl.broadcast_to(tl.load(numbers + {index}), (BLOCK,))")
        # Triton carries a value through a loop only if it exists before.
        for name in scan.variables("local"):
            code.add(f"{name} = tl.zeros((BLOCK,), {real})")
        for each in scan.passes:
            is_loop = each.direction != "once"
            with code.block("for step in range(steps)") if is_loop else nullcontext():
                if is_loop:
                    t = "step" if each.direction == "forward" else "steps - 1 - step"
                    code.add(f"t = tl.cast({t}, tl.int64)")
                _assign(code, scan, each, dtype, real)
                if each.product:
                    _product(
                        code, *each.product, "by_source" if each.transposed else "matrix", real
                    )
            if is_loop:
                # Another thread of the program may have written this one's part of the tape.
                code.add("tl.debug_barrier()")
    return str(code)


def _address(name: str) -> str:
    step = {"sequence": f"t * stride_{name} + ", "tape": "t * columns + ", "column": ""}
    return f"{name} + {step[storage(name)]}at"


def _assign(code: Source, scan: Scan, each: Pass, dtype: torch.dtype, real: str) -> None:
    nodes = list(each.assignments.values())
    hoisted = {
        node: graph.variable(f"number_{scan.hoisted.name(node)}")
        for node in graph.walk(nodes, stop=lambda node: node.is_fixed)
        if node.is_fixed and node.op != "literal"
    }
    nodes = [expand(graph.substitute(node, hoisted), dtype) for node in nodes]
    text: dict[Node, str] = {}
    for node in graph.walk(nodes):
        text[node] = code.let(_expression(node, [text[arg] for arg in node.args], real))
    for name, node in zip(each.assignments, nodes, strict=True):
        if storage(name) == "local":
            code.add(f"{name} = {text[node]}")
        else:
            value = f"{text[node]}.to({name}.dtype.element_ty)"
            code.add(f"tl.store({_address(name)}, {value}, mask=inside)")


def _expression(node: Node, args: list[str], real: str) -> str:
    if node.op == "variable":
        if storage(node.name) in ("local", "number"):
            return node.name.removeprefix("number_")
        return f"tl.load({_address(node.name)}, mask=inside, other=0).to({real})"
    return operation(node, args, real)


def _product(code: Source, source: str, target: str, matrix: str, real: str) -> None:
    """The threads of a program exchange `source` through memory."""
    code.add(f"""
        tl.store(exchange + at, {source}, mask=inside)
        tl.debug_barrier()
        {target} = tl.zeros((BLOCK,), {real})
        for first in range(0, width, {_PRODUCT_ROWS}):
            j = first + tl.arange(0, {_PRODUCT_ROWS})
            strength = tl.load(exchange + start + j, mask=j < width, other=0)
            present = (j < width)[:, None] & inside[None, :]
            rows = tl.load({matrix} + j[:, None] * width + lane[None, :], mask=present, other=0)
            {target} += tl.sum(strength[:, None] * rows, axis=0)
        tl.debug_barrier()
    """)
