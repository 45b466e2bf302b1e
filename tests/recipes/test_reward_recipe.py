import pytest
import torch

import spiketorch as st
from spiketorch import cli
from spiketorch import experiment as ex
from spiketorch.models import CreditAssignment
from spiketorch.recipes import reward
from spiketorch.recipes.reward import protocol as reward_protocol


def test_stimuli_are_spaced_and_each_of_the_first_group_earns_one_late_reward():
    protocol = reward_protocol.Protocol.draw(reward.Config(duration=600_000.0, groups=10))
    assert len(protocol.stimuli) == 3000
    assert 110 <= protocol.stimuli.diff().min() < 115
    wait = protocol.rewards - protocol.stimuli[protocol.groups == 0]
    assert 0 <= wait.min() < 50
    assert 950 < wait.max() < 1000


def test_outgoing_weights_are_means_over_each_groups_synapses():
    net = CreditAssignment(200, groups=3)
    link = net.projections["exc->exc"]
    belongs = [torch.isin(link.edges()[0], members) for members in net.members]
    expected = [link.weight[chosen].mean() for chosen in (*belongs, ~belongs[0])]
    torch.testing.assert_close(net.outgoing_weights(), torch.stack(expected))


def test_a_stimulus_fires_its_group_alone():
    net = CreditAssignment(200, groups=3)
    with st.backend("reference"):
        out = net.run(6.0, {"stimulus": st.SpikeTimes([0.0], [2])}, record=["exc.count"])
    assert out["exc.count"][0].nonzero().flatten().tolist() == sorted(net.members[2].tolist())


def test_a_short_run_saves_the_weights_that_it_reports(tmp_path, monkeypatch):
    monkeypatch.setattr(reward_protocol, "LONGEST_WAIT", 50)
    small = {"duration": 50.0, "neurons": 100, "groups": 2, "backend": "reference"}
    result = reward.main(reward.Config(out=tmp_path, checks=False, tensorboard=False, **small))
    net = CreditAssignment(100, groups=2)
    net.load_state_dict(ex.load_checkpoint(tmp_path)["state"]["model"])
    assert float(net.outgoing_weights()[0]) == pytest.approx(result["metrics"]["weight_rewarded"])
    assert {path.stem for path in tmp_path.glob("*.png")} == {"learning", "responses"}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--reward", "nan"], "finite"),
        (["--groups", "1"], "at least 2"),
        (["--duration", "90"], "ms"),
    ],
)
def test_mistakes_get_a_message(flags, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        cli.main(["reward", *flags])
    assert message in " ".join(capsys.readouterr().err.split())


@pytest.mark.slow
def test_the_default_run_finds_the_rewarded_group_and_passes_its_checks(tmp_path):
    result = reward.main(reward.Config(out=tmp_path))
    metrics = result["metrics"]
    assert result["backend"] == "cpu"
    assert len(result["checks"]) == 9
    assert [check["name"] for check in result["checks"] if not check["passed"]] == []
    assert metrics["weight_rewarded"] > 1.5 * metrics["weight_best_other_group"]
    assert metrics["recruited_by_rewarded"] > 10 * metrics["recruited_by_other"]
    net = CreditAssignment()
    net.load_state_dict(ex.load_checkpoint(tmp_path)["state"]["model"])
    assert float(net.outgoing_weights()[0]) == pytest.approx(metrics["weight_rewarded"])


@pytest.mark.slow
def test_the_fitted_reward_gives_a_burst_on_another_seed_and_only_if_it_is_earned(tmp_path):
    earned, control = (
        reward.main(reward.Config(out=tmp_path / str(x), seed=1, checks=False, random_rewards=x))
        for x in (False, True)
    )
    assert 60 <= earned["metrics"]["burst_minute"] <= 90
    assert "burst_minute" not in control["metrics"]
