"""What a recipe's default TensorBoard logging and saving of progress cost, against neither.

Each run is a fresh process, timed from the recipe's flags to its result: importing TensorBoard
counts, and importing torch does not. Both kinds of run draw the figures and save the final model.
"""

import argparse
import importlib
import json
import shlex
import sys
import tempfile
import time
import zlib
from contextlib import ExitStack, redirect_stdout
from pathlib import Path
from statistics import median
from typing import Any
from unittest import mock

from common import positive, print_table, run_json, spread

COMMANDS = ["diehl-cook", "surrogate", "perceptron", "ei-balance --task mnist --whole-image"]


def timed_run(command: str, logs: bool) -> dict[str, Any]:
    """Seconds, what was written on the way, and a digest of what was learned."""
    from spiketorch import experiment as ex
    from spiketorch.experiment.resume import Progress

    name, *flags = shlex.split(command)
    recipe = importlib.import_module(f"spiketorch.recipes.{name.replace('-', '_')}")
    with ExitStack() as stack:
        out = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=".")))
        stack.enter_context(redirect_stdout(sys.stderr))
        # No flag turns saving off: a long loop saves as it ends, whatever the interval.
        save = Progress.save if logs else None
        saves = stack.enter_context(
            mock.patch.object(Progress, "save", autospec=True, side_effect=save)
        )
        flags += ["--out", str(out)] + ([] if logs else ["--no-tensorboard"])
        start = time.perf_counter()
        status = ex.launch(recipe.main, flags)
        wall = time.perf_counter() - start
        if status:
            sys.exit(status)
        saved = (out / "checkpoint.pt").exists()
        return {
            "wall": wall,
            "saves": saves.call_count,
            "events": sum(file.stat().st_size for file in out.rglob("events.out.*")),
            "learned": digest(ex.load_checkpoint(out)["state"]) if saved else None,
        }


def digest(tree: Any) -> list[int]:
    """A checksum of each tensor in nested dicts."""
    if isinstance(tree, dict):
        return [checksum for value in tree.values() for checksum in digest(value)]
    return [zlib.crc32(tree.numpy().tobytes())] if hasattr(tree, "numpy") else []


def start_process(command: str, logs: bool) -> dict[str, Any]:
    return run_json([sys.executable, __file__, "--child", "default" if logs else "none", command])


def measure(command: str, pairs: int) -> list[object]:
    start_process(command, logs=True)  # fills the kernel cache
    runs: dict[bool, list[dict[str, Any]]] = {False: [], True: []}
    for pair in range(pairs):
        # Alternating the order cancels a drift in the machine's speed.
        for logs in (False, True) if pair % 2 else (True, False):
            runs[logs].append(start_process(command, logs))
    bare, logged = runs[False], runs[True]
    if any(run["events"] for run in bare) or not all(run["events"] for run in logged):
        sys.exit(f"{command}: only the default runs should write events, and all of them.")
    if any(run["learned"] != bare[0]["learned"] for run in bare + logged):
        sys.exit(f"{command}: the runs saved different models.")
    walls = [[run["wall"] for run in kind] for kind in (bare, logged)]
    added = f"{median(walls[1]) - median(walls[0]):+.1f}"
    return [f"`{command}`", *(spread(each, 1) for each in walls), added, logged[0]["saves"]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commands", nargs="*", default=COMMANDS, help="a recipe and flags, quoted")
    parser.add_argument("--repeats", type=positive, default=3, help="pairs of runs")
    parser.add_argument("--child", choices=["default", "none"], help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child:
        print(json.dumps(timed_run(args.commands[0], logs=args.child == "default")))
        return
    header = ["Recipe", "Neither (s)", "Default (s)", "Added (s)", "Saves"]
    print_table(header, [measure(command, args.repeats) for command in args.commands])


if __name__ == "__main__":
    main()
