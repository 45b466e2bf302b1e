"""Runs of `ei-balance` that the release stored, before its defaults changed.

Each sample has the release's run of a command below, stopped late, and the checkpoint of the same
command run to its end.
"""

import json
import shutil

import pytest
import torch
from format_samples import PLAIN, SAMPLES

import spiketorch as st
from spiketorch import cli
from spiketorch import experiment as ex
from spiketorch.experiment.resume import Progress
from spiketorch.recipes import compare, ei_balance

FIELDS = "--duration 20000 --test-samples 5 --sweep"
COMMANDS = {
    "ei-fields-a-1": (f"--neurons 2 {FIELDS}", [37, 38, 39, 40]),
    "ei-fields-b-1": (f"--circuit b --neurons 4 {FIELDS}", [37, 38, 39, 40]),
    "ei-digits-1": ("--task mnist --neurons 16 --train-samples 1000 --test-samples 200", [4]),
}


@pytest.mark.full_but("ei-digits-1")
@pytest.mark.parametrize("name", COMMANDS)
def test_the_same_command_resumes_to_the_releases_weights(name, tmp_path, monkeypatch):
    (flags, steps_left), steps = COMMANDS[name], []
    monkeypatch.setattr(ex.Run, "figure", lambda *_: None)
    monkeypatch.setattr(Progress, "save", lambda _, n, content: steps.append(content()["done"]))
    run = shutil.copytree(SAMPLES / name / "stopped", tmp_path / "run")
    again = ["--resume", "--checkpoint-every", "0", "--out", str(run)]
    assert cli.main(["ei-balance", *flags.split(), *PLAIN, *again]) == 0
    assert steps == steps_left
    found, expected = (ex.load_checkpoint(folder) for folder in (run, SAMPLES / name))
    for flag in expected["config"].keys() - {"out", "resume", "checkpoint_every"}:
        assert found["config"][flag] == expected["config"][flag]
    # The rules' rates and targets are among these.
    torch.testing.assert_close(found["state"]["model"], expected["state"]["model"])


def test_the_default_run_keeps_its_length_and_rates(tmp_path):
    stored = json.loads((SAMPLES / "ei-fields-a-1/stopped/config.json").read_bytes())
    stored["config"] |= {"neurons": 49, "duration": 2e7, "sweep_duration": 4e6}
    (tmp_path / "config.json").write_text(json.dumps(stored))
    config = ei_balance.Config(out=tmp_path, resume=True).as_begun("ei-balance")
    assert (config.duration, config.sweep_duration, config.lr_exc) == (2e7, 4e6, 5e-4)
    assert (config.alpha_plus, config.initial_scale, config.settling) == (0.05, 1, 0)


@pytest.mark.parametrize("recipe", [ei_balance, compare])
def test_a_whole_image_model_predicts_as_well_as_it_did(recipe):
    stored, test = ex.load_checkpoint(SAMPLES / "ei-digits-1"), st.data.load().test[:200]
    saved = ex.Saved(stored["state"], (), stored["config"], "ei-balance")
    accuracy = ex.accuracy(recipe.predictor(saved)(test.inputs), test.labels)
    assert accuracy == pytest.approx(0.41, abs=0.1)  # three standard errors


def test_compare_resumes_on_whole_images(tmp_path):
    stored = {"recipe": "compare", "config": {"neurons": 400}}
    (tmp_path / "config.json").write_text(json.dumps(stored))
    config = compare.Config(out=tmp_path, resume=True).as_begun("compare")
    assert (config.neurons, config.whole_image) == (400, True)
