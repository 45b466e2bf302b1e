import json
import math

import pytest
import torch
from torch.testing import assert_close

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.data import Split, Splits
from spiketorch.models import Mitchell
from spiketorch.recipes import magic, neurogenesis
from spiketorch.recipes.magic import scoring


def test_rule_follows_its_formula_and_prunes_for_good():
    net = Mitchell(3, 1, 1, nu=0.1, tau_x=10.0).double()
    link = net.projections["inputs->hidden"]
    link.weight.copy_(torch.tensor([[0.5, 0.101, 0.0]], dtype=torch.float64))
    start = {"hidden.v": 1e3, "inputs->hidden.x": torch.tensor([3.0, 0.0, 50.0])}
    with st.backend("reference"):
        net.run(1.0, initial=start)
    grown = 0.5 + 0.1 * (3 * math.exp(-0.1) - 1) * 0.25
    assert_close(link.weight, torch.tensor([[grown, 0.0, 0.0]], dtype=torch.float64))


def test_training_learns_and_eval_does_not():
    torch.manual_seed(0)
    net = Mitchell(4, 5, 3)
    rates, weight = net.encode(torch.rand(7, 4)), net.projections["inputs->hidden"].weight
    before = weight.clone()
    assert net.present(rates, block=3).counts.shape == (7, 3)
    assert not torch.equal(weight, before)
    before = weight.clone()
    response = net.eval().present(rates)
    assert torch.equal(weight, before)
    assert (response.counts.sum(1) >= 5).all()
    assert (response.spikes > response.counts.sum(1)).all()


@pytest.mark.parametrize("training", [True, False])
def test_weak_rows_are_repeated_faster(training):
    net = Mitchell(1, 1, 1, nu=0.0, threshold=80.0, max_repeats=3).train(training)
    for link in net.projections.values():
        link.weight.fill_(0.5)
    net._is_hopeless = lambda rates: False
    torch.manual_seed(0)
    response = net.present(net.encode(torch.ones(200, 1)))
    # Only the one input fires, so each of its spikes is one operation.
    expected = 63.75 * 0.35 * sum(1.3**k for k in range(4))
    assert response.operations.mean() == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("training", [True, False])
def test_nothing_is_repeated_without_a_path(training):
    net = Mitchell(1, 1, 1, nu=0.0).train(training)
    net.projections["inputs->hidden"].weight.fill_(0.5)
    net.projections["hidden->outputs"].weight.fill_(0.5)
    assert net.has_path()
    net.projections["hidden->outputs"].weight.zero_()
    assert not net.has_path()
    torch.manual_seed(0)
    response = net.present(net.encode(torch.ones(200, 1)))
    assert response.operations.mean() == pytest.approx(63.75 * 0.35, rel=0.05)


def test_bad_rows_are_refused():
    with pytest.raises(ValueError, match=r"\[N, 10\]"):
        Mitchell().present(torch.ones(3, 9))
    with pytest.raises(ValueError, match="NaN"):
        Mitchell().encode(torch.full((1, 10), math.nan))


def test_the_recipes_have_no_refractory_period_and_the_class_keeps_its_own():
    rows = Split(torch.rand(4, 3), torch.tensor([0, 1, 0, 1]))
    data = Splits("rows", ("a", "b"), rows, rows, rows)
    nets = [
        scoring.build("mitchell", magic.Config(), data).net,
        neurogenesis.build(neurogenesis.Config(), data, "stable").net,
        Mitchell(),
    ]
    assert [float(net.populations["hidden"].neuron.refractory) for net in nets] == [0, 0, 5]


@pytest.mark.parametrize("recipe", [magic, neurogenesis])
def test_a_run_from_before_the_flag_keeps_its_refractory_period(recipe, tmp_path):
    name = recipe.__name__.rpartition(".")[2]
    (tmp_path / "config.json").write_text(json.dumps({"recipe": name, "config": {"seed": 0}}))
    assert recipe.Config(out=tmp_path, resume=True).as_begun(name).refractory == 5
    assert ex.Saved({}, (), {"seed": 0}).config(recipe.Config).refractory == 5
