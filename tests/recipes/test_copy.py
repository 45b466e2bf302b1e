"""A copy of a recipe runs anywhere, and it is the copy's code that runs."""

import json
import os
import sys
from pathlib import Path

import pytest
import torch
from PIL import Image

import spiketorch_command
from spiketorch import cli
from spiketorch import experiment as ex
from spiketorch.sweep.recipe import Recipe
from spiketorch.sweep.source import Source, python_files

RECIPES = spiketorch_command.recipes()
SMALL = ["--train-samples", "100", "--test-samples", "20", "--neurons", "10", "--no-tensorboard"]
OWN = """
from dataclasses import dataclass

@dataclass
class Config:
    x: int = 0

def main(config: Config):
    from .parts.deep import OFFSET  # late, as a recipe's stages may be

    print(config.x + OFFSET)
    return config.x + OFFSET
"""


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(ex.Run, "figure", lambda *_: None)


@pytest.fixture
def own():
    Path("own/parts").mkdir(parents=True)
    Path("own/__init__.py").write_text(OWN)
    Path("own/parts/__init__.py").touch()
    Path("own/parts/deep.py").write_text("OFFSET = 10")
    return Path("own")


def copied(name, folder="mine"):
    assert cli.main(["copy", name, folder]) == 0
    return Path(folder, RECIPES[name].name)


def edit(file, old, new):
    text = file.read_text("utf-8")
    assert old in text
    file.write_text(text.replace(old, new), "utf-8")


@pytest.mark.parametrize("name", RECIPES)
def test_every_copy_imports_and_lists_its_flags_without_the_installed_recipes(
    name, capsys, monkeypatch
):
    copy = copied(name)
    assert f"spiketorch {copy}\n" in capsys.readouterr().out
    if name != "compare":
        for module in [m for m in sys.modules if m.startswith("spiketorch.recipes.")]:
            monkeypatch.setitem(sys.modules, module, None)
        monkeypatch.setitem(sys.modules, "spiketorch.recipes", None)
    with pytest.raises(SystemExit, match="0"):
        cli.main([str(copy), "--help"])
    assert "--checkpoint-every" in capsys.readouterr().out
    for file in python_files(copy) if copy.is_dir() else ():
        module = file.removesuffix(".py").removesuffix("__init__").replace("/", ".")
        found = __import__(f"spiketorch_own_recipe.{module}".rstrip("."), fromlist=["_"])
        assert Path(found.__file__).samefile(copy / file)


def test_a_copy_of_compare_says_what_it_borrows(capsys):
    copied("compare")
    assert "recipes: diehl-cook, ei-balance, perceptron, surrogate." in capsys.readouterr().out


@pytest.mark.parametrize("name", ["perceptron", "diehl-cook"])
def test_a_copy_is_never_overwritten(name, capsys):
    copy = copied(name)
    (file := copy / "__init__.py" if copy.is_dir() else copy).write_text("mine")
    assert cli.main(["copy", name, "mine"]) == 1
    assert "exists" in capsys.readouterr().err
    assert (file.read_text(), list(Path("mine").iterdir())) == ("mine", [copy])


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("copy perceptrom mine", "did you mean perceptron?"),
        ("copy perceptron own/__init__.py", "is a file"),
        ("absent.py", "cannot read the recipe"),
        (".", "own?"),
        ("own/parts", "is not a recipe"),
    ],
)
def test_a_mistake_gets_a_message(command, message, own, capsys):
    assert cli.main(command.split()) in (1, 2)
    assert message in capsys.readouterr().err
    assert list(Path().iterdir()) == [own]


def test_a_name_that_is_also_a_folder_here_draws_a_warning(capsys):
    copied("diehl-cook", ".")
    assert f"spiketorch .{os.sep}diehl_cook" in capsys.readouterr().out
    with pytest.warns(UserWarning, match="using the built-in recipe"):
        assert Source.named("diehl_cook").files is None


@pytest.mark.parametrize(
    "name",
    [
        "perceptron",
        *(pytest.param(n, marks=pytest.mark.full) for n in ("diehl-cook", "surrogate", "compare")),
    ],
)
def test_an_unchanged_copy_learns_what_the_original_does(name):
    flags = [*SMALL, "--sizes", "100", "--no-baselines"] if name == "compare" else SMALL
    for recipe, out in ((name, "original"), (str(copied(name)), "copy")):
        assert cli.main([recipe, *flags, "--out", out]) == 0
    states = [ex.load_checkpoint(out)["state"] for out in ("original", "copy")]
    torch.testing.assert_close(*states, rtol=0, atol=0)


def test_an_edited_copy_predicts_with_its_own_code_or_not_at_all(capsys):
    copy = copied("perceptron")
    edit(copy, "model(images / 255).argmax(1)", "torch.full([len(images)], 7)")
    assert cli.main([str(copy), *SMALL, "--out", "run"]) == 0
    digits = ex.ImageConfig().load_data().test
    Image.fromarray(digits.inputs[0].view(28, 28).numpy()).save("digit.png")
    assert cli.main(["predict", "run", "digit.png"]) == 1
    assert "made by a copy of perceptron" in capsys.readouterr().err
    for answer in "73":
        edit(copy, "], 7)", f"], {answer})")
        assert cli.main(["predict", "run", "digit.png", "--recipe", str(copy)]) == 0
        assert capsys.readouterr().out.endswith(f"digit.png,{answer},\n")


def test_an_edit_of_any_file_counts_at_once(own, capsys):
    before = Source.of_path(own).digest()
    assert cli.main(["own", "--x", "1"]) == 0
    edit(own / "parts/deep.py", "10", "20")  # the same size and second, which fools a .pyc
    assert cli.main(["own/__init__.py", "--x", "1"]) == 0
    assert capsys.readouterr().out.split() == ["11", "21"]
    assert Source.of_path(own).digest() != before


def test_a_worker_needs_none_of_the_files(own):
    source = Source.of_path(own)
    own.rename("gone")
    recipe = Recipe(source)
    assert recipe.run(recipe.config([], {"x": 2}), Path("scratch"))[0] == {"score": 12}


@pytest.mark.full
def test_an_edited_folder_is_what_a_sweep_runs():
    copy = copied("diehl-cook")
    edit(
        copy / "dense.py",
        '{"accuracy_likelihood":',
        '{"own": config.seed + 5, "accuracy_likelihood":',
    )
    search = ["--over", "seed=1,2", "--metric", "own", "--workers", "1", "--no-rehearsal"]
    assert cli.main(["sweep", str(copy), *search, *SMALL, "--out", "study"]) == 0
    trials = map(json.loads, Path("study/trials.jsonl").read_text().splitlines())
    assert {trial["params"]["seed"]: trial["value"] for trial in trials} == {1: 6, 2: 7}
