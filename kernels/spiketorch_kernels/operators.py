"""The kernels as PyTorch operators, with their shapes and derivatives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from spiketorch_kernels import execute
from spiketorch_kernels.recurrence import from_text

# `Library` rather than `custom_op`, whose first call takes seconds.
_library = torch.library.Library("spiketorch", "DEF")
_ARGUMENTS = "str recurrence, str backend, Tensor[] tensors, float[] numbers"
_library.define(f"scan({_ARGUMENTS}) -> Tensor[]", tags=torch.Tag.pt2_compliant_tag)
_library.define(
    f"scan_backward({_ARGUMENTS}, Tensor[] grads, Tensor? sent) -> Tensor[]",
    tags=torch.Tag.pt2_compliant_tag,
)


def _forward(text: str, *arguments: Any) -> list[Tensor]:
    return execute.forward(from_text(text), *arguments)


def _backward(text: str, *arguments: Any) -> list[Tensor]:
    return execute.backward(from_text(text), *arguments)


def _forward_shapes(text: str, _backend: str, tensors: list[Tensor], *_: Any) -> list[Tensor]:
    return execute.empty_results(from_text(text), tensors[0])


def _backward_shapes(text: str, _backend: str, tensors: list[Tensor], *_: Any) -> list[Tensor]:
    pairs = zip(tensors, execute.differentiable(from_text(text)), strict=True)
    return [tensor.new_empty(tensor.shape) for tensor, wanted in pairs if wanted]


def _remember(ctx: Any, inputs: Sequence[Any], output: Sequence[Tensor]) -> None:
    ctx.text, ctx.backend, tensors, ctx.numbers = inputs
    ctx.save_for_backward(output[0] if from_text(ctx.text).has_feedback else None, *tensors)


def _gradients(ctx: Any, grads: Sequence[Tensor], kernel: Callable[..., Any]) -> list[Any]:
    if torch.is_grad_enabled():
        raise RuntimeError(
            "fused spiking layers have no second derivative; for create_graph=True, "
            "run the forward pass under st.backend('reference')"
        )
    sent, *tensors = ctx.saved_tensors
    computed = kernel(ctx.text, ctx.backend, tensors, ctx.numbers, list(grads), sent)
    if len(computed) == len(tensors):
        return list(computed)
    results, wanted = iter(computed), execute.differentiable(from_text(ctx.text))
    return [next(results) if is_wanted else None for is_wanted in wanted]


def _operator_gradients(ctx: Any, grads: Sequence[Tensor]) -> tuple[Any, ...]:
    return None, None, _gradients(ctx, grads, torch.ops.spiketorch.scan_backward), None


_library.impl("scan", _forward, "CompositeExplicitAutograd")
_library.impl("scan_backward", _backward, "CompositeExplicitAutograd")
torch.library.register_fake("spiketorch::scan", _forward_shapes, lib=_library)
torch.library.register_fake("spiketorch::scan_backward", _backward_shapes, lib=_library)
torch.library.register_autograd(
    "spiketorch::scan", _operator_gradients, setup_context=_remember, lib=_library
)


class _Direct(torch.autograd.Function):
    """The same two calls without the dispatcher, whose cost shows on small tensors."""

    @staticmethod
    def forward(ctx: Any, call: tuple[str, str, list[float]], *tensors: Tensor) -> Any:
        text, backend, numbers = call
        results = execute.forward(from_text(text), backend, tensors, numbers)
        _remember(ctx, (text, backend, tensors, numbers), results)
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        kernel = _backward if _are_plain(grads) else torch.ops.spiketorch.scan_backward
        return None, *_gradients(ctx, grads, kernel)


_PLAIN = frozenset({Tensor, torch.nn.Parameter})


def _are_plain(tensors: Sequence[Tensor]) -> bool:
    """Whether these have memory of their own, and no tracer or transform is watching."""
    if torch._C._len_torch_dispatch_stack() or torch._C._are_functorch_transforms_active():
        return False
    return torch._C._get_tracing_state() is None and _PLAIN.issuperset(map(type, tensors))


def scan(text: str, backend: str, tensors: list[Tensor], numbers: list[float]) -> Sequence[Tensor]:
    """Run the recurrence that `text` describes, differentiably."""
    if torch.compiler.is_compiling() or not _are_plain(tensors):
        return torch.ops.spiketorch.scan(text, backend, tensors, numbers)
    return _Direct.apply((text, backend, numbers), *tensors)
