"""Whole sweeps, with real processes that are killed."""

import contextlib
import csv
import json
import os
import random
import re
import signal
import socket
import subprocess
import sys
import time
import uuid
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch
from sweep_tools import GRID, TOY, is_gone, lines, results, sweep, trials, wait_for
from sweep_toy import FREE_STARTS


@contextlib.contextmanager
def started(*args, **options):
    process = subprocess.Popen([sys.executable, "-m", *map(str, args)], **options)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def expected():
    """What the toy's grid must give, whichever process runs a trial and whatever ran before."""
    draws = torch.rand((), generator=torch.Generator().manual_seed(0)).item()
    draws = draws + np.random.RandomState(0).rand() + random.Random(0).random()
    same = {"toy.draws": draws, "toy.on_test": 0, "toy.threads": 1, "toy.bits": 32}
    return {(x, n): {"toy.score": n - (x - 1) ** 2, **same} for x in range(4) for n in (1, 2, 3)}


def test_failures_are_recorded_and_the_rest_is_reported(tmp_path, capsys):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
    from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

    over = ["--over", "fault=none,raise,nan,crash", "x=0,1,3"]
    assert sweep(TOY, *over, "--n", 2, "--direction", "min", "--workers", 1, "--out", tmp_path) == 0
    how = "status 15" if sys.platform == "win32" else signal.strsignal(signal.SIGKILL)
    assert Counter(trial["error"] for trial in trials(tmp_path)) == {
        None: 5,
        f"its process died ({how})": 1,
        "RuntimeError: =asked to fail": 3,
        "toy.score is not a finite number": 3,
    }
    assert re.search(r"-\n +2 +none +3 +-2\n +11 +crash +3 +-2\n", capsys.readouterr().out)
    assert any("last words: τ" in (trial["details"] or "") for trial in trials(tmp_path)[:-1])
    result = json.loads((tmp_path / "result.json").read_text())
    assert (result["format"], result["config"]["score_on"]) == (1, "validation")
    assert (result["metrics"]["best_value"], result["metrics"]["failed"]) == (-2, 7)
    with (tmp_path / "trials.csv").open(newline="") as file:
        values = [row["value"] for row in csv.DictReader(file)]
    assert values == ["1.0", "2.0", "-2.0", *[""] * 7, "2.0", "-2.0"]
    assert (tmp_path / "heat-maps-mean.png").read_bytes().startswith(b"\x89PNG")

    events = EventAccumulator(str(tmp_path / "tensorboard/trial-00002")).Reload()
    (content,) = events.PluginTagToContent("hparams").values()
    hparams = parse_session_start_info_plugin_data(content).hparams
    assert (hparams["x"].number_value, hparams["fault"].string_value) == (3, "none")
    assert events.Scalars("toy.score")[0].value == -2
    assert is_gone(int(trials(tmp_path)[0]["worker"].split(":")[-1]))


signals = pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")


