"""Prints a scan as Numba source.

Threads claim tiles of `rows` × `width` columns and take each through all of time, with its locals
and tape in scratch memory of their own. With feedback a row is one sample; otherwise there is one.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext
from typing import NoReturn

from spiketorch_kernels.cpu import LANES
from spiketorch_kernels.cpu.expressions import Printer
from spiketorch_kernels.expr import graph
from spiketorch_kernels.expr.source import Source
from spiketorch_kernels.scan.passes import Pass, Scan, storage

FEEDBACK_ROWS = 4
"""Samples that share each load of the matrix: their sums fill half of AVX2's registers."""

_COLUMNS_AHEAD = 256

_TIME = {"forward": "for t in range(steps)", "backward": "for t in range(steps - 1, -1, -1)"}


def write(scan: Scan, item_bytes: int) -> Source:
    code = Source()
    own = [*scan.variables("local"), *scan.variables("tape")]
    code.add(f"mine = scratch_address + claim(workers) * scratch_size * {item_bytes}")
    for index, name in enumerate(own):
        code.add(f"{name} = reals(mine + {index} * span * {item_bytes})")
    code.add(f"rows = {FEEDBACK_ROWS if _has_rows(scan) else 1}")
    code.add("tile = claim(table)")
    with code.block("while tile * rows * width < columns"):
        if not _has_rows(scan):
            _select_row(code, "0")
        for each in scan.passes:
            if each.direction in _TIME and not _has_rows(scan):
                _assign_in_blocks(code, scan, each)
                continue
            with code.block(_TIME[each.direction]) if each.direction in _TIME else nullcontext():
                _assign(code, scan, each)
                if each.product:
                    (_sparse_product if each.transposed else _dense_product)(code, *each.product)
        code.add("tile = claim(table)")
    return code


def _has_rows(scan: Scan) -> bool:
    return any(each.product for each in scan.passes)


def _select_row(code: Source, row: str) -> None:
    code.add(f"""
        at = {row} * padded
        start = (tile * rows + {row}) * width
        count = width if start + width <= columns else columns - start
    """)


def _assign(code: Source, scan: Scan, each: Pass) -> None:
    with code.block("for row in range(rows)") if _has_rows(scan) else nullcontext():
        if _has_rows(scan):
            _select_row(code, "row")
        with code.block(f"for i in range(0, count, {LANES})"):
            _assign_vector(code, scan, each, registers={})


def _assign_in_blocks(code: Source, scan: Scan, each: Pass) -> None:
    """Take each vector through several steps at once, with its locals in registers."""
    names = [*graph.names(each.assignments.values(), "variable"), *each.assignments]
    with (
        code.block("for done in range(0, steps, block_steps)"),
        code.block(f"for i in range(0, count, {LANES})"),
    ):
        registers = {
            name: code.let(f"load({name}, at + i)", "held")
            for name in dict.fromkeys(names)
            if storage(name) == "local"
        }
        stop = "done + block_steps if done + block_steps < steps else steps"
        with code.block(f"for step in range(done, {stop})"):
            code.add("t = step" if each.direction == "forward" else "t = steps - 1 - step")
            _assign_vector(code, scan, each, registers)
        for name, register in registers.items():
            if name in each.assignments:
                code.add(f"store({name}, at + i, {register})")


def _assign_vector(code: Source, scan: Scan, each: Pass, registers: Mapping[str, str]) -> None:
    tape_step = f"t * {len(scan.variables('tape'))} * span"

    def place(name: str) -> str:
        return {
            "sequence": f"t * stride_{name} + start + i",
            "column": "start + i",
            "local": "at + i",
            "tape": f"{tape_step} + at + i",
        }[storage(name)]

    def is_argument(name: str) -> bool:
        return storage(name) in ("sequence", "column")

    def look_ahead(name: str) -> None:
        """The processor's own prefetcher loses track among so many rows."""
        if storage(name) == "sequence":
            rows = "block_steps" if each.direction == "forward" else "-block_steps"
            onward = f"0 if i + {_COLUMNS_AHEAD} < count else {rows} * stride_{name} - count"
            for line in range(_COLUMNS_AHEAD, _COLUMNS_AHEAD + LANES, 16):
                code.add(f"prefetch({name}, {place(name)} + {line} + ({onward}))")

    def read(name: str) -> str:
        if name in registers:
            return f"widen({registers[name]})"
        if not is_argument(name):
            return f"load({name}, {place(name)})"
        look_ahead(name)
        return f"load_upto({name}, {place(name)}, count - i)"

    values = Printer(code, scan.hoisted, read, _no_draws).values(list(each.assignments.values()))
    for name, value in zip(each.assignments, values, strict=True):
        if name in registers:
            code.add(f"{registers[name]} = widen({value})")
        elif is_argument(name):
            look_ahead(name)
            code.add(f"store_upto({name}, {place(name)}, {value}, count - i)")
        else:
            code.add(f"store({name}, {place(name)}, {value})")


def _no_draws(_: object) -> NoReturn:
    raise AssertionError("recurrences hold no random draws")


def _sparse_product(code: Source, source: str, target: str) -> None:
    """Add up the matrix rows of the neurons that fired."""
    code.add(f"""
        for row in range(rows):
            if (tile * rows + row) * width >= columns:
                break
            at = row * padded
            for i in range(0, padded, {LANES}):
                store({target}, at + i, real(0.0))
            for first in range(0, width, {LANES}):
                fired = (load({source}, at + first) != real(0.0)) & lanes_below(width - first)
                bits = lane_bits(fired)
                while bits:
                    j = first + lowest_bit(bits)
                    bits &= bits - 1
                    strength = load_one({source}, at + j)
                    for i in range(0, padded, {LANES}):
                        added = strength * load(by_source, j * padded + i)
                        store({target}, at + i, load({target}, at + i) + added)
    """)


def _dense_product(code: Source, source: str, target: str) -> None:
    """Gradients are dense. `panels` holds the matrix a vector's width at a time."""
    rows = range(FEEDBACK_ROWS)
    with code.block(f"for i in range(0, padded, {LANES})"):
        sums = [code.let("widen(real(0.0))", "total") for _ in rows]
        with code.block("for j in range(width)"):
            weights = code.let(f"load(panels, i * width + j * {LANES})")
            for row, total in zip(rows, sums, strict=True):
                code.add(f"{total} = {total} + {weights} * load_one({source}, {row} * padded + j)")
        for row, total in zip(rows, sums, strict=True):
            code.add(f"store({target}, {row} * padded + i, {total})")
