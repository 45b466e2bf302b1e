"""Finds the non-zeros of a tensor, first as one bit each and then as a list."""

from __future__ import annotations

import math
from array import array
from typing import NamedTuple

import torch
from torch import Tensor

from spiketorch_kernels.cpu import LANES
from spiketorch_kernels.cpu.kernel import Argument
from spiketorch_kernels.cpu.products.shared import ceiling, each_piece, least, run
from spiketorch_kernels.expr.source import Source

_PIECE_WORDS = 1024
_SAMPLED_WORDS = 128


class Marks(NamedTuple):
    """Bit k of `words` is set if the k-th element in memory is not zero. NaN is not zero."""

    words: Tensor
    marked: int
    are_ones: bool


class Events(NamedTuple):
    """The non-zeros of [samples, pixels, channels], in that order."""

    starts: Tensor
    """Where each pixel's events begin, and then their number."""
    keys: Tensor
    """Each one's index in that shape, flattened."""
    values: Tensor


def mark(x: Tensor, share: float = 1.0) -> Marks | None:
    """None if a sample shows that more than `share` are non-zero. `x` must have no gaps."""
    size = x.numel()
    words = torch.empty(ceiling(size, 64), dtype=torch.int64, device="cpu")
    pieces = ceiling(words.shape[0], _PIECE_WORDS)
    counts, flags = array("q", bytes(8 * pieces)), array("q", [0, 0])
    arguments: dict[str, Argument] = {"x": x, "size": size, "words": words, "pieces": pieces}
    arguments |= {"counts": counts, "flags": flags, "most": int(share * 64 * _SAMPLED_WORDS)}
    run(_write_marking, (), arguments, x.dtype, torch.get_num_threads())
    return None if flags[0] else Marks(words, sum(counts), are_ones=not flags[1])


def _write_marking(code: Source) -> None:
    def read_word() -> None:
        code.add("bits = ones = 0")
        for lane in range(0, 64, LANES):
            given = code.let(f"load_upto(x, word * 64 + {lane}, size - word * 64 - {lane})")
            code.add(f"bits |= lane_bits({given} != real(0.0)) << {lane}")
            code.add(f"ones |= lane_bits({given} == real(1.0)) << {lane}")

    code.add("length = (size + 63) >> 6\nseen = 0")
    with code.block(f"for k in range({_SAMPLED_WORDS})"):
        # Steps of the golden ratio fall into step with no period of the tensor.
        code.add("word = (k * 40503 & 65535) * length >> 16")
        read_word()
        code.add("seen += count_bits(bits)")
    code.add("if seen > most:\n    flags[0] = 1\n    pieces = 0")
    with each_piece(code):
        code.add(f"first = piece * {_PIECE_WORDS}\nmarked = others = 0")
        with code.block(f"for word in range(first, {least(f'first + {_PIECE_WORDS}', 'length')})"):
            read_word()
            code.add("words[word] = bits\nmarked += count_bits(bits)\nothers |= bits ^ ones")
        code.add("counts[piece] = marked\nif others:\n    flags[1] = 1")


def listed(marks: Marks, x: Tensor, pixels: int, channels: int, is_planar: bool) -> Events:
    """If `is_planar`, `x` lies in memory as [samples, channels, pixels]."""
    size, length = x.numel(), marks.words.shape[0]
    # A piece is whole words, and whole samples too where bits have to move within those.
    unit = math.lcm(64, channels * pixels if is_planar else 1)
    span = unit * ceiling(64 * _PIECE_WORDS, unit)
    starts, keys, ranks, moved = (
        marks.words.new_empty(count)
        for count in (size // channels + 1, marks.marked, length, length * is_planar)
    )
    values = x.new_empty(marks.marked)
    arguments: dict[str, Argument] = {"x": x, "size": size, "words": marks.words, "span": span}
    arguments |= {"starts": starts, "keys": keys, "values": values, "ranks": ranks, "moved": moved}
    arguments |= {"pixels": pixels, "channels": channels, "are_ones": int(marks.are_ones)}
    arguments["pieces"] = ceiling(size, span)
    run(_write_listing, (is_planar,), arguments, x.dtype, torch.get_num_threads())
    return Events(starts, keys, values)


def transposed_index(code: Source, index: str, rows: str, columns: str) -> str:
    """Where element `index` of [samples, rows, columns] lies in [samples, columns, rows]."""
    # Multiplying by a reciprocal is exact here, and much quicker than dividing.
    row = code.let(f"int64(({index} + 0.5) * (1.0 / {columns}))")
    top = code.let(f"int64(({row} + 0.5) * (1.0 / {rows})) * {rows}")
    return f"{top} * {columns} + ({index} - {row} * {columns}) * {rows} + {row} - {top}"


def _write_listing(code: Source, is_planar: bool) -> None:
    ordered = "moved" if is_planar else "words"
    code.add("at = counted = 0")
    with each_piece(code):
        code.add(f"""
            begin = piece * span
            end = {least("begin + span", "size")}
            first, last = begin >> 6, (end + 63) >> 6
            for word in range(counted, first):
                at += count_bits(words[word])
            counted, earlier = last, at
        """)
        if is_planar:
            code.add("for word in range(first, last):\n    moved[word] = 0")
            with code.block("for word in range(first, last)"):
                code.add("bits = words[word]")
                with code.block("while bits"):
                    code.add("index = word * 64 + lowest_bit(bits)\nbits &= bits - 1")
                    code.add(f"key = {transposed_index(code, 'index', 'channels', 'pixels')}")
                    code.add("moved[key >> 6] |= 1 << (key & 63)")
        code.add(f"""
            for word in range(first, last):
                ranks[word] = at
                bits = {ordered}[word]
                while bits:
                    keys[at] = word * 64 + lowest_bit(bits)
                    bits &= bits - 1
                    at += 1
            for pixel in range(-(-begin // channels), -(-end // channels)):
                word, bit = pixel * channels >> 6, pixel * channels & 63
                starts[pixel] = ranks[word] + count_bits({ordered}[word] & ((1 << bit) - 1))
            if end == size:
                starts[size // channels] = at
        """)
        with code.block("if are_ones"), code.block(f"for e in range(earlier, at, {LANES})"):
            code.add("store_upto(values, e, real(1.0), at - e)")
        with code.block("else"), code.block("for e in range(earlier, at)"):
            code.add("key = keys[e]")
            place = transposed_index(code, "key", "pixels", "channels") if is_planar else "key"
            code.add(f"values[e] = x[{place}]")
