import json

import pytest
import torch

from spiketorch import cli
from spiketorch import experiment as ex
from spiketorch.recipes import srm
from spiketorch.recipes.srm import self_organising as som

SHEET = som.lattice(10, 0.05, 0.95)


def test_topographic_error_is_zero_for_a_sheet_and_near_chance_for_a_scrambled_one():
    matches = -torch.cdist(torch.rand(2000, 2), SHEET)
    assert som.topographic_error(matches) == 0
    chance = 1 - 684 / 9900  # the ordered pairs of neighbours, among all
    assert som.topographic_error(matches[:, torch.randperm(100)]) == pytest.approx(chance, abs=0.08)


def test_a_twist_folds_half_the_mesh_and_a_mirror_none():
    sheet = SHEET.view(10, 10, 2) - 0.5
    assert som.folded_share(sheet) == som.folded_share(sheet.flip(0)) == pytest.approx(0)
    assert som.folded_share(0 * sheet) == 0
    x, y = sheet.unbind(2)
    assert som.folded_share(torch.stack([x, x * y], 2)) == pytest.approx(0.5, abs=1e-4)


@pytest.mark.full
def test_the_best_match_fires_first_and_the_wave_needs_lateral_synapses():
    points, spikes = 0.2 + 0.6 * torch.rand(50, 2), {}
    for laterals in ("frozen", "absent"):
        net = som.build(laterals)
        weight = torch.exp(-0.5 * (torch.cdist(SHEET, som.FIELDS) / som.FIELD_WIDTH).square())
        net.projections["in->map"].weight.copy_(weight / weight.norm(dim=1, keepdim=True))
        found = som.measure(net, points).metrics
        assert found["best_match_fires_first"] == 1
        assert found["quantisation_error"] < 0.05
        spikes[laterals] = found["spikes_per_sample"]
    assert spikes["frozen"] > 5 * spikes["absent"]


@pytest.mark.full
@pytest.mark.parametrize("laterals", ["plastic", "frozen"])
def test_only_plastic_inhibition_grows(laterals):
    net = som.build(laterals)
    assert list(som.learn(net, laterals, 45))[-1] == 45
    assert bool(net.projections["inhibition"].weight.any()) == (laterals == "plastic")


def test_a_short_run_trains_three_maps_from_the_same_start(tmp_path, monkeypatch):
    monkeypatch.setattr(som, "TEST_POINTS", 10)
    monkeypatch.setattr(som, "DT", 1.0)
    small = {"seeds": 1, "train_samples": 1, "backend": "reference", "tensorboard": False}
    metrics = srm.main(srm.Config(experiment="map", out=tmp_path, **small))["metrics"]
    assert list(metrics) == ["untrained", "plastic", "frozen", "absent"]
    assert metrics["plastic"] == metrics["frozen"] != metrics["untrained"]  # no inhibition yet
    assert (tmp_path / "map.png").is_file()


@pytest.mark.parametrize("flags", [{"seeds": 2}, {"experiment": "map", "trials": 5}])
def test_a_flag_of_the_other_experiment_is_refused(flags):
    with pytest.raises(ValueError, match="does nothing with --experiment"):
        srm.Config(**flags)


@pytest.mark.slow
def test_a_map_orders_itself_on_fresh_seeds(tmp_path):
    flags = ["--experiment", "map", "--seed", "20", "--seeds", "2", "--out", str(tmp_path)]
    assert cli.main(["srm", *flags]) == 0
    result = json.loads((tmp_path / "result.json").read_text())
    assert [check["passed"] for check in result["checks"]] == [True] * 5
    assert (tmp_path / "map.png").is_file()
    net = som.build("plastic")
    net.load_state_dict(ex.load_checkpoint(tmp_path)["state"]["plastic"])
    assert som.measure(net, torch.rand(500, 2)).metrics["topographic_error"] < 0.15
