"""Notices a change in a tensor's values, even one through `.data`, which torch does not count."""

from __future__ import annotations

import torch
from torch import Tensor


class Snapshot:
    """A copy of the values.

    Args:
        most: if there are more, only about so many are kept, evenly spread, with torch's count
            of edits. That still shows any counted edit, and any copy of other values.
    """

    def __init__(self, values: Tensor, most: int | None = None) -> None:
        self._skip = 1 if most is None else values.numel() // most | 1
        self._form = self._form_of(values)
        kept = self._kept(values)
        self._values = bytearray(_bytes(kept)) if kept.is_cpu else kept.clone()

    def _form_of(self, values: Tensor) -> tuple[object, ...]:
        form = values.shape, values.dtype, values.device
        if self._skip == 1:
            return form
        return *form, values.data_ptr(), None if values.is_inference() else values._version

    def _kept(self, values: Tensor) -> Tensor:
        return values.detach() if self._skip == 1 else values.detach().flatten()[:: self._skip]

    def matches(self, values: Tensor) -> bool:
        if self._form_of(values) != self._form:
            return False
        if isinstance(self._values, Tensor):
            return values.is_meta or torch.equal(self._values, self._kept(values))
        # A bytearray compares at the speed of memory, several times that of `torch.equal`.
        return self._values == _bytes(self._kept(values))


def _bytes(values: Tensor) -> memoryview:
    if not values.numel():
        return memoryview(b"")
    return values.contiguous().view(-1).view(torch.uint8).numpy().data
