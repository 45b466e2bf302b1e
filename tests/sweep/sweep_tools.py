import json
import time
from pathlib import Path

import psutil

from spiketorch import cli

TOY = str(Path(__file__).with_name("sweep_toy.py"))
GRID = ["--over", "x=0..3:4", "n=1..3"]


def sweep(*args):
    try:
        return cli.main(["sweep", *map(str, args)])
    except SystemExit as stop:
        return stop.code


def lines(path):
    text = path.read_text() if path.exists() else ""
    return [json.loads(line) for line in text.split("\n")[:-1]]


def trials(folder):
    return lines(folder / "trials.jsonl")


def results(folder):
    """Each complete trial's metrics, by its x and n."""
    complete = [trial for trial in trials(folder) if not trial["error"]]
    return {(t["params"]["x"], t["params"]["n"]): t["metrics"] for t in complete}


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
