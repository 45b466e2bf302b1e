"""What a spike releases: short-term plasticity, and failures of transmission."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from spiketorch._core.constants import Constant
from spiketorch._core.dynamics import Dynamics, State, Updates


class Release(Dynamics):
    """Base class of release models. A subclass declares variables and defines `on_arrival`.

    The variables are transient: each sample has its own, a plain run starts them from rest, and
    they go on in `eval()`. They change only when a spike arrives.

    A constant is one number, or a tensor shaped like the weights. With numbers alone, the synapses
    of one source and delay share their variables. With such a tensor, or with a random draw, each
    synapse has its own.
    """

    def on_arrival(self, state: State) -> tuple[Updates, Tensor]:
        """The new variables, and the factor on the weight that this spike delivers.

        `state.elapsed` is the time in ms since the last arrival, or since rest for the first.
        """
        raise NotImplementedError(f"{type(self).__name__} must define on_arrival(state)")

    def _check_new_variable(self, name: str) -> None:
        super()._check_new_variable(name)
        if name == "elapsed":
            raise ValueError(
                "a release model cannot add a variable 'elapsed', since state.elapsed is the time "
                "since the last spike; choose another name"
            )

    def _arrive(self, state: Updates, elapsed: Any) -> tuple[Updates, Any]:
        result = self.on_arrival(self._shown({**state, "elapsed": elapsed}))
        if not (isinstance(result, tuple) and len(result) == 2) or result[1] is None:
            raise TypeError(
                f"{type(self).__name__}.on_arrival must return (new values, factor on the weight), "
                "such as ({'x': x}, x)"
            )
        return self._checked_updates("on_arrival", result[0], self._initial), result[1]


class TsodyksMarkram(Release):
    """Depression and facilitation (Tsodyks, Pawelzik and Markram 1998).

    x is the share of the resources that is ready, and u the share of that which a spike uses. At
    rest x = 1 and u = 0. A spike that comes h ms after the last one does this:

    u ← u·exp(−h/τ_f); u ← u + U·(1 − u); x ← 1 − (1 − x)·exp(−h/τ_d); deliver w·u·x; x ← x·(1 − u).

    Args:
        use: U, from 0 to 1.
        tau_depression: τ_d, in ms. At 0 nothing is depleted, and at infinity nothing recovers.
        tau_facilitation: τ_f, in ms; 0 for no facilitation.
    """

    use: Tensor
    tau_depression: Tensor
    tau_facilitation: Tensor

    def __init__(
        self,
        use: Constant = 0.5,
        tau_depression: Constant = 800.0,
        tau_facilitation: Constant = 0.0,
    ) -> None:
        super().__init__()
        self.constant("use", use, at_least=0, at_most=1)
        self.constant("tau_depression", tau_depression, at_least=0, finite=False)
        self.constant("tau_facilitation", tau_facilitation, at_least=0, finite=False)
        self.transient("u")
        self.transient("x", 1.0)

    def on_arrival(self, state: State) -> tuple[Updates, Tensor]:
        u = state.u * _remaining(state.elapsed, self.tau_facilitation)
        u = u + self.use * (1 - u)
        x = 1 - (1 - state.x) * _remaining(state.elapsed, self.tau_depression)
        return {"u": u, "x": x * (1 - u)}, u * x


def _remaining(elapsed: Tensor, tau: Tensor) -> Tensor:
    """exp(−elapsed/τ), and 0 if τ is, with no division by zero to spoil a gradient."""
    return torch.exp(elapsed * (-1 / torch.where(tau > 0, tau, 1.0))) * (tau > 0)


class StochasticRelease(Release):
    """Each synapse passes each spike on with a `probability`, independently of all others."""

    probability: Tensor

    def __init__(self, probability: Constant = 0.5) -> None:
        super().__init__()
        self.constant("probability", probability, at_least=0, at_most=1)

    def on_arrival(self, state: State) -> tuple[Updates, Tensor]:
        return {}, torch.rand_like(state.elapsed) < self.probability
