"""The measuring tools see every part of a model, and only this thread's calls."""

import copy
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import spiketorch as st
from spiketorch import experiment as ex


def hertz(spikes):
    return pytest.approx(1000 * spikes.mean().item())


class Stepped(nn.Module):
    """Runs `inner` one step at a time."""

    def __init__(self, inner, carries=True):
        super().__init__()
        self.inner, self.carries = inner, carries

    def forward(self, x):
        with st.carry(self if self.carries else nn.Identity()):
            return torch.cat([self.inner(step) for step in x.split(1)])


class Recorded(nn.Sequential):
    def forward(self, x):
        return self[3].record(self[2](self[1].record(self[0](x))["spikes"]))["v"]


class Twice(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second, self.fire = nn.Linear(8, 16), nn.Linear(16, 12), st.LIF()

    def forward(self, x):
        return self.fire(self.second(self.fire(self.first(x))))


class Pause(nn.Module):
    """Runs `meanwhile` in another thread, in the middle of the first call."""

    def __init__(self, meanwhile):
        super().__init__()
        self.waiting, self.result = [meanwhile], None

    def forward(self, x):
        if self.waiting:
            with ThreadPoolExecutor(1) as pool:
                self.result = pool.submit(self.waiting.pop()).result()
        return x


def layers():
    return [nn.Linear(8, 16), st.LIF(), nn.Linear(16, 12), st.LIF()]


def relay(size, weight=2.0):
    net = st.Network(input="in", output="out")
    net.add("in", st.Input(), size=size)
    net.add("out", st.LIF(), size=size)
    net.connect("in", "out", weight=weight, connector=st.OneToOne())
    return net


@pytest.fixture
def x():
    return torch.rand(30, 6, 8, dtype=torch.float64)


@pytest.mark.parametrize("form", [lambda m: Recorded(*m), Stepped], ids=["recorded", "stepped"])
def test_a_model_calibrates_alike_however_it_runs_its_layers(form, x):
    plain = nn.Sequential(*layers()).double()
    other = form(copy.deepcopy(plain))
    wanted, found = st.calibrate(plain, x), st.calibrate(other, x)
    assert list(found.values()) == pytest.approx(list(wanted.values()))
    assert_close(list(other.parameters()), list(plain.parameters()))


def test_a_time_loop_is_one_layer_with_one_penalty(x):
    plain = nn.Sequential(nn.Linear(8, 16), st.Recurrent(st.LIF(), 16)).double()
    found = []
    for model in (plain, Stepped(plain)):
        with st.watch(model) as activity:
            model(x)
            spikes = model(2 * x)
        assert_close(list(activity.spikes.values()), [spikes])
        penalty = activity.penalty(20.0, 30.0)
        found.append([penalty, *torch.autograd.grad(penalty, list(plain.parameters()))])
    assert_close(*found)


def test_a_time_loop_may_rely_on_the_callers_carry(x):
    model = Stepped(st.LIF(), carries=False)
    with st.carry(model):
        model(x)
        assert st.firing_rates(model, x) == {"inner": hertz(st.LIF()(x))}


def test_feedback_between_layers_is_calibrated_too(x):
    class Ring(nn.Module):
        def __init__(self):
            super().__init__()
            self.chain, self.back = nn.Sequential(*layers()), nn.Linear(12, 8, bias=False)
            nn.init.constant_(self.back.weight, 0.3)

        def forward(self, x):
            last = x.new_zeros(1, x.shape[1], 12)
            with st.carry(self):
                for step in x.split(1):
                    last = self.chain(step + self.back(last))

    rates = st.calibrate(Ring().double(), x, rate=100.0)
    assert rates == pytest.approx({"chain.1": 100.0, "chain.3": 100.0}, rel=0.1)


def test_each_place_of_a_neuron_has_its_own_name_and_gain(x):
    model = Twice().double()
    assert st.calibrate(model, x) == pytest.approx({"fire": 50.0, "fire#2": 50.0}, rel=0.03)
    with st.watch(model) as activity:
        model.forward(x)
        spikes = model.forward(x)
    assert list(activity.rates()) == ["fire", "fire#2"]
    assert torch.equal(activity.spikes["fire#2"], spikes)


def test_a_bare_neuron_is_watched_through_record(x):
    cell = st.LIF()
    with st.watch(cell) as activity:
        spikes = [cell.record(x)["spikes"], cell.record(2 * x)["spikes"], cell(3 * x)]
    assert activity.rates() == {"LIF": hertz(torch.cat(spikes))}


def test_a_neuron_with_a_forward_of_its_own_is_seen_once(x):
    class Doubled(st.LIF):
        def forward(self, x):
            return 2 * super().forward(x)

    class Comparator(st.LIF):
        def forward(self, x):
            return (x > 0.5).to(x)

    assert st.firing_rates(Doubled(), x) == {"Doubled": hertz(st.LIF()(x))}
    assert st.firing_rates(Comparator(), x) == {"Comparator": hertz((x > 0.5).double())}


def test_a_layer_with_no_weights_before_it_is_named_if_it_misses_the_rate(x):
    model = nn.Sequential(nn.Linear(8, 16), st.LIF(), st.LIF(threshold=50.0)).double()
    with pytest.warns(RuntimeWarning, match="layer '2' fires at 0 Hz, not 50, because it has no"):
        assert st.calibrate(model, x) == pytest.approx({"1": 50.0, "2": 0.0}, rel=0.02)
    model[2].threshold = 0.5
    with warnings.catch_warnings(action="error"):
        st.calibrate(model, x)


@st.backend("reference")
def test_convolutions_and_networks_are_calibrated():
    model = nn.Sequential(
        st.OverTime(nn.Conv3d(1, 2, 2)),
        st.LIF(),
        st.OverTime(nn.Flatten(2), nn.Conv1d(2, 3, 3), nn.Flatten()),
        relay(18, weight=1.0),
    )
    rates = st.calibrate(model, torch.rand(20, 8, 1, 3, 3, 3))
    assert rates == pytest.approx({"1": 50.0, "3": 50.0}, rel=0.03)


@st.backend("reference")
def test_a_network_that_is_run_and_not_called_is_named(x):
    class Runs(nn.Sequential):
        def forward(self, x):
            return self[1].run(len(x), {"in": self[0](x)}, record=["out.count"])

    with pytest.warns(RuntimeWarning, match="the network '1' was not called as a layer"):
        assert list(st.firing_rates(Runs(st.LIF(), relay(8)), x)) == ["0"]


def test_spikes_that_are_changed_in_place_are_measured_right_or_named(x):
    model = nn.Sequential(st.LIF(), nn.Threshold(5.0, 0.0, inplace=True))
    assert st.firing_rates(model, x) == {"0": hertz(model[0](x))}
    with st.watch(model) as activity:
        model(x.requires_grad_())
    with pytest.warns(RuntimeWarning, match="layer '0' were changed in place"):
        activity.rates()


def test_a_checkpointed_layer_is_watched_once(x):
    model = nn.Sequential(*layers()).double()
    with st.watch(model) as activity:
        checkpoint(model, x, use_reentrant=False).sum().backward()
    assert [len(calls) for calls in activity._calls.values()] == [1, 1]


def test_a_compiled_model_is_watched(x):
    cell = st.LIF()
    model = nn.Sequential(cell, nn.Threshold(5.0, 0.0), cell)
    compiled = torch.compile(model, backend="eager", fullgraph=True)
    compiled(x)
    with st.watch(model) as activity:
        compiled(x)
        compiled(x)
    assert activity.rates() == {"0": hertz(cell(x)), "0#2": 0}


@pytest.mark.parametrize("tool", [st.firing_rates, st.calibrate, ex.synaptic_operations])
def test_another_threads_calls_are_neither_measured_nor_changed(tool, x):
    def train():
        return torch.autograd.grad(model(5 * x).sum(), model[0].weight)

    first, *rest = layers()
    pause = Pause(train)
    model = nn.Sequential(first, pause, *rest).double()
    meanwhile = pause.waiting.pop()
    alone, gradient = tool(copy.deepcopy(model), x), train()
    pause.waiting.append(meanwhile)
    assert tool(model, x) == alone
    assert_close(pause.result, gradient)


def test_another_threads_random_numbers_do_not_repeat(x):
    pause = Pause(lambda: torch.rand(4))
    torch.manual_seed(1)
    st.firing_rates(nn.Sequential(st.encode.Bernoulli(5.0), pause, st.LIF()), x[0])
    drawn = [pause.result, torch.rand(4)]
    torch.manual_seed(1)
    assert_close(drawn, [torch.rand(4), torch.rand(4)])


def test_a_thread_that_trains_a_measured_model_is_told(x):
    model = nn.Sequential(Pause(lambda: model(x)), nn.Dropout(), st.LIF())
    with pytest.warns(RuntimeWarning, match="another thread is measuring this Dropout"):
        st.firing_rates(model, x)


def test_overlapping_measurements_restore_the_mode(x):
    entered, first_is_done = threading.Event(), threading.Event()

    class Overlap(nn.Module):
        def forward(self, x):
            if threading.current_thread() is threading.main_thread():
                second.append(pool.submit(st.firing_rates, model, x))
                assert entered.wait(60)
            else:
                entered.set()
                assert first_is_done.wait(60)
            return x

    model, second = nn.Sequential(Overlap(), nn.Dropout(), st.LIF()), []
    with ThreadPoolExecutor(1) as pool:
        first = st.firing_rates(model, x)
        first_is_done.set()
    assert first == second[0].result() == {"2": hertz(model[2](x))}
    assert all(module.training for module in model.modules())


@pytest.mark.parametrize("shape", [(10, 4), (4, 4), (300, 2), (2, 300), (1, 1), (7,)], ids=str)
def test_operations_are_per_sample_when_time_comes_first(shape):
    model, x = nn.Sequential(*layers()), torch.ones(*shape, 8)
    nn.init.constant_(model[0].weight, 0.05)
    samples = x[0].numel() // 8
    wanted = (x.numel() * 16 + model[:2](x).sum().item() * 12) / samples
    assert ex.synaptic_operations(model, x) == pytest.approx(wanted)
    assert ex.synaptic_operations(Stepped(model), x) == pytest.approx(wanted)


def test_operations_are_per_sample_when_the_model_makes_the_steps():
    model = nn.Sequential(st.encode.Direct(4.0), nn.Linear(8, 16), st.LIF())
    assert ex.synaptic_operations(model, torch.ones(4, 4, 8)) == 4 * 4 * 8 * 16


def test_operations_of_a_model_with_a_fixed_number_of_steps():
    class Fixed(nn.Sequential):
        def forward(self, x):
            return super().forward(x.view(10, -1, 8))

    assert ex.synaptic_operations(Fixed(*layers()[:2]), torch.ones(10, 4, 8)) == 1280
    assert ex.synaptic_operations(nn.Linear(8, 16), torch.ones(10, 4, 8), time_first=True) == 1280


@st.backend("reference")
@pytest.mark.parametrize("form", [nn.Sequential, Stepped])
def test_operations_of_delayed_recurrent_and_network_layers(form, x):
    assert ex.synaptic_operations(form(st.DelayedLinear(8, 5, 2.0).double()), x) == 30 * 8 * 5
    recurrent = st.Recurrent(st.LIF(), 8).double()
    fed_back = recurrent(x)[:-1].sum().item()
    assert ex.synaptic_operations(form(recurrent), x) == pytest.approx(fed_back * 8 / 6)
    net = relay(8, weight=0.5).double()
    net.add("further", st.LIF(), size=3)
    net.connect(net.populations["out"][5:], "further", weight=1.0)
    wanted = x.numel() + 3 * net(x)[..., 5:].sum().item()
    assert ex.synaptic_operations(form(net), x) == pytest.approx(wanted / 6)


@pytest.mark.parametrize("axes", [1, 2, 3])
@pytest.mark.parametrize("kind", ["Conv", "ConvTranspose"])
def test_operations_of_every_convolution(kind, axes):
    layer = getattr(nn, f"{kind}{axes}d")(4, 6, 3, stride=2, padding=1, groups=2, bias=False)
    model, spikes = st.OverTime(layer), torch.rand(3, 5, 4, *[6] * axes).round()
    nn.init.ones_(layer.weight)
    assert ex.synaptic_operations(model, spikes) == pytest.approx(model(spikes).sum().item() / 5)


@pytest.mark.filterwarnings("ignore:this LIF has a forward or a hook")
def test_a_recurrent_layer_that_steps_through_its_cell_is_measured_alike(x):
    fused = nn.Sequential(nn.Linear(8, 16), st.Recurrent(st.LIF(), 16)).double()
    stepped = copy.deepcopy(fused)
    stepped[1].cell.register_forward_hook(lambda *_: None)
    assert st.calibrate(stepped, x) == pytest.approx(st.calibrate(fused, x))
    assert ex.synaptic_operations(stepped, x) == pytest.approx(ex.synaptic_operations(fused, x))


def test_feedback_counts_when_it_is_recorded():
    class Recording(nn.Sequential):
        def forward(self, x):
            return self[0].record(x)["spikes"]

    class Own(st.Recurrent):
        def forward(self, x):
            return self.record(x)["spikes"]

    layer, x = Own(st.LIF(), 8), 2 * torch.rand(5, 2, 8)
    plain = st.Recurrent(st.LIF(), 8)
    plain.load_state_dict(layer.state_dict())
    wanted = st.count_operations(plain, x).total
    assert wanted.accumulates > 0
    assert st.count_operations(Recording(layer), x).total == wanted
    assert st.count_operations(layer, x).total == wanted


@pytest.mark.parametrize("mode", ["zeros", "circular", "reflect", "replicate"])
def test_padding_counts_where_it_repeats_inputs(mode):
    conv, x = nn.Conv2d(1, 1, 3, padding=1, padding_mode=mode, bias=False), torch.rand(1, 1, 5, 4)
    nn.init.ones_(conv.weight)
    counts = st.count_operations(conv, x.round(), time_first=False).total
    assert (counts.accumulates, counts.dense) == (conv(x.round()).sum(), conv(x**0).sum())


@pytest.mark.filterwarnings("error")
def test_the_longest_step_of_a_learned_leak_is_a_plain_number():
    assert st.ParametricLIF(3.0)._longest_step() == pytest.approx(3.0)
