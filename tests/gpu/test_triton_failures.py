"""When Triton cannot compile or load a kernel, the reference steps in and loses nothing."""

import copy
import os
import tempfile
import warnings
from contextlib import contextmanager
from unittest import mock

import pytest
import torch
from circuits import CIRCUIT_RECORD, assert_same, plastic_circuit, random_spikes
from torch.testing import assert_close

import spiketorch as st
from spiketorch import once
from spiketorch._core import backend

pytestmark = pytest.mark.slow


@contextmanager
def automatically():
    """Triton is the default, as on a GPU. Gives the warnings."""
    with (
        mock.patch.dict(backend._BY_DEVICE, cpu="triton"),
        mock.patch.multiple(backend, _already_warned=set(), _failed=set()),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        yield caught


def without_a_c_compiler(device):
    from triton.runtime import build

    def launcher(*_):
        """As the real driver does, it builds C first."""
        build.compile_module_from_src("int unbuilt;", "launcher")

    layer = once.Conv2d(1, 19, 2, threshold=0.7, winners=once.Winners(2, 1))
    twin, times = copy.deepcopy(layer), torch.rand(2, 1, 4, 4)
    with st.backend("reference"):
        expected = twin(times), twin.weight
    with (
        tempfile.TemporaryDirectory() as empty,
        mock.patch.dict(os.environ, PATH=empty, CC=os.path.join(empty, "cc")),
        mock.patch.object(device, "launcher_cls", launcher),
        automatically() as caught,
    ):
        with st.backend("triton"), pytest.raises(st.BackendError, match="needs a C compiler"):
            layer(times)
        assert_close((layer(times), layer.weight), expected)
    assert layer.last_backend == "reference"
    (warning,) = caught
    assert "Triton needs a C compiler" in str(warning.message)
    assert "FileNotFoundError" in str(warning.message)


def test_a_missing_c_compiler_is_named(emulate):
    emulate(without_a_c_compiler)


@contextmanager
def last_kernel_unloadable(device):
    """That of the latest launch. Any that come before it in a step still load."""
    kernel = device.launches[-1].kernel
    with (
        mock.patch.multiple(kernel, module=None, _run=None),
        mock.patch.object(device, "load_binary", side_effect=OSError("no kernel image")),
    ):
        yield


def failing_later(device, is_named, is_persistent):
    net, inputs = plastic_circuit(), {"in": random_spikes(20, 2, 12, chance=0.4)}

    def outcome(net, second_run):
        with st.carry(net) as state:
            with st.backend("triton"):
                net.run(10.0, inputs)
            out = second_run(lambda: net.run(10.0, inputs, record=CIRCUIT_RECORD))
            assert out.backend == "reference"
            return {**out, **net.state_dict(), **state.state_dict()["modules"][""]}

    def failing(run):
        with last_kernel_unloadable(device), automatically() as caught:
            if is_named:
                with st.backend("triton"), pytest.raises(st.BackendError, match="no kernel image"):
                    run()
            out = run()
        assert ["no kernel image" in str(each.message) for each in caught] == [True]
        return out

    suits = "spiketorch_kernels.gpu.network.persistent.Persistent.suits"
    with mock.patch(suits, return_value=is_persistent):
        expected = outcome(copy.deepcopy(net), lambda run: st.backend("reference")(run)())
        assert_same(outcome(net, failing), expected)


@pytest.mark.parametrize(("is_named", "is_persistent"), [(False, True), (True, False)])
def test_a_kernel_that_fails_to_load_leaves_the_state_whole(emulate, is_named, is_persistent):
    emulate(failing_later, is_named, is_persistent)
