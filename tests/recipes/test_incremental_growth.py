import json
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import spiketorch as st
from spiketorch import cli
from spiketorch import experiment as ex
from spiketorch.data import Split
from spiketorch.recipes import neurogenesis
from spiketorch.recipes.neurogenesis import incremental

LEARNING = incremental.Learning(30.0, 0.2, 2.0)
SMALL = neurogenesis.Config(task="incremental", neurons=14, train_samples=30, test_samples=20)


@pytest.fixture(scope="module")
def data():
    return incremental.load(SMALL)


def test_the_classes_arrive_in_pairs_and_no_image_twice(data):
    stream = incremental.in_pairs(data.train, 52)
    assert (stream.labels // 2).tolist() == [0] * 11 + [1] * 11 + [2] * 10 + [3] * 10 + [4] * 10
    assert len(stream.inputs.unique(dim=0)) == 52


def test_a_grown_network_is_wired_like_one_that_was_built_at_that_size():
    grown, built = incremental.Imprinting(3, LEARNING), incremental.Imprinting(6, LEARNING)
    before = grown.input_weight.clone()
    dots = torch.zeros(3, 28, 28)
    dots[range(3), [5, 10, 20], 7] = 255
    grown.imprint(dots[:2].flatten(1))
    grown.imprint(dots[2:].flatten(1))
    assert torch.equal(grown.input_weight[:3], before)
    patch = torch.zeros(28, 28)
    patch[19:22, 6:9] = 5 / 3  # nine equal weights of length 5
    assert_close(grown.input_weight[5], patch.flatten())
    assert grown.populations["exc"].neuron.theta.tolist() == [30.0] * 6

    def synapses(link):
        weights = link.weight.expand(link.synapse_count).tolist()
        return sorted(zip(*(end.tolist() for end in link.edges()), weights, strict=True))

    for name in ("exc->inh", "inh->exc"):
        assert synapses(grown.projections[name]) == synapses(built.projections[name])


def test_the_least_familiar_image_founds_the_neuron(data):
    familiar, strange = (data.train.inputs[data.train.labels == k][:1] for k in (0, 1))
    net = incremental.Imprinting(1, LEARNING)
    net.imprint(familiar)
    net.imprint(strange)
    expected = net.input_weight[-1]
    net.remove_neurons("exc", 2)
    net.remove_neurons("inh", 2)
    with st.carry(net):
        incremental.grow(net, torch.cat([familiar] * 6 + [strange, familiar]), 3, at_random=False)
    assert_close(net.input_weight[2], expected)


@pytest.mark.full_but("grown")
@pytest.mark.parametrize("name", ["grown", "random-births", "fixed"])
def test_every_network_ends_at_the_same_size_and_labels_shape_no_weight(name, data):
    stream, test = incremental.in_pairs(data.train, 33), data.test[:20]
    ours = incremental.train_and_score(SMALL, name, stream, test)
    stream, test = (Split(split.inputs, split.labels.flip(0)) for split in (stream, test))
    assert torch.equal(ours.fields, incremental.train_and_score(SMALL, name, stream, test).fields)
    assert ours.fields.shape == (14, 784)


def test_flags_change_only_the_fixed_networks():
    config = replace(SMALL, fixed_theta_plus=0.0, train_samples=1500)
    assert incremental.learning_of(config, "fixed") == (20.0, 0.0, 1.2)
    assert incremental.learning_of(config, "grown") == incremental.TUNED[2000]["grown"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--neurons 50", "--neurons applies only with --task incremental"),
        ("--task incremental --tau-n 5", "--tau-n applies only with --task table"),
        ("--task incremental --target kind", "--target applies only with --task table"),
        ("--task incremental --neurons 9", "at least the 10"),
        ("--task incremental --networks fixed fixed", "--networks needs"),
        ("--task incremental --fixed-theta nan", "--fixed-theta must be"),
        ("--task incremental --train-samples 100", "must be from 200 to"),
        ("--task incremental --train-samples 4001", "to 4,000"),
    ],
)
def test_a_mistake_gets_a_message_and_leaves_nothing(flags, message, tmp_path, capsys):
    try:
        status = cli.main(["neurogenesis", *flags.split(), "--out", str(tmp_path)])
    except SystemExit as stop:
        status = stop.code
    assert status in (1, 2)
    assert message in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_growth_beats_the_fixed_network_and_its_checkpoint_loads(tmp_path):
    flags = ["--task", "incremental", "--networks", "grown", "fixed", "--out", str(tmp_path)]
    assert cli.main(["neurogenesis", *flags]) == 0
    result = json.loads((tmp_path / "result.json").read_text())
    assert [check["passed"] for check in result["checks"]] == [True, True]

    state, test = ex.load_checkpoint(tmp_path)["state"]["grown"], st.data.load().test
    net = incremental.Imprinting(1, LEARNING).eval()
    net.load_state_dict(state["model"])
    predictions = ex.Vote(state["neuron_labels"]).predict(
        net.present(net.encode(test.inputs)).counts
    )
    first = result["metrics"]["grown"]["per_seed"]["accuracy"][0]
    assert ex.accuracy(predictions, test.labels) == pytest.approx(first, abs=0.05)
