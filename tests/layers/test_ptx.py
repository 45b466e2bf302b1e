"""The layers' compiled PTX: its values, and how much a thread loads and stores at once."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("triton")
pytestmark = pytest.mark.skipif(
    not any(map(shutil.which, ["gcc", "clang"])), reason="the executor needs a C compiler"
)


def execute(*cases):
    """The script fails unless outputs and gradients are the reference's."""
    cache = os.environ.get("SPIKETORCH_CACHE")
    environment = {**os.environ, "TRITON_INTERPRET": "0"}
    environment |= {"TRITON_CACHE_DIR": str(Path(cache, "triton"))} if cache else {}
    command = [sys.executable, Path(__file__).with_name("execute_ptx.py"), *cases]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return dict(zip(cases, map(json.loads, done.stdout.splitlines()), strict=True))


def assert_widths(report, forward, backward):
    assert report["loads"] == report["stores"] == [forward, backward]


@pytest.mark.full
def test_lif_moves_128_bits_at_once_where_it_may_and_is_right_everywhere():
    aligned = ["aligned", "one vector", "transposed", "sliced", "broadcast"]
    unaligned = ["odd", "shifted", "shifted broadcast"]
    reports = execute(*aligned, *unaligned, "shifted gradient", "float16")
    for name in aligned:
        assert_widths(reports[name], [128], [128])
        assert reports[name]["binaries"] == reports["aligned"]["binaries"]
    for name in unaligned:
        assert_widths(reports[name], [32], [32])
        assert reports[name]["binaries"] == reports["odd"]["binaries"]
    assert_widths(reports["shifted gradient"], [128], [32])
    assert_widths(reports["float16"], [128], [64, 128])  # Four halves beside four of the tape's.


@pytest.mark.slow
def test_other_float_types():
    reports = execute("bfloat16", "float16 in fours", "float64", "odd float64")
    assert_widths(reports["bfloat16"], [128], [64, 128])
    assert_widths(reports["float16 in fours"], [16], [16, 32])
    assert_widths(reports["float64"], [128], [128])
    assert_widths(reports["odd float64"], [64], [64])


@pytest.mark.slow
def test_recurrent_layers():
    reports = execute("recurrent", "wide", "odd wide")
    assert reports["recurrent"]["launches"] == 2
    # Three loops of four steps, a start for each, and the constants' gradients.
    assert reports["wide"]["launches"] == reports["odd wide"]["launches"] == 3 * (4 + 1) + 1
    assert {bits for kernel in reports["wide"]["stores"] for bits in kernel} == {128}
