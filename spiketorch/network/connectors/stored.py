"""The list of synapses that a sparse projection keeps and saves."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from spiketorch.network.connectors.base import Edges, Rows

_LISTS = ("starts", "targets", "places")


class StoredSynapses(nn.Module):
    """Neurons are counted from the start of their populations.

    Attributes:
        starts: source j has synapses `starts[j]` up to `starts[j + 1]`.
        targets: each synapse's target, rising within a source.
        places: where each has its weight; empty if synapse k has weight k.
        spans: the start and stop of the sources' slice, and of the targets'.
    """

    starts: Tensor
    targets: Tensor
    places: Tensor
    spans: Tensor
    _ends: list[int] | None = None
    """`spans` as numbers, which outlast the meta device."""

    def __init__(
        self, origin: str, rows: Rows, pre: range, post: range, sizes: tuple[int, int]
    ) -> None:
        super().__init__()
        self._origin, self._sizes = origin, sizes
        counts = torch.nn.functional.pad(rows.counts, (pre.start + 1, sizes[0] - pre.stop))
        self._ends = [pre.start, pre.stop, post.start, post.stop]
        self.register_buffer("spans", torch.tensor(self._ends, device="cpu"))
        places = counts[:0] if rows.places is None else rows.places
        with torch.inference_mode(False):  # or else edits could not be noticed
            self.register_buffer("starts", counts.cumsum(0))
            self.register_buffer("targets", rows.targets + post.start)
            self.register_buffer("places", places.clone())

    def _edges(self) -> Edges:
        count, device = len(self.targets), self.targets.device
        source = torch.repeat_interleave(self.starts.diff(), output_size=count)
        place = self.places if len(self.places) else torch.arange(count, device=device)
        return Edges(source, self.targets.long(), place)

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

    def _saved_lists(self, saved: dict[str, Any], prefix: str) -> dict[str, Tensor] | None:
        """The checked lists of a `state_dict`, if it has them."""
        if any(prefix + name not in saved for name in self._buffers):
            return None
        theirs, ours = saved[f"{prefix}spans"].tolist(), self._ends or self.spans.tolist()
        if theirs != ours:
            raise ValueError(
                "it joins other neurons than the saved projection: the start and stop of its "
                f"sources and targets are {ours}, but were saved as {theirs}"
            )
        lists = {name: saved[prefix + name].contiguous() for name in _LISTS}
        if fault := self._fault(*lists.values()):
            raise ValueError(fault)
        return lists

    def _replace(self, lists: dict[str, Tensor]) -> None:
        with torch.inference_mode(False):
            for name, values in lists.items():
                device = values.device if self.spans.is_meta else self.spans.device
                setattr(self, name, values.to(device, copy=True))
            self.spans = torch.tensor(self._ends or self.spans.tolist(), device=device)

    def _load_from_state_dict(self, saved: Any, prefix: str, *args: Any) -> None:
        # The projection has loaded the lists, or refused them; torch only tallies the keys.
        present = {prefix + name: buffer for name, buffer in self._buffers.items()}
        kept = {key: present.get(key, value) for key, value in saved.items()}
        super()._load_from_state_dict(kept, prefix, *args)

    def extra_repr(self) -> str:
        return f"{len(self.targets):,} from {self._origin}"
