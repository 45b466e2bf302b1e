"""What neurons, synapses and rules share: named state, and pure methods that update it."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, ClassVar, Literal, Self

import torch
from spiketorch_kernels.expr.trace import Symbol
from torch import Tensor

from spiketorch._core.constants import Constant, HasConstants
from spiketorch._core.options import one_of
from spiketorch._core.precision import widest_float
from spiketorch._core.tensors import twin
from spiketorch._core.time import whole_steps

Updates = dict[str, Any]
"""New values by variable name. Variables that are left out keep theirs."""

Reduction = Literal["mean", "sum"]

REDUCTION = one_of("mean", "sum")

DecayTime = str | Literal[0] | None
"""The name of a time constant; 0 for a variable that lasts one step; None for no decay."""


class State:
    """The variables that a method may read, as attributes."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.__dict__.update(values)

    def __getattr__(self, name: str) -> Any:
        hint = "; a neuron that calls self.keep_time() has state.t" if name in ("t", "time") else ""
        raise AttributeError(
            f"there is no state variable {name!r}; there are: {', '.join(self.__dict__)}{hint}"
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"state is read-only; return {{{name!r}: ...}} from the method")


class _Lent(Tensor):
    """`x += 1` makes a new tensor, as it does in a kernel, and so leaves `state.x` as it was."""

    __torch_function__ = torch.nn.Parameter.__torch_function__  # Results are plain tensors.


for _name in ("add", "sub", "mul", "truediv", "mod", "pow", "and", "or"):
    setattr(_Lent, f"__i{_name}__", getattr(Tensor, f"__{_name}__"))


class Dynamics(HasConstants):
    """Inside its methods, constants and `self.dt` (ms) are tensors."""

    dt: Any
    _is_users: ClassVar[bool] = False
    _step_counts: tuple[str, ...] = ()
    """The transient variables that count time in steps."""
    _reserved = frozenset({"spikes", "count", "binned", "events", "history", "weight", "w", "post"})
    """These name recordings and parts of the saved state, and so no variable."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        homes = (kind.__module__ for kind in cls.__mro__ if issubclass(kind, Dynamics))
        cls._is_users = not all(home.startswith("spiketorch.") for home in homes)

    def __init__(self) -> None:
        super().__init__()
        self._initial: dict[str, float | str] = {}
        self._decay_times: dict[str, DecayTime] = {}

    def transient(self, name: str, initial: float | str = 0.0) -> None:
        """Declare a variable that each sample has for itself, and that is never saved.

        Args:
            initial: its value at rest: a number, or the name of a constant.
        """
        self._check_new_variable(name)
        self._initial[name] = initial

    def initial_state(self) -> Updates:
        """The transient variables at rest. Override this where they follow from a formula."""
        return {
            name: getattr(self, initial) if isinstance(initial, str) else initial
            for name, initial in self._initial.items()
        }

    def _lent(self, value: Any) -> Any:
        """`value` for a method, which may change it in place and harm nothing."""
        if isinstance(value, Symbol):
            return Symbol(value.node)
        if not (self._is_users and isinstance(value, Tensor)):
            return value
        return value.clone() if torch.compiler.is_compiling() else value.clone().as_subclass(_Lent)

    def _shown(self, values: Mapping[str, Any]) -> State:
        return State({name: self._lent(value) for name, value in values.items()})

    def _check_new_variable(self, name: str) -> None:
        if not (name.isidentifier() and name.isascii()) or name.startswith("_"):
            raise ValueError(f"{name!r} cannot name a variable: use ASCII letters, digits and _")
        if name in self._reserved or name in self._initial or name in self._decay_times:
            raise ValueError(
                f"{type(self).__name__} cannot add a variable {name!r}: that name is taken by "
                "another variable or by spiketorch; choose another"
            )

    def _declare_decay(self, name: str, tau: DecayTime) -> None:
        if tau and not (tau in self._ranges and self._ranges[tau].single):
            raise ValueError(
                f"the time constant of {name!r} must be the name of a constant, declared earlier "
                f"by self.constant(name, value, above=0, single=True); got {tau!r}"
            )
        self._decay_times[name] = tau

    def _decay_factor(self, name: str) -> Any:
        tau = self._decay_times[name]
        if not isinstance(tau, str):
            return 1.0 if tau is None else 0.0
        return torch.exp(-self.dt / getattr(self, tau))

    def _checked_updates(self, method: str, updates: object, allowed: Collection[str]) -> Updates:
        label = f"{type(self).__name__}.{method}"
        if not isinstance(updates, dict):
            raise TypeError(f"{label} must return a dict of new values, such as {{'v': v}}")
        for name in updates:
            if name not in allowed:
                raise ValueError(
                    f"{label} sets {name!r}, but may set only: {', '.join(allowed) or 'nothing'}"
                )
        return updates

    def _evaluated(
        self,
        dt: float,
        dtype: torch.dtype,
        constants: Mapping[str, Constant],
        device: torch.device | None = None,
    ) -> Self:
        """A twin that computes with tensors.

        Scalars are float64 if the state's `device` has that, so exp(−dt/τ) is rounded once; they
        never widen the state.
        """
        values = {**self._children_tensors(), **constants, "dt": dt}
        return twin(self, {k: self._lent(_as_operand(v, dtype, device)) for k, v in values.items()})


def _as_operand(value: Any, dtype: torch.dtype, device: torch.device | None) -> Any:
    if isinstance(value, Tensor):
        return value.to(dtype) if value.is_floating_point() else value
    return torch.tensor(value, dtype=widest_float(device), device="cpu")


def recounted(steps: Tensor, old_dt: float, dt: float) -> Tensor:
    """A count of steps of `old_dt`, in steps of `dt`. What is under way keeps a step at least."""
    return torch.where(steps > 0, whole_steps(steps * old_dt, dt).clamp(min=1), steps)
