"""The other benchmarks' jobs, timed on this checkout and on another, such as the last release.

Each checkout has a process of its own, and the two take turns, so that both meet the same load.
"""

import argparse
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from common import positive, print_table

Turn = Callable[[], float]
"""Does a job once, and returns its seconds."""


def timed(job: Callable[[], object], repeats: int = 1) -> float:
    start = time.perf_counter()
    for _ in range(repeats):
        job()
    return time.perf_counter() - start


def jobs() -> dict[str, Callable[[], Turn]]:
    """Imported here, since only a worker knows which checkout it runs."""
    import diehl_cook_speed as speed
    import diehl_cook_workload as digits
    import ei_balance_speed as balance
    import layer_models
    import layer_workload as layers
    import retina_speed
    import reward_speed as reward
    import simulators
    import torch
    from layer_speed import UserLIF
    from torch.distributions import Uniform

    import spiketorch as st

    cpu = torch.device("cpu")

    def diehl_cook(loop: digits.Loop, images: int = 100, max_delay: float = 0.0) -> Turn:
        net, rates = digits.new_network(max_delay=max_delay), digits.digit_rates(images)
        return lambda: digits.time_training(net, rates, loop)[0]

    def simulation(build: Callable[[], st.Network], duration: float) -> Turn:
        net = build()
        return lambda: simulators.run_ours(net, duration)["seconds"][0]

    def ei_balance() -> Turn:
        patches = st.data.Patches(st.data.load_photographs().values())
        stimuli = st.Schedule(patches.rates(patches.sample(200)), hold=balance.HOLD)
        net = st.models.BalancedCircuitA(49, lr_exc=balance.LR_EXC)
        return lambda: balance.run_ours(net, stimuli, 1)["seconds"][0]

    def rewards() -> Turn:
        setup = reward.Setup(duration=reward.MINUTE)
        net, protocol = st.models.CreditAssignment(reward=setup.reward), reward.Protocol.draw(setup)
        return lambda: reward.run_ours(net, protocol, reward.MINUTE, 1)["seconds"][0]

    def retina() -> Turn:
        net = st.models.Retina(retina_speed.SIDE, retina_speed.SIDE)
        video = list(retina_speed.videos().values())[1]
        return lambda: sum(retina_speed.play(net, video, 1)[0][:2])

    def users_lif() -> UserLIF:
        return UserLIF(layers.TAU, surrogate=st.surrogate.FastSigmoid(1.0), detach_reset=True)

    def layer(make: Callable[[], st.Neuron], shape: layers.Shape) -> Turn:
        repeats = 25_000_000 // torch.Size(shape).numel()
        return partial(timed, layers.layer_job(make(), shape, cpu), repeats)

    def training(name: str) -> Turn:
        built = layer_models.TASKS[name].build()
        return partial(timed, layer_models.training_job(built, layers.OURS, cpu))

    delayed = partial(st.models.VogelsAbbott, delay=Uniform(0.1, 20.0))
    return {
        "Diehl-Cook, a run for each image": partial(diehl_cook, digits.call_per_image),
        "Diehl-Cook, one schedule": partial(diehl_cook, speed.one_call),
        "Diehl-Cook, the recipe's loop": partial(diehl_cook, speed.with_repeats),
        "Diehl-Cook, per-synapse delays": partial(diehl_cook, digits.call_per_image, 30, 10.0),
        **{k: partial(simulation, m.build, m.duration / 10) for k, m in simulators.MODELS.items()},
        "vogels-abbott, per-synapse delays": partial(simulation, delayed, 1000.0),
        "E/I balance": ei_balance,
        "Reward": rewards,
        "Retina": retina,
        **{f"LIF {list(shape)}": partial(layer, layers.built_in, shape) for shape in layers.SHAPES},
        **{f"User's LIF {list(k)}": partial(layer, users_lif, k) for k in layers.SHAPES[::3]},
        **{f"{k} step": partial(training, k) for k in ("MLP", "Recurrent")},
    }


def serve(threads: int) -> None:
    """Lists the jobs, and then answers each name with the seconds of one turn."""
    import torch

    torch.set_num_threads(threads)
    makers, name, turn = jobs(), None, None
    print(*makers, sep="\t", flush=True)
    for line in sys.stdin:
        if turn is None or line != name:
            torch.manual_seed(0)
            name, turn = line, makers[line.strip()]()
            turn()  # compiles
        print(turn(), flush=True)


def start(checkout: Path, threads: int) -> subprocess.Popen[str]:
    paths = os.pathsep.join([str(checkout), str(checkout / "kernels")])
    command = [sys.executable, __file__, str(checkout), "--serve", f"--threads={threads}"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen(command, env=os.environ | {"PYTHONPATH": paths}, text=True, **pipes)


def ask(worker: subprocess.Popen[str], name: str) -> float:
    print(name, file=worker.stdin, flush=True)
    return float(worker.stdout.readline() or sys.exit(f"A worker stopped in {name!r}."))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the folder of the other checkout")
    parser.add_argument("--only", default="", help="a part of the jobs' names")
    parser.add_argument("--rounds", type=positive, default=25)
    parser.add_argument("--threads", type=positive, default=1)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.serve:
        return serve(args.threads)
    if not (args.other / "spiketorch").is_dir():
        parser.error(f"{args.other} is no checkout of spiketorch; make one with git worktree add")

    here, rows = Path(__file__).resolve().parents[1], []
    with start(here, args.threads) as ours, start(args.other.resolve(), args.threads) as theirs:
        names, _ = (worker.stdout.readline().strip().split("\t") for worker in (ours, theirs))
        for name in (name for name in names if args.only in name):
            pairs = [(ask(ours, name), ask(theirs, name)) for _ in range(args.rounds)]
            medians = [f"{1000 * statistics.median(side):.0f}" for side in zip(*pairs, strict=True)]
            quartiles = statistics.quantiles([new / old for new, old in pairs])
            rows.append([name, *medians, "{1:.3f} ({0:.3f}-{2:.3f})".format(*quartiles)])
    print_table(["Job", "This checkout, ms", "The other, ms", "Ratio (quartiles)"], rows)


if __name__ == "__main__":
    main()
