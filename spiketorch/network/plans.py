"""Reuses a network's plan for as long as nothing that it relies on has changed."""

from __future__ import annotations

import zlib
from typing import Any

import torch
from torch import Tensor, nn

from spiketorch._constants import HasConstants
from spiketorch.network.plan import Plan

_PLANS_KEPT = 2  # One for train() and one for eval().


class Plans:
    """Copies and pickles of a network start without any."""

    def __init__(self) -> None:
        self._recent: list[tuple[list[nn.Module], list[Any], Plan]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Plans, ()

    def current(self, network: Any) -> Plan:
        for modules, signature, plan in self._recent:
            if _signature(network, modules) == signature:
                return plan
        like = _working_type(network)
        plan = Plan(
            network.populations, network.projections.values(), network.injections, network.dt, like
        )
        parts = [module for kind in _kinds(network) for module in kind.modules()]
        modules = [module for module in parts if isinstance(module, HasConstants)]
        self._recent = [(modules, _signature(network, modules), plan), *self._recent][:_PLANS_KEPT]
        return plan


def _kinds(network: Any) -> tuple[nn.Module, ...]:
    return network.populations, network.projections, network.injections


def _signature(network: Any, modules: list[nn.Module]) -> list[Any]:
    """This runs on every call, so it goes around `nn.Module`'s slow attribute look-up."""
    like, children = network._buffers["_like"], network._modules
    signature = [network.dt, like.dtype, like.device, *children["populations"]._modules.values()]
    signature += children["injections"]._modules.values()
    signature += [(module.training, module._structure_edits) for module in modules]
    for projection in children["projections"]._modules.values():
        delay, weight = projection.delay, projection._stored_weight()
        if isinstance(delay, Tensor):
            delay = delay.data_ptr(), _edition(delay)
        signature += projection, delay, weight.shape, weight.dtype, weight.device
        if (stored := projection._stored) is not None:
            signature += stored._fingerprint()
    return signature


def _edition(values: Tensor) -> int:
    """A number that an edit in place changes. Tensors made in inference mode count none."""
    if not values.is_inference():
        return values._version
    return zlib.crc32(values.cpu().double().contiguous().numpy().data)


def _working_type(network: Any) -> Tensor:
    """An empty tensor on the network's device: float64 if it or any weight is, else float32."""
    like = network._like
    for parts in _kinds(network):
        for name, tensor in (*parts.named_buffers(), *parts.named_parameters()):
            if tensor.device != like.device:
                raise ValueError(
                    f"{name} is on {tensor.device}, but the network is on {like.device}; "
                    "call net.to(device) after building it"
                )
    dtypes = [like.dtype, *(projection.weight.dtype for projection in network.projections.values())]
    return like.new_empty(0, dtype=torch.float64 if torch.float64 in dtypes else torch.float32)
