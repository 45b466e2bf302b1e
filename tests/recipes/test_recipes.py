import json
from dataclasses import replace

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import spiketorch as st
from spiketorch import cli
from spiketorch import experiment as ex
from spiketorch.data import Split, load
from spiketorch.recipes import compare, perceptron
from spiketorch.recipes.diehl_cook import checks
from spiketorch.recipes.diehl_cook import dense as diehl_cook
from spiketorch.recipes.ei_balance import classifier, patch_code

SMALL = {
    diehl_cook: diehl_cook.Config(neurons=20, train_samples=60, baselines=True),
    classifier: classifier.Config(neurons=16, train_samples=600),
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


@pytest.mark.full_but("*perceptron*")
@pytest.mark.parametrize("recipe", SMALL)
def test_shuffling_test_labels_changes_no_weight_readout_or_prediction(recipe, data):
    labels = data.test.labels[torch.randperm(40, generator=torch.Generator().manual_seed(0))]
    shuffled = replace(data, test=Split(data.test.inputs, labels))
    first, second = (recipe.train_and_score(SMALL[recipe], d, ex.Board()) for d in (data, shuffled))
    assert_same_model(first, second)
    assert first.metrics["accuracy"] > second.metrics["accuracy"]


@pytest.mark.full_but("*perceptron*")
@pytest.mark.parametrize("recipe", SMALL)
def test_logging_changes_no_result_and_the_seed_does(recipe, data, tmp_path):
    board = ex.Board(tmp_path)
    logged = recipe.train_and_score(SMALL[recipe], data, board)
    board.close()
    assert_same_model(logged, recipe.train_and_score(SMALL[recipe], data, ex.Board()))
    other = recipe.train_and_score(replace(SMALL[recipe], seed=1), data, ex.Board())
    assert not torch.equal(logged.fields, other.fields)


@pytest.mark.full
@pytest.mark.parametrize("recipe", [diehl_cook, classifier])
def test_baselines_change_no_result_and_see_no_training(recipe, data):
    config = SMALL[recipe]
    full = recipe.train_and_score(config, data, ex.Board())
    plain = recipe.train_and_score(replace(config, baselines=False), data, ex.Board())
    assert torch.equal(full.predictions, plain.predictions)
    assert torch.equal(full.fields, plain.fields)
    assert "accuracy_linear_untrained" not in plain.metrics

    fitted_on = []
    respond = recipe.respond
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(recipe, "respond", lambda *args: fitted_on.append(args) or respond(*args))
        recipe.train_and_score(config, data, ex.Board())
    torch.manual_seed(config.seed)
    start = recipe.build(config).input_weight
    calls = [(torch.equal(net.input_weight, start), len(images)) for net, images, *_ in fitted_on]
    assert calls == [(False, 60), (False, 40), (True, 60), (True, 40)]


def arrivals(net, out):
    """Synaptic operations, from each projection's own number of synapses."""
    return sum(
        float(out[f"{name.split('->')[0]}.count"].mean(1).sum()) * link.synapse_count
        for name, link in net.projections.items()
    )


@pytest.mark.parametrize("whole_image", [False, True])
def test_operations_of_the_balanced_circuit_are_its_arrivals(whole_image, data):
    images, config = data.test.inputs[:5], replace(SMALL[classifier], whole_image=whole_image)
    net = classifier.build(config).eval()
    torch.manual_seed(0)
    counted = classifier.respond(net, images, config, "").operations.sum().item()
    torch.manual_seed(0)
    rates = classifier.encode(net, classifier.views(config, images).flatten(0, 1))
    record = [f"{name}.count" for name in net.populations]
    out = net.run(config.form.window, {"inputs": rates}, record=record)
    assert counted == pytest.approx(arrivals(net, out))


def test_operations_of_diehl_cook_are_its_arrivals(data):
    images = data.test.inputs[:5]
    net = diehl_cook.build(SMALL[diehl_cook]).eval()
    rates = 4 * net.encode(images)  # so bright that none is shown again
    torch.manual_seed(0)
    counted = float(net.present(rates).operations.sum())
    torch.manual_seed(0)
    out = net.run(350.0, {"pixels": rates}, record=[f"{name}.count" for name in net.populations])
    assert counted == pytest.approx(arrivals(net, out))


@pytest.mark.parametrize(("strength", "fires"), [(0.1, True), (0.0, False)])
def test_a_network_that_answers_only_repeats_is_not_drawn_silent(data, strength, fires):
    torch.manual_seed(0)
    net = diehl_cook.build(SMALL[diehl_cook]).eval()
    rates = strength * net.encode(data.test.inputs[:1])
    assert not ex.rasters(net, net.SHOW, {"pixels": rates})["exc"].any()
    assert bool(net.present(rates).counts.any()) == fires
    assert bool(net.rasters(rates)["exc"].any()) == fires


def test_the_balanced_circuit_gets_7800_hz_from_any_image_that_can_carry_it(data):
    net = classifier.build(replace(SMALL[classifier], whole_image=True))
    images = torch.cat([data.test.inputs[:2], torch.zeros(1, 784), torch.eye(784)[:1]])
    assert classifier.encode(net, images).sum(1).tolist() == pytest.approx([7800, 7800, 0, 1000])


def test_patches_are_cut_and_pooled_by_place():
    image = torch.arange(784.0).view(28, 28)
    (patches,) = patch_code.cut(image.view(1, 784))
    assert torch.equal(patches[2 * 7 + 6], image[6:16, 18:28].flatten())
    drawn = patch_code.draw(torch.stack([image.flatten(), 1000 + image.flatten()]))
    assert (len(drawn), int((drawn[:, 0] >= 1000).sum())) == (16, 8)
    assert all((patches == patch % 1000).all(1).any() for patch in drawn)

    counts, expected = torch.zeros(1, 49, 2), torch.zeros(2, 5, 5)
    counts[0, 1 * 7 + 6, 1] = expected[1, :2, 4] = 3
    assert torch.equal(patch_code.pool(counts)[0], expected.flatten())


@pytest.mark.full
@pytest.mark.parametrize(("whole_image", "neurons"), [(False, 16), (True, 100)])
def test_the_balanced_classifier_saves_a_model_that_classifies_again(
    whole_image, neurons, tmp_path, data
):
    config = classifier.Config(neurons=neurons, train_samples=1000, out=tmp_path)
    config = replace(config, whole_image=whole_image)
    result = classifier.main(replace(config, tensorboard=False))
    assert (result["recipe"], result["backend"]) == ("ei-balance", "cpu")
    assert [check["passed"] for check in result["checks"]] == [True]
    assert 0.8 < result["metrics"]["accuracy_pixels"] < 0.95

    saved = ex.load_checkpoint(tmp_path)
    net = classifier.build(classifier.Config(**saved["config"])).eval()
    net.load_state_dict(saved["state"]["model"])
    counts = classifier.respond(net, data.test.inputs, config, "").counts
    readout = ex.Linear(saved["state"]["linear_weight"], saved["state"]["linear_bias"])
    assert ex.accuracy(readout.predict(counts), data.test.labels) > 0.5


def test_tuning_never_sees_test_images():
    tuning, final = ex.ImageConfig(score_on="validation").load_data(), ex.ImageConfig().load_data()
    train, scored, test = (
        {bytes(row) for row in split.inputs.numpy()}
        for split in (tuning.train, tuning.test, final.test)
    )
    assert len(train | scored | test) == len(train) + len(scored) + len(test) == 5000


@pytest.mark.full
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
    assert checks.likeness(data.train.inputs.float(), names, data.train) > 0.5
    assert abs(checks.likeness(torch.rand(60, 784), names, data.train)) < 0.1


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
    assert list(metrics) == ["diehl-cook", "ei-balance", "perceptron", "surrogate"]
    table = capsys.readouterr().out
    for model in metrics.values():
        assert [point["train_images"] for point in model["learning_curve"]] == [50, 200]
        assert model["learning_curve"][-1]["accuracy"] == model["accuracy"] > 0.2
        for key, style in {
            "accuracy": ".2%",
            "weight_change": ".2f",
            "utilisation": ".1%",
            "spikes_per_sample": ".1f",
            "operations_per_sample": ",.0f",
            "train_ms_per_sample": ".3f",
        }.items():
            assert model[key] > 0
            assert format(model[key], style) in table
    for name, own in {"diehl-cook": "vote", "ei-balance": "linear"}.items():
        model = metrics[name]
        assert (model["train_samples"], model["accuracy"]) == (200, model[f"accuracy_{own}"])
        for readout in ("vote", "likelihood", "linear"):
            for key in (f"accuracy_{readout}", f"accuracy_{readout}_untrained"):
                assert f"{model[key]:.2%}" in table
    assert table.count("of the untrained network") == 3
    assert (tmp_path / "accuracy-against-operations.png").exists()
    assert metrics["perceptron"]["spikes_per_sample"] == 210
    assert (tmp_path / "learning-curves.png").exists()
    assert not list(tmp_path.rglob("*tfevents*"))


def test_several_seeds_are_the_single_runs_with_their_mean_and_interval(tmp_path, monkeypatch):
    monkeypatch.setattr(compare, "MODELS", {"diehl-cook": compare.run_diehl_cook})
    monkeypatch.setattr(ex.Run, "draw", lambda *_: None)
    config = compare.Config(
        neurons=20, train_samples=60, test_samples=100, sizes=(30,), tensorboard=False
    )
    both = compare.main(replace(config, seed=3, seeds=2, out=tmp_path / "both"))
    last = compare.main(replace(config, seed=4, out=tmp_path / "last"))["metrics"]["diehl-cook"]
    model, key = both["metrics"]["diehl-cook"], "operations_per_sample"
    first, second = model["per_seed"][key]
    assert first != second == last[key]
    low, high = model["intervals"][key]
    assert low < model[key] == pytest.approx((first + second) / 2)
    assert high > max(first, second)
    assert [check["name"][:18] for check in both["checks"]] == [
        "diehl-cook, seed 3",
        "diehl-cook, seed 4",
    ]
