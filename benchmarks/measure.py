"""Runs measurements again, keeps their tables in docs/figures.json, and rewrites the pages.

python benchmarks/measure.py startup simulators

Each has its command in that file, and is run from the root of the checkout. Run nothing beside it.
"""

import argparse
import datetime
import platform
import shlex
import subprocess
import sys
from importlib.metadata import version

import figures


def main() -> None:
    names = list(figures.load())
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=[*names, "all"], metavar="NAME")
    chosen = parser.parse_args().names
    for name in names if "all" in chosen else chosen:
        command = figures.load()[name]["command"]
        print(f"{name}: {command}", flush=True)
        words = [sys.executable if word == "python" else word for word in shlex.split(command)]
        done = subprocess.run(words, cwd=figures.ROOT, stdout=subprocess.PIPE, encoding="utf-8")
        print(done.stdout, flush=True)
        if done.returncode or not (tables := figures.tables_in(done.stdout)):
            sys.exit(f"{name} failed, so its figures stay as they were.")
        data = figures.load()
        data[name] |= {
            "date": datetime.date.today().isoformat(),
            "system": f"{platform.system()} {platform.machine()}, torch {version('torch')}",
            "tables": tables,
        }
        figures.save(data)
    figures.write_pages()


if __name__ == "__main__":
    main()
