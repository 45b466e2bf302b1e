import json
import os
import subprocess
import sys
from dataclasses import replace

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

import spiketorch as st
from spiketorch import cli
from spiketorch import experiment as ex
from spiketorch.data import Split, load
from spiketorch.models import SpikingConvNet, SpikingMLP
from spiketorch.recipes import surrogate

SMALL = surrogate.Config(neurons=32, train_samples=640, batch_size=32)


@pytest.fixture(scope="module")
def data():
    data = load()
    return replace(data, train=data.train[:640], test=data.test[:100])


@pytest.fixture(autouse=True)
def one_thread():
    torch.set_num_threads(1)


def pretend_torchrun(monkeypatch, rank, processes):
    monkeypatch.setenv("TORCHELASTIC_RUN_ID", "test")
    monkeypatch.setenv("RANK", str(rank))
    monkeypatch.setenv("WORLD_SIZE", str(processes))


def test_a_run_saves_a_model_that_classifies_again(tmp_path, data):
    flags = ["--model", "conv", "--train-samples", "960", "--batch-size", "32"]
    assert cli.main(["surrogate", *flags, "--test-samples", "100", "--out", str(tmp_path)]) == 0
    result = json.loads((tmp_path / "result.json").read_text())
    assert result["backend"] == "cpu"
    assert result["metrics"]["accuracy"] > 0.8
    assert result["checks"] == []  # the targets are for full MNIST

    saved = ex.load_checkpoint(tmp_path)
    model = surrogate.build(surrogate.Config(**saved["config"])).eval()
    model.load_state_dict(saved["state"]["model"])
    with torch.no_grad(), st.watch(model) as activity:
        predictions = model(data.test.inputs.view(-1, 1, 28, 28) / 255).argmax(1)
    assert ex.accuracy(predictions, data.test.labels) == result["metrics"]["accuracy"]
    spikes = sum(float(layer.sum()) for layer in activity.spikes.values())
    assert result["metrics"]["spikes_per_sample"] == pytest.approx(spikes / 100, rel=1e-4)

    tags = EventAccumulator(str(tmp_path)).Reload().Tags()
    assert {"train/loss", "rate_hz/lif.2", "result/accuracy"} <= set(tags["scalars"])
    assert {"weights/input", "raster/lif.0", "figures/raster"} <= set(tags["images"])


@pytest.mark.parametrize("model", ["mlp", "conv"])
def test_every_layer_learns_on_the_backend_that_is_reported(model, backend, data):
    config = replace(SMALL, model=model, train_samples=32)
    learned = surrogate.train_and_score(config, data, ex.Board())
    assert learned.backend == backend
    start, _ = surrogate.train(replace(config, learning_rate=0.0), data, ex.Board())
    for name, parameter in start.named_parameters():
        # Adam's first step moves a weight by the whole rate; weight decay alone moves it far less.
        assert (learned.state["model"][name] - parameter).abs().max() > 1e-3, name


@pytest.mark.parametrize("model", ["mlp", "conv"])
def test_only_training_data_and_the_seed_shape_the_model(model, data, tmp_path):
    config = replace(SMALL, model=model, train_samples=64)
    first = surrogate.train_and_score(config, data, ex.Board())
    other_test = Split(255 - data.test.inputs, data.test.labels.flip(0))
    board = ex.Board(tmp_path)
    second = surrogate.train_and_score(config, replace(data, test=other_test), board)
    board.close()
    assert_close(first.state, second.state, rtol=0, atol=0)
    reseeded = surrogate.train_and_score(replace(config, seed=1), data, ex.Board())
    assert not torch.equal(first.fields, reseeded.fields)


