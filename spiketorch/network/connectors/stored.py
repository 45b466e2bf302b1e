"""The list of synapses that a sparse projection keeps and saves."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from spiketorch.network.connectors.base import Edges, Rows

_BUFFERS = ("starts", "targets", "places")


class StoredSynapses(nn.Module):
    """Neurons are counted from the start of their populations.

    Attributes:
        starts: source j has synapses `starts[j]` up to `starts[j + 1]`.
        targets: each synapse's target, rising within a source.
        places: where each has its weight; empty if synapse k has weight k.
    """

    starts: Tensor
    targets: Tensor
    places: Tensor

    def __init__(
        self, origin: str, rows: Rows, pre: range, post: range, sizes: tuple[int, int]
    ) -> None:
        super().__init__()
        self._origin, self._sizes = origin, sizes
        counts = torch.nn.functional.pad(rows.counts, (pre.start + 1, sizes[0] - pre.stop))
        self.register_buffer("starts", counts.cumsum(0))
        self.register_buffer("targets", rows.targets + post.start if post.start else rows.targets)
        self.register_buffer("places", counts[:0].clone() if rows.places is None else rows.places)

    def _edges(self) -> Edges:
        count, device = len(self.targets), self.targets.device
        source = torch.repeat_interleave(self.starts.diff(), output_size=count)
        place = self.places if len(self.places) else torch.arange(count, device=device)
        return Edges(source, self.targets.long(), place)

    def _fingerprint(self) -> list[Any]:
        lists: Any = self._buffers.values()
        return [(x.data_ptr(), None if x.is_inference() else x._version) for x in lists]

    def _fault(self, starts: Tensor, targets: Tensor, places: Tensor) -> str | None:
        """What a kernel could not safely read in these lists."""
        kinds = [(x.ndim, x.dtype, x.is_contiguous()) for x in (starts, targets, places)]
        if kinds != [(1, dtype, True) for dtype in (torch.int64, torch.int32, torch.int64)]:
            return "starts, targets and places must be vectors of int64, int32 and int64"
        count, (sources, size) = len(targets), self._sizes
        if len(starts) != sources + 1:
            return f"it is for {len(starts) - 1} sources, but there are {sources}"
        if starts[0] != 0 or starts[-1] != count or (starts.diff() < 0).any():
            return f"starts must rise from 0 to the number of synapses, {count}"
        if count and not 0 <= int(targets.min()) <= int(targets.max()) < size:
            return f"targets must be from 0 to {size - 1}"
        falls = (targets[1:] < targets[:-1]).nonzero()[:, 0] + 1
        if not torch.isin(falls, starts).all():
            return "each source's targets must be in rising order"
        every_place = torch.arange(count if len(places) else 0, device=places.device)
        if not torch.equal(places.sort().values, every_place):
            return "places must be empty, or name each weight once"
        return None

    def _take(self, saved: dict[str, Any], prefix: str) -> None:
        """Replace the lists with the saved ones, if those are there and sound."""
        if any(prefix + name not in saved for name in _BUFFERS):
            return
        lists = [saved[prefix + name].contiguous() for name in _BUFFERS]
        if fault := self._fault(*lists):
            raise ValueError(fault)
        for name, values in zip(_BUFFERS, lists, strict=True):
            setattr(self, name, values.to(self.starts.device, copy=True))

    def _load_from_state_dict(self, saved: Any, prefix: str, *args: Any) -> None:
        # The projection has loaded the lists, or refused them; torch only tallies the keys.
        present = {prefix + name: getattr(self, name) for name in _BUFFERS}
        kept = {key: present.get(key, value) for key, value in saved.items()}
        super()._load_from_state_dict(kept, prefix, *args)

    def extra_repr(self) -> str:
        return f"{len(self.targets):,} from {self._origin}"
