"""What the published models share: options that cannot go unread, and sizes that must fit."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Callable
from functools import wraps
from numbers import Integral
from typing import Any, ClassVar

import torch

from spiketorch._core.memory_guard import allocating, require_synapse_memory
from spiketorch._core.options import HasOptions
from spiketorch._core.slots import callers
from spiketorch._core.tensors import default_device
from spiketorch.network.network import Network

_READ_BY_NETWORK = {"dt", "input", "output"}


class Model(HasOptions):
    """Its constructor's arguments go into its parts, unless `_option_checks` names them."""

    _built_in: ClassVar[frozenset[str]] = frozenset()

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if cls.__module__.startswith(f"{__package__}.") and "__init__" in vars(cls):
            names = cls._built_in | inspect.signature(cls.__init__).parameters.keys()
            cls._built_in = frozenset(names - cls._option_checks.keys() - _READ_BY_NETWORK)
            cls.__init__ = _refusing_what_does_not_fit(cls.__init__)  # type: ignore[method-assign]

    def __setattr__(self, name: str, value: Any) -> None:
        is_unread = name in self._built_in and name not in vars(self).get("_ranges", ())
        if is_unread and not _is_in_own_method(self):
            kind = type(self).__name__
            message = (
                f"{kind} reads {name} only while it is built, so assigning it changes nothing; "
                f"build a new {kind}, or change the part that it went into"
            )
            if name not in vars(self):
                warnings.warn(message, stacklevel=2)
            elif value != vars(self)[name]:
                raise AttributeError(message)
        super().__setattr__(name, value)


def _is_in_own_method(model: Model) -> bool:
    frames = filter(lambda frame: frame.f_code.co_name != "__setattr__", callers())
    return any(frame.f_locals.get("self") is model for frame in frames)


def _refusing_what_does_not_fit(build: Callable[..., None]) -> Callable[..., None]:
    @wraps(build)
    def __init__(self: Model, *args: Any, **kwargs: Any) -> None:
        # Wiring is worked out from values, which the meta device does not have.
        is_meta = default_device().type == "meta"
        with allocating(f"this {type(self).__name__}"):
            if not (is_meta and isinstance(self, Network)):
                return build(self, *args, **kwargs)
            with torch.device("cpu"):
                build(
                    self,
                    *map(_with_values, args),
                    **{k: _with_values(v) for k, v in kwargs.items()},
                )
            self.to("meta")

    return __init__


def _with_values(argument: object) -> object:
    is_empty = isinstance(argument, torch.Tensor) and argument.is_meta
    return torch.zeros_like(argument, device="cpu") if is_empty else argument  # type: ignore[arg-type]


def require_synapses(*sizes: object, bytes_each: int = 12) -> None:
    """Refuse a table of these `sizes` that does not fit. The caller refuses invalid ones."""
    counts = [int(size) if isinstance(size, Integral) else 0 for size in sizes]
    require_synapse_memory(math.prod(max(count, 0) for count in counts), bytes_each=bytes_each)
