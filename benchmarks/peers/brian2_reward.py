"""Credit assignment by three-factor STDP in Brian2's C++ standalone mode.

Run by `reward_speed.py` in Brian2's interpreter. Reads the synapses, stimuli and rewards from an
.npz file, and prints one line of JSON. The default build integrates eligibility and weight in
every step. The tuned build updates a synapse by the closed form, at its spikes and at rewards.
"""

import json
import sys

import brian2 as b2
import brian2_build
import numpy as np
from brian2 import ms

DT, W_MAX, KAPPA = 1 * ms, 0.62, 1000 * 200 / (1000 + 200)

# Every synapse has the same time constant, so one current serves them all.
CELLS = """
dv/dt = (rest - v + current * 10 / 0.3) / (10*ms) : 1 (unless refractory)
dcurrent/dt = -current / (1*ms) : 1
"""
PAIRING = """
dx/dt = -x / (10*ms) : 1 (event-driven)
dy/dt = -y / (12*ms) : 1 (event-driven)
arrival : integer
"""
ON_PRE = "current_post += w\nc -= y\nx += 1\narrival = t_in_timesteps"
ON_POST = "c += x - int(arrival == t_in_timesteps)\ny += 1"


def catch_up(of: str = "") -> str:
    """`of` is the suffix under which the synapse's variables are known."""
    w, c, m, last = (name + of for name in ("w", "c", "m", "last"))
    return f"""gap = 1.0 * (t_in_timesteps - {last})
{w} = clip({w} + {c} * {m} * {KAPPA} * (1 - exp(-gap / {KAPPA})), 0, {W_MAX})
{c} *= exp(-gap / 1000)
{m} *= exp(-gap / 200)
{last} = t_in_timesteps
"""


def pathway(pre: b2.Group, post: b2.Group, **code: str) -> b2.Synapses:
    """Pathways that run before integration see the last step's spikes: one step of delay."""
    synapses = b2.Synapses(pre, post, **code)
    synapses.pre.when = "before_groups"
    return synapses


def plastic(exc: b2.Group, is_lazy: bool) -> b2.Synapses:
    if is_lazy:
        model, first = PAIRING + "w : 1\nc : 1\nm : 1\nlast : integer", catch_up()
    else:
        model = PAIRING + "dc/dt = -c / (1000*ms) : 1 (clock-driven)\n"
        model += "dw/dt = c * m_post / ms : 1 (clock-driven)"
        first = f"w = clip(w, 0, {W_MAX})\n"
    code = {"on_pre": first + ON_PRE, "on_post": first + ON_POST}
    return pathway(exc, exc, model=model, method="euler", **code)


def main() -> None:
    job = np.load(sys.argv[1])
    is_lazy = str(job["build"]) == "tuned"
    brian2_build.begin(str(job["build"]), DT)
    groups = {}
    for name, size, rest, threshold, refractory in [
        ("exc", 800, -65.0, -55.4, 4 * ms),
        ("inh", 200, -65 + 0.005 * 10 / 0.3, -56.4, 2 * ms),
    ]:
        groups[name] = b2.NeuronGroup(
            size,
            CELLS + ("dm/dt = -m / (200*ms) : 1" if name == "exc" and not is_lazy else ""),
            threshold=f"v >= {threshold}",
            reset="v = -70",
            refractory=refractory + DT,
            method="exact",
            namespace={"rest": rest},
        )
        groups[name].v = rest
        groups[f"noise_{name}"] = b2.PoissonGroup(size, 10 * b2.Hz)
    groups["stimulus"] = b2.SpikeGeneratorGroup(100, job["groups"], job["stimuli"] * ms)
    times = np.unique(job["rewards"])
    groups["reward"] = b2.SpikeGeneratorGroup(1, np.zeros(len(times), int), times * ms)

    links = {}
    for name in job["projections"]:
        pre, post = (groups[end] for end in name.split("->"))
        if name == "exc->exc":
            links[name] = plastic(pre, is_lazy)
        else:
            links[name] = pathway(pre, post, model="w : 1", on_pre="current_post += w")
        sources, targets, weights = job[name]
        links[name].connect(i=sources.astype(int), j=targets.astype(int))
        links[name].w = weights
    rise = f"m_post += {float(job['reward'])}"
    if is_lazy:
        reward = pathway(groups["reward"], links["exc->exc"], on_pre=catch_up("_post") + rise)
        reward.connect(i=0, j=np.arange(job["exc->exc"].shape[1]))
    else:
        reward = pathway(groups["reward"], groups["exc"], on_pre=rise)
        reward.connect()
    counter = b2.SpikeMonitor(groups["exc"], record=False)
    network = b2.Network(*groups.values(), *links.values(), reward, counter)
    with brian2_build.timed(network, int(job["duration"]) * ms, int(job["repeats"])) as seconds:
        result = {"version": b2.__version__, "seconds": seconds}
        result["spikes"] = float(counter.count[:].mean())
        learned = links["exc->exc"].w[:].astype(float).clip(0, W_MAX)
        result["weights"] = {"exc->exc": float(learned.mean())}
    print(json.dumps(result))


if __name__ == "__main__":
    main()
