"""Builds and times a model in Brian2's C++ standalone mode."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

import brian2 as b2
import numpy as np


def begin(build: str, dt: b2.Quantity) -> None:
    """`build` is "default" for Brian2's own settings, or "tuned" for the fastest that we found."""
    b2.set_device("cpp_standalone", build_on_run=False)
    b2.prefs.devices.cpp_standalone.extra_make_args_unix = [f"-j{os.cpu_count()}"]
    if build == "tuned":
        b2.prefs.core.default_float_dtype = np.float32
        # Without the default -fno-finite-math-only, GCC may vectorise exp. Linking with
        # -ffast-math flushes denormals.
        b2.prefs.codegen.cpp.extra_compile_args_gcc = ["-w", "-O3", "-ffast-math", "-march=native"]
        b2.prefs.codegen.cpp.extra_link_args = ["-ffast-math"]
        np.seterr(over="ignore")  # Brian2 compares float32 state with 1e50.
    b2.defaultclock.dt = dt
    b2.seed(0)


@contextmanager
def timed(network: b2.Network, duration: b2.Quantity, repeats: int) -> Iterator[list[float]]:
    """The seconds of each run. Results can be read inside this block."""
    network.run(duration, namespace={})
    with tempfile.TemporaryDirectory() as folder:
        b2.device.build(directory=folder, run=False, with_output=False)
        seconds = []
        for _ in range(repeats):
            b2.device.run(with_output=False)
            # The binary's own clock around its time loop: no building, loading or saving.
            seconds.append(b2.device._last_run_time)
        yield seconds
