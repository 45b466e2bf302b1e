import copy
import math
import pickle

import pytest
import torch
from torch.testing import assert_close

import spiketorch as st
from spiketorch.models import BayesianWTA


@pytest.fixture(autouse=True)
def reference_backend():
    with st.backend("reference"):
        yield


def kernel(ms):
    return torch.exp(-ms / 15) - torch.exp(-ms)


@pytest.mark.parametrize("dt", [1.0, 0.5])
def test_the_kernel_is_sampled_at_dt_cut_at_10_ms_and_scaled_by_the_priors_gain(dt):
    net = BayesianWTA(1, 1, prior_neurons=1, prior_gain=5.0, dt=dt).double().eval()
    spike = st.Schedule(torch.tensor([[1000 / dt]]), hold=dt, rest=15 - dt)
    v = net.run(15.0, {"prior": spike}, record=["cells.v"])["cells.v"].flatten()
    ms = dt * torch.arange(len(v), dtype=torch.float64)
    assert_close(v, 2 * 5 * kernel(ms) * (ms <= 10 + dt))


@pytest.mark.parametrize(("rule", "s"), [("graded", 5 * kernel(torch.tensor(1.0))), ("binary", 1)])
def test_only_the_graded_rule_sees_the_priors_gain(rule, s):
    net = BayesianWTA(1, 1, prior_neurons=1, prior_gain=5.0, rule=rule).double()
    with st.carry(net):
        for rate in (0.0, 1000.0):
            net.populations["cells"].neuron.rate = rate
            net.run(1.0, {"prior": 1000.0})
    assert net.prior_weight.item() == pytest.approx(2 + 1e-3 * (20 * float(s) / math.e**2 - 1))
    assert net.input_weight.tolist() == [[2 - 1e-3] * 2]


def test_one_input_of_each_pair_fires_and_classes_share_the_prior():
    net = BayesianWTA(3, prior_neurons=4)
    assert net.encode(torch.tensor([1, 0, 0.25])).tolist() == [20, 0, 5, 0, 20, 15]
    assert net.encode(torch.tensor([[True] * 3]), 7.0).tolist() == [[7, 7, 7, 0, 0, 0]]
    assert net.cue(torch.tensor([[0, 1]])).tolist() == [[0, 0, 200, 200]]
    assert net.double().encode(torch.ones(3)).dtype == torch.float64


def test_a_floor_holds_eval_freezes_and_copies_compute_the_same():
    net = BayesianWTA(3, 2, prior_neurons=2, inhibition="window", lr=0.5, w_min=-1.0)
    inputs = {"inputs": net.encode(torch.ones(3), 200.0), "prior": 100.0}
    net.run(100.0, inputs)
    assert net.input_weight.min() == -1
    learned = net.input_weight.clone()
    loaded = BayesianWTA(3, 2, prior_neurons=2, inhibition="window")
    loaded.load_state_dict(net.state_dict())
    runs = []
    for twin in (net, copy.deepcopy(net), pickle.loads(pickle.dumps(net)), loaded):
        torch.manual_seed(1)
        runs.append(twin.eval().run(20.0, inputs, record=["cells.v"], batch=3)["cells.v"])
        assert torch.equal(twin.input_weight, learned)
    assert all(torch.equal(v, runs[0]) for v in runs)


@pytest.mark.slow
def test_the_whole_model_learns_the_same_weights_on_every_backend(fused):
    # Sources that fire in every step, and a window with distinct potentials, leave no chance.
    net = BayesianWTA(4, 3, prior_neurons=2, prior_gain=2.0, inhibition="window", lr=0.1, scale=1.0)
    net.double().input_weight.add_(0.3 * torch.rand(3, 8))
    net.populations["cells"].neuron.window = 3.0
    images, weights = torch.rand(4, 4) < 0.5, []
    for backend in ("reference", fused):
        on_gpu = backend == "triton" and torch.cuda.is_available()
        twin = copy.deepcopy(net).to("cuda" if on_gpu else "cpu")
        inputs = {"inputs": st.Schedule(twin.encode(images, 1000.0), hold=5.0), "prior": 1000.0}
        with st.backend(backend), st.carry(twin):
            twin.eval().run(20.0, inputs, initial={"cells.blocked_steps": 20.0})
            twin.train().run(20.0, inputs)
        weights.append(torch.cat([twin.input_weight, twin.prior_weight], 1).cpu())
    assert_close(*weights, atol=1e-9, rtol=0)
    assert (weights[0][:, :8] - net.input_weight).abs().max() > 0.1


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda net: BayesianWTA(0), "size"),
        (lambda net: BayesianWTA(3, prior_neurons=-1), "size"),
        (lambda net: BayesianWTA(3, inhibition="none"), "'adaptive' or 'window'"),
        (lambda net: BayesianWTA(3, rule="hebb"), "'graded' or 'binary'"),
        (lambda net: BayesianWTA(3, prior_gain=math.nan), "prior_gain"),
        (lambda net: BayesianWTA(3, tau_decay=1.0), "above tau_rise"),
        (lambda net: BayesianWTA(3, dt=0.05), "longer step"),
        (lambda net: BayesianWTA(3).cue(torch.ones(2)), "no prior"),
        (lambda net: net.encode(torch.ones(4)), r"\[..., 3\]"),
        (lambda net: net.encode(torch.full((3,), 255)), "from 0 to 1"),
        (lambda net: net.encode(torch.full((3,), math.nan)), "from 0 to 1"),
        (lambda net: net.cue(torch.ones(3)), "share the 4 prior neurons"),
        (lambda net: net.cue(torch.tensor([0, 3])), "one_hot"),
        (lambda net: net.set_probabilities(torch.rand(3)), r"\[2, 3\]"),
        (lambda net: net.set_probabilities(torch.ones(2, 3), torch.rand(2, 4)), "strictly"),
        (lambda net: net.set_probabilities(torch.rand(2, 3), torch.zeros(2, 4)), "strictly"),
    ],
)
def test_a_mistake_is_named_and_changes_no_weight(mistake, message):
    net = BayesianWTA(3, 2, prior_neurons=4)
    with pytest.raises(ValueError, match=message):
        mistake(net)
    assert net.input_weight.eq(2).all()
    assert net.prior_weight.eq(2).all()
