"""Calling a model in order to measure it, and leaving no trace."""

from __future__ import annotations

import sys
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache, partial
from types import FunctionType
from typing import Any

import torch
from spiketorch_kernels import torch_internals
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from spiketorch._core.slots import Slot, _entered, holding
from spiketorch.layers.plastic.layer import Plastic
from spiketorch.network.network import Network

_lock = threading.RLock()
_users: Counter[Hashable] = Counter()
_undoing: dict[Hashable, ExitStack] = {}


@contextmanager
def undisturbed(model: nn.Module) -> Iterator[None]:
    """Calls in this block start from rest, learn nothing and use up no random numbers."""
    with ExitStack() as stack:
        for module in model.modules():
            stack.enter_context(_shared(id(module), partial(_not_learning, module)))
        stack.enter_context(_shared(threading.current_thread(), ExitStack))  # marks this thread
        if "torch._dynamo" in sys.modules:  # compiled code ignores hooks that were added later
            stack.enter_context(_shared("eager", partial(torch.compiler.set_stance, "force_eager")))
        # A time loop in the model may rely on the caller's carry block.
        carried = {key for block in _entered.get() for key, slot in block.slots.items() if slot}
        slots = {module: Slot() if id(module) in carried else None for module in model.modules()}
        stack.enter_context(holding(slots))
        stack.enter_context(_OwnRandomNumbers({p.device for p in model.parameters() if p.is_cuda}))
        yield


@contextmanager
def _shared(key: Hashable, change: Callable[[], AbstractContextManager[Any]]) -> Iterator[None]:
    """A change that all threads see: the first to need it makes it, and the last undoes it."""
    with _lock:
        if not _users[key]:
            _undoing[key] = ExitStack()
            _undoing[key].enter_context(change())
        _users[key] += 1
    try:
        yield
    finally:
        with _lock:
            _users[key] -= 1
            if not _users[key]:
                del _users[key]
                _undoing.pop(key).close()


@contextmanager
def _not_learning(module: nn.Module) -> Iterator[None]:
    with ExitStack() as stack:
        if module.training:
            # In training, batch norm must use the batch's statistics, but not remember them.
            name = (
                "track_running_stats"
                if isinstance(module, torch_internals.BatchNorm)
                else "training"
            )
            stack.callback(setattr, module, name, getattr(module, name))
            setattr(module, name, False)
            code = getattr(type(module).forward, "__code__", None)
            if isinstance(module, Network | Plastic) or "training" in getattr(code, "co_names", ()):
                stack.enter_context(module.register_forward_pre_hook(_warn_other_threads))
        yield


def _warn_other_threads(module: nn.Module, _: object) -> None:
    if not _users[threading.current_thread()]:
        warnings.warn(
            f"another thread is measuring this {type(module).__name__}, so it does not train in "
            "this call; measure a copy.deepcopy of the model, or measure between training steps",
            RuntimeWarning,
            stacklevel=2,
        )


class _OwnRandomNumbers(TorchFunctionMode):
    """This thread draws from copies of the global generators.

    Rewinding them at the end instead would make other threads draw their numbers twice.
    """

    def __init__(self, gpus: set[torch.device]) -> None:
        super().__init__()
        self.generators = [torch.default_generator]
        self.generators += [torch.cuda.default_generators[gpu.index] for gpu in gpus]
        self.states: list[Tensor] = [generator.get_state() for generator in self.generators]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        is_composite = isinstance(func, FunctionType) and func.__module__ == "torch.nn.functional"
        if not (is_composite or _draws(getattr(func, "__name__", ""))):
            return func(*args, **(kwargs or {}))
        self._swap()
        try:
            return func(*args, **(kwargs or {}))
        finally:
            self._swap()

    def _swap(self) -> None:
        for index, generator in enumerate(self.generators):
            state, self.states[index] = self.states[index], generator.get_state()
            generator.set_state(state)


@cache
def _draws(name: str) -> bool:
    operator: Any = getattr(torch.ops.aten, name.partition(".")[0], None)
    forms = operator.overloads() if hasattr(operator, "overloads") else ()
    return any(torch.Tag.nondeterministic_seeded in getattr(operator, form).tags for form in forms)
