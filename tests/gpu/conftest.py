import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from unittest import mock

import ptx_executor
import pytest

# These tests take their cases from the others.
sys.path += [str(Path(__file__).parents[1] / folder) for folder in ("layers", "network", "once")]


@pytest.fixture(scope="session")
def emulate(pytestconfig):
    """Calls `function(device, *arguments)` in a process whose GPU is the stand-in.

    This process cannot, since it has imported Triton as an interpreter.
    """
    pytest.importorskip("triton", "3.8")
    import stand_in

    if ptx_executor.c_compiler() is None:
        pytest.skip("executing PTX needs gcc or clang")
    environment = {"TRITON_INTERPRET": "0", "CUDA_VISIBLE_DEVICES": ""}
    if hasattr(pytestconfig, "cache"):
        environment["TRITON_CACHE_DIR"] = str(pytestconfig.cache.mkdir("triton"))
    pools = []

    def call(function, *arguments):
        if not pools:
            pools.append(ProcessPoolExecutor(1, multiprocessing.get_context("spawn")))
        with mock.patch.dict(os.environ, environment):  # The first job starts the process.
            job = pools[0].submit(stand_in.call, function, *arguments)
        if isinstance(job.exception(), BrokenProcessPool):
            pools.clear()
        return job.result()

    yield call
    for pool in pools:
        pool.shutdown()
