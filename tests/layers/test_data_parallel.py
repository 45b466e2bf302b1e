"""DistributedDataParallel, with two real processes."""

import os
import sys

import pytest
import torch
import torch.distributed as dist
from spiketorch_kernels.cpu.products import events
from spiketorch_kernels.operators import products
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

import spiketorch as st


def model_and_input():
    torch.manual_seed(0)
    cell = st.LIF(nn.Parameter(torch.tensor(5.0)))
    return nn.Sequential(nn.Linear(6, 20), cell, st.Linear(20, 3), st.LI()), 3 * torch.rand(
        12, 8, 6
    )


def two_chunks(model, x):
    """The second chunk's gradients, which depend on the state that the first left."""
    with st.carry(model) as state:
        for chunk in x.split(6):
            model.zero_grad()
            model(chunk).square().mean().backward()
            state.detach()
    return [parameter.grad for parameter in model.parameters()]


def rank_main(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    torch.set_num_threads(1)
    dist.init_process_group("gloo", init_method=f"file://{folder}/store", rank=rank, world_size=2)
    model, x = model_and_input()
    products._FEWEST_INPUTS, events.paying_share = 0, lambda *_: 1.0  # in this process alone
    torch.save(two_chunks(DistributedDataParallel(model), x.chunk(2, 1)[rank]), folder / str(rank))
    assert model[2].last_backend == "cpu"

    net = st.Network(input="in", output="out")
    net.add("in", st.Input(), size=6)
    net.add("out", st.LIF(), size=6)
    net.connect("in", "out", weight=0.5, rule=st.PairSTDP())
    plastic = DistributedDataParallel(nn.Sequential(net, nn.Linear(6, 1)))
    with st.backend("reference"):
        with pytest.raises(RuntimeError, match="each rank"):
            plastic(x)
        net.eval()
        plastic(x).sum().backward()
        net.add("homeostatic", st.HomeostaticLIF(), size=1).train()
        with pytest.raises(RuntimeError, match="each rank"):
            plastic(x)
    dist.destroy_process_group()


@pytest.mark.full
@pytest.mark.skipif(sys.platform == "win32", reason="keeps Gloo on a named loopback interface")
def test_two_ranks_give_the_gradients_of_the_joined_batch(tmp_path):
    expected = two_chunks(*model_and_input())
    torch.multiprocessing.spawn(rank_main, args=(tmp_path,), nprocs=2)
    for rank in "01":
        assert_close(torch.load(tmp_path / rank, weights_only=True), expected)
