"""`st.Plastic` among layers that learn by gradient, in one process and in two."""

import copy
import os
import sys

import pytest
import torch
import torch.distributed as dist
from plastic_cases import DEVICE, KINDS, complete, input_for, linear
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import spiketorch as st

EXACT = {"atol": 1e-9, "rtol": 0}


def gradients(output, *inputs):
    weights = torch.linspace(-1, 2, output.numel()).to(output).view(output.shape)
    return torch.autograd.grad((output * weights).sum(), inputs)


@pytest.mark.full_but("reference*")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("update", ["call", "grad"])
def test_gradients_are_those_of_the_plain_layers(kind, update, backend):
    options = {"bias": True} if kind == "linear" else {"connection": nn.Conv2d(2, 3, 2)}
    neuron = st.LIF(nn.Parameter(torch.tensor(4.0)), threshold=0.4, synapse=st.Current(3.0))
    layer = KINDS[kind](neuron, update=update, **options)
    plain, x = copy.deepcopy(layer), input_for(layer).requires_grad_()
    output = plain.neuron(st.OverTime(plain.connection)(x))
    expected = gradients(output, x, plain.connection.bias, plain.neuron.tau)
    assert all(each.abs().max() > 1e-3 for each in expected)
    found = gradients(layer(x), x, layer.connection.bias, layer.neuron.tau)
    assert_close(found, expected, **EXACT)


def by_hand(layer, x):
    """The steps of `complete`, with thresholds that hold still and no gradient in inhibition."""
    currents, fired = st.OverTime(layer.connection)(x), []
    threshold, synapses = 0.3 + layer.neuron.theta, [st.Current(3.0), st.Jump()]
    neuron = st.LIF(4.0, threshold=threshold, refractory=1.0, synapse=synapses)
    with st.carry(neuron):
        for current in currents.split(1):
            last = fired[-1].detach() if fired else torch.zeros_like(current)
            fired.append(neuron(current, -0.02 * (last.sum(2, keepdim=True) - last)))
    return torch.cat(fired)


@pytest.mark.full_but("triton-convolution")
@pytest.mark.parametrize("kind", KINDS)
def test_gradients_pass_thresholds_and_carried_state(kind, fused):
    layer = complete(kind, "call")
    x = input_for(layer, 6, 2).requires_grad_()
    with torch.no_grad():
        layer(x)
    expected = gradients(by_hand(layer.eval(), x), x)
    device = DEVICE if fused == "triton" else "cpu"
    with st.backend(fused), st.carry(layer.to(device)):
        output = torch.cat([layer(piece.to(device)) for piece in x.split(3)])
    assert_close(gradients(output, x), expected, **EXACT)


def test_detached_state_cuts_the_graph():
    layer = linear(update="call")
    x = input_for(layer).requires_grad_()
    with st.carry(layer) as state:
        layer(x[:6]).sum().backward()
        state.detach()
        (late,) = gradients(layer(x[6:]), x)
    assert late[6:].any()
    assert not late[:6].any()


@pytest.mark.parametrize("clearing", ["before", "between", "between_in_place"])
def test_the_update_survives_zero_grad_wherever_a_loop_calls_it(clearing):
    layer, head = linear(update="grad"), nn.Linear(37, 1).double()
    x, optimiser = input_for(layer), torch.optim.SGD(layer.parameters(), lr=0.0)
    with torch.no_grad():
        layer(x)
    once = layer.connection.weight.grad.clone()
    for _ in range(2):
        if clearing == "before":
            optimiser.zero_grad()
        loss = head(layer(x)).sum() + head(layer(x)).sum()
        if clearing != "before":
            optimiser.zero_grad(set_to_none=clearing == "between")
        loss.backward()
        assert_close(layer.connection.weight.grad, 2 * once, **EXACT)


@pytest.mark.parametrize("to_none", [False, True])
def test_each_update_counts_once_however_many_backward_passes_follow(to_none):
    layer = linear(update="grad")
    x = input_for(layer)
    outputs = [layer(x), layer(x[:7])]
    expected = layer.connection.weight.grad.clone()
    layer.zero_grad(to_none)
    for output in outputs * 2:
        output.sum().backward(retain_graph=True)
    assert_close(layer.connection.weight.grad, expected, **EXACT)


