"""Times `spiketorch compare` from an empty kernel cache, and prints what its models reach."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import print_table

ROWS = {
    "Accuracy by the vote": ("accuracy_vote", "{:.1%}"),
    "The same, untrained": ("accuracy_vote_untrained", "{:.1%}"),
    "Accuracy by the linear readout": ("accuracy_linear", "{:.1%}"),
    "That readout, untrained": ("accuracy_linear_untrained", "{:.1%}"),
    "Non-input spikes an image": ("spikes_per_sample", "{:,.0f}"),
    "Synaptic operations an image": ("operations_per_sample", "{:,.0f}"),
    "Training, ms an image": ("train_ms_per_sample", "{:.3f}"),
    "Scoring, ms an image": ("test_ms_per_sample", "{:.3f}"),
}


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    with tempfile.TemporaryDirectory() as folder:
        out, environment = Path(folder, "run"), os.environ | {"SPIKETORCH_CACHE": folder}
        start = time.perf_counter()
        command = [sys.executable, "-m", "spiketorch", "compare", "--out", out]
        if subprocess.run(command, env=environment, stdout=sys.stderr).returncode:
            sys.exit("compare failed; its error is above.")
        seconds = time.perf_counter() - start
        metrics = json.loads((out / "result.json").read_text("utf-8"))["metrics"]
    header, models = ["", *(f"`{name}`" for name in metrics)], list(metrics.values())
    points = zip(*(model["learning_curve"] for model in models), strict=True)
    rows = [
        [f"Accuracy from {at[0]['train_images']:,} images", *(f"{x['accuracy']:.1%}" for x in at)]
        for at in points
    ]
    for title, (key, form) in ROWS.items():
        rows.append([title, *(form.format(each[key]) if key in each else "" for each in models)])
    print_table(header, rows)
    print_table(["Command", "Seconds"], [["`spiketorch compare`", f"{seconds:.0f}"]])


if __name__ == "__main__":
    main()
