"""Notices a change in anything that a module's traced methods could have read.

Constants and the tensors of child modules are arguments of a kernel. All else is written into it:
other attributes, the class and its methods, and the globals and closures of those. A guard
follows the names in the methods' code to each of them, and remembers the object that it found.
"""

from __future__ import annotations

import dis
import enum
import functools
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain
from numbers import Number
from operator import attrgetter, call, is_, itemgetter
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

from spiketorch._core.tensors import TORCH_ATTRIBUTES, children

# What the engines call, or read while they trace.
_ENTRIES = """
    _advance _after_spike _reset initial_state _decay_factor _step _spike _respond _follow drift
    bound term factor spiking smooth reduction _initial _decay_times _sides _takes_input
"""
_BY_COMPUTED_NAME = {"getattr", "hasattr", "vars", "__dict__", "globals", "eval", "attrgetter"}
_NEVER_READ = {"__init__", "__dict__", "__class__", "_is_users"}
_CONSTANT = (Number, str, bytes, range, torch.dtype, torch.device, type(None))
# These packages' functions depend on their arguments alone.
_TRUSTED = {"spiketorch", "spiketorch_kernels", "torch", "numpy", "math", "builtins", "operator"}
_TRUSTED |= {"_operator", "abc", "collections", "functools", "itertools", "types", "typing"}
_MOST_WATCHED = 2000
_CODE = attrgetter("__code__")
_HEAP_TYPE = 1 << 9  # A class written in Python has this flag.


def is_trusted(module_name: str | None) -> bool:
    return (module_name or "").partition(".")[0] in _TRUSTED


class Guard:
    """Make it just after tracing `parts`."""

    def __init__(self, parts: Iterable[nn.Module]) -> None:
        self.is_complete = True
        """If not, the methods reach something that can change unseen, such as the values in a
        tensor that is no argument. Only tracing again tells whether they compute the same."""
        self.loose_tensors: list[Tensor] = []
        """The tensors within the methods' reach that are no arguments."""
        self._keys: dict[int, tuple[Any, list[Any]]] = {}
        self._functions: list[FunctionType] = []
        self._modules: list[nn.Module] = []
        self._readers: list[Callable[[], object]] = []
        self._containers: list[Any] = []
        self._size = 0
        _Search(self, list(parts))
        self.seal()

    def seal(self) -> None:
        """Remember what is there now. Call it again after watching more."""
        # One key is read twice, so that every getter gives a tuple.
        self._getters = [itemgetter(keys[0], *keys) for _, keys in self._keys.values()]
        self._mappings = [mapping for mapping, _ in self._keys.values()]
        self._found, self._lengths = list(self._read()), list(map(len, self._containers))

    def _read(self) -> Iterator[object]:
        entries = chain.from_iterable(map(call, self._getters, self._mappings))
        codes, classes = map(_CODE, self._functions), map(type, self._modules)
        return chain(entries, codes, classes, map(call, self._readers))

    def holds(self) -> bool:
        """This runs on every call, so its loops are in C."""
        try:
            are_as_long = list(map(len, self._containers)) == self._lengths
            return are_as_long and all(map(is_, self._read(), self._found))
        except KeyError:
            return False

    def watch(self, read: Callable[..., Any], *arguments: object) -> Any:
        """Hold for as long as `read(*arguments)` gives the object that it gives now."""
        self._readers.append(functools.partial(read, *arguments))
        return self._readers[-1]()

    def watch_item(self, container: Any, key: object) -> Any:
        self._keys.setdefault(id(container), (container, []))[1].append(key)
        self._size += 1
        return container[key]

    def watch_length(self, container: Any) -> None:
        self._containers.append(container)

    def watch_entries(self, container: Mapping[Any, Any] | list[Any]) -> None:
        self.watch_length(container)
        for key in range(len(container)) if isinstance(container, list) else container:
            self.watch_item(container, key)


def _kind(store: Mapping[str, Any], name: str) -> int:
    """All that a trace depends on in a tensor that is an argument."""
    value = store.get(name)
    if not isinstance(value, Tensor):
        return 0
    return 1 + value.requires_grad + 2 * (value.dtype is torch.bool)


def _is_in_order(container: Iterable[Any], keys: list[Any]) -> bool:
    return list(container) == keys


def _may_learn(module: nn.Module) -> bool:
    return all(parameter.requires_grad for parameter in module.parameters())


@functools.lru_cache(maxsize=1024)
def names_in(code: CodeType) -> frozenset[str]:
    inner = (names_in(each) for each in code.co_consts if isinstance(each, CodeType))
    return frozenset(code.co_names).union(*inner)


def _is_internal(value: object) -> bool:
    """Whether it is a private function of this library, which users do not replace."""
    is_private = isinstance(value, FunctionType) and value.__name__.startswith("_")
    return is_private and value.__module__.startswith("spiketorch.")


