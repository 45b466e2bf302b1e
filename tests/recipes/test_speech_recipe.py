import csv
import json
import shutil

import h5py
import numpy as np
import pytest
import soundfile
import torch

from spiketorch import cli
from spiketorch import experiment as ex
from spiketorch.data import load_speech
from spiketorch.experiment.resume import Progress
from spiketorch.recipes import speech

QUICK = "--neurons 32 --batch-size 16 --threads 1 --train-samples"


def sweep(word, rate=8000, seconds=0.3, pitch=1.0):
    """The two words hold the same frequencies, in opposite order."""
    t = np.arange(round(rate * seconds)) / rate
    wave = np.sin(np.pi * t / seconds) * np.sin(2 * np.pi * pitch * (400 + 900 * t / seconds) * t)
    return 0.8 * (wave if word == "up" else wave[::-1])


@pytest.fixture(scope="module")
def words(tmp_path_factory):
    folder = tmp_path_factory.mktemp("words")
    for word in ("up", "down"):
        for speaker, pitch in (("al", 1.0), ("bo", 1.05)):
            for take in range(8):
                samples = sweep(word, seconds=0.2 + 0.02 * take, pitch=pitch)
                part = folder / ("test" if take % 3 == 1 else "train")
                part.mkdir(exist_ok=True)
                soundfile.write(part / f"{word}_{speaker}_{take}.wav", samples, 8000)
    return folder


def run(data, out, flags):
    return cli.main(["speech", "--data", str(data), "--out", str(out), *f"{QUICK} {flags}".split()])


def metrics(out):
    return json.loads((out / "result.json").read_text())["metrics"]


def weights(out):
    return ex.load_checkpoint(out)["state"]["model"]


@pytest.fixture(scope="module")
def trained(words, tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    assert run(words, out, "1200") == 0
    return out


def test_it_learns_the_order_of_sounds_and_leaves_its_files(trained):
    found = metrics(trained)
    assert found["accuracy"] == found["accuracy_new_speaker"] == 1
    assert (found["new_speaker"], found["new_speaker_samples"]) == ("bo", 16)
    assert found["train_ms_per_sample"] > 0
    assert {path.stem for path in trained.glob("*.png")} == {"confusion", "response"}
    assert any(trained.glob("events.out.*"))


def test_predict_takes_any_wav_and_reports_the_rest(trained, tmp_path, capsys):
    stereo = np.outer(np.pad(sweep("up", 44100), 99_999), [0.1, 0.2])
    soundfile.write(tmp_path / "a.WAV", stereo, 44100, "PCM_24", format="WAVEX")
    soundfile.write(tmp_path / "b.wav", sweep("down", 11025), 11025, "PCM_U8")
    soundfile.write(tmp_path / "c.wav", np.zeros(500), 8000)
    (tmp_path / "d.wav").write_text("text")
    capsys.readouterr()
    assert cli.main(["predict", str(trained), str(tmp_path)]) == 1
    rows = list(csv.DictReader(capsys.readouterr().out.splitlines()))
    assert [row["class"] for row in rows] == ["up", "down", "", ""]
    assert "silent" in rows[2]["note"]
    assert "not a WAV" in rows[3]["note"]
    assert cli.main(["predict", str(trained), str(trained)]) == 1
    assert "holds no WAV file" in capsys.readouterr().err


@pytest.mark.parametrize("delays", [False, pytest.param(True, marks=pytest.mark.full)])
def test_a_recording_gets_the_same_logits_alone_as_among_longer_ones(words, delays):
    inputs = load_speech(root=words).samples.inputs
    model = speech.Listener(speech.Config(neurons=16, delays=delays), 32, 2, 16.0).double()
    model.first[0].register_forward_pre_hook(lambda _, x: x[0].double())
    torch.optim.swa_utils.update_bn([inputs], model)
    alone = torch.cat([model.eval()(recording[None]) for recording in inputs])
    torch.testing.assert_close(model(inputs), alone)
    assert alone.std(0).min() > 0


def test_test_recordings_do_not_shape_the_model(words, tmp_path):
    other = shutil.copytree(words, tmp_path / "other")
    for file in (other / "test").iterdir():
        soundfile.write(file, np.random.default_rng(0).uniform(-1, 1, 6000), 8000)
    for name, data in (("a", words), ("b", other)):
        assert run(data, tmp_path / name, "64 --no-new-speaker --no-tensorboard") == 0
    torch.testing.assert_close(weights(tmp_path / "a"), weights(tmp_path / "b"), rtol=0, atol=0)
    assert metrics(tmp_path / "b")["accuracy"] <= 0.5


@pytest.mark.full
@pytest.mark.parametrize("saves", [2, 8])
def test_delays_learn_and_a_resumed_run_ends_alike(words, tmp_path, monkeypatch, saves):
    flags = "96 --delays --checkpoint-every 0 --no-tensorboard"
    assert run(words, tmp_path / "whole", flags) == 0
    save, done = Progress.save, []

    def save_and_stop(*args):
        done.append(save(*args))
        if len(done) == saves:
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "save", save_and_stop)
    assert run(words, tmp_path / "cut", flags) == 130
    assert run(words, tmp_path / "cut", f"{flags} --resume") == 0
    whole = weights(tmp_path / "whole")
    torch.testing.assert_close(weights(tmp_path / "cut"), whole, rtol=0, atol=0)
    torch.manual_seed(0)
    start = speech.Listener(speech.Config(neurons=32, delays=True), 32, 2, 16.0).second[0].delay
    assert 0 < (whole["second.0.delay"] - start).abs().mean() < 5


def test_it_learns_from_files_in_the_format_of_shd(tmp_path, capsys):
    random = np.random.default_rng(0)
    for part in ("train", "test"):
        with h5py.File(tmp_path / f"shd_{part}.h5", "w") as file:
            file["labels"] = np.arange(20) % 2
            times = file.create_dataset("spikes/times", (20,), h5py.vlen_dtype(np.float32))
            units = file.create_dataset("spikes/units", (20,), h5py.vlen_dtype(np.uint16))
            for k in range(20):
                times[k] = random.uniform(0, 0.3, 500 + k)
                units[k] = 300 * (k % 2) + random.integers(400, size=500 + k)
    assert run(tmp_path, tmp_path / "run", "320 --no-tensorboard") == 0
    assert metrics(tmp_path / "run")["accuracy"] == 1
    assert cli.main(["predict", str(tmp_path / "run"), str(tmp_path)]) == 1
    assert "speech on WAV files" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("0", "--train-samples must be positive"),
        ("9 --speaker cy", "choose from al, bo"),
        ("9 --speaker al --no-new-speaker", "contradict"),
        ("9 --dataset shd", "has no shd_train.h5"),
    ],
)
def test_a_mistake_gets_a_message_and_leaves_nothing(words, tmp_path, capsys, flags, message):
    try:
        status = run(words, tmp_path, flags)
    except SystemExit as stop:
        status = stop.code
    assert status in (1, 2)
    assert message in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_the_spoken_digits_reach_98_percent(tmp_path):
    found = speech.main(speech.Config(out=tmp_path))["metrics"]
    assert (found["test_samples"], found["new_speaker_samples"]) == (300, 500)
    assert found["accuracy"] >= 0.98
    assert found["accuracy_new_speaker"] >= 0.7
