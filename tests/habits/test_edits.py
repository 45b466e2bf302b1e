"""No kernel or plan outlives what it was made from."""

import copy
import gc
import types
import weakref

import numpy as np
import pytest
import torch
from habits import (
    F64,
    SIZE,
    Exp,
    assert_equals_a_copy_on_the_reference,
    drive,
    every_fused,
    network,
    on_reference,
    spikes,
)
from torch import nn
from torch.nn.utils import parametrize, prune, vector_to_parameters
from torch.testing import assert_close

import spiketorch as st
from spiketorch.network._engine import plan_cache
from spiketorch.neurons._scan import choice

GAIN = 1.0
config = types.ModuleType("config")


def cell_that_reads(read, prepare=lambda cell: None):
    """A new class, whose jumps are scaled by `read(self)`. All of them share two kernels."""

    class Cell(st.LI):
        shared = 1.0

        def factor_of_jumps(self):
            return 1.0

        def on_jump(self, state, jump):
            return {"v": state.v + read(self) * jump}

    cell = Cell()
    prepare(cell)
    return cell


class Slotted:
    __slots__ = ("gain",)


def attribute(name, value):
    return lambda cell: object.__setattr__(cell, name, value() if callable(value) else value)


def closure():
    gain = 1.0

    def edit(_):
        nonlocal gain
        gain = 2.0

    return (lambda _: gain), (lambda _: None), edit


def slotted():
    holder = Slotted()
    holder.gain = 1.0
    return holder


def reload(cell):
    """As a notebook's autoreload does, which keeps the function and swaps its code."""
    type(cell).factor_of_jumps.__code__ = (lambda self: 2.0).__code__


# What a method reads, how that is set up, and an edit that doubles it.
READS = {
    "dict": lambda: (
        lambda c: c.settings["a"]["gain"],
        attribute("settings", lambda: {"a": {"gain": 1.0}}),
        lambda c: c.settings["a"].update(gain=2.0),
    ),
    "list": lambda: (
        lambda c: sum(c.gains),
        attribute("gains", lambda: [1.0]),
        lambda c: c.gains.append(1.0),
    ),
    "private": lambda: (lambda c: c._gain, attribute("_gain", 1.0), attribute("_gain", 2.0)),
    "class": lambda: (lambda c: c.shared, id, lambda c: setattr(type(c), "shared", 2.0)),
    "shadowed": lambda: (lambda c: c.shared, id, attribute("shared", 2.0)),
    "computed name": lambda: (
        lambda c: getattr(c, f"gain{len(c.synapses)}"),
        attribute("gain0", 1.0),
        attribute("gain0", 2.0),
    ),
    "global": lambda: (
        lambda c: GAIN,
        lambda c: globals().update(GAIN=1.0),
        lambda c: globals().update(GAIN=2.0),
    ),
    "module": lambda: (
        lambda c: config.gain,
        lambda c: setattr(config, "gain", 1.0),
        lambda c: setattr(config, "gain", 2.0),
    ),
    "closure": closure,
    "object": lambda: (
        lambda c: c.args.gain,
        attribute("args", lambda: types.SimpleNamespace(gain=1.0)),
        lambda c: setattr(c.args, "gain", 2.0),
    ),
    "slots": lambda: (
        lambda c: c.args.gain,
        attribute("args", slotted),
        lambda c: setattr(c.args, "gain", 2.0),
    ),
    "array": lambda: (
        lambda c: c.table[0],
        attribute("table", lambda: np.ones(2)),
        lambda c: c.table.fill(2.0),
    ),
    "loose tensor": lambda: (
        lambda c: c.held["gain"],
        attribute("held", lambda: {"gain": torch.tensor(1.0)}),
        lambda c: c.held["gain"].data.fill_(2.0),
    ),
    "method": lambda: (
        lambda c: c.factor_of_jumps(),
        id,
        lambda c: setattr(type(c), "factor_of_jumps", lambda self: 2.0),
    ),
    "method's code": lambda: (lambda c: c.factor_of_jumps(), id, reload),
    "add_module": lambda: (
        lambda c: 1.0 + len(c.extras),
        lambda c: c.add_module("extras", nn.ModuleList()),
        lambda c: c.extras.append(nn.Identity()),
    ),
    "child's attribute": lambda: (
        lambda c: c.child.negative_slope,
        lambda c: c.add_module("child", nn.LeakyReLU(1.0)),
        lambda c: setattr(c.child, "negative_slope", 2.0),
    ),
}


