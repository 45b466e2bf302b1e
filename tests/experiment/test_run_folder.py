import errno
import json
import os

import pytest
import torch

from spiketorch import experiment as ex
from spiketorch.data import Split


def test_result_has_the_documented_form(tmp_path, capsys):
    checks = [ex.Check.at_least("high", 0.4, 0.5), ex.Check.at_most("low", 0.4, 0.5)]
    with ex.Run("demo", ex.RunConfig(out=tmp_path, seed=3)) as run:
        returned = run.finish({"accuracy": 0.5, "rate_hz": 7.25}, backend="cpu", checks=checks)
    result = json.loads((tmp_path / "result.json").read_text())
    assert result == returned
    assert result.pop("versions")["torch"] == torch.__version__
    assert result.pop("config")["out"] == str(tmp_path)
    assert result == {
        "format": 1,
        "recipe": "demo",
        "seed": 3,
        "backend": "cpu",
        "metrics": {"accuracy": 0.5, "rate_hz": 7.25},
        "checks": [
            {"name": "high", "value": 0.4, "expected": ">= 0.5", "passed": False},
            {"name": "low", "value": 0.4, "expected": "<= 0.5", "passed": True},
        ],
    }
    printed = capsys.readouterr().out
    assert all(part in printed for part in ("50.00%", "7.25", "FAILED  high", "passed  low"))


def test_a_used_folder_is_never_overwritten(tmp_path):
    (tmp_path / "result.json").write_text("mine")
    for out in (tmp_path, tmp_path / "result.json"):
        with pytest.raises(FileExistsError, match="another --out"):
            ex.Run("demo", ex.RunConfig(out=out)).__enter__()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_simultaneous_runs_never_share_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ex.Run("demo", ex.RunConfig()) as first, ex.Run("demo", ex.RunConfig()) as second:
        assert first.folder != second.folder
        assert first.folder.parent.name == "runs"
        with pytest.raises(FileExistsError):
            ex.Run("demo", ex.RunConfig(out=first.folder)).__enter__()


def test_a_run_that_fails_at_once_frees_its_folder_and_restores_threads(tmp_path):
    threads = torch.get_num_threads()
    config = ex.RunConfig(out=tmp_path, threads=threads + 1)
    with pytest.raises(ValueError, match=f"^{threads + 1}$"), ex.Run("demo", config):
        raise ValueError(torch.get_num_threads())
    assert list(tmp_path.iterdir()) == []
    assert torch.get_num_threads() == threads


def test_a_full_disk_leaves_the_earlier_checkpoint_whole(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with ex.Run("demo", ex.RunConfig(out=tmp_path)) as run:
        run.checkpoint({"w": torch.ones(2)})
        monkeypatch.setattr(os, "fsync", full)
        with pytest.raises(OSError, match=r"checkpoint\.pt: No space"):
            run.checkpoint({"w": torch.zeros(2)})
    assert {path.name for path in tmp_path.iterdir()} == {"config.json", "checkpoint.pt"}
    assert torch.load(tmp_path / "checkpoint.pt", weights_only=True)["format"] == 1
    assert ex.load_checkpoint(tmp_path)["state"]["w"].tolist() == [1, 1]


def test_unusable_checkpoints_are_explained(tmp_path):
    path = tmp_path / "checkpoint.pt"
    for content, message in [({"format": 2}, "has format 2"), ([1], "not written by")]:
        torch.save(content, path)
        with pytest.raises(ValueError, match=message):
            ex.load_checkpoint(path)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match="damaged"):
        ex.load_checkpoint(path)


def test_training_shows_every_sample_once_a_pass_and_follows_the_weights():
    weight = torch.full((2, 4), 0.05)
    training = ex.Training(
        "demo",
        Split(torch.zeros(10, 4), torch.arange(10)),
        presentations=25,
        batch_size=4,
        seed=0,
        weights=lambda: [weight],
        board=ex.Board(),
    )
    seen = []
    for batch in training:
        seen += batch.labels.tolist()
        weight.fill_(0.15)
    assert len(seen) == 25
    assert sorted(seen[:10]) == sorted(seen[10:20]) == list(range(10))
    assert seen[:10] != seen[10:20]
    metrics = training.metrics()
    assert metrics["weight_change"] == pytest.approx(2)
    history = [(p["presentations"], p["utilisation"]) for p in metrics["weights_over_training"]]
    assert history == [(0, 0), (25, 1)]


def test_tiles_are_in_reading_order_and_survive_a_dead_unit():
    weights = torch.tensor([[2.0, 0, 0, 1], [0, 4, 0, 0], [0, 0, 0, 0]])
    tiles = ex.plots.tile(weights)
    assert tiles[:2].tolist() == [[1, 0, 0, 0, 1], [0, 0.5, 0, 0, 0]]
    assert not tiles[2:].any()
