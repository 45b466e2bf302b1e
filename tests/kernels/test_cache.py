"""The kernel cache, and how kernels get on with the process around them."""

import os
import subprocess
import sys

import pytest
import torch
from spiketorch_kernels import cache
from spiketorch_kernels.cpu import host, native, threads

import spiketorch as st

SCRIPT = """
import sys, torch, spiketorch as st
net = st.Network()
net.add("p", st.Poisson(), size=3)
out = net.run(5.0, {"p": 1000.0}, record="p.count")
heavy = {"numba", "matplotlib", "sklearn", "pandas", "tensorboard", "torchvision", "mlxtend"}
print(out.backend, int(out["p.count"].sum()), *sorted(heavy & set(sys.modules)))
"""


def start(folder):
    environment = {**os.environ, "SPIKETORCH_CACHE": str(folder)}
    command = [sys.executable, "-c", SCRIPT]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


@pytest.mark.full
def test_concurrent_cold_starts_leave_a_cache_that_needs_no_compiler(tmp_path):
    cold = [start(tmp_path), start(tmp_path)]
    outputs = sorted(process.communicate()[0].split() for process in cold)
    assert outputs == [["cpu", "15"], ["cpu", "15", "numba"]]  # only one of them compiled
    assert sorted(path.suffix for path in tmp_path.glob("*.*")) == [".kernel", ".py"]
    assert start(tmp_path).communicate()[0].split() == ["cpu", "15"]


@pytest.mark.parametrize("damage", [lambda b: b[:50], lambda b: b"", lambda b: b[:-1] + b"?"])
def test_a_damaged_entry_is_not_loaded(tmp_path, monkeypatch, damage):
    monkeypatch.setenv("SPIKETORCH_CACHE", str(tmp_path))
    cache.store("entry", b"code" * 100)
    assert cache.load("entry") == b"code" * 100
    (tmp_path / "entry").write_bytes(damage((tmp_path / "entry").read_bytes()))
    assert cache.load("entry") is None


def resting(size=3, tau=10.0):
    net = st.Network()
    net.add("cells", st.LI(tau), size=size)
    return net


def test_a_cache_that_cannot_be_written_is_harmless(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("SPIKETORCH_CACHE", str(tmp_path / "file" / "below"))
    monkeypatch.setattr(native, "_loaded", {})
    assert resting().run(1.0).backend == "cpu"


def test_sizes_lengths_constants_and_recordings_compile_nothing(monkeypatch):
    resting().run(1.0)
    loaded = set(native._loaded)
    resting(size=50, tau=3.0).run(3000.0, batch=7, record="cells.v", every=100.0)
    assert set(native._loaded) == loaded


def test_denormals_are_flushed_inside_a_kernel_only():
    out = resting(tau=1.0).run(120.0, record="cells.v", initial={"cells.v": 1.0})["cells.v"]
    if host.triple().startswith("x86_64"):
        assert not ((out > 0) & (out < torch.finfo(torch.float32).tiny)).any()
    assert (torch.tensor(1e-30) * 1e-10).item() > 0


def test_threads_work_without_openmp(monkeypatch):
    monkeypatch.setattr(threads, "_openmp", lambda: None)
    torch.set_num_threads(3)
    start = torch.rand(50, 3)
    out = resting().run(10.0, record="cells.v", initial={"cells.v": start})["cells.v"]
    torch.testing.assert_close(out[-1], start / torch.e)


@pytest.mark.skipif(sys.platform != "linux", reason="loaders fork on Linux only")
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_a_forked_loader_worker_can_run_after_the_parent_used_threads():
    torch.set_num_threads(2)
    net = resting()

    def simulate(starts):
        return net.run(10.0, record="cells.v", initial={"cells.v": torch.stack(starts)})["cells.v"]

    samples = list(torch.rand(4, 3))
    expected = simulate(samples)
    loader = torch.utils.data.DataLoader(
        samples, 4, num_workers=1, collate_fn=simulate, multiprocessing_context="fork", timeout=60
    )
    assert torch.equal(next(iter(loader)), expected)