class _Search:
    """Fills a guard. An attribute is followed once any code in reach mentions its name."""

    def __init__(self, guard: Guard, parts: list[nn.Module]) -> None:
        self._guard, self._parts = guard, set(map(id, parts))
        self._names = set(_ENTRIES.split())
        self._seen: dict[int, object] = {}
        self._waiting: list[object] = []
        self._scopes: list[tuple[Mapping[str, Any], set[str]]] = []
        for part in dict.fromkeys(parts):
            self._module(part, is_part=True)
        while True:
            for scope, left in self._scopes:
                for name in left & self._names:
                    left.remove(name)
                    self._waiting.append(scope[name])
                    if not _is_internal(scope[name]):
                        guard.watch_item(scope, name)
            if not self._waiting:
                break
            while self._waiting:
                self._follow(self._waiting.pop())

    def _module(self, module: nn.Module, is_part: bool) -> None:
        """One whose tensors are arguments. The numbers that a part declares are, too."""
        guard, own = self._guard, vars(module)
        for store in (module._parameters, module._buffers, own):
            guard.watch_length(store)
        tensors = {name for name, value in own.items() if isinstance(value, Tensor)}
        for store in (module._parameters, module._buffers, own):
            for name in tensors if store is own else store:
                guard.watch(_kind, store, name)
        guard.watch_entries(module._modules)
        plain = own.keys() - tensors - TORCH_ATTRIBUTES
        if is_part:
            guard.watch_length(module._forward_pre_hooks)
            self._scopes.append((own, plain - own.get("_ranges", {}).keys()))
            if not is_trusted(type(module).__module__):
                # What is stepped apart is no argument of this module's methods.
                self._scopes.append((module._modules, module._modules.keys() - children(module)))
        else:
            for hooks in ("forward_pre", "forward", "backward_pre", "backward"):
                guard.watch_length(own[f"_{hooks}_hooks"])
            self._waiting += [guard.watch_item(own, name) for name in plain]
            self._names.add("forward")
        if (formulas := module._modules.get("parametrizations")) is not None:
            guard.watch_entries(formulas._modules)
            guard.watch(_may_learn, formulas)
        guard._modules.append(module)
        self._waiting.append(type(module))
        for child in children(module).values():
            self._module(child, is_part=False)

    def _follow(self, value: Any) -> None:
        guard = self._guard
        if isinstance(value, str):
            self._names.add(value)  # as in `self.transient("v", initial="rest")`
        if isinstance(value, enum.Enum) and id(value) not in self._seen:
            self._seen[id(value)] = value
            self._scopes.append((vars(value), {k for k in vars(value) if not k.startswith("__")}))
            self._names.add("_value_")
        if isinstance(value, _CONSTANT) or id(value) in self._seen:
            return
        self._seen[id(value)] = value
        if isinstance(value, Tensor):
            guard.loose_tensors.append(value)
            guard.is_complete = False
        elif guard._size > _MOST_WATCHED * len(self._parts) or id(value) in self._parts:
            guard.is_complete = False
        elif isinstance(value, FunctionType):
            self._function(value)
        elif isinstance(value, type):
            self._class(value)
        elif isinstance(value, ModuleType):
            if not is_trusted(value.__name__):
                self._scopes.append((vars(value), set(vars(value))))
        elif isinstance(value, property | functools.cached_property):
            self._waiting.append(value.fget if isinstance(value, property) else value.func)
        elif isinstance(value, staticmethod | classmethod):
            self._waiting.append(value.__func__)
        elif isinstance(value, dict | list | tuple | frozenset) and len(value) < _MOST_WATCHED:
            self._container(value)
        else:
            self._object(value)

    def _function(self, function: FunctionType) -> None:
        guard, home = self._guard, function.__globals__
        if not _is_internal(function):
            guard._functions.append(function)
        names = names_in(function.__code__)
        self._names |= names
        if not is_trusted(home.get("__name__")):
            guard.is_complete &= names.isdisjoint(_BY_COMPUTED_NAME)
            guard.is_complete &= not _imports(function.__code__)
            self._waiting += [guard.watch_item(home, name) for name in names & home.keys()]
            for defaults in ("__defaults__", "__kwdefaults__"):
                self._waiting.append(guard.watch(getattr, function, defaults))
            self._scopes.append((vars(function), set(vars(function))))
        elif not hasattr(function, "__wrapped__"):
            return
        for cell in function.__closure__ or ():
            self._waiting.append(guard.watch(getattr, cell, "cell_contents", None))

    def _class(self, kind: type) -> None:
        self._waiting += kind.__bases__
        if kind.__module__.startswith("spiketorch.") or not is_trusted(kind.__module__):
            own = vars(kind)
            if not kind.__module__.startswith("spiketorch._"):
                self._guard.watch_length(own)
            self._scopes.append((own, set(own) - _NEVER_READ))
            if not is_trusted(kind.__module__):
                self._names |= {k for k in own if k.startswith("__") and callable(own[k])}

    def _container(self, container: Any) -> None:
        guard = self._guard
        if isinstance(container, dict | list):
            guard.watch_entries(container)
        if type(container) is OrderedDict:
            guard.watch(_is_in_order, container, list(container))
        self._waiting += container.values() if isinstance(container, dict) else container
        self._waiting.append(type(container))
        if type(container) not in (dict, list, tuple) and getattr(container, "__dict__", None):
            self._waiting.append(vars(container))

    def _object(self, value: Any) -> None:
        owner = getattr(value, "__self__", None)
        if isinstance(value, functools.partial):
            self._waiting += value.func, value.args, value.keywords
        elif hasattr(value, "__func__"):
            self._waiting += value.__func__, owner
        elif callable(value) and not hasattr(value, "__dict__"):
            home = getattr(value, "__module__", None) or getattr(owner, "__name__", None)
            self._guard.is_complete &= is_trusted(home)
        elif _is_plain_data(value):
            self._waiting += self._guard.watch(type, value), vars(value)
            if isinstance(value, nn.Module):
                self._names.add("forward")
        else:
            self._guard.is_complete = False


def _imports(code: CodeType) -> bool:
    import_name = dis.opmap["IMPORT_NAME"]
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return import_name in code.co_code[::2] or any(map(_imports, inner))


def _is_plain_data(value: object) -> bool:
    """Whether all of it lies in its `__dict__`."""
    kinds = [kind for kind in type(value).__mro__ if kind not in (object, SimpleNamespace)]
    is_python = all(
        kind.__flags__ & _HEAP_TYPE and not vars(kind).get("__slots__") for kind in kinds
    )
    return is_python and hasattr(value, "__dict__")
