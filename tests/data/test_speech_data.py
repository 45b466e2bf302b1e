import http.server
import io
import os
import subprocess
import sys
import threading
import zipfile

import h5py
import numpy as np
import pytest
import soundfile
import torch

from spiketorch.data import DataError, fsdd, load_speech
from spiketorch.data.spectrogram import Spectrogram

prepare = Spectrogram().prepare


def chirp(rate=8000, seconds=0.4):
    """From 400 to 2,800 Hz, fading in and out."""
    t = np.arange(round(rate * seconds)) / rate
    return 0.8 * np.sin(np.pi * t / seconds) * np.sin(2 * np.pi * (400 + 1200 * t / seconds) * t)


def write(path, samples=None, rate=8000, subtype="PCM_16", format="WAV", **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    samples = chirp(rate) if samples is None else samples
    soundfile.write(path, samples, rate, subtype, format=format, **options)
    return path


def folder_of(root, names):
    for name in names.split():
        write(root / name)
    return root


def distance(first, second):
    return (first.float() - second.float()).abs().max()


@pytest.mark.parametrize(
    ("rate", "subtype", "gains", "options"),
    [
        (8000, "PCM_U8", [1], {}),
        (11025, "PCM_16", [1, -1], {}),
        (44100, "PCM_24", [0, 0.01], {}),
        (44101, "PCM_32", [1], {"endian": "BIG"}),
        (48000, "FLOAT", [30000], {}),
        (16000, "DOUBLE", [1e-200], {"format": "RF64"}),
        (96000, "PCM_24", [1] * 6, {"format": "WAVEX"}),
        (22050, "FLOAT", [1, 1], {"format": "WAVEX"}),
    ],
)
def test_levels_do_not_depend_on_how_a_sound_is_stored(tmp_path, rate, subtype, gains, options):
    expected, _ = prepare(write(tmp_path / "plain.wav"))
    samples = np.outer(chirp(rate), gains)
    levels, note = prepare(write(tmp_path / "other.wav", samples, rate, subtype, **options))
    assert (distance(levels, expected) <= 12, note) == (True, "")
    backwards, _ = prepare(write(tmp_path / "backwards.wav", chirp()[::-1]))
    assert distance(backwards, expected) > 200


def test_a_tone_lies_in_its_mel_band_and_a_tenth_of_it_20_db_lower(tmp_path):
    low, high = 2595 * np.log10(1 + np.array([100, 3600]) / 700)
    hertz = 700 * (10 ** (np.linspace(low, high, 34)[1 + 20] / 2595) - 1)
    tone = np.sin(2 * np.pi * hertz * np.arange(2048) / 8000)
    levels, _ = prepare(write(tmp_path / "a.wav", np.concatenate([0.9 * tone, 0.09 * tone])))
    assert levels[8].argmax() == 20
    assert levels[[8, 24, 40], 20].tolist() == [255, 255 * 30 // 50, 0]


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_word_is_found_in_a_long_file(tmp_path, noise):
    expected, _ = prepare(write(tmp_path / "short.wav"))
    long = np.pad(chirp(), 128 * 3000)
    long[5000:5400] += 0.2 * chirp(seconds=0.05)
    long += 0.1 + noise * np.random.default_rng(0).standard_normal(len(long))
    levels, note = prepare(write(tmp_path / "long.wav", long))
    assert "loudest" in note
    assert abs(int(levels.any(1).sum()) - int(expected.any(1).sum())) <= 2
    assert distance(levels[3:20].argmax(1), expected[3:20].argmax(1)) <= 2


def test_silence_a_click_and_a_cut_file(tmp_path):
    for subtype in ("PCM_U8", "PCM_16"):
        levels, note = prepare(write(tmp_path / "a.wav", np.zeros(999), 44100, subtype))
        assert (levels.any(), note) == (False, "it is silent")
    assert prepare(write(tmp_path / "a.wav", [0.5, -0.5, 0.2]))[0].any(1).sum() == 1
    path = write(tmp_path / "a.wav")
    path.write_bytes(path.read_bytes()[:4000])
    assert "shorter than its header" in prepare(path)[1]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(b""), "it is empty"),
        (lambda path: write(path, format="FLAC"), "not a WAV file"),
        (lambda path: path.write_bytes(write(path).read_bytes()[:30]), "damaged"),
        (lambda path: write(path, subtype="ULAW"), "MULAW.*as PCM"),
        (lambda path: write(path, np.zeros(0)), "no samples"),
        (lambda path: write(path, [0.1, np.nan], subtype="FLOAT"), "NaN"),
        (lambda path: write(path, [0.1, 0.2], rate=1), "rate of 1 Hz"),
        (getattr(os, "mkfifo", os.mkdir), "not a regular file"),
    ],
)
def test_an_unusable_file_says_why(tmp_path, spoil, message):
    spoil(tmp_path / "a.wav")
    with pytest.raises(ValueError, match=message):
        prepare(tmp_path / "a.wav")


