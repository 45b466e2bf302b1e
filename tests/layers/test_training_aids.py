import copy
import io

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.testing import assert_close

import spiketorch as st
from spiketorch import experiment as ex


def mlp():
    blocks = [(nn.Linear(40, 40), st.LIF()) for _ in range(4)]
    return nn.Sequential(*(m for block in blocks for m in block)), (8, 40)


def conv():
    return nn.Sequential(
        st.OverTime(nn.Conv2d(1, 4, 3, bias=False)),
        st.LIF(),
        st.OverTime(nn.Conv2d(4, 4, 3), nn.BatchNorm2d(4), nn.AvgPool2d(2), nn.Dropout(0.1)),
        st.LIF(),
        st.OverTime(nn.Flatten()),
        st.DelayedLinear(16, 30, max_delay=3.0),
        st.Recurrent(st.LIF(), 30),
        nn.Linear(30, 30),
        st.LIF(),
    ), (8, 1, 8, 8)


def rate_coded(shape):
    return st.encode.poisson(100 * torch.rand(shape), 25.0)


def pulses(*periods, steps=20):
    """Jumps that make one LIF fire for each period, every so many steps."""
    return 2.0 * (torch.arange(steps)[:, None, None] % torch.tensor(periods) == 0)


def test_over_time_equals_a_loop_over_steps():
    layer = st.OverTime(nn.Conv2d(2, 3, 3), nn.MaxPool2d(2), nn.Flatten())
    x = (torch.rand(4, 5, 2, 6, 6) < 0.5).transpose(0, 1)
    expected = torch.stack([nn.Sequential(*layer)(step.float()) for step in x])
    assert_close(layer(x), expected)
    assert layer(x[:0]).shape == (0, 4, 12)
    assert layer(x[:, :0]).shape == (5, 0, 12)


@pytest.mark.parametrize(
    "module",
    [st.LIF(), st.LI(), st.Delay(1.0), st.Network(), st.SpikeCount(), nn.GRU(2, 2)],
    ids=lambda m: type(m).__name__,
)
def test_over_time_refuses_modules_that_work_along_time(module):
    with pytest.raises(TypeError, match=f"{type(module).__name__} works along time"):
        st.OverTime(nn.Sequential(nn.Identity(), module))
    with pytest.raises(TypeError, match="put it outside"):
        st.OverTime().append(module)(torch.ones(2, 2, 2))


def test_over_time_names_a_module_that_changes_the_batch():
    with pytest.raises(ValueError, match="keep its first axis"):
        st.OverTime(nn.Flatten(0))(torch.ones(2, 3, 4))


def test_readouts():
    x = torch.tensor([[0, 0, 1], [1, 0, 0], [1, 0, 0], [0, 0, 0]])
    assert st.SpikeCount()(x).tolist() == [2, 0, 1]
    assert st.SpikeCount()(torch.ones(301, dtype=torch.bfloat16)) == 301
    assert st.FirstSpike(dt=0.5)(x).tolist() == [0.5, 2, 0]
    assert st.FirstSpike()(torch.tensor([0, torch.nan])).isnan()
    v = torch.tensor([1.0, 6.0, 2.0])
    assert [st.Voltage(kind)(v) for kind in ("mean", "max", "last")] == [3, 6, 2]
    with pytest.raises(ValueError, match="'mean', 'max' or 'last'"):
        st.Voltage("sum")
    with pytest.raises(ValueError, match="at least one step"):
        st.Voltage()(v[:0])


def test_the_first_spikes_gradient_is_that_of_the_product_formula():
    spikes = (torch.rand(12, 200) < 0.15).float().requires_grad_()
    got, want = st.FirstSpike(dt=0.5)(spikes), 0.5 * (1 - spikes).cumprod(0).sum(0)
    assert_close(got, want)
    assert_close(*(torch.autograd.grad(y.sum(), spikes) for y in (got, want)))


def test_the_wrapper_and_readouts_compile():
    layer, x = st.OverTime(nn.MaxPool1d(2)), torch.rand(5, 2, 3, 4).round()
    readouts = [st.SpikeCount(), st.FirstSpike(), st.Voltage("max")]

    def run(x):
        return [readout(layer(x)) for readout in readouts]

    assert_close(torch.compile(run, fullgraph=True, backend="aot_eager")(x), run(x))


def test_rates_are_in_hertz_and_show_the_silent_layer():
    model = nn.Sequential(st.LIF(dt=0.5), st.LIF(threshold=100.0, dt=0.5), st.LI(dt=0.5))
    assert st.firing_rates(model, pulses(4, 10)) == pytest.approx({"0": 350, "1": 0})


@st.backend("reference")
def test_rates_cover_recurrent_layers_networks_and_a_reused_layer():
    net = st.Network(dt=2.0, input="in", output="out")
    net.add("in", st.Input(), size=1)
    net.add("out", st.LIF(), size=1)
    net.connect("in", "out", weight=2.0)
    recurrent, cell = st.Recurrent(st.LIF(), 1), st.LIF()
    nn.init.zeros_(recurrent.weight)
    model = nn.Sequential(cell, recurrent, net, nn.Threshold(5, 0), cell)
    rates = st.firing_rates(model, pulses(4))
    assert rates == pytest.approx({"0": 250, "1": 250, "2": 125, "0#2": 0})


