"""The microcircuit's tables, its scaling and its recipe."""

import itertools
import json

import pytest
import torch

from spiketorch import cli
from spiketorch import experiment as ex
from spiketorch._core import memory_guard
from spiketorch.models import Microcircuit, VogelsAbbott
from spiketorch.models.microcircuit import PATHWAYS, POPULATIONS
from spiketorch.recipes import microcircuit


def test_the_full_model_has_the_published_size():
    assert sum(cells.size for cells in POPULATIONS.values()) == 77_169
    assert len(PATHWAYS) == 55
    assert sum(path.synapses for path in PATHWAYS) == pytest.approx(299e6, abs=0.5e6)


def test_one_spike_raises_the_voltage_as_published():
    """By 0.15 mV at full scale, and so by five times that at a twenty-fifth."""
    net = Microcircuit(0.04)
    weight = float(net.projections["L4E->L4E"].weight.mean())
    t = torch.linspace(0, 5, 5001)
    v = weight / 0.25 * (10 * 0.5 / 9.5) * (torch.exp(-t / 10) - torch.exp(-t / 0.5))
    assert float(v.max()) == pytest.approx(5 * 0.15, rel=0.005)
    for name, factor in {"L4E->L23E": 2, "L4I->L4E": -4}.items():
        assert float(net.projections[name].weight.mean()) == pytest.approx(factor * weight, 0.005)


@pytest.mark.parametrize("name", ["L23E", "L4I", "L6E"])
def test_scaling_keeps_the_mean_input(name):
    def mean_input(net):
        """In mV, if every population fires at its full-scale rate."""
        links = [link for link in net.projections.values() if link.post == name]
        inner = sum(float(link.weight.sum()) * POPULATIONS[link.pre].rate for link in links)
        drive = net.injections[f"background->{name}"]
        each_second = inner / net.populations[name].size + drive.rate * drive.weight
        return each_second * 0.5e-3 * 40 + net.injections[f"bias->{name}"].amplitude

    assert mean_input(Microcircuit(0.02)) == pytest.approx(mean_input(Microcircuit(0.05)), abs=0.1)


def test_the_recipe_leaves_its_results_and_figures(tmp_path):
    flags = ["--scale", "0.03", "--duration", "700", "--out", str(tmp_path)]
    assert cli.main(["microcircuit", *flags]) == 0
    result = json.loads((tmp_path / "result.json").read_text())
    metrics, sizes = result["metrics"], [round(0.03 * x.size) for x in POPULATIONS.values()]
    assert (result["backend"], result["checks"]) == ("cpu", [])
    spikes = sum(rate * size for rate, size in zip(metrics["rates_hz"], sizes, strict=True))
    assert metrics["rate_hz"] == pytest.approx(spikes / sum(sizes), rel=1e-5)
    assert metrics["wall_s_per_sim_s"] > 0
    l23e, l23i, l4e, _, _, _, l6e, l6i = metrics["rates_hz"]
    assert 0 < l23e < l23i < l4e < 10
    assert 0 < l6e < l6i < 15
    assert {path.name for path in tmp_path.glob("*.png")} == {"raster.png", "statistics.png"}


@pytest.mark.full
def test_a_run_too_short_for_intervals_has_no_cvs(tmp_path):
    config = microcircuit.Config(out=tmp_path, scale=0.001, duration=301.0, tensorboard=False)
    assert microcircuit.main(config)["metrics"]["cvs"] == [None] * 8


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--duration", "300"], "over the 300 ms"),
        (["--scale", "0.0001"], "at least 0.001"),
        (["--scale", "1"], "synapses would take 7.2 GB, but 4.0 GB of memory is available"),
        (["--scale", "1000"], "GB of memory is available; lower the scale"),
    ],
)
def test_mistakes_get_one_line(tmp_path, capsys, monkeypatch, flags, message):
    monkeypatch.setattr(memory_guard, "available_bytes", lambda device=None: 4 * 10**9)
    assert cli.main(["microcircuit", *flags, "--out", str(tmp_path)]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


@pytest.mark.slow
def test_every_population_fires_as_in_nest(tmp_path):
    result = microcircuit.main(microcircuit.Config(out=tmp_path))
    assert [check["passed"] for check in result["checks"]] == [True] * 8


def test_rates_are_logged_every_200_ms_however_long_a_run_is():
    class Listener(ex.Board):
        def scalars(self, values, step):
            logged[step] = values["rate_hz/cells"]

    logged, net = {}, VogelsAbbott(0.2)
    ex.simulate(net, 1250.0, settle=100.0, board=Listener())
    whole = net.run(1250.0, record="cells.events").trains("cells")
    ends = [*range(0, 1250, 200), 1250]
    assert list(logged) == ends
    for start, end in itertools.pairwise(ends):
        assert logged[end] == pytest.approx(float(whole.between(start, end).rates().mean()))
