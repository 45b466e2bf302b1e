"""The Vogels-Abbott and Brunel networks in Brian2's C++ standalone mode.

Run by `simulators.py` in Brian2's interpreter. Reads the `model`, its synapses as
`<projection>_pre` and `<projection>_post`, the `duration` in ms, the `build` and the `repeats` from
an .npz file, and prints one line of JSON.
"""

import json
import sys
from typing import Any

import brian2 as b2
import brian2_build
import numpy as np
from brian2 import Hz, ms

DT = 0.1 * ms

# Forward Euler, as in the published benchmark; it is cheaper than the exponential step.
VOGELS_ABBOTT = """
dv/dt = (-60 - v - ge*v + gi*(-80 - v) + 20) / (20*ms) : 1 (unless refractory)
dge/dt = -ge * (1 - exp(-dt/(5*ms))) / dt : 1
dgi/dt = -gi * (1 - exp(-dt/(10*ms))) / dt : 1
"""
BRUNEL = "dv/dt = -v / (20*ms) : 1 (unless refractory)\n"
TRACES = "dx/dt = -x / (20*ms) : 1\ndy/dt = -y / (20*ms) : 1"
STDP = {
    # As Brian2's documentation writes STDP.
    "default": {
        "model": "w : 1\n" + TRACES.replace(": 1", ": 1 (event-driven)"),
        "on_pre": "v_post += w; w = clip(w - 0.0202*y*w, 0, 0.3); x += 1",
        "on_post": "w = clip(w + 0.01*x*(0.3 - w), 0, 0.3); y += 1",
    },
    # With traces in the neurons, which spares two exponentials an event.
    "tuned": {
        "model": "w : 1",
        "on_pre": "v_post += w; w = clip(w - 0.0202*y_post*w, 0, 0.3)",
        "on_post": "w = clip(w + 0.01*x_pre*(0.3 - w), 0, 0.3)",
    },
}


def pathway(pre: Any, post: Any, when: str, delay: b2.Quantity, **code: str) -> b2.Synapses:
    """Pathways that run before the threshold test see the last step's spikes: one step of delay."""
    synapses = b2.Synapses(pre, post, delay=delay - DT, **code)
    synapses.pre.when = when
    return synapses


def vogels_abbott(workload: Any) -> tuple[b2.Network, list[b2.NeuronGroup], None]:
    options = {"threshold": "v >= -50", "reset": "v = -60", "refractory": 5 * ms + DT}
    cells = b2.NeuronGroup(4000, VOGELS_ABBOTT, method="euler", **options)
    cells.v = -60.0
    network = b2.Network(cells)
    for name, effect in {"excitation": "ge += 0.4", "inhibition": "gi += 5.1"}.items():
        synapses = pathway(cells, cells, "before_groups", 0.8 * ms, on_pre=effect)
        synapses.connect(i=workload[f"{name}_pre"], j=workload[f"{name}_post"])
        network.add(synapses)
    return network, [cells], None


def brunel(workload: Any, stdp: bool) -> tuple[b2.Network, list[b2.NeuronGroup], Any]:
    options = {"threshold": "v >= 20", "refractory": 2 * ms + DT, "method": "exact"}
    build = str(workload["build"])
    has_traces = stdp and build == "tuned"
    equations, reset = (BRUNEL + TRACES, "v = 0; y += 1") if has_traces else (BRUNEL, "v = 0")
    groups = {
        "exc": b2.NeuronGroup(8000, equations, reset=reset, **options),
        "inh": b2.NeuronGroup(2000, BRUNEL, reset="v = 0", **options),
    }
    network, plastic = b2.Network(*groups.values()), None
    timing = {"when": "before_thresholds", "delay": 1.5 * ms}
    for post, group in groups.items():
        network.add(b2.PoissonInput(group, "v", 1000, 20 * Hz, weight=0.1, when=timing["when"]))
        for pre, weight in {"exc": 0.1, "inh": -0.5}.items():
            code = {"on_pre": f"v_post += {weight}"}
            if stdp and pre == post == "exc":
                code = STDP[build]
            synapses = pathway(groups[pre], group, **timing, **code)
            synapses.connect(i=workload[f"{pre}->{post}_pre"], j=workload[f"{pre}->{post}_post"])
            network.add(synapses)
            if "model" in code:
                synapses.w, plastic = weight, synapses
    if has_traces:
        arrivals = pathway(groups["exc"], groups["exc"], **timing, on_pre="x_post += 1")
        arrivals.connect(j="i")
        network.add(arrivals)
    return network, list(groups.values()), plastic


def main() -> None:
    workload = np.load(sys.argv[1])
    model, duration = str(workload["model"]), float(workload["duration"]) * ms
    brian2_build.begin(str(workload["build"]), DT)
    if model == "vogels-abbott":
        network, groups, plastic = vogels_abbott(workload)
    else:
        network, groups, plastic = brunel(workload, stdp=model == "brunel-stdp")
    counters = [b2.SpikeMonitor(group, record=False) for group in groups]
    network.add(counters)
    with brian2_build.timed(network, duration, int(workload["repeats"])) as seconds:
        result = {"version": b2.__version__, "seconds": seconds}
        result["counts"] = np.concatenate([counter.count[:] for counter in counters]).tolist()
        if plastic is not None:
            weights = plastic.w[:].astype(float)
            result["weights"] = [weights.mean(), weights.std()]
    print(json.dumps(result))


if __name__ == "__main__":
    main()
