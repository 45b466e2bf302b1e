import json
import math
import warnings

import pytest
import torch
from torch import nn

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.recipes import surrogate


def opened(folder):
    return ex.Run("toy", ex.RunConfig(out=folder, tensorboard=False, backend="reference"))


def test_rates_are_printed_and_stored_and_one_spike_a_sample_is_alive(tmp_path, capsys):
    sparse = torch.zeros(4, 10_000)
    sparse[:, 0] = 1
    with warnings.catch_warnings(action="error"), opened(tmp_path) as run:
        run.report_stages({"busy": torch.tensor([[3, 0], [5, 0]])}, 200.0)
        run.report_stages({"winners": sparse}, 500.0, "second")
        run.finish({"x": 1}, backend="torch")
    stages = json.loads((tmp_path / "result.json").read_text())["stages"]
    assert stages["busy"] == {
        "neurons": 2,
        "samples": 2,
        "rate_hz": 10,
        "spikes_per_sample": 4,
        "silent_share": 0.5,
        "dead": False,
    }
    assert stages["second/winners"]["rate_hz"] == pytest.approx(2e-4)
    assert "second/winners" in capsys.readouterr().out


def test_a_stage_that_rarely_fires_is_warned_of_at_once_and_only_once(tmp_path, capsys):
    rare = torch.zeros(20, 1536)
    rare[0, 0] = 1
    with opened(tmp_path) as run:
        with pytest.warns(RuntimeWarning, match="'fine' is dead: its 1,536 neurons .* 0.05 spikes"):
            run.report_stages({"fine": rare, "middle": torch.ones(20, 5)}, 200.0)
        with warnings.catch_warnings(action="error"):
            stages = run.finish({"x": 1}, backend="torch")["stages"]
    assert [stage["dead"] for stage in stages.values()] == [True, False]
    assert "fine (DEAD)" in capsys.readouterr().out


def test_the_last_logged_spikes_are_the_runs_stages(tmp_path):
    model = nn.Sequential(st.LIF(dt=0.5), nn.Linear(3, 4, bias=False), st.LIF(dt=0.5))
    nn.init.zeros_(model[1].weight)
    with opened(tmp_path) as run:
        ex.log_spikes(run.board(), model, torch.zeros(10, 2, 3))
        rates = ex.log_spikes(run.board(), model, torch.full((10, 2, 3), 100.0))
        with pytest.warns(RuntimeWarning, match="'2' is dead") as caught:
            stages = run.finish({"x": 1}, backend="reference")["stages"]
    assert len(caught) == 1
    assert stages["0"]["rate_hz"] == pytest.approx(rates["0"]) != 0


def test_a_classifier_reports_each_layer_that_it_draws(tmp_path):
    flags = {"train_samples": 64, "test_samples": 10, "tensorboard": False, "backend": "reference"}
    result = surrogate.main(surrogate.Config(out=tmp_path, **flags))
    stages = result["stages"]
    assert stages
    assert all(stage["rate_hz"] > 0 and not stage["dead"] for stage in stages.values())
    assert {stage["samples"] for stage in stages.values()} == {10}
    spikes = sum(stage["spikes_per_sample"] for stage in stages.values())
    assert spikes == pytest.approx(result["metrics"]["spikes_per_sample"])


@pytest.mark.parametrize(
    ("counts", "duration", "message"),
    [
        (torch.ones(3), 1.0, r"\[samples, neurons\]"),
        (torch.ones(0, 3), 1.0, r"\[samples, neurons\]"),
        (torch.ones(1, 3), 0.0, "must be positive"),
        (torch.full((1, 3), math.nan), 1.0, "not finite"),
    ],
)
def test_bad_counts_are_refused(counts, duration, message, tmp_path):
    with opened(tmp_path) as run, pytest.raises(ValueError, match=message):
        run.report_stages({"cells": counts}, duration)
