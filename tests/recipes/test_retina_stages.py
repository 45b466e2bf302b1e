import json

import numpy as np
import pytest
import torch
from PIL import Image

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.models import TwoTransmitterMotion
from spiketorch.recipes import vision
from spiketorch.recipes.vision import ball, checks, maps, motion

FIGURES = {
    "retina": ["gains", "digits", "photographs"],
    "orientation": ["tuning", "digits"],
    "motion": ["detections", "delay-lines", "product-cell"],
}


def run_stage(folder, stage, **flags):
    vision.main(vision.Config(stage=stage, out=folder, tensorboard=False, **flags))
    return json.loads((folder / "result.json").read_text())


def test_the_ball_stays_whole_and_moves_as_its_heading_says():
    flight = ball.fly(400, seed=1)
    frames = torch.cat(list(flight.seconds()))
    assert frames.shape == (400, 1, 64, 64)
    assert (frames.sum((1, 2, 3)) == 25).all()
    down, right = flight.corners.diff(dim=0).T
    steps = torch.stack([right, -down, -right, down], 1)
    ahead = steps[flight.heading[1:]]
    assert len(ahead) == 2 * 399
    assert ahead.min() >= 0
    assert ahead.max() == 2
    assert float(ahead.float().mean()) == pytest.approx(1.5, abs=0.15)
    turns = (flight.heading[1:] != flight.heading[:-1]).any(1)
    assert torch.equal(flight.run.diff(), turns.long())


def test_the_score_counts_true_spikes_and_detected_runs():
    north_east, north_west = [True, True, False, False], [False, True, True, False]
    heading = torch.tensor([north_east, north_east, north_west, north_east])
    flight = ball.Flight(torch.zeros(4, 2), heading, torch.tensor([0, 0, 1, 2]))
    spikes = torch.tensor([[2, 0, 1, 0], [0, 1, 0, 0], [3, 1, 1, 0], [0, 0, 0, 1]])
    score = ball.score(flight, spikes)
    expected = {"precision": 0.5, "recall": 2 / 3, "recall_strict": 1 / 3, "precision_east": 0.4}
    assert {key: score[key] for key in expected} == pytest.approx(expected)
    silent = ball.score(flight, 0 * spikes)
    assert (silent["precision"], silent["recall"], silent["missed_runs"]) == (0, 0, 3)


def test_early_precision_covers_the_first_1250_ms():
    flight = ball.fly(200, seed=1)
    late = torch.arange(200)[:, None] >= 112
    score = ball.score(flight, (flight.heading ^ late).long())
    assert (score["precision_early"], score["precision"]) == pytest.approx((1, 112 / 200))


@pytest.mark.parametrize(("threshold", "events"), [(12.0, range(1, 10)), (255.0, [0])])
def test_the_size_and_the_threshold_reach_the_film_of_the_ball(tmp_path, threshold, events):
    flags = {"frames": 1, "size": (16, 16), "threshold": threshold}
    config = vision.Config(out=tmp_path, tensorboard=False, **flags)
    with ex.Run("vision", config) as run, st.backend("reference"):
        assert motion.film(config, ball.fly(1, seed=1), run)["video_events_per_frame"] in events


@pytest.mark.full
@pytest.mark.parametrize("length", [20, 100])
def test_detections_fall_in_the_cameras_frames(length):
    flight, net = ball.fly(length, seed=1), TwoTransmitterMotion(64, 64)
    with st.backend("reference"):
        spikes, _ = motion.detect(net, flight, "cpu")
        camera = st.encode.EventCamera(ball.FRAME_RATE)
        with st.carry(camera), st.carry(net):
            frames = next(flight.seconds())[:20].split(1)
            expected = [maps.map_totals(net, net(camera(frame)).sum((0, 1))) for frame in frames]
    assert torch.equal(spikes[:20], torch.stack(expected).long())
    assert len(spikes) == length
    assert ball.score(flight, spikes)["precision"] > 0.9


def test_the_connectors_pass_their_checks():
    with st.backend("reference"):
        assert [check.passed for check in checks.connectors("cpu")] == [True] * 4


def test_a_map_is_drawn_where_its_sites_lie():
    shown = maps.in_pixels(torch.tensor([[1, 2]]), st.Grid(4, 9, offset=3, step=3), (4, 9))
    assert shown.tolist() == [[1, 1, 1, 1, 1, 2, 2, 2, 2]] * 4


@pytest.mark.parametrize(("size", "remedy"), [((600, 600), "--size"), ((3, 3), "enlarge")])
@pytest.mark.parametrize("stage", FIGURES)
def test_frames_too_large_or_too_small_are_refused(tmp_path, stage, size, remedy):
    with pytest.raises(ValueError, match=remedy):
        run_stage(tmp_path / "run", stage, source="synthetic", size=size, frames=1, duration=20.0)


@pytest.mark.slow
@pytest.mark.parametrize(("stage", "count"), [("retina", 11), ("orientation", 9), ("motion", 14)])
def test_a_stage_passes_its_checks(tmp_path, stage, count):
    result = run_stage(tmp_path / "run", stage)
    assert [check["name"] for check in result["checks"] if not check["passed"]] == []
    assert len(result["checks"]) == count
    assert result["backend"] == "cpu"
    assert {stage["dead"] for stage in result["stages"].values()} == {False}
    for name in [*FIGURES[stage], "video"]:
        assert (tmp_path / "run" / f"{name}.png").exists()
    assert Image.open(tmp_path / "run" / "video.gif").n_frames > 50


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["orientation", "motion"])
def test_the_published_preset_runs_on_a_folder_of_frames(tmp_path, stage):
    (tmp_path / "frames").mkdir()
    for frame in range(12):
        pixels = np.zeros((20, 37), np.uint8)
        pixels[6:14, 2 * frame : 2 * frame + 8] = 255
        Image.fromarray(pixels).save(tmp_path / "frames" / f"{frame:02}.png")
    result = run_stage(tmp_path / "run", stage, input=tmp_path / "frames", preset="published")
    metrics = result["metrics"]
    assert metrics["video_frames"] == 12
    assert metrics["video_output_per_frame"] > 0
    assert {check["passed"] for check in result["checks"]} == {True}
    if stage == "motion":
        assert metrics["precision"] < metrics["tuned_preset_precision"]
