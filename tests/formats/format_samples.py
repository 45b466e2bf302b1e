"""What the stored samples were made from. All of it is drawn or computed here.

`python tests/formats/format_samples.py` writes the samples that are absent. Never replace one: it
stands for the files that users have. A new version of a format gets a new sample beside it.
"""

import contextlib
import json
import shutil
import struct
import tempfile
from pathlib import Path
from unittest import mock

import torch
from PIL import Image, ImageDraw
from torch import nn

import spiketorch as st
from spiketorch import cli
from spiketorch.experiment.resume import Progress
from spiketorch.models import Mitchell

SAMPLES = Path(__file__).resolve().parent / "samples"
PLAIN = ["--no-tensorboard", "--threads", "1"]
TABLE_RUN = ["magic", "--data", "birds.csv", "--models", "perceptron", "--sizes", "1000", *PLAIN]
TABLE_RUN += ["--perceptron-scaling", "range"]


def shape(label, lean=0):
    """A ring for class 0, a stroke for 1 and a cross for 2."""
    draw = ImageDraw.Draw(image := Image.new("L", (28, 28)))
    if label == 0:
        draw.ellipse((6 + lean, 4, 22 - lean, 23), outline=255, width=3)
    for slant in {0: [], 1: [0], 2: [-8, 8]}[label]:
        draw.line((14 + slant + lean, 4, 14 - slant - lean, 23), 255, 3)
    return image


def write_table(folder):
    rows = [
        f"{n};{n * 7 % 40},5;{('grey', 'brown')[n % 3 == 0]};{('=wren', 'Möwe')[n * 7 % 40 > 19]}"
        for n in range(80)
    ]
    Path(folder, "birds.csv").write_text("\n".join(["id;mass;colour;kind", *rows]), "utf-8")


def spikes(start):
    """[30, 2, 6], from step `start` on."""
    step, sample, cell = torch.meshgrid(*map(torch.arange, (30, 2, 6)), indexing="ij")
    return (((start + step) * (cell + 1) + 3 * sample) % 7 < 2).float()


def layers():
    lif = st.LIF(nn.Parameter(2 + 8 * torch.rand(5)), refractory=2.0, synapse=st.Current(5.0))
    delayed = st.DelayedLinear(6, 5, 4 * torch.rand(5, 6), max_delay=4)
    nn.init.uniform_(delayed.weight, 0, 2)
    return nn.Sequential(delayed, lif, nn.Linear(5, 3), st.LI(tau=10.0))


def network():
    net = st.Network(input="in", output="out")
    net.add("in", st.Input(), size=6)
    net.add("out", st.HomeostaticLIF(tau=10.0, theta_plus=0.01), size=4)
    weight, delay = 0.6 * torch.rand(4, 6), 1 + 3 * torch.rand(4, 6)
    net.connect("in", "out", weight=weight, delay=delay, rule=st.PairSTDP())
    net.connect("out", "out", connector=st.AllButSelf(), weight=-0.1)
    return net


def growing():
    return st.Neurogenesis(Mitchell(3), birth_rate=100.0, n_d=-1.0)


def _run(args, folder, keep):
    cli.main([*args, "--out", "out"])
    for name in keep:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(Path("out", name), folder / name)


def _image_run(folder):
    labels = [n % 3 for n in range(60)]
    pixels = b"".join(shape(label, n // 3 % 3 - 1).tobytes() for n, label in enumerate(labels))
    for part in ("train", "t10k"):
        Path(f"{part}-images-idx3-ubyte").write_bytes(struct.pack(">4I", 2051, 60, 28, 28) + pixels)
        Path(f"{part}-labels-idx1-ubyte").write_bytes(struct.pack(">2I", 2049, 60) + bytes(labels))
    command = "diehl-cook --dataset mnist --data . --neurons 6 --train-samples 60"
    _run([*command.split(), *PLAIN], folder, ["config.json", "checkpoint.pt", "result.json"])


def _table_run(folder):
    _run(TABLE_RUN, folder, ["config.json", "checkpoint.pt", "result.json"])


def _stopped_run(folder):
    def stop_late(self, number, content, save=Progress.save):
        if content()["done"] == 700:
            save(self, number, content)
            raise KeyboardInterrupt

    with mock.patch.object(Progress, "save", stop_late):
        _run([*TABLE_RUN, "--checkpoint-every=0"], folder, ["config.json", "progress/0001.pt"])


def _sweep(folder):
    _run(["sweep", *TABLE_RUN, "--over", "hidden=2,4,8", "--workers=1"], folder, ["study.json"])
    study = folder / "study.json"
    study.write_text(study.read_text("utf-8").replace(str(Path.cwd()), "FOLDER"), "utf-8")
    first = map(json.loads, Path("out/trials.jsonl").read_text("utf-8").splitlines()[:2])
    lines = [f"{json.dumps(trial | {'worker': 'host'})}\n" for trial in first]
    (folder / "trials.jsonl").write_text("".join(lines))


@torch.no_grad()
def _continued(model, folder):
    folder.mkdir()
    with st.carry(model) as state:
        model(spikes(0))
        torch.save(model.state_dict(), folder / "state_dict.pt")
        torch.save(state.state_dict(), folder / "carried.pt")
        torch.save({"output": model(spikes(30)), "model": model.state_dict()}, folder / "after.pt")


def _grown(folder):
    folder.mkdir()
    growth = growing()
    with st.backend("reference"):
        for _ in range(3):
            growth.run(10.0, {"inputs": 200.0})
    torch.save(growth.state_dict(), folder / "state_dict.pt")


if __name__ == "__main__":
    makers = {
        "image-run-1": _image_run,
        "table-run-1": _table_run,
        "stopped-run-1": _stopped_run,
        "sweep-1": _sweep,
        "layers-1": lambda folder: _continued(layers(), folder),
        "network-1": lambda folder: _continued(network(), folder),
        "grown-1": _grown,
    }
    for name, make in makers.items():
        if not (folder := SAMPLES / name).exists():
            with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
                torch.manual_seed(1)
                write_table(".")
                make(folder)
