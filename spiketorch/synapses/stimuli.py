"""Drive that comes from outside a network. `Network.inject` attaches it to a population."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function_unary

from spiketorch._core.constants import Constant
from spiketorch._core.dynamics import State, Updates
from spiketorch.synapses.base import Drive, Synapse

# Kernels start counting from exp(−mean), which float32 cannot hold for much more.
_LARGEST_MEAN = 64


class Stimulus(Synapse):
    """Base class of what `Network.inject` takes. A constant may have a value for each neuron."""

    _takes_input = False
    """Whether `arriving` is what `Network.run` was given for it."""

    def _check_step(self, dt: float) -> None:
        """Refuse constants that are unusable at this `dt`."""


class InjectedCurrent(Stimulus):
    """Adds `amplitude` to the neuron's current; a LIF then settles that far above rest.

    With no amplitude, the current is an input of `Network.run` under the injection's name: a
    number, [size], [batch, size], [steps, batch, size] or a `Schedule`.
    """

    amplitude: Any

    def __init__(self, amplitude: Constant | None = None) -> None:
        super().__init__()
        self._takes_input = True
        self.amplitude = amplitude

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "amplitude" or name in self._ranges:
            super().__setattr__(name, value)
        elif value is not None:
            self.constant(name, value)
            self._takes_input = False

    def _settable(self) -> list[str]:
        return list(dict.fromkeys(["amplitude", *super()._settable()]))

    def step(self, state: State, arriving: Tensor, v: Tensor) -> tuple[Updates, Drive]:
        return {}, Drive(current=arriving if self._takes_input else self.amplitude)


class NoisyCurrent(Stimulus):
    """A current `mean` + `noise`, where τ d(noise) = −noise·dt + `std`·√(2τ)·dW for each neuron.

    The step is exact, so `std` and `tau` (ms) mean the same at any dt. The noise starts at zero.
    With `tau` = 0 it is drawn afresh on every step, so its effect on v shrinks as √dt.
    """

    mean: Tensor
    std: Tensor
    tau: Tensor

    def __init__(self, mean: Constant = 0.0, *, std: Constant, tau: Constant = 0.0) -> None:
        super().__init__()
        self.constant("mean", mean)
        self.constant("std", std, at_least=0)
        self.constant("tau", tau, at_least=0)
        self.transient("noise")

    def step(self, state: State, arriving: Tensor, v: Tensor) -> tuple[Updates, Drive]:
        kick = self.std * torch.sqrt(-torch.expm1(-2 * self.dt / self.tau))
        noise = state.noise * torch.exp(-self.dt / self.tau) + kick * torch.randn_like(v)
        return {"noise": noise}, Drive(current=self.mean + noise)


class PoissonBackground(Stimulus):
    """Gives each neuron its own Poisson stream of `rate` Hz, in spikes of one `weight`.

    A step draws a count of mean rate·dt, at most 64, so this stands for many sources at once.
    """

    rate: Tensor
    weight: Tensor

    def __init__(self, rate: Constant, *, weight: Constant) -> None:
        super().__init__()
        self.constant("rate", rate, at_least=0)
        self.constant("weight", weight)

    def step(self, state: State, arriving: Tensor, v: Tensor) -> tuple[Updates, Drive]:
        return {}, Drive(jump=self.weight * poisson_count(self.rate * self.dt / 1000, v))

    def _check_step(self, dt: float) -> None:
        rate = self.rate
        highest = rate if isinstance(rate, float) else float(rate.detach().max())
        if not highest * dt / 1000 <= _LARGEST_MEAN:
            raise ValueError(
                f"a background of {highest:g} Hz is over {_LARGEST_MEAN} spikes in a step of "
                f"{dt:g} ms; lower dt, split it over several injections, or use st.NoisyCurrent"
            )


def poisson_count(mean: Tensor, like: Tensor) -> Tensor:
    """An independent count for each element of `like`."""
    if has_torch_function_unary(like):
        return handle_torch_function(poisson_count, (like,), mean, like)
    return torch.poisson(mean.detach().to(like).expand_as(like))
