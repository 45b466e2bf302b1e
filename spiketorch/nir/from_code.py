"""A module's own `forward` as operations, by symbolic tracing."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, fx, nn

from spiketorch.nir import steps as ops
from spiketorch.nir.circuit import Circuit
from spiketorch.nir.from_stateless import flattening
from spiketorch.nir.refusals import Unfit

Visit = Callable[[str, nn.Module, list[str]], list[str]]

_ARITHMETIC = {"add": operator.add, "sub": operator.sub, "mul": operator.mul}
_ARITHMETIC |= {"truediv": operator.truediv, "div": operator.truediv}


class _Value(fx.Proxy):
    """After `+=`, every name of a tensor sees the sum; torch's proxy would make a new one."""

    def _become(self, result: Any) -> _Value:
        self.node = result.node
        return self

    def __iadd__(self, other: Any) -> _Value:
        return self._become(operator.add(self, other))

    def __isub__(self, other: Any) -> _Value:
        return self._become(operator.sub(self, other))

    def __imul__(self, other: Any) -> _Value:
        return self._become(operator.mul(self, other))

    def __itruediv__(self, other: Any) -> _Value:
        return self._become(operator.truediv(self, other))


class _OneLevel(fx.Tracer):
    def proxy(self, node: fx.Node) -> fx.Proxy:
        return _Value(node, self)

    def is_leaf_module(self, module: nn.Module, name: str) -> bool:
        return True


class _Signal(str):
    """The name of an operation, among the constants of a `forward`."""


def add_code(
    circuit: Circuit, prefix: str, module: nn.Module, given: list[str], leading: int, visit: Visit
) -> list[str]:
    """`visit` converts each submodule that it calls."""
    # Tracing stores constant tensors on the module, so it gets a shallow copy.
    twin = object.__new__(type(module))
    vars(twin).update(vars(module))
    try:
        code = _OneLevel().trace(twin)
    except Exception as error:
        raise Unfit(
            f"its forward cannot be traced ({error}); it may only call submodules, add, flatten "
            "and scale by constants"
        ) from None
    values: dict[fx.Node, Any] = {}
    waiting = [_Signal(name) for name in given]
    for node in code.nodes:
        args: Any = fx.node.map_arg(node.args, values.__getitem__)
        kwargs: Any = fx.node.map_arg(node.kwargs, values.__getitem__)
        if node.op == "placeholder":
            if not waiting and not args:
                raise Unfit(f"it also takes {node.target!r}; give a shape for each input")
            values[node] = waiting.pop(0) if waiting else args[0]
        elif node.op == "get_attr":
            values[node] = operator.attrgetter(node.target)(twin)
        elif node.op == "call_module":
            if kwargs:
                raise Unfit(f"it passes keywords to {node.target!r}; pass tensors by position")
            child = module.get_submodule(node.target)
            results = [_Signal(n) for n in visit(prefix + node.target, child, _signals(args))]
            values[node] = results if len(results) > 1 else results[0]
        elif node.op == "output":
            if waiting:
                raise Unfit(f"it takes {len(given) - len(waiting)} inputs, not {len(given)}")
            return _signals(args[0] if isinstance(args[0], tuple | list) else args)
        else:
            values[node] = _call(circuit, prefix + node.name, node.target, args, kwargs, leading)
    raise AssertionError("a traced graph ends in its output")


def _signals(values: Any) -> list[str]:
    if not values or not all(isinstance(value, _Signal) for value in values):
        raise Unfit("its submodules and its result must be tensors that depend on its input")
    return [str(value) for value in values]


def _call(circuit: Circuit, name: str, target: Any, args: Any, kwargs: Any, leading: int) -> Any:
    function = getattr(target, "__name__", target)
    if function == "getitem" and isinstance(args[0], list):
        return args[0][args[1]]
    if function == "flatten" and isinstance(args[0], _Signal):
        axes = {"start_dim": 0, "end_dim": -1}
        axes |= {**dict(zip(axes, args[1:], strict=False)), **kwargs}
        flatten = flattening(axes["start_dim"], axes["end_dim"], leading)
        return _Signal(circuit.add(name, flatten, str(args[0])))
    if function == "neg":
        function, args = "mul", (args[0], -1)
    if function not in _ARITHMETIC or kwargs or len(args) != 2:
        raise Unfit(f"its forward calls {function}, for which NIR has no node")
    if not all(isinstance(arg, _Signal | Tensor | int | float) for arg in args):
        raise Unfit(f"its forward calls {function} on something other than tensors and numbers")
    apply, (left, right) = _ARITHMETIC[function], args
    signals = [str(arg) for arg in args if isinstance(arg, _Signal)]
    if not signals:
        return apply(left, right)
    if function in ("add", "sub") and len(signals) == 2:
        signed = circuit.add(f"{name}.sign", ops.gain(apply(0, 1)), signals[1])
        return _Signal(circuit.add(name, ops.Operation(), signals[0], signed))
    if len(signals) == 2 or (apply is operator.truediv and isinstance(right, _Signal)):
        raise Unfit(
            f"its forward calls {function} on a tensor that depends on the input, but NIR can "
            "multiply and divide by constants only"
        )

    def at(x: float) -> Tensor:
        return apply(*(ops.wide(x if isinstance(arg, _Signal) else arg) for arg in args))

    scale = at(1.0) if function not in ("add", "sub") else torch.round(at(1.0) - at(0.0))
    return _Signal(circuit.add(name, ops.Gain(scale, at(0.0)), *signals))
