"""A neuron and its synapses as operations, for layers and networks alike."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from spiketorch._core.dynamics import State
from spiketorch._core.tensors import twin
from spiketorch.neurons.lif import IF, LI, LIF, HomeostaticLIF
from spiketorch.neurons.trainable import ParametricLIF
from spiketorch.nir import steps as ops
from spiketorch.nir.circuit import Circuit
from spiketorch.nir.refusals import Unfit, naming
from spiketorch.synapses.base import Synapse
from spiketorch.synapses.exponential import Current, ExactCurrent, Jump

Feed = tuple[str, Synapse | None, str]
"""A synapse's path, the synapse or None for a jump, and the operation that arrives at it."""


def add_neuron(circuit: Circuit, name: str, neuron: Any, feeds: Sequence[Feed], dt: float) -> str:
    cell = _membrane(neuron, dt)
    currents = []
    sources = []
    for path, synapse, source in feeds:
        if synapse is None or type(synapse) is Jump:
            if type(neuron) is ParametricLIF and neuron.scales_input:
                source = circuit.add(f"{name}.gain", ops.gain(_leak(neuron, dt)), source)
            sources.append(source)
            continue
        with naming("export", path, synapse):
            tau, felt = _current(synapse, dt)
            currents.append((tau, circuit.add(f"{path}.gain", ops.gain(felt), source)))

    taus = [tau for tau, _ in currents]
    if taus and not sources and cell.leaks and all((tau == taus[0]).all() for tau in taus):
        cell.tau_syn = taus[0]
        return circuit.add(name, cell, *(source for _, source in currents))
    # A node has one synapse at most, so each current becomes a leaky integrator of its own.
    jump = ops.wide(dt) if type(neuron) is IF else -torch.expm1(-dt / cell.tau)
    for tau, source in currents:
        scaled = circuit.add(f"{name}.gain", ops.gain(jump), source)
        sources.append(circuit.add(f"{name}.current", ops.Cell(tau, ops.wide(0.0)), scaled))
    return circuit.add(name, cell, *sources)


def _constants(module: Any) -> dict[str, Tensor]:
    return {name: ops.wide(value) for name, value in module._constant_values().items()}


def _leak(neuron: ParametricLIF, dt: float) -> Tensor:
    """The share of the way to rest that it goes in a step."""
    share = dt * torch.sigmoid(_constants(neuron)["w"])
    if (share >= 1).any():
        raise Unfit(
            "its leak reaches or passes rest within one step, which NIR's neurons cannot do; use "
            "a dt below tau"
        )
    return share


def _membrane(neuron: Any, dt: float) -> ops.Cell:
    if type(neuron) not in (IF, LI, LIF, HomeostaticLIF, ParametricLIF):
        raise Unfit("NIR's neurons are linear and do not adapt; use st.LIF, st.IF or st.LI")
    values = _constants(neuron)
    if type(neuron) is ParametricLIF:  # Euler's step is the exact one of a shorter tau.
        values["tau"] = -dt / torch.log1p(-_leak(neuron, dt))
    cell = ops.Cell(values.get("tau", ops.wide(math.inf)), values.get("rest", ops.wide(0.0)))
    if cell.tau.isinf().any() and (cell.leaks or cell.rest.any()):
        raise Unfit(
            "NIR allows an infinite tau only if every neuron of the layer has it and rests at 0; "
            "use a finite tau, or st.IF"
        )
    if not neuron.spiking:
        return cell
    if neuron.reset_mode != "hard":
        raise Unfit("NIR's neurons reset to a fixed voltage; use reset_mode='hard'")
    if (values["refractory"] / dt).round().any():
        raise Unfit("NIR's neurons have no refractory period; use refractory=0")
    if neuron.surrogate.smooth:
        raise Unfit("NIR's spikes are 0 or 1; use a surrogate with smooth=False")
    cell.threshold, cell.reset = values["threshold"], values["reset"]
    if isinstance(neuron, HomeostaticLIF):
        if neuron.training:
            raise Unfit("NIR has no learning; call .eval() to export the thresholds as they are")
        cell.threshold = cell.threshold + ops.wide(neuron.theta)
    return cell


def _current(synapse: Any, dt: float) -> tuple[Tensor, Tensor]:
    """Its time constant, and the current that a neuron feels for each unit of `i`."""
    if type(synapse) not in (Current, ExactCurrent):
        raise Unfit("NIR's synapses are jumps and exponential currents; use st.Jump or st.Current")
    values, zero = _constants(synapse), ops.wide(0.0)
    stand_in = twin(synapse, {**values, "dt": ops.wide(dt)})
    if values["tau"].isinf().any():
        raise Unfit("NIR's currents decay; give it a finite tau")
    return values["tau"], stand_in.step(State({"i": zero}), zero + 1, zero)[1].current
