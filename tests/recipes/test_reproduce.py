"""The stated accuracies on full MNIST, from $SPIKETORCH_DATA or the cache; downloaded if absent."""

import json
import os
import subprocess
import sys
from statistics import mean

import pytest

from spiketorch.recipes import diehl_cook, perceptron
from spiketorch.recipes.ei_balance import classifier

pytestmark = pytest.mark.slow


def accuracy(recipe, out, **settings):
    result = recipe.main(recipe.Config(dataset="mnist", out=out, threads=1, **settings))
    assert result["metrics"]["test_samples"] == 10_000
    assert result["checks"]
    assert [check for check in result["checks"] if not check["passed"]] == []
    return result["metrics"]["accuracy"]


@pytest.mark.parametrize(
    ("preset", "neurons", "target"),
    [("paper", 100, 0.79), ("paper", 400, 0.87), ("tuned", 100, 0.829), ("tuned", 400, 0.905)],
)
def test_diehl_cook_after_one_pass(tmp_path, preset, neurons, target):
    settings = {"preset": preset, "neurons": neurons, "train_samples": 60_000}
    scores = [accuracy(diehl_cook, tmp_path / str(s), seed=s, **settings) for s in range(3)]
    assert mean(scores) >= target


@pytest.mark.parametrize(
    ("neurons", "presentations", "target"), [(1600, 180_000, 0.925), (6400, 300_000, 0.95)]
)
def test_diehl_cook_at_the_larger_sizes(tmp_path, neurons, presentations, target):
    settings = {"preset": "tuned", "neurons": neurons, "train_samples": presentations}
    assert accuracy(diehl_cook, tmp_path, **settings) > target


@pytest.mark.parametrize(
    "settings",
    [
        {"rule": "power-law"},
        {"rule": "exponential"},
        {"rule": "pre-post"},
        {"batch_size": 16},
        {"max_delay": 10.0},
    ],
    ids=str,
)
def test_every_variant_learns(tmp_path, settings):
    # Its checks hold it 20 points above the same network without learning.
    assert accuracy(diehl_cook, tmp_path, train_samples=20_000, **settings) >= 0.8


@pytest.mark.parametrize(("whole_image", "least"), [(False, 0.97), (True, 0.9)])
def test_the_balanced_circuit_with_a_linear_readout(tmp_path, whole_image, least):
    # Its checks hold it above the same readout of the circuit with no excitatory learning.
    assert accuracy(classifier, tmp_path, whole_image=whole_image) >= least


def test_perceptron(tmp_path):
    assert accuracy(perceptron, tmp_path) >= 0.97


def test_compare_from_a_cold_start(tmp_path):
    cold = os.environ | {"SPIKETORCH_CACHE": str(tmp_path / "cache")}
    subprocess.run(
        [sys.executable, "-m", "spiketorch", "compare"], cwd=tmp_path, env=cold, check=True
    )
    assert any((tmp_path / "cache").iterdir())
    (result,) = tmp_path.glob("runs/*/result.json")
    found = json.loads(result.read_text())
    assert found["metrics"]["diehl-cook"]["accuracy"] >= 0.85
    assert found["metrics"]["ei-balance"]["accuracy"] >= 0.93
    assert found["checks"]
    assert [check for check in found["checks"] if not check["passed"]] == []
