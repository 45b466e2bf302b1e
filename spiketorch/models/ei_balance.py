"""Competitive learning from excitatory-inhibitory balance (Ahmad 2019, thesis, ch. 4-5)."""

import math
from collections.abc import Mapping
from typing import Any, TypedDict, Unpack

import torch
from torch import Tensor

import spiketorch as st
from spiketorch._core.dynamics import Reduction
from spiketorch.models.model import Model, require_synapses

REST = -60.0  # mV
DELAY = 1.0  # ms
TAU_SYNAPSE = 10.0  # ms
BACKGROUND_RATE = 100.0  # Hz
INITIAL_WEIGHT = 0.125  # the top of the uniform range of input weights


class _Options(TypedDict, total=False):
    lr_exc: float
    lr_inh: float
    target_rate: float
    background: int
    control: bool
    reduction: Reduction
    dt: float


class _BalancedCircuit(Model, st.Network):
    """Inputs that excite `cells`, and a background that inhibits them."""

    BIAS = 12.0
    """How far a constant current of 120 pA raises the resting voltage, in mV."""

    def __init__(
        self,
        neurons: int,
        inputs: int,
        alpha_plus: float,
        *,
        lr_exc: float = 1e-4,
        lr_inh: float = 1e-3,
        target_rate: float = 5.0,
        background: int = 10,
        control: bool = False,
        reduction: Reduction = "mean",
        dt: float = 0.1,
    ) -> None:
        super().__init__(dt=dt)
        if background < 0:
            raise ValueError(f"background must be 0 or more cells, got {background}")
        require_synapses(neurons, inputs)
        self._lr_inh, self._reduction = lr_inh, reduction
        self._target_rates: dict[str, float] = {}
        self.add("inputs", st.Poisson(), size=inputs)
        if background:
            self.add("background", st.Poisson(), size=background)
        self._add_cells("cells", neurons, target_rate)
        rule = (
            st.VanRossumSTDP(lr=lr_exc, alpha_plus=alpha_plus, reduction=reduction)
            if control
            else st.AhmadSTDP(
                lr=lr_exc, alpha_plus=alpha_plus, target_rate=target_rate, reduction=reduction
            )
        )
        self._excite("inputs", "cells", INITIAL_WEIGHT * torch.rand(neurons, inputs), rule)

    @property
    def input_weight(self) -> Tensor:
        """The learned excitatory weights [neurons, inputs]."""
        return self.projections["inputs->cells"].weight

    def run(
        self, duration: float, inputs: Mapping[str, Any] | None = None, **options: Any
    ) -> st.Recording:
        """As `Network.run`. The background fires at 100 Hz unless `inputs` gives it a rate."""
        if "background" in self.populations and isinstance(inputs, Mapping | None):
            inputs = {"background": BACKGROUND_RATE, **(inputs or {})}
        return super().run(duration, inputs, **options)

    def _add_cells(self, name: str, size: int, target_rate: float) -> None:
        # A constant current is the same as a higher resting voltage.
        rest = REST + self.BIAS
        neuron = st.LIF(tau=20.0, rest=rest, reset=REST, threshold=-50.0, refractory=2.0)
        self.add(name, neuron, size=size, initial={"v": REST})
        self._target_rates[name] = target_rate
        if "background" in self.populations:
            self._inhibit("background", name)

    def _excite(self, pre: str, post: str, weight: Tensor, rule: st.Rule | None) -> None:
        synapse = st.Conductance(tau=TAU_SYNAPSE, reversal=0.0)
        self.connect(pre, post, weight=weight, delay=DELAY, synapse=synapse, rule=rule)

    def _inhibit(self, pre: str, post: str) -> None:
        require_synapses(self.populations[post].size, self.populations[pre].size)
        self.connect(
            pre,
            post,
            weight=torch.zeros(self.populations[post].size, self.populations[pre].size),
            delay=DELAY,
            synapse=st.Conductance(tau=TAU_SYNAPSE, reversal=-80.0),
            rule=st.VogelsSTDP(
                lr=self._lr_inh, target_rate=self._target_rates[post], reduction=self._reduction
            ),
            connector=st.AllButSelf() if pre == post else None,
        )