def compiled(cell):
    torch.compiler.reset()
    return torch.compile(cell, backend="eager", fullgraph=True)


@pytest.mark.full_but("computed name-layer", "computed name-network", "module-compiled")
@pytest.mark.parametrize(
    "wrap", [lambda c: c, lambda c: network(c)[0], compiled], ids=["layer", "network", "compiled"]
)
@pytest.mark.parametrize("what", READS)
def test_an_edit_to_anything_that_a_method_reads_takes_effect(what, wrap):
    read, prepare, edit = READS[what]()
    cell = cell_that_reads(read, prepare)
    model, x = wrap(cell), drive()
    with st.backend("cpu"):
        before = model(x)
        assert torch.equal(model(x), before)
        edit(cell)
        assert_close(model(x), 2 * before)


def test_a_replaced_method_of_a_built_in_class_takes_effect(monkeypatch):
    layer, (net, _), x = st.LI(), network(st.LI()), drive()
    before = layer(x), net(x)
    monkeypatch.setattr(st.LI, "on_jump", lambda _, s, jump: {"v": s.v + 2.0 * jump})
    assert_close((layer(x), net(x)), (2 * before[0], 2 * before[1]))


@pytest.mark.parametrize("what", ["built-in", "dict", "global", "child's attribute"])
def test_an_unchanged_module_is_traced_once(what, monkeypatch):
    cell = st.LI() if what == "built-in" else cell_that_reads(*READS[what]()[:2])
    net, x = network(cell)[0], drive()
    cell(x), net(x)
    monkeypatch.setattr(choice, "lower", None)
    monkeypatch.setattr(plan_cache, "_traced", None)
    cell.tau = 3.0
    assert_close(cell(x), on_reference(cell, x))
    assert_close(net(x), on_reference(net, x))


class Gate(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(0.5, dtype=F64))
        self.register_buffer("offset", torch.linspace(0, 0.1, SIZE, dtype=F64))

    def forward(self, x):
        return self.gain.exp() * x + self.offset


class Gated(st.LI):
    def __init__(self):
        super().__init__()
        self.parts = nn.ModuleDict({"odd name": Gate()})

    def on_jump(self, state, jump):
        return {"v": state.v + self.parts["odd name"](jump)}


@every_fused
def test_a_childs_tensors_are_arguments_of_a_layer_with_gradients(fused):
    cell, x = Gated(), drive(8)
    gate = cell.parts["odd name"]
    with torch.no_grad(), st.backend(fused):
        cell(x)
    vector_to_parameters(torch.tensor([-1.0], dtype=F64), cell.parameters())
    gate.offset.data.mul_(3)
    with st.backend(fused):
        found = cell(x)
    wanted = on_reference(cell, x)
    assert_close(found, wanted)
    assert_close(*(torch.autograd.grad(y.sum(), gate.gain) for y in (found, wanted)))


@pytest.mark.full_but("triton")
@every_fused
def test_a_childs_tensors_are_arguments_of_a_network(fused):
    net, _ = network(Gated())
    with torch.no_grad(), st.backend(fused):
        net(spikes(8))
        vector_to_parameters(torch.tensor([-1.0], dtype=F64), net.parameters())
        assert_equals_a_copy_on_the_reference(net, spikes(8))
    on_reference(net, spikes(8)).sum().backward()
    assert next(net.parameters()).grad > 0


@pytest.mark.filterwarnings("ignore:.*reference")
@pytest.mark.parametrize("in_network", [False, True])
def test_a_parameter_in_a_dict_keeps_its_gradient(in_network):
    gain = nn.Parameter(torch.tensor(0.0, dtype=F64))
    cell = cell_that_reads(lambda c: c.held["gain"].exp(), attribute("held", {"gain": gain}))
    model = network(cell)[0] if in_network else cell
    with torch.no_grad():
        model(drive())
    (y := model(drive()).sum()).backward()
    assert_close(gain.grad, y.detach())


def test_a_hook_on_a_child_runs():
    cell, x = Gated(), drive()
    before = cell(x)
    cell.parts["odd name"].register_forward_hook(lambda _, __, y: 2 * y)
    with pytest.warns(RuntimeWarning, match="has a hook"):
        assert_close(cell(x), 2 * before)


def test_a_single_draw_is_not_frozen_into_a_kernel():
    cell = cell_that_reads(lambda c: (torch.rand(()) < 0.5).double())
    cell.tau = 1e-3
    with pytest.warns(RuntimeWarning, match="something else each time"):
        assert 0.3 < cell(torch.ones(200, 1)).mean() < 0.7


