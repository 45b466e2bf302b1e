"""Small networks that between them use every layout, kind of delay and rule, and their checks."""

import copy

import torch
from circuits import F64, assert_same, pair, plastic_circuit
from modulated import CONNECTIONS, modulated, three_factor
from test_sparse_plasticity import RULES, joined
from test_user_modules import GatedAlpha, Quadratic, Softmax, Tagging
from torch.distributions import Uniform

import spiketorch as st

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def projection(kind, rule=None, delays=False, shared=False):
    """32 sources `in` and one projection onto the neurons `a`."""
    options = CONNECTIONS[kind]()
    options["delay"] = Uniform(1.0, 4.0) if delays else 2.0
    low, high = (0.5, 1.0) if kind == "one_to_one" else (0.2, 0.6)
    options["weight"] = 0.45 if shared else Uniform(low, high)
    if rule is not None:
        options |= {"rule": rule(), "normalize": st.Normalize(4.0, every=4.0)}
    return joined(st.LIF(threshold=0.8), **options)[0]


def recurrent():
    """Nothing learns, and no delay from a neuron is under 3 steps, so steps go in groups."""
    net = st.Network().double()
    source = net.add("in", st.Input(), size=32)
    a = net.add("a", st.LIF(torch.linspace(5, 15, 27, dtype=F64), refractory=1.0), size=27)
    b = net.add("b", st.LIF(threshold=0.5), size=27)
    net.add("readout", st.LI(), size=3)
    net.inject(b, st.InjectedCurrent(0.3))
    net.connect(source, a, weight=Uniform(0.1, 0.4), connector=st.Convolution((2, 4, 4), 3, 2))
    net.connect(source[5:9], b[10:], weight=0.1, delay=Uniform(1.0, 3.0))
    sparse = {"connector": st.FixedProbability(0.2), "delay": Uniform(3.0, 8.0)}
    net.connect(a, a, weight=Uniform(0.0, 0.3), synapse=st.Current(3.0), **sparse)
    net.connect(a, b, weight=Uniform(0.3, 0.7), delay=3.0, connector=st.OneToOne())
    inhibition = st.Conductance(3.0, reversal=-1.0)
    net.connect(b, a, weight=0.02, delay=4.0, connector=st.AllButSelf(), synapse=inhibition)
    net.connect(b, "readout", weight=Uniform(0.0, 1.0), delay=5.0)
    return net


def adapting():
    """Thresholds and normalisation learn, but with no rule steps still go in groups."""
    net, _ = joined(st.HomeostaticLIF(tau_theta=20.0), 4, 9, weight=Uniform(0.2, 0.8))
    scaled = {"normalize": st.Normalize(0.7, every=5.0), "delay": Uniform(3.0, 4.4)}
    net.connect("a", "a", weight=Uniform(0.0, 1.0), **scaled)
    return net


def users_modules():
    weight = 1 + torch.rand(20, 3, dtype=F64)
    return pair(
        Quadratic(), weight=weight, sources=3, targets=20, synapse=GatedAlpha(), rule=Tagging()
    )


class Competing(st.HomeostaticLIF):
    """Reads a maximum over its population, and a sum that depends on it."""

    def margin(self, state):
        odds = torch.exp(state.v - state.theta - state.v.amax(-1, keepdim=True))
        return odds / odds.sum(-1, keepdim=True) - 0.06


def competing():
    return joined(Competing(tau_theta=20.0), weight=Uniform(0.0, 0.5))[0]


class Jittery(st.Rule):
    """Draws at a synapse and for a trace."""

    def __init__(self):
        super().__init__()
        self.trace("x", "pre")

    def on_pre(self, state):
        return {"w": torch.rand_like(state.w), "x": torch.rand_like(state.x)}


def noisy():
    """Every kind of random draw."""
    net = st.Network()
    net.add("in", st.Poisson(), size=19)
    net.add("cells", Softmax(), size=19)
    net.add("a", st.LI(), size=19)
    net.inject("a", st.PoissonBackground(3000.0, weight=1.0))
    net.inject("a", st.InjectedCurrent(), name="current")
    net.connect("in", "a", weight=0.5, rule=Jittery())
    return net


