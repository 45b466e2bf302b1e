"""The Vogels-Abbott and Brunel recipes, and their acceptance checks."""

import json

import pytest
import torch

import spiketorch as st
from spiketorch import cli
from spiketorch import experiment as ex
from spiketorch.models import Brunel, VogelsAbbott
from spiketorch.recipes import brunel, vogels_abbott


def passed(result):
    return [check["passed"] for check in result["checks"]]


def test_vogels_abbott_passes_its_checks_and_leaves_its_files(tmp_path):
    assert cli.main(["vogels-abbott", "--out", str(tmp_path)]) == 0
    result = json.loads((tmp_path / "result.json").read_text())
    assert passed(result) == [True] * 4
    assert result["backend"] == "cpu"
    assert result["metrics"]["synapses"] == pytest.approx(320_000, rel=0.01)
    assert result["metrics"]["wall_s_per_sim_s"] > 0
    assert {path.name for path in tmp_path.glob("*.png")} == {"activity.png", "statistics.png"}
    assert any(tmp_path.glob("events.out.tfevents.*"))


def test_a_check_fails_when_the_dynamics_are_others(tmp_path):
    config = vogels_abbott.Config(out=tmp_path, scale=0.02, tensorboard=False)
    assert not all(passed(vogels_abbott.main(config)))  # all-to-all, so all fire as one


def test_simulate_counts_every_neuron_and_keeps_the_trains_of_some():
    net = VogelsAbbott(scale=1.5)
    result = ex.simulate(net, 450.0, settle=130.0, board=ex.Board())
    whole = net.run(450.0, record="cells.events").trains("cells").between(130.0)
    torch.testing.assert_close(result.rates["cells"].double(), whole.rates()[0], rtol=1e-6, atol=0)
    torch.testing.assert_close(
        result.trains["cells"].times, whole.times[whole.events[:, 2] % 2 == 0]
    )


@pytest.mark.full
def test_plastic_brunel_saves_what_it_learned(tmp_path):
    result = brunel.main(brunel.Config(out=tmp_path, neurons=1500, duration=300.0, stdp=True))
    net = Brunel(1500, stdp=True)
    net.load_state_dict(ex.load_checkpoint(tmp_path)["state"]["model"])
    assert float(net.projections["exc->exc"].weight.std()) == result["metrics"]["weight_sd"] > 0
    assert result["checks"] == []  # too short for them


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["vogels-abbott", "--duration", "100"], "over 200 ms"),
        (["vogels-abbott", "--delay", "0.01"], "under one step"),
        (["vogels-abbott", "--scale", "100000"], "GB of memory"),
        (["brunel", "--neurons", "10"], "at least 1000"),
    ],
)
def test_mistakes_get_a_message(tmp_path, capsys, flags, message):
    assert cli.main([*flags, "--out", str(tmp_path)]) == 1
    assert message in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(("stdp", "checks"), [(False, 2), (True, 3)])
def test_brunel_passes_its_checks(tmp_path, stdp, checks):
    assert passed(brunel.main(brunel.Config(out=tmp_path, stdp=stdp))) == [True] * checks


@pytest.mark.slow
def test_vogels_abbott_rates_correlate_between_backends():
    net, counts = VogelsAbbott(), []
    for backend in ("cpu", "reference"):
        with st.backend(backend):
            counts.append(net.run(10_000.0, record="cells.count")["cells.count"])
    assert torch.cat(counts).corrcoef()[0, 1] >= 0.95
