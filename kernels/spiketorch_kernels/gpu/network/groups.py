"""The order of the launches that take a run through its steps.

No spike of a group is due before the group ends, so one launch delivers all that arrives in it
and one takes the neurons through it (the timestep grouping of Ahmad 2019). Launches follow each
other on one stream, and that alone orders one kernel's writes before the next one's reads.
"""

from __future__ import annotations

from collections.abc import Mapping

from spiketorch_kernels.gpu.network.kernel import Call
from spiketorch_kernels.gpu.network.memory import Memory
from spiketorch_kernels.network import Run
from spiketorch_kernels.ticks import begins, steps_left


class Groups:
    def __init__(self, memory: Memory, run: Run) -> None:
        self._memory, self._run, self._clock = memory, run, memory.clock
        self.longest = min(run.group or memory.longest_group, memory.longest_group)
        populations, links = memory.network.populations, memory.network.projections
        self._sources = tuple(p.name for p in populations if p.kind != "neuron")
        self._neurons = tuple(p.name for p in populations if p.kind == "neuron")
        delays = (c.delays[0] for c in links if c.pre.kind != "neuron")
        self._source_delay = min(delays, default=self.longest)
        self._commits_arrivals = tuple(c.name for c in links if c.weight in c.on_pre)
        self._commits_spikes = tuple(c.name for c in links if c.weight in c.on_post)

    def length(self, t: int, end: int) -> int:
        """A group also ends where weights are normalised or variables are read."""
        run = self._run
        limits = [steps_left(self._clock + t, every) for every in run.normalize_every.values()]
        if run.sampled:
            limits.append(steps_left(t, run.every))
        return min(self.longest, end - t, *limits)

    def reschedule(self, calls: Mapping[str, Call]) -> None:
        """Fill the rings of inboxes anew from the spikes in flight, as a run starts.

        So the rings are no part of the state, and follow any change to the weights.
        """
        for projection in self._memory.network.projections:
            if spread := projection.delay_spread:
                self._memory.arrays[projection.inbox].zero_()
                # From rest nothing is in flight, but the host cannot know without asking.
                calls["arrive"].launch(-spread, spread, (projection.name,))

    def launch(self, calls: Mapping[str, Call], t: int, steps: int) -> None:
        now, intervals = self._clock + t, self._run.normalize_every
        if due := tuple(name for name, every in intervals.items() if begins(now, every)):
            calls["normalize"].launch(t, 1, due)
        calls["decay"].launch(t, 1)
        # A source's spikes may be due within their own group, but depend on nothing in it.
        sources_lead = steps > self._source_delay
        if sources_lead:
            calls["advance"].launch(t, steps, self._sources)
        calls["arrive"].launch(t, steps)
        calls["commit"].launch(t, 1, self._commits_arrivals)
        calls["reduce"].launch(t, 1)
        calls["advance"].launch(t, steps, self._neurons if sources_lead else None)
        calls["respond"].launch(t, 1)
        calls["commit"].launch(t, 1, self._commits_spikes)
        calls["drift"].launch(t, 1)
        calls["commit_drift"].launch(t, 1)
