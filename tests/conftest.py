import os

import pytest
import torch

import spiketorch as st


def pytest_configure(config):
    # The workers of one run share compiled kernels, and the user's own cache stays untouched.
    if hasattr(config, "cache"):
        os.environ.setdefault("SPIKETORCH_CACHE", str(config.cache.mkdir("kernels")))
    if not torch.cuda.is_available():
        os.environ.setdefault("TRITON_INTERPRET", "1")
    if "PYTEST_XDIST_WORKER" in os.environ:
        torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seeded():
    threads = torch.get_num_threads()
    torch.manual_seed(0)
    yield
    torch.set_num_threads(threads)


@pytest.fixture(params=["cpu", "triton"])
def fused(request):
    """The name of each backend that generates kernels."""
    if request.param == "triton":
        pytest.importorskip("triton")
    return request.param


@pytest.fixture(params=["reference", "cpu"])
def backend(request):
    """Runs the test once on each backend."""
    with st.backend(request.param):
        yield request.param
