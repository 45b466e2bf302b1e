"""Files that earlier versions wrote still open whole, and can be used."""

import csv
import io
import json
import os
import shutil
import sys
from pathlib import Path

import format_samples as made
import pytest
import torch
from format_samples import SAMPLES
from PIL import Image, ImageOps

import spiketorch as st
from spiketorch import cli
from spiketorch import experiment as ex
from spiketorch.sweep.study import Study

IMAGES, TABLE = SAMPLES / "image-run-1", SAMPLES / "table-run-1"


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made.write_table(tmp_path)


def load(name):
    return torch.load(SAMPLES / name, weights_only=True)


def predict(capsys, *args):
    """The status, the rows and what was said beside them."""
    status = cli.main(["predict", *map(str, args)])
    out, said = capsys.readouterr()
    return status, list(csv.DictReader(io.StringIO(out))), said


@pytest.mark.parametrize("run", [IMAGES, TABLE], ids=lambda run: run.name)
def test_a_runs_three_files_agree(run):
    config, result = (json.loads((run / f"{n}.json").read_bytes()) for n in ("config", "result"))
    checkpoint = ex.load_checkpoint(run)
    for key in ("format", "recipe", "config"):
        assert config[key] == result[key] == checkpoint[key]
    assert result["versions"] == checkpoint["versions"]
    assert all(ex.Check(**check).passed for check in result["checks"])


def test_the_image_run_predicts_and_accounts_for_every_file(capsys):
    Path("in/deep").mkdir(parents=True)
    # Windows allows no character below a space in a name.
    escaped = r"b\x9b2J.JPG" if sys.platform == "win32" else r"b\x1b[2J\n.JPG"
    odd = escaped.encode().decode("unicode_escape")
    for label, name in enumerate(["=a.png", odd, "deep/c.tif"]):
        ImageOps.invert(made.shape(label).resize((150, 150))).save(Path("in", name))
    Path("in/notes.txt").touch()
    status, rows, said = predict(capsys, IMAGES, "in", "--prepared", "seen.png")
    assert (status, [row["class"] for row in rows]) == (0, ["0", "1", "2"])
    assert rows[1]["file"] == f"in{os.sep}{escaped}"
    assert "notes.txt" in said
    with Image.open("seen.png") as seen:
        assert seen.size == (92, 32)

    Path("=cut.png").write_bytes(Path("in/=a.png").read_bytes()[:200])
    status, rows, said = predict(capsys, IMAGES, "=cut.png", "birds.csv", "in/=a.png")
    assert (status, [row["class"] for row in rows]) == (1, ["", "", "0"])
    assert rows[0]["file"] == "'=cut.png"
    assert "not an image" in rows[1]["note"]
    assert "2 of 3 inputs cannot be read" in said


def test_the_table_run_predicts_and_accounts_for_every_row(capsys):
    Path("new.csv").write_text("colour,mass\ngrey,2.5\npink,38\n\nbrown,heavy\n", "utf-8")
    status, rows, _ = predict(capsys, TABLE / "checkpoint.pt", "new.csv")
    found = [(row["row"], row["class"], bool(row["note"])) for row in rows]
    assert (status, found) == (1, [("2", "'=wren", False), ("3", "Möwe", True), ("5", "", True)])
    status, rows, _ = predict(capsys, TABLE, "birds.csv")
    right = [(row["class"] == "Möwe") == (n * 7 % 40 > 19) for n, row in enumerate(rows)]
    assert (status, len(right)) == (0, 80)
    assert sum(right) >= 76


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ([TABLE, "birds.csv", "--model", "surrogate"], "choose from perceptron"),
        ([TABLE, "."], "not the folder"),
        ([TABLE, "absent.csv"], "there is no absent.csv"),
        ([IMAGES, "birds.csv", "--model", "perceptron"], "leave the flag out"),
        ([IMAGES, "birds.csv", "--sheet", "one"], "is for tables"),
        ([IMAGES, "birds.csv", "--prepared", "birds.csv"], "exists"),
        ([IMAGES, "."], "holds no image"),
        ([SAMPLES / "sweep-1", "birds.csv"], "is a sweep"),
        ([SAMPLES / "stopped-run-1", "birds.csv"], "--resume"),
        ([".", "birds.csv"], "not a run"),
        (["birds.csv", TABLE], "not a checkpoint"),
    ],
)
def test_a_mistake_in_predicting_is_one_line(args, message, capsys):
    status, rows, said = predict(capsys, *args)
    (line,) = said.splitlines()
    assert (status, rows) == (1, [])
    assert message in line


def test_the_stopped_run_resumes_to_the_finished_ones_weights(monkeypatch):
    steps, step = [], torch.optim.SGD.step
    monkeypatch.setattr(torch.optim.SGD, "step", lambda self: steps.append(step(self)))
    monkeypatch.setattr(ex.Run, "figure", lambda *_: None)
    shutil.copytree(SAMPLES / "stopped-run-1", "run")
    assert cli.main([*made.TABLE_RUN, "--out", "run", "--resume"]) == 0
    assert len(steps) == 782 - 700
    found, expected = (ex.load_checkpoint(run)["state"]["perceptron"] for run in ("run", TABLE))
    torch.testing.assert_close(found["model"], expected["model"], rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("backend", ["reference", pytest.param("cpu", marks=pytest.mark.slow)])
@pytest.mark.parametrize("build", [made.layers, made.network])
def test_a_model_and_its_carried_state_continue(build, backend):
    model, folder = build(), f"{build.__name__}-1"
    model.load_state_dict(load(f"{folder}/state_dict.pt"))
    after = load(f"{folder}/after.pt")
    with torch.no_grad(), st.backend(backend):
        with st.carry(model, load(f"{folder}/carried.pt")):
            found = {"output": model(made.spikes(30)), "model": model.state_dict()}
        torch.testing.assert_close(found, after, rtol=1e-4, atol=1e-5)
        model.load_state_dict(load(f"{folder}/state_dict.pt"))
        assert not torch.allclose(model(made.spikes(30)), after["output"])  # from rest


def test_a_grown_network_loads_into_a_new_one_and_grows_on():
    growth, saved = made.growing(), load("grown-1/state_dict.pt")
    built = growth.network.populations["hidden"].size
    growth.load_state_dict(saved)
    for key, value in saved.items():
        own = growth.state_dict()[key]
        assert torch.equal(own, value) if isinstance(value, torch.Tensor) else own == value
    with st.backend("reference"):
        growth.run(10.0, {"inputs": 200.0})
    assert (growth.births, growth.network.populations["hidden"].size) == (4, built + 4)


def test_the_sweep_opens_with_its_trials():
    study = Study.load(Path(shutil.copytree(SAMPLES / "sweep-1", "sweep")))
    assert study.search.axes["hidden"].values == [2, 4, 8]
    assert [trial.value > 0.8 for trial in study.ranking] == [True, True]


@pytest.mark.slow
def test_the_sweep_resumes():
    before = (SAMPLES / "sweep-1/trials.jsonl").read_text("utf-8")
    study = Path(shutil.copytree(SAMPLES / "sweep-1", "sweep"), "study.json")
    study.write_text(study.read_text("utf-8").replace("FOLDER", Path.cwd().as_posix()), "utf-8")
    assert cli.main(["sweep", "magic", "--out", "sweep", "--resume", "--workers", "1"]) == 0
    assert Path("sweep/trials.jsonl").read_text("utf-8").startswith(before)
    assert sorted(t.params["hidden"] for t in Study.load(Path("sweep")).ranking) == [2, 4, 8]