class BalancedCircuitA(_BalancedCircuit):
    """Inhibitory neurons that divide their inputs' stimuli among themselves (Ahmad 2019).

    `inputs` excites `cells` under `AhmadSTDP`. The cells inhibit one another, and a Poisson
    `background` inhibits them all, under `VogelsSTDP`.

        net = BalancedCircuitA(49, inputs=512)
        stimuli = st.Schedule(rates, hold=50.0)
        net.run(stimuli.duration, {"inputs": stimuli}, record=["cells.count"])

    Every neuron follows τ dv/dt = rest − v + gₑ(0 − v) + gᵢ(−80 − v) + 12 mV, with τ = 20 ms, rest
    and reset at −60 mV, a threshold of −50 mV and a refractory period of 2 ms. Left alone, it fires
    at 26.4 Hz. Conductances and weights are in units of the 10 nS leak, and conductances decay in
    10 ms. Every delay is 1 ms. Input weights start uniform up to 0.125, and inhibition at zero.

    Args:
        neurons: the size of `cells`.
        inputs: the size of `inputs`.
        alpha_plus: α₊ of the excitatory rule, about the largest weight that it sustains.
        lr_exc: the excitatory rule's learning rate; 1e-4 by default.
        lr_inh: the inhibitory rule's learning rate; 1e-3 by default. At ten times that, small input
            weights can all fall to zero.
        target_rate: the rate at which inhibition holds `cells`; 5 Hz by default.
        background: the number of background cells, which fire at 100 Hz; 10 by default.
        control: whether the inputs learn by `VanRossumSTDP`, under which they do not compete.
        reduction: whether a batch's updates are averaged ("mean") or added ("sum").
        dt: the time step; 0.1 ms by default.
    """

    def __init__(
        self,
        neurons: int = 16,
        *,
        inputs: int = 512,
        alpha_plus: float = 0.05,
        **options: Unpack[_Options],
    ) -> None:
        super().__init__(neurons, inputs, alpha_plus, **options)
        self._inhibit("cells", "cells")

    @property
    def lateral_weight(self) -> Tensor:
        """The learned inhibition [neurons, neurons] among `cells`, a row for each target."""
        return self.projections["cells->cells"].weight


class BalancedCircuitB(_BalancedCircuit):
    """Excitatory neurons that compete through a quarter as many interneurons (Dale's law).

    `inputs` excites `cells` under `AhmadSTDP`, and `cells` excite `inh` through fixed weights.
    `inh` and a Poisson `background` inhibit both populations under `VogelsSTDP`. The weights from
    `inh` to `cells` grow without end if `inh_rate` is too low to hold `cells` at their target.

    Args:
        neurons: the size of `cells`, a multiple of 4.
        inh_rate: the target rate of `inh`, in Hz.
        inh_drive: weights from `cells` to `inh` are uniform from 0 to this.

    The other arguments are those of `BalancedCircuitA`.
    """

    def __init__(
        self,
        neurons: int = 16,
        *,
        inputs: int = 512,
        alpha_plus: float = 0.2,
        inh_rate: float = 25.0,
        inh_drive: float = 0.1,
        **options: Unpack[_Options],
    ) -> None:
        if neurons < 4 or neurons % 4:
            raise ValueError(
                f"circuit B has one interneuron for every 4 neurons, so neurons must be "
                f"4, 8, 12 and so on; got {neurons}"
            )
        if not 0 <= inh_drive < math.inf:
            raise ValueError(f"inh_drive must be zero or positive, got {inh_drive}")
        super().__init__(neurons, inputs, alpha_plus, **options)
        require_synapses(neurons // 4, neurons)
        self._add_cells("inh", neurons // 4, inh_rate)
        self._excite("cells", "inh", inh_drive * torch.rand(neurons // 4, neurons), None)
        self._inhibit("inh", "cells")
        self._inhibit("inh", "inh")

    @property
    def lateral_weight(self) -> Tensor:
        """The inhibition [neurons, neurons] among `cells` through `inh`, a row for each target."""
        return self.projections["inh->cells"].weight @ self.projections["cells->inh"].weight
