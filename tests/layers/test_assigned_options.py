"""An option of an encoder, readout or model that is assigned takes effect, or is refused."""

import copy
import math
import warnings
from functools import partial

import pytest
import torch
from torch.testing import assert_close

import spiketorch as st
from spiketorch import encode, models

SIZE = (8, 8)
CAMERA = {"frame_rate": (50.0, 0.0), "dt": (0.5, -1.0), "retention": (0.5, 2.0)}
CODE = {"budget": (0.2, 1.5), "kernels": ("large", "medium")}
LASTING = {"duration": (20.0, math.nan), "dt": (0.5, 0.0)}
# How to build each, and for each option a valid and an invalid value.
OPTIONS = [
    (partial(encode.Poisson, duration=9.0, max_rate=99.0), {**LASTING, "max_rate": (500.0, -1)}),
    (partial(encode.Latency, duration=9.0), {**LASTING, "cutoff": (0.5, 1.0)}),
    (partial(encode.Phase, duration=50.0), {"frequency": (90.0, 0.0), "cutoff": (0.5, -1.0)}),
    (partial(encode.Delta, threshold=0.1), {"threshold": (0.5, 0.0)}),
    (
        partial(encode.TuningCurves, neurons=3),
        {"neurons": (9, 1), "low": (-1.0, math.nan), "high": (3.0, math.inf), "width": (2.0, 0)},
    ),
    (
        partial(encode.EventCamera, adaptive=True),
        {
            **CAMERA,
            "threshold": (0.3, 12.0),
            "rise": (3.0, 0.5),
            "fall": (0.2, 2.0),
            "bounds": ((0.04, 0.05), (0.1,)),
        },
    ),
    (partial(encode.RankOrder, SIZE), {**LASTING, **CODE}),
    (partial(encode.RankOrderCamera, SIZE), CAMERA | CODE),
    (
        partial(encode.Saccades, camera=encode.EventCamera(), size=(4, 4), probability=0.6),
        {
            "camera": (encode.EventCamera(50.0), encode.Delta(1.0)),
            "size": ((2, 2), 4),
            "probability": (0.0, 1.5),
            "growth": (0.01, 0.0),
            "candidates": (99, 0),
        },
    ),
    (st.FirstSpike, {"dt": (0.5, 0.0)}),
    (st.Voltage, {"reduction": ("max", "sum")}),
    (partial(models.SpikingMLP, (8, 4, 2)), {"steps": (9, 0)}),
    (partial(models.CompetitiveLayer, 8, 5), {"winners": (3, 2.5)}),
]
CASES = [
    pytest.param(build, name, *values, id=f"{getattr(build, 'func', build).__name__}.{name}")
    for build, options in OPTIONS
    for name, values in options.items()
]


def output(module):
    torch.manual_seed(1)
    return copy.deepcopy(module)(torch.rand(6, 2, *SIZE) * (torch.rand(6, 2, *SIZE) < 0.8))


def seeded(build, **options):
    torch.manual_seed(0)
    return build(**options)


@pytest.mark.full_but(
    "CompetitiveLayer.winners",
    "EventCamera.bounds",
    "RankOrderCamera.budget",
    "RankOrderCamera.dt",
    "Saccades.camera",
    "TuningCurves.low",
)
@pytest.mark.parametrize(("build", "name", "valid", "invalid"), CASES)
def test_an_assigned_option_is_as_if_given_at_the_start(build, name, valid, invalid):
    module = seeded(build)
    before = output(module)
    with pytest.raises((ValueError, TypeError), match=name):
        setattr(module, name, invalid)
    assert torch.equal(output(module), before)
    setattr(module, name, valid)
    assert torch.equal(output(module), output(seeded(build, **{name: valid})))
    assert not torch.equal(output(module), before)


@pytest.mark.parametrize(
    ("module", "name", "value", "message"),
    [
        (encode.Poisson(9.0, max_rate=900.0), "dt", 2.0, "max_rate of 900 Hz is above"),
        (encode.Phase(9.0), "frequency", 2000.0, "under one step"),
        (encode.EventCamera(), "dt", 20.0, "under one step"),
        (encode.EventCamera(threshold=0.9), "adaptive", True, "within its bounds"),
        (encode.TuningCurves(3), "low", 2.0, "low must be below high"),
    ],
)
def test_options_that_disagree_are_refused_at_the_call(module, name, value, message):
    setattr(module, name, value)
    with pytest.raises(ValueError, match=message):
        output(module)


def test_a_rank_order_code_follows_its_size_and_its_number_of_spikes():
    coder = encode.RankOrder((4, 4), budget=0.2)
    coder.size = list(SIZE)
    assert torch.equal(output(coder), output(encode.RankOrder(SIZE, budget=0.2)))
    coder.spikes = 7
    assert output(coder).sum((0, 3)).eq(7).all()


@pytest.mark.parametrize(
    ("build", "name", "invalid"),
    [
        (partial(models.DiehlCook, 2), "image_length", -1.0),
        (partial(models.DiehlCook, 2), "SHOW", 0.0),
        (models.Mitchell, "max_repeats", -1),
        (models.SpikingConvNet, "steps", 2.5),
        (partial(st.SynchronyLearning, 5.0), "reduction", "max"),
    ],
)
def test_a_model_refuses_an_invalid_option(build, name, invalid):
    with pytest.raises((ValueError, TypeError), match=name):
        setattr(build(), name, invalid)


def test_an_argument_that_only_builds_a_model_says_so():
    with pytest.warns(UserWarning, match="reads tau only while it is built"):
        models.SpikingMLP((2, 2, 2)).tau = 3.0
    with pytest.warns(UserWarning, match="reads lr_exc only while it is built"):
        models.BalancedCircuitA(2, inputs=2).lr_exc = 0.1
    with pytest.raises(AttributeError, match="build a new OrientationMaps"):
        models.OrientationMaps(8, 8).angles = (10.0,)

    class Own(models.SpikingMLP):
        def __init__(self, tau):
            super().__init__((2, 2, 2), tau=tau)
            self.tau = tau

    with warnings.catch_warnings(action="error"):
        assert Own(3.0).tau == 3.0


@pytest.mark.parametrize(
    "build", [partial(models.BayesianWTA, 3, prior_neurons=2, prior_gain=3.0), models.DiehlCook]
)
def test_what_a_model_derives_from_dt_follows_it(build):
    net, wanted = seeded(build), seeded(build, dt=0.3)
    net.dt = 0.3
    for name, link in net.projections.items():
        for part in ("synapse", "normalize"):
            if (found := getattr(link, part)) is not None:
                assert_close(
                    found.state_dict(), getattr(wanted.projections[name], part).state_dict()
                )


@st.backend("reference")
def test_diehl_cook_shows_every_image_for_equally_many_steps():
    net = models.DiehlCook(2, inputs=3, dt=4.0)  # 87.5 steps of an image, and 37.5 of rest
    assert net.projections["pixels->exc"].normalize.every == (88 + 38) * 4.0
    response = net._show(torch.full((3, 1, 3), 250.0))
    from_pixels = response.operations - response.spikes
    assert from_pixels.flatten().tolist() == [88 * 3 * 2] * 3
