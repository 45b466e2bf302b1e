"""Carrying transient state from one call to the next."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from spiketorch._core.slots import Slot, Stateful, holding, own_slot

_FORMAT = 1


class CarriedState:
    """The transient state of every stateful module in a model; `st.carry` makes it."""

    def __init__(self, slots: dict[str, Slot]) -> None:
        self._slots = slots
        self._modules: dict[str, Stateful] | None = None  # `carry` sets them

    def reset(self, samples: Tensor | Sequence[int] | int | None = None) -> None:
        """Return everything to rest, after which the next call may have any batch size.

        Args:
            samples: indices into the batch, or a mask [B], to return only those to rest, as at
                the end of their episodes. The others keep their values and their gradients.
        """
        if samples is None:
            for slot in self._slots.values():
                slot.content = slot.left_by = None
            return
        if self._modules is None:
            raise ValueError(
                "this state has no model attached, so single samples cannot be reset; pass it to "
                "st.carry(model, state), and reset them inside that block"
            )
        chosen, contents = torch.as_tensor(samples), {}
        for path, slot in self._slots.items():
            if tensors := dict(slot.tensors()):
                for key, (rest, axis) in self._modules[path]._sample_rest(slot).items():
                    tensors[key] = torch.where(
                        _mask(chosen, tensors[key], axis), rest, tensors[key]
                    )
                contents[slot] = tensors
        for slot, tensors in contents.items():  # only now, so that a refusal changes nothing
            slot.content, slot.loaded_unrounded = tensors, {}

    def detach(self) -> None:
        """Cut the autograd graph and keep the values, to train a long sequence in chunks."""
        for slot in self._slots.values():
            if isinstance(slot.content, dict):
                slot.content = {key: value.detach() for key, value in slot.content.items()}
                slot.left_by = None  # It holds the graph too.

    def state_dict(self) -> dict[str, Any]:
        """A copy of the state, for any backend, which `torch.load(weights_only=True)` can read."""
        modules = {path: _copied(slot.tensors()) for path, slot in self._slots.items()}
        unrounded = {path: _copied(slot.unrounded()) for path, slot in self._slots.items()}
        steps = {path: slot.dt for path, slot in self._slots.items() if slot.dt is not None}
        return {"format": _FORMAT, "modules": modules, "unrounded": unrounded, "dt": steps}

    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        """Continue from a copy of what `state_dict` returned."""
        if not isinstance(saved, Mapping) or not {"format", "modules"} <= saved.keys():
            raise ValueError("this is not carried state; pass what state.state_dict() returned")
        if saved["format"] != _FORMAT:
            raise ValueError(
                f"the state has format {saved['format']}, but this spiketorch reads {_FORMAT}; "
                "upgrade spiketorch"
            )
        if saved["modules"].keys() != self._slots.keys():
            raise ValueError(
                f"the state is for the modules {sorted(saved['modules'])}, but this model has "
                f"{sorted(self._slots)}; load it into a model of the same structure"
            )
        for path, slot in self._slots.items():
            slot.content = _copied(saved["modules"][path]) or None
            slot.loaded_unrounded = _copied(saved.get("unrounded", {}).get(path, {}))
            slot.dt = saved.get("dt", {}).get(path)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self.state_dict(),)


def _mask(chosen: Tensor, state: Tensor, axis: int) -> Tensor:
    """True for the `chosen` samples, in a shape that broadcasts over `state`."""
    if state.ndim <= axis:
        raise ValueError("the carried state has no batch axis; call reset() with no samples")
    batch, chosen = state.shape[axis], chosen.to(state.device)
    if chosen.dtype != torch.bool:
        if chosen.numel() and chosen.is_floating_point():
            raise TypeError("samples must be indices or a mask, not floats; use .bool() for a mask")
        if (
            chosen.dtype == torch.uint8
        ):  # Torch's indexing reads it as a mask, and NumPy's does not.
            raise TypeError(
                "uint8 samples are ambiguous; use .bool() for a mask, .long() for indices"
            )
        chosen = chosen.long()
        if chosen.ndim > 1 or ((chosen < -batch) | (chosen >= batch)).any():
            raise IndexError(
                f"cannot reset samples {chosen.tolist()}: the carried state has {batch} samples; "
                f"give a flat list of indices below {batch}"
            )
        indices, chosen = chosen, chosen.new_zeros(batch, dtype=torch.bool)
        chosen[indices] = True
    if chosen.shape != (batch,):
        raise ValueError(f"the mask must be [{batch}], like the batch, not {list(chosen.shape)}")
    return chosen.view(-1, *[1] * (state.ndim - axis - 1))


def _copied(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {key: value.detach().clone() for key, value in tensors.items()}


def _restored(saved: Mapping[str, Any]) -> CarriedState:
    state = CarriedState({path: Slot() for path in saved["modules"]})
    state.load_state_dict(saved)
    return state


def _is_stateful(module: nn.Module) -> bool:
    return isinstance(module, Stateful)


def _refuse_repeated_layers(model: nn.Module) -> None:
    """Harmless from rest, but each use would continue from the other's state."""
    for chain in model.modules():
        if isinstance(chain, nn.Sequential) and len(set(chain)) < len(chain):
            used = [layer for layer in chain if any(map(_is_stateful, layer.modules()))]
            if repeated := [module for module, uses in Counter(used).items() if uses > 1]:
                raise ValueError(
                    f"one {type(repeated[0]).__name__} is used twice in an nn.Sequential, and "
                    "would carry one state for both; make a module for each use"
                )


@contextmanager
def carry(
    model: nn.Module,
    start: CarriedState | Mapping[str, Any] | None = None,
    *,
    inherit: bool = False,
) -> Iterator[CarriedState]:
    """Inside this block, each call of `model` continues from where the last one ended.

    Outside it, every call starts from rest. The state is the block's own, so other threads, tasks
    and generators may carry the same model meanwhile.

    Args:
        start: state to begin from a copy of, or its `state_dict()`; rest if None.
        inherit: whether to go on with the state of an enclosing block, where there is one. A model
            that loops over time in its own `forward` then continues when its caller carries it.
    """
    _refuse_repeated_layers(model)
    # A wrapper such as DistributedDataParallel changes these paths, as it does in a state_dict.
    stateful = {
        path: module for path, module in model.named_modules() if isinstance(module, Stateful)
    }
    slots = {path: Slot() for path in stateful}
    state = CarriedState(slots)
    state._modules = stateful
    if start is not None:
        state.load_state_dict(start.state_dict() if isinstance(start, CarriedState) else start)
    if inherit:
        slots.update({path: own_slot(module) or slots[path] for path, module in stateful.items()})

    def adopt(newcomer: nn.Module) -> Slot | None:
        for path, module in model.named_modules():
            if module is newcomer and isinstance(module, Stateful):
                slots[path], stateful[path] = Slot(), module
                return slots[path]
        return None

    with holding({module: slots[path] for path, module in stateful.items()}, adopt):
        yield state
