"""A synapse whose response to a spike has any shape, and ends."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from spiketorch._core.constants import as_float_tensor
from spiketorch._core.dynamics import State, Updates
from spiketorch.synapses.base import Drive, Synapse

# Each is a variable of the kernel, whose compile time grows with their number.
_MOST_TAPS = 128


class FinitePSP(Synapse):
    """A spike of weight w gives the current w·`taps[a]` in the step that is a after its arrival.

    There is one tap for each step, and at most 128, so sample your curve at the network's dt.
    `FinitePSP([1.0])` is a pulse of one step. The taps become the constants `tap0`, `tap1` and so
    on, which you can change without compiling again.
    """

    def __init__(self, taps: Sequence[float] | Tensor) -> None:
        super().__init__()
        values = as_float_tensor("taps", taps, torch.float64)
        if values.ndim != 1:
            raise ValueError(
                f"taps must be one number for each step, but have shape {list(values.shape)}"
            )
        if values.requires_grad:
            raise ValueError(
                "taps would lose their gradient, since they are copied; detach them, and to learn "
                "a tap assign an nn.Parameter to the synapse's tap0, tap1 and so on"
            )
        if not 1 <= len(taps) <= _MOST_TAPS:
            raise ValueError(
                f"a finite PSP takes 1 to {_MOST_TAPS} taps, not {len(taps)}; for a longer one, "
                "use a longer step or st.Current"
            )
        self._length = len(taps)
        for age, tap in enumerate([0.0] * len(taps) if values.is_meta else values.tolist()):
            self.constant(f"tap{age}", tap, single=True)
        for age in range(1, len(taps)):
            self.transient(f"due{age}")

    def step(self, state: State, arriving: Tensor, v: Tensor) -> tuple[Updates, Drive]:
        due = [getattr(self, f"tap{age}") * arriving for age in range(self._length)]
        for age in range(1, self._length):
            due[age - 1] = due[age - 1] + getattr(state, f"due{age}")
        return {f"due{age}": due[age] for age in range(1, self._length)}, Drive(current=due[0])
