"""`spiketorch predict` on runs that are trained here. tests/formats has it on stored runs."""

import csv
import functools
import io
import json
import math
import runpy
import sys
from pathlib import Path

import pytest
import torch
from PIL import Image, ImageOps

import spiketorch as st
from spiketorch import cli
from spiketorch import experiment as ex
from spiketorch.recipes import vision

full, slow = pytest.mark.full, pytest.mark.slow
dataset = functools.cache(st.data.load)


@pytest.fixture(autouse=True)
def _no_figures(monkeypatch):
    monkeypatch.setattr(ex.Run, "draw", lambda *_: None)
    monkeypatch.setattr(ex.Run, "figure", lambda *_: None)


def train(command, out):
    assert cli.main([*command.split(), "--no-tensorboard", "--threads=1", f"--out={out}"]) == 0
    return json.loads((out / "result.json").read_text())["metrics"]


def predict(capsys, *args):
    capsys.readouterr()
    assert cli.main(["predict", *map(str, args)]) == 0
    return [row["class"] for row in csv.DictReader(io.StringIO(capsys.readouterr().out))]


def saved_as_files(folder, count, change=lambda image: image, suffix="png"):
    """Write the first test digits, and return their classes."""
    test = dataset().test[:count]
    folder.mkdir()
    for index, pixels in enumerate(test.inputs):
        change(Image.fromarray(pixels.view(28, 28).numpy())).save(folder / f"{index:04}.{suffix}")
    return [str(label) for label in test.labels.tolist()]


def share_right(found, expected):
    return sum(a == b for a, b in zip(found, expected, strict=True)) / len(expected)


def is_random(model):
    return "perceptron" not in model and "surrogate" not in model


def assert_reaches(found, expected, accuracy, model):
    """Exactly; or, where spikes are random, to three standard errors of the difference.

    The run and `predict` each draw their own spikes. If input i is then right with probability
    pᵢ, each accuracy has the variance Σ pᵢ(1 − pᵢ) / n² ≤ p(1 − p) / n, and their difference twice
    that.
    """
    error = math.sqrt(2 * accuracy * (1 - accuracy) / len(expected))
    tolerance = 3 * error if is_random(model) else 1e-6
    assert tolerance < 0.07
    assert share_right(found, expected) == pytest.approx(accuracy, abs=tolerance)
    assert accuracy - tolerance > 1.3 / len(set(expected))  # so that guessing cannot pass


@pytest.mark.parametrize(
    "command",
    [
        "perceptron --neurons 30 --train-samples 4000",
        pytest.param("diehl-cook --neurons 30 --train-samples 800 --preset tuned", marks=full),
        *(
            pytest.param(command, marks=slow)
            for command in (
                "diehl-cook --neurons 30 --train-samples 800 --max-delay 5",
                "diehl-cook --architecture conv --filters 4 --train-samples 400 --no-control",
                "ei-balance --task mnist --neurons 16 --train-samples 1000",
                "ei-balance --task mnist --whole-image --neurons 40 --train-samples 1000",
                "surrogate --model conv --neurons 16 --train-samples 1500",
                "bayesian-wta --experiment mnist --neurons 20 --train-samples 1500",
                "compare --sizes 400 --neurons 30 --no-baselines",
                "compare --sizes 200 --no-baselines",
                "vision --stage digits --train-samples 300",
            )
        ),
    ],
)
def test_the_test_images_as_files_reach_the_runs_accuracy(command, tmp_path, capsys):
    count = 1000 if is_random(command) else 200
    metrics = train(f"{command} --test-samples {count}", tmp_path / "run")
    expected = saved_as_files(tmp_path / "images", count)
    for model, own in ({"": metrics} if "accuracy" in metrics else metrics).items():
        flags = ["--model", model] if model else []
        found = predict(capsys, tmp_path / "run", tmp_path / "images", *flags)
        assert_reaches(found, expected, own["accuracy"], model or command)
        some = [tmp_path / "images" / f"{index:04}.png" for index in range(19, -1, -1)]
        assert predict(capsys, tmp_path / "run", *some, *flags) == found[19::-1]


