"""The network of `brian2_agreement.py`, written from its equations in Brian2.

Reads the input spikes, initial weights and delays from an .npz file and prints one line of JSON.
Integration, refractoriness, spike queues and traces are all Brian2's own. Its traces are per
synapse and event-driven, where spiketorch decays one per neuron at every step.
"""

import json
import sys
from collections.abc import Mapping

import brian2 as b2
import numpy as np
from brian2 import ms

DT = 0.5 * ms

EXCITATORY = """
dv/dt = (-65 - v + ge*(0 - v) + gi*(-100 - v)) / (20*ms) : 1 (unless refractory)
dge/dt = -ge / (2*ms) : 1
dgi/dt = -gi / (4*ms) : 1
dtheta/dt = -theta / (500*ms) : 1
"""
INHIBITORY = """
dv/dt = (-60 - v + ge*(0 - v)) / (10*ms) : 1 (unless refractory)
dge/dt = -ge / (3*ms) : 1
"""
TRIPLET = {
    "model": """
        w : 1
        dx/dt = -x / (20*ms) : 1 (event-driven)
        dy1/dt = -y1 / (25*ms) : 1 (event-driven)
        dy2/dt = -y2 / (40*ms) : 1 (event-driven)
    """,
    "on_pre": "ge_post += w; w = clip(w - 0.02*y1, 0, 1); x = 1",
    "on_post": "w = clip(w + 0.03*x*y2, 0, 1); y1 = 1; y2 = 1",
}
PAIR = {
    "model": """
        w : 1
        dx/dt = -x / (15*ms) : 1 (event-driven)
        dy/dt = -y / (30*ms) : 1 (event-driven)
    """,
    "on_pre": "ge_post += w; w = clip(w - 0.008*y, 0, 0.5); x += 1",
    "on_post": "w = clip(w + 0.012*x, 0, 0.5); y += 1",
}
FIXED = {"model": "w : 1", "on_pre": "gi_post += w"}


def population(size: int, equations: str, refractory: b2.Quantity, **events: str) -> b2.NeuronGroup:
    # Brian2 counts the step of the spike as part of the refractory period; spiketorch does not.
    return b2.NeuronGroup(
        size, equations, refractory=refractory + DT, method="exponential_euler", **events
    )


def project(
    pre: b2.Group, post: b2.Group, code: Mapping[str, str], weight: np.ndarray, delay: np.ndarray
) -> b2.Synapses:
    """All-to-all synapses from `weight` and `delay` [post, pre], the delay in ms."""
    synapses = b2.Synapses(pre, post, **code)
    synapses.connect()
    index = synapses.j[:], synapses.i[:]
    synapses.w = weight[index]
    # Arrivals come before integration. There the queue takes in the spikes of the step before,
    # which accounts for one step of the delay.
    synapses.pre.when = "before_groups"
    synapses.delay = delay[index] * ms - DT
    return synapses


def matrix(synapses: b2.Synapses) -> list[list[float]]:
    weight = np.zeros((len(synapses.target), len(synapses.source)))
    weight[synapses.j[:], synapses.i[:]] = synapses.w[:]
    return weight.tolist()


def raster(monitor: b2.SpikeMonitor, steps: int) -> list[list[int]]:
    spikes = np.zeros((steps, len(monitor.source)), dtype=int)
    spikes[np.rint(monitor.t / DT).astype(int), monitor.i[:]] = 1
    return spikes.tolist()


def main() -> None:
    given = np.load(sys.argv[1])
    b2.prefs.codegen.target = "numpy"
    b2.defaultclock.dt = DT

    steps, inputs = given["spikes"].shape
    step, index = given["spikes"].nonzero()
    source = b2.SpikeGeneratorGroup(inputs, index, step * DT)
    exc = population(
        len(given["input->exc.weight"]),
        EXCITATORY,
        3 * ms,
        threshold="v >= -54 + theta",
        reset="v = -62; theta += 0.4",
    )
    exc.v, exc.theta = -65.0, 2.0
    inh = population(
        len(given["exc->inh.weight"]), INHIBITORY, 2 * ms, threshold="v >= -50", reset="v = -58"
    )
    inh.v = -60.0

    groups = {"exc": exc, "inh": inh}
    layout = {
        "input->exc": (source, exc, TRIPLET),
        "exc->inh": (exc, inh, PAIR),
        "inh->exc": (inh, exc, FIXED),
    }
    links = {
        name: project(*link, given[f"{name}.weight"], given[f"{name}.delay"])
        for name, link in layout.items()
    }
    spikes = {name: b2.SpikeMonitor(group) for name, group in groups.items()}
    voltages = {name: b2.StateMonitor(g, "v", True, when="end") for name, g in groups.items()}
    b2.Network(source, groups, links, spikes, voltages).run(steps * DT, namespace={})

    arrays = {
        **{f"{name}.spikes": raster(monitor, steps) for name, monitor in spikes.items()},
        **{f"{name}.v": monitor.v.T.tolist() for name, monitor in voltages.items()},
        "exc.theta": exc.theta[:].tolist(),
        **{f"{name}.weight": matrix(links[name]) for name in ("input->exc", "exc->inh")},
    }
    print(json.dumps({"version": b2.__version__, "arrays": arrays}))


if __name__ == "__main__":
    main()
