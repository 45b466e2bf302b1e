"""Takes a run from its arguments to an engine."""

from __future__ import annotations

import operator
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from spiketorch_kernels import torch_internals
from spiketorch_kernels.cpu.native import CompilerError
from spiketorch_kernels.expr.trace import UntraceableError
from torch import Tensor

from spiketorch._core import backend, toolchain
from spiketorch._core.constants import Constant
from spiketorch._core.slots import Slot, batch_mismatch
from spiketorch._core.tracing import unsaved
from spiketorch.network._engine import differentiating, grading, lending, reference
from spiketorch.network._engine.fused import Compiled, FusedState
from spiketorch.network._engine.lowering import PLAIN, Variant
from spiketorch.network._engine.plan import BATCH, Plan
from spiketorch.network._engine.probing import make_probes
from spiketorch.network._engine.request import Request
from spiketorch.network.connectors.base import whole_number
from spiketorch.network.inputs import Receiver, batch_size, has_batch, make_feed, with_every_spike
from spiketorch.network.recording import Recording
from spiketorch.network.scheduling import ScheduledConstant
from spiketorch.network.spike_times import SpikeTimes
from spiketorch.network.weight_store import weight_holders
from spiketorch.neurons.sources import Input
from spiketorch.surrogate import is_transformed


def run(
    plan: Plan,
    carried: Slot | None,
    *,
    steps: int,
    inputs: list[tuple[Receiver, object]],
    record: Iterable[str],
    every: int,
    initial: Mapping[str, Constant],
    batch: int | None,
    generator: torch.Generator | None,
    group: int | None,
    progress: bool,
) -> Recording:
    slot = carried or Slot()
    feeds = {p.name: make_feed(p, given, steps, plan.dt, plan.like) for p, given in inputs}
    start = plan.initial_values(initial)
    sizes = {p.name: feeds[p.name].samples for p, given in inputs if has_batch(given)}
    batch = _batch(sizes | {key: len(value) for key, value in start.items()}, batch, slot)
    for receiver, times in inputs:
        if isinstance(times, SpikeTimes):
            times._check_batch(receiver.name, batch)
    scheduled = tuple(each for each, _ in inputs if isinstance(each, ScheduledConstant))
    at_first = _scheduled(plan, scheduled, feeds, lambda values: values[0])
    if plan.graded:
        at_worst = _scheduled(
            plan, scheduled, feeds, lambda x: torch.stack(x.flatten(0, 1).aminmax(dim=0))
        )
        start |= grading.summed_weights(at_worst)
    probes = make_probes(plan, record, steps, batch, every)
    if group is not None:
        group = _checked_group(plan, group)
    for injection in plan.injections.values():
        injection.stimulus._check_step(plan.dt)
    if generator is not None and generator.device.type != plan.like.device.type:
        raise ValueError(f"the generator must be on the network's device, {plan.like.device}")

    if plan.learns and torch_internals.data_parallel() is not None:
        raise RuntimeError(
            "a network cannot learn by local rules under DistributedDataParallel, since each rank "
            "would learn other weights; train it first, then freeze it with net.eval()"
        )

    given = [*(feed.values for feed in feeds.values()), *start.values()]
    differentiable = _is_differentiable(plan, slot, given)
    with unsaved():
        compiled = _kernel_if_chosen(plan, Variant(differentiable, scheduled))
    bar = _progress_bar(steps, plan.dt) if progress else nullcontext(lambda _: None)
    with bar as report, torch.set_grad_enabled(differentiable), lending.Working(plan) as lent:
        request = Request(
            steps, batch, feeds, probes, every, generator, group, report, lent, carried is not None
        )
        request.scheduled = scheduled
        starting = partial(_starting_state, at_first, slot, start, batch)
        recorded = None
        if compiled is not None:
            arguments = plan, compiled, request, slot, starting, bool(start)
            recorded = backend.attempt(compiled.backend, compiled.identity, _run_fused, *arguments)
        if recorded is None:
            compiled, state = None, starting()
            slot.content, slot.dt = state, plan.dt
            with torch.autocast(plan.like.device.type, enabled=False):
                recorded = reference.run(plan, request, state)
        recording = Recording(recorded)
    for probe in probes:
        if probe.kind != "events" and plan.like.dtype != plan.public_like.dtype:
            recording[probe.key] = recording[probe.key].to(plan.public_like)
        elif probe.kind == "events" and isinstance(plan.populations[probe.owner].neuron, Input):
            recording[probe.key] = with_every_spike(recording[probe.key], feeds.get(probe.owner))
    recording.backend = "reference" if compiled is None else compiled.backend
    recording.dt, recording._changes = plan.dt, request.changes
    recording._raster_shapes = {k: (steps, batch, p.size) for k, p in plan.populations.items()}
    return recording