@pytest.mark.parametrize(
    ("names", "speakers"),
    [
        ("no/a.wav no/deep/b.WAV yes/a.Wav yes/b.wav .git/x.wav no/._a.wav", ""),
        ("no_1.wav No_b.wav yes_1.wav yes_2.WAV", ""),
        ("all/no-a.wav all/no1.wav all/yes(2).wav all/yes.wav", ""),
        ("no_al_0.wav no_bo_0.wav yes_al_0.wav yes_bo_0.wav", "al bo al bo"),
        ("al/no_al_0.wav al/yes_al_0.wav bo/no_bo_0.wav bo/yes_bo_0.wav", "al al bo bo"),
        ("train/no/a.wav train/yes/a.wav Test/no/a.wav Test/yes/a.wav", ""),
    ],
)
def test_classes_come_from_folders_or_names(tmp_path, names, speakers):
    found = load_speech(root=folder_of(tmp_path, names))
    data = found.split()
    assert (found.classes, found.speakers) == (("no", "yes"), tuple(speakers.split()))
    assert sorted(data.train.labels.tolist()) == sorted(data.test.labels.tolist()) == [0, 1]


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("", "holds no WAV file"),
        ("rec1.wav rec2.wav", "only the class 'rec'"),
        ("a_1.wav a_2.wav b_1.wav", "'b' has one usable recording"),
        ("a/1.wav a/2.wav b_1.wav", "both in sub-folders and beside"),
        ("train/a/1.wav test/a/1.wav test/b/1.wav test/b/2.wav", "'b' has test recordings only"),
        ("train/a/1.wav test/a/1.wav valid/a/1.wav", "valid lies beside"),
    ],
)
def test_a_folder_that_makes_no_classes_is_refused(tmp_path, names, message):
    with pytest.raises(DataError, match=message):
        load_speech(root=folder_of(tmp_path, names))


def test_damaged_and_silent_files_are_skipped_with_a_warning(tmp_path):
    folder_of(tmp_path, "a_1.wav a_2.wav b_1.wav b_2.wav")
    (tmp_path / "a_3.wav").write_text("text")
    write(tmp_path / "b_3.wav", np.zeros(99))
    with pytest.warns(UserWarning, match="skipped 2 of 6 .*a_3.wav: it is not a WAV"):
        assert len(load_speech(root=tmp_path).samples) == 4


@pytest.fixture
def digits(monkeypatch, tmp_path):
    """A small stand-in for the published archive, on a local server."""
    names = [
        f"{d}_{s}_{take}.wav" for d in (0, 1) for s in ("jackson", "theo") for take in range(8)
    ]
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as packed:
        for k, name in enumerate(names):
            file = write(tmp_path / "source" / name, chirp(seconds=0.2 + 0.01 * k))
            packed.write(file, f"digits-1.0/recordings/{name}")
    served = {"content": archive.getvalue()}

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(served["content"])

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(fsdd, "URL", f"http://127.0.0.1:{server.server_port}/digits.zip")
        monkeypatch.setattr(fsdd, "FILES", frozenset(names))
        monkeypatch.setattr(fsdd, "cache_folder", lambda: tmp_path / "cache")
        yield served
        server.shutdown()


