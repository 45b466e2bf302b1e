"""The tools that PyTorch users reach for, and requests beyond memory."""

import copy
import subprocess
import sys

import onnxruntime
import pytest
import torch
from habits import SIZE, network, spikes
from public_cases import LAYERS, Connector, SparseConnector, build, call, public
from safetensors.torch import load, save
from torch import nn
from torch.nn.utils import parameters_to_vector
from torch.testing import assert_close

import spiketorch as st
from spiketorch._core import memory_guard
from spiketorch.network._engine.fused import Compiled, FusedState

# Brunel's smallest size has a million synapses, and Neurogenesis keeps a history of its cells.
KINDS = public(nn.Module, Connector, SparseConnector)
KINDS = [kind for kind in KINDS if kind not in (st.models.Brunel, st.Neurogenesis)]
each_class = pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)


def same_results(model, other):
    with st.backend("reference"):
        assert_close(call(model, 1), call(other, 1), rtol=0, atol=0)


@pytest.mark.full_but(
    "CreditAssignment", "DeepSTDP", "DvdtCircuit", "FinitePSP", "RewardClassifier"
)
@each_class
def test_safetensors_holds_a_state_dict(kind):
    model, fresh = build(kind), build(kind)
    fresh.load_state_dict(load(save(model.state_dict())))
    same_results(fresh, model)


def test_a_state_dict_is_contiguous_and_still_the_models_own(backend):
    (net, link), (twin, wanted) = (network(rule=st.PairSTDP()) for _ in "ab")
    net(spikes()), twin(spikes())
    held = net.state_dict()["projections.in->out.weight"]
    assert held.is_contiguous()
    held.mul_(0.9), wanted.weight.mul_(0.9)
    assert_close((net(spikes()), held), (twin(spikes()), wanted.weight))
    del held
    assert_close((net(spikes()), link.weight), (twin(spikes()), wanted.weight))
    assert link.weight.T.is_contiguous()  # as kernels read it, with no copy
    view = link.weight[0]
    assert net.state_dict()["projections.in->out.weight"].is_contiguous()
    view.zero_()
    assert not link.weight[0].any()


@pytest.mark.full_but("Delay-True", "Plastic-True", "VogelsAbbott-True")
@pytest.mark.parametrize("assign", [False, True])
@each_class
def test_a_model_built_on_the_meta_device_loads(kind, assign, monkeypatch):
    # Torch's own checks of a distribution need values.
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", False)
    model = build(kind)
    with torch.device("meta"):
        empty = build(kind)
    empty = empty if assign else empty.to_empty(device="cpu")
    empty.load_state_dict(copy.deepcopy(model.state_dict()), assign=assign)
    same_results(empty, model)


def test_parameters_flatten_after_wrapping_and_growth():
    net, link = network()
    wanted = link.weight.flatten().clone()
    link.weight = nn.Parameter(link.weight)
    assert torch.equal(parameters_to_vector(net.parameters()), wanted)
    net.remove_neurons("out", 0)
    assert torch.equal(parameters_to_vector(net.parameters()), wanted[SIZE:])


def exported(model, x, path, **options):
    torch.onnx.export(model.eval(), (x,), path, verbose=False, **options)
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    return torch.from_numpy(session.run(None, {session.get_inputs()[0].name: x.numpy()})[0])


def pipeline():
    cell = st.LIF(nn.Parameter(torch.full((4,), 5.0)), refractory=1.0, synapse=st.Current())
    delayed = st.DelayedLinear(4, 4, max_delay=2.0)
    return nn.Sequential(
        delayed, st.Recurrent(cell, 4), st.Delay(torch.tensor([0.0, 1, 2, 1])), st.LI()
    )


QUIET = [kind for kind in LAYERS if not issubclass(kind, st.SoftmaxWTA | st.WindowedWTA)]
LAYER_MAKERS = [
    pipeline,
    *(
        pytest.param(lambda k=k: build(k, True), id=k.__name__, marks=pytest.mark.slow)
        for k in QUIET
    ),
    *(pytest.param(k, marks=pytest.mark.slow) for k in (st.FirstSpike, st.SpikeCount, st.Voltage)),
]


@pytest.mark.full_but("pipeline-traced")
@pytest.mark.parametrize("options", [{}, {"dynamo": False}], ids=["default", "traced"])
@pytest.mark.parametrize("make", LAYER_MAKERS)
def test_layers_export_to_onnx(make, options, tmp_path):
    model, x = make(), 60 * torch.rand(4, 2, 4) * (torch.rand(4, 2, 4) < 0.7)
    found = exported(model, x, str(tmp_path / "model.onnx"), **options)
    assert_close(found, model(x).detach(), rtol=1e-4, atol=1e-4)
    assert getattr(model, "last_backend", "cpu") == "cpu"


@pytest.mark.parametrize(
    "request_",
    [
        lambda: st.LIF()(torch.zeros(1, 8, 1000).expand(10**9, -1, -1)),
        lambda: st.Delay(1e12)(torch.zeros(4, 1, 8)),
        lambda: st.DelayedLinear(10**6, 10**6, 1.0),
        lambda: st.DelayedLinear(1000, 1000, max_delay=1e6, width=1e5)(torch.zeros(1, 1, 1000)),
        lambda: st.Recurrent(st.LIF(), 10**6),
        lambda: network(delay=1.6e7)[0].run(1.0, batch=10**4),
    ],
)
def test_a_request_beyond_memory_is_refused_with_its_size(request_):
    with pytest.raises(MemoryError, match=r"would take [\d,.]+ GB"):
        request_()


@pytest.mark.parametrize("size", [1, 100])
def test_the_guard_counts_all_that_a_long_delay_allocates(size, monkeypatch):
    net = st.Network()
    net.add("in", st.Input(), size)
    net.add("out", st.LIF(), size)
    net.connect("in", "out", weight=1.0, delay=2.0**14 + 1)
    plan, counted = net._plans.current(net), []
    monkeypatch.setattr(
        "spiketorch.network._engine.plan.require_memory", lambda n, *_: counted.append(n)
    )
    state = FusedState(plan, Compiled(plan, "cpu"), plan.resting_state(3), {})
    taken = sum(array.nbytes for array in state.simulation.memory.arrays.values())
    assert taken <= counted[0] < 1.5 * taken


@pytest.mark.full
@pytest.mark.skipif(sys.platform != "linux", reason="limits the address space")
def test_the_guard_heeds_ulimit():
    program = """
import resource, psutil, torch, spiketorch as st
limit = psutil.Process().memory_info().vms + 2**29
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
st.Delay(2.0**28)(torch.zeros(1, 1, 1))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert memory_guard.available_bytes() > 2**29
    assert "would take 2.1 GB, but 0.5 GB" in done.stderr.splitlines()[-1]
