import math
import pickle
import sys

import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader

import spiketorch as st
from spiketorch import encode

ENCODERS = [
    encode.Poisson(6.0, max_rate=500.0),
    encode.Bernoulli(6.0),
    encode.Latency(6.0),
    encode.Direct(6.0),
    encode.Delta(0.2),
    encode.TuningCurves(4),
]
each_encoder = pytest.mark.parametrize("encoder", ENCODERS, ids=lambda e: type(e).__name__)


@pytest.mark.parametrize(("dt", "steps"), [(1.0, 100), (0.5, 200), (0.1, 1000)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_fifty_hertz_stays_fifty_hertz(dt, steps, dtype):
    spikes = encode.poisson(torch.full((4, 500), 50.0, dtype=dtype), duration=100.0, dt=dt)
    assert spikes.shape == (steps, 4, 500)
    assert abs(spikes.float().sum() - 10_000) < 4 * math.sqrt(10_000)
    for function in (encode.bernoulli, encode.latency, encode.direct):
        assert len(function(torch.ones(2), 100.0, dt)) == steps


def test_the_extremes_never_and_always_fire():
    assert encode.poisson(torch.tensor([0, 1000 / 0.3]), 30.0, 0.3).sum(0).tolist() == [0, 100]
    assert encode.bernoulli(torch.tensor([False, True]), 30.0).sum(0).tolist() == [0, 30]


def test_bernoulli_counts_are_binomial():
    counts = encode.bernoulli(torch.full((5000,), 0.3), 20.0, dt=0.5).sum(0)
    assert counts.mean() == pytest.approx(40 * 0.3, abs=0.17)
    assert counts.var() == pytest.approx(40 * 0.3 * 0.7, rel=0.08)


@pytest.mark.parametrize("function", [encode.poisson, encode.bernoulli])
def test_a_generator_decides_the_spikes(function):
    x, before = torch.ones(2000) / 2, torch.get_rng_state()
    a, b, c = (function(x, 20.0, generator=torch.Generator().manual_seed(s)) for s in (1, 1, 2))
    assert torch.equal(a, b)
    assert not torch.equal(a, c)
    assert torch.equal(torch.get_rng_state(), before)


def test_stronger_values_fire_earlier_and_once():
    x = torch.tensor([1.0, 0.7, 0.01, 0.0])
    assert encode.latency(x, 11.0).nonzero().tolist() == [[0, 0], [3, 1], [10, 2]]
    assert encode.latency(x, 11.0, cutoff=0.5).sum(0).tolist() == [1, 1, 0, 0]


def test_direct_is_a_view_that_passes_gradients():
    x = torch.randn(2, 3, requires_grad=True)
    y = encode.direct(x, 5.0)
    assert (y.stride(0), y.data_ptr()) == (0, x.data_ptr())
    y.sum().backward()
    assert (x.grad == 5).all()


def test_delta_spikes_rebuild_the_signal_whole_or_in_chunks():
    assert encode.delta(torch.tensor([3, 3.4, 3.5, 5, 5, 3]), 0.5).tolist() == [0, 0, 1, 1, 1, -1]
    signal = (torch.arange(200.0)[:, None] * torch.tensor([0.03, 0.07]) + 1).sin()
    encoder = encode.Delta(0.1)
    spikes = encoder(signal)
    assert (signal[0] + 0.1 * spikes.cumsum(0) - signal).abs().max() < 0.1
    with st.carry(encoder):
        assert torch.equal(torch.cat([encoder(s) for s in signal.split([0, 7, 193])]), spikes)
        with pytest.raises(ValueError, match="batch size"):
            encoder(signal[:, :1])


def test_tuning_curves_are_gaussian():
    expected = torch.tensor([[0.0, -0.5, -2.0], [-1.125, -0.125, -0.125]]).exp()
    assert_close(encode.tuning_curves(torch.tensor([-2.0, 1.0]), 3, -2.0, 2.0), expected)


@each_encoder
def test_float_type_device_and_emptiness_are_kept(encoder):
    encoder = pickle.loads(pickle.dumps(encoder))
    for dtype in (torch.float16, torch.bfloat16, torch.float64):
        assert encoder(torch.rand(5, 3).to(dtype).T).dtype == dtype
    assert encoder(torch.rand(5, 3, device="meta")).is_meta
    assert encoder(torch.rand(0, 3)).numel() == 0


@each_encoder
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_nan_is_never_silence(encoder, bad):
    with pytest.raises(ValueError, match="NaN or infinity"):
        encoder(torch.tensor([0.5, bad]))


def test_compiled_encoders_match_and_still_refuse_nan():
    def run(x):
        return [encoder(x) for encoder in ENCODERS]

    compiled, x = torch.compile(run, fullgraph=True, backend="aot_eager"), torch.rand(3, 2).round()
    assert_close(compiled(x)[1:], run(x)[1:])
    with pytest.raises(RuntimeError, match="NaN"):
        compiled(x * math.nan)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: encode.poisson(torch.tensor([1001.0]), 5.0), "shorten dt"),
        (lambda: encode.poisson(torch.tensor([-1.0]), 5.0), "from 0 to 1000"),
        (lambda: encode.poisson(torch.ones(1), 0.2), "under one step"),
        (lambda: encode.poisson(torch.ones(1), 5.0, dt=0), "dt must be"),
        (lambda: encode.Poisson(5.0, 2.0, max_rate=600.0), "above one spike a step"),
        (lambda: encode.Latency(5.0)(torch.tensor([255], dtype=torch.uint8)), "divide by 255"),
        (lambda: encode.Latency(5.0, cutoff=1.0), "cutoff"),
        (lambda: encode.Bernoulli(5.0)("image.png"), "tensor, not str"),
        (lambda: encode.Delta(0.0), "threshold"),
        (lambda: encode.TuningCurves(1), "2 or more"),
        (lambda: encode.tuning_curves(torch.tensor([2.0]), 4), "widen low and high"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@each_encoder
def test_encoders_are_torchvision_transforms(encoder):
    from torchvision import transforms
    from torchvision.transforms import v2

    pixels = torch.randint(256, (1, 4, 4), dtype=torch.uint8)
    image, outputs = transforms.ToPILImage()(pixels), []
    old = transforms.Compose([transforms.ToTensor(), encoder])
    new = v2.Compose([v2.ToImage(), v2.ToDtype(torch.float32, scale=True), encoder])
    for run in (lambda: encoder(pixels / 255), lambda: old(image), lambda: new(image)):
        torch.manual_seed(0)
        outputs.append(run())
    assert_close(outputs[1:], [outputs[0]] * 2)
    assert new(image, 7)[1] == 7


class Grey(torch.utils.data.Dataset):
    def __len__(self):
        return 4

    def __getitem__(self, index):
        return encode.Poisson(20.0, max_rate=500.0)(torch.full((50,), 0.5))


@pytest.mark.skipif(sys.platform != "linux", reason="loaders fork on Linux only")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_forked_workers_draw_their_own_spikes_after_a_threaded_kernel():
    torch.set_num_threads(2)
    st.LIF()(torch.rand(20, 64, 512))
    loader = DataLoader(Grey(), 2, num_workers=2, multiprocessing_context="fork", timeout=30)
    first, second = loader
    assert first.transpose(0, 1).shape == (20, 2, 50)
    assert first.mean() == pytest.approx(0.25, abs=0.04)
    assert not torch.equal(first, second)
