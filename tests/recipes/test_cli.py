import json
import runpy
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest

from spiketorch import cli
from spiketorch import experiment as ex
from spiketorch.recipes import compare, perceptron, surrogate


def test_help_lists_the_recipes_without_importing_torch():
    code = "import sys, spiketorch_command as c; c.main(); print(*sys.modules, file=sys.stderr)"
    command = [sys.executable, "-c", code, "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    names = ("compare", "delays", "diehl-cook", "perceptron", "surrogate")
    assert all(f"  {name}  " in done.stdout for name in names)
    assert not {"torch", "numpy", "spiketorch"} & set(done.stderr.split())


def test_info_tells_versions_the_cache_and_why_triton_fails(tmp_path, monkeypatch, capsys):
    (tmp_path / "kernel").write_bytes(bytes(300_000))
    monkeypatch.setenv("SPIKETORCH_CACHE", str(tmp_path))
    monkeypatch.setitem(sys.modules, "spiketorch_kernels.gpu", None)
    assert cli.main(["info"]) == 0
    printed = capsys.readouterr().out
    expected = version("numba"), str(tmp_path), "1 files, 0.3 MB", "ModuleNotFoundError"
    assert [part for part in expected if part not in printed] == []


def test_an_unknown_recipe_gets_a_suggestion(capsys):
    assert cli.main(["deihl-cook"]) == 2
    assert "did you mean diehl-cook?" in capsys.readouterr().err


@pytest.mark.parametrize("recipe", [compare, perceptron, surrogate])
def test_a_recipe_runs_as_a_script(recipe, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [recipe.__file__, "--help"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(recipe.__file__, run_name="__main__")
    assert "--train-samples" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("diehl-cook --neurons 0", "--neurons must be positive"),
        ("diehl-cook --theta-plus nan", "--theta-plus must be"),
        ("diehl-cook --backend abacus", "abacus"),
        ("perceptron --device abacus", "--device abacus cannot be used"),
        ("perceptron --learning-rate 1e30 --no-tensorboard", "diverged"),
        ("compare --sizes 100 -5", "--sizes must be positive"),
        ("compare --seed -1", "--seed"),
        ("compare --seeds 0", "--seeds must be positive"),
        ("pitch --neurons 5", "--neurons must be at least 15"),
        ("pitch --regimes", "--regimes needs at least one"),
        ("pitch --backend cpu", "no spiking neurons"),
        ("delays --noise nan", "--noise must be from 0 to 1000"),
        ("delays --train-samples 9", "--train-samples must be at least 10"),
    ],
)
def test_a_mistake_gets_a_message_and_leaves_nothing(command, message, tmp_path, capsys):
    try:
        status = cli.main([*command.split(), "--out", str(tmp_path)])
    except SystemExit as stop:
        status = stop.code
    assert status in (1, 2)
    assert message in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


def test_a_truncated_data_file_is_one_line(tmp_path, capsys):
    for part in ("train", "t10k"):
        for kind in ("images-idx3", "labels-idx1"):
            (tmp_path / f"{part}-{kind}-ubyte.gz").write_bytes(b"\x1f\x8b\x08")
    assert cli.main(["perceptron", "--dataset", "mnist", "--data", str(tmp_path)]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "train-images-idx3-ubyte.gz: it is truncated" in line


def test_ctrl_c_has_no_traceback_unless_asked(capsys, monkeypatch):
    def main(config: ex.RunConfig):
        raise KeyboardInterrupt

    assert ex.launch(main, []) == 130
    assert capsys.readouterr().err.strip() == "interrupted"
    monkeypatch.setenv("SPIKETORCH_TRACEBACK", "1")
    with pytest.raises(KeyboardInterrupt):
        ex.launch(main, [])


def test_the_manuals_recipe_runs(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/recipes.md").read_text(encoding="utf-8")
    script = tmp_path / "pixels.py"
    script.write_text(page.split("```python\n")[1].split("```")[0], "utf-8")
    monkeypatch.setattr(sys, "argv", [str(script), "--out", str(tmp_path / "run")])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(str(script), run_name="__main__")
    assert json.loads((tmp_path / "run/result.json").read_text())["metrics"]["accuracy"] > 0.7
