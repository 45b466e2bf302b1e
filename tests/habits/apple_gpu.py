"""A stand-in for Apple's `mps` device, which has no float64.

Its tensors lie on the CPU, but tell Python that they are on `mps`. As there, it is an error to make
one of float64, to mix one with a CPU tensor that is no scalar, or to hand one to NumPy.
"""

from contextlib import contextmanager

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

MPS, CPU = torch.device("mps"), torch.device("cpu")
aten = torch.ops.aten
# These take tensors from both devices.
ACROSS = {aten.copy_, aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


def is_there(x):
    return hasattr(x.untyped_storage(), "on_mps")


def tensors(values):
    return [x for x in tree_leaves(values) if isinstance(x, Tensor) and x.layout == torch.strided]


def place(values):
    for x in tensors(values):
        if x.dtype == torch.float64:
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
        x.untyped_storage().on_mps = True


class Operators(TorchDispatchMode):
    """Results lie where the operands do, in the backward pass too."""

    destination = None

    def __torch_dispatch__(self, operator, _types, args=(), kwargs=None):
        result = operator(*args, **kwargs or {})
        with torch._C.DisableTorchFunction():
            given = tensors([args, kwargs])
            if self.destination or not any(map(is_there, given)):
                return result
            if operator.overloadpacket in ACROSS:
                place(result if is_there(args[0]) else None)
            elif any(x.ndim and not is_there(x) for x in given):
                raise RuntimeError(f"{operator} was given tensors on both mps and cpu")
            else:
                place(result)
        return result


class Functions(TorchFunctionMode):
    def __init__(self, operators):
        super().__init__()
        self.operators = operators

    def __torch_function__(self, function, _types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        name = getattr(getattr(function, "__self__", None), "__name__", function.__name__)
        if args and isinstance(args[0], Tensor) and args[0].layout == torch.strided:
            answers = {"device": MPS, "is_cpu": False, "is_mps": True}
            if name in answers and function.__name__ == "__get__" and is_there(args[0]):
                return answers[name]
            if function is Tensor.numpy and is_there(args[0]):
                raise TypeError("can't convert mps device type tensor to numpy")
        destination = CPU if function is Tensor.cpu else kwargs.get("device")
        if destination is None and name in ("new_tensor", "__deepcopy__") and is_there(args[0]):
            destination = MPS
        if function is Tensor.to:
            for other in args[1:2]:
                if isinstance(other, Tensor):
                    destination = MPS if is_there(other) else CPU
                elif isinstance(other, str | torch.device) and torch.device(other).type != "meta":
                    destination, args = other, (args[0], CPU, *args[2:])
        kind = destination and torch.device(destination).type
        if kind not in ("cpu", "mps") or function is torch._C._nn._parse_to:
            return function(*args, **kwargs)
        if "device" in kwargs:
            kwargs["device"] = CPU
        self.operators.destination = kind
        try:
            result = function(*args, **kwargs)
            given = [x.untyped_storage() for x in tensors(args) if is_there(x) != (kind == "mps")]
            if isinstance(result, Tensor) and any(result.untyped_storage() is x for x in given):
                result = result.clone()
        finally:
            self.operators.destination = None
        place(result if kind == "mps" else None)
        return result


@contextmanager
def imitated():
    with Operators() as operators, Functions(operators):
        yield
