"""The synapses from one population to another."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn

from spiketorch._constants import Constant, HasConstants, as_float_tensor
from spiketorch.network.connectors import Connector, Edges
from spiketorch.network.memory import require_memory
from spiketorch.network.population import Population, per_neuron_constants
from spiketorch.plasticity.base import Rule
from spiketorch.plasticity.normalize import Normalize
from spiketorch.synapses.base import Synapse

_LONGEST_DELAY = 2**24


class Projection(HasConstants):
    """What `Network.connect` returns.

    Attributes:
        weight: [post, pre], or [size] one-to-one, or a scalar that all synapses share. A matrix
            lies in memory source by source, so flatten it with `reshape`, not `view`.
        delay: in ms; a number, or a tensor shaped like the weights.
    """

    weight: Tensor
    delay: Constant

    def __init__(
        self,
        name: str,
        pre: Population,
        post: Population,
        *,
        connector: Connector,
        weight: Constant,
        delay: Constant,
        synapse: Synapse,
        rule: Rule | None,
        normalize: Normalize | None,
    ) -> None:
        super().__init__()
        self.name, self.pre, self.post = name, pre.name, post.name
        self.connector, self.synapse, self.rule, self.normalize = (
            connector,
            synapse,
            rule,
            normalize,
        )
        self._sizes = (pre.size, post.size)
        self._check_parts()
        self._shape = connector._weight_shape(*self._sizes)
        self.constant("delay", delay)
        self._set_weight(as_float_tensor(f"the weight of {name!r}", weight))

    def _set_weight(self, weight: Tensor) -> None:
        if weight.ndim == 0 and self._is_plastic and not isinstance(weight, nn.Parameter):
            require_memory(math.prod(self._shape) * weight.element_size(), f"{self.name}.weight")
            weight = weight.expand(self._shape)
        self._check_weight(weight)
        if not weight.is_meta and not weight.isfinite().all():
            raise ValueError(f"the weight of {self.name!r} has NaN or infinite values")
        if isinstance(weight, nn.Parameter):
            self.weight = weight
        elif weight.requires_grad:
            raise ValueError(
                f"the weight of {self.name!r} requires gradients but is no nn.Parameter; "
                "wrap it in one to learn it, or detach() it"
            )
        else:
            # Source by source, since that is how a spike reads them.
            self.register_buffer(
                "weight", weight.t().clone(memory_format=torch.contiguous_format).t()
            )
        if weight.ndim:
            self.connector._clear_absent(self.weight.detach())

    def _stored_weight(self) -> Tensor:
        """`self.weight`, by a quicker way."""
        weight = self._buffers.get("weight")
        return self.weight if weight is None else weight

    @property
    def _is_plastic(self) -> bool:
        return self.rule is not None or self.normalize is not None

    def _check_parts(self) -> None:
        parts: list[tuple[str, Any, str]] = [
            ("connector", Connector, "st.OneToOne()"),
            ("synapse", Synapse, "st.Current(5.0)"),
            ("rule", Rule | None, "st.PairSTDP()"),
            ("normalize", Normalize | None, "st.Normalize(1.0, every=100.0)"),
        ]
        for part, kind, example in parts:
            if not isinstance(getattr(self, part), kind):
                raise TypeError(
                    f"the {part} of {self.name!r} must be like {example}, "
                    f"not {getattr(self, part)!r}"
                )
        per_neuron_constants(self.synapse, self._sizes[1], self.name)
        if self.rule is None:
            return
        per_neuron_constants(self.rule, 1, self.name)
        for name in self.rule._initial:
            if name not in self.rule._sides:
                raise ValueError(f"a rule declares {name!r} by self.trace, not self.transient")
            if name in self.synapse._initial:
                raise ValueError(
                    f"the synapse and the rule of {self.name!r} both have a variable {name!r}; "
                    "rename one"
                )

    def _check_weight(self, weight: Tensor) -> None:
        if weight.shape != self._shape and (weight.ndim or self._is_plastic):
            axes = " (post, pre)" if len(self._shape) == 2 else ""
            shared = "" if self._is_plastic else ", or one number"
            raise ValueError(
                f"the weight of {self.name!r} has shape {list(weight.shape)}; "
                f"it must be {list(self._shape)}{axes}{shared}"
            )

    def _edges(self, device: torch.device) -> Edges:
        return self.connector._edges(*self._sizes, device)

    def _delay_lanes(self, dt: float) -> tuple[list[int], Tensor | None]:
        """The distinct delays in steps and, if there are several, which one each edge has."""
        delay = torch.as_tensor(self.delay, dtype=torch.float64, device="cpu").detach()
        if delay.ndim:
            if delay.shape != self._shape:
                raise ValueError(
                    f"the delay of {self.name!r} has shape {list(delay.shape)}; "
                    f"it must be {list(self._shape)}, like the weights, or one number"
                )
            delay = delay.t().flatten()[self._edges(delay.device).place]
        steps = (delay / dt).round()
        if not (steps >= 1).all():
            raise ValueError(
                f"{self.name!r} has a delay of {float(delay.min()):g} ms, which is under one step; "
                f"in a network every delay must be at least dt = {dt:g} ms"
            )
        if (steps > _LONGEST_DELAY).any():
            raise ValueError(
                f"{self.name!r} has a delay of {float(delay.max()):g} ms; "
                f"the limit is {_LONGEST_DELAY} steps of {dt:g} ms"
            )
        delays, lane = steps.long().unique(return_inverse=True)
        return delays.tolist() or [1], lane if len(delays) > 1 else None

    def extra_repr(self) -> str:
        return f"{self.connector!r}, {super().extra_repr()}"
