"""Synapses whose sources send a value in every step, whether or not they fire."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from spiketorch._core.constants import Constant
from spiketorch._core.dynamics import State, Updates
from spiketorch.functional import exprel, relax
from spiketorch.synapses.base import Drive, Synapse


class GradedSynapse(Synapse):
    """Base class of graded synapses. A subclass defines `send` as well as `step`.

    As a step ends, each source sends a value. After the projection's delay, `step` gets Σ w·value
    as what arrives. Before a run from rest, the sources are taken to have sent their resting value.
    It works only in a network.
    """

    def __init__(self) -> None:
        super().__init__()
        self._at_source: dict[str, float] = {}
        self._summed_weight: str | None = None

    def source_variable(self, name: str, initial: float = 0.0) -> None:
        """Declare a transient variable that each source has, and that only `send` sees."""
        self._check_new_variable(name)
        self._at_source[name] = float(initial)

    def summed_weight(self, name: str) -> None:
        """Declare a variable for `step`, which holds the sum of each target's weights."""
        self.transient(name)
        self._summed_weight = name

    def send(self, state: State) -> tuple[Updates, Tensor]:
        """The source's new variables, and the value that it sends.

        It reads those variables, `state.fired`, which is 1 after a spike and otherwise 0, and the
        source neuron's variables as `state.pre.v` and so on. A constant that it uses must be a
        single number.
        """
        raise NotImplementedError(f"{type(self).__name__} must define send(state)")

    def _check_new_variable(self, name: str) -> None:
        super()._check_new_variable(name)
        if name in ("fired", "pre", *self._at_source):
            raise ValueError(
                f"{type(self).__name__} cannot add a variable {name!r}: the name is taken; choose "
                "another"
            )

    def _send(self, own: Updates, pre: Updates, fired: Any) -> tuple[Updates, Any]:
        result = self.send(self._shown({**own, "pre": self._shown(pre), "fired": fired}))
        if not (isinstance(result, tuple) and len(result) == 2) or result[1] is None:
            raise TypeError(
                f"{type(self).__name__}.send must return (new values, the value to send), "
                "such as ({}, state.pre.v)"
            )
        return self._checked_updates("send", result[0], self._at_source), result[1]

    def _check_summed(
        self, summed: Tensor, gain: Callable[[], Tensor], name: str, dt: float
    ) -> None:
        """`gain` gives the change of each target's v in one step, for a unit of current."""


class GapJunction(GradedSynapse):
    """An electrical synapse. Neuron i receives the current Σⱼ gᵢⱼ·(vⱼ − vᵢ), with vⱼ one step old.

    The weights g are in units of the target's leak conductance, as those of `Conductance` are. A
    real junction works both ways, so make them symmetric. A run is refused if a neuron's summed g
    would overshoot within a step: for a LIF, if Σg·dt/τ is above about 1.
    """

    def __init__(self) -> None:
        super().__init__()
        self.summed_weight("g")

    def send(self, state: State) -> tuple[Updates, Tensor]:
        return {}, state.pre.v

    def step(self, state: State, arriving: Tensor, v: Tensor) -> tuple[Updates, Drive]:
        return {}, Drive(current=arriving, conductance=state.g)

    def _check_summed(
        self, summed: Tensor, gain: Callable[[], Tensor], name: str, dt: float
    ) -> None:
        if (lowest := float(summed.min())) < 0:
            raise ValueError(
                f"the gap junctions of {name!r} sum to {lowest:g} at one neuron, and a negative "
                "conductance is unstable; make the weights positive"
            )
        if (share := float((summed * gain()).max())) > 1:
            raise ValueError(
                f"the gap junctions of {name!r} are unstable at a step of {dt:g} ms: one step "
                f"would move a voltage {share:.3g} times its distance from the neighbours' "
                f"voltages, and so overshoot; use a dt below {dt / share:.2g} ms, or smaller "
                "weights"
            )


class NMDA(GradedSynapse):
    """A slow conductance that saturates for each source, with a magnesium block (Wang 2002).

    For each source, τ_rise dx/dt = −x, with x += 1 at a spike, and ds/dt = −s/τ + α·x·(1 − s).

    The neuron receives g·(E − v) / (1 + [Mg]·exp(−0.062·v)/3.57), where g = Σ w·s and v is in mV.

    Args:
        tau: τ, in ms; one number, as are `tau_rise` and `alpha`.
        tau_rise: τ_rise, in ms.
        alpha: α, per ms.
        magnesium: [Mg], in mM.
        reversal: E, in mV. `g` is in units of the neuron's leak conductance.
    """

    tau: Tensor
    tau_rise: Tensor
    alpha: Tensor
    magnesium: Tensor
    reversal: Tensor

    def __init__(
        self,
        tau: Constant = 100.0,
        *,
        tau_rise: Constant = 2.0,
        alpha: Constant = 0.5,
        magnesium: Constant = 1.0,
        reversal: Constant = 0.0,
    ) -> None:
        super().__init__()
        self.constant("tau", tau, above=0, finite=False, single=True)
        self.constant("tau_rise", tau_rise, above=0, single=True)
        self.constant("alpha", alpha, at_least=0, single=True)
        self.constant("magnesium", magnesium, at_least=0)
        self.constant("reversal", reversal)
        self.source_variable("x")
        self.source_variable("s")
        self.transient("g")

    def send(self, state: State) -> tuple[Updates, Tensor]:
        x = state.x * torch.exp(-self.dt / self.tau_rise) + state.fired
        opening = self.alpha * exprel(-self.dt / self.tau_rise) * x  # its mean over the next step
        s = relax(state.s, opening, 1 / self.tau + opening, self.dt)
        return {"x": x, "s": s}, s

    def step(self, state: State, arriving: Tensor, v: Tensor) -> tuple[Updates, Drive]:
        felt = arriving / (1 + self.magnesium / 3.57 * torch.exp(-0.062 * v))
        return {"g": arriving}, Drive(current=felt * self.reversal, conductance=felt)
