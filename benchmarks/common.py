"""What the benchmarks share: fresh processes, peers' interpreters and Markdown tables."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

PEERS = Path(__file__).parent / "peers"
BRIAN2_BUILDS = ["default", "tuned"]
ONE_THREAD = {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def run_json(command: Sequence[str | Path], env: Mapping[str, str] | None = None) -> Any:
    """Run a command, with `env` added to the environment, and parse its last line as JSON."""
    done = subprocess.run(command, env={**os.environ, **(env or {})}, stdout=subprocess.PIPE)
    if done.returncode:
        sys.exit(f"{command[0]} failed with status {done.returncode}; its error is above.")
    return json.loads(done.stdout.splitlines()[-1])


def require(python: str, module: str, flag: str) -> None:
    """Stop before any long work if the interpreter `python` lacks a peer."""
    probe = f"import importlib.util as u, sys; sys.exit(u.find_spec({module!r}) is None)"
    try:
        found = subprocess.run([python, "-c", probe]).returncode == 0
    except OSError as error:
        sys.exit(f"{flag}: {error}")
    if not found:
        sys.exit(f"{python} has no {module}. Give {flag} one that has: see docs/benchmarks.md.")


def run_peer(python: str, script: str, **arrays: Any) -> Any:
    """Run `peers/script` on one thread, on an .npz file of `arrays`, and return its JSON."""
    with tempfile.TemporaryDirectory() as folder:
        workload = Path(folder) / "workload.npz"
        np.savez(workload, **arrays)
        return run_json([python, PEERS / script, workload], ONE_THREAD)


def spread(values: Sequence[float], digits: int = 2) -> str:
    """Format repeated measurements as `median (least-greatest)`."""
    return f"{median(values):.{digits}f} ({min(values):.{digits}f}-{max(values):.{digits}f})"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table and a blank line."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def positive(text: str) -> int:
    """An argparse type for counts."""
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def parse_with_brian2(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """Add the flags that `run_brian2` reads, and parse the command line."""
    parser.add_argument("--brian2-python", help="has Brian2 installed; without it, no peer runs")
    parser.add_argument("--brian2-builds", nargs="+", choices=BRIAN2_BUILDS, default=BRIAN2_BUILDS)
    parser.add_argument("--repeats", type=positive, default=3)
    args = parser.parse_args()
    if args.brian2_python:
        require(args.brian2_python, "brian2", "--brian2-python")
    return args


def run_brian2(args: argparse.Namespace, script: str, job: Mapping[str, Any]) -> dict[str, Any]:
    """The result of each build, by its label."""
    results = {}
    for build in args.brian2_builds if args.brian2_python else ():
        print(f"Running Brian2's {build} build...", file=sys.stderr)
        peer = run_peer(args.brian2_python, script, **job, build=build, repeats=args.repeats)
        results[f"Brian2 {peer['version']}, {build} build"] = peer
    return results


def print_pace(results: Mapping[str, Any], simulated_s: float) -> None:
    """Each simulator's rate, mean weights and time. The first is ours."""
    rows: list[list[str]] = []
    ours = next(iter(results.values()))
    for label, result in results.items():
        ratio = median(result["seconds"]) / median(ours["seconds"])
        rows.append(
            [
                label,
                f"{result['spikes'] / simulated_s:.2f}",
                *(f"{result['weights'][name]:.4f}" for name in ours["weights"]),
                spread([1000 * seconds / simulated_s for seconds in result["seconds"]]),
                f"{ratio:.1f}×",
            ]
        )
    weights = [f"Mean `{name}`" for name in ours["weights"]]
    print_table(["Simulator", "Hz", *weights, "Wall ms per simulated s", "Relative time"], rows)