@pytest.mark.full
@pytest.mark.parametrize(
    "sent", ["kill", pytest.param(signal.SIGINT, marks=[pytest.mark.slow, signals])]
)
def test_a_killed_sweep_leaves_no_worker_and_resumes(sent, tmp_path, capsys):
    out = tmp_path / "out"
    command = [TOY, *GRID, "--watch", tmp_path, "--workers", 1, "--out", out]
    (tmp_path / "hold").touch()
    options = {"stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    with started("spiketorch", "sweep", *command, **options) as first:
        wait_for(lambda: len(lines(tmp_path / "starts")) > FREE_STARTS)
        assert sweep(*command, "--resume") == 1
        assert "another sweep is running" in capsys.readouterr().err
        if sent == "kill":
            first.kill()
        else:
            os.killpg(first.pid, sent)
        message = first.communicate()[1]
    if sent == signal.SIGINT:
        assert first.returncode == 130
        assert "4 of 12 trials are kept" in message
        assert "Traceback" not in message
    *interrupted, worker = lines(tmp_path / "starts")[-1]
    wait_for(lambda: is_gone(worker))
    kept = trials(out)
    assert len(kept) == FREE_STARTS

    (tmp_path / "hold").unlink()
    deleted = min({*range(12)} - {trial["number"] for trial in kept})
    stale = out / f"tensorboard/trial-{deleted:05}/events.out.tfevents.sweep"
    stale.parent.mkdir()
    stale.write_bytes(b"")
    assert sweep(TOY, "--out", out, "--resume", "--workers", 1) == 0
    assert stale.read_bytes()
    assert trials(out)[:FREE_STARTS] == kept
    assert results(out) == expected()
    starts = Counter((x, n) for x, n, _ in lines(tmp_path / "starts"))
    assert starts == Counter([*expected(), tuple(interrupted)])
    assert len(list(out.glob("tensorboard/*/*"))) == 12


@contextlib.contextmanager
def cluster(folder, workers):
    """A scheduler's address and process, and its workers' processes, all on loopback."""
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    file = folder / "scheduler.json"
    local += ["--scheduler-file", file]
    with contextlib.ExitStack() as stack:
        scheduler = started("distributed.cli.dask_scheduler", "--port", 0, *local)
        processes = [stack.enter_context(scheduler)]
        wait_for(lambda: file.exists() and file.read_text().endswith("}"))
        for threads in workers:
            own = ["--nthreads", threads, "--no-nanny", "--local-directory", folder]
            worker = started("distributed.cli.dask_worker", *own, *local)
            processes.append(stack.enter_context(worker))
        yield json.loads(file.read_text())["address"], *processes


@pytest.mark.full
@pytest.mark.skipif(sys.platform == "win32", reason="counts processes, which a venv doubles there")
def test_a_dask_cluster_that_loses_a_worker_gives_the_local_results(tmp_path):
    assert sweep(TOY, *GRID, "--workers", 1, "--out", tmp_path / "local") == 0
    out, hold = tmp_path / "dask", tmp_path / "hold"
    hold.touch()
    with ThreadPoolExecutor() as threads, cluster(tmp_path, [1, 1]) as (address, *processes):
        flags = ["--watch", tmp_path, "--scheduler", address, "--out", out]
        status = threads.submit(sweep, TOY, *GRID, *flags)
        wait_for(lambda: len(lines(tmp_path / "starts")) == FREE_STARTS + 2 or status.done())
        assert not status.done()  # each worker now waits in a trial
        sockets = [c for p in processes for c in psutil.Process(p.pid).net_connections()]
        assert {connection.laddr.ip for connection in sockets} == {"127.0.0.1"}
        victim = processes[1]
        (orphan,) = psutil.Process(victim.pid).children()
        victim.kill()
        wait_for(lambda: is_gone(orphan.pid))
        hold.unlink()
        assert status.result(180) == 0
        assert psutil.Process(processes[2].pid).children() == []
    assert results(out) == results(tmp_path / "local") == expected()
    assert len(trials(out)) == 12
    assert len(lines(tmp_path / "starts")) == 13  # the victim's trial ran again, and no other


@pytest.mark.slow
def test_dask_threads_share_no_generator_and_outlive_a_crash(tmp_path):
    with cluster(tmp_path, [2]) as (address, _, worker):
        assert sweep(TOY, *GRID, "--scheduler", address, "--out", tmp_path / "a") == 0
        over = ["--over", "fault=crash,none"]
        assert sweep(TOY, *over, "--scheduler", address, "--out", tmp_path / "b") == 0
        assert worker.poll() is None
    assert results(tmp_path / "a") == expected()
    assert sorted(trial["error"] is None for trial in trials(tmp_path / "b")) == [False, True]


@pytest.mark.slow
def test_a_lost_scheduler_ends_the_sweep_and_fails_no_trial(tmp_path, capsys):
    out = tmp_path / "out"
    (tmp_path / "hold").touch()
    with ThreadPoolExecutor() as threads, cluster(tmp_path, [1]) as (address, scheduler, _):
        flags = ["--watch", tmp_path, "--scheduler", address, "--out", out]
        status = threads.submit(sweep, TOY, *GRID, *flags)
        wait_for(lambda: len(lines(tmp_path / "starts")) > FREE_STARTS)
        scheduler.kill()
        assert status.result(180) == 1
    assert "is gone" in capsys.readouterr().err
    assert len(results(out)) == len(trials(out)) == FREE_STARTS
    (tmp_path / "hold").unlink()
    assert sweep(TOY, "--out", out, "--resume", "--workers", 1) == 0
    assert results(out) == expected()


@pytest.mark.slow
@signals
def test_signals_at_any_moment_lose_and_repeat_nothing(tmp_path):
    out, generator = tmp_path / "out", random.Random(0)
    over = ["--over", "x=0..1", "n=1..3", "--search", "tpe", "--trials", 300]
    command = [TOY, *over, "--watch", tmp_path, "--workers", 2, "--out", out, "--resume"]
    kept = []
    for sent in [signal.SIGKILL, signal.SIGINT] * 3:
        with started("spiketorch", "sweep", *command, stderr=subprocess.PIPE) as process:
            wait_for(lambda: len(trials(out)) > len(kept) or process.poll() is not None)  # noqa: B023
            time.sleep(generator.uniform(0, 0.3))
            process.send_signal(sent)
            assert b"Traceback" not in process.communicate()[1]
        assert trials(out)[: len(kept)] == kept
        kept = trials(out)
    assert sweep(*command) == 0
    assert sorted(trial["number"] for trial in trials(out)) == list(range(300))
    assert len(results(out)) == 300
    wait_for(lambda: all(is_gone(pid) for *_, pid in lines(tmp_path / "starts")))


@pytest.mark.slow
def test_a_trial_past_its_timeout_fails_with_its_children(tmp_path):
    label = uuid.uuid4().hex
    flags = ["--label", label, "--timeout", 3, "--workers", 1, "--out", tmp_path]
    assert sweep(TOY, "--over", "fault=none,hang", *flags) == 0
    errors = {trial["error"] for trial in trials(tmp_path)}
    assert errors == {None, "it ran past the --timeout of 3 s"}
    wait_for(
        lambda: (
            not any(
                label in p.info["cmdline"]
                for p in psutil.process_iter(["cmdline"], ad_value=[])
                if p.info["cmdline"]
            )
        )
    )


@pytest.mark.slow
def test_a_process_that_leaks_is_replaced(tmp_path):
    assert sweep(TOY, "--over", "n=1..5", "--fault", "leak", "--workers", 1, "--out", tmp_path) == 0
    assert list(Counter(trial["worker"] for trial in trials(tmp_path)).values()) == [4, 1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"{TOY} --over n=1..9 --metric scor", "Did you mean score?"),
        (f"{TOY} --over n=1..9 --fault data", "sweep_toy.py"),
        ("perceptron --over neurons=9,10 --train-samples 1000000000 --metric acuracy", "short run"),
        ("brunel --over neurons=2000,2500 --duration 1e9", "rate_hz"),
    ],
)
def test_an_unknown_metric_or_missing_data_ends_it_at_once(command, message, tmp_path, capsys):
    assert sweep(*command.split(), "--workers", 1, "--out", tmp_path) == 1
    assert message in capsys.readouterr().err
    assert list(tmp_path.glob("[!.]*")) == []


