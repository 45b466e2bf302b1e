import gzip
import hashlib
import http.server
import socket
import struct
import sys
import threading
from dataclasses import replace

import pytest
import torch

from spiketorch.data import DataError, Split, download, load, mnist
from spiketorch.data.splits import stratified


def idx(values):
    header = bytes([0, 0, 8, values.ndim]) + struct.pack(f">{values.ndim}I", *values.shape)
    return header + values.to(torch.uint8).numpy().tobytes()


def fake_files(seed):
    generator = torch.Generator().manual_seed(seed)
    arrays = []
    for n in (60, 20):
        arrays.append(torch.randint(256, (n, 28, 28), generator=generator))
        arrays.append(torch.randperm(n, generator=generator) % 10)
    return dict(zip(mnist.FILES, map(idx, arrays), strict=True))


PUBLISHED = {"mnist": fake_files(1), "fashion-mnist": fake_files(2)}
IMAGES, LABELS = mnist.FILES[:2]


def put(folder, files, packed=True):
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        if packed:
            (folder / f"{name}.gz").write_bytes(gzip.compress(content))
        else:
            (folder / name).write_bytes(content)
    return folder


def set_mirrors(*mirrors):
    for name, source in mnist.SOURCES.items():
        mnist.SOURCES[name] = replace(source, mirrors=mirrors)


