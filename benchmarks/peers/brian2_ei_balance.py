"""Ahmad's circuit A in Brian2's C++ standalone mode.

Run by `ei_balance_speed.py` in Brian2's interpreter. Reads the stimuli's `rates`, the initial input
`weight`, `lr_exc`, the `build` and the `repeats` from an .npz file, and prints one line of JSON.
"""

import json
import sys

import brian2 as b2
import brian2_build
import numpy as np
from brian2 import ms

DT, HOLD, DELAY = 0.1 * ms, 50 * ms, 1 * ms


def decay(name: str, tau: float) -> str:
    """Exact decay under forward Euler, with the exponential worked out here."""
    return f"d{name}/dt = -{name} * {(1 - np.exp(-DT / (tau * ms))) / (DT / ms)} / ms : 1\n"


# Forward Euler, as in the thesis; it is cheaper than the exponential step. Traces live in the
# neurons: per-synapse, event-driven traces cost two exponentials an event.
CELLS = "dv/dt = (-48 - v - ge*v + gi*(-80 - v)) / (20*ms) : 1 (unless refractory)\n"
CELLS += decay("ge", 10) + decay("gi", 10) + decay("x", 20) + decay("y", 20)
VOGELS = {
    "on_pre": "gi_post += w; w = clip(w + 0.001*(y_post - 0.2), 0, inf)",
    "on_post": "w += 0.001*x_pre",
}


def pathway(pre: b2.Group, post: b2.Group, **code: str) -> b2.Synapses:
    """Pathways that run before integration see the last step's spikes: one step of delay."""
    synapses = b2.Synapses(pre, post, delay=DELAY - DT, **code)
    synapses.pre.when = "before_groups"
    return synapses


def main() -> None:
    workload = np.load(sys.argv[1])
    rates, weight, lr = workload["rates"], workload["weight"], float(workload["lr_exc"])
    brian2_build.begin(str(workload["build"]), DT)
    chances = b2.TimedArray(rates * float(DT), dt=HOLD)
    inputs = b2.NeuronGroup(
        weight.shape[1],
        "chance : 1\n" + decay("x", 20),
        threshold="rand() < chance",
        method="euler",
        namespace={"chances": chances},
    )
    inputs.run_regularly("chance = chances(t, i)", dt=HOLD)
    background = b2.NeuronGroup(10, decay("x", 20), threshold="rand() < 0.01", method="euler")
    options = {"threshold": "v >= -50", "reset": "v = -60; y += 1", "refractory": 2 * ms + DT}
    cells = b2.NeuronGroup(len(weight), CELLS, method="euler", **options)
    cells.v = -60.0

    ahmad = {
        "on_pre": f"ge_post += w; w = clip(w - {lr}*(w*y_post + 0.005), 0, inf)",
        "on_post": f"w += {lr * 0.05}*x_pre",
    }
    links = {
        "inputs->cells": pathway(inputs, cells, model="w : 1", **ahmad),
        "background->cells": pathway(background, cells, model="w : 1", **VOGELS),
        "cells->cells": pathway(cells, cells, model="w : 1", **VOGELS),
    }
    post, pre = np.indices(weight.shape).transpose(0, 2, 1).reshape(2, -1)
    links["inputs->cells"].connect(i=pre, j=post)
    links["inputs->cells"].w = weight[post, pre]
    links["background->cells"].connect()
    links["cells->cells"].connect("i != j")
    counter = b2.SpikeMonitor(cells, record=False)
    network = b2.Network(inputs, background, cells, counter, *links.values())
    for group in (inputs, background, cells):
        arrivals = pathway(group, group, on_pre="x_post += 1")
        arrivals.connect(j="i")
        network.add(arrivals)

    with brian2_build.timed(network, len(rates) * HOLD, int(workload["repeats"])) as seconds:
        result = {"version": b2.__version__, "seconds": seconds}
        result["spikes"] = float(counter.count[:].mean())
        result["weights"] = {k: float(link.w[:].astype(float).mean()) for k, link in links.items()}
    print(json.dumps(result))


if __name__ == "__main__":
    main()