def test_the_penalty_is_the_squared_distance_from_the_band_over_all_calls():
    cell, x = st.LIF(), pulses(2, 5, 20)  # 500, 200 and 50 Hz
    with st.watch(cell) as activity:
        cell(x[:3])
        cell(x[3:])
    assert activity.penalty(100.0, 300.0).item() == pytest.approx((200**2 + 50**2) / 3)
    assert activity.penalty(high=500.0) == 0
    assert not cell._forward_hooks
    with pytest.raises(ValueError, match="low ≤ high"):
        activity.penalty(5.0, 1.0)


def test_the_penalty_wakes_a_silent_layer():
    model, x = nn.Sequential(nn.Linear(10, 10, bias=False), st.LIF()), rate_coded((4, 10)) / 2
    assert st.firing_rates(model, x)["1"] == 0
    optimiser = torch.optim.Adam(model.parameters(), 0.05)
    for _ in range(40):
        with st.watch(model) as activity:
            model(x)
        optimiser.zero_grad()
        activity.penalty(40.0, 60.0).backward()
        optimiser.step()
    assert 40 <= st.firing_rates(model, x)["1"] <= 60


def test_measuring_changes_nothing():
    model, shape = conv()
    x, before = rate_coded(shape), copy.deepcopy(model.state_dict())
    random = torch.get_rng_state()
    with st.carry(model) as state:
        st.firing_rates(nn.Sequential(st.encode.Bernoulli(5.0), model), x[0] / 2)
    assert not any(state.state_dict()["modules"].values())
    assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), random)
    assert all(m.training and getattr(m, "track_running_stats", True) for m in model.modules())


@pytest.mark.parametrize("make", [mlp, conv])
@pytest.mark.parametrize("center", [True, False])
def test_after_calibration_every_layer_fires_and_gets_gradient(make, center):
    model, shape = make()
    x = rate_coded(shape)
    assert min(st.firing_rates(model, x).values()) < 10
    rates = st.calibrate(model, x, rate=40.0, center=center)
    assert list(rates.values()) == pytest.approx([40.0] * 4, rel=0.02)
    fresh = rate_coded(shape)
    assert all(20 < rate < 80 for rate in st.firing_rates(model, fresh).values())
    model(fresh).sum().backward()
    assert all(p.grad.abs().sum() > 0 for key, p in model.named_parameters() if "bias" not in key)


def test_calibration_follows_branches():
    class Branches(nn.Module):
        def __init__(self):
            super().__init__()
            self.left, self.right, self.aside = (nn.Linear(40, 40) for _ in range(3))
            self.cell = st.LIF()

        def forward(self, x):
            left, right, aside = self.left(x), self.right(x), self.aside(x)
            return self.cell(left + right) + aside

    model = Branches()
    before = [layer.weight.norm().item() for layer in (model.left, model.right, model.aside)]
    st.calibrate(model, rate_coded((8, 40)), rate=100.0)
    assert model.left.weight.norm() / before[0] > 1.5
    assert_close(model.left.weight.norm() / before[0], model.right.weight.norm() / before[1])
    assert model.aside.weight.norm() == before[2]


def test_a_failed_calibration_names_the_layer_and_changes_nothing():
    model = nn.Sequential(nn.Linear(9, 9), st.LIF(), nn.Linear(9, 9), nn.Hardtanh(-1, 0), st.LIF())
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match="layer '4' fire at 50 Hz; it stays at 0 Hz"):
        st.calibrate(model, rate_coded((4, 9)))
    assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: st.firing_rates(nn.Linear(1, 1), pulses(2)), "no spiking layer"),
        (lambda: st.firing_rates(st.LIF(), pulses(2)[:0]), "at least one step"),
        (lambda: st.calibrate(st.LIF(), pulses(2)), "nothing to calibrate"),
        (lambda: st.calibrate(mlp()[0], pulses(2), rate=1000.0), "below 1000 Hz"),
        (lambda: ex.log_spikes(st.LIF(), pulses(2)), "takes a folder"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("through_writer", [False, True])
def test_rates_and_rasters_reach_tensorboard(tmp_path, through_writer):
    from PIL import Image
    from torch.utils.tensorboard import SummaryWriter

    model, x = nn.Sequential(st.LIF()), pulses(4, 10)
    if through_writer:
        with SummaryWriter(tmp_path) as writer:
            ex.log_spikes(writer, model, x, step=7)
    else:
        ex.log_spikes(tmp_path, model, x, step=7)
    events = EventAccumulator(str(tmp_path)).Reload()
    assert [(event.step, event.value) for event in events.Scalars("rate_hz/0")] == [(7, 175)]
    png = Image.open(io.BytesIO(events.Images("raster/0")[0].encoded_image_string)).convert("L")
    assert torch.equal(torch.tensor(np.asarray(png)) == 0, x[:, 0].T > 0)


def test_a_short_raster_is_not_taller_than_wide(tmp_path):
    from PIL import Image

    x = 2.0 * (torch.rand(4, 1, 64) < 0.5)
    ex.log_spikes(tmp_path, nn.Sequential(st.LIF()), x)
    (event,) = EventAccumulator(str(tmp_path)).Reload().Images("raster/0")
    png = Image.open(io.BytesIO(event.encoded_image_string)).convert("L")
    pixels = torch.tensor(np.asarray(png))
    assert torch.equal(pixels == 0, (x[:, 0].T > 0).repeat_interleave(16, dim=1))
