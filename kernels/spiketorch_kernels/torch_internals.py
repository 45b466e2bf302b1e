"""All that we use of PyTorch's private names, and what happens when a release lacks one.

Either a stand-in gives the same results, perhaps more slowly, or the call raises
`UnsupportedTorchError`. Callers write `torch_internals.name`, so that tests can take a name away.
"""

from __future__ import annotations

import inspect
import pkgutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NoReturn, TypeVar

import torch
from torch import Tensor, nn

F = TypeVar("F", bound=Callable[..., Any])

MODULE_MEMBERS = (
    *("_parameters", "_buffers", "_modules", "_version"),
    *("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks"),
    *("_apply", "_save_to_state_dict", "_load_from_state_dict"),
)
TENSOR_MEMBERS = ("_version", "_base")
CONVOLUTION_MEMBERS = ("_conv_forward",)
"""Any file may use these three sets directly, even in TorchScript, since importing checks them."""


class UnsupportedTorchError(RuntimeError):
    """This release of PyTorch lacks something that has no stand-in."""


def _refuse(name: str) -> NoReturn:
    raise UnsupportedTorchError(
        f"spiketorch needs {name} for this, and PyTorch {torch.__version__} does not have it; "
        "upgrade spiketorch, or install a release of PyTorch that its README lists as tested"
    )


def _find(path: str, stand_in: Any = None) -> Any:
    """What is at `path`, or else the stand-in, or else a function that refuses."""
    try:
        return pkgutil.resolve_name(path)
    except (AttributeError, ImportError):
        return stand_in or (lambda *_, **__: _refuse(path))


def member(owner: object, name: str) -> Any:
    """A private attribute of one of PyTorch's objects."""
    if not hasattr(owner, name):
        _refuse(f"{getattr(owner, '__name__', type(owner).__name__)}.{name}")
    return getattr(owner, name)


for _name in MODULE_MEMBERS:
    member(nn.Module(), _name)
for _name in TENSOR_MEMBERS:
    member(Tensor, _name)
for _name in CONVOLUTION_MEMBERS:
    member(nn.Conv2d, _name)

BatchNorm = _find(
    "torch.nn.modules.batchnorm._BatchNorm",
    (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm),
)
Norm = _find(
    "torch.nn.modules.batchnorm._NormBase",
    (BatchNorm, nn.InstanceNorm1d, nn.InstanceNorm2d, nn.InstanceNorm3d),
)
Convolution = _find(
    "torch.nn.modules.conv._ConvNd",
    (nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d),
)
onednn_linear: Any = getattr(torch.ops.mkldnn, "_linear_pointwise", None)

# Memory. The stand-ins say that a tensor may be shared, or may have no memory of its own.

has_storage = _find("torch._C._has_storage", lambda _: False)
_count_users = _find("torch._C._storage_Use_Count", lambda _: None)


def storage_key(tensor: Tensor) -> int:
    """Equal for tensors that are views of the same memory."""
    storage = tensor.untyped_storage()
    return getattr(storage, "_cdata", None) or storage.data_ptr()


def _users(tensor: Tensor) -> int | None:
    address = getattr(tensor.untyped_storage(), "_cdata", None)
    return address and _count_users(address)


_SOLE_USER = _users(torch.empty(1, device="cpu"))


def is_sole_view(tensor: Tensor) -> bool:
    """Whether it is certain that no other tensor shares its memory."""
    return _SOLE_USER is not None and _users(tensor) == _SOLE_USER


# Autograd and transforms.

are_transforms_active = _find("torch._C._are_functorch_transforms_active")
any_requires_grad = _find(
    "torch._C._any_requires_grad", lambda *tensors: any(x.requires_grad for x in tensors)
)
keeps_graph = _find("torch._C._autograd._get_current_graph_task_keep_graph", lambda: True)
_graph_task = _find("torch._C._current_graph_task_id")
_is_batched = _find("torch._C._functorch.is_batchedtensor", lambda _: True)
_is_legacy_batched = _find("torch._C._functorch.is_legacy_batchedtensor", lambda _: True)


