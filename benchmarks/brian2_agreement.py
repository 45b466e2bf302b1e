"""Check a small plastic conductance network against an independent Brian2 model, in float64.

Exits with a non-zero status on a mismatch, if the network hardly spikes or learns, or if a
deliberate fault goes unnoticed.
"""

import argparse
import sys
from typing import NamedTuple

import numpy as np
import torch
from common import print_table, require, run_peer

import spiketorch as st

DT, STEPS = 0.5, 4000
SIZES = {"input": 40, "exc": 12, "inh": 4}
PLASTIC = ("input->exc", "exc->inh")
TOLERANCE = 1e-9

Arrays = dict[str, np.ndarray]


class Difference(NamedTuple):
    """The number of spikes that only one side has, and the largest absolute differences."""

    spikes: int
    weight: float
    voltage: float
    theta: float

    @property
    def agrees(self) -> bool:
        return self.spikes == 0 and all(value <= TOLERANCE for value in self[1:])


def draw(seed: int) -> Arrays:
    """Input spikes [steps, inputs], and weights and delays [post, pre]."""
    rng = np.random.default_rng(seed)
    rates = rng.uniform(2, 50, SIZES["input"])
    given = {"spikes": rng.random((STEPS, SIZES["input"])) < rates * DT / 1000}
    for name, top in {"input->exc": 0.6, "exc->inh": 0.5, "inh->exc": 0.5}.items():
        pre, post = name.split("->")
        shape = SIZES[post], SIZES[pre]
        given[f"{name}.weight"] = rng.uniform(0, top, shape)
        given[f"{name}.delay"] = DT * rng.integers(1, 21, shape)
    return given


def build(given: Arrays, *, refractory: float = 3.0, lr_pair: float = 0.012) -> st.Network:
    net = st.Network(dt=DT).double()
    excitatory = st.HomeostaticLIF(
        tau=20.0,
        rest=-65.0,
        reset=-62.0,
        threshold=-54.0,
        refractory=refractory,
        theta=2.0,
        theta_plus=0.4,
        tau_theta=500.0,
    )
    inhibitory = st.LIF(tau=10.0, rest=-60.0, reset=-58.0, threshold=-50.0, refractory=2.0)
    for name, neuron in {"input": st.Input(), "exc": excitatory, "inh": inhibitory}.items():
        net.add(name, neuron, size=SIZES[name])

    triplet = st.TripletSTDP(lr_pre=0.02, lr_post=0.03, tau_x=20.0, tau_y1=25.0, tau_y2=40.0)
    pair = st.PairSTDP(lr_pre=0.008, lr_post=lr_pair, tau_x=15.0, tau_y=30.0, w_max=0.5)
    for pre, post, synapse, rule in [
        ("input", "exc", st.Conductance(tau=2.0, reversal=0.0), triplet),
        ("exc", "inh", st.Conductance(tau=3.0, reversal=0.0), pair),
        ("inh", "exc", st.Conductance(tau=4.0, reversal=-100.0), None),
    ]:
        weight, delay = (torch.tensor(given[f"{pre}->{post}.{key}"]) for key in ("weight", "delay"))
        net.connect(pre, post, weight=weight, delay=delay, synapse=synapse, rule=rule)
    return net.double()


def simulate(net: st.Network, spikes: np.ndarray, backend: str) -> Arrays:
    record = ["exc.spikes", "inh.spikes", "exc.v", "inh.v"]
    with st.backend(backend):
        out = net.run(STEPS * DT, {"input": torch.tensor(spikes)[:, None].double()}, record=record)
    return {
        **{key: out[key][:, 0].numpy() for key in record},
        **{f"{name}.weight": net.projections[name].weight.numpy() for name in PLASTIC},
        "exc.theta": net.populations["exc"].neuron.theta.numpy(),
    }


def compare(ours: Arrays, theirs: Arrays) -> Difference:
    def gaps(variable: str) -> np.ndarray:
        keys = [key for key in theirs if key.endswith(f".{variable}")]
        return np.concatenate([np.abs(ours[key] - theirs[key]).ravel() for key in keys])

    largest = (float(gaps(variable).max()) for variable in ("weight", "v", "theta"))
    return Difference(np.count_nonzero(gaps("spikes")), *largest)


def faulty(given: Arrays) -> dict[str, st.Network]:
    """Networks with one small fault each, which the comparison has to notice."""
    late = given["inh->exc.delay"].copy()
    late[0, 0] += DT
    return {
        "one synapse's delay a step longer": build({**given, "inh->exc.delay": late}),
        "refractory period a step longer": build(given, refractory=3.0 + DT),
        "pair potentiation larger by 1 in 10⁶": build(given, lr_pair=0.012 * (1 + 1e-6)),
    }


def check_activity(given: Arrays, result: Arrays) -> list[str]:
    """Print how much the network did, and return whatever is too little to prove agreement."""
    rows, problems = [], []
    for name in ("exc", "inh"):
        counts = result[f"{name}.spikes"].sum(0)
        rows.append([f"`{name}` spikes (fewest of one neuron)", f"{counts.sum()} ({counts.min()})"])
        if counts.min() < 5:
            problems.append(f"a neuron of {name} fired fewer than 5 times")
    for name in PLASTIC:
        change = np.abs(result[f"{name}.weight"] - given[f"{name}.weight"]).mean()
        rows.append([f"`{name}` mean absolute weight change", f"{change:.3f}"])
        if not change > 0.01:
            problems.append(f"{name} hardly learned")
    print_table(["Activity in Brian2", "Value"], rows)
    return problems


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--brian2-python", default=sys.executable, help="has Brian2 installed")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    require(args.brian2_python, "brian2", "--brian2-python")

    torch.set_num_threads(1)
    given = draw(args.seed)
    peer = run_peer(args.brian2_python, "brian2_plastic_network.py", **given)
    expected = {key: np.array(value) for key, value in peer["arrays"].items()}
    problems = check_activity(given, expected)

    cases = [(f"`{name}` backend", build(given), name, True) for name in ("reference", "cpu")]
    cases += [(f"Control: {name}", net, "cpu", False) for name, net in faulty(given).items()]
    rows = []
    for name, net, backend, should_agree in cases:
        difference = compare(simulate(net, given["spikes"], backend), expected)
        outcome = "agrees" if difference.agrees else "differs"
        rows.append([name, difference.spikes, *(f"{gap:.1e}" for gap in difference[1:]), outcome])
        if difference.agrees != should_agree:
            problems.append(f"{name} {outcome}")
    header = [f"Against Brian2 {peer['version']}", "Unequal spikes", "Weight", "v (mV)", "θ (mV)"]
    print_table([*header, "Outcome"], rows)
    if problems:
        sys.exit("Failed: " + "; ".join(problems))


if __name__ == "__main__":
    main()
