"""Carrying transient state from one call to the next."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn

from spiketorch._slots import Slot, Stateful, holding

_FORMAT = 1


class CarriedState:
    """The transient state of every stateful module in a model; `st.carry` makes it."""

    def __init__(self, slots: dict[str, Slot]) -> None:
        self._slots = slots

    def reset(self) -> None:
        """Return everything to rest. The next call may have any batch size."""
        for slot in self._slots.values():
            slot.content = None

    def detach(self) -> None:
        """Cut the autograd graph and keep the values, to train a long sequence in chunks."""
        for slot in self._slots.values():
            if isinstance(slot.content, dict):
                slot.content = {key: value.detach() for key, value in slot.content.items()}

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
        if isinstance(chain, nn.Sequential):
            used = [layer for layer in chain if any(map(_is_stateful, layer.modules()))]
            if repeated := [module for module, uses in Counter(used).items() if uses > 1]:
                raise ValueError(
                    f"one {type(repeated[0]).__name__} is used twice in an nn.Sequential, and "
                    "would carry one state for both; make a module for each use"
                )


@contextmanager
def carry(
    model: nn.Module, start: CarriedState | Mapping[str, Any] | None = None
) -> Iterator[CarriedState]:
    """Inside this block, each call of `model` continues from where the last one ended.

    Outside it, every call starts from rest. The state is the block's own, so other threads, tasks
    and generators may carry the same model meanwhile.

    Args:
        start: state to begin from a copy of, or its `state_dict()`; rest if None.
    """
    _refuse_repeated_layers(model)
    # A wrapper such as DistributedDataParallel changes these paths, as it does in a state_dict.
    stateful = {path: module for path, module in model.named_modules() if _is_stateful(module)}
    slots = {path: Slot() for path in stateful}
    state = CarriedState(slots)
    if start is not None:
        state.load_state_dict(start.state_dict() if isinstance(start, CarriedState) else start)

    def adopt(newcomer: nn.Module) -> Slot | None:
        for path, module in model.named_modules():
            if module is newcomer:
                slots[path] = Slot()
                return slots[path]
        return None

    with holding({module: slots[path] for path, module in stateful.items()}, adopt):
        yield state
