"""A network's kernels, with all that does not change from run to run."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor

from spiketorch_kernels.gpu.network import neurons, projections, sources, traces, weights, wiring
from spiketorch_kernels.gpu.network.kernel import Argument, Kernel
from spiketorch_kernels.gpu.network.writer import Writer
from spiketorch_kernels.hoist import Hoisted
from spiketorch_kernels.network import Network


class Program:
    def __init__(self, network: Network, dtype: torch.dtype, device: torch.device) -> None:
        self.network, self.dtype, self.device = network, dtype, device
        self._hoisted = Hoisted(network.tensor_constants)
        self.kernels = self._write()
        """By name. One with no parts is never launched."""
        self.wiring = wiring.arguments(network, device)
        self.constants: dict[str, Argument] = {}
        self.is_random = any("keys" in kernel.words for kernel in self.kernels.values())
        self.longest_group = _longest_group(network)

    def _write(self) -> dict[str, Kernel]:
        network = self.network
        links = network.projections
        cells = [p for p in network.populations if p.kind == "neuron"]
        senders = [p for p in network.populations if p.kind != "neuron"]
        drifting = [c for c in links if c.drift is not None]

        def code() -> Writer:
            return Writer(self._hoisted, self.dtype)

        parts = {
            "normalize": [weights.normalize(code(), c) for c in links if c.norm_term is not None],
            "decay": [traces.decay_synapses(code(), c) for c in links if traces.fading(c)],
            "arrive": [projections.arrive(code(), c) for c in links],
            "commit": [weights.commit(code(), c) for c in links if c.filters and c.rule_learns],
            "reduce": [neurons.reduce(code(), network, p) for p in cells if p.reductions],
            "advance": [
                *(neurons.advance(code(), network, p) for p in cells),
                *(sources.emit(code(), network, p) for p in senders),
                *(traces.advance_axons(code(), c) for c in links if traces.decayed(c, "pre")),
            ],
            "respond": [
                projections.respond(code(), c) for c in links if traces.synapse_updates(c, "post")
            ],
            "drift": [weights.drift(code(), c) for c in drifting],
            "commit_drift": [weights.commit(code(), c, drifts=True) for c in drifting if c.filters],
        }
        return {name: Kernel(name, each) for name, each in parts.items()}

    def set_constants(self, constants: Mapping[str, Tensor]) -> None:
        """Give each constant as a float64 scalar, or as one value per neuron."""
        values, arrays = self._hoisted.evaluate(constants), self._hoisted.arrays
        # In memory, since Triton would round a scalar argument to float32.
        numbers = [0.0 if name in arrays else float(value) for name, value in values.items()]
        precise = torch.tensor(numbers, dtype=torch.float64, device=self.device)
        self.constants = {
            "numbers": precise.to(self.dtype),
            "precise_numbers": precise,
            **{f"each_{k}": values[k].to(self.device, self.dtype).contiguous() for k in arrays},
        }


def _longest_group(network: Network) -> int:
    """A rule's events and a population's sums each depend on the whole of the step before."""
    has_rules = any(c.traces or c.on_pre or c.on_post or c.drift for c in network.projections)
    if has_rules or any(population.reductions for population in network.populations):
        return 1
    return network.longest_group
