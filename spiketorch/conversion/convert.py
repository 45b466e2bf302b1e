"""Walks a model, and makes its copy."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterator
from typing import Any, TypeVar

from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.utils import parametrize

from spiketorch._core.tensors import is_hooked
from spiketorch.conversion.counterparts import (
    Unconvertible,
    from_snntorch,
    from_spikingjelly,
    origin,
)
from spiketorch.conversion.stand_ins import OVER_TIME, StepByStep
from spiketorch.layers.over_time import OverTime
from spiketorch.layers.synaptic import Conv2d, Linear

M = TypeVar("M", bound=nn.Module)

_PEERS = ("spikingjelly", "snntorch", "norse", "sinabs")
_OURS: dict[type, type] = {nn.Linear: Linear, nn.Conv2d: Conv2d}
_BLIND_TO_TIME = (nn.Identity, nn.Dropout, nn.LayerNorm, nn.ReLU)


def convert(model: M) -> M:
    """A copy of `model` with spiketorch's layers, which gives the same outputs and gradients.

    It replaces `nn.Linear` and `nn.Conv2d`; SpikingJelly's layers and its IF, LIF and parametric
    LIF neurons in multi-step mode; and snnTorch's `Leaky` and `Synaptic` in an `nn.Sequential`,
    which then takes all steps at once, as [T, B, ...]. Parameters keep their names. Each call of
    the copy starts from rest.

    A warning names the modules of those libraries that stay as they were, each with the reason.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"convert takes an nn.Module, not {type(model).__name__}")
    conversion = _Conversion(model)
    if conversion.left:
        lines = "".join(f"\n  {line}" for line in conversion.left.values())
        warnings.warn(f"st.convert left these modules as they were:{lines}", stacklevel=2)
    return conversion.result


def _own_class(module: nn.Module) -> type:
    return parametrize.type_before_parametrizations(module)


def _chain(model: nn.Module) -> Iterator[nn.Module]:
    """The modules that run one after another, with no code of the user's between them."""
    if type(model).forward is not nn.Sequential.forward:
        yield model
    else:
        for child in model.children():
            yield from _chain(child)


class _Conversion:
    def __init__(self, model: nn.Module) -> None:
        self.left: dict[nn.Module, str] = {}
        self._names = {module: name for name, module in model.named_modules()}
        # What `deepcopy` finds here, it takes for the copy of the object with that `id`.
        self._memo: dict[int, Any] = {}
        chain = list(_chain(model))
        takes_single_steps = any(origin(type(module))[0] == "snntorch" for module in chain)
        self._stepped = set(chain if takes_single_steps else ())
        replaced = set()
        for module in self._names:
            self._detach_state(module)
            if module not in replaced and self._replace(module):
                replaced.update(module.modules())
        self.result: Any = copy.deepcopy(model, self._memo)
        wrapped = {}
        for module in self._names:
            if module not in replaced and not self._reclass(module) and module in self._stepped:
                twin = self._memo[id(module)]
                wrapped[twin] = StepByStep(twin).train(twin.training)
            if id(module) in self._memo and hasattr(module, "step_mode"):
                vars(self._memo[id(module)])["step_mode"] = module.step_mode  # Models may read it.
        for parent in list(self.result.modules()):
            parent._modules.update(
                {k: wrapped[m] for k, m in parent._modules.items() if m in wrapped}
            )
        self.result = wrapped.get(self.result, self.result)

    def _leave(self, module: nn.Module, reason: object) -> None:
        name = f"{self._names[module] or 'the model'} ({_own_class(module).__name__})"
        self.left.setdefault(module, f"{name}: {reason}")

    def _detach_state(self, module: nn.Module) -> None:
        """Torch cannot copy what a forward pass has left behind with its graph."""
        for store in (vars(module), module._buffers, getattr(module, "_memories", {})):
            for value in store.values():
                if isinstance(value, Tensor) and not value.is_leaf:
                    self._memo.setdefault(id(value), value.detach().clone())

    def _replace(self, module: Any) -> bool:
        """Make a new module for one that keeps state."""
        homes = [origin(kind) for kind in type(module).__mro__]
        if ("spikingjelly", "MemoryModule") in homes:
            make: Any = from_spikingjelly
        elif ("snntorch", "SpikingNeuron") in homes:
            make = from_snntorch
        else:
            return False
        try:
            if homes[0][0] not in _PEERS or is_hooked(module) or "forward" in vars(module):
                raise Unconvertible("it has code or hooks of your own")
            if make is from_snntorch and module not in self._stepped:
                raise Unconvertible("your own forward steps it; put the layers in an nn.Sequential")
            ours = make(module, lambda tensor: copy.deepcopy(tensor, self._memo))
        except Unconvertible as reason:
            self._leave(module, reason)
            return False
        self._memo[id(module)] = ours.train(module.training)
        return True

    def _reclass(self, module: Any) -> bool:
        """Give the copy of a stateless module our class, so that it keeps its hooks and ties.

        Returns whether the copy takes whole sequences.
        """
        kind, twin = _own_class(module), self._memo[id(module)]
        (package, name), is_over_time = origin(kind), module in self._stepped
        if package == "spikingjelly" and kind.__bases__[0].__name__ == name:
            kind, is_over_time = kind.__bases__[0], is_over_time or module.step_mode == "m"
        ours = _OURS.get(kind) or (OVER_TIME.get(kind) if is_over_time else None)
        if (package, name) == ("spikingjelly", "SeqToANNContainer"):
            ours = OverTime
        if ours is None or "forward" in vars(module):
            self._note_if_foreign(module, kind)
            return kind in _BLIND_TO_TIME or package == "spiketorch"
        if parametrize.is_parametrized(twin):  # Torch has made it a subclass with properties.
            ours = type(f"Parametrized{ours.__name__}", (ours,), dict(vars(type(twin))))
        twin.__class__ = ours
        if module in self._stepped and isinstance(module, _BatchNorm):
            twin.merges_steps = False
        return True

    def _note_if_foreign(self, module: nn.Module, kind: type) -> None:
        package = origin(kind)[0]
        # A peer's whole network only holds layers, and a surrogate goes with its neuron.
        is_layer = ".model" not in kind.__module__ and "surrogate" not in kind.__module__
        if package in _PEERS and is_layer:
            self._leave(module, "spiketorch has no counterpart")
        elif isinstance(module, tuple(_OURS)) and package not in ("torch", "spiketorch"):
            self._leave(module, "it has code of your own")
        elif module in self._stepped and package not in ("torch", "spiketorch"):
            self._leave(module, "it has code of your own, which is now called once for each step")
