"""What a layer does with the updates that a call has summed while its weights held still."""

from __future__ import annotations

from typing import Any

import torch
from spiketorch_kernels import torch_internals
from torch import Tensor, distributed, nn

from spiketorch._core.dynamics import Reduction
from spiketorch._core.tensors import present
from spiketorch.network._engine.plan import nan_error
from spiketorch.network.weight_store import by_source
from spiketorch.plasticity.base import Rule


def reduced(
    sums: dict[str, Tensor], batch: int, reductions: dict[str, Reduction]
) -> dict[str, Tensor]:
    """Each sum over the batch as its reduction asks. Under data parallelism, all ranks' batches."""
    if sums and (wrapper := torch_internals.data_parallel()) is not None:
        parts = [each.flatten() for each in sums.values()]
        joined = torch.cat([*parts, parts[0].new_full((1,), batch)])
        distributed.all_reduce(joined, group=wrapper.process_group)
        *parts, samples = joined.split([*map(len, parts), 1])
        sums = {k: part.view(sums[k].shape) for k, part in zip(sums, parts, strict=True)}
        batch = round(float(samples))
    for name, summed in sums.items():
        if summed.sum().isnan():
            raise nan_error(name)
    return {k: x if reductions[k] == "sum" else x.div_(max(batch, 1)) for k, x in sums.items()}


def move(weight: Tensor, change: Tensor, rule: Rule) -> Tensor:
    """In place. As within a run, only a weight that the rule changes is bounded."""
    if _is_allowed(weight.add_(change), rule):
        return weight
    return weight.copy_(torch.where(change != 0, rule.bound(weight.clone()), weight))


def _is_allowed(weight: Tensor, rule: Any) -> bool:
    """A quick test, since a pass that chooses costs ten that add."""
    lowest, highest = by_source(weight).aminmax()
    return type(rule).bound is Rule.bound and bool(rule.w_min <= lowest <= highest <= rule.w_max)


def within_bounds(weight: Tensor, change: Tensor, rule: Rule) -> Tensor:
    """The part of `change` that the bounds allow.

    It never pulls a weight back, since the calls before one step of an optimiser would each do so.
    """
    start = rule.bound(weight.to(change).clone())
    end = rule.bound(start + change)
    return torch.where(end == start + change, change, end - start)


class Deposit:
    """An update that belongs in a Parameter's `.grad`."""

    def __init__(self, parameter: Tensor, amount: Tensor | None) -> None:
        self.parameter, self._amount = parameter, amount
        self._into: Tensor | None = None
        self.keep()

    def keep(self) -> None:
        """Add it unless it is there. Many loops call `zero_grad` just before the backward pass."""
        grad = self.parameter.grad
        if self._amount is None:
            return
        if grad is None or not grad.any():  # A new tensor tells other deposits that they are gone.
            self.parameter.grad = self._amount.clone()
        elif grad is not self._into:
            grad.add_(self._amount)
        self._into = self.parameter.grad


def trained_parameters(connection: nn.Module) -> list[Tensor]:
    """The weight, or the Parameters that it is computed from."""
    named = connection.named_parameters()
    return [p for name, p in named if p.requires_grad and "bias" not in name]


def deposit(connection: nn.Module, change: Tensor) -> list[Deposit]:
    """Add −`change` to the weight's gradient, so that a step of descent follows the rule."""
    with torch.inference_mode(False), torch.enable_grad():
        weight, parameters = present(connection, "weight"), trained_parameters(connection)
        if not weight.requires_grad:
            return []
        descent = torch.empty_like(weight).copy_(change).neg_()
        if weight.is_leaf:
            return [Deposit(weight, descent)]
        amounts = torch.autograd.grad(weight, parameters, descent, materialize_grads=True)
        return list(map(Deposit, parameters, amounts))
