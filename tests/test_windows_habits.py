"""What Windows does otherwise, imitated wherever the tests run."""

import ast
import errno
import io
import os
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from spiketorch import experiment as ex
from spiketorch.data import atomic, folders
from spiketorch.experiment.launching import status_of
from spiketorch.experiment.plain_text import as_typed
from spiketorch.sweep.process import kill_with_descendants

ROOT = Path(__file__).parent.parent


def refusal():
    error = PermissionError(errno.EACCES, "Access is denied")
    error.winerror = 5
    return error


@pytest.mark.parametrize("finishes", [True, False])
def test_a_run_frees_its_folder_where_no_open_file_can_be_deleted(finishes, tmp_path, monkeypatch):
    import filelock

    locks, make, unlink = [], filelock.FileLock, Path.unlink

    def unlink_unless_held(path, missing_ok=False):
        if path.name == ".lock" and locks[-1].is_locked:
            raise refusal()
        unlink(path, missing_ok)

    monkeypatch.setattr(filelock, "FileLock", lambda path: locks.append(make(path)) or locks[-1])
    monkeypatch.setattr(Path, "unlink", unlink_unless_held)
    with ex.Run("demo", ex.RunConfig(out=tmp_path)) as run:
        if finishes:
            run.finish({"accuracy": 0.5}, backend="cpu")
    assert not locks[-1].is_locked
    assert sorted(os.listdir(tmp_path)) == ["config.json", "result.json"] * finishes


@pytest.mark.parametrize("is_closed_soon", [True, False])
def test_a_file_that_another_program_has_open_is_waited_for(is_closed_soon, tmp_path, monkeypatch):
    pauses, replace = [], Path.replace

    def replace_once_closed(source, target):
        if len(pauses) < 3 or not is_closed_soon:
            raise refusal()
        replace(source, target)

    monkeypatch.setattr(atomic.time, "sleep", pauses.append)
    monkeypatch.setattr(Path, "replace", replace_once_closed)
    (path := tmp_path / "trials.csv").write_bytes(b"old")
    if is_closed_soon:
        atomic.write_atomically(path, b"new")
    else:
        with pytest.raises(OSError, match=r"trials\.csv.*close any program that has it open"):
            atomic.write_atomically(path, b"new")
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [
        b"new" if is_closed_soon else b"old"
    ]


def test_a_folder_that_only_looks_writable_is_not(tmp_path, monkeypatch):
    def refuse(_path):
        raise refusal()

    assert folders.writable(tmp_path / "new")
    assert os.listdir(tmp_path) == []
    monkeypatch.setattr(Path, "touch", refuse)
    assert not folders.writable(tmp_path / "new")


def test_a_recipe_may_print_what_a_pipe_cannot_encode(monkeypatch):
    pipe = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", pipe)
    assert status_of(lambda: print("τ é", end="")) == 0
    assert pipe.buffer.getvalue() == b"\\u03c4 \xe9"


@pytest.mark.parametrize(
    ("system", "typed"), [("win32", r'runs\a "my runs\b"'), ("darwin", r"'runs\a' 'my runs\b'")]
)
def test_a_suggested_command_suits_the_shell(system, typed, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", system)
        found = as_typed(r"runs\a", r"my runs\b")
    assert found == typed


def test_a_trials_children_end_with_it_where_there_are_no_process_groups(monkeypatch):
    monkeypatch.delattr(os, "killpg", raising=False)
    child = "import os, time; print(os.getpid(), flush=True); time.sleep(600)"
    parent = "import subprocess, sys; subprocess.run([sys.executable, '-c', sys.argv[1]])"
    with subprocess.Popen([sys.executable, "-c", parent, child], stdout=subprocess.PIPE) as trial:
        grandchild = psutil.Process(int(trial.stdout.readline()))
        try:
            kill_with_descendants(trial.pid)
            trial.communicate(timeout=60)  # The pipe stays open for as long as either lives.
            assert trial.returncode != 0
        except subprocess.TimeoutExpired:
            grandchild.kill()
            raise


def lacks_an_encoding(call):
    name = getattr(call.func, "attr", getattr(call.func, "id", ""))
    if any(keyword.arg == "encoding" for keyword in call.keywords):
        return False
    if name in ("read_text", "write_text"):
        return len(call.args) <= (name == "write_text")
    if name != "open" or ast.unparse(call.func) in ("os.open", "Image.open", "gzip.open"):
        return False
    modes = call.args[isinstance(call.func, ast.Name) :][:1]
    return not any("b" in str(getattr(mode, "value", "")) for mode in modes)


def test_no_shipped_code_leaves_a_text_files_encoding_to_the_system():
    """Ruff's rule for this sees only the paths whose type it can tell."""
    wrong = ["open(p)", "open(p, 'w')", "p.open()", "p.read_text()", "p.write_text(text)"]
    assert all(lacks_an_encoding(ast.parse(text, mode="eval").body) for text in wrong)
    roots = ("spiketorch", "kernels/spiketorch_kernels", "recipes", "docs/hooks")
    files = [
        *ROOT.glob("*.py"),
        *(file for each in roots for file in (ROOT / each).rglob("*.py")),
    ]
    found = [
        f"{file}:{node.lineno}"
        for file in files
        if b"open(" in (source := file.read_bytes()) or b"_text(" in source
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Call) and lacks_an_encoding(node)
    ]
    assert found == []
