"""With a broken Numba, the automatic backend warns once and gives the reference's results."""

import copy
import os
import subprocess
import sys
import warnings

import pytest
import torch
from torch.testing import assert_close

import spiketorch as st
from spiketorch import once
from spiketorch._core import backend

CAUSE = "this Numba needs an older NumPy"


def network(is_plastic):
    net = st.Network()
    net.add("in", st.Poisson(), 3)
    net.add("out", st.HomeostaticLIF() if is_plastic else st.LIF(), 2)
    weight = torch.full((2, 3), 0.5)
    rule = st.PairSTDP() if is_plastic else None
    net.connect("in", "out", weight=weight if rule else torch.nn.Parameter(weight), rule=rule)
    return net


def simulate(net):
    return net.run(20.0, {"in": 500.0}, record=["out.v"])["out.v"]


def simulate_a_current(net):
    current = torch.rand(2, requires_grad=True)
    return net.run(5.0, initial={"out.v": current}, record=["out.v"])["out.v"]


def cases():
    """Each model, and a call of it."""
    times = torch.rand(2, 1, 4, 4)
    spikes = (torch.rand(20, 8, 256) < 0.01).float()
    yield st.LIF(torch.nn.Parameter(torch.tensor(5.0))), lambda f: f(3 * spikes)
    yield st.Recurrent(st.LIF(), 256), lambda f: f(30 * spikes)
    yield st.Linear(256, 256), lambda f: f(spikes)
    yield st.DelayedLinear(256, 4, max_delay=15.0), lambda f: f(spikes)
    yield (
        st.Plastic(torch.nn.Linear(256, 4), st.LIF(), rule=st.PairSTDP(w_min=-1.0)),
        lambda f: f(spikes),
    )
    yield network(is_plastic=True), simulate
    yield network(is_plastic=False), simulate_a_current
    yield once.Conv2d(1, 2, 2, threshold=0.7, winners=once.Winners(2, 1)), lambda f: f(times)


def outcome(model, call):
    torch.manual_seed(1)
    with st.carry(model):
        results = [call(model), call(model)]
    if results[1].requires_grad:
        results += torch.autograd.grad(results[1].sum(), [*model.parameters()], allow_unused=True)
    return results, model.state_dict()


def falls_back():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for model, call in cases():
            with st.backend("reference"):
                expected = outcome(copy.deepcopy(model), call)
            with st.backend("cpu"), pytest.raises(st.BackendError, match=CAUSE):
                call(model)
            assert_close(outcome(model, call), expected)
            assert getattr(model, "last_backend", "reference") == "reference"
    assert [CAUSE in str(each.message) for each in caught] == [True], list(map(str, caught))


def run_with_broken(package, folder, *arguments):
    (folder / f"{package}.py").write_text(f"raise ImportError({CAUSE!r})")
    path = os.pathsep.join([str(folder), *sys.path])
    environment = {**os.environ, "PYTHONPATH": path, "SPIKETORCH_CACHE": str(folder / "cache")}
    subprocess.run([sys.executable, __file__, *arguments], env=environment, check=True)


@pytest.mark.full
@pytest.mark.parametrize("package", ["numba", pytest.param("llvmlite", marks=pytest.mark.slow)])
def test_every_kind_of_model_falls_back(package, tmp_path):
    run_with_broken(package, tmp_path)


def falls_back_when_compiled():
    model = torch.nn.Sequential(st.Linear(256, 256), st.LIF(threshold=0.01))
    spikes = (torch.rand(20, 8, 256) < 0.01).float()
    with pytest.warns(RuntimeWarning, match=CAUSE):
        found = torch.compile(model, fullgraph=True, backend="aot_eager")(spikes)
    with st.backend("reference"):
        assert_close(found, model(spikes))
    assert found.any()


@pytest.mark.slow
def test_a_compiled_model_falls_back(tmp_path):
    run_with_broken("numba", tmp_path, "compiled")


def test_a_fault_in_the_input_still_raises_and_disables_nothing():
    layer, failed = once.Conv2d(1, 2, 2, threshold=0.7), set(backend._failed)
    with pytest.raises(ValueError, match="NaN"):
        layer(torch.full((1, 1, 3, 3), torch.nan))
    with pytest.raises(FloatingPointError):
        simulate(
            network(is_plastic=True).apply(lambda m: [x.fill_(torch.nan) for x in m.buffers()])
        )
    assert backend._failed == failed


if __name__ == "__main__":
    torch.set_num_threads(1)  # With more, so small a product would not need a kernel.
    falls_back_when_compiled() if sys.argv[1:] else falls_back()
