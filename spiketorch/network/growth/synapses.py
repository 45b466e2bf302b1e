"""Rewires one projection."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from spiketorch._core.precision import widest_float
from spiketorch.network.connectors.base import Connector, Rows
from spiketorch.network.connectors.stored import StoredSynapses
from spiketorch.network.growth.edit import Edit, gathered
from spiketorch.network.listing import list_edges
from spiketorch.network.projection import Projection
from spiketorch.network.weight_store import by_source, computes_weight, laid_out


class Listing(NamedTuple):
    """Synapses in the order of `Projection.edges`; `origin` is as in `Edit.weights`."""

    source: Tensor
    target: Tensor
    origin: Tensor

    def where(self, kept: Tensor) -> Listing:
        return Listing(*(column[kept] for column in self))


def listing(link: Projection) -> Listing:
    if link._stored is not None:
        source, target = link.edges()
        return Listing(source.cpu(), target.cpu(), torch.arange(link.synapse_count))
    source, target, place = list_edges(link, torch.device("cpu"))
    return Listing(source, target, by_source(_entries(link)).flatten()[place])


def _entries(link: Projection) -> Tensor:
    return torch.arange(torch.Size(link._shape).numel()).view(link._shape)


def shares_parameter(link: Projection) -> bool:
    return isinstance(link.weight, nn.Parameter) and link.weight.ndim == 0


def require_own_weights(link: Projection) -> None:
    if computes_weight(link):
        raise ValueError(
            f"the weight of {link.name!r} is pruned or parametrized, so its synapses and the "
            "neurons that it joins cannot be added or removed; first call prune.remove or "
            "parametrize.remove_parametrizations of torch.nn.utils"
        )
    if link._ties_weights:
        raise ValueError(
            f"the synapses of {link.name!r} share a convolution's filters, so neither they nor the "
            "neurons that they join can be added or removed; connect with st.Kernel or "
            "st.EdgeList(*link.edges()) instead, which give each synapse its own weight"
        )


def store(
    edit: Edit,
    link: Projection,
    synapses: Listing,
    *,
    grows: bool,
    weight: Tensor | None = None,
    delay: Tensor | None = None,
    release: Mapping[str, Tensor] | None = None,
) -> None:
    """Make `link` the list of `synapses`, whose last ones are new if `weight` is given."""
    require_own_weights(link)
    _move_values(
        edit, link, synapses.origin, expands=grows, weight=weight, delay=delay, release=release
    )
    sources, targets = link._sizes
    order = (synapses.source * targets + synapses.target).argsort(stable=True)
    is_sorted = torch.equal(order, torch.arange(len(order)))
    rows = Rows(
        synapses.source.bincount(minlength=sources),
        synapses.target[order].int(),
        None if is_sorted and not grows else order,
    )
    set_list(link, rows, grows=grows)


def set_list(link: Projection, rows: Rows, *, grows: bool) -> None:
    """An edited list may join any neurons of its two populations."""
    link._spans = (range(link._sizes[0]), range(link._sizes[1]))
    origin = repr(link.connector) if link._stored is None else link._stored._origin
    stored = StoredSynapses(origin, rows, *link._spans, link._sizes)
    set_connector(link, stored.to(link.weight.device).train(link.training))
    link._grows = grows


def set_connector(link: Projection, connector: Connector | StoredSynapses) -> None:
    del link.connector  # One kind is a module, and the other is not.
    link.connector = connector


def follow_neurons(edit: Edit, link: Projection) -> None:
    """Renumber `link` once `edit.neurons` is known, keeping its pattern where that still holds."""
    ends = zip((link.pre, link.post), link._sizes, strict=True)
    origins = [edit.neurons.get(name, torch.arange(size)) for name, size in ends]
    sizes = (len(origins[0]), len(origins[1]))
    if link._stored is None and _keep_pattern(edit, link, origins):
        link._sizes = sizes
        return
    synapses = listing(link)
    source, target = map(new_indices, origins, link._sizes)
    synapses = synapses._replace(source=source[synapses.source], target=target[synapses.target])
    link._sizes = sizes
    survivors = synapses.where((synapses.source >= 0) & (synapses.target >= 0))
    store(edit, link, survivors, grows=grows_after_edit(link))


def grows_after_edit(link: Projection) -> bool:
    """A pattern that becomes a list compiles anyway, so it takes the form that need not again."""
    return link._grows or (link._stored is None and not shares_parameter(link))


def new_indices(origin: Tensor, old_size: int) -> Tensor:
    """The inverse of `origin`: each old neuron's new index, or −1."""
    survivors = (origin >= 0).nonzero()[:, 0]
    return torch.full((old_size,), -1).index_copy(0, origin[survivors], survivors)


def _keep_pattern(edit: Edit, link: Projection, origins: list[Tensor]) -> bool:
    """New neurons lie outside a pattern's slices, so only the loss of neurons can break it."""
    spans, kept = [], []
    for span, origin in zip(link._spans, origins, strict=True):
        inside = ((origin >= span.start) & (origin < span.stop)).nonzero()[:, 0]
        if not len(inside):
            return False
        spans.append(range(int(inside[0]), int(inside[-1]) + 1))
        kept.append(origin[inside] - span.start)
    sources, targets = kept
    if (len(sources), len(targets)) != link._ends:
        if computes_weight(link):
            return False
        assert isinstance(link.connector, Connector)
        is_dense = link.connector._layout == "dense"
        if link._ties_weights or not (is_dense or torch.equal(sources, targets)):
            return False
        entries = _entries(link)[targets]
        _move_values(edit, link, entries[:, sources] if entries.ndim == 2 else entries)
    link._spans = (spans[0], spans[1])
    return True


def _move_values(
    edit: Edit,
    link: Projection,
    origin: Tensor,
    *,
    expands: bool = False,
    weight: Tensor | None = None,
    delay: Tensor | None = None,
    release: Mapping[str, Tensor] | None = None,
) -> None:
    shape, device = link._shape, link.weight.device

    def moved(old: Tensor, new: Tensor | None) -> Tensor:
        values = gathered(old.detach().expand(shape).flatten(), origin.flatten(), 0.0)
        if new is not None:
            values[len(values) - len(new) :] = new.to(values)
        return values.view(origin.shape)

    edit.weights[link.name] = origin
    if link.weight.ndim or expands:
        _require_unshared(edit, link)
        edit.replace(link, "weight", laid_out(link, moved(link.weight, weight)), origin)
    for name in link._release_tables():
        assert link.release is not None
        table = moved(getattr(link.release, name), (release or {}).get(name))
        edit.replace(link.release, name, link.release._checked(name, table), origin)  # type: ignore[arg-type]
    if isinstance(link.delay, float) and (delay is None or bool((delay == link.delay).all())):
        return
    # In float64 a number stays exactly what it was.
    precise = widest_float(device)
    dtype = link.delay.dtype if isinstance(link.delay, Tensor) else precise
    delays = torch.as_tensor(link.delay, dtype=dtype, device=device)
    if not origin.numel():
        link.delay = float(delays.min())
    elif delays.ndim or delay is not None:
        edit.replace(link, "delay", moved(delays, delay), origin)


def _require_unshared(edit: Edit, link: Projection) -> None:
    for other in edit.network.projections.values():
        if other is not link and other.weight is link.weight:
            raise ValueError(
                f"{link.name!r} and {other.name!r} share one nn.Parameter, so neither can gain or "
                "lose synapses; give each its own"
            )
