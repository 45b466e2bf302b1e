"""The IDX format of the MNIST files."""

import gzip
import math
import struct
import zlib

import torch
from torch import Tensor


def unpack(content: bytes) -> bytes:
    """Unpack `content` if it is gzip. A name cannot tell: browsers unpack files and keep `.gz`."""
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        return gzip.decompress(content)
    except EOFError as error:
        raise ValueError("it is truncated") from error
    except (gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"its compressed data is damaged ({error})") from error


def parse(content: bytes, item_shape: tuple[int, ...]) -> Tensor:
    """Read unpacked IDX bytes as uint8 [n, *item_shape]; ValueError says what is wrong."""
    dims = 1 + len(item_shape)
    header = 4 + 4 * dims
    if len(content) < header:
        raise ValueError(f"it is truncated to {len(content)} bytes")
    if content[:4] != bytes([0, 0, 8, dims]):
        raise ValueError(f"it is not an IDX file of {dims}-dimensional bytes")
    shape = struct.unpack(f">{dims}I", content[4:header])
    if shape[1:] != item_shape or shape[0] == 0:
        raise ValueError(f"its shape is {shape}, where items of shape {item_shape} are expected")
    size = header + math.prod(shape)
    if len(content) != size:
        fault = "truncated" if len(content) < size else "too long"
        raise ValueError(f"it is {fault}: {len(content):,} bytes where its header says {size:,}")
    return torch.frombuffer(bytearray(content), dtype=torch.uint8, offset=header).reshape(shape)
