"""`spiketorch check-gpu`, with the stand-in for a GPU."""

import io
import re
from contextlib import redirect_stderr, redirect_stdout

import pytest
import torch

from spiketorch import cli
from spiketorch._core import backend
from spiketorch.cli.gpu_workloads import WORKLOADS


def checked(device, old="", new=""):
    """The exit status, each workload's verdict and the errors, with `old` replaced in the PTX."""
    device.edit = lambda ptx: re.sub(old, new, ptx)
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as errors:
        status = cli.main(["check-gpu"])
    rows = {line[:35].strip(): line[35:].split() for line in out.getvalue().splitlines()}
    return status, {name: rows[name] for name in WORKLOADS}, errors.getvalue()


@pytest.mark.slow
def test_sound_kernels_agree_and_are_timed(emulate):
    status, rows, errors = emulate(checked)
    assert status == 0, errors
    for *numbers, verdict in rows.values():
        assert verdict == "agree"
        assert min(map(float, numbers[:2])) > 0


@pytest.mark.slow
@pytest.mark.parametrize("bits", [32, 64])
def test_kernels_that_compare_wrongly_are_reported(emulate, bits):
    status, rows, errors = emulate(checked, rf"setp\.g[te]\.f{bits}", f"setp.lt.f{bits}")
    assert status == 1
    assert {row[-1] for row in rows.values()} <= {"DIFFER", "FAILED"}
    assert re.search(rf"LIF layer.*float{bits}.* values of 'spikes' differ", errors)


def test_without_a_gpu_it_says_so(monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(backend, "device_obstacle", lambda *_: "on cpu")
    assert cli.main(["check-gpu"]) == 2
    assert "finds no CUDA or ROCm GPU" in capsys.readouterr().err
