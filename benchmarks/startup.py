"""What `import spiketorch` and a first run cost in a fresh process, beyond torch and numba."""

import argparse
import importlib
import json
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from common import positive, print_table, run_json, spread


def first_run() -> dict[str, float]:
    """Seconds for each stage of training a Diehl-Cook network on one stimulus."""
    start = time.perf_counter()
    torch = importlib.import_module("torch")
    importlib.import_module("numba")
    ready = time.perf_counter()
    st = importlib.import_module("spiketorch")
    imported = time.perf_counter()
    with st.backend("cpu"):
        net = st.models.DiehlCook(400)
        net.run(350.0, {"pixels": torch.full((1, 784), 10.0)}, record=["exc.count"])
    done = time.perf_counter()
    return {
        "base": ready - start,
        "import": imported - ready,
        "run": done - imported,
        "total": done - ready,
    }


def contents(folder: Path) -> dict[Path, tuple[int, bytes]]:
    """Every file with its time of change, since a second compilation may write the same bytes."""
    files = filter(Path.is_file, folder.rglob("*"))
    return {file: (file.stat().st_mtime_ns, file.read_bytes()) for file in files}


def start_process(cache: Path) -> dict[str, float]:
    """`first_run` in a new interpreter, with the number of cache files that it wrote."""
    before = contents(cache)
    result = run_json([sys.executable, __file__, "--child"], {"SPIKETORCH_CACHE": str(cache)})
    return {**result, "written": len(contents(cache).items() - before.items())}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=positive, default=3)
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child:
        print(json.dumps(first_run()))
        return

    cold, warm = [], []
    for _ in range(args.repeats):
        with tempfile.TemporaryDirectory() as cache:
            cold.append(start_process(Path(cache)))
            warm.append(start_process(Path(cache)))

    def row(name: str, runs: list[dict[str, float]]) -> list[object]:
        stages = [f"{median(run[key] for run in runs):.2f}" for key in ("base", "import", "run")]
        total = spread([run["total"] for run in runs])
        return [name, *stages, total, max(run["written"] for run in runs)]

    header = ["Cache", "torch and numba (s)", "`import spiketorch` (s)", "Build and first run (s)"]
    header += ["Beyond torch and numba (s)", "Cache files written"]
    print_table(header, [row("cold", cold), row("warm", warm)])
    if not all(run["written"] for run in cold):
        sys.exit("A cold start wrote nothing to the cache, so the warm start proves nothing.")
    if any(run["written"] for run in warm):
        sys.exit("A warm start changed the cache: something compiled again.")


if __name__ == "__main__":
    main()
