"""Walks a model, and makes its copy."""

from __future__ import annotations

import copy
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any, TypeVar

from spiketorch_kernels import torch_internals
from torch import Tensor, nn
from torch.nn.utils import parametrize

from spiketorch._core.slots import Stateful
from spiketorch._core.tensors import is_hooked
from spiketorch.conversion.counterparts import (
    Unconvertible,
    from_snntorch,
    from_spikingjelly,
    origin,
)
from spiketorch.conversion.stand_ins import (
    OVER_TIME,
    NeuronsStepByStep,
    StepByStep,
    UncastOverTime,
    snntorch_cells,
)
from spiketorch.layers.synaptic import Conv2d, Linear

M = TypeVar("M", bound=nn.Module)

_PEERS = ("spikingjelly", "snntorch", "norse", "sinabs")
_OURS: dict[type, type] = {nn.Linear: Linear, nn.Conv2d: Conv2d}
_BLIND_TO_TIME = (nn.Identity, nn.Dropout, nn.LayerNorm, nn.ReLU)


def convert(model: M) -> M:
    """A copy of `model` with spiketorch's layers, which gives the same outputs and gradients.

    It replaces `nn.Linear` and `nn.Conv2d`; SpikingJelly's layers and its IF, LIF and parametric
    LIF neurons in multi-step mode; and snnTorch's `Leaky` and `Synaptic` in an `nn.Sequential`,
    which then takes all steps at once, as [T, B, ...]. Parameters keep their names, except that a
    module of such a chain that must be called once for each step moves to `<name>.module`. Each
    call of the copy starts from rest, outside `st.carry`.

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


def _chain(model: Any, past_hooks: bool = True) -> Iterator[nn.Module]:
    """The modules that run one after another, with no `forward` of the user's between them."""
    if type(model).forward is not nn.Sequential.forward or (is_hooked(model) and not past_hooks):
        yield model
    else:
        for child in model._modules.values():
            yield from _chain(child, past_hooks)


def _used_twice(model: nn.Module) -> set[nn.Module]:
    """The modules that come up more than once in one `nn.Sequential`."""
    found: set[nn.Module] = set()
    for chain in model.modules():
        if isinstance(chain, nn.Sequential):
            uses = Counter(part for link in _chain(chain) for part in link.modules())
            found.update(part for part, count in uses.items() if count > 1)
    return found


def _needs_single_steps(module: nn.Module) -> bool:
    """Whether a layer of a snnTorch chain could tell a sequence from its steps."""
    if isinstance(module, nn.Flatten) and module.start_dim <= 0:  # It may take in the batch.
        return True
    return is_hooked(module) and not any(isinstance(m, Stateful) for m in module.modules())


class _Conversion:
    def __init__(self, model: nn.Module) -> None:
        self.left: dict[nn.Module, str] = {}
        self._names = {module: name for name, module in model.named_modules()}
        # What `deepcopy` finds here, it takes for the copy of the object with that `id`.
        self._memo: dict[int, Any] = {}
        self._used_twice = _used_twice(model)
        self._stepped: set[nn.Module] = set()
        self._why_unchained: dict[nn.Module, str] = {}
        if any(origin(type(module))[0] == "snntorch" for module in _chain(model)):
            self._find_stepped(model)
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
                wrapper = NeuronsStepByStep if snntorch_cells(twin) else StepByStep
                wrapped[twin] = wrapper(twin)
                wrapped[twin].training = twin.training
            if id(module) in self._memo and hasattr(module, "step_mode"):
                vars(self._memo[id(module)])["step_mode"] = module.step_mode  # Models may read it.
        for parent in list(self.result.modules()):
            parent._modules.update(
                {k: wrapped[m] for k, m in parent._modules.items() if m in wrapped}
            )
        self.result = wrapped.get(self.result, self.result)

    def _find_stepped(self, model: nn.Module) -> None:
        if shared := [k for k, m in snntorch_cells(model).items() if m in self._used_twice]:
            # Its one state passes between the uses within each step, so no layer can run ahead.
            self._stepped = {model}
            reason = (
                f"neuron {shared[0]} is used twice, so the whole model is called once for each "
                "step; make a neuron for each use"
            )
        else:
            self._stepped = set(_chain(model, past_hooks=False))
            reason = "its nn.Sequential has hooks, and so is called once for each step"
        self._why_unchained = dict.fromkeys(set(_chain(model)) - self._stepped, reason)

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
                reason = (
                    "your own forward steps it through time; put the layers in an nn.Sequential"
                )
                raise Unconvertible(self._why_unchained.get(module, reason))
            if module in self._used_twice:
                raise Unconvertible(
                    "it is used twice, and both uses share one state; make a module for each use"
                )
            ours = make(module, lambda tensor: copy.deepcopy(tensor, self._memo))
        except Unconvertible as refusal:
            self._leave(module, refusal)
            return False
        self._memo[id(module)] = ours.train(module.training)
        return True

    def _reclass(self, module: Any) -> bool:
        """Give the copy of a stateless module our class, so that it keeps its hooks and ties.

        Returns whether the copy takes whole sequences.
        """
        kind, twin = _own_class(module), self._memo[id(module)]
        stays_stepped = module in self._stepped and _needs_single_steps(module)
        (package, name), is_over_time = origin(kind), module in self._stepped and not stays_stepped
        if package == "spikingjelly" and kind.__bases__[0].__name__ == name:
            kind, is_over_time = kind.__bases__[0], is_over_time or module.step_mode == "m"
        ours = _OURS.get(kind) or (OVER_TIME.get(kind) if is_over_time else None)
        if (package, name) == ("spikingjelly", "SeqToANNContainer"):
            ours = UncastOverTime
        if ours is None or "forward" in vars(module):
            self._note_if_foreign(module, kind)
            return not stays_stepped and (kind in _BLIND_TO_TIME or package == "spiketorch")
        if parametrize.is_parametrized(twin):  # Torch has made it a subclass with properties.
            ours = type(f"Parametrized{ours.__name__}", (ours,), dict(vars(type(twin))))
        twin.__class__ = ours
        if module in self._stepped and isinstance(module, torch_internals.BatchNorm):
            twin.merges_steps = False
        return not stays_stepped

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