def test_two_layers_may_share_a_neuron_under_carry():
    apart = [linear(update="call").eval() for _ in range(2)]
    x, found = input_for(apart[0]).requires_grad_(), []
    for layers in (apart, [linear(apart[0].neuron, update="call").eval() for _ in range(2)]):
        for layer, source in zip(layers, apart, strict=True):
            layer.load_state_dict(source.state_dict())
        with st.carry(nn.ModuleList(layers)):
            output = torch.cat([layer(piece) for piece in x.split(6) for layer in layers])
        found.append(gradients(output, x))
    assert_close(found[1], found[0], **EXACT)


@pytest.mark.full
def test_backpropagation_never_changes_the_rules_weights():
    layer = linear(update="call", bias=True)
    for mode in (True, False):
        layer.train(mode)(input_for(layer).requires_grad_()).sum().backward()
        assert layer.connection.weight.grad is None
        assert layer.connection.bias.grad.any()


def test_learning_at_every_step_says_that_it_passes_no_gradient():
    layer = linear()
    x = input_for(layer).requires_grad_()
    with pytest.warns(RuntimeWarning, match="update='call'"):
        assert not layer(x).requires_grad
    assert layer.eval()(x).requires_grad


class Noisy(st.LIF):
    def margin(self, state):
        return state.v - 3 * torch.rand_like(state.v)


def test_a_random_neurons_gradient_draws_a_warning():
    layer = linear(Noisy(), update="call")
    with st.backend("reference"), pytest.warns(RuntimeWarning, match="fires differently"):
        layer(input_for(layer).requires_grad_())


def test_checkpointing_cannot_make_it_learn_twice():
    layer = linear(update="call")
    x = input_for(layer).requires_grad_()
    with pytest.raises(RuntimeError, match="learn twice"):
        checkpoint(layer, x, use_reentrant=False).sum().backward()
    expected = gradients(layer.eval()(x), x)
    assert_close(gradients(checkpoint(layer, x, use_reentrant=False), x), expected)


def trained(kind, update, share=slice(None), wrap=lambda model: model):
    """A model with layers that learn by gradient on both sides, after three steps."""
    torch.manual_seed(0)
    layer = complete(kind, update)
    first = nn.Linear(12, 12) if kind == "linear" else st.Conv2d(2, 2, 1)
    size = 37 if kind == "linear" else 3 * 3 * 4
    model = nn.Sequential(first, st.LIF(threshold=0.2), layer, nn.Flatten(2), nn.Linear(size, 1))
    x = input_for(layer, batch=5)[:, share]
    with torch.no_grad():
        model.double().eval()(x)
    start, optimiser = copy.deepcopy(model.state_dict()), torch.optim.SGD(model.parameters(), 0.1)
    wrapped = wrap(model.train())
    ranks = 1 if wrapped is model else 2
    for _ in range(3):
        loss = wrapped(x).square().sum() * ranks / (5 * len(x))
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    for key in ("0.weight", "2.connection.weight", "2.neuron.theta", "4.weight"):
        assert not torch.equal(model.state_dict()[key], start[key])
    return model.state_dict()


CASES = [("linear", "call"), ("linear", "grad"), ("convolution", "call")]


def rank_main(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    torch.set_num_threads(1)
    dist.init_process_group("gloo", init_method=f"file://{folder}/store", rank=rank, world_size=2)
    share = slice(2, None) if rank else slice(2)  # The ranks' batches differ in size.
    learned = [trained(*case, share, DistributedDataParallel) for case in CASES]
    alone = DistributedDataParallel(layer := linear(update="call"))
    for _ in range(2):  # with no backward pass
        alone(input_for(layer, batch=1 + rank))
    torch.save([learned, layer.connection.weight.detach()], folder / str(rank))
    layer.update = "step"
    with pytest.raises(RuntimeError, match="each rank"):
        alone(input_for(layer))
    dist.destroy_process_group()


@pytest.mark.full
@pytest.mark.skipif(sys.platform == "win32", reason="keeps Gloo on a named loopback interface")
def test_two_ranks_learn_the_weights_of_one_process_on_the_joined_batch(tmp_path):
    expected = [trained(*case) for case in CASES]
    torch.multiprocessing.spawn(rank_main, args=(tmp_path,), nprocs=2)
    first, second = (torch.load(tmp_path / rank, weights_only=True) for rank in "01")
    assert_close(first, second, atol=0, rtol=0)
    assert_close(first[0], expected, **EXACT)
