"""From the arguments of `Network.connect` to a connector, weights and delays that fit together."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from spiketorch._core.constants import Constant, as_float_tensor
from spiketorch._core.memory_guard import require_synapse_memory
from spiketorch.network.connectors.base import Connector, Ends, SparseConnector
from spiketorch.network.connectors.listed import EdgeList, is_sparse_matrix, matrix_entries
from spiketorch.network.connectors.regular import AllButSelf, Dense
from spiketorch.network.connectors.stored import StoredSynapses
from spiketorch.network.listing import is_under_a_step
from spiketorch.network.population import Slice

# Drawing again gives up once this many draws show that under this share of them is usable.
_JUDGED_FROM, _LEAST_USABLE = 2000, 0.01


class Wiring(NamedTuple):
    connector: Connector | StoredSynapses
    weight: Constant
    delay: Constant


def wire(
    name: str, pre: Slice, post: Slice, connector: object, weight: Any, delay: Any, dt: float
) -> Wiring:
    """Draw whatever is random: the synapses, then the weights, then the delays."""
    diagonal = pre.neurons.start - post.neurons.start if pre.population is post.population else None
    ends = Ends(len(pre.neurons), len(post.neurons), diagonal)
    delay = dt if delay is None else delay
    given = {f"the weight of {name!r}": weight, f"the delay of {name!r}": delay}
    if any(map(is_sparse_matrix, given.values())):
        connector, given = _from_matrices(connector, given, ends)
    connector = Dense() if connector is None else connector
    if isinstance(connector, AllButSelf) and diagonal and abs(diagonal) < ends.sources:
        raise ValueError(
            f"the slices of {name!r} overlap at an offset, so AllButSelf would join neurons to "
            "themselves; use st.FixedProbability(1.0, self_connections=False)"
        )
    if isinstance(connector, Connector):
        shape = connector._weight_shape(ends.sources, ends.targets)
        return Wiring(connector, *_both_drawn(given, shape, dt))
    if not isinstance(connector, SparseConnector):
        raise TypeError(
            f"the connector of {name!r} must be an object like st.OneToOne(), not {connector!r}"
        )
    with torch.device("cpu"):
        rows = connector._draw(ends)
    values = _both_drawn(given, (len(rows.targets),), dt)
    values = [
        connector._per_synapse(what, value, rows) if isinstance(value, Tensor) else value
        for what, value in zip(given, values, strict=True)
    ]
    sizes = pre.population.size, post.population.size
    return Wiring(StoredSynapses(repr(connector), rows, pre.neurons, post.neurons, sizes), *values)


def _from_matrices(
    connector: object, given: dict[str, Any], ends: Ends
) -> tuple[EdgeList, dict[str, Any]]:
    entries = {
        what: matrix_entries(what, value, ends, adds=is_weight)
        for (what, value), is_weight in zip(given.items(), (True, False), strict=True)
        if is_sparse_matrix(value)
    }
    (first, (pairs, _)), *others = entries.items()
    if connector is not None:
        raise ValueError(
            f"{first} is a sparse matrix, which is its own connector; leave out connector=..."
        )
    for what, (other_pairs, _) in others:
        if not torch.equal(other_pairs, pairs):
            raise ValueError(f"{what} must store the same entries as {first}")
    return EdgeList(*pairs), given | {what: values for what, (_, values) in entries.items()}


def _both_drawn(given: dict[str, Any], shape: tuple[int, ...], dt: float) -> list[Constant]:
    weight, delay = given.items()
    return [_drawn(*weight, shape), drawn_delays(*delay, shape, dt)]


def _drawn(what: str, value: Any, shape: tuple[int, ...]) -> Constant:
    if isinstance(value, float):
        return value
    if not isinstance(value, Distribution):
        return as_float_tensor(what, value)
    if value.batch_shape or value.event_shape:
        raise ValueError(f"{what} must be drawn from a distribution of single numbers")
    require_synapse_memory(math.prod(shape), bytes_each=12)
    return as_float_tensor(what, value.sample(shape))


def drawn_delays(what: str, delay: Any, shape: tuple[int, ...], dt: float) -> Constant:
    """A distribution is drawn from again wherever it gave half a step or less."""
    values = _drawn(what, delay, shape)
    if not isinstance(delay, Distribution) or isinstance(values, float) or values.is_meta:
        return values
    flat = values.flatten()
    short, draws = is_under_a_step(flat, dt).nonzero()[:, 0], len(flat)
    while len(short):
        if draws >= _JUDGED_FROM and len(flat) - len(short) < _LEAST_USABLE * draws:
            raise ValueError(
                f"{what} is drawn from {delay}, which is nearly always under one step; "
                f"in a network every delay must be at least dt = {dt:g} ms"
            )
        flat[short] = again = delay.sample(short.shape).to(flat)
        short, draws = short[is_under_a_step(again, dt)], draws + len(again)
    return flat.view(shape)
