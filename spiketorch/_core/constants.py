"""Modules with named constants: checked when set, saved, and replaceable by stand-ins."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import torch
from spiketorch_kernels import torch_internals
from torch import Tensor, nn

from spiketorch._core.limits import Limits, keep_within, release
from spiketorch._core.options import HasOptions
from spiketorch._core.tensors import computed, descendants, may_compute, present, tensor_names

Constant = float | Tensor
"""A number, a tensor that broadcasts over the neurons, or an `nn.Parameter` to learn it."""

# A learned time constant stops here: nearer to zero its gradient drowns in float32 rounding.
_LEARNED_MARGIN = 1e-3


@dataclass(frozen=True)
class _Range:
    above: float | None
    at_least: float | None
    at_most: float | None
    finite: bool
    single: bool

    def violation(self, lowest: float, highest: float) -> str | None:
        if math.isnan(lowest) or math.isnan(highest):
            return "a number, but is NaN"
        if self.above is not None and lowest <= self.above:
            return f"above {self.above:g}, but is {lowest:g}"
        if self.at_least is not None and lowest < self.at_least:
            return f"at least {self.at_least:g}, but is {lowest:g}"
        if self.at_most is not None and highest > self.at_most:
            return f"at most {self.at_most:g}, but is {highest:g}"
        if self.finite and (math.isinf(lowest) or math.isinf(highest)):
            return "finite, but is infinite"
        return None

    def for_learning(self) -> Limits | None:
        """The closed interval that a learned value is kept in, if there is one."""
        low = self.at_least if self.above is None else self.above + _LEARNED_MARGIN
        return None if low is None and self.at_most is None else (low, self.at_most)


def as_tensor(value: Any, dtype: torch.dtype | None = None) -> Tensor:
    """Python numbers and lists become `dtype`; tensors and arrays keep their own."""
    if isinstance(value, Tensor):
        return value
    if hasattr(value, "strides"):
        value, dtype = value.copy() if min(value.strides, default=0) < 0 else value, None
    tensor = torch.as_tensor(value, dtype=dtype)
    # Values that were given are kept, even in a model that is built on the meta device.
    return torch.as_tensor(value, dtype=dtype, device="cpu") if tensor.is_meta else tensor


def as_float_tensor(name: str, value: object, dtype: torch.dtype | None = None) -> Tensor:
    """`value` as a floating-point tensor; a Parameter stays itself."""
    try:
        tensor = as_tensor(value, dtype)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(
            f"{name} must be a number or a tensor, not {type(value).__name__}"
        ) from None
    if tensor.is_complex() or tensor.layout != torch.strided:
        raise TypeError(f"{name} must be a dense tensor of real numbers")
    return tensor if tensor.is_floating_point() else tensor.to(torch.get_default_dtype())


def holds_values(tensor: Tensor) -> bool:
    """Whether Python may look at them: no compiler or transform has made it a stand-in."""
    if torch.compiler.is_dynamo_compiling() or torch_internals.are_transforms_active():
        return False
    return type(tensor) in (Tensor, nn.Parameter) and not tensor.is_meta


def broadcasts(shape: torch.Size, target: tuple[int, ...]) -> bool:
    if len(shape) > len(target):
        return False
    pairs = zip(shape, target[len(target) - len(shape) :], strict=True)
    return all(have in (1, want) for have, want in pairs)


class HasConstants(HasOptions):
    """Numbers stay Python floats, so they are exact in every float type, yet are saved too."""

    def __init__(self) -> None:
        super().__init__()
        self.__dict__.update(_ranges={}, _number_edits=0)

    def constant(
        self,
        name: str,
        value: Constant,
        *,
        above: float | None = None,
        at_least: float | None = None,
        at_most: float | None = None,
        finite: bool = True,
        single: bool = False,
    ) -> None:
        """Declare `self.<name>` as a constant: a run-time argument of kernels, and saved.

        An `nn.Parameter` is put back within the limits after every optimiser step.

        Args:
            above: a lower limit that the value may not reach.
            at_least: a lower limit that it may reach.
            at_most: an upper limit that it may reach.
            finite: whether to refuse infinity.
            single: whether to refuse anything but one number.
        """
        before = dict(self._ranges)
        self._ranges[name] = _Range(above, at_least, at_most, finite, single)
        try:
            setattr(self, name, value)
        except (TypeError, ValueError):
            self._ranges = before
            raise

    _ranges: dict[str, _Range]
    _number_edits: int
    """How often a constant was assigned or loaded."""
    _holds_other_numbers = False

    def __setattr__(self, name: str, value: Any) -> None:
        own = self.__dict__
        if name not in own.get("_ranges", ()):
            super().__setattr__(name, value)
            return
        value = self._checked(name, value)
        own["_number_edits"] += 1
        if name in (self._modules.get("parametrizations") or ()):  # type: ignore[operator]
            object.__setattr__(self, name, as_tensor(value).to(getattr(self, name)))
            return
        if isinstance(value, float) and name in own:
            own[name] = value
            return
        for store in (own, self._parameters, self._buffers):
            store.pop(name, None)
        if isinstance(value, float):
            own[name] = value
        elif isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        elif value.requires_grad:
            self.register_buffer(name, value)
        else:
            self.register_buffer(name, value.clone(memory_format=torch.contiguous_format))

    def _change_range(self, name: str, **limits: Any) -> None:
        """The constant's present value must fit the new one."""
        old = self._ranges[name]
        self._ranges[name] = replace(old, **limits)
        try:
            self._checked(name, getattr(self, name))
        except ValueError:
            self._ranges[name] = old
            raise

    def __delattr__(self, name: str) -> None:
        # A parametrization takes the Parameter over, in a unit of its own.
        if (parameter := self._parameters.get(name)) is not None:
            release(parameter)
        super().__delattr__(name)

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        """As in `nn.Module`. The Parameter of a constant is kept within that constant's limits."""
        super().register_parameter(name, param)
        self._limit_parameters()

    def _limit_parameters(self) -> None:
        for name, parameter in self._parameters.items():
            limits = self._ranges[name].for_learning() if name in self._ranges else None
            if parameter is not None and limits:
                keep_within(parameter, limits)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._limit_parameters()

    def _value(self, path: str) -> Constant:
        """A constant or a child's tensor, up to date and within its limits."""
        if "." in path:
            child, _, name = path.rpartition(".")
            return present(self.get_submodule(child), name)
        if may_compute(self) and path in computed(self):
            value = present(self, path)
            if path in self._ranges and holds_values(value):
                self._checked(path, value)
            return value
        value = getattr(self, path)
        if path in self._parameters and path in self._ranges:
            # It may have been updated without an optimiser.
            limits = self._ranges[path].for_learning()
            return value if limits is None else value.clamp(*limits)
        return value

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        super()._apply(*args, **kwargs)
        self.__dict__["_number_edits"] += 1
        self._limit_parameters()
        return self

    def _checked(self, name: str, value: object) -> Constant:
        label, limits = f"{type(self).__name__}'s {name}", self._ranges[name]
        checked = float(value) if isinstance(value, Real) else as_float_tensor(label, value)
        if isinstance(checked, float):
            lowest = highest = checked
        elif checked.numel() == 0 or (limits.single and checked.numel() > 1):
            raise ValueError(f"{label} must be one number, but has shape {list(checked.shape)}")
        elif not holds_values(checked):
            return checked
        else:
            lowest, highest = map(float, checked.detach().aminmax())
            if limits.single and not checked.requires_grad:
                checked = lowest
        violation = limits.violation(lowest, highest)
        if isinstance(value, nn.Parameter) and limits.above is not None and not violation:
            floor = limits.above + _LEARNED_MARGIN
            if lowest < floor * (1 - 1e-6):
                violation = f"at least {floor:g} to be learned, but is {lowest:g}; rescale its unit"
        if violation:
            raise ValueError(f"{label} must be {violation}")
        return checked

    def _edition(self) -> object:
        """Changes when a constant is assigned, loaded or edited, but not as an optimiser steps."""
        if not (self._parameters or self._buffers):
            return self._number_edits
        edition = [self._number_edits]
        for name in self._ranges:
            if (x := self._buffers.get(name)) is not None and holds_values(x):
                edition += x.data_ptr(), 0 if x.is_inference() else x._version
            elif (x := self._parameters.get(name)) is not None and holds_values(x):
                edition.append(x.data_ptr())
        return edition

    def _check_buffers(self) -> None:
        """They may have been edited in place. A NaN shows in the run itself."""
        for name in self._ranges.keys() & self._buffers.keys():
            value: Any = self._buffers[name]
            if holds_values(value) and not value.isnan().any():
                self._checked(name, value)

    def _constant_values(self) -> dict[str, Constant]:
        """The declared constants, and every other tensor that the module holds itself."""
        return self._numbers() | {name: self._value(name) for name in tensor_names(self)}

    def _children_tensors(self) -> dict[str, Tensor]:
        """Those of its child modules, by path."""
        return {
            path + name: present(child, name)
            for path, child in descendants(self).items()
            for name in tensor_names(child)
        }

    def _numbers(self) -> dict[str, float]:
        return {name: self.__dict__[name] for name in self._ranges if name in self.__dict__}

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name, number in self._numbers().items():
            destination[prefix + name] = torch.tensor(number, dtype=torch.float64, device="cpu")

    def _load_from_state_dict(
        self,
        state_dict: Any,
        prefix: str,
        local_metadata: Any,
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        if local_metadata.get("version", 1) > self._version:
            error_msgs.append(
                f"{prefix or 'the module'} was saved by a newer spiketorch; upgrade spiketorch to "
                "load it"
            )
            return
        rest = dict(state_dict)
        self.__dict__["_number_edits"] += 1
        for name in self._ranges:
            key = prefix + name
            if key not in rest:
                if strict and name in self.__dict__:
                    missing_keys.append(key)
                continue
            try:
                saved = self._checked(name, rest[key])
            except (TypeError, ValueError) as error:
                error_msgs.append(f"{key}: {error}")
                return
            # A Parameter is filled in place, as torch does. Other constants take the saved form.
            if name not in self._parameters:
                rest[key] = self._adopt(name, saved)
                if name in self.__dict__:
                    del rest[key]
        super()._load_from_state_dict(
            rest, prefix, local_metadata, strict, missing_keys, unexpected_keys, error_msgs
        )

    def _adopt(self, name: str, saved: Constant) -> Constant:
        current = getattr(self, name)
        if isinstance(saved, float):
            if not isinstance(current, float) or saved != current:  # A default stays a default.
                setattr(self, name, saved)
        elif isinstance(current, float):
            setattr(self, name, float(saved.detach()) if saved.ndim == 0 else saved.detach())
        elif current.shape != saved.shape:
            setattr(self, name, saved.detach().to(saved.device if current.is_meta else current))
        return saved

    def extra_repr(self) -> str:
        def describe(value: Constant) -> str:
            return f"{value:g}" if isinstance(value, float) else f"<{list(value.shape)}>"

        return ", ".join(f"{name}={describe(getattr(self, name))}" for name in self._ranges)