@pytest.mark.full_but("triton")
@every_fused
def test_a_parametrized_constant_is_fused_learns_and_keeps_its_own_unit(fused):
    cell, x = st.LI(nn.Parameter(torch.tensor(0.5, dtype=F64))), drive(8)
    parametrize.register_parametrization(cell, "tau", Exp())
    raw = cell.parametrizations.tau.original
    with st.backend(fused):
        with torch.no_grad():
            assert_close(cell(x), st.LI(0.5)(x))
        cell(x).sum().backward()
    assert_close(raw.grad, torch.autograd.grad(on_reference(cell, x).sum(), raw)[0])
    torch.optim.SGD([raw], lr=0.0).step()
    assert raw < 0  # The limit on a time constant is none on its logarithm.
    cell.tau = 4.0
    assert_close(cell(x), st.LI(4.0)(x))


@pytest.mark.full_but("recurrent")
@pytest.mark.parametrize(
    "wrap",
    [lambda c: st.Recurrent(c, SIZE).double(), lambda c: network(c)[0]],
    ids=["recurrent", "network"],
)
def test_a_pruned_constant_follows_its_parameter_though_no_hook_runs(wrap):
    cell = st.LI(rest=nn.Parameter(torch.ones(SIZE, dtype=F64)))
    model, mask = wrap(cell), torch.arange(SIZE) % 2
    plain = copy.deepcopy(model)
    prune.custom_from_mask(cell, "rest", mask)
    with torch.no_grad():
        model(drive())
        cell.rest_orig.mul_(3)
        next(m for m in plain.modules() if isinstance(m, st.LI)).rest.copy_(3 * mask)
        assert_close(model(drive()), plain(drive()))


@pytest.mark.parametrize("edit", [lambda d: d.data.copy_(d.flip(0)), lambda d: d.numpy().fill(3.0)])
def test_delays_edited_behind_torchs_back_take_effect(edit):
    net, link = network(delay=torch.arange(SIZE**2).view(SIZE, SIZE) % 4 + 1.0)
    before = net(spikes())
    edit(link.delay)
    assert not torch.equal(net(spikes()), before)
    assert_equals_a_copy_on_the_reference(net, spikes())


def test_synapses_copied_through_data_take_effect():
    net, other = (network(weight=0.6, connector=st.FixedInDegree(2))[0] for _ in range(2))
    assert not torch.equal(net(spikes()), other(spikes()))
    for ours, theirs in zip(net.buffers(), other.buffers(), strict=True):
        ours.data.copy_(theirs)
    assert torch.equal(net(spikes()), other(spikes()))


def test_a_constant_that_changes_shape_through_data_is_checked():
    cell = st.LIF(threshold=torch.tensor(1.0))
    net, _ = network(cell)
    net(spikes())
    cell.threshold.data = torch.linspace(0.5, 2, SIZE)
    assert_equals_a_copy_on_the_reference(net, spikes())
    cell.threshold.data = torch.ones(SIZE - 1)
    with pytest.raises(ValueError, match="threshold"):
        net(spikes())


def test_add_module_replaces_a_networks_part():
    net, link = network()
    net(spikes())
    link.add_module("synapse", st.Current(5.0))
    assert_equals_a_copy_on_the_reference(net, 3 * spikes())


def test_a_shallow_copy_has_a_trace_of_its_own():
    layer, x = st.LIF(), 2 * drive()
    layer(x)
    twin = copy.copy(layer)
    twin.reset_mode = "subtract"
    assert torch.equal(twin(x), st.LIF(reset_mode="subtract")(x))
    assert torch.equal(layer(x), st.LIF()(x))


def test_a_compiled_layer_follows_its_refractory_period():
    layer, x = st.LIF(), 2 * drive()
    fast = compiled(layer)
    for layer.refractory in (0.0, 2.0, 3.0, 0.0):
        assert torch.equal(fast(x), st.LIF(refractory=layer.refractory)(x))


def test_a_layer_that_has_run_is_freed():
    layer = st.LIF()
    layer(drive())
    alive = weakref.ref(layer)
    del layer
    gc.collect()
    assert alive() is None


def test_two_compiled_layers_of_one_class_keep_their_own_formulas():
    torch.compiler.reset()
    layers, x = [st.LIF(), st.LIF(reset_mode="subtract")], 2 * torch.rand(20, 2, 3)
    assert not layers[0](x).equal(layers[1](x))
    for layer in layers:
        assert torch.compile(layer, backend="eager", fullgraph=True)(x).equal(layer(x))
