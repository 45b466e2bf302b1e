"""Time whole training steps, and measure peak memory, against other libraries."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import torch
from common import print_table, verdict
from layer_measure import interleave, make_parser, peak_mib, set_up, turn
from layer_workload import OURS, RELU, SHAPES, Job, built_in, check_agreement, layer_job
from peers.lif_layers import EAGER
from torch import Tensor, nn

import spiketorch as st

CONTENDERS = [OURS, *EAGER]


@dataclass(frozen=True)
class Network:
    steps: int
    batch: int
    widths: tuple[int, ...]
    recurrent: bool


NETWORKS = {
    "MLP": Network(steps=25, batch=128, widths=(784, 512, 512, 10), recurrent=False),
    "Recurrent": Network(steps=100, batch=32, widths=(700, 256, 20), recurrent=True),
}


def gain_of(contender: str) -> float:
    return 1.0 if contender == OURS else EAGER[contender].gain


def spiking_layer(contender: str, weight: Tensor | None = None) -> nn.Module:
    if contender != OURS:
        return EAGER[contender](weight)
    if weight is None:
        return built_in()
    layer = st.Recurrent(built_in(), len(weight))
    layer.load_state_dict({"weight": weight}, strict=False)
    return layer


def training_job(contender: str, network: Network, device: torch.device) -> Job:
    """One step of Adam on a fixed batch. Every contender starts from the same function."""
    generator, gain = torch.Generator().manual_seed(0), gain_of(contender)

    def weights(post: int, pre: int, scale: float) -> Tensor:
        return scale * torch.randn(post, pre, generator=generator) / pre**0.5

    model = nn.Sequential()
    for pre, post in pairwise(network.widths[:-1]):
        model.append(nn.Linear(pre, post, bias=False))
        model[-1].weight = nn.Parameter(weights(post, pre, gain))
        feedback = weights(post, post, 0.3 * gain) if network.recurrent else None
        model.append(spiking_layer(contender, feedback))
    head = nn.Linear(*network.widths[-2:], bias=False)
    head.weight = nn.Parameter(weights(*head.weight.shape, 1.0))
    parameters = nn.ModuleList([model, head]).to(device).parameters()
    optimizer = torch.optim.Adam(parameters, lr=1e-4, fused=True)

    shape = (network.steps, network.batch, network.widths[0])
    x = (torch.rand(shape, generator=generator) < 0.1).float().to(device)
    labels = torch.randint(network.widths[-1], (network.batch,), generator=generator).to(device)

    def job() -> tuple[Tensor, Tensor]:
        logits = head(model(x).mean(0))
        nn.functional.cross_entropy(logits, labels).backward()
        optimizer.step()
        sample = gain * model[0].weight.grad[:, 0]
        optimizer.zero_grad()
        return logits.detach(), sample

    return job


def memory_row(label: str, jobs: Mapping[str, Job], device: torch.device) -> list[str]:
    mib = {name: peak_mib(job, device) for name, job in jobs.items()}
    share = mib[OURS] / min(mib[name] for name in EAGER)
    cells = [f"{mib[name]:.2f}" if name in mib else "" for name in (*CONTENDERS, RELU)]
    return [label, *cells, verdict(f"{share:.3f}×", share <= 0.5)]


def main() -> None:
    parser = make_parser(__doc__, rounds=9)
    parser.add_argument("--only", choices=["time", "memory"], help="default: both")
    args = set_up(parser)
    device = args.device

    steps = {
        f"{label} step": {name: training_job(name, network, device) for name in CONTENDERS}
        for label, network in NETWORKS.items()
    }
    errors = {label: check_agreement(jobs) for label, jobs in steps.items()}

    if args.only != "memory":
        rows = []
        for label, jobs in steps.items():
            turns = {name: partial(turn, job, device) for name, job in jobs.items()}
            ms = interleave(turns, args.rounds)
            ratio = min(ms[name] for name in EAGER) / ms[OURS]
            times = [f"{ms[name]:.1f}" for name in CONTENDERS]
            rows.append([label, *times, f"{ratio:.2f}×", f"{errors[label]:.0e}"])
        columns = [f"{name} (ms)" for name in CONTENDERS]
        print_table(["Job", *columns, "Best peer / ours", "Largest disagreement"], rows)

    if args.only != "time":
        rows = []
        for shape in SHAPES:
            jobs = {
                name: layer_job(spiking_layer(name).to(device), shape, device, gain_of(name))
                for name in CONTENDERS
            }
            check_agreement(jobs)
            jobs[RELU] = layer_job(torch.relu, shape, device)
            rows.append(memory_row(f"LIF {shape}", jobs, device))
        rows += [memory_row(label, jobs, device) for label, jobs in steps.items()]
        columns = [f"{name} (MiB)" for name in (*CONTENDERS, RELU)]
        print_table(["Job", *columns, "Ours / best peer, ≤ 0.5×"], rows)


if __name__ == "__main__":
    main()