@pytest.mark.slow
def test_a_trial_of_main_equals_the_recipe_on_validation_data(tmp_path):
    from spiketorch.recipes import diehl_cook

    flags = ["--train-samples", 100, "--test-samples", 100, "--workers", 1, "--out", tmp_path / "a"]
    assert sweep("diehl-cook", "--over", "neurons=9,16", *flags) == 0
    last = trials(tmp_path / "a")[-1]
    sizes = {"train_samples": 100, "test_samples": 100, **last["params"]}
    config = diehl_cook.Config(**sizes, score_on="validation", threads=1, out=tmp_path / "b")
    alone = diehl_cook.main(config)["metrics"]
    assert last["backend"] == "cpu"
    assert all(last["metrics"][key] == alone[key] for key in ("accuracy", "weight_change"))


@pytest.mark.slow
def test_the_manuals_recipe_whose_main_returns_nothing(tmp_path):
    page = (Path(__file__).parents[2] / "docs/recipes.md").read_text(encoding="utf-8")
    (tmp_path / "pixels.py").write_text(page.split("```python\n")[1].split("```")[0], "utf-8")
    flags = ["--workers", 1, "--out", tmp_path / "out"]
    assert sweep(tmp_path / "pixels.py", "--over", "threshold=128,256", *flags) == 0
    values = {trial["params"]["threshold"]: trial["value"] for trial in trials(tmp_path / "out")}
    assert values[128] > 0.7 > values[256]


STDP = """
from dataclasses import dataclass
import psutil, torch
from spiketorch.models import DiehlCook

@dataclass
class Config:
    seed: int = 0

def evaluate(config: Config):
    net = DiehlCook(400)
    net.present(net.encode(255 * torch.rand(2, 784)))
    return psutil.Process().memory_info().rss / 1e6
"""


@pytest.mark.slow
def test_memory_is_flat_over_stdp_models(tmp_path):
    (tmp_path / "stdp.py").write_text(STDP)
    flags = ["--workers", 1, "--out", tmp_path / "out"]
    assert sweep(tmp_path / "stdp.py", "--over", "seed=1..120", *flags) == 0
    done = trials(tmp_path / "out")
    assert len({trial["worker"] for trial in done}) == 1
    # A hundred models that stayed would take 125 MB in weights alone.
    assert done[-1]["value"] - done[19]["value"] < 20


@pytest.mark.slow
def test_a_scheduler_that_does_not_answer(tmp_path):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))  # and never listens
        flags = ["--scheduler", f"127.0.0.1:{unused.getsockname()[1]}", "--out", tmp_path]
        with started("spiketorch", "sweep", TOY, *GRID, *flags, stderr=subprocess.PIPE) as process:
            (line,) = process.communicate()[1].splitlines()
    assert b"no Dask scheduler answers" in line
