"""Time `st.Linear` and `st.Conv2d` against torch's, from few spikes to none but spikes."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import torch
from common import print_table
from layer_measure import make_parser, set_up, turn
from layer_models import laid_out
from torch import Tensor, nn

import spiketorch as st

SHARES = [0.005, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.25, 0.3, 0.5, 1.0]
CASES = {
    "Linear, first layer": ("Linear", (784, 512), (25, 128, 784), False, False),
    "Linear, hidden": ("Linear", (512, 512), (25, 128, 512), True, False),
    "Conv2d, hidden": ("Conv2d", (64, 64, 3, 1, 1), (8, 8, 64, 16, 16), True, False),
    "Conv2d, hidden, channels last": ("Conv2d", (64, 64, 3, 1, 1), (8, 8, 64, 16, 16), True, True),
}
"""The class, its arguments, the input's shape, whether that needs a gradient, and the layout."""


def both_passes(layer: nn.Module, x: Tensor) -> Callable[[], object]:
    grad, sources = torch.randn_like(layer(x)), [*layer.parameters(), *[x] * x.requires_grad]
    return lambda: torch.autograd.grad(layer(x), sources, grad)


def gain(case: tuple, share: float, device: torch.device, rounds: int) -> float:
    """The median ratio of adjacent turns, which load on the machine disturbs least."""
    kind, arguments, shape, is_hidden, channels_last = case
    layers = nn.ModuleList(getattr(library, kind)(*arguments) for library in (nn, st)).to(device)
    x = laid_out(layers, (torch.rand(shape, device=device) < share).float(), channels_last)
    x = x.flatten(0, 1).requires_grad_(is_hidden)
    theirs, ours = (partial(turn, both_passes(layer, x), device) for layer in layers)
    return median(theirs() / ours() for _ in range(rounds))


def draw(gains: dict[str, list[float]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure, percents = Figure(figsize=(6.4, 3.8), layout="constrained"), [100 * k for k in SHARES]
    axes = figure.subplots()
    for label, values in gains.items():
        axes.loglog(percents, values, "o-", label=label, markersize=3)
    axes.axhline(1, color="grey", linewidth=0.8)
    for axis, ticks in (
        (axes.xaxis, [0.5, 1, 2, 5, 10, 20, 50, 100]),
        (axes.yaxis, [1, 2, 5, 10, 20, 50]),
    ):
        axis.set_ticks(ticks, map(str, ticks))
    axes.set(xlabel="Inputs that spike (%)", ylabel="Times as fast as torch, both passes")
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = make_parser(__doc__, rounds=7)
    parser.add_argument("--plot", type=Path, help="a PNG file to draw")
    args = set_up(parser)
    gains = {
        label: [gain(case, share, args.device, args.rounds) for share in SHARES]
        for label, case in CASES.items()
    }
    rows = [[label, *(f"{value:.2f}" for value in values)] for label, values in gains.items()]
    print_table(["torch / ours", *(f"{100 * share:g}%" for share in SHARES)], rows)
    if args.plot:
        draw(gains, args.plot)


if __name__ == "__main__":
    main()
