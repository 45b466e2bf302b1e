"""The job that the layer benchmarks give to every contender, and the check that each does it."""

import math
import sys
from collections.abc import Callable, Mapping, Sequence

import torch
from peers.lif_layers import DECAY
from torch import Tensor

import spiketorch as st

Shape = tuple[int, int, int]
Job = Callable[[], tuple[Tensor, Tensor]]
"""Runs forward and backward once, and returns an output and a gradient to compare."""

SHAPES: list[Shape] = [(4, 128, 4096), (25, 128, 1000), (100, 32, 512), (1000, 1, 128)]
OURS, RELU = "spiketorch", "ReLU"
TAU = -1 / math.log(DECAY)

# Float32 rounding flips the odd spike. tests/layers/test_peers.py is exact, in float64.
TOLERANCE = 0.02


def built_in() -> st.LIF:
    """Our form of the layer in `peers/lif_layers.py`."""
    return st.LIF(TAU, surrogate=st.surrogate.FastSigmoid(1.0), detach_reset=True)


def layer_job(
    layer: Callable[[Tensor], Tensor], shape: Shape, device: torch.device, gain: float = 1.0
) -> Job:
    """Forward and backward, on a seeded input and a dense random output gradient.

    The gain scales both beforehand, so that spikes and input gradients need no conversion.
    """
    generator = torch.Generator().manual_seed(0)
    x = (gain * (0.2 + 0.5 * torch.randn(shape, generator=generator))).to(device).requires_grad_()
    grad = (gain * torch.randn(shape, generator=generator)).to(device)

    def job() -> tuple[Tensor, Tensor]:
        spikes = layer(x)
        return spikes.detach(), torch.autograd.grad(spikes, x, grad)[0]

    return job


def disagreement(results: Sequence[Tensor], ours: Sequence[Tensor], name: str) -> float:
    """The largest relative error of a job's results. Stops unless it is small."""
    errors = [((a - b).norm() / b.norm()).item() for a, b in zip(results, ours, strict=True)]
    if not all(error <= TOLERANCE for error in errors):
        sys.exit(f"{name} does other work than {OURS}: output and gradient differ by {errors}.")
    return max(errors)


def check_agreement(jobs: Mapping[str, Job]) -> float:
    """Run each job once, and return the largest `disagreement` with ours."""
    ours = jobs[OURS]()
    return max(disagreement(job(), ours, name) for name, job in jobs.items() if name != OURS)
