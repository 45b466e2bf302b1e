import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch

import spiketorch as st
from spiketorch import cli
from spiketorch import experiment as ex
from spiketorch.models import BalancedCircuitA, BalancedCircuitB
from spiketorch.recipes import ei_balance
from spiketorch.recipes.ei_balance import Config, acceptance, analysis, classifier, training

FIGURES = {
    *("receptive-fields", "receptive-fields-forming", "currents", "rate-histograms", "sparseness"),
    *("lateral-weights", "reconstruction", "spike-triggered-averages", "weights-over-training"),
    *("cross-correlograms", "sparseness-over-alpha-plus"),
}


def failures(checks):
    return [check for check in checks if not check["passed"]]


def test_a_short_run_on_images_leaves_everything(tmp_path):
    flags = "--neurons 5 --duration 100025 --test-samples 20 --sweep 2 --sweep-alpha-plus 0.1"
    assert cli.main(["ei-balance", *flags.split(), "--out", str(tmp_path)]) == 0
    result = json.loads((tmp_path / "result.json").read_text())
    metrics = result["metrics"]
    assert 4 < metrics["rate_hz"] < 7  # from over 100 Hz at the start
    assert -1 <= metrics["weight_similarity_r"] <= 1
    assert metrics["history"][-1]["time_s"] == 100.025
    assert [(p["neurons"], p["alpha_plus"]) for p in metrics["sweep"]] == [(2, 0.2), (2, 0.1)]
    assert metrics["dead_neurons"] == 0
    assert [check["passed"] for check in result["checks"]] == [True]
    assert {path.stem for path in tmp_path.glob("*.png")} == FIGURES
    assert any(tmp_path.glob("events.out.tfevents.*"))
    net = BalancedCircuitA(5)
    net.load_state_dict(ex.load_checkpoint(tmp_path)["state"]["model"])
    saved = float(net.input_weight.mean())
    assert saved == pytest.approx(metrics["history"][-1]["weight/inputs->cells"])


@pytest.mark.parametrize(("settling", "stages"), [(0.0, 0), (0.25, 10), (1.0, 40)])
def test_settling_lowers_every_rate_for_its_share_of_training(settling, stages, monkeypatch):
    setup, task = replace(training.SIMPLE_A, duration=2000.0, settling=settling), training.Shares(1)
    net, seen = training.build(setup, task), []
    names = "inputs->cells", "background->cells", "cells->cells"

    def draw(count):
        seen.extend(float(net.projections[name].rule.lr) for name in names)
        return torch.zeros(count, task.size)

    monkeypatch.setattr(task, "draw", draw)
    training.train(net, task, setup, ex.Board())
    assert seen == pytest.approx((40 - stages) * [1e-4, 1e-3, 1e-3] + stages * [1e-5, 5e-4, 5e-4])


@pytest.mark.parametrize(
    ("flags", "own", "lateral"),
    [({}, 5, 7), ({"target_rate": 10.0}, 10, 14), ({"task": "simple"}, 5, 5)],
)
def test_circuit_b_departs_in_one_rule_and_on_images_only(flags, own, lateral):
    config = ei_balance.resolve(Config(circuit="b", **flags))
    setup = training.Setup(**ei_balance.settings_for(config, training.Setup))
    links = training.build(setup, training.Shares(1)).projections
    targets = [links[f"{pre}->cells"].rule.target_rate for pre in ("inputs", "background", "inh")]
    assert targets == [own, own, lateral]


def test_neurons_that_lost_their_inputs_are_counted_and_warned_of():
    setup, task = replace(training.IMAGES_A, neurons=4), training.Photographs(None)
    net = training.build(setup, task)
    net.input_weight[1, 3:] = 0
    trained = training.Training([{"time_s": t, "spikes/cells": t} for t in range(41)])
    metrics = analysis.measure(net, setup, task, trained, {"cells": torch.ones(5, 4)})
    with pytest.warns(UserWarning, match="1 of 4 neurons have lost"):
        acceptance.warn_of_the_dead(metrics, 4)


