"""Encoders, models and commands refuse what does not fit in memory, and say how large it is."""

import subprocess
import sys

import numpy as np
import pytest
import torch

from spiketorch import encode, models
from spiketorch._core import memory_guard
from spiketorch.experiment.launching import status_of

SIZE = r"would take (another |at least )?[\d,.]+ GB, but [\d,.]+ GB of memory is available"
X, VIDEO = torch.full((8, 100), 0.5), torch.zeros(40, 1, 8, 8)
LONG = 1e5
# Each takes from 0.1 to a few GB, so a missing guard fails the test and not the machine.
REQUESTS = {
    "poisson": lambda: encode.poisson(X, LONG),
    "bernoulli": lambda: encode.Bernoulli(LONG)(X.half()),
    "latency": lambda: encode.latency(X, LONG),
    "linear_latency": lambda: encode.linear_latency(X, LONG),
    "psp_latency": lambda: encode.psp_latency(X, LONG),
    "synchrony": lambda: encode.synchrony(X > 0, LONG),
    "phase": lambda: encode.phase(X, LONG / 4),
    "tuning_curves": lambda: encode.tuning_curves(X, 50_000),
    "cochlea": lambda: encode.cochlea(X, torch.arange(100.0), 200_000),
    "jitter": lambda: encode.jitter(VIDEO[:, 0], 10, pad=200),
    "EventCamera": lambda: encode.EventCamera(0.1)(VIDEO),
    "Saccades": lambda: encode.Saccades(encode.EventCamera(0.1), (8, 8))(VIDEO),
    "RankOrder": lambda: encode.RankOrder((8, 8), LONG / 10)(VIDEO),
    "RankOrder's size": lambda: encode.RankOrder((2000, 2000)),
    "BalancedCircuitA": lambda: models.BalancedCircuitA(6000, inputs=2),
    "BalancedCircuitB": lambda: models.BalancedCircuitB(4, inputs=10**7),
    "BayesianWTA": lambda: models.BayesianWTA(1000, 20_000),
    "Brunel": lambda: models.Brunel(40_000),
    "CompetitiveLayer": lambda: models.CompetitiveLayer(1000, 40_000),
    "ConvolutionalSTDP": lambda: models.ConvolutionalSTDP(100),
    "CreditAssignment": lambda: models.CreditAssignment(groups=20_000),
    "DelayLineMotion": lambda: models.DelayLineMotion(64, 64, sites=200),
    "DiehlCook": lambda: models.DiehlCook(40_000),
    "GaborMaps": lambda: models.GaborMaps(600, 600),
    "Mitchell": lambda: models.Mitchell(10, 3 * 10**6),
    "OrientationMaps": lambda: models.OrientationMaps(900, 900),
    "Perceptron": lambda: models.Perceptron((1000, 40_000)),
    "Retina": lambda: models.Retina(600, 600),
    "RewardClassifier": lambda: models.RewardClassifier(50_000),
    "SpikingConvNet": lambda: models.SpikingConvNet(hidden=10**5),
    "SpikingMLP": lambda: models.SpikingMLP((1000, 40_000, 2)),
    "TwoTransmitterMotion": lambda: models.TwoTransmitterMotion(600, 600),
    "VogelsAbbott": lambda: models.VogelsAbbott(100.0),
}


@pytest.mark.parametrize("name", REQUESTS)
def test_a_request_is_refused_before_it_is_tried(name, monkeypatch):
    monkeypatch.setattr(memory_guard, "available_bytes", lambda device=None: 10**8)
    with pytest.raises(MemoryError, match=SIZE):
        REQUESTS[name]()


# No address space holds these, so nothing is ever allocated.
@pytest.mark.parametrize(
    ("allocate", "size"),
    [
        (lambda: torch.empty(10**18), "another 4,000,000,000.0 GB"),
        (lambda: np.empty(10**18), "another 8,000,000,000.0 GB"),
        (lambda: torch.empty(10**10, 10**10), "at least 100,000,000,000.0 GB"),
        (lambda: torch.empty(10**20), "at least 9,223,372,036.9 GB"),
        (lambda: np.empty(10**20), "at least 9,223,372,036.9 GB"),
        (lambda: [0] * 10**18, "ran out of memory"),
    ],
)
def test_a_command_turns_an_allocators_failure_into_one_line(allocate, size, capsys):
    assert status_of(allocate) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: this run")
    assert size in line


def test_other_faults_are_not_taken_for_a_lack_of_memory():
    with pytest.raises(RuntimeError, match="negative dimension"):
        status_of(lambda: torch.empty(-1))


def test_a_model_turns_an_allocators_failure_into_a_refusal(monkeypatch):
    monkeypatch.setattr(memory_guard, "available_bytes", lambda device=None: 10**30)
    with pytest.raises(MemoryError, match="this Perceptron would take another 4,000,000,000"):
        models.Perceptron((10**9, 10**9))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_a_limit_too_low_for_pytorch_is_named():
    script = (
        "import resource, sys, spiketorch_command\n"
        "resource.setrlimit(resource.RLIMIT_AS, (10**8, 10**8))\n"
        "sys.exit(spiketorch_command.main())"
    )
    done = subprocess.run([sys.executable, "-c", script, "info"], capture_output=True, text=True)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1
    assert "within the 0.1 GB that `ulimit -v` allows" in line
