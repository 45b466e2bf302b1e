"""Networks whose rules act between spikes."""

import torch
from circuits import F64, random_spikes
from test_sparse_plasticity import KINDS, joined
from torch.distributions import Uniform

import spiketorch as st

CONNECTIONS = {
    **KINDS,
    "dense": dict,
    "one_to_one": lambda: {"connector": st.OneToOne(), "targets": 32},
    "all_but_self": lambda: {"connector": st.AllButSelf(), "targets": 32},
}


def three_factor(**options):
    return st.ThreeFactorSTDP(**{"tau_c": 12.0, "tau_m": 5.0, "w_max": 0.55, **options})


def modulated(kind, rule, delays=False, **options):
    """32 sources `in` onto the neurons `a`, and two sources `reward` that modulate them."""
    options |= CONNECTIONS[kind]() | {"delay": Uniform(1.0, 4.0) if delays else 2.0}
    # Some weights start above w_max.
    net = joined(st.LIF(threshold=0.8), weight=Uniform(0.2, 0.6), rule=rule, **options)[0]
    net.add("reward", st.Input(), size=2)
    net.connect("reward", "a", weight=Uniform(0.0, 0.03), synapse=st.Modulator())
    return net


def rewarded_inputs(steps, batch):
    spikes = random_spikes(steps, batch, 32, chance=0.05)
    spikes[:5, :, 7] = 1
    rewards = random_spikes(steps, batch, 2, chance=0.1) * torch.randn(steps, batch, 2, dtype=F64)
    rewards[0] = 1
    return {"in": spikes, "reward": rewards}
