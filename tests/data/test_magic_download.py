"""Finding and fetching magic04.data. The only servers are on loopback, started here."""

import gzip
import hashlib
import http.server
import socket
import sys
import threading

import pytest

from spiketorch import cli
from spiketorch.data import DataError, find_table, read_table
from spiketorch.data.tables import magic

PUBLISHED = "".join(f"{n}.5,{n % 3},{'gh'[n % 2]}\n" for n in range(12)).encode()


@pytest.fixture(autouse=True)
def offline(monkeypatch, tmp_path):
    """A tiny file is the published one, the cache is empty, and the address refuses."""
    monkeypatch.setattr(magic, "SHA256", hashlib.sha256(PUBLISHED).hexdigest())
    monkeypatch.setattr("platformdirs.user_cache_path", lambda _: tmp_path / "cache")
    monkeypatch.delenv("SPIKETORCH_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "*")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setattr(magic, "URL", f"http://127.0.0.1:{closed.getsockname()[1]}/magic")
        yield


@pytest.fixture
def answers(offline, monkeypatch):
    """The statuses and bodies that the server has yet to send."""
    waiting = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            status, body = waiting.pop(0)
            self.send_response(status)
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *args):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as httpd:
        threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(magic, "URL", f"http://127.0.0.1:{httpd.server_port}/magic")
        yield waiting
        httpd.shutdown()


def test_it_is_downloaded_once(answers, tmp_path):
    answers += [(200, PUBLISHED)] * 2
    assert find_table() == find_table() == tmp_path / "cache/data/magic04.data"
    assert len(answers) == 1
    assert read_table(find_table()).name == "MAGIC"


@pytest.mark.parametrize(
    ("status", "body", "cause"),
    [(200, PUBLISHED[:-9], "checksum"), (200, b"<html>", "checksum"), (404, b"", "Not Found")],
)
def test_a_bad_download_leaves_nothing(answers, tmp_path, status, body, cause):
    answers.append((status, body))
    with pytest.raises(DataError, match=cause):
        find_table(tmp_path)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.skipif(sys.platform == "win32", reason="protects a folder by its POSIX mode")
def test_a_read_only_folder_sends_it_to_the_cache(answers, tmp_path):
    answers.append((200, PUBLISHED))
    (tmp_path / "lab").mkdir(0o555)
    assert find_table(tmp_path / "lab") == tmp_path / "cache/data/magic04.data"


def test_with_no_network_the_command_says_what_to_put_where(tmp_path, capsys):
    assert cli.main(["magic", "--data", str(tmp_path), "--out", str(tmp_path / "run")]) == 1
    assert f"Fetch {magic.URL} and put it in {tmp_path}." in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


def test_a_packed_copy_is_found_through_the_environment(tmp_path, monkeypatch):
    (tmp_path / "magic04.data.gz").write_bytes(gzip.compress(PUBLISHED))
    monkeypatch.setenv("SPIKETORCH_DATA", str(tmp_path))
    assert read_table(find_table()).name == "MAGIC"


def test_an_altered_copy_is_not_called_magic(tmp_path):
    (tmp_path / "magic04.data").write_bytes(PUBLISHED + b"1.5,2,g\n")
    with pytest.warns(UserWarning, match="checksum is not the published"):
        assert read_table(find_table(tmp_path)).name == "magic04.data"


def test_a_mistyped_path_is_no_reason_to_download(answers, tmp_path):
    answers.append((200, PUBLISHED))
    with pytest.raises(DataError, match=r"tabel\.csv does not exist"):
        find_table(tmp_path / "tabel.csv")
    assert answers
