"""Reuses a network's plan and its trace for as long as nothing that they rely on has changed."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn

from spiketorch._core.constants import HasConstants, holds_values
from spiketorch._core.dynamics import Dynamics
from spiketorch._core.guard import Guard
from spiketorch._core.snapshot import Snapshot
from spiketorch._core.tensors import descendants, present, tensor_names
from spiketorch.network._engine import lending
from spiketorch.network._engine.lowering import Lowering
from spiketorch.network._engine.plan import Plan
from spiketorch.network.parts import Parts
from spiketorch.network.weight_store import stored_weight

_PLANS_KEPT = 2  # One for train() and one for eval().
# Comparing all of a long list would take longer than a short run.
_LISTED_COMPARED = 1024


class Plans:
    """Copies and pickles of a network start without any."""

    def __init__(self) -> None:
        self._recent: list[_Watched] = []
        self.learning = threading.RLock()
        """Held by a run that changes what all threads share."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Plans, ()

    def current(self, network: Parts) -> Plan:
        for watched in self._recent:
            if watched.is_current(network):
                return watched.plan
        watched = _Watched(network)
        self._recent = [watched, *self._recent][:_PLANS_KEPT]
        return watched.plan


def untraced_plan(network: Parts) -> Plan:
    """The structure alone, checked, for an edit that may be one of many before the next run."""
    kinds = network.populations, network.projections, network.injections
    return Plan(*kinds, network.dt, _public_type(network, kinds))


class _Watched:
    """A plan, with all that it was made from."""

    def __init__(self, network: Parts) -> None:
        kinds = network.populations, network.projections, network.injections
        self.plan = plan = untraced_plan(network)
        plan.lowering = _traced(plan)
        self._holders = [module for module in plan.modules if isinstance(module, HasConstants)]
        self._dynamics = [module for module, _, _ in plan.parts()]
        self._guard = guard = Guard(m for m in plan.modules if isinstance(m, Dynamics))
        plan.loose_tensors = guard.loose_tensors
        for module in (*cast("tuple[nn.Module, ...]", kinds), *plan.modules):
            _watch_structure(guard, module)
        self._children = network._modules
        guard.watch_entries(self._children)
        guard.seal()
        self._constants = [
            (holder, name)
            for module in self._holders
            for holder in (
                module,
                *(descendants(module).values() if isinstance(module, Dynamics) else ()),
            )
            for name in tensor_names(holder)
        ]
        self._signature = self._sign(network)
        self._addresses: list[int] = []
        self._sharing = lending.sharing(plan)
        self._snapshots = [(read, Snapshot(read(), most)) for read, most in _wiring(plan)]
        self._edits = self._editions()
        if self._needs_float64():
            plan.like = plan.like.double()

    def _sign(self, network: Parts) -> list[Any]:
        """This runs on every call, so it goes around `nn.Module`'s slow attribute look-up."""
        like: Any = network._buffers["_like"]
        signature = [network.dt, like.dtype, like.device]
        signature += [vars(link.projection).get("delay") for link in self.plan.links.values()]
        for module, name in self._constants:
            if (tensor := module._buffers.get(name)) is None:
                tensor = present(module, name)
            signature += tensor.shape, tensor.dtype, tensor.device
        return signature

    def is_current(self, network: Parts) -> bool:
        if not (self._guard.holds() and network._modules is self._children):
            return False
        if self._sign(network) != self._signature:
            return False
        for read, snapshot in self._snapshots:
            if not snapshot.matches(read()):
                return False
        plan, edits = self.plan, self._editions()
        if plan.weights_learn:
            addresses = [store[name].data_ptr() for store, name in plan.tensors]
            if addresses != self._addresses and lending.sharing(plan) != self._sharing:
                return False
            self._addresses = addresses
        if not self._guard.is_complete and _outcome(_traced(plan)) != _outcome(plan.lowering):
            return False
        if edits != self._edits:
            if self._needs_float64() != (plan.like.dtype != plan.public_like.dtype):
                return False
            self._edits = edits
        return True

    def _editions(self) -> list[object]:
        """All on which the choice of float64 rests, so that a copy would choose the same."""
        editions: list[object] = [module._edition() for module in self._dynamics]
        plan, like = self.plan, self.plan.public_like
        if (
            isinstance(plan.lowering, Lowering)
            and like.dtype != torch.float64
            and holds_values(like)
        ):
            editions.append(plan.lowering.weight_sizes())
        return editions

    def _needs_float64(self) -> bool:
        """Checks the constants' values on the way."""
        plan = self.plan
        if not holds_values(plan.like):
            return False
        for module in self._dynamics:
            module._check_buffers()
        plan.check_constants()
        if plan.public_like.dtype == torch.float64 or plan.like.device.type == "mps":
            return False
        return isinstance(plan.lowering, Lowering) and plan.lowering.is_too_slow_for_float32()


def _traced(plan: Plan) -> Lowering | Exception:
    """The reference backend needs no trace, so a failure waits until kernels are wanted."""
    try:
        return Lowering.of(plan)
    except Exception as error:
        return error.with_traceback(None)


def _outcome(lowering: Lowering | Exception) -> object:
    return lowering if isinstance(lowering, Lowering) else repr(lowering)


def _watch_structure(guard: Guard, module: nn.Module) -> None:
    own = vars(module)
    guard.watch_item(own, "training")
    if isinstance(module, Dynamics):
        guard.watch_length(module._forward_hooks)
        return
    guard.watch_entries(module._modules)
    if not isinstance(module, HasConstants):
        return
    for store in (module._parameters, module._buffers, module._forward_pre_hooks):
        guard.watch_length(store)
    for name in own.keys() & {"size", "pre", "post", "connector", "_spans"}:
        guard.watch_item(own, name)
    if "connector" in own and vars(own["connector"]):
        guard.watch_entries(vars(own["connector"]))


def _wiring(plan: Plan) -> list[tuple[Callable[[], Tensor], int | None]]:
    """The tensors whose values a plan has sorted or copied, and how many of each to compare."""
    found: list[tuple[Callable[[], Tensor], int | None]] = []
    for link in plan.links.values():
        projection = link.projection
        names = ["delay"] * isinstance(projection.delay, Tensor)
        names += ["weight_mask"] * (link.kept is not None)
        found += [(partial(present, projection, name), None) for name in names]
        if projection._stored is not None:
            lists: Any = projection._stored._buffers
            found += [(partial(lists.get, name), _LISTED_COMPARED) for name in lists]
    return found


def _public_type(network: Parts, kinds: tuple[Any, ...]) -> Tensor:
    """An empty tensor on the network's device: float64 if it or any weight is, else float32."""
    like = network._like
    for parts in kinds:
        for name, tensor in (*parts.named_buffers(), *parts.named_parameters()):
            if tensor.device != like.device:
                raise ValueError(
                    f"{name} is on {tensor.device}, but the network is on {like.device}; "
                    "call net.to(device) after building it"
                )
    dtypes = [like.dtype, *(stored_weight(link).dtype for link in network.projections.values())]
    return like.new_empty(0, dtype=torch.float64 if torch.float64 in dtypes else torch.float32)
