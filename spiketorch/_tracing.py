"""Hands a module's methods to the compiler's tracer."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

from spiketorch_kernels import graph
from spiketorch_kernels.trace import Symbol, UntraceableError, to_node
from torch import nn

from spiketorch._dynamics import Dynamics

D = TypeVar("D", bound=Dynamics)

ZERO: Any = Symbol(graph.ZERO)


def symbolic(module: D, prefix: str) -> D:
    """A twin whose constants are the symbols `<prefix>_<name>`, and whose step is `dt`."""
    symbols = {
        name: Symbol(graph.constant(f"{prefix}_{name}")) for name in module._constant_values()
    }
    return module._with({**symbols, "dt": Symbol(graph.constant("dt"))})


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
    except TypeError as error:
        # Torch refuses a symbol, in its own words, where it wants a size or a plain number.
        if "Symbol" not in str(error):
            raise
        raise UntraceableError(f"{type(module).__name__}: {str(error).splitlines()[0]}") from None
