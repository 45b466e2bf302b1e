"""Asks Linux for huge pages, as NumPy does for its large arrays and torch does not."""

from __future__ import annotations

import ctypes
import sys
from functools import cache
from typing import Any

from torch import Tensor

_HUGE_PAGE = 1 << 21
_MADV_HUGEPAGE, _MADV_COLLAPSE = 14, 25


def enlarge(tensor: Tensor) -> None:
    """Scattered reads of a large `tensor` then wait less for addresses to be translated.

    This changes no content, and a system that cannot do it ignores it.
    """
    _advise(tensor, _MADV_HUGEPAGE, _MADV_COLLAPSE)


def fresh(tensor: Tensor) -> Tensor:
    """For a result that is about to be written: one fault then maps 2 MB, in place of 4 kB."""
    if tensor.nbytes >= 2 * _HUGE_PAGE and tensor.is_cpu:
        _advise(tensor, _MADV_HUGEPAGE)
    return tensor


def _advise(tensor: Tensor, *advices: int) -> None:
    first = -(-tensor.data_ptr() // _HUGE_PAGE) * _HUGE_PAGE
    length = (tensor.data_ptr() + tensor.nbytes - first) // _HUGE_PAGE * _HUGE_PAGE
    if sys.platform == "linux" and length > 0:
        for advice in advices:
            _madvise()(ctypes.c_void_p(first), ctypes.c_size_t(length), advice)


@cache
def _madvise() -> Any:
    return ctypes.CDLL(None).madvise