def test_a_correlogram_peaks_at_the_delay_of_the_second_trace():
    first = torch.randn(2000, 2)
    second = torch.stack([3 + 2 * first[:, 0].roll(7), torch.zeros(2000)], 1)
    r = analysis.correlogram(first, second)
    assert r[50 + 7, 0] == pytest.approx(1)
    assert (r.abs() > 0.15).nonzero().tolist() == [[57, 0]]


def test_the_control_runs_van_rossums_rule():
    rule = BalancedCircuitA(2, control=True).projections["inputs->cells"].rule
    assert rule.target_rate == 0


def test_circuit_b_is_wired_by_dales_law_and_survives_huge_weights():
    net = BalancedCircuitB(8, inputs=3, inh_rate=20.0)
    reversals = {name: link.synapse.reversal for name, link in net.projections.items()}
    assert reversals == {"inputs->cells": 0, "cells->inh": 0} | {
        f"{pre}->{post}": -80 for pre in ("background", "inh") for post in ("cells", "inh")
    }
    assert net.projections["inh->inh"].rule.target_rate == 20
    assert net.projections["inh->cells"].rule.target_rate == 5
    net.projections["inh->cells"].weight.fill_(1e6)  # forward Euler diverges beyond 400
    with st.backend("reference"):
        out = net.run(45.0, record=["cells.v"])
    assert -80.001 < out["cells.v"].min() < -79
    with pytest.raises(ValueError, match="4, 8, 12"):
        BalancedCircuitB(6)


@pytest.mark.parametrize(
    ("weight", "runaway"),
    [(lambda t: t, True), (lambda t: t**0.1, False), (lambda t: t % 25, False)],
    ids=["linear", "settling", "recovering"],
)
def test_growth_without_an_end_is_reported(weight, runaway, recwarn):
    setup = training.Setup(circuit="b", neurons=4, duration=40_000.0)
    history = [
        {"time_s": t, "weight/inh->cells": weight(t), "spikes/cells": t, "spikes/inh": t}
        for t in range(41)
    ]
    task, rates = training.Shares(1), {"cells": torch.ones(15, 4), "inh": torch.ones(15, 1)}
    net = training.build(setup, task)
    metrics = analysis.measure(net, setup, task, training.Training(history), rates)
    (check,) = acceptance.stability(metrics)
    assert (metrics["runaway"], check.passed) == (runaway, not runaway)
    assert any("runaway weights" in str(warning.message) for warning in recwarn) == runaway


@pytest.mark.parametrize(
    ("number", "metrics", "passed"),
    [
        (5, {"sparseness": 0.0}, [False]),
        (
            7,
            {"rate_hz": 5, "inh_rate_hz": 25, "inh_weight_gain": 0, "inh_weight_excess": 0},
            [True, True, True, False],
        ),
    ],
    ids=["silence is not sparse", "no growth is no runaway"],
)
def test_a_check_fails_if_nothing_happens(number, metrics, passed, monkeypatch):
    monkeypatch.setattr(acceptance, "run_case", lambda *_: metrics)
    assert [check.passed for check in acceptance.run_check(number)[0]] == passed


def test_a_run_is_judged_only_at_a_checks_own_settings():
    setup = training.Setup(**ei_balance.settings_for(ei_balance.resolve(Config()), training.Setup))
    checks = acceptance.covered(setup, {"rate_hz": 5.0, "weight_similarity_r": 0.79})
    assert [check.passed for check in checks] == [True, False, False, True, False]
    assert acceptance.covered(replace(setup, duration=1e6), {}) == []


