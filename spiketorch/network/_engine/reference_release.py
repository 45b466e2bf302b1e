"""A release model in the reference engine."""

from __future__ import annotations

import torch
from torch import Tensor

from spiketorch.network._engine.link import WAITED, Link
from spiketorch.network._engine.plan import Plan
from spiketorch.network.inputs import spike_counts
from spiketorch.network.weight_store import by_source
from spiketorch.neurons.sources import Input


class ReferenceRelease:
    def __init__(
        self, plan: Plan, link: Link, state: dict[str, Tensor], axon: Tensor, place: Tensor
    ) -> None:
        """`axon` and `place` are those of each synapse."""
        self._link, self._state, self._dt, self._axon = link, state, plan.dt, axon
        release = link.projection.release
        assert release is not None
        constants = {
            name: by_source(x).flatten()[place] if isinstance(x, Tensor) and x.ndim else x
            for name, x in release._constant_values().items()
        }
        self._release = release._evaluated(plan.dt, plan.like.dtype, constants, plan.like.device)
        is_tied = link.projection._ties_weights
        self._own = torch.arange(len(place), device=place.device) if is_tied else place

    def factors(self, due: Tensor, is_open: Tensor | None) -> Tensor:
        """What multiplies each of `due` [batch, axons]; by synapse if each has its own variables.

        A silent one gets what it would have released, which its gradient needs.
        """
        link, name = self._link, self._link.projection.name
        is_given = isinstance(link.pre.neuron, Input)
        counts = spike_counts(due.detach()) if is_given else (due != 0).long()
        waited = self._state[key := f"{name}.{WAITED}"]
        self._state[key] = torch.where(counts.view(waited.shape) > 0, 0, waited) + 1
        elapsed = waited.flatten(1) * self._dt
        if link.releases_by_synapse:
            elapsed, counts = elapsed[:, self._axon], counts[:, self._axon]
            counts = counts if is_open is None else counts * is_open
        now = {k: self._read(f"{name}.release.{k}") for k in self._release._initial}
        total = torch.zeros_like(elapsed)
        for repeat in range(max(1, int(counts.max()) if counts.numel() else 0)):
            updates, factor = self._release._arrive(now, elapsed * (repeat == 0))
            total = total + torch.where((counts > repeat) | (repeat == 0), factor, 0.0).to(total)
            now |= {
                k: torch.where(counts > repeat, x, now[k]).to(total) for k, x in updates.items()
            }
        for variable, values in now.items():
            self._write(f"{name}.release.{variable}", values)
        return total / counts.clamp(min=1)

    def _read(self, key: str) -> Tensor:
        if not self._link.releases_by_synapse:
            return self._state[key].flatten(1)
        return self._state[key].movedim(1, -1).flatten(1)[:, self._own]

    def _write(self, key: str, values: Tensor) -> None:
        old = self._state[key]
        if self._link.releases_by_synapse:
            laid_out = old.movedim(1, -1)
            values = laid_out.flatten(1).index_copy(1, self._own, values)
            self._state[key] = values.view(laid_out.shape).movedim(-1, 1)
        else:
            self._state[key] = values.view(old.shape)
