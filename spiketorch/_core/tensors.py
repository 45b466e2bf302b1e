"""The tensors that any module holds, however PyTorch keeps them, and twins that see others."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import torch
from spiketorch_kernels import torch_internals
from torch import Tensor, nn
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

M = TypeVar("M", bound=nn.Module)

TORCH_ATTRIBUTES = frozenset(vars(nn.Module())) - {"training"}
_RECOMPUTING = (BasePruningMethod, WeightNorm, SpectralNorm)


def default_device() -> torch.device:
    """In PyTorch 2.6, `get_default_device` overlooks a `with torch.device(...)` block."""
    return torch.empty(0).device


def computed(module: nn.Module) -> dict[str, Callable[[], Tensor]]:
    """The tensors that follow from others: parametrized, pruned or normalised ones.

    Torch refreshes the last two in a hook, which runs only if the module itself is called.
    """
    found: dict[str, Callable[..., Tensor]] = {}
    for name, formula in (module._modules.get("parametrizations") or {}).items():  # type: ignore[operator]
        found[name] = formula
    for hook in module._forward_pre_hooks.values():
        if isinstance(hook, BasePruningMethod):
            name = torch_internals.member(hook, "_tensor_name")
            found[name] = lambda hook=hook: hook.apply_mask(module)
        elif isinstance(hook, WeightNorm):
            found[hook.name] = lambda hook=hook: hook.compute_weight(module)
        elif isinstance(hook, SpectralNorm):
            found[hook.name] = lambda hook=hook: hook.compute_weight(module, module.training)
    return found


def may_compute(module: nn.Module) -> bool:
    """A quick test ahead of `computed`."""
    return bool(module._forward_pre_hooks) or "parametrizations" in module._modules


def present(module: nn.Module, name: str) -> Any:
    """`module.<name>`, up to date."""
    formula = computed(module).get(name) if may_compute(module) else None
    return getattr(module, name) if formula is None else formula()


def tensor_names(module: nn.Module) -> list[str]:
    """Those of the module itself, with the ones in plain attributes."""
    own = module.__dict__
    names = [k for k, value in (module._parameters | module._buffers).items() if value is not None]
    names += [
        name for name in own if name not in TORCH_ATTRIBUTES and isinstance(own[name], Tensor)
    ]
    return names + [k for k in computed(module) if k not in names] if may_compute(module) else names


def children(module: nn.Module) -> dict[str, nn.Module]:
    """Those that the module's own methods may use."""
    apart = ("parametrizations", *getattr(type(module), "_stepped_apart", ()))
    return {k: m for k, m in module._modules.items() if m is not None and k not in apart}


def descendants(module: nn.Module, prefix: str = "") -> dict[str, nn.Module]:
    """`children`, theirs and so on, each by its path with a final dot."""
    found = {}
    for name, child in children(module).items():
        found[f"{prefix}{name}."] = child
        found.update(descendants(child, f"{prefix}{name}."))
    return found


def is_hooked(module: nn.Module) -> bool:
    """Whether a call of the module does more than its `forward`."""
    before = [k for k in module._forward_pre_hooks.values() if not isinstance(k, _RECOMPUTING)]
    after = module._forward_hooks or module._backward_hooks or module._backward_pre_hooks
    return bool(before or after)


def twin(module: M, values: Mapping[str, Any]) -> M:
    """A shallow copy whose methods see `values`, by path, in place of these attributes."""
    is_parametrized = "parametrizations" in module._modules
    copy: M = object.__new__(type(module).__bases__[0] if is_parametrized else type(module))
    own, kept = copy.__dict__, module.__dict__
    own.update(kept)
    own.update({name: value for name, value in values.items() if "." not in name})
    for store in ("_parameters", "_buffers"):
        own[store] = {name: values.get(name, value) for name, value in kept[store].items()}
    if hooks := module._forward_pre_hooks:
        own["_forward_pre_hooks"] = {
            key: hook for key, hook in hooks.items() if not isinstance(hook, _RECOMPUTING)
        }
    own["_modules"] = dict(module._modules)
    if is_parametrized:
        del own["_modules"]["parametrizations"]
    for name, child in children(module).items():
        below = {k[len(name) + 1 :]: v for k, v in values.items() if k.startswith(f"{name}.")}
        own["_modules"][name] = twin(child, below)
    return copy
