"""A limit on the size of files stands in for a full disk: writes get through in part, then fail."""

import json
import os
from contextlib import contextmanager

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

from spiketorch import experiment as ex
from spiketorch.data import Split

resource = pytest.importorskip("resource")
pytestmark = pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")


@contextmanager
def room_for(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("large", ["events", "progress", "checkpoint.pt"])
def test_a_full_disk_is_one_error_and_the_run_resumes(large, tmp_path, capsys):
    taken, size = [], 20_000

    def main(config: ex.RunConfig):
        with ex.Run("demo", config) as run:
            draws, ballast = [], []
            for step in ex.checkpointed("steps", range(4), draws, ballast):
                taken.append(step)
                draws.append(float(torch.rand(())))
                if step == 2 and large == "events":
                    run.board().image("noise", np.random.default_rng(0).random((300, 300)), step)
                if step == 2 and large == "progress":
                    ballast.append(torch.zeros(size))
                run.board().scalars({"draw": draws[-1]}, step)
            run.checkpoint({"ballast": torch.zeros(size if large == "checkpoint.pt" else 1)})
            run.finish({"draws": sum(draws)}, backend="torch")

    flags = ["--checkpoint-every", "0", "--out", str(tmp_path / "run")]
    assert ex.launch(main, ["--out", str(tmp_path / "whole")]) == 0
    taken.clear()
    with room_for(size):
        assert ex.launch(main, flags) == 1
    error, remedy = capsys.readouterr().err.splitlines()
    assert error.startswith(f"error: cannot write {tmp_path / 'run'}")
    assert large in error or large == "events"
    assert "--resume" in remedy
    assert not list(tmp_path.rglob("*.part"))

    assert ex.launch(main, [*flags, "--resume"]) == 0
    assert taken == ([0, 1, 2, 3] if large == "checkpoint.pt" else [0, 1, 2, 2, 3])
    run, whole = (json.loads((tmp_path / n / "result.json").read_text()) for n in ("run", "whole"))
    assert run["metrics"] == whole["metrics"]
    assert steps_logged(tmp_path / "run", "draw")[:3] == [0, 1, 2]


def steps_logged(folder, tag):
    files = sorted(folder.glob("events.*"))
    events = [event for file in files for event in LegacyEventFileLoader(os.fspath(file)).Load()]
    return [event.step for event in events for value in event.summary.value if value.tag == tag]


def test_a_resumed_training_does_not_log_its_start_again(tmp_path):
    """TensorBoard would drop all that it had after that step."""

    def train(stop_at):
        config, split = ex.RunConfig(out=tmp_path, resume=True, checkpoint_every=0), torch.ones(9)
        with ex.Run("demo", config) as run:
            options = {"presentations": 3000, "batch_size": 1000, "seed": 0, "board": run.board()}
            loop = ex.Training("t", Split(split, split), weights=lambda: [split[None]], **options)
            for _ in loop.checkpointed():
                if loop.done == stop_at:
                    raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(stop_at=2000)
    train(stop_at=None)
    assert steps_logged(tmp_path, "weights/median") == [0, 1000, 2000, 3000]


def test_what_could_not_be_loaded_again_is_refused_when_it_is_saved(tmp_path):
    with (
        ex.Run("demo", ex.RunConfig(out=tmp_path)) as run,
        pytest.raises(ValueError, match="numpy"),
    ):
        run.checkpoint({"mean": np.float64(1)})
