"""What a CUDA graph demands of an operator, checked with `meta` tensors in place of a GPU's.

They have no values, so anything that would wait for the device raises. Kernels are not launched.
"""

import gc
import weakref

import pytest
import torch
from cells import learn
from spiketorch_kernels.operators import scan_operator
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import spiketorch as st
from spiketorch._core import backend

triton = pytest.importorskip("triton", "3.8")
scan = pytest.importorskip("spiketorch_kernels.gpu.scan")
once = pytest.importorskip("spiketorch_kernels.gpu.once")

OPERATORS = {
    torch.ops.spiketorch.scan.default: scan_operator._forward,
    torch.ops.spiketorch.scan_backward.default: scan_operator._backward,
}
COPIES = (torch.ops.aten.to, torch.ops.aten._to_copy, torch.ops.aten.copy_)


def tensors_in(tree):
    return [x for x in tree_leaves(tree) if isinstance(x, torch.Tensor)]


class Allocations(TorchDispatchMode):
    """Notes the device's memory that is allocated, and the copies to it from the host."""

    def __init__(self):
        super().__init__()
        self.storages, self.copies, self.kept = [], [], []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if operator in OPERATORS:
            return self.call(OPERATORS[operator], *args)
        result, given = operator(*args, **kwargs or {}), tensors_in(args)
        for made in tensors_in(result):
            storage = made.untyped_storage()
            if made.is_meta and all(storage is not x.untyped_storage() for x in given):
                self.storages.append(weakref.ref(storage))
            if made.is_meta and operator.overloadpacket in COPIES and any(x.is_cpu for x in given):
                self.copies.append(operator)
        return result

    def call(self, function, *args):
        """Also notes how many allocations outlive the call, apart from its results."""
        first = len(self.storages)
        gc.disable()  # A graph does not wait for the collector.
        try:
            with self, Literals(self.copies):
                results = function(*args)
            alive = {id(each()) for each in self.storages[first:] if each() is not None}
        finally:
            gc.enable()
        self.kept.append(len(alive - {id(x.untyped_storage()) for x in tensors_in(results)}))
        return results


class Literals(TorchFunctionMode):
    """The dispatcher does not see the copy that makes a tensor of Python's numbers."""

    def __init__(self, copies):
        super().__init__()
        self.copies = copies

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if function in (torch.tensor, torch.as_tensor, torch.Tensor.new_tensor):
            values = args[function is torch.Tensor.new_tensor]
            if result.is_meta and not getattr(values, "is_meta", False):
                self.copies.append(function)
        return result


@pytest.fixture
def launches(monkeypatch):
    seen = []
    monkeypatch.setattr(backend, "device_obstacle", lambda *_: None)
    monkeypatch.setattr(type(once.fire_kernel), "run", lambda *_, **__: seen.append(None))
    scan._launcher.cache_clear()  # The first call is the one that would fill a cache.
    yield seen
    scan._launcher.cache_clear()


def watch_training(layer, width=8, dtype=torch.float32):
    x = torch.empty(2, 3, width, dtype=dtype, device="meta", requires_grad=True)
    with Allocations() as watch, Literals(watch.copies), st.backend("triton"), st.carry(layer):
        (layer(x) + layer(x)).sum().backward()
    assert x.grad is not None
    return watch


@pytest.mark.parametrize(
    ("build", "width", "dtype"),
    [
        (lambda: st.LIF(), 8, torch.float32),
        (lambda: st.LIF(learn(5.0, 8), synapse=st.Current()).to("meta"), 8, torch.float16),
        (lambda: st.LIF(threshold=torch.tensor(0.9), rest=torch.tensor(0.1)), 8, torch.float64),
        (lambda: st.Recurrent(st.LIF(), 8).to("meta"), 8, torch.float32),
        (lambda: st.Recurrent(st.LIF(), 300).to("meta"), 300, torch.float32),
    ],
    ids=["plain", "learned", "constants on the host", "recurrent", "wide"],
)
def test_a_layer_keeps_no_tensor_and_copies_none_from_the_host(build, width, dtype, launches):
    watch = watch_training(build(), width, dtype)
    assert len(launches) >= 4
    assert watch.kept == [0] * 4
    assert watch.copies == []


@pytest.mark.parametrize(
    ("fault", "kept", "copied"),
    [
        (lambda like: like.new_empty(1), True, False),
        (lambda like: like.new_tensor([1.0]).shape, False, True),
        (lambda like: torch.ones(2).to(like.device).shape, False, True),
    ],
)
def test_those_faults_would_be_seen(fault, kept, copied, launches, monkeypatch):
    cache, launcher = [], scan._Launcher.__call__

    def faulty(self, given, numbers, like):
        cache.append(fault(like))
        launcher(self, given, numbers, like)

    monkeypatch.setattr(scan._Launcher, "__call__", faulty)
    watch = watch_training(st.LIF())
    assert (any(watch.kept), any(watch.copies)) == (kept, copied)


def test_kernels_for_single_spikes_keep_and_copy_nothing_either(launches):
    def real(*shape):
        return torch.empty(shape, device="meta")

    watch, indices = Allocations(), real(2).long()
    watch.call(once.fire, real(2, 5, 5, 3), real(4, 3, 3, 3), 1.0, (1, 1), (0, 0))
    watch.call(once.winners, real(2, 3, 3, 4), real(2, 3, 3, 4), 2, 1)
    watch.call(once.learn, real(4, 27), real(2, 27), indices, real(2), 0.1, -0.1)
    watch.call(once.teach, real(2, 6), indices, real(3, 2, 6), real(3, 1), *[0.5] * 7)
    assert (len(launches), watch.kept, watch.copies) == (4, [0] * 4, [])


@pytest.mark.skipif(not hasattr(torch.Tag, "cudagraph_unsafe"), reason="torch has no such tag")
def test_operators_that_check_values_stay_out_of_graphs():
    import spiketorch.once  # noqa: F401

    for name in ("once_rank", "once_fire", "once_winners", "once_learn", "once_teach"):
        assert torch.Tag.cudagraph_unsafe in getattr(torch.ops.spiketorch, name).default.tags
    assert not any(torch.Tag.cudagraph_unsafe in operator.tags for operator in OPERATORS)
