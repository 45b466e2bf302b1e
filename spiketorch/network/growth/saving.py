"""Lets a `state_dict` bring its structure with it.

An edited network saves "grown.format", each population's size as "grown.sizes.<name>", and each
projection's slices and whether it grows as "grown.forms.<name>". Without these entries, a
`state_dict` is of the structure that `add` and `connect` built.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from spiketorch._core.constants import HasConstants
from spiketorch.network.connectors.base import Connector, Rows
from spiketorch.network.connectors.stored import StoredSynapses
from spiketorch.network.growth.edit import Edit
from spiketorch.network.growth.resizing import set_sizes
from spiketorch.network.growth.synapses import set_connector
from spiketorch.network.parts import Parts
from spiketorch.network.projection import Projection
from spiketorch.network.weight_store import laid_out

PREFIX = "grown."
_FORMAT = 1


def remember_built(network: Parts) -> None:
    """Call this ahead of any edit."""
    network._is_grown = True
    for population in network.populations.values():
        vars(population).setdefault("_built", population.size)
    for link in network.projections.values():
        pattern = link.connector if link._stored is None else None
        vars(link).setdefault("_built", (_form(link), pattern))


def _form(link: Projection) -> list[int]:
    pre, post = link._spans
    return [pre.start, pre.stop, post.start, post.stop, int(link._grows)]


def entries(network: Parts) -> dict[str, Tensor]:
    numbers: dict[str, Any] = {"format": _FORMAT}
    numbers |= {f"sizes.{name}": part.size for name, part in network.populations.items()}
    numbers |= {f"forms.{name}": _form(link) for name, link in network.projections.items()}
    return {PREFIX + key: torch.tensor(value, device="cpu") for key, value in numbers.items()}


def take_structure(network: Parts, saved: Mapping[str, Any]) -> None:
    """Give every tensor of `network` the shape that it has in `saved`."""
    is_grown = f"{PREFIX}format" in saved
    if is_grown:
        _check_entries(network, saved)
    elif not network._is_grown or any(
        f"projections.{name}.weight" not in saved for name in network.projections
    ):
        return  # A part of a `state_dict` says nothing about the structure.
    edit = Edit(network, None)
    with edit.applied():
        remember_built(network)
        sizes = {
            name: int(saved.get(f"{PREFIX}sizes.{name}", population._built))
            for name, population in network.populations.items()
        }
        set_sizes(network, sizes)
        for name, link in network.projections.items():
            form = saved[f"{PREFIX}forms.{name}"].tolist() if is_grown else link._built[0]
            link._sizes = (sizes[link.pre], sizes[link.post])
            _take_form(link, form, saved)
        _take_tensors(edit, saved)
        for population in network.populations.values():
            population._learned_values()
        network._is_grown = is_grown


def _check_entries(network: Parts, saved: Mapping[str, Any]) -> None:
    if (version := int(saved[f"{PREFIX}format"])) != _FORMAT:
        raise ValueError(
            f"it has format {version}, but this spiketorch reads format {_FORMAT}; upgrade "
            "spiketorch"
        )
    expected = {key: value.shape for key, value in entries(network).items()}
    found = {key: value.shape for key, value in saved.items() if key.startswith(PREFIX)}
    if differing := expected.items() ^ found.items():
        raise ValueError(
            f"it differs from this network in {min(differing)[0].split('.')[-1]!r}; "
            "build the same populations and projections first"
        )
    for name in network.populations:
        if not 0 < (size := int(saved[f"{PREFIX}sizes.{name}"])) < 2**31 - 64:
            raise ValueError(f"it gives {name!r} a size of {size}")


def _take_form(link: Projection, form: list[int], saved: Mapping[str, Any]) -> None:
    link._spans, link._grows = (range(*form[:2]), range(*form[2:4])), bool(form[4])
    for span, size in zip(link._spans, link._sizes, strict=True):
        if not 0 <= span.start < span.stop <= size:
            raise ValueError(f"the slices of {link.name!r} do not fit its populations")
    prefix, pattern = f"projections.{link.name}.connector.", vars(link)["_built"][1]
    if f"{prefix}starts" not in saved:
        if not isinstance(pattern, Connector) or link._grows:
            raise ValueError(f"it has no list of synapses for {link.name!r}")
        set_connector(link, pattern)
        return
    empty = Rows(torch.zeros(len(link._spans[0]), dtype=torch.int64), torch.empty(0).int())
    origin = repr(pattern) if link._stored is None else link._stored._origin
    stored = StoredSynapses(origin, empty, *link._spans, link._sizes).to(link.weight.device)
    lists = stored._saved_lists(dict(saved), prefix)
    weight = saved.get(f"projections.{link.name}.weight", link.weight)
    if lists is None or (link._grows and lists["places"].shape != weight.shape):
        raise ValueError(f"the list of synapses of {link.name!r} is incomplete")
    stored._replace(lists)
    set_connector(link, stored.train(link.training))


def _take_tensors(edit: Edit, saved: Mapping[str, Any]) -> None:
    """Values come along, so that the result can be checked before torch copies anything."""
    network = edit.network
    for kind in ("populations", "projections", "injections"):
        for path, module in getattr(network, kind).named_modules(prefix=kind):
            if not isinstance(module, HasConstants):
                continue
            for name in HasConstants._constant_values(module):
                if (values := saved.get(f"{path}.{name}")) is not None:
                    _take_tensor(edit, module, name, values.detach())


def _take_tensor(edit: Edit, module: HasConstants, name: str, values: Tensor) -> None:
    current = getattr(module, name)
    if name in module._ranges and name not in module._parameters:
        like = current if isinstance(current, Tensor) and name != "delay" else values
        values = values.to(edit.network._like.device, like.dtype)
        setattr(module, name, values if values.ndim else float(values))
    elif current.shape != values.shape:
        values = values.to(current, copy=True)
        if isinstance(module, Projection) and name == "weight":
            values = laid_out(module, values)
        edit.replace(module, name, values)
