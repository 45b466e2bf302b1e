"""Products in which each synapse reads its source at a few lags of its own.

With time and then a few samples innermost, a lag is a shift along a row. So one tap of one synapse
is one multiply-add over that row, however long the lag. Rows are [groups, features, columns], and
a column is one step of one of a group's samples.
"""

from __future__ import annotations

from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from spiketorch_kernels.cpu import LANES
from spiketorch_kernels.cpu.kernel import Argument, padded
from spiketorch_kernels.cpu.products.shared import (
    ceiling,
    each_piece,
    least,
    most_vectors,
    offsets,
    run,
    transpose,
)
from spiketorch_kernels.expr.source import Source

# The stretches of this many sources stay in the level-1 cache while all targets read them.
_SOURCES_AT_ONCE = 12
_TARGETS_A_PIECE = 128
_CORRELATED_SOURCES, _CORRELATED_COLUMNS = 4, 32 * LANES


class Rows(NamedTuple):
    values: Tensor
    group: int
    """The samples in a group."""


def _group(batch: int) -> int:
    """One register's worth, which keeps every shift aligned, unless that wastes much."""
    register = LANES // 2
    groups = ceiling(batch, register)
    return register if groups * register <= 1.25 * batch else ceiling(batch, groups)


def _row_length(columns: int, dtype: torch.dtype) -> int:
    """With room for a tile past the end, and a line that keeps rows out of one cache set."""
    return padded(columns) + most_vectors(dtype) * LANES + 16


def to_rows(x: Tensor, before: int, after: int) -> Rows:
    """`x`, [steps, batch, features], with so many silent steps around it."""
    (steps, batch, features), group = x.shape, _group(x.shape[1])
    length = _row_length((before + steps + after) * group, x.dtype)
    rows = Rows(x.new_zeros(ceiling(batch, group), features, length), group)
    _move(x.contiguous(), rows, before, to_rows=True)
    return rows


def _move(x: Tensor, rows: Rows, first_step: int, to_rows: bool) -> None:
    (steps, batch, features), (groups, _, length) = x.shape, rows.values.shape
    arguments: dict[str, Argument] = {"x": x, "rows": rows.values, "group": rows.group}
    arguments |= {"steps": steps, "batch": batch, "features": features, "length": length}
    arguments |= {"first_step": first_step, "pieces": groups * ceiling(features, 32)}
    run(_write_move, (to_rows,), arguments, x.dtype, torch.get_num_threads())


def _write_move(code: Source, to_rows: bool) -> None:
    with each_piece(code):
        code.add(f"""
            blocks = (features + 31) // 32
            g, feature = piece // blocks, piece % blocks * 32
            samples = {least("group", "batch - g * group")}
            width = {least("32", "features - feature")}
        """)
        steps = "onward(x, (t * batch + g * group) * features + feature)", "features"
        rows = (
            "onward(rows, (g * features + feature) * length + (first_step + t) * group)",
            "length",
        )
        with code.block("for t in range(steps)"):
            if to_rows:
                transpose(code, rows, steps, "samples", "width", inner="columns")
            else:
                transpose(code, steps, rows, "width", "samples", inner="rows")


def shifted_sums(rows: Rows, taps: Tensor, first: Tensor, steps: int, batch: int) -> Tensor:
    """y[n, :, i] = Σₖ Σⱼ taps[k, i, j] · (step n + first[i, j] + k of source j)."""
    targets, groups = taps.shape[1], len(rows.values)
    dtype, columns = taps.dtype, steps * rows.group
    vectors = min(most_vectors(dtype), ceiling(columns, LANES))
    sums = Rows(taps.new_empty(groups, targets, _row_length(columns, dtype)), rows.group)
    tiles, blocks = ceiling(columns, vectors * LANES), ceiling(targets, _TARGETS_A_PIECE)
    arguments = _arguments(rows, taps, first, sums) | {"tiles": tiles, "blocks": blocks}
    arguments["pieces"] = groups * tiles * blocks
    options = vectors, len(taps) if len(taps) <= 2 else 0, rows.group == LANES // 2
    run(_write_sums, options, arguments, dtype, torch.get_num_threads())
    y = taps.new_empty(steps, batch, targets)
    _move(y, sums, 0, to_rows=False)
    return y


