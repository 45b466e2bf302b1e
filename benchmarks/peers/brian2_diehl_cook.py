"""Time Diehl and Cook's (2015) training in Brian2's C++ standalone mode.

Run by `diehl_cook_speed.py` in Brian2's interpreter. Reads `rates` [images, 784] in Hz,
`weight` [neurons, 784], `build` and `repeats` from an .npz file and prints one line of JSON.
"""

import json
import sys

import brian2 as b2
import brian2_build
import numpy as np
from brian2 import Hz, ms

DT, SHOW, REST = 0.5 * ms, 350 * ms, 150 * ms

EXCITATORY = """
dv/dt = (-65 - v - ge*v + gi*(-100 - v)) / (100*ms) : 1 (unless refractory)
dge/dt = -ge / (1*ms) : 1
dgi/dt = -gi / (2*ms) : 1
dtheta/dt = -theta / (1e7*ms) : 1
total : 1
"""
PRE_TRACE = "dx/dt = -x / (20*ms) : 1\n"
POST_TRACES = "dy1/dt = -y1 / (20*ms) : 1\ndy2/dt = -y2 / (40*ms) : 1\n"
STDP = {
    # As Brian2's documentation and Diehl's released code write STDP.
    "default": {
        "model": "w : 1\n" + (PRE_TRACE + POST_TRACES).replace(": 1", ": 1 (event-driven)"),
        "on_pre": "ge_post += w; w = clip(w - 1e-4*y1, 0, 1); x = 1",
        "on_post": "w = clip(w + 0.01*x*y2, 0, 1); y1 = 1; y2 = 1",
    },
    # With traces in the neurons, which spares three exponentials an event. Synapses run before
    # resets, so the postsynaptic part reads y2 before it is set.
    "tuned": {
        "model": "w : 1",
        "on_pre": "ge_post += w; w = clip(w - 1e-4*y1_post, 0, 1)",
        "on_post": "w = clip(w + 0.01*x_pre*y2_post, 0, 1)",
    },
}


def build(rates: np.ndarray, weight: np.ndarray, kind: str) -> tuple[b2.Network, b2.SpikeMonitor]:
    """One network that plays every image in a single run, with a counter of its spikes."""
    neurons, inputs = weight.shape
    period, has_traces = SHOW + REST, kind == "tuned"

    # Testing the rate first draws no random number for a black pixel or during the rest.
    pixels = b2.NeuronGroup(
        inputs,
        PRE_TRACE * has_traces + "rate : Hz",
        threshold="rate > 0*Hz and rand() < rate*dt",
        reset="x = 1" if has_traces else None,
        method="exact",
        namespace={"image": b2.TimedArray(rates * Hz, dt=period)},
    )
    showing = f"timestep(t, 50*ms) % {round(period / (50 * ms))} < {round(SHOW / (50 * ms))}"
    pixels.run_regularly(f"rate = image(t, i) * int({showing})", dt=50 * ms)

    exc = b2.NeuronGroup(
        neurons,
        EXCITATORY + POST_TRACES * has_traces,
        threshold="v >= -72 + theta",
        reset="v = -65; theta += 0.05" + "; y1 = 1; y2 = 1" * has_traces,
        refractory=5 * ms,
        method="exponential_euler",
    )
    exc.v, exc.theta = -65.0, 20.0
    inh = b2.NeuronGroup(
        neurons,
        "dv/dt = (-60 - v - ge*v) / (10*ms) : 1 (unless refractory)\ndge/dt = -ge / (1*ms) : 1",
        threshold="v >= -40",
        reset="v = -45",
        refractory=2 * ms,
        method="exponential_euler",
    )
    inh.v = -60.0

    plastic = b2.Synapses(pixels, exc, **STDP[kind])
    plastic.connect()
    plastic.w = weight.T.ravel()
    exc.run_regularly("total = 0", dt=period, order=0)
    plastic.run_regularly("total_post += w", dt=period, order=1)
    plastic.run_regularly("w *= 78 / total_post", dt=period, order=2)

    excite = b2.Synapses(exc, inh, on_pre="ge_post += 10.4")
    excite.connect(j="i")
    inhibit = b2.Synapses(inh, exc, on_pre="gi_post += 17")
    inhibit.connect("i != j")

    counter = b2.SpikeMonitor(exc, record=False)
    return b2.Network(pixels, exc, inh, plastic, excite, inhibit, counter), counter


def main() -> None:
    workload = np.load(sys.argv[1])
    rates = workload["rates"]

    brian2_build.begin(str(workload["build"]), DT)
    network, counter = build(rates, workload["weight"], str(workload["build"]))
    duration = len(rates) * (SHOW + REST)
    with brian2_build.timed(network, duration, int(workload["repeats"])) as seconds:
        spikes = int(counter.count[:].sum())
    print(json.dumps({"version": b2.__version__, "seconds": seconds, "spikes": spikes}))


if __name__ == "__main__":
    main()
