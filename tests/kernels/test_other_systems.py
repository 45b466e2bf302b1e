"""The CPU kernels of Linux on ARM, macOS and Windows, made and loaded here."""

import os
import platform
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from foreign_system import SYSTEMS
from llvmlite import binding

pytestmark = pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64"), reason="imitates from Linux x86-64"
)
MACH_O = "cffaedfe"


def as_on(system, *tasks, cache):
    binding.initialize_all_targets()
    try:
        binding.Target.from_triple(SYSTEMS[system][0])
    except RuntimeError:
        pytest.skip("this llvmlite was built without that architecture")
    command = [sys.executable, Path(__file__).with_name("foreign_system.py"), system, *tasks]
    environment = os.environ | {"SPIKETORCH_CACHE": str(cache)}
    return subprocess.run(command, env=environment, capture_output=True, text=True, cwd=cache)


@pytest.mark.full_but("linux-arm")
@pytest.mark.parametrize("system", SYSTEMS)
def test_a_kernel_loads_far_from_the_c_library(system, tmp_path):
    done = as_on(system, "load_a_kernel", cache=tmp_path)
    assert done.returncode == 0, done.stderr
    assert f"format {MACH_O if system == 'macos-arm' else 'ELF'}" in done.stdout
    assert "log1pf" in done.stdout
    if "arm" in system:  # ARM reorders plain loads and stores, which would let spikes go missing.
        assert re.search(r"\bldap?u?r\b.*\bstlu?r\b", done.stdout, re.DOTALL)


def test_with_the_small_code_model_macos_would_abort(tmp_path):
    done = as_on("macos-arm", "small_code_model", "load_a_kernel", cache=tmp_path)
    assert done.returncode == -signal.SIGABRT
    assert "out of range" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("system", SYSTEMS)
def test_each_kind_of_kernel_gives_the_results_of_the_reference(system, tmp_path):
    if "arm" in system:
        pytest.importorskip("unicorn")
    done = as_on(system, "compare_with_the_reference", cache=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("agrees") == 4