def _run_fused(
    plan: Plan,
    compiled: Compiled,
    request: Request,
    slot: Slot,
    starting: Callable[[], dict[str, Tensor]],
    is_restarted: bool,
) -> dict[str, Tensor]:
    """The recordings. Kernels are made before any step, so their failure changes nothing."""
    if torch.is_grad_enabled():
        draws = request.generator or torch.default_generator
        undrawn = draws.get_state()
        try:
            recorded, state = differentiating.run(plan, compiled, request, starting())
        except CompilerError:
            draws.set_state(undrawn)  # A run with a tape draws first.
            raise
        slot.content, slot.dt = state, plan.dt
        return recorded
    before = live, _ = slot.content, slot.dt
    if is_restarted or not isinstance(live, FusedState) or live.compiled is not compiled:
        state = starting()
        # It may be carried out of inference mode, and is updated in place.
        with torch.inference_mode(False), torch.no_grad():
            live = FusedState(plan, compiled, state, slot.unrounded())
        slot.content, slot.dt = live, plan.dt
    clock = live.clock
    try:
        return live.run(request)
    except Exception as error:
        if reason := toolchain.failure(error):
            if live.clock != clock:  # An interrupted run may need a further kernel to tidy up.
                raise backend.BackendError(
                    f"The {compiled.backend} backend cannot run {reason}. The run stopped part of "
                    "the way, so reset any carried state, and reload any weights that learn."
                ) from error
            slot.content, slot.dt = before
        raise


def _scheduled(
    plan: Plan, scheduled: Iterable[ScheduledConstant], feeds: Any, pick: Callable[[Tensor], Tensor]
) -> Plan:
    """The plan with some of the values that these constants will take."""
    replaced: dict[Any, dict[str, Tensor]] = {}
    for each in scheduled:
        if (values := feeds[each.name].values).numel():
            replaced.setdefault((each.module, each.owner), {})[each.constant] = pick(values)
    return plan.replacing(replaced) if replaced else plan


def _checked_group(plan: Plan, group: int) -> int:
    group, shortest = whole_number("group", group, at_least=1), plan.shortest_delay
    if shortest is not None and group > shortest:
        raise ValueError(
            f"a group of {group} steps is longer than the shortest delay, {shortest} steps, so "
            f"some spikes would arrive late; use at most {shortest}, or leave group out"
        )
    return group


def _batch(sizes: dict[str, int], asked: int | None, slot: Slot) -> int:
    if asked is not None:
        if operator.index(asked) < 0:
            raise ValueError(f"batch must not be negative, but is {asked}")
        sizes["the batch argument"] = operator.index(asked)
    batch = batch_size(sizes)
    if slot.content is None:
        return 1 if batch is None else batch
    if isinstance(slot.content, FusedState):
        carried = slot.content.batch
    elif BATCH in slot.tensors():
        carried = int(slot.tensors()[BATCH])
    else:
        raise ValueError("the carried state is not that of a network; call reset()")
    if batch is not None and batch != carried:
        raise batch_mismatch(carried, batch)
    return carried


def _starting_state(
    plan: Plan, slot: Slot, start: dict[str, Tensor], batch: int
) -> dict[str, Tensor]:
    carried = slot.tensors()
    state = plan.checked_state(carried, batch, slot.dt) if carried else plan.resting_state(batch)
    state |= {key: value.expand_as(state[key]) for key, value in start.items()}
    for name, link in plan.graded.items():  # What they last sent follows the values given.
        own = [f"{name}.{variable}" for variable in link.sent_variables]
        if any(key in own or plan.transient[key].owner == link.pre.name for key in start):
            state[f"{name}.history"] = grading.sent_at_rest(plan, state, batch)[f"{name}.history"]
    return state


def _is_differentiable(plan: Plan, slot: Slot, given: list[Tensor]) -> bool:
    if not torch.is_grad_enabled():
        return False
    carried = slot.content.values() if isinstance(slot.content, dict) else ()
    held = [store[name] for store, name in plan.tensors]
    wanted = [x for x in (*given, *held, *carried, *plan.loose_tensors) if x.requires_grad]
    if not (wanted and plan.weights_learn):
        return bool(wanted)
    learning = [link.projection for link in plan.links.values() if link.learns]
    ruled = {id(x) for link in learning for x in (link.weight, *weight_holders(link))}
    if any(id(tensor) not in ruled for tensor in wanted):
        warnings.warn(
            "no gradient passes through a network while its rules learn, so its Parameters and "
            "the layers before it get none. To get gradients, freeze the rules with net.eval(). "
            "To silence this warning, detach the input or run under torch.no_grad()",
            RuntimeWarning,
            stacklevel=2,
        )
    return False


def _kernel_if_chosen(plan: Plan, variant: Variant) -> Compiled | None:
    device = plan.like.device.type
    name = backend.requested() or backend.for_device(device)
    if name == "reference":
        return None
    problem = backend.device_obstacle(name, device, "a network that is")
    if problem is None and variant.differentiable and (name != "cpu" or is_transformed()):
        under = " under a torch.func transform" * (name == "cpu")
        problem = f"a network whose gradients are needed{under} (see torch.no_grad)"
    key = name if variant == PLAIN else (name, variant)
    known = plan.compiled.get(key)
    if problem is None and not (isinstance(known, str) or (known and known.is_current())):
        try:
            plan.compiled[key] = Compiled(plan, name, variant)
        except UntraceableError as error:
            plan.compiled[key] = str(error)
        except Exception as error:
            if (reason := toolchain.failure(error)) is None:
                raise
            plan.compiled[key] = reason
    outcome = problem or plan.compiled[key]
    if isinstance(outcome, str):
        backend.fall_back(name, outcome)
        return None
    return outcome


@contextmanager
def _progress_bar(steps: int, dt: float) -> Iterator[Callable[[int], object]]:
    from tqdm.auto import tqdm

    layout = "{l_bar}{bar}| {n:.0f}/{total:.0f} ms [{elapsed}<{remaining}]"
    with tqdm(total=steps, unit_scale=dt, bar_format=layout) as bar:
        yield bar.update
