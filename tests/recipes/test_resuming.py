import json
import os
import signal
import subprocess
import sys
import time

import pytest
import torch

from spiketorch import cli
from spiketorch import experiment as ex
from spiketorch.experiment.resume import Progress

FEW = "--test-samples 20"
QUICK = [
    f"diehl-cook --neurons 10 --train-samples 200 {FEW}",
    f"surrogate --neurons 16 --train-samples 600 {FEW}",
]
SLOW = [
    f"perceptron --train-samples 500 {FEW}",
    f"surrogate --model conv --neurons 16 --train-samples 600 {FEW}",
    f"diehl-cook --architecture conv --filters 4 --train-samples 400 {FEW} --no-control",
    f"diehl-cook --neurons 10 --train-samples 200 {FEW} --max-delay 5 --batch-size 2",
    f"ei-balance --task mnist --neurons 20 --train-samples 200 {FEW}",
    f"ei-balance --task mnist --whole-image --neurons 20 --train-samples 200 {FEW}",
    f"ei-balance --neurons 4 --duration 20000 --sweep {FEW}",
    "ei-balance --task simple --duration 20000 --sweep",
    "ei-balance --task simple --circuit b --duration 20000 --sweep",
    f"compare --sizes 100 200 --neurons 10 {FEW}",
    "delays --neurons 8 --train-samples 640 --test-samples 100",
    "pitch --seeds 1 --train-samples 1000 --regimes mixed",
    "reward --duration 300000 --groups 5 --neurons 200 --no-checks",
    "brunel --stdp --neurons 2000 --duration 800",
    f"magic --data TABLE --sizes 30 --neurons 10 {FEW}",
    f"bayesian-wta --experiment mnist --neurons 10 --train-samples 1500 {FEW}",
    "bayesian-wta --experiment 4 --train-samples 750 --hold 20 --seeds 2",
    f"neurogenesis --data TABLE --seeds 4 --train-samples 8 --birth-rate 1 --t-max 2000 {FEW}",
    f"vision --stage digits --train-samples 40 {FEW}",
    "dvdt --protocols signals silent teachers diagonals",
]


def flags(command, out):
    return [*command.split(), "--no-tensorboard", "--threads", "1", "--out", str(out)]


def tensors(tree, path=""):
    if isinstance(tree, dict):
        return {k: v for key in tree for k, v in tensors(tree[key], f"{path}/{key}").items()}
    return {path: tree} if isinstance(tree, torch.Tensor) else {}


def findings(out):
    """The metrics and checks, without the times."""

    def untimed(entries):
        return {k: v for k, v in entries.items() if "ms_per_sample" not in k and "wall_" not in k}

    result = json.loads((out / "result.json").read_text(), object_hook=untimed)
    return result["metrics"], result["checks"]


def assert_same_checkpoint(first, second):
    found, expected = (tensors(ex.load_checkpoint(out)["state"]) for out in (first, second))
    assert expected
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


@pytest.mark.parametrize(
    "command", [*QUICK, *(pytest.param(command, marks=pytest.mark.slow) for command in SLOW)]
)
def test_a_run_stopped_twice_ends_with_the_same_weights(command, tmp_path, monkeypatch):
    monkeypatch.setattr(ex.Run, "figure", lambda *_: None)
    rows = [f"{a:.3f},{b:.3f},{'xy'[a > b]}" for a, b in torch.rand(150, 2).tolist()]
    (tmp_path / "table.csv").write_text("\n".join(rows))
    command = command.replace("TABLE", str(tmp_path / "table.csv"))
    save, saves, stop_at = Progress.save, [], None

    def counted(self, number, content):
        save(self, number, content)
        saves.append(number)
        if len(saves) in (stop_at or ()):
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "save", counted)
    every_step = f"{command} --checkpoint-every 0"
    assert cli.main(flags(every_step, tmp_path / "whole")) == 0
    total, stop_at = len(saves), (len(saves) // 4, len(saves) - 1)
    saves.clear()
    statuses = [cli.main(flags(f"{every_step} --resume", tmp_path / "parts")) for _ in range(3)]
    assert statuses == [130, 130, 0]
    assert len(saves) == total  # so no step was taken twice
    assert_same_checkpoint(tmp_path / "parts", tmp_path / "whole")
    assert findings(tmp_path / "parts") == findings(tmp_path / "whole")


def run_until_saved(command, out, how):
    """Start a process, and send it the signal `how` once it has saved some progress."""
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as p:
        while not list(out.glob("progress/0*.pt")) and p.poll() is None:
            time.sleep(0.01)
        os.killpg(p.pid, how)
        said = p.communicate()[1]
    assert not (out / "result.json").exists()
    return p.returncode, said


@pytest.mark.skipif(sys.platform == "win32", reason="signals a process group")
@pytest.mark.parametrize(
    "name",
    [
        pytest.param("SIGKILL", marks=pytest.mark.full),
        pytest.param("SIGINT", marks=pytest.mark.slow),
    ],
)
def test_a_killed_process_resumes(name, tmp_path):
    how = getattr(signal, name)
    command, out = f"diehl-cook --neurons 10 --train-samples 400 {FEW}", tmp_path / "killed"
    arguments = [sys.executable, "-m", "spiketorch", *flags(command, out), "--checkpoint-every=0"]
    status, said = run_until_saved(arguments, out, how)
    assert status == (130 if how == signal.SIGINT else -how)
    assert "Traceback" not in said
    assert cli.main([*flags(command, out), "--resume"]) == 0
    assert cli.main(flags(command, tmp_path / "whole")) == 0
    assert_same_checkpoint(out, tmp_path / "whole")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="signals a process group")
def test_two_data_parallel_processes_resume_together(tmp_path, monkeypatch):
    def torchrun(out, *more):
        start = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
        start += ["--rdzv-backend", "c10d", "--rdzv-endpoint", "127.0.0.1:0"]
        start += ["--local-addr", "127.0.0.1", "-m", "spiketorch"]
        command = f"surrogate --neurons 16 --train-samples 40000 {FEW} --checkpoint-every 0.1"
        return [*start, *flags(command, out), *more]

    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    run_until_saved(torchrun(tmp_path / "killed"), tmp_path / "killed", signal.SIGINT)
    subprocess.run(torchrun(tmp_path / "killed", "--resume"), check=True)
    subprocess.run(torchrun(tmp_path / "whole"), check=True)
    assert_same_checkpoint(tmp_path / "killed", tmp_path / "whole")