@slow
def test_with_the_runs_own_draws_the_vision_predictor_is_exact(tmp_path, monkeypatch):
    test, jitter, states = dataset().test[:200], st.encode.jitter, []

    def watched(pixels, *args, **options):
        if torch.equal(pixels[0].flatten(), test.inputs[0] / 255):
            states.append(torch.get_rng_state())
        return jitter(pixels, *args, **options)

    monkeypatch.setattr(st.encode, "jitter", watched)
    metrics = train("vision --stage digits --train-samples 300 --test-samples 200", tmp_path)
    run = ex.load_checkpoint(tmp_path)
    for model, state in run["state"].items():
        predictor = vision.predictor(ex.Saved(state, dataset().classes, run["config"], model))
        torch.set_rng_state(states[0])
        assert ex.accuracy(predictor(test.inputs), test.labels) == metrics[model]["accuracy"]


@pytest.mark.full
def test_scans_of_the_test_digits_are_read_nearly_as_well(tmp_path, capsys):
    def scanned(image):
        page = Image.new("L", (260, 200))
        page.paste(image.resize((120, 120), Image.Resampling.BICUBIC), (125, 15))
        return ImageOps.colorize(page, black="ivory", white="navy")

    metrics = train("perceptron --train-samples 20000 --test-samples 100", tmp_path / "run")
    expected = saved_as_files(tmp_path / "scans", 100, scanned, "jpg")
    found = predict(capsys, tmp_path / "run", tmp_path / "scans")
    assert share_right(found, expected) >= metrics["accuracy"] - 0.03 > 0.8


@pytest.mark.parametrize(
    "models", ["perceptron", pytest.param("mitchell diehl-cook surrogate", marks=slow)]
)
def test_the_test_rows_in_another_layout_reach_the_runs_accuracy(models, tmp_path, capsys):
    rows = [
        f"{n},{a:.4f},{'blue' if a + b > 1 else 'red'},{'high' if a > 0.5 else 'low'},{b:.4f}"
        for n, (a, b) in enumerate(torch.rand(500 if models == "perceptron" else 5500, 2).tolist())
    ]
    (path := tmp_path / "table.csv").write_text("\n".join(["id,a,colour,level,b", *rows]))
    command = f"magic --data {path} --target level --neurons 20 --models {models}"
    metrics = train(f"{command} --train-samples 500 --sizes 500", tmp_path / "run")
    with pytest.warns(UserWarning, match="table.csv"):
        data = st.data.read_table(path, "level").split()
    lines = [f"{b};{'BLUE' if blue else 'red'};{a}" for a, blue, _, b in data.test.inputs.tolist()]
    (new := tmp_path / "new.csv").write_text("\n".join(["B;colour;a", *lines]).replace(".", ","))
    expected = [data.classes[label] for label in data.test.labels]
    for model in models.split():
        found = predict(capsys, tmp_path / "run", new, "--model", model)
        if model == "mitchell":  # which is at chance
            assert len(found) == len(expected)
        else:
            assert_reaches(found, expected, metrics[model]["accuracy"], model)


def test_the_manuals_recipe_predicts_when_its_file_is_given(tmp_path, capsys, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/recipes.md").read_text(encoding="utf-8")
    (script := tmp_path / "pixels.py").write_text(
        page.split("```python\n")[1].split("```")[0], "utf-8"
    )
    run = tmp_path / "run"
    monkeypatch.setattr(sys, "argv", [str(script), "--out", str(run), "--test-samples", "50"])
    monkeypatch.setattr(sys, "path", list(sys.path))
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(str(script), run_name="__main__")
    expected = saved_as_files(tmp_path / "images", 50)
    assert cli.main(["predict", str(run), str(tmp_path / "images")]) == 1
    assert "give its file or folder with --recipe" in capsys.readouterr().err
    found = predict(capsys, run, tmp_path / "images", "--recipe", script)
    accuracy = json.loads((run / "result.json").read_text())["metrics"]["accuracy"]
    assert share_right(found, expected) == pytest.approx(accuracy)


@pytest.mark.parametrize(
    ("saves", "finishes", "reason"),
    [(True, True, "trained something else"), (False, True, "no model"), (False, False, "--resume")],
)
def test_other_runs_are_refused_with_the_reason(saves, finishes, reason, tmp_path, capsys):
    with ex.Run("demo", ex.RunConfig(out=tmp_path)) as run:
        run.board().scalars({"loss": 1.0}, 0)
        if saves:
            run.checkpoint({"weight": torch.ones(1)})
        if finishes:
            run.finish({"rate_hz": 1.0}, backend="torch")
    assert cli.main(["predict", str(tmp_path), __file__]) == 1
    assert reason in capsys.readouterr().err
