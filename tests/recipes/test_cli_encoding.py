"""A pipe on Windows has an encoding, such as cp1252, that lacks most of our symbols."""

import io
import sys

import pytest

import spiketorch_command
from spiketorch import cli

COMMANDS = ["sweep", "predict", "check-gpu", *spiketorch_command.recipes()]


def piped(monkeypatch, main, *arguments):
    """The exit status, and all that was printed."""
    pipe = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    for name, value in {"stdout": pipe, "stderr": pipe, "argv": ["spiketorch", *arguments]}.items():
        monkeypatch.setattr(sys, name, value)
    try:
        status = main()
    except SystemExit as end:
        status = end.code
    return status, pipe.buffer.getvalue().decode("cp1252")


@pytest.mark.parametrize("main", [spiketorch_command.main, cli.main])
def test_help_and_errors_are_escaped(monkeypatch, main):
    monkeypatch.setitem(spiketorch_command._COMMANDS, "info", "print τ")
    status, printed = piped(monkeypatch, main, "--help")
    assert (status, "print \\u03c4" in printed, "diehl-cook" in printed) == (0, True, True)
    status, printed = piped(monkeypatch, main, "τ")
    assert (status, "no recipe is called '\\u03c4'" in printed) == (2, True)


@pytest.mark.parametrize(
    "command", [pytest.param(k, marks=() if k == "dvdt" else pytest.mark.slow) for k in COMMANDS]
)
def test_each_commands_help_is_printed(monkeypatch, command):
    status, printed = piped(monkeypatch, cli.main, command, "--help")
    assert status == 0
    assert "usage" in printed
