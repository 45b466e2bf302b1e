"""A simulator of one small growing network that shares no code with the engine.

Neurons and synapses are objects, and each synapse queues the spikes fired while it exists.
"""

import math
import random
from types import SimpleNamespace

import numpy as np
import torch

import spiketorch as st

BATCH = 2
DECAY = math.exp(-1 / 8)


class ThreeTraces(st.Rule):
    """A trace on each side, and one for each synapse."""

    def __init__(self):
        super().__init__(w_max=0.6)
        self.constant("tau", 8.0, above=0, single=True)
        for name, side in {"x": "pre", "y": "post", "e": "synapse"}.items():
            self.trace(name, side, tau="tau")

    def on_pre(self, state):
        return {"w": state.w - 0.01 * state.y, "x": state.x + 1, "e": state.e + state.w}

    def on_post(self, state):
        return {"w": state.w + 0.01 * state.x + 0.02 * state.e, "y": state.y + 1}


def build():
    net = st.Network().double()
    net.add("in", st.Input(), size=4)
    threshold = torch.tensor([0.9, 1.0, 1.1, 1.2], dtype=torch.float64)
    net.add("out", st.HomeostaticLIF(8.0, threshold=threshold, theta=0.25, tau_theta=8.0), size=4)
    draw = lambda: 0.5 * torch.rand(4, 4, dtype=torch.float64)  # noqa: E731
    net.connect("in", "out", weight=draw(), delay=3.0, rule=ThreeTraces())
    net.connect("out", "out", weight=draw(), delay=2.0, synapse=st.Current(8.0))
    return net


def _neuron(threshold=None):
    zeros = {name: np.zeros(BATCH) for name in "vixy"}
    return SimpleNamespace(threshold=threshold, theta=0.25, axon={}, **zeros)


class Oracle:
    def __init__(self, net):
        self.now = 0
        thresholds = net.populations["out"].neuron.threshold.tolist()
        self.cells = {"in": [_neuron() for _ in range(4)], "out": list(map(_neuron, thresholds))}
        self.synapses = {"in": [], "out": []}
        for name, delay in {"in": 3, "out": 2}.items():
            for pre in range(4):
                for post in range(4):
                    weight = (
                        net.projections[f"{name}->out"].weight.t().flatten()[4 * pre + post].item()
                    )
                    self.join(name, pre, post, weight, delay)

    def join(self, name, pre, post, weight, delay):
        ends = {"pre": self.cells[name][pre], "post": self.cells["out"][post]}
        synapse = SimpleNamespace(w=weight, delay=delay, queue={}, e=np.zeros(BATCH), **ends)
        self.synapses[name].append(synapse)

    def step(self, given):
        sources, cells, plastic = self.cells["in"], self.cells["out"], self.synapses["in"]
        for cell in cells:
            cell.v, cell.i, cell.y = cell.v * DECAY, cell.i * DECAY, cell.y * DECAY
            cell.theta *= DECAY
        for source in sources:
            source.x = source.x * DECAY + source.axon.pop(self.now, 0)
        for s in self.synapses["out"]:
            s.post.i = s.post.i + s.w * s.queue.pop(self.now, 0)
        for s in plastic:
            due = s.queue.pop(self.now, np.zeros(BATCH))
            s.post.v = s.post.v + s.w * due
            s.e = s.e * DECAY + s.w * due
            s.w = min(max(s.w - (0.01 * s.post.y * due).mean(), 0), 0.6)
        for cell in cells:
            cell.v = cell.v + cell.i * (1 - DECAY)
            cell.fired = (cell.v >= cell.threshold + cell.theta).astype(float)
        for source, spikes in zip(sources, given.T, strict=True):
            source.fired = source.axon[self.now + 3] = spikes
        for s in plastic:
            s.w = min(s.w + ((0.01 * s.pre.x + 0.02 * s.e) * s.post.fired).mean(), 0.6)
        for cell in cells:
            cell.y, cell.v = cell.y + cell.fired, cell.v * (1 - cell.fired)
            cell.theta += 0.05 * cell.fired.mean()
        for s in (*plastic, *self.synapses["out"]):
            s.queue[self.now + s.delay] = s.pre.fired
        self.now += 1
        return np.stack([cell.v for cell in cells], 1)

    def edit_with(self, net):
        """Make one random edit to both."""
        name = random.choice(["in", "out"])
        cells, synapses, link = self.cells[name], self.synapses[name], f"{name}->out"
        kind = random.choices(["born", "dies", "joins", "parts", "bare"], [4, 4, 12, 3, 1])[0]
        if kind == "born":
            cells.append(_neuron(random.uniform(0.3, 1)))
            values = {"out.threshold": cells[-1].threshold} if name == "out" else None
            net.add_neurons(name, values=values)
        elif kind == "dies" and len(cells) > 1:
            index = random.randrange(len(cells))
            dead = cells.pop(index)
            for each in self.synapses.values():
                each[:] = [s for s in each if s.pre is not dead and s.post is not dead]
            net.remove_neurons(name, index)
        elif kind == "joins":
            new = [
                (
                    random.randrange(len(cells)),
                    random.randrange(len(self.cells["out"])),
                    random.uniform(0.2, 0.6),
                    3 if name == "in" else random.randint(1, 7),
                )
                for _ in range(3)
            ]
            for synapse in new:
                self.join(name, *synapse)
            pre, post, weight, delay = zip(*new, strict=True)
            net.add_synapses(link, pre, post, weight=weight, delay=delay)
        elif kind in ("parts", "bare"):
            gone = [k for k in range(len(synapses)) if kind == "bare" or random.random() < 0.3]
            synapses[:] = [s for k, s in enumerate(synapses) if k not in gone]
            net.remove_synapses(link, gone)


def follow(net, seed, rounds, device="cpu"):
    """Edit and run `net` and the oracle by turns, and require the same voltages and weights."""
    random.seed(seed)
    oracle, fired = Oracle(net), 0
    with st.carry(net.to(device)):
        for _ in range(rounds):
            shape = random.randint(1, 6), BATCH, len(oracle.cells["in"])
            spikes = (torch.rand(shape) < 0.5).double()
            out = net.run(len(spikes), {"in": spikes.to(device)}, record=["out.v", "out.count"])
            expected = np.stack([oracle.step(step) for step in spikes.numpy()])
            np.testing.assert_allclose(out["out.v"].cpu(), expected, atol=1e-9)
            weights = net.projections["in->out"].weight.t().flatten().cpu()
            np.testing.assert_allclose(weights, [s.w for s in oracle.synapses["in"]], atol=1e-9)
            fired += out["out.count"].sum()
            oracle.edit_with(net)
    assert fired > rounds / 4
