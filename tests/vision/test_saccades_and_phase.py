import pytest
import torch

import spiketorch as st
from spiketorch.encode import EventCamera, Phase, RankOrderCamera, Saccades, latency, phase


def test_saccade_intervals_follow_the_growing_chance():
    jumped = Saccades(EventCamera(1000), (2, 2)).look(torch.rand(40, 2000, 3, 3)).jumped
    times = torch.stack([(jumped.cumsum(0) < count).sum(0) for count in range(4)])
    intervals = times.diff(dim=0).double()
    expected = 1 + (1 - 0.01 * 1.5 ** torch.arange(12)).cumprod(0).sum()
    assert abs(expected - 8.7) < 0.1
    assert abs(intervals.mean() - expected) < 0.1
    assert intervals.max() == 13


def test_a_saccade_centres_one_of_the_five_largest_differences():
    scenes = torch.zeros(2, 300, 21, 21)
    spots = [(8, 8), (8, 12), (10, 9), (12, 7), (13, 13), (11, 11)]
    for rank, (y, x) in enumerate(spots):
        scenes[1, :, y, x] = 1 - 0.1 * rank
    gaze = Saccades(EventCamera(), (9, 9), probability=1).look(scenes)
    assert set(map(tuple, (gaze.corners[1] + 4).tolist())) == set(spots[:5])
    assert (gaze.views[1, :, 4, 4] > 0.55).all()


def test_what_the_camera_already_holds_draws_no_saccade():
    scenes = torch.zeros(2, 50, 15, 15)
    scenes[:, :, :7] = 0.1 * torch.arange(7, 0, -1)[:, None]  # bright, but sent in frame 0
    scenes[1, :, 9, 8] = 0.3
    gaze = Saccades(EventCamera(), (9, 9), probability=1, candidates=1).look(scenes)
    assert (gaze.corners[1] + 4 == torch.tensor([9, 8])).all()


@pytest.mark.parametrize("camera", [EventCamera(90), RankOrderCamera((6, 5), 90)])
def test_the_gaze_stays_in_the_scene_and_streams(camera):
    eye, scenes = Saccades(camera, (6, 5)), torch.rand(3, 9, 12).expand(30, -1, -1, -1)
    torch.manual_seed(1)
    gaze = eye.look(scenes)
    assert torch.equal(gaze.spikes, camera(gaze.views))
    assert gaze.corners.diff(dim=0)[~gaze.jumped[1:]].abs().max() == 1
    for view, (y, x) in zip(gaze.views[:, 2], gaze.corners[:, 2].tolist(), strict=True):
        assert torch.equal(view, scenes[0, 2, y : y + 6, x : x + 5])
    torch.manual_seed(1)
    with st.carry(eye) as state:
        parts = [eye(scenes[:0]), eye(scenes[:11])]
        with pytest.raises(ValueError, match="earlier ones were 9×12"):
            eye(scenes[..., :11])
    with st.carry(eye, state.state_dict()):
        parts.append(eye(scenes[11:]))
    assert torch.equal(torch.cat(parts), gaze.spikes)
    with pytest.raises(ValueError, match="smaller than the view"):
        eye(scenes[..., :4])


@pytest.mark.parametrize("dt", [1.0, 0.5, 0.1])
def test_the_phase_code_is_the_latency_code_in_every_cycle(dt):
    x = torch.rand(3, 5, dtype=torch.float64)
    expected = latency(x, 25.0, dt, cutoff=0.2).repeat(4, 1, 1)
    assert torch.equal(phase(x, 100.0, dt, cutoff=0.2), expected)


@pytest.mark.parametrize("frequency", [30.0, 90.0, 700.0])
def test_the_oscillation_continues_without_drift(frequency):
    x, code = torch.tensor([1.0, 0.4, 0.0]), Phase(8.0, frequency=frequency)
    with st.carry(code):
        spikes = torch.cat([code(x) for _ in range(125)])
    assert torch.equal(spikes, phase(x, 1000.0, frequency=frequency))
    assert spikes.sum(0).tolist() == [frequency, frequency, 0]
    starts = spikes[:, 0].nonzero().flatten()
    assert (starts - torch.arange(frequency) * 1000 / frequency).abs().max() <= 0.5
    assert torch.equal(code(x), spikes[:8])
    with pytest.raises(ValueError, match="under one step"):
        Phase(10.0, frequency=2000)