def _arguments(rows: Rows, taps: Tensor, first: Tensor, others: Rows) -> dict[str, Argument]:
    (count, targets, sources), (groups, _, length) = taps.shape, rows.values.shape
    return {
        **{"rows": rows.values, "length": length, "group": rows.group, "groups": groups},
        **{"others": others.values, "other_length": others.values.shape[2]},
        **{"taps": taps.contiguous(), "first": first.int().contiguous()},
        **{"count": count, "targets": targets, "sources": sources},
    }


def _write_sums(code: Source, vectors: int, count: int, is_aligned: bool) -> None:
    """With a known `count` and group, adjacent taps share their loads."""
    code.add(f"count = {count or 'count'}\ngroup = {LANES // 2 if is_aligned else 'group'}")
    with each_piece(code):
        code.add(f"""
            top, tile = piece % blocks * {_TARGETS_A_PIECE}, piece // blocks
            g, column = tile // tiles, tile % tiles * {vectors * LANES}
            bottom = {least(f"top + {_TARGETS_A_PIECE}", "targets")}
        """)
        with (
            code.block(f"for low in range(0, sources, {_SOURCES_AT_ONCE})"),
            code.block("for i in range(top, bottom)"),
        ):
            code.add("""
                out = onward(others, (g * targets + i) * other_length + column)
                prefetch(first, (i + 2) * sources + low + 8)
                for k in range(count):
                    prefetch(taps, (k * targets + i + 2) * sources + low + 8)
            """)
            for at in offsets(vectors):
                code.add(f"sum{at} = load(out, {at}) if low else widen(real(0.0))")
            with code.block(
                f"for j in range(low, {least(f'low + {_SOURCES_AT_ONCE}', 'sources')})"
            ):
                code.add("""
                    shift = first[i * sources + j] * group
                    row = onward(rows, (g * sources + j) * length + column + shift)
                """)
                with nullcontext() if count else code.block("for k in range(count)"):
                    for k in range(count) or "k":
                        code.add(f"weight = load_one(taps, ({k} * targets + i) * sources + j)")
                        for at in offsets(vectors):
                            code.add(f"sum{at} = sum{at} + weight * load(row, {k} * group + {at})")
            for at in offsets(vectors):
                code.add(f"store(out, {at}, sum{at})")


def correlations(rows: Rows, grad: Tensor, first: Tensor, count: int) -> Tensor:
    """The gradient of `shifted_sums` by its taps, given that of its result."""
    result, others = grad.new_zeros(count, *first.shape), to_rows(grad, 0, 0)
    arguments = _arguments(rows, result, first, others)
    arguments |= {"columns": len(grad) * rows.group, "pieces": ceiling(first.shape[1], 16)}
    run(_write_correlations, (), arguments, grad.dtype, torch.get_num_threads())
    return result


def _write_correlations(code: Source) -> None:
    """A piece is 16 sources, whose results fill a cache line."""
    each = range(_CORRELATED_SOURCES)
    last = least("piece * 16 + 16", "sources")
    with (
        each_piece(code),
        code.block("for g in range(groups)"),
        code.block(f"for begin in range(0, columns, {_CORRELATED_COLUMNS})"),
        code.block(f"for j in range(piece * 16, {last}, {len(each)})"),
        code.block("for i in range(targets)"),
        code.block("for k in range(count)"),
    ):
        code.add("grad = onward(others, (g * targets + i) * other_length)")
        for n in each:
            code.add(f"""
                source = {least(f"j + {n}", "sources - 1")}
                shift = (first[i * sources + source] + k) * group
                row{n} = onward(rows, (g * sources + source) * length + shift)
                sum{n} = widen(real(0.0))
            """)
        end = least(f"begin + {_CORRELATED_COLUMNS}", "columns")
        with code.block(f"for c in range(begin, {end}, {LANES})"):
            code.add("given = load(grad, c)\nprefetch(grad, other_length + c + 16 * (k & 1))")
            for n in each:
                code.add(f"sum{n} = sum{n} + given * load(row{n}, c)")
        code.add("at = (k * targets + i) * sources + j")
        for n in each:
            with code.block(f"if j + {n} < sources"):
                code.add(f"store_one(taps, at + {n}, load_one(taps, at + {n}) + total(sum{n}))")
