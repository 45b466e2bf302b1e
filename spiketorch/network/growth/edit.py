"""One change to a network's structure, which happens entirely or not at all."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from spiketorch.network._engine.plan import Plan
from spiketorch.network._engine.plan_cache import Plans, untraced_plan
from spiketorch.network.parts import Parts


def gathered(values: Tensor, origin: Tensor, fresh: Tensor | float, dim: int = -1) -> Tensor:
    """Along `dim`, entry k is entry `origin[k]` of `values`, or that of `fresh` where it is −1."""
    values, origin = values.movedim(dim, -1), origin.to(values.device)
    # The appended entry is what −1 reads, even if there is no other.
    taken = torch.cat([values, values.new_zeros(*values.shape[:-1], 1)], -1)[..., origin]
    if isinstance(fresh, Tensor):
        fresh = fresh.to(values).movedim(dim, -1)
    return torch.where(origin >= 0, taken, fresh).movedim(-1, dim)


class Edit:
    """Notes where each neuron and weight came from: its old index, or −1 if it is new.

    Attributes:
        neurons: [size], for each population that changed.
        weights: in the new weights' shape, indexing the old ones flattened by `reshape`.
    """

    def __init__(self, network: Parts, optimizer: Optimizer | None) -> None:
        self.network, self._optimizer = network, optimizer
        self.neurons: dict[str, Tensor] = {}
        self.weights: dict[str, Tensor] = {}
        self._plan: Plan | None = None
        self._undo: list[Callable[[], object]] = []

    def replace(
        self, module: nn.Module, name: str, values: Tensor, origin: Tensor | None = None
    ) -> None:
        """Set a tensor of `module`. A Parameter stays the same object.

        Its gradient and its optimiser's moments follow `origin`, and are zero for new entries.
        """
        parameter = module._parameters.get(name)
        if parameter is None:
            setattr(module, name, values)
            return
        data, grad = parameter.data, parameter.grad
        self._undo.append(lambda: _resize(parameter, data, grad))
        if origin is None:
            _resize(parameter, values, None)
            return

        def moved(old: Tensor) -> Tensor:
            return gathered(old.flatten(), origin.flatten(), 0.0).view(origin.shape)

        _resize(parameter, values, None if grad is None else moved(grad))
        moments = self._optimizer.state.get(parameter, {}) if self._optimizer else {}
        self._keep(moments)
        for key, moment in list(moments.items()):
            if isinstance(moment, Tensor) and moment.shape == data.shape:
                moments[key] = moved(moment)

    def plan(self) -> Plan:
        """That of the finished edit. Making it checks the result."""
        self._plan = self._plan or untraced_plan(self.network)
        return self._plan

    def _keep(self, store: dict[str, Any]) -> None:
        before = dict(store)
        self._undo += [lambda: store.update(before), store.clear]

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Change the network inside this block. If that or the result fails, all is undone."""
        for module in self.network.modules():
            for store in (module.__dict__, module._parameters, module._buffers, module._modules):
                self._keep(store)
        try:
            # What is made here lasts, and is updated in place outside inference mode too.
            with torch.inference_mode(False), torch.no_grad():
                self.network._plans = Plans()
                yield
                self.plan()
        except BaseException:
            for step in reversed(self._undo):
                step()
            raise


def _resize(parameter: nn.Parameter, values: Tensor, grad: Tensor | None) -> None:
    parameter.grad = None
    # Autograd remembers the shape for as long as an old loss lives, unless the type changes.
    other = torch.float32 if parameter.dtype == torch.float64 else torch.float64
    parameter.data = values.new_empty(0, dtype=other)
    parameter.data, parameter.grad = values, grad