def test_field_shape_tells_gratings_from_spots():
    y, x = torch.meshgrid(torch.arange(16.0) - 7.5, torch.arange(16.0) - 7.5, indexing="ij")
    fields = torch.stack([torch.cos(x + y), torch.exp(-(x**2 + y**2) / 4)])
    orientation, locality = analysis.field_shape(fields.flatten(1))
    assert orientation.tolist() == pytest.approx([0.9, 0], abs=0.05)
    assert locality.tolist() == pytest.approx([0.25, 1], abs=0.02)


def test_spikes_are_counted_in_the_window_before_each_spike():
    causes, effects = torch.rand(200, 1, 4) < 0.2, torch.rand(200, 1, 3) < 0.1
    expected = torch.zeros(3, 4, dtype=torch.int64)
    for step, _, neuron in effects.nonzero().tolist():
        expected[neuron] += causes[max(step - 7, 0) : step, 0].sum(0)
    counted = analysis.preceding(causes.nonzero(), effects.nonzero(), 7, expected.shape)
    assert torch.equal(counted, expected)


def test_mnist_hands_its_flags_to_the_classifier(monkeypatch):
    monkeypatch.setattr(classifier, "main", lambda config: config)
    shared = {"dataset": "fashion-mnist", "neurons": 7, "test_samples": 9, "seed": 3}
    handed = ei_balance.main(Config(task="mnist", duration=1000.0, **shared))
    assert handed == classifier.Config(train_samples=3, **shared)  # of 8 patches each
    shared["whole_image"] = True
    handed = ei_balance.main(Config(task="mnist", duration=1000.0, **shared))
    assert handed == classifier.Config(train_samples=20, **shared)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--duration 20", "durations are in ms"),
        ("--duration nan", "--duration must be positive"),
        ("--duration 1000 --train-samples 5", "give one of them"),
        ("--circuit b --neurons 49", "multiples of 4"),
        ("--task simple --images .", "--images applies only with --task images"),
        ("--task mnist --circuit b", "--circuit applies only with"),
        ("--inh-rate 5", "--inh-rate applies only with --circuit b"),
        ("--lateral-target 6", "--lateral-target applies only with --circuit b"),
        ("--whole-image", "--whole-image applies only with --task mnist"),
        ("--settling 2000", "from 0 to 1"),
        ("--sweep --sweep-alpha-plus 0.1", "give at least one"),
        ("--acceptance --neurons 4", "leave out --neurons"),
        ("--acceptance --checks 9", "from 1 to 8"),
        ("--images absent", "is not a folder"),
    ],
)
def test_a_mistake_gets_a_message_and_leaves_nothing(flags, message, tmp_path, capsys):
    try:
        status = cli.main(["ei-balance", *flags.split(), "--out", str(tmp_path)])
    except SystemExit as stop:
        status = stop.code
    assert status in (1, 2)
    assert message in " ".join(capsys.readouterr().err.replace("│", "").split())
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
@pytest.mark.parametrize("number", acceptance.NUMBERS)
def test_acceptance(number, tmp_path):
    result = ei_balance.main(Config(acceptance=True, checks=(number,), out=tmp_path, threads=1))
    assert result["checks"]
    assert failures(result["checks"]) == []


@pytest.mark.slow
def test_the_default_run_grows_fields(tmp_path):
    result = ei_balance.main(Config(out=tmp_path, threads=1))
    assert len(result["checks"]) == 6
    assert failures(result["checks"]) == []


@pytest.mark.slow
def test_circuit_b_runs_away_with_slow_interneurons(tmp_path):
    config = Config(task="simple", circuit="b", inh_rate=5.0, sweep=(), out=tmp_path)
    with pytest.warns(UserWarning, match="runaway weights"):
        assert ei_balance.main(config)["metrics"]["runaway"]
    saved = ex.load_checkpoint(tmp_path)["state"]["model"]
    assert not any(tensor.isnan().any() for tensor in saved.values())


@pytest.mark.slow
def test_memory_is_flat_over_1e8_steps():
    script = Path(__file__).parents[2] / "benchmarks/ei_balance_memory.py"
    subprocess.run([sys.executable, script], check=True)
