"""The kernels agree with the reference, on awkward shapes."""

import copy
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from spiketorch_kernels.cpu import once as cpu
from torch.testing import assert_close

import spiketorch as st
from spiketorch import once


def random_times(*shape, steps=None, dtype=torch.float64):
    """Half are silent; the others are whole numbers below `steps`, or any from 0 to 1."""
    times = torch.rand(shape, dtype=dtype)
    times = (times * steps).floor() if steps else times
    return times.masked_fill(torch.rand(shape) < 0.5, torch.inf)


def on(name, layer, work):
    """What `work` gives for a copy of the layer, and what that has learned."""
    twin = copy.deepcopy(layer)
    with st.backend(name):
        found = work(twin)
    assert twin.last_backend == name
    return found, twin.state_dict()


def assert_agree(name, layer, work):
    expected = on("reference", layer, work)
    tolerance = 1e-12 if layer.weight.dtype == torch.float64 else 1e-6
    assert_close(on(name, layer, work), expected, rtol=0, atol=tolerance)
    assert not expected[1]["weight"].equal(layer.weight)
    return expected[0]


def fire_and_learn(times):
    def work(layer):
        firing = layer.fire(times)
        return firing, layer.winners(*firing), layer(times)

    return work


@pytest.mark.full_but("cpu-35-5-window2-9.0-None")
@pytest.mark.parametrize(
    ("channels", "maps", "window", "threshold", "steps"),
    [
        (1, 1, (1, 1, 0), 0.1, 3),
        (3, 70, ((3, 2), (2, 1), (1, 2)), 4.0, 5),
        (35, 5, (1, 1, 0), 9.0, None),
        (2, 4, (2, (2, 1), 3), 1.5, 300),  # some windows hold only padding
        pytest.param(2, 133, (2, 3, 0), 2.0, 4, marks=pytest.mark.slow),  # some inputs are unread
    ],
)
def test_a_convolution_fires_and_learns_alike(fused, channels, maps, window, threshold, steps):
    parts = {"winners": once.Winners(6, 1), "rule": once.OrderSTDP(0.3, -0.2), "weight_std": 0.2}
    layer = once.Conv2d(channels, maps, *window, threshold=threshold, **parts).double()
    times = random_times(3, channels, 5, 6, steps=steps)
    times[1] = torch.inf
    firing, *_ = assert_agree(fused, layer, fire_and_learn(times))
    assert 0.02 < firing.times.isfinite().double().mean() < 0.6


@pytest.mark.full_but("cpu")
def test_exact_ties_go_the_same_way_in_float32(fused):
    layer = once.Conv2d(2, 100, 2, threshold=1.0, winners=once.Winners(5, 0))
    layer.weight.copy_(torch.randint(3, layer.weight.shape) / 2)
    assert_agree(fused, layer, fire_and_learn(random_times(2, 2, 4, 4, steps=2).float()))


@pytest.mark.parametrize("threads", [1, 3])
def test_large_images_go_in_bands_on_any_number_of_threads(monkeypatch, threads):
    monkeypatch.setattr(cpu, "_LISTED_AT_ONCE", 500)
    torch.set_num_threads(threads)
    layer = once.Conv2d(3, 7, 3, (2, 1), (4, 1), threshold=6.0).double()
    assert_agree("cpu", layer, fire_and_learn(random_times(4, 3, 23, 9, steps=9)))


def test_triton_sorts_a_large_batch_in_parts(monkeypatch):
    monkeypatch.setattr(pytest.importorskip("spiketorch_kernels.gpu.once"), "_SORTED_AT_ONCE", 20)
    layer, times = once.Conv2d(1, 2, 2, threshold=0.7).double(), random_times(3, 1, 3, 3)
    assert_agree("triton", layer, fire_and_learn(times))
    readout = once.Readout(9, 2, threshold=0.7, duration=1, group=2).double()
    assert_agree("triton", readout, lambda twin: twin(times, torch.tensor([0, 1, 1])))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_rank_code_is_the_same(fused, dtype):
    strengths = torch.randn(4, 3, 111, dtype=dtype) * torch.logspace(-20, 20, 111)
    strengths[0], strengths[1] = strengths[0].sign(), strengths[1].abs()

    def work(code):
        return code(strengths)

    assert_close(on(fused, once.RankTimes(40), work), on("reference", once.RankTimes(40), work))


@pytest.mark.full_but("cpu-3-5-None-2.0")
@pytest.mark.parametrize(
    ("classes", "group", "steps", "threshold"),
    [(3, 5, None, 2.0), (2, 1, 4, 3.2), (23, 3, 7, 3.0), (2, 2, 4, 50.0)],
)
@pytest.mark.filterwarnings("ignore:no neuron")
def test_the_readout_learns_alike(fused, classes, group, steps, threshold):
    rates = {"a_plus": 2.0, "a_minus": -3.0, "regulation": 0.3, "weight_std": 0.1}
    readout = once.Readout(21, classes, threshold=threshold, duration=7, group=group, **rates)
    count = 60 if fused == "cpu" else 4
    times, labels = random_times(count, 21, steps=steps), torch.randint(classes, (count,))
    times[2] = torch.inf

    def work(twin):
        twin(times, labels)
        twin.next_epoch()
        return twin(times, labels)

    assert_agree(fused, readout.double(), work)


def test_a_backend_that_cannot_run_says_why(monkeypatch):
    layer, times = once.Conv2d(1, 2, 1, threshold=0.1), random_times(1, 1, 3, 3)
    with st.backend("cpu"), pytest.raises(st.BackendError, match="spike times on meta"):
        layer(times.to("meta"))
    monkeypatch.setattr(pytest.importorskip("spiketorch_kernels.gpu.scan"), "is_interpreted", bool)
    with st.backend("triton"), pytest.raises(st.BackendError, match="move it to a GPU"):
        layer(times)


@pytest.mark.full
@pytest.mark.parametrize("real", ["fp32", pytest.param("fp64", marks=pytest.mark.slow)])
def test_the_triton_kernels_compile_for_sm90_and_gfx942(real, tmp_path):
    pytest.importorskip("triton", "3.8")
    environment = {**os.environ, "TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, Path(__file__).with_name("once_compile.py"), real]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    sizes = [int(size) for size in done.stdout.split()]
    assert len(sizes) == 8
    assert min(sizes) > 1000
