import os
from fnmatch import fnmatchcase
from importlib.util import find_spec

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


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        quick = item.get_closest_marker("full_but")
        if quick and not any(fnmatchcase(item.callspec.id, pattern) for pattern in quick.args):
            item.add_marker(pytest.mark.full)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Triton is made for Linux only, so elsewhere a test skips as soon as it needs it."""
    try:
        return (yield)
    except (Exception, pytest.fail.Exception) as error:
        if "No module named 'triton'" in str(error) and not find_spec("triton"):
            pytest.skip("needs Triton")
        raise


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
