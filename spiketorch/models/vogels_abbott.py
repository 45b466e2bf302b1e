"""The conductance network of Vogels and Abbott (2005), J. Neurosci. 25:10786."""

import math

from torch.distributions import Distribution

import spiketorch as st
from spiketorch.models.model import Model, require_synapses

SYNAPSES_A_NEURON = 80


class VogelsAbbott(Model, st.Network):
    """The network of Vogels and Abbott (2005), with the parameters of Ahmad's (2019) benchmark.

    The population `cells` follows τ dv/dt = rest − v + gₑ(Eₑ − v) + gᵢ(Eᵢ − v) + 20 mV. Its first
    four fifths send the projection `excitation`, and the rest `inhibition`. The neurons are joined
    at random, and fire irregularly at about 17 Hz. The step is 0.1 ms.

    Args:
        scale: the size, in units of 4,000 neurons. A neuron has 80 synapses at any scale.
        delay: the delay in ms, or a distribution from which each synapse draws its own.
    """

    def __init__(self, scale: float = 1.0, *, delay: float | Distribution = 0.8) -> None:
        super().__init__(dt=0.1)
        if not SYNAPSES_A_NEURON <= 4000 * scale < math.inf:
            raise ValueError(
                f"scale must be finite and at least {SYNAPSES_A_NEURON / 4000}, got {scale}"
            )
        size = round(4000 * scale)
        require_synapses(size, SYNAPSES_A_NEURON, bytes_each=4)
        neuron = st.LIF(tau=20.0, rest=-60.0, threshold=-50.0, refractory=5.0)
        cells = self.add("cells", neuron, size=size)
        self.inject(cells, st.InjectedCurrent(20.0), name="drive")
        pathways = {
            "excitation": (cells[: size * 4 // 5], 0.4, st.Conductance(5.0, reversal=0.0)),
            "inhibition": (cells[size * 4 // 5 :], 5.1, st.Conductance(10.0, reversal=-80.0)),
        }
        for name, (pre, weight, synapse) in pathways.items():
            self.connect(
                pre,
                cells,
                connector=st.FixedProbability(SYNAPSES_A_NEURON / size),
                weight=weight,
                delay=delay,
                synapse=synapse,
                name=name,
            )
