"""The working memory of a network's kernels, and its exchange with plain tensors."""

from __future__ import annotations

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from spiketorch_kernels.gpu.network import spikes, traces
from spiketorch_kernels.network.description import Network, Population, Projection

# In neuron updates. A launch of this many gains nothing from a longer group, and the rings grow.
_WORK_A_GROUP = 1 << 24


class Memory:
    """A `network.backend.Memory`, for groups of at most `group` steps.

    The batch has one list of a population's spikes a step, or as many `lists` as samples.
    """

    def __init__(
        self,
        network: Network,
        batch: int,
        lists: int,
        group: int,
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        self.network, self.batch, self.dtype, self.device = network, batch, dtype, device
        self.clock, self._lists = 0, lists
        work = batch * sum(population.size for population in self.network.populations)
        self.longest_group = max(1, min(group, _WORK_A_GROUP // max(work, 1)))
        self._shapes: dict[tuple[torch.dtype, bool], dict[str, tuple[int, ...]]] = {}
        for population in self.network.populations:
            self._lay_out_population(population)
        for projection in self.network.projections:
            self._lay_out_projection(projection)
        self.arrays: dict[str, Tensor] = {}
        self._variables: list[Tensor] = []
        self._unread: dict[torch.dtype, Tensor] = {}
        # Each operation on a GPU is a launch, so like arrays are zeroed and searched as one.
        for (kind, are_variables), shapes in self._shapes.items():
            sizes = [math.prod(shape) for shape in shapes.values()]
            whole = torch.zeros(sum(sizes), dtype=kind, device=device)
            for (name, shape), flat in zip(shapes.items(), whole.split(sizes), strict=True):
                self.arrays[name] = flat.view(shape)
            self._variables += [whole] * are_variables
        self.learned = {k: self.arrays[k][0] for p in network.populations for k in p.learned}
        """Working copies of the learned variables, in float64."""

    def _add(
        self, name: str, *shape: int, dtype: torch.dtype | None = None, is_variable: bool = False
    ) -> None:
        self._shapes.setdefault((dtype or self.dtype, is_variable), {})[name] = shape

    def unread(self, dtype: torch.dtype) -> Tensor:
        """Stands in for an array that a run never reads."""
        if dtype not in self._unread:
            self._unread[dtype] = torch.empty(1, dtype=dtype, device=self.device)
        return self._unread[dtype]

    def _ring(self, population: Population) -> int:
        """Steps of spikes kept: those in flight, a group's own, and the next's emptied lists."""
        return population.history + 2 * self.longest_group

    def _lay_out_population(self, population: Population) -> None:
        p, each = population.name, (self.batch, population.size)
        if self.batch * population.size >= 2**31:
            raise MemoryError(
                f"{self.batch} samples of {population.size:,} neurons are too many for one list "
                "of spikes, which holds under 2**31; use a smaller batch"
            )
        is_listed, ring = spikes.is_listed(self.network, population), self._ring(population)
        if is_listed or population.learning:
            dtype = self.dtype if population.has_amplitude else torch.int8
            self._add(f"spikes_{p}", ring, *each, dtype=dtype)
        if is_listed:
            self._add(f"fired_{p}", ring, self.batch * population.size, dtype=torch.int32)
            self._add(f"count_{p}", ring, self._lists, dtype=torch.int32)
        if totals := population.reductions:
            self._add(f"reduced_{p}", self.batch, len(totals))
        for name in traces.seen_by_rule(
            c for c in self.network.projections if c.post is population
        ):
            self._add(f"seen_{name}", *each)
        for name in population.state:
            self._add(name, *each, is_variable=True)
        for name in population.learned:
            self._add(name, 1, population.size, dtype=torch.float64, is_variable=True)

    def _lay_out_projection(self, projection: Projection) -> None:
        targets = projection.post.size
        lags = projection.delay_spread + self.longest_group
        self._add(projection.inbox, lags, self.batch, targets)
        if projection.defers and projection.rule_learns:
            self._add(f"pending_{projection.weight}", projection.weights)
            self._add(f"touched_{projection.weight}", projection.weights, dtype=torch.int8)
        for name, trace in projection.traces.items():
            self._add(name, self.batch, projection.trace_size(trace.side), is_variable=True)
        if projection.grows:
            self._add(projection.born, projection.weights, dtype=torch.int64)

    def arguments(self) -> dict[str, Tensor | int]:
        """For a run that starts now."""
        values: dict[str, Tensor | int] = {"batch": self.batch, "longest_group": self.longest_group}
        for population in self.network.populations:
            values[f"ring_{population.name}"] = ring = self._ring(population)
            # A turn ahead, since Triton's remainder of a negative step would be negative.
            values[f"origin_{population.name}"] = self.clock % ring + ring
        for projection in self.network.projections:
            values[f"steps_{projection.inbox}"] = len(self.arrays[projection.inbox])
        return {**values, "clock": self.clock, **self.arrays}

    def write(self, name: str, value: Tensor, exact: Mapping[str, Tensor]) -> None:
        self.arrays[name].copy_(value)

    def unrounded(self, name: str) -> dict[str, Tensor]:
        return {}

    def read(self, name: str, size: int | None = None) -> Tensor:
        return self.arrays[name][:, :size].to(self.dtype, copy=True)

    def _in_flight(self, population: Population) -> list[tuple[slice, slice]]:
        """The ring's slots for them, in one or two runs, each with its steps from the oldest."""
        ring, history = self._ring(population), population.history
        oldest = (self.clock - history) % ring
        cut = min(history, ring - oldest)
        wrapped = [(slice(0, history - cut), slice(cut, history))] if cut < history else []
        return [(slice(oldest, oldest + cut), slice(0, cut)), *wrapped]

    def write_history(self, population: Population, spikes: Tensor) -> None:
        if not population.history:
            return
        p, spikes = population.name, spikes.flip(0)
        has_fired = spikes != 0
        by_list = has_fired.reshape(len(spikes), self._lists, -1)
        entries = by_list.argsort(dim=2, descending=True, stable=True)
        if self._lists > 1:
            entries += population.size * torch.arange(self._lists, device=self.device)[:, None]
        written = {
            f"spikes_{p}": spikes if population.has_amplitude else has_fired,
            f"count_{p}": by_list.sum(2),
            f"fired_{p}": entries.flatten(1),
        }
        for slots, steps in self._in_flight(population):
            for name, values in written.items():
                self.arrays[name][slots] = values[steps]

    def read_history(self, population: Population) -> Tensor:
        raster = self.arrays[f"spikes_{population.name}"]
        runs = [raster[slots] for slots, _ in self._in_flight(population)]
        return torch.cat(runs).flip(0).to(self.dtype)

    def may_hold_nan(self) -> bool:
        return any(map(holds_nan, self._variables))


def holds_nan(values: Tensor) -> bool:
    """One launch and one wait: a maximum is NaN if any value is."""
    return values.numel() > 0 and math.isnan(values.amax())
