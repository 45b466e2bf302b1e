"""Choosing the triton engine, and keeping its work on the network's device."""

import json
import subprocess
import sys
from inspect import isfunction, isgenerator

import pytest
import torch

pytest.importorskip("triton", "3.8")

from circuits import pair
from spiketorch_kernels.gpu import scan
from spiketorch_kernels.gpu.network import kernel, keys, persistent
from spiketorch_kernels.gpu.network.simulation import Memory, Program, Simulation
from spiketorch_kernels.network.description import Feed
from spiketorch_kernels.network.ticks import TICKS
from triton_cases import DEVICE, NETWORKS, SCHEDULES, force

import spiketorch as st
from spiketorch import cli
from spiketorch._core import backend
from spiketorch.models import DiehlCook
from spiketorch.network._engine import lending
from spiketorch.network._engine.fused import Compiled, FusedState
from spiketorch.network._engine.probing import make_probes
from spiketorch.network._engine.request import Request


def test_the_device_picks_the_engine(monkeypatch):
    assert backend.for_device("cuda") == "triton"
    if DEVICE == "cpu":
        monkeypatch.setitem(backend._BY_DEVICE, "cpu", "triton")
    assert pair(st.LIF()).to(DEVICE).run(1.0).backend == "triton"


def test_what_the_engine_cannot_run_is_explained(monkeypatch):
    class Odd(st.LIF):
        def on_spike(self, state):
            return {"v": state.v.sum(-1, keepdim=True)}

    with st.backend("triton"):
        with pytest.raises(st.BackendError, match="calls sum"):
            pair(Odd()).to(DEVICE).run(1.0)
        spikes = torch.ones(1, 1, 1, device=DEVICE, requires_grad=True)
        with pytest.raises(st.BackendError, match="gradients are needed"):
            pair(st.LIF()).to(DEVICE).run(1.0, {"in": spikes})
        monkeypatch.setattr(scan, "is_interpreted", lambda: False)
        with pytest.raises(st.BackendError, match=r"network that is on cpu.*TRITON_INTERPRET=1"):
            pair(st.LIF()).run(1.0)


@pytest.mark.full
def test_triton_is_imported_only_when_needed_and_a_broken_one_shows_its_cause(tmp_path):
    (tmp_path / "triton.py").write_text("raise OSError('libcuda is too old')")
    script = f"""
import sys
import spiketorch as st
assert "triton" not in sys.modules
sys.path.insert(0, {str(tmp_path)!r})
with st.backend("triton"):
    st.Network().run(1.0)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "BackendError" in done.stderr
    assert "importing Triton raised OSError: libcuda is too old" in done.stderr


class CountingGenerator:
    """A seed and an offset, as a CUDA generator is."""

    def __init__(self, seed):
        self._seed, self._offset = seed, 0

    def initial_seed(self):
        return self._seed

    def get_offset(self):
        return self._offset

    def set_offset(self, offset):
        assert offset % 4 == 0
        self._offset = offset


def test_a_gpus_generator_gives_each_step_a_key_of_its_own():
    generator = CountingGenerator(1)
    first = keys.reserve(generator, 3)
    assert [keys.reserve(generator, steps) - first for steps in (5, 1)] == [3, 8]
    assert keys.reserve(CountingGenerator(1), 100) == first
    others = [keys.reserve(CountingGenerator(seed), 1) for seed in (0, 2, 2**64 - 1)]
    assert all(abs(other - first) > 2**40 and other < 2**62 for other in others)


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("training", [True, False])
def test_a_run_keeps_to_the_device_and_reads_nothing_back(monkeypatch, training, schedule):
    """Meta tensors have no values, so any wait for a result would raise."""
    devices = []

    def bind(self, arguments, *_):
        given = (arguments[name] for name in self.arguments)
        devices.extend(x.device for x in given if torch.is_tensor(x))
        return lambda *_, stream: None

    monkeypatch.setattr(kernel.Kernel, "bind", bind)
    force(schedule, monkeypatch.setattr)
    monkeypatch.setattr(FusedState, "_check_for_nan", lambda *_: None)  # Once, as the run ends.
    net = DiehlCook(10).train(training).to("meta")
    plan = net._plans.current(net)
    state = FusedState(plan, Compiled(plan, "triton"), plan.resting_state(2), {})
    feeds = {"pixels": Feed(torch.empty(1, 2, 784, device="meta"), 20 * TICKS, 30 * TICKS)}
    every = 10 * TICKS
    probes = make_probes(plan, ["exc.binned", "exc.theta", "pixels->exc.weight"], 30, 2, every)
    with lending.Working(plan) as lent:
        draws = CountingGenerator(0)
        out = state.run(Request(30, 2, feeds, probes, every, draws, None, lambda _: None, lent))
    carried = [value for value in state.export().values() if value.ndim]
    assert len(devices) > 40
    assert {*devices, *(x.device for x in (*out.values(), *carried))} == {torch.device("meta")}


@pytest.mark.parametrize("name", ["recurrent", "convolution-Eligible-delays", "noisy"])
def test_the_engine_makes_nothing_on_the_default_device(monkeypatch, name):
    def misled(method):
        def call(*args):
            with torch.device("meta"):
                result = method(*args)
                return (each for each in list(result)) if isgenerator(result) else result

        return call

    for kind in (Program, Memory, Simulation):
        for key, method in list(vars(kind).items()):
            if isfunction(method) and (key == "__init__" or key[0] != "_"):
                monkeypatch.setattr(kind, key, misled(method))
    net = NETWORKS[name]().to(DEVICE)
    inputs = {"in": 500.0 if name == "noisy" else st.SpikeTimes([0.0], [3])}
    with st.backend("triton"), st.carry(net) as state:
        net.run(1.0, inputs)
        state.load_state_dict(state.state_dict())
        out = net.run(1.0, inputs, record=["in.events", "in.count", "a.v"])
    assert {value.device.type for value in out.values()} == {DEVICE}
    assert out["in.count"].sum() == len(out["in.events"]) > 0


@pytest.mark.slow
def test_the_diehl_cook_recipe_runs_on_triton(monkeypatch, tmp_path):
    if DEVICE == "cpu":
        # Short showings in wide blocks, for the interpreter's sake.
        for name, value in {"DiehlCook.SHOW": 15.0, "REST": 2.0, "MAX_REPEATS": 1}.items():
            monkeypatch.setattr(f"spiketorch.models.diehl_cook.{name}", value)
        monkeypatch.setattr("spiketorch.models.diehl_cook.TOP_RATE", 400.0)
        monkeypatch.setattr(persistent, "BLOCK", 1024)
    flags = f"--neurons 4 --train-samples 2 --test-samples 2 --backend triton --device {DEVICE}"
    assert cli.main(["diehl-cook", *flags.split(), "--out", str(tmp_path)]) == 0
    result = json.loads((tmp_path / "result.json").read_text())
    assert result["backend"] == "triton"
    assert result["metrics"]["spikes_per_sample"] > 0
    assert result["metrics"]["weight_change"] > 0
