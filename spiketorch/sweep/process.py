"""Running a trial in a child process, which is kept for the next one.

Dask workers use this too: their threads would share torch's generator, and a crash would take the
worker down with the trial. They load this file alone, so it must import nothing of spiketorch.
"""

import contextlib
import json
import math
import os
import queue
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

import psutil

Job = dict[str, Any]
"""What all trials of a sweep share: `id`, `version`, `source`, `flags`, `directory`, `timeout`."""

# The pipes move aside before any import, so that nothing a recipe prints or reads touches them.
_BOOT = """
import os, sys
pipes = os.dup(0), os.dup(1)
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
os.dup2(2, 1)
from spiketorch.sweep.worker import serve
serve(*pipes, sys.argv[1])
"""
_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "MKL", "OPENBLAS")}
_LOG_ENCODING = "utf-8:backslashreplace"
_IDLE_SECONDS = 60.0
_GROWTH_BYTES = 1 << 30  # past this, a recipe leaks, and its process is replaced


def kill_with_descendants(pid: int) -> None:
    """`pid` leads a process group. Windows cannot end one as a whole."""
    with contextlib.suppress(OSError, psutil.Error):
        if hasattr(os, "killpg"):
            os.killpg(pid, signal.SIGKILL)
            return
        leader = psutil.Process(pid)
        for process in (*leader.children(recursive=True), leader):
            with contextlib.suppress(psutil.Error):
                process.kill()


class _Child:
    def __init__(self, job: Job) -> None:
        self.job = job
        self.ready = False
        self._first_memory: int | None = None
        self._scratch = Path(tempfile.mkdtemp(prefix="spiketorch-trial-"))
        path = os.pathsep.join(map(os.path.abspath, sys.path))
        settings = {"PYTHONPATH": path, "PYTHONHASHSEED": "0", "PYTHONIOENCODING": _LOG_ENCODING}
        self._log = (self._scratch / "log").open("a+b", buffering=0)
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _BOOT, self._scratch],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env=os.environ | _ONE_THREAD | settings,
            # Ctrl-C is for the sweep, which must not see trials fail by it.
            process_group=0,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),  # the same on Windows
        )
        self._replies: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        threading.Thread(target=self._listen, daemon=True).start()

    def ask(self, request: object, timeout: float | None = None) -> dict[str, Any]:
        """The reply, or a failure with `died` if the process ends first."""
        assert self._process.stdin is not None
        start = time.perf_counter()
        with contextlib.suppress(OSError, ValueError):  # it has ended, as the loop will find
            self._log.truncate(0)
            self._log.seek(0)  # On Windows the child writes at this place, not at the end.
            self._process.stdin.write(f"{json.dumps(request)}\n".encode())
            self._process.stdin.flush()
        while (status := self._process.poll()) is None:
            with contextlib.suppress(queue.Empty):
                return json.loads(self._replies.get(timeout=0.1))
            if time.perf_counter() - start > (timeout or math.inf):
                self.kill()
                return {"error": f"it ran past the --timeout of {timeout:g} s", "seconds": timeout}
        how = signal.strsignal(-status) if status < 0 else f"status {status}"
        self._log.seek(max(self._log.seek(0, os.SEEK_END) - 2000, 0))
        return {
            "died": True,
            "error": f"its process died ({how})",
            "details": self._log.read().decode(errors="replace"),
            "seconds": time.perf_counter() - start,
        }

    def is_fit(self) -> bool:
        try:
            process = psutil.Process(self._process.pid)
            # In a virtual environment on Windows, it only starts the real interpreter.
            helpers = process.children() if sys.platform == "win32" else []
            memory = sum(each.memory_info().rss for each in (process, *helpers))
        except psutil.Error:
            return False
        self._first_memory = self._first_memory or memory
        return self._process.poll() is None and memory < self._first_memory + _GROWTH_BYTES

    def kill(self) -> None:
        # Windows may have given the number of an ended process to a stranger.
        if hasattr(os, "killpg") or self._process.poll() is None:
            kill_with_descendants(self._process.pid)
        self._process.kill()
        self._process.wait()

    def close(self) -> None:
        assert self._process.stdin is not None
        self.kill()
        with contextlib.suppress(OSError):
            self._process.stdin.close()
        self._log.close()
        shutil.rmtree(self._scratch, ignore_errors=True)

    def _listen(self) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as lines:
            for line in lines:
                if line.endswith(b"\n"):
                    self._replies.put(line)


_lock = threading.Lock()
_busy: set[_Child] = set()
_idle: dict[_Child, threading.Timer] = {}
_stopped: set[str] = set()


def run_trial(job: Job, params: dict[str, Any]) -> dict[str, Any]:
    """The fields of a `Trial`, or `fatal` with the reason why no trial can run here."""
    # The first death may be the work of an earlier trial, or of someone else's signal.
    for _ in range(2):
        child = _borrow(job)
        if child is None:
            return {"fatal": "the sweep was stopped"}
        try:
            reply = {} if child.ready else child.ask(job)
            if not reply:
                child.ready = True
                reply = child.ask(params, job["timeout"])
        finally:
            _give_back(child)
        started = child.ready
        if not reply.pop("died", False):
            return reply
    if not started:
        return {"fatal": f"a worker cannot start: {reply['error']}\n{reply['details']}"}
    return reply


def stop(job_id: str) -> None:
    """End this job's processes, in mid-trial too."""
    with _lock:
        _stopped.add(job_id)
        for child in _busy:
            if child.job["id"] == job_id:
                child.kill()
        idle = [child for child in _idle if child.job["id"] == job_id]
    for child in idle:
        _retire(child)


def _borrow(job: Job) -> _Child | None:
    with _lock:
        if job["id"] in _stopped:
            return None
        child = next((child for child in _idle if child.job["id"] == job["id"]), None)
        if child:
            _idle.pop(child).cancel()
        child = child or _Child(job)
        _busy.add(child)
        return child


def _give_back(child: _Child) -> None:
    with _lock:
        _busy.remove(child)
        if child.ready and child.is_fit() and child.job["id"] not in _stopped:
            # A sweep that is killed cannot tell a Dask worker to stop.
            timer = _idle[child] = threading.Timer(_IDLE_SECONDS, _retire, [child])
            timer.daemon = True
            timer.start()
            return
    child.close()


def _retire(child: _Child) -> None:
    with _lock:
        timer = _idle.pop(child, None)
    if timer:
        timer.cancel()
        child.close()
