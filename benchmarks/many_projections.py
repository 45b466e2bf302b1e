"""Time a cortical column of 55 projections against the same synapses in one projection.

The sizes and probabilities are those of Potjans and Diesmann (2014), at a tenth of the neurons and
of the in-degree. Each form compiles in a new process, with an empty kernel cache.
"""

import argparse
import json
import math
import sys
import tempfile
import time
from statistics import median

import torch
from common import positive, print_table, run_json, spread

import spiketorch as st

SCALE, DT = 0.1, 0.1
FULL_SIZES = [20683, 5834, 21915, 5479, 4850, 1065, 14395, 2948]
FULL_RATES = [0.903, 2.965, 4.414, 5.876, 7.569, 8.633, 1.105, 7.829]
EXTERNAL_INPUTS = [1600, 1500, 2100, 1900, 2000, 1900, 2900, 2100]
PROBABILITIES = [  # [post][pre]
    [0.1009, 0.1689, 0.0437, 0.0818, 0.0323, 0, 0.0076, 0],
    [0.1346, 0.1371, 0.0316, 0.0515, 0.0755, 0, 0.0042, 0],
    [0.0077, 0.0059, 0.0497, 0.135, 0.0067, 0.0003, 0.0453, 0],
    [0.0691, 0.0029, 0.0794, 0.1597, 0.0033, 0, 0.1057, 0],
    [0.1004, 0.0622, 0.0505, 0.0057, 0.0831, 0.3726, 0.0204, 0],
    [0.0548, 0.0269, 0.0257, 0.0022, 0.06, 0.3158, 0.0086, 0],
    [0.0156, 0.0066, 0.0211, 0.0166, 0.0572, 0.0197, 0.0396, 0.2252],
    [0.0364, 0.001, 0.0034, 0.0005, 0.0277, 0.008, 0.0658, 0.1443],
]
WEIGHT = 0.0878  # nA
SIZES = [round(SCALE * size) for size in FULL_SIZES]
FORMS = {"one": "1 projection, merged by hand", "few": "16 of the 55", "all": "55 projections"}


def synapse() -> st.Synapse:
    return st.ExactCurrent(0.5, tau_m=10.0, capacitance=0.25)


def draw() -> tuple[dict[tuple[int, int], list[torch.Tensor]], list[float]]:
    """Sources, targets, weights and delays by (pre, post); and the current that scaling lost."""
    torch.manual_seed(0)
    synapses, lost = {}, [8 * WEIGHT * count for count in EXTERNAL_INPUTS]
    for post, row in enumerate(PROBABILITIES):
        for pre in (pre for pre, chance in enumerate(row) if chance):
            full = math.log1p(-row[pre]) / math.log1p(-1 / (FULL_SIZES[pre] * FULL_SIZES[post]))
            weight = WEIGHT * (-4 if pre % 2 else 2 if (pre, post) == (2, 0) else 1)
            lost[post] += weight * full / FULL_SIZES[post] * FULL_RATES[pre]
            count, delay = round(full * SCALE**2), 0.75 if pre % 2 else 1.5
            synapses[pre, post] = [
                *(torch.randint(SIZES[end], (count,)) for end in (pre, post)),
                weight / math.sqrt(SCALE) * (1 + 0.1 * torch.randn(count)),
                (delay * (1 + 0.5 * torch.randn(count))).clamp(min=DT),
            ]
    return synapses, [0.5e-3 * (1 - math.sqrt(SCALE)) * each for each in lost]


def build(form: str) -> st.Network:
    (synapses, currents), net = draw(), st.Network(DT)
    sizes, biases, inputs = SIZES, [40 * current for current in currents], EXTERNAL_INPUTS
    if form == "one":
        firsts = [sum(SIZES[:index]) for index in range(len(SIZES))]
        moved = [(a + firsts[j], b + firsts[i], w, d) for (j, i), (a, b, w, d) in synapses.items()]
        synapses = {(0, 0): [torch.cat(column) for column in zip(*moved, strict=True)]}
        biases, inputs = (
            [torch.tensor(k).repeat_interleave(torch.tensor(SIZES))] for k in (biases, inputs)
        )
        sizes = [sum(SIZES)]
    elif form == "few":
        synapses = {(pre, post): lists for (pre, post), lists in synapses.items() if pre in (2, 3)}
    for index, size in enumerate(sizes):
        cell = st.LIF(10.0, rest=-65.0, threshold=-50.0, refractory=2.0)
        net.add(f"p{index}", cell, size, initial={"v": -64 + 5 * torch.randn(size)})
        net.inject(f"p{index}", st.InjectedCurrent(biases[index]))
        rate, weight = 8.0 * SCALE * inputs[index], WEIGHT / math.sqrt(SCALE)
        net.inject(f"p{index}", st.PoissonBackground(rate, weight=weight), synapse=synapse())
    for (pre, post), (sources, targets, weight, delay) in synapses.items():
        options = {"weight": weight, "delay": delay, "synapse": synapse()}
        net.connect(f"p{pre}", f"p{post}", connector=st.EdgeList(sources, targets), **options)
    return net


def first_run(form: str) -> float:
    net, start = build(form), time.perf_counter()
    net.run(DT)
    return time.perf_counter() - start


def simulate(net: st.Network, duration: float) -> tuple[float, float]:
    """Seconds for each simulated one, and the mean rate. The state is carried, after a warm-up."""
    with st.carry(net):
        net.run(100.0)
        start = time.perf_counter()
        out = net.run(duration, record=[f"{name}.count" for name in net.populations])
        seconds = time.perf_counter() - start
    spikes = sum(float(count.sum()) for count in out.values())
    return 1000 * seconds / duration, 1000 * spikes / duration / sum(SIZES)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=positive, default=7)
    parser.add_argument("--duration", type=positive, default=1000, help="ms for each timing")
    parser.add_argument("--first-run", choices=FORMS, help=argparse.SUPPRESS)
    args = parser.parse_args()
    torch.set_num_threads(1)
    if args.first_run:
        return print(json.dumps(first_run(args.first_run)))

    compiling = {}
    for form in FORMS:
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, __file__, "--first-run", form]
            compiling[form] = run_json(command, {"SPIKETORCH_CACHE": cache})
    rows = [[FORMS[k], f"{s:.1f}", f"{s / compiling['one']:.2f}"] for k, s in compiling.items()]
    print_table(["Network", "First run, s", "Relative time"], rows)

    nets = {form: build(form) for form in ("one", "all")}
    rounds = [
        {k: simulate(net, args.duration) for k, net in nets.items()} for _ in range(args.repeats)
    ]
    rows = []
    for form in nets:
        seconds, rates = zip(*(each[form] for each in rounds), strict=True)
        ratio = median(each[form][0] / each["one"][0] for each in rounds)
        rows.append([FORMS[form], f"{median(rates):.2f}", spread(seconds, 3), f"{ratio:.2f}"])
    print_table(["Network", "Hz", "s per simulated s", "Relative time"], rows)


if __name__ == "__main__":
    main()
