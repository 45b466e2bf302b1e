"""Stand-ins for tensors that record elementwise PyTorch code as a graph."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from numbers import Real
from typing import Any, NoReturn

import torch

from spiketorch_kernels.expr import graph
from spiketorch_kernels.expr.graph import ONE, ZERO, Node, apply


class UntraceableError(Exception):
    """The code does something that a kernel cannot; the message names it."""


_draws: ContextVar[Iterator[int]] = ContextVar("draws")


@contextmanager
def tracing() -> Iterator[None]:
    """Number random draws from zero, so that one model always gives one graph."""
    token = _draws.set(itertools.count())
    try:
        yield
    finally:
        _draws.reset(token)


def to_node(value: object) -> Node:
    if isinstance(value, Symbol):
        return value.node
    if isinstance(value, bool):
        return graph.as_boolean(graph.literal(value))
    if isinstance(value, Real):
        return graph.literal(float(value))
    if isinstance(value, torch.Tensor):
        if value.ndim == 0 and not value.requires_grad:
            return to_node(value.item())
        raise UntraceableError(
            "it uses a tensor that is not one of the module's constants; "
            "declare the tensor with self.constant(name, tensor)"
        )
    raise UntraceableError(f"it computes with a {type(value).__name__}, which is not a number")


def polynomial(x: Any, coefficients: Sequence[float]) -> Any:
    """Σ cₖxᵏ."""
    result: Any = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        result = result * x + coefficient
    return result


def _clamp(x: Node, min: Node | None = None, max: Node | None = None) -> Node:
    x = x if min is None else apply("at_least", x, min)
    return x if max is None else apply("at_most", x, max)


def _cast(x: Node, *targets: object, **named: object) -> Node:
    for target in (*targets, *named.values()):
        if target is torch.bool or (isinstance(target, Node) and target.is_boolean):
            return graph.as_boolean(x)
        if isinstance(target, torch.dtype) and not target.is_floating_point:
            raise UntraceableError(f"it converts to {target}; use torch.floor or torch.round")
    return graph.as_real(x)


def _reduce(op: str, x: Node, dim: Node | None = None, keepdim: Node | None = None) -> Node:
    if dim is not graph.literal(-1) or keepdim not in (ONE, to_node(True)):
        raise UntraceableError(
            f"it calls {op} in a form that kernels do not support; write x.{op}(-1, keepdim=True)"
        )
    return apply("div", apply("sum", x), apply("sum", ONE)) if op == "mean" else apply(op, x)


def _draw(op: str, _like: Node) -> Node:
    return Node(op, value=next(_draws.get()))


def _poisson_count(mean: Node, like: Node) -> Node:
    """`poisson(u, mean, exp(−mean))` inverts the distribution function at the uniform draw u."""
    return apply("poisson", _draw("uniform", like), mean, apply("exp", apply("neg", mean)))


def _softplus(x: Node) -> Node:
    limit = graph.literal(20)
    curved = apply("log1p", apply("exp", apply("at_most", x, limit)))
    return apply("where", apply("lt", limit, x), x, curved)


def _hyperbolic(x: Node) -> tuple[Node, Node]:
    """cosh and sinh, by way of half the argument: eˣ overflows before they do."""
    half: Any = Symbol(apply("mul", x, graph.literal(0.5)))
    up, down = half.expm1(), (-half).expm1()
    sinh, cosh = (up - down) * 0.5, (up + down) * 0.5 + 1
    return (2 * sinh * sinh + 1).node, (2 * sinh * cosh).node


def _remainder(x: Node, other: Node) -> Node:
    """It has the sign of `other`. x − other·⌊x/other⌋ would be a period off at some multiples."""
    rest = apply("fmod", x, other)
    signs_differ = apply("ne", apply("lt", rest, ZERO), apply("lt", other, ZERO))
    is_short = apply("and", signs_differ, apply("ne", rest, ZERO))
    return apply("where", is_short, apply("add", rest, other), rest)


def _relu(x: Node, inplace: Node | None = None) -> Node:
    if inplace not in (None, to_node(False)):
        raise UntraceableError("it calls relu in place, which kernels do not support")
    return apply("where", apply("le", x, ZERO), ZERO, x)


def _unary(op: str) -> Callable[[Node], Node]:
    return lambda x: apply(op, x)


# In torch, these give a truth value where both arguments are truth values.
_ON_TRUTH = {"add": "or", "maximum": "or", "mul": "and", "minimum": "and"}


def _binary(op: str) -> Callable[[Node, Node], Node]:
    def operation(x: Node, other: Node) -> Node:
        return apply(_ON_TRUTH.get(op, op) if x.is_boolean and other.is_boolean else op, x, other)

    return operation


def _swapped(op: str) -> Callable[[Node, Node], Node]:
    return lambda x, other: _binary(op)(other, x)


def _where(condition: Node, input: Node, other: Node) -> Node:
    chosen = apply("where", condition, input, other)
    return graph.as_boolean(chosen) if input.is_boolean and other.is_boolean else chosen


def _like(x: Node, value: Node) -> Node:
    return graph.as_boolean(value) if x.is_boolean else graph.as_real(value)


_UNARY = (
    *("neg", "abs", "sqrt", "exp", "expm1", "exprel", "log", "log1p", "tanh", "sigmoid"),
    *("sin", "cos", "atan", "erf", "floor", "round"),
)
_BINARY = ("add", "sub", "mul", "div", "pow", "fmod", "minimum", "maximum", "lt", "le", "eq", "ne")

# By the name of the torch function, tensor method or operator.
_OPERATIONS: dict[str, Callable[..., Node]] = {
    **{name: _unary(name) for name in _UNARY},
    **{name: _binary(name) for name in (*_BINARY, "and", "or")},
    **{f"r{name}": _swapped(name) for name in ("add", "sub", "mul", "div", "pow", "and", "or")},
    **dict.fromkeys(("to", "type", "type_as", "float", "double"), _cast),
    **dict.fromkeys(("clamp", "clip"), _clamp),
    **dict.fromkeys(("invert", "logical_not"), _unary("not")),
    **dict.fromkeys(("clone", "pos", "contiguous"), lambda x: x),
    **dict.fromkeys(("mod", "remainder"), _remainder),
    "rmod": lambda x, other: _remainder(other, x),
    "truediv": _binary("div"),
    "rtruediv": _swapped("div"),
    "gt": _swapped("lt"),
    "ge": _swapped("le"),
    "min": _binary("minimum"),
    "max": _binary("maximum"),
    "logical_and": _binary("and"),
    "logical_or": _binary("or"),
    "bool": graph.as_boolean,
    "clamp_min": lambda x, min: _clamp(x, min=min),
    "clamp_max": lambda x, max: _clamp(x, max=max),
    "where": _where,
    "with_slope": lambda value, x, slope: apply("with_slope", value, x, slope),
    "masked_fill": lambda x, mask, value: _where(mask, _like(x, value), x),
    "relu": _relu,
    "softplus": _softplus,
    "cosh": lambda x: _hyperbolic(x)[0],
    "sinh": lambda x: _hyperbolic(x)[1],
    "square": lambda x: apply("mul", x, x),
    "reciprocal": lambda x: apply("div", ONE, x),
    "rsqrt": lambda x: apply("div", ONE, apply("sqrt", x)),
    "ceil": lambda x: apply("neg", apply("floor", apply("neg", x))),
    "sign": lambda x: apply("sub", apply("lt", ZERO, x), apply("lt", x, ZERO)),
    "lerp": lambda x, end, weight: apply("add", x, apply("mul", weight, apply("sub", end, x))),
    "zeros_like": lambda x: _like(x, ZERO),
    "ones_like": lambda x: _like(x, ONE),
    "full_like": lambda x, fill_value: _like(x, fill_value),
    "detach": lambda x: x if x.is_boolean else apply("detach", x),
    "rand_like": partial(_draw, "uniform"),
    "randn_like": partial(_draw, "normal"),
    "poisson_count": _poisson_count,
    "bernoulli": lambda p: graph.as_real(apply("lt", _draw("uniform", p), p)),
    "sum": partial(_reduce, "sum"),
    "mean": partial(_reduce, "mean"),
    "amax": partial(_reduce, "amax"),
}


_MAY_ALIAS = frozenset({"to", "type", "type_as", "float", "double", "bool", "contiguous", "pos"})


def _record(name: str, /, *args: object, **kwargs: object) -> Symbol:
    operation = _OPERATIONS.get(name)
    if operation is None:
        raise UntraceableError(f"it calls {name}, which kernels do not support")

    def convert(value: object) -> object:
        passes = value is None or isinstance(value, torch.dtype | torch.device)
        return value if passes else to_node(value)

    try:
        node = operation(*map(convert, args), **{k: convert(v) for k, v in kwargs.items()})
    except TypeError:
        raise UntraceableError(
            f"it calls {name} with arguments that kernels do not support"
        ) from None
    first = args[0] if args else None
    if name in _MAY_ALIAS and isinstance(first, Symbol) and first.node is node:
        return first
    # Tracing starts with gradients on, so the traced method itself has turned them off.
    is_cut = not torch.is_grad_enabled() and _draws.get(None) is not None
    if is_cut and not (node.is_boolean or node.op == "literal"):
        node = apply("detach", node)
    return _Result(node)


class Symbol:
    """Acts like a tensor under elementwise operations, and remembers them in `node`."""

    device = torch.device("cpu")
    __array_ufunc__ = None

    def __init__(self, node: Node) -> None:
        self.node = node

    @property
    def dtype(self) -> torch.dtype:
        """Kernels choose the real type and device; these let `x.to(v.dtype)` be written."""
        return torch.bool if self.node.is_boolean else torch.float64

    @classmethod
    def __torch_function__(
        cls,
        function: Callable[..., Any],
        _types: object,
        args: tuple[object, ...] = (),
        kwargs: dict[str, object] | None = None,
    ) -> Symbol:
        name = function.__name__.removeprefix("special_")
        return _record(name[2:-2] if name.startswith("__") else name, *args, **(kwargs or {}))

    def where(self, condition: object, other: object) -> Symbol:
        return _record("where", condition, self, other)

    def __getattr__(self, name: str) -> Callable[..., Symbol]:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in _OPERATIONS:
            raise UntraceableError(f"it uses .{name}, which kernels do not support")
        return partial(_record, name, self)

    def __bool__(self) -> NoReturn:
        raise UntraceableError(
            "it branches on a value with Python's `if`, `and` or `or`; use torch.where, & and |"
        )

    def __float__(self) -> NoReturn:
        raise UntraceableError(
            "it turns a value into a Python number, as math.exp does; use torch functions such as "
            "torch.exp"
        )

    __int__ = __index__ = __float__


class _Result(Symbol):
    """What a method worked out itself, and may change in place under all its names.

    On anything that it was given, `x += 1` makes a new value.
    """


def _operator(name: str) -> Callable[..., Symbol]:
    return lambda *args: _record(name, *args)


def _in_place(name: str) -> Callable[[Symbol, object], Symbol]:
    def change(self: Symbol, other: object) -> Symbol:
        self.node = _record(name, self, other).node
        return self

    return change


for _name in ("add", "sub", "mul", "truediv", "mod", "pow", "and", "or"):
    setattr(_Result, f"__i{_name}__", _in_place(_name))
for _name in ("add", "sub", "mul", "truediv", "pow", "and", "or", "xor", "mod", "floordiv"):
    setattr(Symbol, f"__{_name}__", _operator(_name))
    setattr(Symbol, f"__r{_name}__", _operator(f"r{_name}"))
for _name in ("neg", "pos", "abs", "invert", "lt", "le", "gt", "ge", "eq", "ne"):
    setattr(Symbol, f"__{_name}__", _operator(_name))
for _name in ("getitem", "setitem", "len", "matmul", "rmatmul"):
    setattr(Symbol, f"__{_name}__", _operator(_name))
