import json
from dataclasses import replace

import torch

from spiketorch import cli
from spiketorch import experiment as ex
from spiketorch.recipes import delays

SMALL = delays.Config(train_samples=100, test_samples=200, neurons=8, threads=1)


def test_without_noise_every_class_has_the_same_counts_and_its_own_timing():
    task = delays.make_task(replace(SMALL, noise=0.0))
    assert (task.scored.inputs.sum(1) == 1).all()
    residuals = task.scored.inputs.int().argmax(1)[:, None] - task.offsets
    spread = residuals.amax(2) - residuals.amin(2)
    assert torch.equal(spread.argmin(1), task.scored.labels)
    assert spread.amin(1).max() == 2 * delays.JITTER


def test_training_validation_and_test_samples_are_seeded_and_apart():
    task = delays.make_task(SMALL)
    tuning = delays.make_task(replace(SMALL, score_on="validation", test_samples=100))
    assert torch.equal(task.train.inputs, tuning.train.inputs)
    parts = (task.train, task.scored, tuning.scored)
    assert len({row.numpy().tobytes() for part in parts for row in part.inputs}) == 400
    assert not torch.equal(task.offsets, delays.make_task(replace(SMALL, seed=1)).offsets)


def test_the_count_baseline_finds_a_class_that_is_in_the_counts():
    task = delays.make_task(replace(SMALL, noise=0.0))
    for split in (task.train, task.scored):
        split.inputs[torch.arange(len(split)), -5:, split.labels] = True
    assert delays.score_counts(task) == 1


def test_a_short_run_leaves_its_files_and_fails_the_target(tmp_path):
    flags = "--train-samples 100 --test-samples 200 --neurons 8 --threads 1"
    assert cli.main(["delays", *flags.split(), "--out", str(tmp_path)]) == 0
    result = json.loads((tmp_path / "result.json").read_text())
    assert [check["passed"] for check in result["checks"]] == [False, True]
    assert {path.stem for path in tmp_path.glob("*.png")} == {"accuracy", "alignment", "raster"}
    state = ex.load_checkpoint(tmp_path)["state"]
    assert not torch.equal(state["learned"]["0.delay"], state["fixed"]["0.delay"])
    model, _ = delays.build(delays.VARIANTS["fixed"], 8)
    model.load_state_dict(state["learned"])
    accuracy = delays.score(model.eval(), delays.make_task(SMALL).scored, "cpu")
    assert result["metrics"]["learned"]["rate_hz"] > 0
    assert accuracy == result["metrics"]["learned"]["accuracy"]
