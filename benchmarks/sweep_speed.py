"""Time the spiking preset of `spiketorch sweep magic`: whole, and on one worker against two.

    python benchmarks/sweep_speed.py whole      # 1,500 sets, two workers, an empty kernel cache
    python benchmarks/sweep_speed.py scaling    # a random part of them, a warm cache

Times are those of the whole command, from starting Python to the last figure.
"""

import argparse
import json
import os
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from common import positive, print_table

from spiketorch.recipes.magic import SWEEPS

# The magic recipe, which also notes each kernel that any process compiles.
COUNTING_RECIPE = """
import os
from spiketorch.recipes.magic import Config, evaluate, main
from spiketorch_kernels.cpu import native

def counted(source, dtype, symbol, compile=native._compile):
    with open(os.environ["COMPILED"], "a") as log:
        print(symbol, file=log)
    return compile(source, dtype, symbol)

native._compile = counted
"""


def sweep(scratch: Path, out: Path, *flags: object) -> dict[str, Any]:
    recipe, log = scratch / "counting_magic.py", scratch / "compiled"
    recipe.write_text(COUNTING_RECIPE)
    log.write_text("")
    command = [sys.executable, "-m", "spiketorch", "sweep", recipe, "--no-rehearsal", "--out", out]
    command += [*shlex.split(SWEEPS["spiking"]), *map(str, flags)]
    environment = os.environ | {"SPIKETORCH_CACHE": str(scratch / "cache"), "COMPILED": str(log)}
    start = time.perf_counter()
    if subprocess.run(command, env=environment, stdout=subprocess.DEVNULL).returncode:
        sys.exit("The sweep failed; its error is above.")
    seconds = time.perf_counter() - start
    trials = [json.loads(line) for line in (out / "trials.jsonl").read_text().splitlines()]
    if any(trial["error"] for trial in trials):
        sys.exit("Some trials failed, so the time means nothing.")
    return {
        "seconds": seconds,
        "in trials": sum(trial["seconds"] for trial in trials),
        "compiled": log.read_text().split(),
        "results": {
            trial["number"]: {k: v for k, v in trial["metrics"].items() if "_ms_" not in k}
            for trial in trials
        },
    }


def whole(scratch: Path, out: Path) -> None:
    run = sweep(scratch, out, "--workers", 2)
    sets, compiled = len(run["results"]), run["compiled"]
    times = f"{run['seconds']:.0f}", f"{run['in trials'] / sets:.3f}"
    print_table(
        ["Sets", "Seconds", "Seconds a trial", "Kernels", "Compilations"],
        [[sets, *times, len(set(compiled)), len(compiled)]],
    )
    if len(compiled) != len(set(compiled)):
        sys.exit("A kernel was compiled more than once.")


def scaling(scratch: Path, sets: int) -> None:
    part = ["--search", "random", "--trials"]
    sweep(scratch, scratch / "warm", *part, 1)
    one, two = (sweep(scratch, scratch / str(n), *part, sets, "--workers", n) for n in (1, 2))
    print_table(
        ["Workers", "Sets", "Seconds", "Seconds a trial"],
        [
            [n, len(run["results"]), f"{run['seconds']:.1f}", f"{run['in trials'] / sets:.3f}"]
            for n, run in ((1, one), (2, two))
        ],
    )
    if one["results"] != two["results"]:
        sys.exit("One worker and two gave different results.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("part", choices=["whole", "scaling"])
    parser.add_argument("--sets", type=positive, default=500, help="for scaling; at most 1,500")
    parser.add_argument("--out", type=Path, help="keep the whole sweep's folder here")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        if args.part == "whole":
            whole(scratch, args.out or scratch / "whole")
        else:
            scaling(scratch, min(args.sets, 1500))


if __name__ == "__main__":
    main()
