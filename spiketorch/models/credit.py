"""The distal reward experiment of Izhikevich (2007), as Pineda García (2019, §6.3) ran it."""

import torch
from torch import Tensor
from torch.distributions import Uniform

import spiketorch as st
from spiketorch.models.cell_type import CellType
from spiketorch.models.model import Model, require_synapses

CELLS = {
    "exc": CellType(capacitance=0.3, refractory=4.0, threshold=-55.4),
    "inh": CellType(capacitance=0.3, refractory=2.0, threshold=-56.4, bias=0.005),
}
GROUP_SIZE = 50
SYNAPSES_A_NEURON = 100
# In nA.
_INITIAL, _W_MAX, _NOISE, _STIMULUS = 0.186, 0.62, 1.86, 4.2
_INHIBITION = {"exc": -0.3725, "inh": -3.725}


class CreditAssignment(Model, st.Network):
    """A random network whose excitatory synapses, `exc->exc`, learn by `ThreeFactorSTDP`.

    Its inputs are `stimulus`, of which source g fires the 50 neurons of group g, and `reward`,
    whose spikes raise the modulator of every excitatory neuron. `noise_exc` and `noise_inh` are
    Poisson sources. The method `inputs` gathers all four for `run`.

    Args:
        neurons: the total number, of which a fifth inhibit. Each has about 100 synapses.
        groups: the number of groups, drawn at random; they overlap.
        reward: what a reward of amplitude 1 adds to the modulator, in nA per ms.

    Attributes:
        members: each group's excitatory neurons, [groups, 50].
    """

    members: Tensor

    def __init__(self, neurons: int = 1000, *, groups: int = 100, reward: float = 0.00125) -> None:
        super().__init__(dt=1.0)
        if neurons < SYNAPSES_A_NEURON or groups < 1:
            raise ValueError(
                f"CreditAssignment needs at least {SYNAPSES_A_NEURON} neurons and 1 group, "
                f"got neurons={neurons} and groups={groups}"
            )
        require_synapses(neurons, SYNAPSES_A_NEURON + groups, bytes_each=16)
        sizes = {"exc": neurons - neurons // 5, "inh": neurons // 5}
        for name, cell in CELLS.items():
            self.add(name, cell.neuron(), size=sizes[name])
            noise = self.add(f"noise_{name}", st.Poisson(), size=sizes[name])
            self.connect(
                noise, name, weight=_NOISE, connector=st.OneToOne(), synapse=cell.synapse()
            )
        for post, cell in CELLS.items():
            for pre in CELLS:
                self.connect(
                    pre,
                    post,
                    connector=st.FixedProbability(
                        SYNAPSES_A_NEURON / neurons, self_connections=False
                    ),
                    weight=Uniform(0.0, _INITIAL) if pre == "exc" else _INHIBITION[post],
                    synapse=cell.synapse(),
                    rule=st.ThreeFactorSTDP(w_max=_W_MAX) if pre == post == "exc" else None,
                )
        members = torch.rand(groups, sizes["exc"]).argsort(1)[:, :GROUP_SIZE]
        self.register_buffer("members", members.contiguous())
        self.add("stimulus", st.Input(), size=groups)
        wiring = st.EdgeList(torch.arange(groups).repeat_interleave(GROUP_SIZE), members.flatten())
        synapse = CELLS["exc"].synapse()
        self.connect("stimulus", "exc", weight=_STIMULUS, connector=wiring, synapse=synapse)
        self.add("reward", st.Input(), size=1)
        self.connect("reward", "exc", weight=reward, synapse=st.Modulator())

    @staticmethod
    def inputs(
        stimuli: st.SpikeTimes, rewards: st.SpikeTimes, noise_hz: float = 10.0
    ) -> dict[str, st.SpikeTimes | float]:
        """The inputs for `run`: the `stimuli`, the `rewards`, and each neuron's rate of noise."""
        noise = dict.fromkeys(["noise_exc", "noise_inh"], noise_hz)
        return {"stimulus": stimuli, "reward": rewards, **noise}

    def outgoing_weights(self) -> Tensor:
        """The mean weight of the plastic synapses that leave each group [groups + 1], in nA.

        The last entry is the mean for all excitatory neurons outside group 0.
        """
        link = self.projections["exc->exc"]
        source, size = link.edges()[0], self.populations["exc"].size
        belongs = link.weight.new_zeros(len(self.members), size).scatter(1, self.members, 1.0)
        belongs = torch.cat([belongs, 1 - belongs[:1]])
        summed = link.weight.new_zeros(size).index_add(0, source, link.weight)
        return belongs @ summed / (belongs @ source.bincount(minlength=size).to(summed))
