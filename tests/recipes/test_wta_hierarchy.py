import json
from dataclasses import replace

import pytest
import torch

from spiketorch import cli
from spiketorch import experiment as ex
from spiketorch.recipes.bayesian_wta import acceptance, hierarchy, training
from spiketorch.recipes.bayesian_wta.config import DEFAULTS
from spiketorch.recipes.bayesian_wta.hierarchy import BARS, SIDE


def test_only_the_other_windows_tell_which_bar_of_a_cross_is_meant(monkeypatch):
    monkeypatch.setattr(training, "FLIP", 0.0)
    bars, pixels, visible = hierarchy.scenes(500, "crossed")
    assert (bars // SIDE == bars[:, :1] // SIDE).all()
    assert torch.equal(pixels[:, 1:], BARS[bars[:, 1:]])
    assert visible.all()
    crosses = pixels[:, 0].view(-1, SIDE, SIDE)
    assert crosses.all(1).any(1).all()
    assert crosses.all(2).any(1).all()
    odd = hierarchy.scenes(500, "odd one out").bars // SIDE
    assert (odd[:, :1] != odd[:, 1:]).all()


@pytest.mark.parametrize(("test", "covered"), [("clear", 0), ("hidden", 1), ("all hidden", 4)])
def test_a_hidden_pixel_silences_both_its_inputs(test, covered):
    rates = hierarchy.rates(hierarchy.scenes(500, test), 1.0, "cpu")
    seen = [float(own.sum(1).mean()) / SIDE**2 for own in rates.values()]
    assert seen == pytest.approx([0.05] * covered + [1.0] * (4 - covered), abs=0.005)


def test_a_bar_is_read_only_at_its_own_orientation_and_place():
    found = torch.tensor([12, 11, 14, 15, 29])
    assert hierarchy.is_read(found, torch.tensor(14)).tolist() == [True, False, True, False, False]


def test_the_cut_takes_the_feedback_and_nothing_else():
    net = hierarchy.build(DEFAULTS["hierarchy"])
    whole, cut = net.state_dict(), hierarchy.without_feedback(net).state_dict()
    changed = {key for key in whole if not torch.equal(whole[key], cut[key])}
    assert changed == {f"projections.upper->lower{k}.weight" for k in range(4)}
    assert not any(cut[key].any() for key in changed)


@pytest.mark.slow
def test_feedback_helps_on_fresh_seeds(tmp_path):
    flags = ["--experiment", "hierarchy", "--seed", "20", "--seeds", "2", "--out", str(tmp_path)]
    assert cli.main(["bayesian-wta", *flags]) == 0
    result = json.loads((tmp_path / "result.json").read_text())
    assert [check["passed"] for check in result["checks"]] == [True] * 4
    assert result["metrics"]["cut"]["accuracy_crossed"] == pytest.approx(0.5, abs=0.05)
    assert {path.stem for path in tmp_path.glob("*.png")} == {"weights", "feedback"}
    hierarchy.build(DEFAULTS["hierarchy"]).load_state_dict(
        ex.load_checkpoint(tmp_path)["state"]["model"]
    )


@pytest.mark.slow
def test_feedback_that_has_not_learned_gains_nothing(monkeypatch):
    monkeypatch.setattr(hierarchy, "FEEDBACK_HASTE", 0.0)
    settings = replace(DEFAULTS["hierarchy"], train_samples=2000)
    hierarchy.train(net := hierarchy.build(settings), settings, "cpu")
    metrics, _ = hierarchy.score(net, settings.input_rate, "cpu")
    assert metrics["cut"]["accuracy_clear"] > 0.9
    assert [check.passed for check in acceptance.of_hierarchy(metrics)[1:3]] == [False, False]
