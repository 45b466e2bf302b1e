"""Hands a module's methods to the compiler's tracer."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

import torch
from spiketorch_kernels import torch_internals
from spiketorch_kernels.expr import graph
from spiketorch_kernels.expr.trace import Symbol, UntraceableError, to_node, tracing
from torch import Tensor, nn

from spiketorch._core.dynamics import Dynamics
from spiketorch._core.tensors import descendants, is_hooked, twin

D = TypeVar("D", bound=Dynamics)
T = TypeVar("T")

ZERO: Any = Symbol(graph.ZERO)


def symbol_name(prefix: str, path: str) -> str:
    """An identifier for the constant at `path`, whose children may have any name."""
    plain = re.sub(r"[^\w.]", lambda odd: f"_{ord(odd[0])}_", path, flags=re.ASCII)
    return f"{prefix}_{plain.replace('.', '__')}"


@contextmanager
def plainly() -> Iterator[None]:
    """Compute as plain PyTorch does, whatever is exporting, compiling or measuring the caller.

    Gradients are on, so that a tensor which needs one shows it and is not taken for a number.
    """
    with torch_internals.without_modes(), torch.inference_mode(False), torch.enable_grad():
        yield


def unsaved() -> AbstractContextManager[object]:
    """For work that only a first call does, which activation checkpointing must not count."""
    if not torch_internals.are_saved_tensors_hooked():
        return nullcontext()
    return torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda x: x)


def arguments(module: Dynamics) -> dict[str, Any]:
    """What a kernel takes from `module` at run time, by path."""
    return module._constant_values() | module._children_tensors()


def symbolic(module: D, prefix: str) -> D:
    """A twin whose constants and children's tensors are symbols, and whose step is `dt`."""
    for path, child in descendants(module).items():
        if is_hooked(child):
            raise UntraceableError(
                f"{type(module).__name__}: its child {path[:-1]!r} has a hook, which a kernel "
                "cannot run"
            )
    symbols = {"dt": Symbol(graph.constant("dt"))}
    for path, value in arguments(module).items():
        node = graph.constant(symbol_name(prefix, path))
        is_mask = isinstance(value, Tensor) and value.dtype == torch.bool
        symbols.setdefault(path, Symbol(graph.as_boolean(node) if is_mask else node))
    return twin(module, symbols)


def repeatably(trace: Callable[[], T], parts: Iterable[Dynamics]) -> T:
    """The result of `trace`, unless one trace cannot stand for every step of these modules."""
    with plainly():
        if not (own := [type(part).__name__ for part in parts if part._is_users]):
            with tracing():
                return trace()
        with torch.random.fork_rng(devices=[]):
            results, draws = [], torch.get_rng_state()
            for _ in range(2):
                with tracing():
                    results.append(trace())
            if results[0] == results[1] and torch.equal(draws, torch.get_rng_state()):
                return results[0]
    raise UntraceableError(
        f"{' or '.join(own)}: it computes something else each time that it is traced, as happens "
        "with torch.rand(()) or a Python counter; draw random numbers with "
        "torch.rand_like(state.v), and count in a transient variable"
    )


def variables(prefix: str, names: Iterable[str]) -> dict[str, Any]:
    return {name: Symbol(graph.variable(f"{prefix}_{name}")) for name in names}


def real_node(value: object) -> graph.Node:
    return graph.as_real(to_node(value))


def nodes(prefix: str, updates: Mapping[str, object]) -> dict[str, graph.Node]:
    return {f"{prefix}_{name}": real_node(value) for name, value in updates.items()}


@contextmanager
def blaming(module: nn.Module) -> Iterator[None]:
    """Name the module in which tracing failed."""
    try:
        yield
    except UntraceableError as error:
        raise UntraceableError(f"{type(module).__name__}: {error}") from None
    except (TypeError, RuntimeError) as error:
        # Torch refuses a symbol, in its own words, where it wants a size or a plain number.
        if "Symbol" not in str(error):
            raise
        raise UntraceableError(f"{type(module).__name__}: {str(error).splitlines()[0]}") from None
