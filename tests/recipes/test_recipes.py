import json
from dataclasses import replace

import pytest
import torch
from spiketorch.recipes import diehl_cook, perceptron
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import spiketorch as st
from spiketorch import cli
from spiketorch import experiment as ex
from spiketorch.data import Split, load

SMALL = {
    diehl_cook: diehl_cook.Config(neurons=20, train_samples=60),
    perceptron: perceptron.Config(train_samples=3000),
}


@pytest.fixture(scope="module")
def data():
    data = load()
    return replace(data, train=data.train[:60], test=data.test[:40])


@pytest.fixture(autouse=True)
def one_thread():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


def assert_same_model(first, second):
    torch.testing.assert_close(first.state, second.state, rtol=0, atol=0)
    assert torch.equal(first.predictions, second.predictions)


@pytest.mark.parametrize("recipe", SMALL)
def test_shuffling_test_labels_changes_no_weight_neuron_label_or_prediction(recipe, data):
    labels = data.test.labels[torch.randperm(40, generator=torch.Generator().manual_seed(0))]
    shuffled = replace(data, test=Split(data.test.inputs, labels))
    first, second = (recipe.train_and_score(SMALL[recipe], d, ex.Board()) for d in (data, shuffled))
    assert_same_model(first, second)
    assert first.metrics["accuracy"] > second.metrics["accuracy"]


@pytest.mark.parametrize("recipe", SMALL)
def test_logging_changes_no_result_and_the_seed_does(recipe, data, tmp_path):
    board = ex.Board(tmp_path)
    logged = recipe.train_and_score(SMALL[recipe], data, board)
    board.close()
    assert_same_model(logged, recipe.train_and_score(SMALL[recipe], data, ex.Board()))
    other = recipe.train_and_score(replace(SMALL[recipe], seed=1), data, ex.Board())
    assert not torch.equal(logged.fields, other.fields)


def test_tuning_never_sees_test_images():
    tuning, final = ex.ImageConfig(score_on="validation").load_data(), ex.ImageConfig().load_data()
    train, scored, test = (
        {bytes(row) for row in split.inputs.numpy()}
        for split in (tuning.train, tuning.test, final.test)
    )
    assert len(train | scored | test) == len(train) + len(scored) + len(test) == 5000


def test_black_images_and_a_ragged_last_batch_have_a_defined_result(data):
    def blacken(split):
        return Split(split.inputs.index_fill(0, torch.tensor(0), 0), split.labels)

    config = replace(SMALL[diehl_cook], preset="tuned", batch_size=7)
    black = replace(data, train=blacken(data.train), test=blacken(data.test))
    outcome = diehl_cook.train_and_score(config, black, ex.Board())
    assert outcome.predictions[0] == -1
    assert (outcome.predictions[1:] >= 0).all()
    assert outcome.metrics["train_samples"] == 60
    assert outcome.fields.isfinite().all()


def test_with_learning_rates_at_zero_weights_are_only_scaled(data):
    config = replace(SMALL[diehl_cook], learning_rate=0.0)
    torch.manual_seed(config.seed)
    start = diehl_cook.build(config).input_weight
    end = diehl_cook.train_and_score(config, data, ex.Board()).fields
    torch.testing.assert_close(end, 78 * start / start.sum(1, keepdim=True), rtol=1e-4, atol=0)


def test_each_rule_flag_builds_its_own_rule():
    def rule(name):
        return (
            diehl_cook.build(diehl_cook.Config(neurons=2, rule=name))
            .projections["pixels->exc"]
            .rule
        )

    kinds = [type(rule(name)) for name in ("triplet", "power-law", "exponential", "pre-post")]
    assert kinds == [st.TripletSTDP, st.PowerLawSTDP, st.ExponentialSTDP, st.PrePostSTDP]


def test_likeness_tells_digits_from_noise(data):
    names = data.train.labels
    assert diehl_cook.likeness(data.train.inputs.float(), names, data.train) > 0.5
    assert abs(diehl_cook.likeness(torch.rand(60, 784), names, data.train)) < 0.1


def test_diehl_cook_saves_a_model_that_classifies_again(tmp_path, data):
    flags = ["--neurons", "50", "--train-samples", "500", "--test-samples", "200"]
    assert cli.main(["diehl-cook", *flags, "--out", str(tmp_path)]) == 0
    result = json.loads((tmp_path / "result.json").read_text())
    assert result["backend"] == "cpu"
    assert result["metrics"]["accuracy"] > 0.4

    saved = ex.load_checkpoint(tmp_path)
    net = diehl_cook.build(diehl_cook.Config(**saved["config"])).eval()
    net.load_state_dict(saved["state"]["model"])
    counts = net.present(net.encode(data.test.inputs)).counts
    predictions = ex.Vote(saved["state"]["neuron_labels"]).predict(counts)
    assert ex.accuracy(predictions, data.test.labels) > 0.3

    tags = EventAccumulator(str(tmp_path)).Reload().Tags()
    assert {"train/spikes", "result/accuracy"} <= set(tags["scalars"])
    assert {"weights/input", "figures/raster", "figures/confusion"} <= set(tags["images"])
    assert tags["histograms"] == ["weights/all"]
    assert (tmp_path / "weights.png").read_bytes().startswith(b"\x89PNG")


def test_compare_reports_the_five_measures_of_each_model(tmp_path, capsys):
    flags = ["--neurons", "20", "--train-samples", "200", "--test-samples", "100", "--sizes", "50"]
    assert cli.main(["compare", *flags, "--no-tensorboard", "--out", str(tmp_path)]) == 0
    metrics = json.loads((tmp_path / "result.json").read_text())["metrics"]
    assert list(metrics) == ["diehl-cook", "perceptron", "surrogate"]
    table = capsys.readouterr().out
    for model in metrics.values():
        assert [point["train_images"] for point in model["learning_curve"]] == [50, 200]
        assert model["learning_curve"][-1]["accuracy"] == model["accuracy"] > 0.2
        for key, style in {
            "accuracy": ".2%",
            "weight_change": ".2f",
            "utilisation": ".1%",
            "spikes_per_sample": ".1f",
            "train_ms_per_sample": ".3f",
        }.items():
            assert model[key] > 0
            assert format(model[key], style) in table
    assert metrics["diehl-cook"]["train_samples"] == 200
    assert metrics["perceptron"]["spikes_per_sample"] == 210
    assert (tmp_path / "learning-curves.png").exists()
    assert not list(tmp_path.rglob("*tfevents*"))
