"""One record of a TensorBoard event file.

TensorBoard's own writer sums the checksum byte by byte in Python, which for a run's pictures can
take longer than its training.
"""

import struct
import time
from functools import cache
from typing import Any

import numpy as np

_CASTAGNOLI = 0x82F63B78
_ONES = 0xFFFFFFFF
_BLOCK = 256  # bytes


def event_record(**content: Any) -> bytes:
    """An `Event` of this moment with the fields `content`, framed for the file."""
    from tensorboard.compat.proto.event_pb2 import Event

    event = Event(wall_time=time.time(), **content).SerializeToString()
    length = struct.pack("<Q", len(event))
    return length + _masked_checksum(length) + event + _masked_checksum(event)


def _masked_checksum(data: bytes) -> bytes:
    crc = crc32c(data)
    return struct.pack("<I", ((crc >> 15 | crc << 17) + 0xA282EAD8) & _ONES)


def crc32c(data: bytes) -> int:
    """CRC-32C. It is linear, so all blocks are summed side by side from 0, and then chained."""
    after_byte, after_block = _tables()
    head, crc = len(data) % _BLOCK, _ONES
    for byte in data[:head]:
        crc = after_byte[(crc ^ byte) & 255] ^ crc >> 8
    if head < len(data):
        blocks = np.frombuffer(data[head:], np.uint8).reshape(-1, _BLOCK)
        for own in _advance(np.zeros(len(blocks), np.uint32), blocks, after_byte).tolist():
            for table, byte in zip(after_block, crc.to_bytes(4, "little"), strict=True):
                own ^= table[byte]
            crc = own
    return crc ^ _ONES


def _advance(crcs: np.ndarray, blocks: np.ndarray, after_byte: list[int]) -> np.ndarray:
    """Each of `crcs` [n] after its row of `blocks` [n, bytes]."""
    table = np.array(after_byte, np.uint32)
    for column in blocks.T:
        crcs = table[(crcs ^ column) & 255] ^ crcs >> 8
    return crcs


@cache
def _tables() -> tuple[list[int], list[list[int]]]:
    """What a sum's lowest byte turns into after one zero, and each of its four after a block."""
    values = np.arange(256, dtype=np.uint32)
    crcs = values
    for _ in range(8):
        crcs = crcs >> 1 ^ (crcs & 1) * _CASTAGNOLI
    after_byte = crcs.tolist()
    placed = np.concatenate([values << shift for shift in (0, 8, 16, 24)])
    zeros = np.zeros((len(placed), _BLOCK), np.uint8)
    return after_byte, _advance(placed, zeros, after_byte).reshape(4, 256).tolist()
