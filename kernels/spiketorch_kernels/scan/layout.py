"""The order in which the axes of a sequence, [steps, ...], lie in memory."""

from __future__ import annotations

import torch
from torch import Tensor


def _order(like: Tensor) -> list[int] | None:
    """Time, and then a step's axes from the outermost in. None if that is their own order."""
    if like.is_contiguous() or like.ndim < 3 or 0 in like.stride()[1:]:
        return None
    order: list[int] = []
    for axis in range(1, like.ndim):  # `sorted` cannot compare a compiler's symbols
        order.insert(sum(1 for other in order if like.stride(other) >= like.stride(axis)), axis)
    return None if order == sorted(order) else [0, *order]


class Layout:
    """Kernels see a step as flat columns, so all tensors of a call must share one layout.

    It is that of the first input, such as channels last, with time outermost and no gaps.
    """

    def __init__(self, like: Tensor, is_kept: bool = True) -> None:
        self.like, self.order = like, _order(like) if is_kept else None

    def new_sequence(self) -> Tensor:
        if self.order is None:
            return torch.empty_like(self.like, memory_format=torch.contiguous_format)
        like = self.like
        return torch.empty_permuted(like.shape, self.order, dtype=like.dtype, device=like.device)

    def new_column(self, dtype: torch.dtype) -> Tensor:
        like = self.like
        if self.order is None:
            return like.new_empty(like.shape[1:], dtype=dtype)
        order = [axis - 1 for axis in self.order[1:]]
        return torch.empty_permuted(like.shape[1:], order, dtype=dtype, device=like.device)

    def new_column_like(self, column: Tensor) -> Tensor:
        """The same as `new_column`, and quicker."""
        if self.order is None:
            return torch.empty_like(column, memory_format=torch.contiguous_format)
        return self.new_column(column.dtype)

    def sequence(self, x: Tensor) -> Tensor:
        """`x` in this layout. One that was expanded over time is not copied step by step."""
        if self.order is None and x.is_contiguous():
            return x
        return self._laid_out(x) if x.stride(0) else self._laid_out(x[:1]).expand_as(x)

    def column(self, x: Tensor) -> Tensor:
        return x.contiguous() if self.order is None else self._laid_out(x[None])[0]

    def _laid_out(self, x: Tensor) -> Tensor:
        if self.order is None:
            return x.contiguous()
        back = [self.order.index(axis) for axis in range(x.ndim)]
        return x.permute(self.order).contiguous().permute(back)
