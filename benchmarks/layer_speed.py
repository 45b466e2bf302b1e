"""Time a LIF layer, forward plus backward, against other libraries, torch.compile and a ReLU."""

import argparse
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from common import positive, print_table
from layer_compiled import COMPILED, compiled_loop
from layer_measure import interleave, make_parser, set_up, turn
from layer_workload import OURS, RELU, SHAPES, TAU, Shape, built_in, check_agreement, layer_job
from peers.lif_layers import EAGER
from torch import Tensor

import spiketorch as st

COPY = "User's copy"


class UserLIF(st.Neuron):
    """LIF, written from the public interface alone."""

    def __init__(self, tau: float, **options: Any) -> None:
        super().__init__(**options)
        self.constant("tau", tau, above=0)
        self.constant("threshold", 1.0)
        self.constant("rest", 0.0)
        self.constant("reset", 0.0)
        self.transient("v", initial="rest")

    def integrate(self, state: st.State, current: Tensor, conductance: Tensor) -> dict[str, Tensor]:
        span = self.dt / self.tau
        return {"v": st.functional.relax(state.v, self.rest + current, 1 + conductance, span)}

    def on_spike(self, state: st.State) -> dict[str, Tensor]:
        return {"v": self.reset}


def measure(shape: Shape, args: argparse.Namespace) -> tuple[dict[str, float], list[str]]:
    """Each contender's ms, and a row about the conditions."""
    device, lif = args.device, built_in()
    copy = UserLIF(TAU, surrogate=st.surrogate.FastSigmoid(1.0), detach_reset=True)
    jobs = {OURS: layer_job(lif.to(device), shape, device)}
    jobs[COPY] = layer_job(copy.to(device), shape, device)
    for name, peer in EAGER.items():
        jobs[name] = layer_job(peer().to(device), shape, device, peer.gain)
    error, firing = check_agreement(jobs), jobs[OURS]()[0].mean().item()
    jobs[RELU] = layer_job(torch.relu, shape, device)

    turns = {name: partial(turn, job, device) for name, job in jobs.items()}
    compiler = (
        compiled_loop(shape, device, args.compile_seconds)
        if shape[0] <= args.compile_steps
        else nullcontext((None, f"not attempted (`--compile-steps {args.compile_steps}`)"))
    )
    with compiler as (compiled_turn, outcome):
        times = interleave(
            turns | ({COMPILED: compiled_turn} if compiled_turn else {}), args.rounds
        )
    return times, [str(lif.last_backend), f"{firing:.1%}", f"{error:.0e}", outcome]


def row(shape: Shape, ms: dict[str, float], names: list[str]) -> list[object]:
    times = (f"{ms[name]:.2f}" if name in ms else "skipped" for name in names)
    return [shape, *times, f"{min(ms[name] for name in EAGER) / ms[OURS]:.1f}"]


def main() -> None:
    lengths = [shape[0] for shape in SHAPES]
    parser = make_parser(__doc__, rounds=9)
    parser.add_argument(
        "--steps", type=int, nargs="+", choices=lengths, default=lengths, help="shapes, by their T"
    )
    parser.add_argument(
        "--compile-steps",
        type=int,
        default=max(lengths),
        help="the greatest T on which to try torch.compile; 0 for none (default: all)",
    )
    parser.add_argument(
        "--compile-seconds", type=positive, default=120, help="when to give up compiling (120)"
    )
    args = set_up(parser)
    results = {shape: measure(shape, args) for shape in SHAPES if shape[0] in args.steps}

    first, names = "T, batch, neurons", [OURS, COPY, *EAGER, COMPILED, RELU]
    print_table(
        [f"ms, by {first}", *names, "Best library / ours"],
        (row(shape, ms, names) for shape, (ms, _) in results.items()),
    )
    print_table(
        [first, "Backend", "Firing", "Largest disagreement", COMPILED],
        ([shape, *conditions] for shape, (_, conditions) in results.items()),
    )


if __name__ == "__main__":
    main()
