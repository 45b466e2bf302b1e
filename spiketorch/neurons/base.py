"""The contract of a neuron."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, ClassVar, Self, TypedDict

import torch
from spiketorch_kernels import torch_internals
from spiketorch_kernels.expr.trace import Symbol, UntraceableError, tracing
from torch import Tensor, nn

from spiketorch._core.constants import Constant, as_float_tensor, broadcasts
from spiketorch._core.dynamics import REDUCTION, Dynamics, Reduction, State, Updates
from spiketorch._core.memory_guard import require_memory
from spiketorch._core.slots import Slot, Stateful
from spiketorch._core.time import whole_steps
from spiketorch._core.tracing import blaming, plainly, symbolic, variables
from spiketorch.neurons import integrators
from spiketorch.neurons._scan import choice, sequence
from spiketorch.neurons._scan.cell import HELD
from spiketorch.surrogate import ATan, Surrogate
from spiketorch.synapses.base import Drive, Synapse
from spiketorch.synapses.graded import GradedSynapse

SILENCED = -1e9
"""A margin so far below threshold that no spike function, smooth or not, notices it."""

# The steps since rest are the sum of two counts. The first hands whole laps on to the second, so
# both are exact in float32 for 2⁴⁰ steps, where one alone would stall at 2²⁴.
_CLOCK = _RECENT, _LAPPED = "clock_recent", "clock_lapped"
_LAP = 2.0**16


class NeuronOptions(TypedDict, total=False):
    """The keywords that every neuron passes on to `Neuron`."""

    dt: float
    synapse: Synapse | Sequence[Synapse] | None
    surrogate: Surrogate | None
    detach_reset: bool
    refractory_holds: Sequence[str] | None


def _check_surrogate(name: str, value: object) -> object:
    if not isinstance(value, Surrogate):
        raise TypeError(f"{name} must be a surrogate such as st.surrogate.ATan(), not {value!r}")
    return value


def _check_names(name: str, value: object) -> tuple[str, ...]:
    if isinstance(value, str) or not isinstance(value, Sequence):
        raise TypeError(f"{name} must be a list of variables' names, such as ['v'], not {value!r}")
    return tuple(value)


class Neuron(Dynamics, Stateful):
    """Base class of neurons. A subclass declares `v`, and defines `integrate` or `derivatives`.

    Each step calls `integrate` and then `on_jump`. The neurons whose `margin` is at least 0 then
    fire, and `on_spike` gives their new values. A jump is an input that is added straight to `v`.

    Args:
        refractory: how long after a spike the neuron cannot fire, in ms.
        refractory_holds: the variables that hold still meanwhile, while all others go on. A held
            `v` discards jumps. If None, the class's attribute of this name says which: `v`, unless
            the class states otherwise.
        dt: the time step in ms. Inside a network, the network's `dt` is used instead.
        synapse: the synapse through which a layer receives its input, or a list with one for each
            input. If None, the input is a jump. In a network, synapses belong to projections.
        surrogate: the spike's derivative; `st.surrogate.ATan()` if None.
        detach_reset: whether to keep gradients from flowing into the spike through the reset.
        method: for a neuron that defines `derivatives`: "euler", "midpoint", "rk4" or
            "exponential_euler". If None, the class's attribute of this name, or else "rk4".
        substeps: the equal parts, at most 16, into which `method` divides a step. If None, the
            class's attribute of this name, or else 1.

    Attributes:
        last_backend: the backend that ran the latest call as a layer.
    """

    spiking: ClassVar[bool] = True
    reduction: Reduction = "mean"
    """How a batch's changes to learned variables combine."""

    refractory_holds: Sequence[str] = ("v",)
    """The variables that hold still while the neuron is refractory."""

    last_backend: str | None = None
    _is_double = False
    _keeps_time = False
    _reserved = Dynamics._reserved - {"w"}
    _option_checks: ClassVar = {
        "reduction": REDUCTION,
        "surrogate": _check_surrogate,
        "refractory_holds": _check_names,
    }
    _stepped_apart = ("synapses", "surrogate")
    _step_counts: tuple[str, ...] = (HELD,)

    threshold: Tensor
    refractory: Tensor

    def __init__(
        self,
        *,
        refractory: Constant = 0.0,
        dt: float = 1.0,
        synapse: Synapse | Sequence[Synapse] | None = None,
        surrogate: Surrogate | None = None,
        detach_reset: bool = False,
        refractory_holds: Sequence[str] | None = None,
        method: integrators.Method | None = None,
        substeps: int | None = None,
    ) -> None:
        super().__init__()
        self.constant("dt", dt, above=0, single=True)
        if self.spiking:
            self.constant("refractory", refractory, at_least=0)
            self.transient(HELD)
            self.surrogate = ATan() if surrogate is None else surrogate
            self.detach_reset = detach_reset
        elif surrogate is not None or detach_reset or isinstance(refractory, Tensor) or refractory:
            raise TypeError(
                f"{type(self).__name__} never fires, so it takes no refractory, surrogate or "
                "detach_reset"
            )
        if refractory_holds is not None:
            self.refractory_holds = refractory_holds
        self._choose_method(method, substeps)
        synapses = list(synapse) if isinstance(synapse, Sequence) else [synapse]
        if synapse is not None and not all(isinstance(s, Synapse) for s in synapses):
            raise TypeError("synapse must be a synapse such as st.Current(5.0), or a list of them")
        self.synapses = nn.ModuleList([s for s in synapses if s is not None])

    def _choose_method(self, method: Any, substeps: Any) -> None:
        """Only neurons with `derivatives` get the attributes, which others may use as they like."""
        kind = type(self)
        if method is None and substeps is None and not self._has_derivatives():
            return
        if not self._has_derivatives():
            raise TypeError(
                f"{kind.__name__} takes no method or substeps, because it defines its own step in "
                "integrate; leave them out, or use a neuron that defines derivatives"
            )
        home = next(base for base in kind.__mro__ if "integrate" in vars(base))
        if kind.integrate is not Neuron.integrate and not getattr(home, "_is_users", True):
            warnings.warn(
                f"{kind.__name__} defines derivatives, but inherits an integrate that takes their "
                "place; to use them, put integrate = st.Neuron.integrate in the class",
                RuntimeWarning,
                stacklevel=3,
            )
        self.method: Any = getattr(kind, "method", "rk4") if method is None else method
        self.substeps: Any = getattr(kind, "substeps", 1) if substeps is None else substeps
        if method is not None or substeps is not None:
            integrators.check_choice(self.method, self.substeps)

    def _has_derivatives(self) -> bool:
        return type(self).derivatives is not Neuron.derivatives

    @torch_internals.constant_when_compiled
    def _choose_backend(self, identity: int | None, *call: Any) -> tuple[Any, ...]:
        """A method, since PyTorch 2.6 passes no module to a constant function.

        A caller that is being compiled gives `id(self)`, which ties its graph to this neuron.
        """
        # After a graph break, the compiler may start anew in here.
        is_traced = torch.compiler.is_dynamo_compiling()
        choose = torch.compiler.disable(choice.choose) if is_traced else choice.choose
        return choose(self, identity is not None, *call)

    def forward(self, *inputs: Tensor) -> Tensor:
        """Run over `inputs`, one [steps, ...] tensor for each synapse.

        Returns the spikes in the same shape, or `v` if the neuron never fires.
        """
        return sequence.run(self, inputs)[0]

    def record(self, *inputs: Tensor, variables: Sequence[str] = ("v",)) -> dict[str, Tensor]:
        """Run as `forward` does, and return "spikes" and the named variables after each step.

        A synapse's variable is named like "synapses.0.g". Gradients flow through all of them.
        """
        names = (variables,) if isinstance(variables, str) else tuple(variables)
        keys = ("spikes" if self.spiking else "v", *names)
        return dict(zip(keys, sequence.run(self, inputs, names), strict=True))

    def integrate(self, state: State, current: Tensor, conductance: Tensor) -> Updates:
        """Advance the variables by `self.dt`, under a current and conductance that hold still.

        Unless a subclass defines it, this applies `self.method` to `derivatives`.
        """
        if not self._has_derivatives():
            return self.derivatives(state, current, conductance)  # It says what is missing.
        start = dict(vars(state))
        if isinstance(state.v, Symbol):
            free, *drive = self._stand_ins()
            kind, rates = type(self).__name__, self._slopes(free, *drive)
            integrators.check_equations(kind, self.method, free, rates)

        def slopes(values: Updates, elapsed: Any) -> Updates:
            now = values | {"t": start["t"] + elapsed} if self._keeps_time else values
            found = self._slopes(now, current, conductance)
            # The other variables must see a held one as still within the step, too.
            return self._unless_held(found, dict.fromkeys(found, 0.0), start)

        return integrators.advance(slopes, start, self.dt, self.method, self.substeps)

    def derivatives(self, state: State, current: Tensor, conductance: Tensor) -> Updates:
        """Each changing variable's rate of change, per ms. Define it in place of `integrate`."""
        raise NotImplementedError(
            f"{type(self).__name__} must define integrate(state, current, conductance), "
            "or derivatives with the same arguments"
        )

    def _slopes(self, values: Updates, current: Any, conductance: Any) -> Updates:
        found = self.derivatives(self._shown(values), self._lent(current), self._lent(conductance))
        found = self._checked_updates("derivatives", found, [*self._own(), *self._decay_times])
        # A number would make `torch.where` fall to the default float type.
        zero = torch.zeros_like(values["v"])
        return {k: zero + x if isinstance(x, int | float) else x for k, x in found.items()}

    def on_jump(self, state: State, jump: Tensor) -> Updates:
        """Take in the step's summed jumps, which may be zero, once `integrate` is done."""
        return {"v": state.v + jump}

    def margin(self, state: State) -> Tensor:
        """How far each neuron is above its threshold. It fires where this is at least 0."""
        return state.v - self.threshold

    def on_spike(self, state: State) -> Updates:
        """The new values of a neuron that has fired."""
        return {}

    def keep_time(self) -> None:
        """Let the methods read `state.t`, the time since rest in ms.

        It is a whole count of steps times `dt`, so no error builds up. `integrate` sees the step's
        start, `derivatives` each moment at which it is evaluated, and the others the step's end.
        """
        self._check_new_variable("t")
        for name in _CLOCK:
            self.transient(name)
        self._keeps_time, self._reserved = True, self._reserved | {"t"}
        self._step_counts = (*self._step_counts, *_CLOCK)

    def _shown(self, values: Mapping[str, Any]) -> State:
        if self._keeps_time and "t" not in values:
            values = {**values, "t": (values[_LAPPED] + values[_RECENT]).detach() * self.dt}
        return super()._shown(values)

    def _own(self) -> list[str]:
        """The transient variables, without the counts that this class keeps."""
        counts = (HELD, *_CLOCK) if self._keeps_time else (HELD,)
        return [name for name in self._initial if name not in counts]

    def learned(self, name: str, initial: Constant = 0.0, *, tau: str | None = None) -> None:
        """Declare a variable that the batch shares, that is saved, and that `eval()` freezes.

        Args:
            tau: the name of the constant with which it decays to zero, in ms. Declare slow
                decay here: written in `integrate`, it would be lost to float32 rounding.
        """
        self._check_new_variable(name)
        value = as_float_tensor(name, initial).detach().clone()
        if not value.is_meta and not value.isfinite().all():
            raise ValueError(f"{type(self).__name__}'s {name} must be finite")
        self._declare_decay(name, tau)
        self.register_buffer(name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__.get("_decay_times", ()) and name in self._buffers:
            # One number stands for all neurons, as it does when the module is built.
            current = getattr(self, name)
            value = as_float_tensor(name, value, current.dtype).detach()
            if value.ndim == 0:
                value = value.to(current).expand_as(current).clone()
        super().__setattr__(name, value)

    def _constant_values(self) -> dict[str, Constant]:
        values = super()._constant_values()
        return {name: value for name, value in values.items() if name not in self._decay_times}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # With only numbers for constants, no tensor would remember `.double()`.
        probe = torch.empty(0, dtype=torch.float64 if self._is_double else torch.float32)
        self._is_double = fn(probe).dtype == torch.float64
        return super()._apply(fn, recurse)

    def _sample_rest(self, slot: Slot) -> dict[str, tuple[Tensor | float, int]]:
        state, rest = slot.tensors(), {}
        like, synapses = state["v"], {f"synapses.{k}.": s for k, s in enumerate(self.synapses)}
        parts: dict[str, Any] = {"": self, **synapses}
        for prefix, part in parts.items():
            initial = part._evaluated(self.dt, like.dtype, part._constant_values()).initial_state()
            rest.update({prefix + name: value for name, value in initial.items()})
        convert = partial(torch.as_tensor, dtype=like.dtype, device=like.device)
        return {key: (convert(rest.get(key, 0.0)), 0) for key in state}

    def _check_definition(self) -> None:
        name = type(self).__name__
        if "v" not in self._initial:
            raise ValueError(f"{name} must declare its voltage, by self.transient('v', ...)")
        if not all(isinstance(synapse, Synapse) for synapse in self.synapses):
            raise TypeError(f"each of {name}'s synapses must be a synapse such as st.Current(5.0)")
        if graded := [s for s in self.synapses if isinstance(s, GradedSynapse)]:
            raise TypeError(
                f"a {type(graded[0]).__name__} reads the state of the sending neurons, which a "
                "layer does not have; pass it to connect(..., synapse=...) in an st.Network"
            )
        for held in _check_names("refractory_holds", self.refractory_holds):
            if held not in self._own():
                raise ValueError(
                    f"{name}'s refractory_holds names {held!r}, which is not a transient variable "
                    f"of this neuron; choose from: {', '.join(self._own())}"
                )
        if self._has_derivatives():  # Tracing checks them, which the reference backend would skip.
            with plainly(), tracing(), suppress(UntraceableError), blaming(self):
                twin = symbolic(self, "")
                state, current, conductance = twin._stand_ins()
                twin.integrate(twin._shown(state), current, conductance)

    def _stand_ins(self) -> tuple[Updates, Any, Any]:
        """Symbols for the variables, the current and the conductance."""
        current, conductance = variables("drive", ["current", "conductance"]).values()
        return variables("own", [*self._initial, *self._decay_times]), current, conductance

    def _longest_step(self) -> float:
        """In ms. A longer one draws a warning."""
        return math.inf

    def _check_step(self, dt: float) -> None:
        if dt > (longest := self._longest_step()) * (1 + 1e-6):
            warnings.warn(
                f"a step of {dt:g} ms is too long for this {type(self).__name__}, whose spikes "
                f"will be wrong in number and time; use a dt of {longest:.2g} ms or less",
                RuntimeWarning,
                stacklevel=2,
            )

    def _allocate(self, shape: tuple[int, ...]) -> None:
        """Give each neuron its own learned values."""
        for name in self._decay_times:
            value, size = getattr(self, name), math.prod(shape)
            if not broadcasts(value.shape, shape):
                raise ValueError(
                    f"{type(self).__name__}'s {name} has shape {list(value.shape)}, but there are "
                    f"{' × '.join(map(str, shape))} neurons; give one number, or one for each"
                )
            what = f"{name} of {size:,} neurons"
            require_memory(size * value.element_size(), what, "use fewer neurons", value.device)
            setattr(self, name, value.expand(shape).clone(memory_format=torch.contiguous_format))

    def _advance(self, state: Updates, drives: Sequence[Drive], zero: Any) -> tuple[Updates, Any]:
        """The step up to the threshold test: new values, and the margin if it can fire."""
        jump, current, conductance = (
            sum(parts, zero) for parts in zip(Drive(), *drives, strict=True)
        )
        updates = self.integrate(self._shown(state), self._lent(current), self._lent(conductance))
        updates = dict(self._checked_updates("integrate", updates, state))
        if self._keeps_time:
            lap = (state[_RECENT] >= _LAP) * _LAP
            updates |= {_RECENT: state[_RECENT] - lap + 1, _LAPPED: state[_LAPPED] + lap}
        jumped = self.on_jump(self._shown(state | updates), self._lent(jump))
        updates = {"v": state["v"], **updates, **self._checked_updates("on_jump", jumped, state)}
        if not self.spiking:
            return updates, None
        if HELD not in state:
            return updates, self.margin(self._shown(state | updates))
        updates = self._unless_held(updates, state, state)
        updates[HELD] = torch.clamp(state[HELD] - 1, min=0)
        margin = self.margin(self._shown(state | updates))
        return updates, torch.where(state[HELD] > 0, SILENCED, margin)

    def _unless_held(self, free: Updates, held: Updates, state: Updates) -> Updates:
        """`free`, but with the entries of `held` for the variables that hold still in `state`."""
        names = [name for name in self.refractory_holds if name in free and HELD in state]
        return free | {k: torch.where(state[HELD] > 0, held[k], free[k]) for k in names}

    def _after_spike(self, state: Updates) -> Updates:
        updates = dict(self._checked_updates("on_spike", self.on_spike(self._shown(state)), state))
        if HELD in state:
            updates[HELD] = whole_steps(self.refractory, self.dt)
        return updates

    def _reset(self, state: Updates, spikes: Any, margin: Any) -> Updates:
        """Mix `on_spike` in by the spikes, so that gradients flow through the reset."""
        share = spikes.detach() if self.detach_reset else spikes
        return {
            name: torch.where(margin >= 0, new, state[name])
            if name == HELD
            else state[name] * (1 - share) + new * share
            for name, new in self._after_spike(state).items()
        }
