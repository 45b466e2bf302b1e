"""Asks Linux for huge pages, as NumPy does for its large arrays and torch does not."""

from __future__ import annotations

import ctypes
import sys

from torch import Tensor

_HUGE_PAGE = 1 << 21
_MADV_HUGEPAGE, _MADV_COLLAPSE = 14, 25


def enlarge(tensor: Tensor) -> None:
    """Scattered reads of a large `tensor` then wait less for addresses to be translated.

    This changes no content, and a system that cannot do it ignores it.
    """
    first = -(-tensor.data_ptr() // _HUGE_PAGE) * _HUGE_PAGE
    length = (tensor.data_ptr() + tensor.nbytes - first) // _HUGE_PAGE * _HUGE_PAGE
    if sys.platform == "linux" and length > 0:
        madvise = ctypes.CDLL(None).madvise
        for advice in (_MADV_HUGEPAGE, _MADV_COLLAPSE):
            madvise(ctypes.c_void_p(first), ctypes.c_size_t(length), advice)
