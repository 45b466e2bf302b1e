"""What a run records."""

from __future__ import annotations

from torch import Tensor

from spiketorch.network.trains import SpikeTrains


class Recording(dict[str, Tensor]):
    """What `Network.run` returns: the recorded tensors by name.

    Attributes:
        backend: the backend that ran.
        dt: the length of a step, in ms.
    """

    backend: str
    dt: float
    _raster_shapes: dict[str, tuple[int, int, int]]
    _changes: dict[str, Tensor]

    def trains(self, population: str) -> SpikeTrains:
        """A population's recorded "events" or "spikes", for rates and other statistics."""
        if population not in self._raster_shapes and f"{population}.events" in self:
            raise ValueError(
                f"{population!r} is a slice, and trains cannot be made from a slice's events; "
                "record its 'spikes', or the 'events' of the whole population"
            )
        if f"{population}.events" not in self and f"{population}.spikes" in self:
            return SpikeTrains.from_raster(self[f"{population}.spikes"], self.dt)
        events = self[f"{population}.events"]
        return SpikeTrains(events, self._raster_shapes[population], self.dt)

    def __missing__(self, key: str) -> Tensor:
        raise KeyError(f"{key!r} was not recorded; add it to run(..., record=[...])")
