import copy
import csv
import io
import json
from dataclasses import replace

import pytest
import torch
from PIL import Image
from sklearn.svm import SVC
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

import spiketorch as st
from spiketorch import cli
from spiketorch import experiment as ex
from spiketorch.data import Split
from spiketorch.experiment.resume import Progress
from spiketorch.models import DeepSTDP
from spiketorch.recipes import deep_stdp
from spiketorch.recipes.deep_stdp import layers, readouts

SMALL = "deep-stdp --maps 12 24 --rates 0.05 1 --epochs 2 --threads 1 --test-samples 100"


def run(flags, out):
    return cli.main([*SMALL.split(), *flags.split(), "--out", str(out)])


def result(out):
    return json.loads((out / "result.json").read_text())


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    out, threads = tmp_path_factory.mktemp("deep-stdp"), torch.get_num_threads()
    assert run("--train-samples 640 --readouts svm linear spiking", out) == 0
    torch.set_num_threads(threads)
    return out


@pytest.fixture
def _no_figures(monkeypatch):
    monkeypatch.setattr(ex.Run, "figure", lambda *_: None)


def test_each_readout_does_better_on_learned_filters(finished):
    metrics = result(finished)["metrics"]
    assert metrics["accuracy"] == metrics["accuracy_svm"] > 0.85
    for name in ("svm", "linear", "spiking"):
        assert metrics[f"accuracy_{name}"] > max(metrics[f"accuracy_{name}_untrained"], 0.7)
    assert metrics["train_ms_per_sample"] > 0
    assert all(0.01 < metrics[f"firing_{stage}"] < 0.5 for stage in ("code", "layer_1", "layer_2"))
    assert result(finished)["backend"] == "cpu"


def test_the_filters_are_drawn_as_they_form(finished):
    assert (finished / "filters.png").stat().st_size > 10_000
    for layer in ("layer-1", "layer-2"):
        images = EventAccumulator(str(finished / layer), {"images": 0}).Reload().Images("filters")
        assert (images[0].step, images[-1].step) == (0, 640)
        assert len({image.encoded_image_string for image in images}) > 8


@pytest.mark.parametrize("name", ["svm", "linear", "spiking"])
def test_predict_repeats_the_runs_accuracy(finished, name, tmp_path, capsys):
    test = st.data.load().test[:100]
    for index, pixels in enumerate(test.inputs):
        Image.fromarray(pixels.view(28, 28).numpy()).save(tmp_path / f"{index:03}.png")
    capsys.readouterr()
    assert cli.main(["predict", str(finished), str(tmp_path), "--model", name]) == 0
    rows = zip(csv.DictReader(io.StringIO(capsys.readouterr().out)), test.labels, strict=True)
    right = sum(row["class"] == str(int(label)) for row, label in rows)
    assert right == round(100 * result(finished)["metrics"][f"accuracy_{name}"])


def test_shuffled_filters_keep_their_weights_and_their_firing(finished):
    net, pixels = DeepSTDP((12, 24)).eval(), st.data.load().train.inputs[:16]
    net.load_state_dict(ex.load_checkpoint(finished)["state"]["svm"]["network"])
    twin = layers.shuffled(net, pixels)
    for own, other in zip(net.layers, twin.layers, strict=True):
        assert not other.weight.equal(own.weight)
        assert other.weight.flatten(1).sort().values.equal(own.weight.flatten(1).sort().values)
    before, after = layers.firing(net, pixels), layers.firing(twin, pixels)
    assert all(rate <= after[stage] < 2 * rate for stage, rate in before.items())


def test_the_saved_svm_answers_as_scikit_learns_own():
    labels = torch.tensor([0, 2, 3, 5]).repeat(100)
    leads = (20 * torch.rand(6, 3, 4)[labels] + 40 * torch.rand(400, 3, 4)).to(torch.uint8)
    config = deep_stdp.Config(components=5)
    state = readouts.fit_svm(leads[:200], labels[:200], config)
    points = ((leads.flatten(1) - state["mean"]) @ state["axes"]).numpy()
    peer = SVC(C=config.svm_c, gamma=1.0).fit(points[:200], labels[:200]).predict(points[200:])
    assert (peer != labels[200:].numpy()).any()
    assert readouts.svm(state, config)(leads[200:]).tolist() == peer.tolist()


def test_a_layer_learns_alone_and_without_labels():
    split, config = st.data.load().train[:64], deep_stdp.Config(train_samples=64)
    before = DeepSTDP((4, 4)).eval()
    net, twin = copy.deepcopy(before), copy.deepcopy(before)
    layers.train_layer(net, 2, config, split, ex.Board())
    layers.train_layer(twin, 2, config, Split(split.inputs, split.labels * 0), ex.Board())
    assert_close(twin.state_dict(), net.state_dict(), rtol=0, atol=0)
    assert net.layers[0].weight.equal(before.layers[0].weight)
    assert not net.layers[1].weight.equal(before.layers[1].weight)


@pytest.mark.usefixtures("_no_figures")
def test_a_dead_layer_is_named(tmp_path, capsys):
    assert (
        run("--train-samples 40 --final-threshold 900 --no-tensorboard --controls", tmp_path) == 0
    )
    assert "warning: layer 2 is dead: 24 of its 24 maps" in capsys.readouterr().err
    assert [check["passed"] for check in result(tmp_path)["checks"]] == [True, True, False]


@pytest.mark.full
@pytest.mark.usefixtures("_no_figures")
def test_a_run_stopped_in_every_loop_ends_the_same(tmp_path, monkeypatch):
    flags = "--train-samples 64 --readouts spiking svm --controls shuffled --no-tensorboard"
    assert run(flags, tmp_path / "whole") == 0
    save, statuses = Progress.save, []

    def stopping(self, number, content):
        save(self, number, content)
        if number > len(statuses):
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "save", stopping)
    for _ in range(5):
        statuses.append(run(f"{flags} --resume --checkpoint-every 0", tmp_path / "parts"))
    assert statuses == [130] * 4 + [0]
    outs = tmp_path / "parts", tmp_path / "whole"
    assert_close(*(ex.load_checkpoint(out)["state"] for out in outs), rtol=0, atol=0)
    found, expected = (result(out)["metrics"] for out in outs)
    assert all(found[key] == value for key, value in expected.items() if "_ms_" not in key)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"readouts": ()}, "one or more"),
        ({"maps": (0, 3)}, "--maps must be positive"),
        ({"gap": 2.0}, "--gap is a share"),
        ({"train_samples": 1}, "two classes or more"),
    ],
)
def test_bad_flags_are_refused(flags, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        deep_stdp.main(replace(deep_stdp.Config(out=tmp_path), **flags))


@pytest.mark.slow
def test_full_mnist(tmp_path):
    config = deep_stdp.Config(dataset="mnist", readouts=("svm", "spiking"), out=tmp_path)
    metrics = deep_stdp.main(config)["metrics"]
    assert metrics["accuracy_svm"] >= max(0.99, metrics["accuracy_svm_untrained"] + 0.005)
    assert metrics["accuracy_spiking"] >= max(0.985, metrics["accuracy_spiking_untrained"] + 0.005)


@pytest.mark.slow
def test_full_fashion_mnist(tmp_path):
    config = deep_stdp.Config(dataset="fashion-mnist", controls=(), out=tmp_path)
    assert deep_stdp.main(config)["metrics"]["accuracy"] >= 0.887