@pytest.fixture(autouse=True)
def small_world(monkeypatch, tmp_path):
    """Tiny files are the published ones, the cache is empty, and the only mirror refuses."""
    sources = {
        name: replace(
            mnist.SOURCES[name], md5=tuple(hashlib.md5(c).hexdigest() for c in files.values())
        )
        for name, files in PUBLISHED.items()
    }
    monkeypatch.setattr(mnist, "SOURCES", sources)
    monkeypatch.setattr("platformdirs.user_cache_path", lambda _: tmp_path / "cache")
    monkeypatch.delenv("SPIKETORCH_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "*")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        set_mirrors(f"http://127.0.0.1:{closed.getsockname()[1]}/")
        yield


@pytest.fixture
def server(tmp_path):
    """The address of a loopback server for tmp_path/"served"."""

    class Handler(http.server.SimpleHTTPRequestHandler):
        def __init__(self, *args):
            super().__init__(*args, directory=tmp_path / "served")

        def log_message(self, *args):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as httpd:
        threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{httpd.server_port}"
        httpd.shutdown()


def rows(split):
    return {bytes(row) for row in split.inputs.numpy()}


@pytest.mark.parametrize("packed", [True, False])
@pytest.mark.parametrize("layout", ["MNIST/raw", "raw", "."])
def test_reads_in_place_from_a_read_only_folder(tmp_path, layout, packed):
    folder = put(tmp_path / "data" / layout, PUBLISHED["mnist"], packed)
    folder.chmod(0o555)
    before = sorted(tmp_path.rglob("*"))
    data = load("mnist", tmp_path / "data")
    assert sorted(tmp_path.rglob("*")) == before
    assert data.train.inputs.shape == (60, 784)
    assert idx(data.test.inputs.reshape(20, 28, 28)) == PUBLISHED["mnist"][mnist.FILES[2]]
    assert idx(data.test.labels) == PUBLISHED["mnist"][mnist.FILES[3]]


def test_the_environment_names_the_default_folder(tmp_path, monkeypatch):
    put(tmp_path / "lab/FashionMNIST/raw", PUBLISHED["fashion-mnist"])
    monkeypatch.setenv("SPIKETORCH_DATA", str(tmp_path / "lab"))
    assert load("fashion-mnist").classes[1] == "trouser"


@pytest.mark.parametrize(
    ("file", "damage", "message"),
    [
        (IMAGES, lambda c: gzip.compress(c)[:-100], "truncated"),
        (IMAGES, lambda c: gzip.compress(c[:-1]), "truncated"),
        (IMAGES, lambda c: b"", "truncated"),
        (IMAGES, lambda c: c + b"0", "too long"),
        (IMAGES, lambda c: gzip.compress(c)[:-8] + bytes(8), "damaged"),
        (IMAGES, lambda c: b"<html>Please sign in</html>", "not an IDX file"),
        (IMAGES, lambda c: idx(torch.zeros(60, 14, 14)), "shape"),
        (LABELS, lambda c: c[:-1] + bytes([12]), "label 12"),
    ],
)
def test_a_damaged_file_is_named_with_the_remedy(tmp_path, file, damage, message):
    put(tmp_path, PUBLISHED["mnist"])
    (tmp_path / f"{file}.gz").write_bytes(damage(PUBLISHED["mnist"][file]))
    with pytest.raises(DataError, match=f"{file}.gz: .*{message}.*delete it"):
        load("mnist", tmp_path)


@pytest.mark.parametrize("layout", ["FashionMNIST/raw", "."])
@pytest.mark.parametrize("present", [1, 4])
def test_mnist_never_stands_in_for_fashion(tmp_path, layout, present):
    put(tmp_path / layout, dict(list(PUBLISHED["mnist"].items())[:present]))
    with pytest.raises(DataError, match=r"holds mnist's .* not fashion-mnist's"):
        load("fashion-mnist", tmp_path)


def test_a_neighbouring_data_set_is_not_used(tmp_path):
    put(tmp_path / "MNIST/raw", PUBLISHED["mnist"])
    with pytest.raises(DataError, match=r"fashion-mnist is not in .*FashionMNIST"):
        load("fashion-mnist", tmp_path)


def test_unknown_content_is_read_with_a_warning(tmp_path):
    put(tmp_path, PUBLISHED["mnist"] | {IMAGES: fake_files(3)[IMAGES]})
    with pytest.warns(UserWarning, match="not the published mnist"):
        assert len(load("mnist", tmp_path).train) == 60


@pytest.mark.filterwarnings("ignore:.*not the published")
def test_images_and_labels_must_pair_up(tmp_path):
    put(tmp_path, PUBLISHED["mnist"] | {LABELS: idx(torch.zeros(59))})
    with pytest.raises(DataError, match=r"60 images but .* 59 labels"):
        load("mnist", tmp_path)


def test_offline_says_which_files_go_where(tmp_path):
    with pytest.raises(DataError) as error:
        load("mnist", tmp_path / "data")
    for part in (str(tmp_path / "data/MNIST/raw"), *(f"{file}.gz" for file in mnist.FILES)):
        assert part in str(error.value)
    assert list(tmp_path.iterdir()) == []


def test_a_silent_server_times_out(tmp_path, monkeypatch):
    monkeypatch.setattr(download, "TIMEOUT", 0.05)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        set_mirrors(f"http://127.0.0.1:{silent.getsockname()[1]}/")
        with pytest.raises(DataError, match="timed out"):
            load("mnist", tmp_path)


def test_download_moves_on_from_bad_mirrors(tmp_path, server):
    put(tmp_path / "served/wrong", PUBLISHED["fashion-mnist"])
    put(tmp_path / "served/right", PUBLISHED["mnist"])
    set_mirrors(f"{server}/absent/", f"{server}/wrong/", f"{server}/right/")
    assert len(load("mnist", tmp_path / "data").train) == 60
    saved = {p.stem: gzip.decompress(p.read_bytes()) for p in tmp_path.glob("data/MNIST/raw/*")}
    assert saved == PUBLISHED["mnist"]


def test_a_download_with_a_wrong_checksum_is_not_kept(tmp_path, server):
    put(tmp_path / "served", PUBLISHED["fashion-mnist"])
    set_mirrors(f"{server}/")
    with pytest.raises(DataError, match="checksum"):
        load("mnist", tmp_path / "data")
    assert not (tmp_path / "data").exists()


@pytest.mark.skipif(sys.platform == "win32", reason="protects a folder by its POSIX mode")
def test_a_read_only_root_sends_the_download_to_the_cache(tmp_path, server):
    put(tmp_path / "served", PUBLISHED["mnist"])
    set_mirrors(f"{server}/")
    (tmp_path / "lab").mkdir(0o555)
    load("mnist", tmp_path / "lab")
    assert list((tmp_path / "lab").iterdir()) == []
    set_mirrors()
    assert len(load("mnist", tmp_path / "lab").train) == 60


def test_mnist_5k_is_stratified_and_disjoint_with_one_test_part():
    data, other = load(validation=0.125, seed=1), load(validation=0.125, seed=2)
    for split, each in [(data.train, 350), (data.validation, 50), (data.test, 100)]:
        assert split.labels.bincount().tolist() == [each] * 10
    assert data.train[:500].labels.bincount().tolist() == [50] * 10
    assert len(rows(data.train) | rows(data.validation) | rows(data.test)) == 5000
    assert torch.equal(data.test.inputs, other.test.inputs)
    assert rows(data.validation) != rows(other.validation)


def test_mnist_5k_says_that_it_ignores_a_folder(tmp_path):
    with pytest.warns(UserWarning, match="is not read"):
        load("mnist-5k", tmp_path)


def test_every_prefix_keeps_unequal_class_shares():
    split = Split(torch.arange(100)[:, None], (torch.arange(100) < 20).long())
    ordered = stratified(split, seed=0)
    assert torch.equal(ordered.labels, (ordered.inputs[:, 0] < 20).long())
    assert (ordered.labels.cumsum(0) - 0.2 * torch.arange(1, 101)).abs().max() < 1
    assert torch.equal(ordered.inputs, stratified(split, seed=0).inputs)


@pytest.mark.parametrize("arguments", [{"name": "cifar"}, {"validation": 1.0}])
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(ValueError, match=r"cifar|validation"):
        load(**arguments)
