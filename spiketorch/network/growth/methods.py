"""The methods by which a `Network` gains and loses neurons and synapses."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.optim import Optimizer

from spiketorch._core.constants import (
    Constant,
    as_float_tensor,
    as_tensor,
    broadcasts,
)
from spiketorch._core.memory_guard import require_memory
from spiketorch._core.slots import Slot
from spiketorch.network._engine.plan import BATCH
from spiketorch.network._engine.plan_cache import Plans, untraced_plan
from spiketorch.network.connecting import drawn_delays
from spiketorch.network.connectors.base import whole_number
from spiketorch.network.connectors.listed import index_tensor, require_in_range
from spiketorch.network.growth import resizing, saving, synapses
from spiketorch.network.growth.edit import Edit
from spiketorch.network.growth.state import moved_state
from spiketorch.network.parts import Parts
from spiketorch.network.population import Population
from spiketorch.network.projection import Projection

Indices = int | Sequence[int] | Tensor


class Growing(Parts):
    """Each edit keeps all other weights, delays, constants, learned state and carried state.

    An edit that is refused changes nothing. An `nn.Parameter` stays the same object as it
    changes shape; pass its `optimizer`, so that the moments kept for it follow.
    """

    _plans: Plans
    _is_grown = False

    def allow_growth(self, *projections: str | Projection) -> None:
        """Turn projections into lists of synapses, so that editing them compiles no new kernel.

        By default these are all that have, or can be given, a weight for each synapse. Without
        this call, the edit that first needs such a list makes it, and compiles once.
        """
        links = [self._part("projection", link) for link in projections] or [
            link
            for link in self.projections.values()
            if not (link._ties_weights or synapses.shares_parameter(link))
        ]
        with self._editing(None) as edit:
            for link in dict.fromkeys(links):
                _require_growable(link)
                synapses.store(edit, link, synapses.listing(link), grows=True)

    def add_neurons(
        self,
        population: str | Population,
        count: int = 1,
        *,
        values: Mapping[str, Constant] | None = None,
        optimizer: Optimizer | None = None,
    ) -> Tensor:
        """Append `count` neurons, at rest and with no synapses, and return their indices.

        Args:
            values: their constants and learned state, each one number or [count], by names like
                "exc.threshold", "exc.theta", "exc.initial_v" or "pixels->exc.tau". They are
                needed only where the other neurons differ among themselves.
        """
        part = self._part("population", population)
        count, size = whole_number("count", count, at_least=0), part.size
        if size + count >= 2**31 - 64:
            raise ValueError(f"the size of {part.name!r} must stay below 2³¹")
        require_memory(64 * (size + count), f"{size + count:,} neurons", "add fewer")
        if count:
            origin = torch.cat([torch.arange(size), torch.full((count,), -1)])
            with self._editing(optimizer) as edit:
                resizing.resize(edit, {part.name: origin}, values or {})
        return torch.arange(size, size + count)

    def remove_neurons(
        self, population: str | Population, which: Indices, *, optimizer: Optimizer | None = None
    ) -> Tensor:
        """Remove neurons with their synapses and spikes in flight. Later neurons move down.

        Args:
            which: indices, or a mask [size].

        Returns:
            The old index of each neuron that is left.
        """
        part = self._part("population", population)
        kept = (~_mask(f"the neurons of {part.name!r}", which, part.size)).nonzero()[:, 0]
        if not len(kept):
            raise ValueError(
                f"{part.name!r} must keep a neuron, so they cannot all be removed; to replace them "
                "all, call add_neurons first"
            )
        if len(kept) < part.size:
            with self._editing(optimizer) as edit:
                resizing.resize(edit, {part.name: kept}, {})
        return kept

    def add_synapses(
        self,
        projection: str | Projection,
        pre: Indices,
        post: Indices,
        *,
        weight: Constant | Distribution,
        delay: Constant | Distribution | None = None,
        release: Mapping[str, Constant | Distribution] | None = None,
        optimizer: Optimizer | None = None,
    ) -> None:
        """Append a synapse from each `pre[k]` to `post[k]`. None delivers a spike fired earlier.

        Neurons are counted within their whole populations. If `pre` or `post` is a single index,
        all new synapses share it. A pair that is joined already gets a further synapse.

        Args:
            weight: one number, one for each new synapse, or a distribution to draw from.
            delay: in ms, in the same forms; if None, the one that the others share.
            release: in the same forms, each constant of the release model that has a value for
                every synapse, by its name.
        """
        link = self._part("projection", projection)
        _require_growable(link)
        source = _indices(f"the sources in {link.pre!r}", pre, link._sizes[0])
        target = _indices(f"the targets in {link.post!r}", post, link._sizes[1])
        if len(source) != len(target) and 1 not in (len(source), len(target)):
            raise ValueError(
                f"each source needs a target, but there are {len(source)} and {len(target)} of "
                "them; give pre and post equally many indices, or one of them a single index"
            )
        source, target = torch.broadcast_tensors(source, target)
        if not (count := len(source)):
            return
        new = synapses.Listing(source, target, torch.full((count,), -1))
        weight = _per_synapse(f"the weight of {link.name!r}", weight, count)
        if not weight.to(link.weight.dtype).isfinite().all():
            raise ValueError(f"the weight of {link.name!r} has NaN or infinite values")
        delay = _shared_delay(link) if delay is None else delay
        if isinstance(delay, Distribution):
            delay = drawn_delays(f"the delay of {link.name!r}", delay, (count,), self.dt)
        delay = _per_synapse(f"the delay of {link.name!r}", delay, count)
        if (release or {}).keys() != (tables := link._release_tables().keys()):
            raise ValueError(
                f"the new synapses of {link.name!r} need release={{...}} to name exactly those "
                f"constants that have a value for each synapse: {', '.join(tables) or 'none'}"
            )
        own = {k: _per_synapse(k, given, count) for k, given in (release or {}).items()}
        with self._editing(optimizer) as edit:
            joined = map(torch.cat, zip(synapses.listing(link), new, strict=True))
            listing = synapses.Listing(*joined)
            synapses.store(edit, link, listing, grows=True, weight=weight, delay=delay, release=own)

    def remove_synapses(
        self, projection: str | Projection, which: Indices, *, optimizer: Optimizer | None = None
    ) -> None:
        """Remove synapses, with the spikes on their way to them. The rest keep their order.

        Args:
            which: indices into `edges()`, or a mask shaped like the weights or like `edges()`.
        """
        link = self._part("projection", projection)
        synapses.require_own_weights(link)
        listing = synapses.listing(link)
        if _is_mask(which) and (mask := as_tensor(which)).shape == link._shape:
            which = mask.cpu().flatten()[listing.origin]
        removed = _mask(f"the synapses of {link.name!r}", which, link.synapse_count)
        if removed.any():
            with self._editing(optimizer) as edit:
                grows = synapses.grows_after_edit(link)
                synapses.store(edit, link, listing.where(~removed), grows=grows)

    def _part(self, kind: str, given: str | Population | Projection) -> Any:
        parts = getattr(self, f"{kind}s")
        name = given if isinstance(given, str) else getattr(given, "name", None)
        if name not in parts or not (isinstance(given, str) or parts[name] is given):
            label = (
                repr(given) if isinstance(given, str) else f"such as this {type(given).__name__}"
            )
            raise ValueError(f"this network has no {kind} {label}; there are: {', '.join(parts)}")
        return parts[name]

    @contextmanager
    def _editing(self, optimizer: Optimizer | None) -> Iterator[Edit]:
        slot = self._slot or Slot()
        if carried := slot.tensors():
            old = untraced_plan(self)
            carried = old.checked_state(carried, int(carried.get(BATCH, 0)), slot.dt)
        edit = Edit(self, optimizer)
        with edit.applied():
            saving.remember_built(self)
            yield edit
            if carried:
                slot.content = moved_state(carried, old, edit.plan(), edit)
                slot.dt = old.dt

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._is_grown:
            destination.update({prefix + k: v for k, v in saving.entries(self).items()})

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        own = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
        try:
            saving.take_structure(self, own)
        except (TypeError, ValueError) as error:
            # Torch would go on to load what fits, and leave a mixture.
            raise RuntimeError(f"the state_dict's structure cannot be loaded: {error}") from None
        rest = {k: v for k, v in state_dict.items() if not k.startswith(prefix + saving.PREFIX)}
        super()._load_from_state_dict(rest, prefix, *args)


def _require_growable(link: Projection) -> None:
    synapses.require_own_weights(link)
    if synapses.shares_parameter(link):
        raise ValueError(
            f"the synapses of {link.name!r} share one nn.Parameter, so it cannot gain any; "
            "give it a Parameter with a weight for each synapse"
        )


def _indices(what: str, which: Indices, size: int) -> Tensor:
    is_single = isinstance(which, int) or getattr(which, "ndim", 1) == 0
    indices = index_tensor(what, torch.as_tensor(which)[None] if is_single else which)
    require_in_range(what, indices, size)
    return indices


def _is_mask(which: Any) -> bool:
    if isinstance(which, list | tuple):
        return bool(which) and all(isinstance(each, bool) or _is_mask(each) for each in which)
    return "bool" in str(getattr(which, "dtype", ""))


def _mask(what: str, which: Indices, size: int) -> Tensor:
    if "uint8" in str(getattr(which, "dtype", "")):
        raise ValueError(
            f"a uint8 tensor could be either a mask or indices of {what}; convert it to bool or "
            "int64"
        )
    if not _is_mask(which):
        return torch.zeros(size, dtype=torch.bool).index_fill(0, _indices(what, which, size), True)
    mask = as_tensor(which).cpu()
    if mask.shape != (size,):
        raise ValueError(f"a mask of {what} must be [{size}], but is {list(mask.shape)}")
    return mask


def _per_synapse(what: str, given: Constant | Distribution, count: int) -> Tensor:
    drawn = given.sample((count,)) if isinstance(given, Distribution) else given
    values = as_float_tensor(what, drawn, torch.float64).detach()
    if not broadcasts(values.shape, (count,)):
        raise ValueError(
            f"{what} has shape {list(values.shape)}; give one number, or one for each of the "
            f"{count} new synapses"
        )
    return values.expand(count)


def _shared_delay(link: Projection) -> float:
    if isinstance(link.delay, float):
        return link.delay
    delays = link.delay.detach().expand(link._shape).cpu().flatten()[synapses.listing(link).origin]
    if len(delays.unique()) != 1:
        raise ValueError(f"the delays of {link.name!r} differ, so new synapses need delay=...")
    return float(delays[0])
