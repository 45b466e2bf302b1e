"""The cortical microcircuit of Potjans and Diesmann (2014), Cereb. Cortex 24:785."""

import math
from typing import NamedTuple

import torch
from torch.distributions import Normal

import spiketorch as st
from spiketorch._core.memory_guard import require_memory
from spiketorch.models.model import Model


class Cells(NamedTuple):
    """A population at full scale."""

    size: int
    external: int
    """How many sources outside the circuit reach each neuron."""
    rate: float
    """In Hz, as the reference implementation in NEST lists it."""
    v_mean: float
    v_sd: float
    """The mean and standard deviation of the initial voltages, in mV."""


POPULATIONS = {
    "L23E": Cells(20683, 1600, 0.903, -68.28, 5.36),
    "L23I": Cells(5834, 1500, 2.965, -63.16, 4.57),
    "L4E": Cells(21915, 2100, 4.414, -63.33, 4.74),
    "L4I": Cells(5479, 1900, 5.876, -63.45, 4.94),
    "L5E": Cells(4850, 2000, 7.569, -63.11, 4.94),
    "L5I": Cells(1065, 1900, 8.633, -61.66, 4.55),
    "L6E": Cells(14395, 2900, 1.105, -66.72, 5.46),
    "L6I": Cells(2948, 2100, 7.829, -61.43, 4.48),
}
# The chance that a pair has a synapse: a row for each target, and a column for each source.
PROBABILITIES = (
    (0.1009, 0.1689, 0.0437, 0.0818, 0.0323, 0.0, 0.0076, 0.0),
    (0.1346, 0.1371, 0.0316, 0.0515, 0.0755, 0.0, 0.0042, 0.0),
    (0.0077, 0.0059, 0.0497, 0.1350, 0.0067, 0.0003, 0.0453, 0.0),
    (0.0691, 0.0029, 0.0794, 0.1597, 0.0033, 0.0, 0.1057, 0.0),
    (0.1004, 0.0622, 0.0505, 0.0057, 0.0831, 0.3726, 0.0204, 0.0),
    (0.0548, 0.0269, 0.0257, 0.0022, 0.0600, 0.3158, 0.0086, 0.0),
    (0.0156, 0.0066, 0.0211, 0.0166, 0.0572, 0.0197, 0.0396, 0.2252),
    (0.0364, 0.0010, 0.0034, 0.0005, 0.0277, 0.0080, 0.0658, 0.1443),
)
TAU_M, TAU_SYNAPSE = 10.0, 0.5  # ms
CAPACITANCE = 0.25  # nF
WEIGHT = 0.0878085  # nA, which raises v by 0.15 mV at most
EXTERNAL_RATE = 8.0  # Hz

_SMALLEST_SCALE = 0.001  # The smallest population then has one neuron.
# A target, a weight and a delay, and as much again for a run's own lists.
_BYTES_A_SYNAPSE = 24


class Pathway(NamedTuple):
    """A projection at full scale, with its mean weight in nA and its mean delay in ms."""

    pre: str
    post: str
    synapses: float
    weight: float
    delay: float


def _pathway(pre: str, post: str, probability: float) -> Pathway:
    pairs = POPULATIONS[pre].size * POPULATIONS[post].size
    synapses = math.log1p(-probability) / math.log1p(-1 / pairs)
    if pre.endswith("I"):
        return Pathway(pre, post, synapses, -4 * WEIGHT, 0.75)
    return Pathway(pre, post, synapses, WEIGHT * (2 if (pre, post) == ("L4E", "L23E") else 1), 1.5)


PATHWAYS = [
    _pathway(pre, post, probability)
    for post, row in zip(POPULATIONS, PROBABILITIES, strict=True)
    for pre, probability in zip(POPULATIONS, row, strict=True)
    if probability
]


class Microcircuit(Model, st.Network):
    """A square millimetre of cortex: four layers, each with excitatory and inhibitory LIF neurons.

    The populations are `L23E`, `L23I`, `L4E`, `L4I`, `L5E`, `L5I`, `L6E` and `L6I`, and 55
    projections such as `L4E->L23E` join them. Voltages are in mV and weights in nA.

    The values are those of Potjans and Diesmann (2014), as the reference implementation for NEST
    gives them:

    - Neurons have τ = 10 ms, 250 pF, rest and reset at −65 mV, a threshold of −50 mV and a
      refractory period of 2 ms. The step is 0.1 ms. Each population starts from its own
      distribution of voltages, which softens the first burst.
    - Synapses are `ExactCurrent` with τ = 0.5 ms. `FixedTotal` draws them, so a pair may be joined
      more than once, and a neuron to itself.
    - Weights are normal, 87.8 pA ± 10%. They are −4 times that from inhibitory neurons, and twice
      that from `L4E` to `L23E`.
    - Delays are normal, 1.5 ± 0.75 ms from excitatory and 0.75 ± 0.375 ms from inhibitory neurons.
      A delay of half a step or less is drawn again.
    - Each neuron gets Poisson spikes at 8 Hz from each of 1,500 to 2,900 outside sources.

    Args:
        scale: multiplies both the number of neurons and the synapses onto each. At 1 there are
            77,169 neurons and 299 million synapses. Weights are divided by √scale, which keeps the
            variance of a neuron's input, and a constant current restores its mean. A scale that
            does not fit in memory is refused before anything is built.
    """

    def __init__(self, scale: float = 0.1) -> None:
        super().__init__(dt=0.1)
        if not _SMALLEST_SCALE <= scale < math.inf:
            raise ValueError(f"scale must be finite and at least {_SMALLEST_SCALE}, got {scale}")
        synapses = sum(path.synapses for path in PATHWAYS) * scale * scale
        require_memory(synapses * _BYTES_A_SYNAPSE, f"{synapses:,.0f} synapses", "lower the scale")
        gain = 1 / math.sqrt(scale)
        for name, cells in POPULATIONS.items():
            size = round(cells.size * scale)
            neuron = st.LIF(TAU_M, rest=-65.0, threshold=-50.0, refractory=2.0)
            v = cells.v_mean + cells.v_sd * torch.randn(size)
            self.add(name, neuron, size=size, initial={"v": v})
            rate = EXTERNAL_RATE * cells.external * scale
            background = st.PoissonBackground(rate, weight=WEIGHT * gain)
            self.inject(name, background, synapse=_synapse(), name=f"background->{name}")
            lost = (1 - math.sqrt(scale)) * _mean_current(name) * TAU_M / CAPACITANCE  # mV
            self.inject(name, st.InjectedCurrent(lost), name=f"bias->{name}")
        for path in PATHWAYS:
            self.connect(
                path.pre,
                path.post,
                connector=st.FixedTotal(round(path.synapses * scale * scale)),
                weight=Normal(path.weight * gain, abs(path.weight) * gain / 10),
                delay=Normal(path.delay, path.delay / 2),
                synapse=_synapse(),
            )


def _synapse() -> st.ExactCurrent:
    return st.ExactCurrent(TAU_SYNAPSE, tau_m=TAU_M, capacitance=CAPACITANCE)


def _mean_current(name: str) -> float:
    """The mean current into one neuron of the full circuit, in nA."""
    cells, paths = POPULATIONS[name], [path for path in PATHWAYS if path.post == name]
    inner = sum(path.synapses * path.weight * POPULATIONS[path.pre].rate for path in paths)
    return (inner / cells.size + cells.external * WEIGHT * EXTERNAL_RATE) * TAU_SYNAPSE / 1000
