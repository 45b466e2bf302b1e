"""A fused run as one node of autograd's graph."""

from __future__ import annotations

import threading
from dataclasses import replace
from typing import Any

import torch
from spiketorch_kernels import torch_internals
from spiketorch_kernels.cpu.network import taping
from spiketorch_kernels.network.description import Binned, Sampled
from torch import Tensor

from spiketorch.network._engine import reference
from spiketorch.network._engine.fused import Compiled, FusedState
from spiketorch.network._engine.plan import Plan
from spiketorch.network._engine.request import Request
from spiketorch.network.weight_store import by_source

Named = dict[tuple[str, str], Tensor]
"""Tensors by their kind and their name within it."""


def run(
    plan: Plan, compiled: Compiled, request: Request, state: dict[str, Tensor]
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """The recordings, and the final state if it is kept."""
    arguments: Named = {("state", key): value for key, value in state.items()}
    arguments |= {("weight", name): weight for name, weight in request.weights.items()}
    arguments |= {("feed", name): feed.values for name, feed in request.feeds.items()}
    arguments |= {("constant", k): x for k, x in compiled.lowering.constants(True).items()}
    call = _Call(plan, compiled, request, list(arguments))
    outputs = _Run.apply(call, *arguments.values())
    results = dict(zip(call.results, outputs, strict=True))
    recorded = {probe.key: results["recorded", probe.key] for probe in request.probes}
    weights = {f"{name}.weight": weight for name, weight in request.weights.items()}
    for key in recorded.keys() & weights.keys():
        recorded[key] = weights[key].expand_as(recorded[key]).clone()
    return recorded, _of_kind(results, "state")


def _of_kind(named: Named, kind: str) -> dict[str, Tensor]:
    return {name: value for (own, name), value in named.items() if own == kind}


class _Call:
    def __init__(
        self, plan: Plan, compiled: Compiled, request: Request, arguments: list[tuple[str, str]]
    ) -> None:
        self._plan, self._compiled, self.arguments = plan, compiled, arguments
        self._request = request
        self.results: list[tuple[str, str]] = []
        self._turn = threading.Lock()
        lowering = compiled.lowering
        smooth = {name for p in lowering.senders.values() for name in p.smooth_state}
        self._smooth = {key: name for key, name in compiled.names.items() if name in smooth}
        self._histories = {f"{name}.history": p.name for name, p in lowering.senders.items()}

    def _with(self, given: Named) -> Request:
        feeds = self._request.feeds.items()
        fed = {name: feed._replace(values=given["feed", name]) for name, feed in feeds}
        return replace(self._request, feeds=fed, weights=_of_kind(given, "weight"))

    def forward(self, given: Named) -> Named:
        given = {key: value.detach() for key, value in given.items()}
        self._request = request = self._with(given)  # It must not hold the graph.
        self._fed_editions = self._editions()
        self._live = FusedState(self._plan, self._compiled, _of_kind(given, "state"), {})
        results = {("recorded", key): x for key, x in self._live.run(request).items()}
        if request.keeps_state:
            results |= {("state", key): value for key, value in self._live.export().items()}
        self.results += results
        return results

    def fed(self, name: str) -> Tensor:
        return self._request.feeds[name].values

    def _editions(self) -> list[int]:
        values = map(self.fed, self._request.feeds)
        return [0 if x.is_inference() else x._version for x in values]

    def release(self) -> None:
        self._live.simulation.release()  # type: ignore[attr-defined]

    def is_smooth(self, kind: str, key: str) -> bool:
        if kind == "state":
            return key in self._smooth or key in self._histories
        probe = next(probe for probe in self._request.probes if probe.key == key)
        return probe.kind == "binned" or probe.variable in self._smooth

    def backward(self, given: Named, grads: Named, wanted: set[tuple[str, str]]) -> Named:
        lowering, state = self._compiled.lowering, _of_kind(given, "state")
        names = {("constant", name): name for name in _of_kind(given, "constant")}
        names |= {("weight", name): c.weight for name, c in lowering.projections.items()}
        names |= {("feed", name): lowering.feed_name(name) for name in self._request.feeds}
        names |= {("state", key): name for key, name in self._histories.items()}
        in_flight = {name: state[key] for key, name in self._histories.items() if key in state}
        simulation: Any = self._live.simulation
        with self._turn:
            found = simulation.backward(
                _of_kind(given, "constant"),
                in_flight,
                self._for_kernel(grads),
                {names[key] for key in wanted if key in names},
            )
        shares = {("state", key): found.state[name] for key, name in self._smooth.items()}
        shares |= {("state", key): found.histories[name] for key, name in self._histories.items()}
        kinds = {"constant": found.constants, "weight": found.weights, "feed": found.feeds}
        for key in wanted:
            if key[0] in kinds and (share := kinds[key[0]].get(names[key])) is not None:
                like = given[key]
                if key[0] == "weight":
                    share = share.view(by_source(like).shape).movedim(-1, 0)
                shares[key] = share.sum_to_size(like.shape)
        return {key: share for key, share in shares.items() if key in wanted}

    def _for_kernel(self, grads: Named) -> taping.Gradients:
        seeds, populations = taping.Gradients(), self._compiled.lowering.populations
        for key, values in _of_kind(grads, "state").items():
            if key in self._histories:
                seeds.histories[self._histories[key]] = values
            else:
                seeds.state[self._smooth[key]] = values
        for probe in self._request.probes:
            if (recorded := grads.get(("recorded", probe.key))) is None:
                continue
            if probe.kind == "binned":
                seeds.binned.append(
                    Binned(populations[probe.owner], probe.window, recorded, probe.first)
                )
            else:
                seeds.sampled.append(Sampled(self._smooth[probe.variable], recorded, probe.first))
        return seeds

    @torch.enable_grad()
    def backward_by_reference(
        self, given: Named, grads: Named, wanted: set[tuple[str, str]], keeps_graph: bool
    ) -> Named:
        """For a second derivative or a batch of gradients. It runs the network again."""
        is_random = self._compiled.program.is_random  # type: ignore[attr-defined]
        if self._plan.learns or is_random or self._editions() != self._fed_editions:
            raise RuntimeError(
                "a second derivative or a batch of gradients needs the run to be repeated, which "
                "is impossible if it was random, if it learned, or if its input has since "
                "changed; run the network under st.backend('reference') from the start"
            )
        # One argument may be computed from another, and must get only its own share.
        given = {key: value.view_as(value) for key, value in given.items()}
        plan = self._plan.replacing(self._compiled.lowering.by_module(_of_kind(given, "constant")))
        state = _of_kind(given, "state")
        request = replace(self._with(given), report=lambda _: None)
        results = {("recorded", key): x for key, x in reference.run(plan, request, state).items()}
        results |= {("state", key): value for key, value in state.items()}
        live = [key for key in grads if results[key].requires_grad]
        shares = torch.autograd.grad(
            [results[key] for key in live],
            [given[key] for key in wanted],
            [grads[key] for key in live],
            create_graph=keeps_graph,
            allow_unused=True,
        )
        return dict(zip(wanted, shares, strict=True))


class _Run(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: _Call, *arguments: Tensor) -> tuple[Tensor, ...]:
        results = call.forward(dict(zip(call.arguments, arguments, strict=True)))
        results = {key: value.detach() for key, value in results.items()}  # Some are views.
        ctx.call = call
        ctx.set_materialize_grads(False)
        # The caller may refill an input that needs no gradient, since the tape has its values.
        named = zip(call.arguments, arguments, strict=True)
        saved = [None if key[0] == "feed" and not x.requires_grad else x for key, x in named]
        ctx.save_for_backward(
            *(x.clone() if x is not None and x.is_inference() else x for x in saved)
        )
        ctx.mark_non_differentiable(*(x for key, x in results.items() if not call.is_smooth(*key)))
        return tuple(results.values())

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor | None) -> tuple[Tensor | None, ...]:
        tensors = ctx.saved_tensors  # It explains a second pass through a freed graph.
        call: _Call = ctx.call
        saved = zip(call.arguments, tensors, strict=True)
        given = {key: call.fed(key[1]) if x is None else x for key, x in saved}
        grads = {k: x for k, x in zip(call.results, incoming, strict=True) if x is not None}
        needs = zip(call.arguments, ctx.needs_input_grad[1:], strict=True)
        wanted = {key for key, is_needed in needs if is_needed}
        is_batched = any(map(torch_internals.may_be_batched, grads.values()))
        if torch.is_grad_enabled() or is_batched:
            shares = call.backward_by_reference(given, grads, wanted, torch.is_grad_enabled())
        else:
            shares = call.backward(given, grads, wanted)
        if not torch_internals.keeps_graph():
            call.release()  # A loss that is kept must not keep the tape.
            del ctx.call
        return None, *map(shares.get, call.arguments)
