"""The sparse network of Brunel (2000), J. Comput. Neurosci. 8:183."""

import spiketorch as st
from spiketorch.models.model import Model, require_synapses

SYNAPSES_A_NEURON = 1000


class Brunel(Model, st.Network):
    """The balanced network of Brunel (2000), with the parameters of Ahmad's (2019) benchmark.

    The populations `exc` and `inh` follow τ dv/dt = −v, and a spike adds its weight to v. Each
    neuron has its own Poisson input of 20 kHz. Every delay is 1.5 ms, and the step is 0.1 ms.

    Args:
        neurons: the total number, of which a fifth inhibit. Each has 1,000 synapses at any size.
        stdp: whether the weights of `exc->exc` learn, by `MultiplicativeSTDP`.
    """

    def __init__(self, neurons: int = 10_000, *, stdp: bool = False) -> None:
        super().__init__(dt=0.1)
        if neurons < SYNAPSES_A_NEURON:
            raise ValueError(f"neurons must be at least {SYNAPSES_A_NEURON}, got {neurons}")
        require_synapses(neurons, SYNAPSES_A_NEURON, bytes_each=4)
        for name, size in {"exc": neurons - neurons // 5, "inh": neurons // 5}.items():
            self.add(name, st.LIF(tau=20.0, threshold=20.0, refractory=2.0), size=size)
            self.inject(name, st.PoissonBackground(20_000.0, weight=0.1))
        for pre, weight in {"exc": 0.1, "inh": -0.5}.items():
            for post in ("exc", "inh"):
                learns = stdp and pre == post == "exc"
                self.connect(
                    pre,
                    post,
                    connector=st.FixedProbability(SYNAPSES_A_NEURON / neurons),
                    weight=weight,
                    delay=1.5,
                    rule=st.MultiplicativeSTDP(w_max=0.3) if learns else None,
                )