def dynamic():
    """Release models and graded synapses, beside a convolution that learns."""
    filters = {"connector": st.Convolution((2, 4, 4), 3, 3, padding=1, stride=2), "targets": 12}
    parts = {"rule": st.PairSTDP(), "release": st.TsodyksMarkram(0.5, 6.0, 4.0)}
    net, _ = joined(st.LIF(threshold=0.4), weight=Uniform(0.3, 0.9), **filters, **parts)
    release = st.TsodyksMarkram(torch.rand(12, 12, dtype=F64))
    net.connect("a", "a", weight=0.1, delay=Uniform(1.0, 2.4), release=release)
    net.connect("a", "a", weight=Uniform(0.0, 0.1), synapse=st.GapJunction())
    net.connect("in", "a", weight=0.1, connector=st.FixedInDegree(2), synapse=st.NMDA())
    return net


def frozen_groups():
    """The rules keep their traces, and steps still go in groups."""
    net, _ = joined(st.LIF(threshold=0.8), weight=Uniform(0.2, 0.6), rule=st.TripletSTDP())
    net.connect("a", "a", weight=Uniform(0.0, 0.1), delay=Uniform(3.0, 5.0), rule=st.PairSTDP())
    return net.eval()


def growing():
    net = plastic_circuit()
    net.allow_growth()
    return net


NETWORKS = {
    "dynamic": dynamic,
    "growing": growing,
    "recurrent": recurrent,
    "adapting": adapting,
    "circuit": plastic_circuit,
    "frozen_circuit": lambda: plastic_circuit().eval(),
    "frozen_groups": frozen_groups,
    "users_modules": users_modules,
    "competing": competing,
    "noisy": noisy,
    "rewarded": lambda: modulated("convolution", three_factor(), delays=True),
    "voltage_change": lambda: modulated("dense", st.VoltageChange(v_spike=2.0, boost=0.01)),
    **{
        f"one_to_one-{rule.__name__}-one_delay": lambda rule=rule: projection("one_to_one", rule)
        for rule in (st.VogelsSTDP, st.AhmadSTDP, st.VanRossumSTDP)
    },
    **{
        f"{kind}-{rule.__name__ if rule else weights}-{'delays' if delays else 'one_delay'}": (
            lambda case=(kind, rule, delays, weights == "shared"): projection(*case)
        )
        for kind in CONNECTIONS
        for rule, weights in [(None, "shared"), (None, "fixed"), *((rule, "") for rule in RULES)]
        for delays in (False, True)
    },
}
PROJECTIONS = [name for name in NETWORKS if "-" in name]


def on(device, value):
    return value.to(device) if isinstance(value, torch.Tensor) else value


SCHEDULES = ["persistent", "grids"]


def force(schedule, assign=setattr):
    """Run every network in one way, whatever its size."""
    from spiketorch_kernels.gpu.network.persistent import Persistent

    assign(Persistent, "suits", lambda *_: schedule == "persistent")


def outcome(net, pieces, record=(), **options):
    """All that a copy of `net` records, learns and carries over (backend, steps, inputs) runs."""
    net, results = copy.deepcopy(net), {}
    fires = [k for k, p in net.populations.items() if getattr(p.neuron, "spiking", True)]
    record = [*(f"{name}.spikes" for name in fires), *record]
    with st.carry(net) as state:
        for index, (backend, steps, inputs) in enumerate(pieces):
            device = DEVICE if backend == "triton" else "cpu"
            inputs = {name: on(device, value) for name, value in inputs.items()}
            with st.backend(backend):
                out = net.to(device).run(steps * net.dt, inputs, record=record, **options)
            assert out.backend == backend
            results |= {f"{key} {index}" if index else key: value for key, value in out.items()}
        results |= net.state_dict() | state.state_dict()["modules"][""]
    return {key: on("cpu", value) for key, value in results.items()}


def agree(net, steps, inputs, tolerance=1e-9, backend="triton", **options):
    """Check a backend against the reference, and return what the reference gave."""
    expected = outcome(net, [("reference", steps, inputs)], **options)
    assert_same(outcome(net, [(backend, steps, inputs)], **options), expected, tolerance)
    return expected
