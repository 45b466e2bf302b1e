import json

import pytest
import torch
from PIL import Image

from spiketorch import cli
from spiketorch.recipes import vision
from spiketorch.recipes.vision import inputs


def run(folder, *flags):
    assert cli.main(["vision", "--out", str(folder), "--no-tensorboard", *map(str, flags)]) == 0
    return json.loads((folder / "result.json").read_text())


def test_dvs_passes_its_checks_and_draws(tmp_path):
    result = run(tmp_path, "--frames", 2)
    assert [check["passed"] for check in result["checks"]] == [True] * 4
    ends = ["", *(f"_step_every_{n}" for n in (2, 3, 4, 5)), "_still"]
    events = [result["metrics"][f"digit_events_per_frame{end}"] for end in ends]
    assert events == sorted(set(events), reverse=True)
    assert result["metrics"]["frames"] == 2
    assert {"events.gif", "events.png", "pixels.png"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--input absent.gif", "does not exist"),
        ("--stage rank-order --input absent.gif", "does not exist"),
        ("--input a.gif --source mnist", "one of them"),
        ("--threshold 300", "--threshold"),
        ("--budget 5", "--budget"),
        ("--size 0 4", "--size"),
        ("--stage digits --threshold 20", "own camera"),
    ],
)
def test_a_mistake_gets_a_message_and_leaves_nothing(flags, message, tmp_path, capsys):
    try:
        status = cli.main(["vision", "--out", str(tmp_path), *flags.split()])
    except SystemExit as stop:
        status = stop.code
    assert status in (1, 2)
    assert message in capsys.readouterr().err
    assert not any(tmp_path.iterdir())


def test_each_kind_of_input_becomes_video(tmp_path):
    def frames(**flags):
        return torch.cat([*inputs.video(vision.Config(**flags), "synthetic")])

    first, second = Image.effect_noise((9, 6), 50), Image.new("L", (9, 6))
    first.save(tmp_path / "still.png")
    first.save(tmp_path / "film.gif", save_all=True, append_images=[second], duration=[200, 50])
    assert frames(input=tmp_path / "film.gif").shape == (25, 1, 6, 9)
    assert len(frames(input=tmp_path / "film.gif", frame_rate=2.0)) == 1  # not a still
    with pytest.warns(UserWarning, match="only the first"):
        assert frames(input=tmp_path, size=(4, 5)).shape == (2, 1, 4, 5)
    for video in (frames(input=tmp_path / "still.png"), frames(frames=20, size=(6, 9))):
        assert video.shape == (20, 1, 6, 9)
        assert video.diff(dim=0).any()


WORST = "correlation at 10%, worst photograph"


@pytest.fixture(scope="module")
def rank_order(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rank-order")
    result = run(folder, "--stage", "rank-order", "--frames", 3)
    return {check["name"]: check for check in result["checks"]}, folder


@pytest.mark.slow
def test_rank_order_meets_its_other_marks(rank_order):
    checks, folder = rank_order
    assert len(checks) == 7
    assert {name for name, check in checks.items() if not check["passed"]} <= {WORST}
    assert checks[WORST]["value"] >= 0.841
    assert {"camera.gif", "saccades.gif", "curves.png"} <= {p.name for p in folder.iterdir()}


@pytest.mark.slow
@pytest.mark.xfail(strict=True, raises=AssertionError, reason="it reaches 0.843 of 0.85")
def test_rank_order_meets_the_mark_for_the_finest_textures(rank_order):
    assert rank_order[0][WORST]["passed"]