@pytest.mark.skipif(sys.platform == "win32", reason="protects a folder by its POSIX mode")
def test_the_digits_are_fetched_once_and_not_into_a_read_only_folder(tmp_path, digits):
    (shared := tmp_path / "shared").mkdir(mode=0o555)
    found = load_speech("fsdd", shared)
    assert (found.name, list(shared.iterdir())) == ("fsdd", [])
    assert found.is_test.tolist() == 4 * (5 * [True] + 3 * [False])
    digits["content"] = b""
    assert torch.equal(load_speech("fsdd", shared).samples.inputs, found.samples.inputs)


def test_a_failed_download_says_what_to_put_where_and_leaves_nothing(tmp_path, digits):
    digits["content"] = digits["content"][:-100]
    with pytest.raises(DataError, match=r"Fetch http.* and unpack it in .*home"):
        load_speech("fsdd", tmp_path / "home")
    assert list((tmp_path / "home").iterdir()) == []


@pytest.mark.parametrize(
    ("options", "sizes"),
    [
        ({}, [12, 0, 20]),
        ({"validation": True}, [10, 2, 20]),
        ({"leave_out": "theo"}, [6, 0, 16]),
        ({"leave_out": "theo", "validation": True}, [6, 6, 10]),
    ],
)
def test_parts_share_no_recording(tmp_path, digits, options, sizes):
    found = load_speech(root=tmp_path / "source")
    data = found.split(**options)

    def keys(split):
        return {sample.numpy().tobytes() for sample in split.inputs}

    parts = [keys(part) for part in (data.train, data.validation, data.test)]
    assert [len(part) for part in parts] == sizes
    assert len(set.union(*parts)) == sum(sizes)
    assert not (parts[0] | parts[1]) & keys(found.samples[found.is_test])
    theo = keys(found.samples[torch.tensor([name == "theo" for name in found.speakers])])
    assert bool(parts[0] & theo) == ("leave_out" not in options)


def write_shd(folder, times=(0.0, 0.015, 0.5, 2.0), units=(0, 4, 699, 3)):
    for part in ("train", "test"):
        with h5py.File(folder / f"shd_{part}.h5", "w") as file:
            for key, values, kind in (("times", times, "f2"), ("units", units, "u2")):
                rows = file.create_dataset(f"spikes/{key}", (3,), h5py.vlen_dtype(np.dtype(kind)))
                rows[0], rows[1] = np.array(values, kind), np.array(values[:1], kind)
            file["labels"], file["extra/speaker"] = np.uint16([1, 0, 1]), np.uint16([3, 3, 7])
            file["extra/keys"] = np.array([b"null", "fünf".encode()])


def test_shd_is_binned(tmp_path):
    write_shd(tmp_path)
    found = load_speech(root=tmp_path)
    counts = found.samples.inputs
    assert (found.name, found.classes, found.dt) == ("shd", ("null", "fünf"), 16)
    assert (found.speakers, found.is_test.sum()) == (2 * ("3", "3", "7"), 3)
    assert (counts[0, 0, 0], counts[0, 31, 139]) == (2, 1)
    assert counts.sum((1, 2)).tolist() == 2 * [3, 1, 0]


def test_shd_that_is_absent_or_wrong_says_what_to_do(tmp_path, monkeypatch):
    with pytest.raises(DataError, match=r"SHD has no shd_train.h5 or shd_test.h5.\nFetch https"):
        load_speech("shd", tmp_path)
    for wrong, message in ({"units": (0, 1, 2, 700)}, "0 to 699"), ({"times": [9] * 4}, "seconds"):
        write_shd(tmp_path, **wrong)
        with pytest.raises(DataError, match=message):
            load_speech("shd", tmp_path)
    (tmp_path / "shd_train.h5").write_text("text")
    with pytest.raises(DataError, match=r"cannot read .*shd_train.h5 as SHD"):
        load_speech("shd", tmp_path)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(DataError, match=r"spiketorch\[shd\]"):
        load_speech("shd", tmp_path)


@pytest.mark.full
def test_importing_loads_no_reader():
    code = "import sys, spiketorch.data; assert not {'h5py', 'scipy.io'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