def test_shifts_cover_the_square_and_do_not_wrap():
    images = torch.zeros(200, 28, 28, dtype=torch.uint8)
    images[:, 0, 10] = 255
    batch = Split(images.flatten(1), torch.zeros(200))
    moved = surrogate.shifted(batch, 1).inputs.view(-1, 28, 28)
    places = {(row, column) for _, row, column in moved.nonzero().tolist()}
    assert places == {(row, column) for row in (0, 1) for column in (9, 10, 11)}
    assert torch.equal(surrogate.shifted(batch, 0).inputs, batch.inputs)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--steps 0", "--steps must be positive"),
        ("--learning-rate nan", "--learning-rate must be from 0 to 1"),
        ("--learning-rate 1e30", "--learning-rate must be from 0 to 1"),
        ("--shift 28", "--shift must be from 0 to 27"),
        ("--model resnet", "resnet"),
    ],
)
def test_a_mistake_gets_a_message(flags, message, tmp_path, capsys):
    try:
        status = cli.main(["surrogate", *flags.split(), "--out", str(tmp_path)])
    except SystemExit as stop:
        status = stop.code
    assert status in (1, 2)
    assert message in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("network", [SpikingMLP, SpikingConvNet])
def test_networks_take_an_empty_batch_and_refuse_other_shapes(network):
    model = network()
    logits = model(torch.zeros(0, 784))  # a process's share of a short last batch
    logits.sum().backward()
    assert logits.shape == (0, 10)
    assert all(p.grad.count_nonzero() == 0 for p in model.parameters())
    with pytest.raises(ValueError, match=r"784.*not \[2, 100\]"):
        model(torch.zeros(2, 100))
    with pytest.raises(ValueError, match="steps must be"):
        network(steps=0)


def test_gradients_have_the_strides_that_data_parallel_expects():
    model = SpikingConvNet()
    model(torch.rand(2, 784)).sum().backward()
    assert [name for name, p in model.named_parameters() if p.grad.stride() != p.stride()] == []


def test_shards_divide_a_batch(monkeypatch):
    batch, shards = Split(torch.zeros(5, 1), torch.arange(5)), []
    for rank in range(2):
        pretend_torchrun(monkeypatch, rank, 2)
        shards.append(ex.shard(batch).labels.tolist())
    assert shards == [[0, 2, 4], [1, 3]]


def test_torchrun_is_refused_where_it_cannot_work(monkeypatch, tmp_path, capsys):
    pretend_torchrun(monkeypatch, 0, 2)
    with pytest.raises(ValueError, match="--batch-size must be at least 2"):
        surrogate.Config(batch_size=1)
    assert cli.main(["perceptron", "--out", str(tmp_path)]) == 1
    assert "without torchrun" in capsys.readouterr().err


@pytest.mark.full
@pytest.mark.skipif(sys.platform == "win32", reason="keeps Gloo on a named loopback interface")
def test_two_processes_train_the_model_of_one(tmp_path, data):
    # Batches of 33, 33 and 1: the shares differ, and the last leaves one process with nothing.
    config = replace(SMALL, train_samples=67, batch_size=33)
    flags = ["--neurons", "32", "--train-samples", "67", "--batch-size", "33", "--threads", "1"]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
    torchrun += ["--rdzv-backend", "c10d", "--rdzv-endpoint", "127.0.0.1:0"]
    torchrun += ["--local-addr", "127.0.0.1"]
    done = subprocess.run(
        [*torchrun, surrogate.__file__, *flags, "--test-samples", "100", "--no-tensorboard"],
        cwd=tmp_path,
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("surrogate mlp on") == done.stdout.count("Results and figures") == 1
    (folder,) = (tmp_path / "runs").iterdir()
    metrics = json.loads((folder / "result.json").read_text())["metrics"]
    assert (metrics["processes"], metrics["train_samples"]) == (2, 67)

    alone = surrogate.train_and_score(config, replace(data, train=data.train[:67]), ex.Board())
    # A step moves a weight by about 1e-3; this allows only for the order of the sums.
    assert_close(ex.load_checkpoint(folder)["state"], alone.state, rtol=0, atol=2e-5)
