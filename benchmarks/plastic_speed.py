"""Time `st.Plastic` against SpikingJelly's `STDPLearner`, and measure its memory over time.

Both sides run the layer on a batch, work out the same rule's update, and apply it.
"""

import copy
import math
import resource
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import torch
from common import print_table
from layer_measure import interleave, make_parser, set_up, turn
from spikingjelly.activation_based import functional, layer, learning, neuron
from torch import Tensor, nn

import spiketorch as st

STEPS, INPUT_SHARE, OUTPUT_SHARE = 50, 0.05, 0.03
TAU, LR_PRE, LR_POST = 20.0, 1e-7, 1e-7
# Its class, its arguments, and the shape of one sample.
LAYERS = {
    "Linear, 784 → 400": ("Linear", (784, 400), (784,)),
    "Conv2d, 2 → 32 maps, 5×5 on 28×28": ("Conv2d", (2, 32, 5), (2, 28, 28)),
    "Conv2d, 32 → 64 maps, 3×3 on 14×14": ("Conv2d", (32, 64, 3), (32, 14, 14)),
}


class Jelly(st.PairSTDP):
    """`STDPLearner`'s rule: traces keep 1 − 1/τ a step, and a tie counts for both parts."""

    def __init__(self) -> None:
        tau = -1 / math.log(1 - 1 / TAU)
        rates = {"lr_pre": LR_PRE, "lr_post": LR_POST, "tau_x": tau, "tau_y": tau}
        super().__init__(**rates, skips_ties=True, w_min=-math.inf, w_max=math.inf, reduction="sum")

    def on_post(self, state: st.State) -> dict[str, Tensor]:
        return {
            "w": state.w + self.lr_post * state.x - self.lr_pre * state.arrived,
            "y": state.y + 1,
        }


def make_connection(name: str) -> nn.Module:
    kind, sizes, _ = LAYERS[name]
    connection = getattr(nn, kind)(*sizes, bias=False)
    mean = OUTPUT_SHARE / (INPUT_SHARE * connection.weight[0].numel())
    nn.init.uniform_(connection.weight, 0.0, 2 * mean)
    return connection


def make_input(name: str, steps: int, batch: int) -> Tensor:
    return torch.empty(steps, batch, *LAYERS[name][2]).bernoulli_(INPUT_SHARE)


def spikingjelly(name: str, connection: nn.Module) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """Its training step, and the weight which that changes."""
    kind, sizes, _ = LAYERS[name]
    synapses = getattr(layer, kind)(*sizes, bias=False, step_mode="m").to(connection.weight)
    synapses.load_state_dict(connection.state_dict())
    cells = neuron.IFNode(step_mode="m")
    rates = {"f_pre": lambda _: LR_PRE, "f_post": lambda _: LR_POST}
    learner = learning.STDPLearner("m", synapses, cells, tau_pre=TAU, tau_post=TAU, **rates)

    def train(x: Tensor) -> Tensor:
        spikes = cells(synapses(x))
        synapses.weight += learner.step(on_grad=False)
        functional.reset_net(cells)
        learner.reset()
        return spikes

    return train, synapses.weight


def disagreement(name: str) -> float:
    """The weights' largest difference after two batches in float64, over their largest change."""
    connection = make_connection(name).double()
    theirs, their_weight = spikingjelly(name, connection)
    start = connection.weight.clone()
    ours = st.Plastic(connection, st.IF(), rule=Jelly(), update="call")
    for _ in range(2):
        x = make_input(name, STEPS, 2).double()
        assert torch.equal(ours(x), theirs(x))
    return float(
        (connection.weight - their_weight).abs().max() / (their_weight - start).abs().max()
    )


@torch.no_grad()
def extra_megabytes(name: str, steps: int, calls: int) -> float:
    """How far the process's peak rises over calls of so many steps, beyond input and output."""
    ours = st.Plastic(make_connection(name), st.IF(), rule=Jelly(), update="call")
    ours(make_input(name, STEPS, 4))
    before, x = peak_bytes(), make_input(name, steps, 4)
    held = max(ours(x).nbytes for _ in range(calls)) + x.nbytes
    return (peak_bytes() - before - held) / 1e6


def peak_bytes() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


@torch.no_grad()
def main() -> None:
    parser = make_parser(__doc__, rounds=3)
    parser.add_argument("--memory", action="store_true", help="measure memory instead of time")
    args, rows = set_up(parser), []
    if args.memory:
        sizes = [(50, 1), (50, 500), (500, 1), (5000, 1)]
        with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh:
            for name in list(LAYERS)[:2]:
                found = (fresh.submit(extra_megabytes, name, *size).result() for size in sizes)
                rows.append([name, *(round(megabytes) for megabytes in found)])
        print_table(["Extra MB", *(f"{n} × {steps} steps" for steps, n in sizes)], rows)
        return
    for name in LAYERS:
        error = disagreement(name)
        for batch in (1, 16):
            connection = make_connection(name).to(args.device)
            x = make_input(name, STEPS, batch).to(args.device)
            jobs = {"theirs": spikingjelly(name, connection)[0]} | {
                update: st.Plastic(copy.deepcopy(connection), st.IF(), rule=Jelly(), update=update)
                for update in ("call", "step")
            }
            share = float(jobs["call"](x).mean())
            turns = {k: partial(turn, partial(job, x), args.device) for k, job in jobs.items()}
            ms = interleave(turns, args.rounds)
            ours = (f"{ms[k]:.2f} ({ms['theirs'] / ms[k]:.0f}×)" for k in ("call", "step"))
            rows.append([name, batch, f"{share:.1%}", f"{ms['theirs']:.0f}", *ours, f"{error:.0e}"])
    header = ["ms a batch", "Batch", "Fire", "SpikingJelly", '`"call"`', '`"step"`', "Difference"]
    print_table(header, rows)


if __name__ == "__main__":
    main()
