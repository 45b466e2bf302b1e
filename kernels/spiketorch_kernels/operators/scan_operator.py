"""The scan's kernels as PyTorch operators, with their shapes and derivatives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from spiketorch_kernels import torch_internals
from spiketorch_kernels.cpu.products import listing
from spiketorch_kernels.operators import execute
from spiketorch_kernels.scan.recurrence import from_text

# `Library` rather than `custom_op`, whose first call takes seconds.
_library = torch.library.Library("spiketorch", "DEF")


def define(
    schema: str,
    run: Callable[..., Any],
    shapes: Callable[..., Any],
    autograd: tuple[Callable[..., None], Callable[..., Any]] | None = None,
    reads_values: bool = True,
) -> None:
    """Register an operator.

    Args:
        autograd: a function that remembers a call, and one that gives its gradients.
        reads_values: whether the host looks into a tensor, if only to check it. A CUDA graph cannot
            hold that, so `torch.compile` is told to leave the operator out of its graphs.
    """
    tags = [torch.Tag.pt2_compliant_tag]
    if reads_values and hasattr(torch.Tag, "cudagraph_unsafe"):
        tags.append(torch.Tag.cudagraph_unsafe)
    name = _library.define(schema, tags=tags)
    _library.impl(name, run, "CompositeExplicitAutograd")
    torch.library.register_fake(f"spiketorch::{name}", shapes, lib=_library)
    if autograd is not None:
        remember, gradients = autograd
        torch.library.register_autograd(
            f"spiketorch::{name}", gradients, setup_context=remember, lib=_library
        )


def _forward(text: str, *arguments: Any) -> list[Tensor]:
    return execute.forward(from_text(text), *arguments)


def _backward(text: str, *arguments: Any) -> list[Tensor]:
    return execute.backward(from_text(text), *arguments)


def _forward_shapes(text: str, _backend: str, tensors: list[Tensor], *_: Any) -> list[Tensor]:
    return execute.empty_results(from_text(text), tensors[0])


def _backward_shapes(text: str, _backend: str, tensors: list[Tensor], *_: Any) -> list[Tensor]:
    return execute.empty_gradients(from_text(text), tensors)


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


_ARGUMENTS = "str recurrence, str backend, Tensor[] tensors, float[] numbers"
define(
    f"scan({_ARGUMENTS}) -> Tensor[]",
    _forward,
    _forward_shapes,
    (_remember, _operator_gradients),
    reads_values=False,
)
define(
    f"scan_backward({_ARGUMENTS}, Tensor[] grads, Tensor? sent) -> Tensor[]",
    _backward,
    _backward_shapes,
    reads_values=False,
)


class _Direct(torch.autograd.Function):
    """The same two calls without the dispatcher, whose cost shows on small tensors."""

    @staticmethod
    def forward(ctx: Any, call: tuple[str, str, list[float], bool], *tensors: Tensor) -> Any:
        text, backend, numbers, marks_slopes = call
        recurrence = from_text(text)
        marks_slopes = marks_slopes and recurrence.has_slopes and tensors[0].numel() > 0
        results = execute.forward(recurrence, backend, tensors, numbers, marks_slopes)
        if marks_slopes:
            ctx.slope_marks = listing.mark(results.pop())
        _remember(ctx, (text, backend, tensors, numbers), results)
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        kernel = _backward if are_plain(grads) else torch.ops.spiketorch.scan_backward
        return None, *_gradients(ctx, grads, kernel)


# `Function.apply` first prepares for transforms, which `are_plain` has ruled out.
_apply_directly = super(torch.autograd.Function, _Direct).apply


def slope_marks(x: Tensor) -> listing.Marks | None:
    """Where the gradient of `x` matters, if `x` is all of a scan's spikes and that marked them.

    A view of them with no gaps will do, since marks go by the order in memory.
    """
    spikes = x if x._base is None else x._base
    marks = getattr(spikes.grad_fn, "slope_marks", None)
    if marks is None or spikes.output_nr or spikes._version or spikes.numel() != x.numel():
        return None
    return marks._replace(are_ones=True)  # There are no values to read.


_PLAIN = frozenset({Tensor, torch.nn.Parameter})


def are_plain(tensors: Sequence[Tensor]) -> bool:
    """Whether these have memory of their own, and no tracer or transform is watching."""
    if torch_internals.count_dispatch_modes() or torch_internals.are_transforms_active():
        return False
    if torch.jit.is_tracing() or not _PLAIN.issuperset(map(type, tensors)):
        return False
    return all(map(torch_internals.has_storage, tensors))


def scan(
    text: str, backend: str, tensors: list[Tensor], numbers: list[float], marks_slopes: bool = False
) -> Sequence[Tensor]:
    """Run the recurrence that `text` describes, differentiably.

    Args:
        marks_slopes: whether to leave what `slope_marks` looks for, where that is possible.
    """
    if torch.compiler.is_compiling() or not are_plain(tensors):
        return torch.ops.spiketorch.scan(text, backend, tensors, numbers)
    if torch.is_grad_enabled() and torch_internals.any_requires_grad(*tensors):
        return _apply_directly(
            (text, backend, numbers, marks_slopes and backend == "cpu"), *tensors
        )
    return execute.forward(from_text(text), backend, tensors, numbers)
