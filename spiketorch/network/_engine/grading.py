"""What a run needs for its graded synapses before it starts, on any backend."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from spiketorch.network.connectors.convolution import Convolution
from spiketorch.network.listing import list_edges
from spiketorch.network.weight_store import by_source, stored_weight
from spiketorch.synapses.base import Drive
from spiketorch.synapses.graded import GradedSynapse

if TYPE_CHECKING:
    from spiketorch.network._engine.link import Link
    from spiketorch.network._engine.plan import Plan


def sender(plan: Plan, link: Link) -> Any:
    """The synapse as `send` sees it. A constant for each target has more dimensions than any
    value of a source, which betrays any use of it."""
    synapse, foreign = link.projection.synapse, plan.like.new_ones(1, 1, 1)
    constants = plan.constants(synapse, link.post.size, link.projection.name)
    single = {k: foreign if getattr(x, "ndim", 0) else x for k, x in constants.items()}
    return synapse._evaluated(plan.dt, plan.like.dtype, single, plan.like.device)


def send(
    synapse: GradedSynapse, link: Link, state: Mapping[str, Tensor], fired: Tensor
) -> tuple[dict[str, Tensor], Tensor]:
    """The source's new variables by key, and what it sends; each [batch, sources]."""
    name, kind = link.projection.name, type(synapse).__name__
    own = {k: state[f"{name}.{k}"] for k in synapse._at_source}
    pre = {k: state[f"{link.pre.name}.{k}"] for k in link.pre._transient()}
    try:
        updates, value = synapse._send(own, pre, fired)
    except AttributeError as error:
        if link.pre._transient() or "no state variable" not in str(error):
            raise
        raise ValueError(
            f"the {kind} of {name!r} reads a variable of its source, but {link.pre.name!r} only "
            "emits spikes and has no variables; connect it from neurons instead"
        ) from None
    results = [torch.as_tensor(x).to(fired) for x in (*updates.values(), value)]
    if any(x.ndim > 2 for x in results):
        raise ValueError(
            f"{kind}.send uses a constant with a value for each target, but it runs for each "
            "source; give that constant one number, or use it in step"
        )
    *news, value = (x.expand_as(fired) for x in results)
    return {f"{name}.{k}": new for k, new in zip(updates, news, strict=True)}, value


def sent_at_rest(plan: Plan, state: Mapping[str, Tensor], batch: int) -> dict[str, Tensor]:
    """Each graded projection's history, had its sources long been as they are in `state`."""
    histories = {}
    for name, link in plan.graded.items():
        _, value = send(sender(plan, link), link, state, plan.like.new_zeros(batch, link.pre.size))
        histories[f"{name}.history"] = value.expand(plan.history[name], -1, -1)
    return histories


def summed_weights(plan: Plan) -> dict[str, Tensor]:
    """The variables that hold them, each as [1, targets]."""
    values = {}
    for name, link in plan.graded.items():
        synapse: Any = link.projection.synapse
        if synapse._summed_weight is not None:
            summed = _summed(link, stored_weight(link.projection).to(plan.like.dtype))
            with torch.no_grad():
                synapse._check_summed(summed, partial(_gain, plan, link), name, plan.dt)
            values[f"{name}.{synapse._summed_weight}"] = summed[None]
    return values


def _summed(link: Link, weight: Tensor) -> Tensor:
    projection = link.projection
    weight, targets = weight.expand(projection._shape), projection._spans[1]
    if projection._layout == "dense":
        return weight.sum(1)
    if isinstance(projection.connector, Convolution):
        summed = projection.connector._delivered(weight.new_ones(1, projection._ends[0]), weight)
        return torch.nn.functional.pad(summed[0], (targets.start, link.post.size - targets.stop))
    _, target, place = list_edges(projection, weight.device)
    return weight.new_zeros(link.post.size).index_add(0, target, by_source(weight).flatten()[place])


def _gain(plan: Plan, link: Link) -> Tensor:
    neuron = plan.evaluated(link.post.neuron, link.post.size, link.post.name)  # type: ignore[arg-type]
    zeros = plan.like.new_zeros(1, link.post.size)
    values = neuron.initial_state() | link.post._learned_values()
    rest = {name: zeros + value for name, value in values.items()}
    with torch.random.fork_rng(devices=[]):
        draws = torch.get_rng_state()
        still = neuron._advance(rest, [Drive(current=zeros)], zeros)[0]["v"]
        torch.set_rng_state(draws)
        return neuron._advance(rest, [Drive(current=zeros + 1)], zeros)[0]["v"] - still
