"""Resizes populations, with every tensor that has a value for each of their neurons."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from spiketorch._core.constants import Constant, HasConstants, as_float_tensor, broadcasts
from spiketorch.network.growth.edit import Edit, gathered
from spiketorch.network.growth.synapses import follow_neurons
from spiketorch.network.parts import Parts


class _Value(NamedTuple):
    """`module.<name>`, which may differ among the neurons of `population`."""

    key: str
    population: str
    module: HasConstants
    name: str


def resize(edit: Edit, origins: Mapping[str, Tensor], given: Mapping[str, Constant]) -> None:
    """`origins` is as `Edit.neurons`, and `given` holds the new neurons' values by key."""
    network = edit.network
    edit.neurons.update(origins)
    everything = list(_values(network))
    own = [value for value in everything if value.population in origins]
    if unknown := given.keys() - {value.key for value in own}:
        raise ValueError(
            f"the new neurons have no {sorted(unknown)[0]!r}; they have: "
            f"{', '.join(value.key for value in own) or 'nothing to set'}"
        )
    # All are worked out before any is set, since two keys may lead to one tensor.
    own.sort(key=lambda value: value.key in given)
    resized = [(value, _resized(edit, value, given.get(value.key))) for value in own]
    for value, tensor in resized:
        if tensor is not None:
            _require_unshared(value, everything)
    done: set[object] = set()
    for value, tensor in reversed(resized):
        if tensor is not None and _identity(value) not in done:
            done.add(_identity(value))
            edit.replace(value.module, value.name, tensor, origins[value.population])
    for link in network.projections.values():
        if link.pre in origins or link.post in origins:
            follow_neurons(edit, link)
    set_sizes(network, {name: len(origin) for name, origin in origins.items()})


def set_sizes(network: Parts, sizes: Mapping[str, int]) -> None:
    for name, size in sizes.items():
        network.populations[name].size = size
    for injection in network.injections.values():
        injection.size = network.populations[injection.post].size


def _values(network: Parts) -> Iterator[_Value]:
    parts: list[tuple[str, str, Any]] = []
    parts += [(name, name, population) for name, population in network.populations.items()]
    parts += [(name, link.post, link.synapse) for name, link in network.projections.items()]
    parts += [(name, injection.post, injection) for name, injection in network.injections.items()]
    for owner, population, part in parts:
        for module in part.modules():
            if isinstance(module, HasConstants):
                # The base class lists learned variables too.
                for name in HasConstants._constant_values(module):
                    yield _Value(f"{owner}.{name}", population, module, name)


def _resized(edit: Edit, value: _Value, given: Constant | None) -> Tensor | None:
    """The tensor for the new size, or None where one number still serves all."""
    population, origin = edit.network.populations[value.population], edit.neurons[value.population]
    current, count = getattr(value.module, value.name), int((origin < 0).sum())
    like = current if isinstance(current, Tensor) else edit.network._like
    is_listed = isinstance(current, Tensor) and current.shape == (population.size,)
    if given is not None:
        given = as_float_tensor(value.key, given, torch.float64).detach()
        if not broadcasts(given.shape, (count,)) or given.isnan().any():
            raise ValueError(
                f"{value.key} must be one number or {count} of them, and not NaN; its shape is "
                f"{list(given.shape)}"
            )
    if not is_listed:
        if given is None or bool((given.to(like.device) == current).all()):
            return None
        if isinstance(current, nn.Parameter):
            raise ValueError(
                f"{value.key} is one nn.Parameter for all neurons, so new ones cannot have "
                "another value; make it a Parameter with a value for each neuron"
            )
        current = torch.as_tensor(current, dtype=like.dtype, device=like.device)
    values = gathered(current.detach().expand(population.size), origin, 0.0)
    if count:
        values[-count:] = (_default(population, value) if given is None else given).to(values)
    if value.name in value.module._ranges:
        value.module._checked(value.name, values)
    elif not values.isfinite().all():
        raise ValueError(f"{value.key} must be finite")
    return values


def _default(population: Any, value: _Value) -> Tensor:
    """Learned state starts as the first neurons' did; a constant is what all others have."""
    is_learned = value.module is population.neuron and value.name in population._learned()
    known = population._first_learned.get(value.name) if is_learned else None
    known = (getattr(value.module, value.name) if known is None else known).detach().flatten()
    if not (known == known[0]).all():
        raise ValueError(
            f"{value.key} differs from neuron to neuron, so the new ones need their own; "
            f"pass values={{{value.key!r}: ...}}"
        )
    return known[0]


def _identity(value: _Value) -> object:
    parameter = value.module._parameters.get(value.name)
    return (id(value.module), value.name) if parameter is None else id(parameter)


def _require_unshared(value: _Value, everything: list[_Value]) -> None:
    for other in everything:
        if other.population != value.population and _identity(other) == _identity(value):
            raise ValueError(
                f"{value.key} has a value for each neuron and is shared with {other.key}, so "
                f"{value.population!r} cannot change size; give each its own module and Parameter"
            )