def is_in_forward_mode() -> bool:
    return member(torch.autograd.forward_ad, "_current_level") >= 0


def is_in_backward_pass() -> bool:
    return _graph_task() != -1


def may_be_batched(grad: Tensor) -> bool:
    """Whether `vmap` made it, as for a vectorised Jacobian. It cannot loop over our operators."""
    return _is_legacy_batched(grad) or _is_batched(grad)


def data_parallel() -> Any:
    """The `DistributedDataParallel` whose `forward` is running, if any."""
    wrapper = nn.parallel.DistributedDataParallel
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        return member(wrapper, "_active_ddp_module")
    return getattr(wrapper, "_active_ddp_module", None)


# Activation checkpointing.


def _probe_saving_hooks(_: bool) -> tuple[None, None] | None:
    """Before PyTorch 2.8, hooks show only in that they cannot be forbidden."""
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks("probing"):
            return None
    except RuntimeError:
        return None, None


_saving_hooks = _find("torch._C._autograd._top_saved_tensors_default_hooks", _probe_saving_hooks)


def are_saved_tensors_hooked() -> bool:
    return _saving_hooks(False) is not None


def checkpoint_under_way() -> Any:
    """The innermost checkpoint's record, whose `recompute_fn` the backward pass will call."""
    if (hooks := _saving_hooks(False)) is None:
        return None
    if (pack := hooks[0]) is None:
        return _checkpoint_among_callers()
    if getattr(pack, "__module__", None) != "torch.utils.checkpoint":
        return None
    pack = inspect.unwrap(pack)
    cells = dict(zip(pack.__code__.co_freevars, pack.__closure__ or (), strict=True))
    return cells["frame"].cell_contents if "frame" in cells else None


def _checkpoint_among_callers() -> Any:
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_globals.get("__name__") == "torch.utils.checkpoint":
            paused = getattr(frame.f_locals.get("gen"), "gi_frame", None)
            if paused is not None:
                return paused.f_locals.get("new_frame")
    return None


# Compiling and exporting.


def _assert_outside_graph(holds: Tensor, message: str) -> None:
    if not holds:
        raise RuntimeError(message)


assert_in_graph = _find("torch._assert_async", _assert_outside_graph)
is_exporting = _find(  # Before PyTorch 2.7, only an export sets this flag.
    "torch.compiler.is_exporting", lambda: member(torch.compiler, "_is_compiling_flag")
)
count_dispatch_modes = _find("torch._C._len_torch_dispatch_stack", lambda: 1)
_count_function_modes = _find("torch._C._len_torch_function_stack")
_without_function_mode = _find("torch.overrides._pop_mode_temporarily")
_without_dispatch_modes = _find("torch.utils._python_dispatch._disable_current_modes")
_with_torch_function = _find("torch._C._EnableTorchFunction")
_tracing_context = _find("torch._guards.TracingContext.try_get")


@contextmanager
def without_modes() -> Iterator[None]:
    """No function mode or dispatch mode sees this block, and `__torch_function__` works in it."""
    with ExitStack() as stack:
        for _ in range(_count_function_modes()):
            stack.enter_context(_without_function_mode())
        if is_exporting() or count_dispatch_modes():
            stack.enter_context(_without_dispatch_modes())
        with _with_torch_function():
            yield


def constant_when_compiled(function: F) -> F:
    """As `torch.compiler.assume_constant_result`, but without seconds spent importing Dynamo."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def recompile_unless(holds: Callable[[], bool], reason: str) -> None:
    """Make the graph that `torch.compile` is tracing, if any, depend on a condition."""
    if _tracing_context() is None:
        return

    def add(builder: Any, _: object) -> None:
        root = member(member(builder, "guard_manager"), "root")
        add_guard = member(root, "add_epilogue_lambda_guard")
        try:
            add_guard(lambda _: holds(), [reason], None)
        except TypeError:  # Older releases take no stack of the user's.
            add_guard(lambda _: holds(), [reason])

    source = _find("torch._dynamo.source.GlobalStateSource")()
    _find("torch._dynamo.guards.install_guard")(source.make_guard(add))
