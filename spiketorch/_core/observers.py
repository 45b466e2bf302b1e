"""Lets the measuring tools see every run of a neuron, however it came about.

Forward hooks would miss `record`, and the cell of a `Recurrent`. They would also see the calls
of other threads, which nothing here does.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

Observer = Callable[[nn.Module, Sequence[Tensor], Tensor], Tensor]
"""Given a neuron, its inputs and its output, it returns the output to go on with."""


class _Observers(threading.local):
    def __init__(self) -> None:
        self.active: list[Observer] = []


observers = _Observers()


@contextmanager
def observing(observer: Observer) -> Iterator[None]:
    """Show `observer` each run of a neuron that this thread makes inside the block."""
    active = observers.active
    active.append(observer)
    try:
        yield
    finally:
        active.remove(observer)


def hooked(module: nn.Module, observer: Observer) -> RemovableHandle:
    """A forward hook that shows `observer` this thread's calls of any module."""
    own = observers.active

    def hook(module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any], output: Any) -> Any:
        if observers.active is not own:
            return output
        inputs = [x for x in (*args, *kwargs.values()) if torch.is_tensor(x)]
        return observer(module, inputs, output)

    return module.register_forward_hook(hook, with_kwargs=True)
