"""The winner-take-all populations, and the rule that goes with them."""

import math

import pytest
import torch
from circuits import F64, pair, pulses, random_spikes, taught
from triton_cases import DEVICE, agree

import spiketorch as st

U = torch.tensor([0.0, 1.0, -1.0, 2.0])


def held_at(neuron, u, backend, steps, batch):
    """The spikes [steps, batch, 4] under fixed potentials."""
    net = st.Network()
    net.add("cells", neuron, size=4)
    net.inject("cells", st.InjectedCurrent(u))
    with st.backend(backend):
        net.to(DEVICE if backend == "triton" else "cpu")
        return net.run(float(steps), record=["cells.spikes"], batch=batch)["cells.spikes"].cpu()


@pytest.mark.full_but("reference*")
@pytest.mark.parametrize("offset", [0.0, 1000.0])
def test_softmax_spikes_sample_the_softmax_at_the_total_rate(backend, offset):
    spikes = held_at(st.SoftmaxWTA(), U + offset, backend, steps=100, batch=1000)
    assert spikes.sum() / 100 == pytest.approx(200, abs=5)
    assert (spikes.sum((0, 1)) / spikes.sum() - U.softmax(0)).abs().max() < 0.015


@pytest.mark.full_but("reference-SoftmaxWTA")
@pytest.mark.parametrize("neuron", [st.SoftmaxWTA, st.WindowedWTA])
def test_the_largest_potentials_overflow_nothing(backend, neuron):
    spikes = held_at(neuron(), torch.tensor([1e38, -1e38, 0.0, 9e37]), backend, 50, 4)
    assert spikes[..., 0].any()
    assert not spikes[..., 1:].any()


@pytest.mark.full_but("reference")
def test_a_window_gives_the_largest_potential_one_spike_every_5_ms(backend):
    spikes = held_at(st.WindowedWTA(), U + 20, backend, steps=20, batch=1)
    assert spikes[:, 0].nonzero().tolist() == [[0, 3], [5, 3], [10, 3], [15, 3]]


@pytest.mark.full_but("reference")
def test_a_window_draws_among_ties_and_fires_at_the_summed_rate(backend):
    spikes = held_at(st.WindowedWTA(), torch.full((4,), math.log(100)), backend, 1, 20_000)[0]
    assert spikes.sum(1).max() == 1
    assert (spikes.mean(0) - 0.1).abs().max() < 0.01


def test_triton_draws_the_same_distributions():
    pytest.importorskip("triton")
    windowed = held_at(st.WindowedWTA(), U + 1000, "triton", steps=6, batch=1)
    assert windowed[:, 0].nonzero().tolist() == [[0, 3], [5, 3]]
    # Many neurons of one sample cost the interpreter far less than many samples.
    net, u = st.Network().to(DEVICE), U.repeat(512)
    net.add("cells", st.SoftmaxWTA(rate=3e5), size=len(u))
    net.inject("cells", st.InjectedCurrent(u + 1000))
    with st.backend("triton"):
        counts = net.run(4.0, record=["cells.count"])["cells.count"].view(-1, 4).sum(0).cpu()
    expected = 1200 * U.softmax(0)
    assert ((counts - expected).abs() < 4 * expected.sqrt()).all()


@pytest.mark.parametrize("form", ["graded", "binary"])
@pytest.mark.parametrize("age", [0, 10, 11])
def test_the_rule_sees_the_latest_arrival_within_its_window(form, age):
    net = taught(st.LogProbabilitySTDP(form=form, tau_decay=4.0), weight=2.0, size=2)
    inputs = {"in": pulses(30, 0, 3, size=2), "teacher": pulses(30, 3 + age, size=2)}
    inputs["in"][..., 1] = inputs["teacher"][..., 1] = 0
    with st.backend("reference"):
        net.run(30.0, inputs)
    s = math.exp(-(age + 1) / 4) - math.exp(-(age + 1)) if form == "graded" else 1.0
    gain = 20 * s * math.exp(-2) if age <= 10 else 0.0
    expected = [2 + 1e-3 * (gain - 1), 2 - 1e-3, 2, 2]
    assert net.projections["in->out"].weight.flatten().tolist() == pytest.approx(expected, 1e-12)


@pytest.mark.full_but("triton-graded")
@pytest.mark.parametrize("form", ["graded", pytest.param("binary", marks=pytest.mark.slow)])
def test_the_rule_agrees_and_survives_a_very_low_weight(fused, form):
    weight = torch.rand(3, 9, dtype=F64)
    weight[:, 0] = -800
    rule = st.LogProbabilitySTDP(lr=0.01, form=form, window=3.0)
    net, spikes = (
        pair(st.LIF(), weight=weight, sources=9, targets=3, rule=rule),
        random_spikes(12, 2, 9),
    )
    spikes[..., 0] = 0
    learned = agree(net, 12, {"in": spikes}, backend=fused)["projections.in->out.weight"]
    assert (learned[:, 0] < -800).all()


@pytest.mark.parametrize("taps", [[], [1.0] * 129, [math.nan]])
def test_an_unusable_kernel_is_refused(taps):
    with pytest.raises(ValueError, match=r"taps|NaN"):
        st.FinitePSP(taps)


def test_options_that_would_quietly_do_something_else_are_refused():
    with pytest.raises(ValueError, match="one number for each step"):
        st.FinitePSP(torch.ones(3, 2))
    with pytest.raises(ValueError, match="lose their gradient"):
        st.FinitePSP(torch.nn.Parameter(torch.ones(3)))
    with pytest.raises(ValueError, match="below tau_decay"):
        st.LogProbabilitySTDP(tau_rise=20.0)
    with pytest.raises(TypeError, match="no refractory"):
        st.SoftmaxWTA(refractory=2.0)


@pytest.mark.full_but("reference")
def test_a_finite_kernel_in_a_layer_is_a_convolution_and_a_tap_can_learn(backend):
    synapse = st.FinitePSP([1.0, 2.0, 3.0])
    synapse.tap1 = torch.nn.Parameter(torch.tensor(2.0))
    layer = st.LI(tau=1e-6, synapse=synapse)
    v = layer(torch.tensor([1.0, 10, 0, 0, 0]).view(5, 1, 1))
    v.sum().backward()
    assert (v.flatten().tolist(), layer.last_backend) == ([1, 12, 23, 30, 0], backend)
    assert synapse.tap1.grad == 11


def test_as_layers_the_populations_compete_within_each_sample():
    u = torch.stack([U, U.flip(0)]) + 1000
    with st.backend("reference"):
        sampled = st.SoftmaxWTA()(u.expand(50, 2000, 2, 4)).sum((0, 1))
        windowed = st.WindowedWTA()(u.expand(6, 2, 4))
    assert (sampled / 20_000 - u.softmax(1)).abs().max() < 0.02
    assert windowed.nonzero().tolist() == [[0, 0, 3], [0, 1, 0], [5, 0, 3], [5, 1, 0]]


@pytest.mark.parametrize("neuron", [st.SoftmaxWTA, st.WindowedWTA])
def test_a_fused_layer_is_refused_with_the_remedy(neuron):
    with st.backend("cpu"), pytest.raises(st.BackendError, match="fused only in a Network"):
        neuron()(U.expand(3, 1, 4))
