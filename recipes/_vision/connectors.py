"""The checks of the topographic connectors, which the stage retina reports."""

import math

import torch

import spiketorch as st
from spiketorch import experiment as ex

_HEIGHT, _WIDTH = 9, 12


def kernel_error(pre_step: int, offset: int, step: int, device: str) -> float:
    """How far input through an asymmetric kernel is from a zero-padded cross-correlation."""
    pre = st.Grid(_HEIGHT, _WIDTH, step=pre_step)
    post = st.Grid(_HEIGHT, _WIDTH, offset=offset, step=step)
    kernel = torch.randn(3, 5, dtype=torch.float64)
    net = st.Network(input="pre", output="post")
    net.add("pre", st.Input(), pre.size)
    net.add("post", st.LI(math.inf), post.size)
    net.connect("pre", "post", connector=st.Kernel(pre, post, (3, 5)), weight=kernel)
    spikes = (torch.rand(2, 1, pre.size) < 0.5).double()
    arrived = net.to(device)(spikes.to(device))[1, 0].cpu()
    image = torch.zeros(1, _HEIGHT, _WIDTH, dtype=torch.float64)
    image[:, ::pre_step, ::pre_step] = spikes[0].unflatten(1, pre.shape)
    expected = torch.conv2d(image, kernel[None, None], padding="same")
    return float((arrived - expected[0, offset::step, offset::step].flatten()).abs().max())


def checks(device: str) -> list[ex.Check]:
    side, radius, p = 30, 5.0, 0.1
    grid, net = st.Grid(side, side), st.Network()
    net.add("sheet", st.LIF(), grid.size)
    connector = st.WithinRadius(grid, grid, radius, p=p)
    link = net.connect("sheet", "sheet", connector=connector, weight=1.0)
    sites = torch.cartesian_prod(torch.arange(side), torch.arange(side))
    distances = (sites[:, None] - sites).square().sum(2).sqrt()
    pairs = int((distances <= radius).sum())
    deviations = abs(link.synapse_count - p * pairs) / math.sqrt(pairs * p * (1 - p))
    longest = float(distances[link.edges()].max())
    return [
        ex.Check.at_most("kernel: error, full to strided", kernel_error(1, 2, 3, device), 1e-6),
        ex.Check.at_most("kernel: error, both strided", kernel_error(2, 1, 3, device), 1e-6),
        ex.Check.at_most("cortical: longest synapse, pixels", longest, radius),
        ex.Check.at_most("cortical: synapses, deviations from the mean", deviations, 4),
    ]
