"""Triton kernels for neurons that fire once, with the functions and shapes of the CPU's.

Torch sorts each window's inputs by time. A program then walks along the sorted lists of a few
positions, and stops when all its neurons have fired. No size here is tuned: no GPU was at hand.
"""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn import functional

from spiketorch_kernels.gpu.expressions import launching_on
from spiketorch_kernels.gpu.scalars import as_bits

POSITIONS, MAPS, INPUTS = 32, 64, 128
_SORTED_AT_ONCE = 1 << 24
_NEVER = tl.constexpr(float("inf"))


def _bits(*values: float) -> list[int]:
    return as_bits(values, torch.float64)


@triton.jit
def _real(bits: tl.tensor, like: tl.tensor) -> tl.tensor:
    """One of `_bits`, in the type that `like` points to."""
    return tl.cast(bits, tl.int64).to(tl.float64, bitcast=True).to(like.dtype.element_ty)


@triton.jit
def _earliest(
    times: tl.tensor, potentials: tl.tensor, indices: tl.tensor, axis: tl.constexpr
) -> tl.tensor:
    """The index of the earliest neuron; of those the highest, and of those the first."""
    leads = times == tl.min(times, axis, keep_dims=True)
    highest = tl.max(tl.where(leads, potentials, -_NEVER), axis, keep_dims=True)
    return tl.min(tl.where(leads & (potentials == highest), indices, 1 << 30), axis, keep_dims=True)


@triton.jit
def _integrate(
    arrivals: tl.tensor,
    sources: tl.tensor,
    has_list: tl.tensor,
    weights: tl.tensor,
    exists: tl.tensor,
    limit: tl.tensor,
    inputs: tl.tensor,
    neurons: tl.tensor,
) -> tl.tensor:
    """A tile's spike times and potentials. `arrivals` and `sources` point to its sorted lists."""
    total = tl.zeros(exists.shape, limit.dtype)
    potential, time = total, tl.where(exists, total + _NEVER, total)
    now, j = tl.load(arrivals, has_list, _NEVER), 0
    while tl.max(((time == _NEVER) & (now < _NEVER)).to(tl.int32)) > 0:
        waits = (time == _NEVER) & (now < _NEVER)
        total += tl.load(weights + tl.load(sources + j, now < _NEVER, 0) * neurons, waits, 0.0)
        j += 1
        following = tl.load(arrivals + j, has_list & (j < inputs), _NEVER)
        potential = tl.where(waits, total, potential)
        time = tl.where(waits & (following != now) & (total > limit), now, time)
        now = following
    return time, potential


@triton.jit(do_not_specialize=["threshold", "positions", "inputs", "maps"])
def fire_kernel(
    arrivals: tl.tensor,
    sources: tl.tensor,
    weights: tl.tensor,
    threshold: tl.int64,
    spikes: tl.tensor,
    potentials: tl.tensor,
    positions: tl.tensor,
    inputs: tl.tensor,
    maps: tl.tensor,
    POSITIONS: tl.constexpr,
    MAPS: tl.constexpr,
) -> None:
    position = (tl.program_id(0).to(tl.int64) * POSITIONS + tl.arange(0, POSITIONS))[:, None]
    own = (tl.program_id(1) * MAPS + tl.arange(0, MAPS))[None, :]
    has_list, first = position < positions, position * inputs
    exists, limit = has_list & (own < maps), _real(threshold, weights)
    time, potential = _integrate(
        arrivals + first, sources + first, has_list, weights + own, exists, limit, inputs, maps
    )
    tl.store(spikes + position * maps + own, time, exists)
    tl.store(potentials + position * maps + own, potential, exists)


def fire(
    times: Tensor, weight: Tensor, threshold: float, stride: Sequence[int], padding: Sequence[int]
) -> tuple[Tensor, Tensor]:
    """Spike times and potentials, under filters [maps, rows, columns, channels]."""
    (maps, tall, wide, _), (above, beside) = weight.shape, padding
    framed = functional.pad(times, (0, 0, beside, beside, above, above), value=torch.inf)
    windows = framed.unfold(1, tall, stride[0]).unfold(2, wide, stride[1]).movedim(3, 5)
    spikes, potentials = (times.new_empty(*windows.shape[:3], maps) for _ in range(2))
    by_input = weight.flatten(1).T.contiguous()
    images = max(_SORTED_AT_ONCE // windows[0].numel(), 1)
    for part, *out in zip(*(x.split(images) for x in (windows, spikes, potentials)), strict=True):
        lists = part.reshape(-1, len(by_input)).contiguous().sort(dim=1, stable=True)
        sizes = *lists.values.shape, maps
        with launching_on(times.device):
            fire_kernel[triton.cdiv(sizes[0], POSITIONS), triton.cdiv(maps, MAPS)](
                *lists, by_input, *_bits(threshold), *out, *sizes, POSITIONS, MAPS
            )
    return spikes, potentials


@triton.jit(do_not_specialize=["positions", "columns", "maps", "count", "radius"])
def winners_kernel(
    spikes: tl.tensor,
    potentials: tl.tensor,
    chosen: tl.tensor,
    positions: tl.tensor,
    columns: tl.tensor,
    maps: tl.tensor,
    count: tl.tensor,
    radius: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """A program holds all positions of one image."""
    image, position = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    first, exists = (image * positions + position) * maps, position < positions
    time = tl.load(spikes + first, exists, _NEVER)
    potential, leader = tl.load(potentials + first, exists, 0.0), tl.zeros_like(position)
    for own in range(1, maps):
        other_time = tl.load(spikes + first + own, exists, _NEVER)
        other = tl.load(potentials + first + own, exists, 0.0)
        beats = (other_time < time) | ((other_time == time) & (other > potential))
        time, potential = tl.where(beats, other_time, time), tl.where(beats, other, potential)
        leader = tl.where(beats, own, leader)
    for turn in range(count):
        best, fired = tl.max(_earliest(time, potential, position, 0)), tl.min(time) < _NEVER
        winner = tl.max(tl.where(position == best, leader, 0))
        row, column, out = best // columns, best % columns, chosen + (image * count + turn) * 3
        tl.store(out, tl.where(fired, winner, -1))
        tl.store(out + 1, tl.where(fired, row, -1))
        tl.store(out + 2, tl.where(fired, column, -1))
        away = tl.maximum(tl.abs(position // columns - row), tl.abs(position % columns - column))
        time = tl.where((away <= radius) | (leader == winner), _NEVER, time)


def winners(spikes: Tensor, potentials: Tensor, count: int, radius: int) -> Tensor:
    """Each winner's map, row and column, [batch, count, 3]; -1 where there is none."""
    batch, rows, columns, maps = spikes.shape
    chosen = spikes.new_full((batch, count, 3), -1, dtype=torch.int64)
    sizes, block = (rows * columns, columns, maps), triton.next_power_of_2(rows * columns)
    with launching_on(spikes.device):
        winners_kernel[(batch,)](spikes, potentials, chosen, *sizes, count, radius, block)
    return chosen


@triton.jit(do_not_specialize=["a_plus", "a_minus", "inputs"])
def learn_kernel(
    weights: tl.tensor,
    windows: tl.tensor,
    spikes: tl.tensor,
    order: tl.tensor,
    starts: tl.tensor,
    a_plus: tl.int64,
    a_minus: tl.int64,
    inputs: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """A program holds a stretch of one filter, and goes through that map's winners."""
    own, i = tl.program_id(0).to(tl.int64), tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)
    w = tl.load(weights + own * inputs + i, i < inputs, 0.0)
    for place in range(tl.load(starts + own), tl.load(starts + own + 1)):
        winner = tl.load(order + place)
        is_early = tl.load(windows + winner * inputs + i, i < inputs) <= tl.load(spikes + winner)
        rate = tl.where(is_early, _real(a_plus, weights), _real(a_minus, weights))
        w = tl.minimum(tl.maximum(w + rate * w * (1.0 - w), 0.0), 1.0)
    tl.store(weights + own * inputs + i, w, i < inputs)


def learn(
    weight: Tensor, windows: Tensor, maps: Tensor, spikes: Tensor, a_plus: float, a_minus: float
) -> None:
    """Change `weight` [maps, inputs] in place, for one winner after another."""
    (count, inputs), (ordered, order) = weight.shape, maps.sort(stable=True)
    starts = torch.searchsorted(ordered, torch.arange(count + 1, device=maps.device))
    with launching_on(weight.device):
        learn_kernel[count, triton.cdiv(inputs, INPUTS)](
            weight, windows, spikes, order, starts, *_bits(a_plus, a_minus), inputs, INPUTS
        )


_TEACHING = ["threshold", "duration", "gap", "a_plus", "a_minus", "regulation", "total"]


@triton.jit(do_not_specialize=[*_TEACHING, "samples", "inputs", "classes", "group", "own"])
def teach_kernel(
    times: tl.tensor,
    arrivals: tl.tensor,
    sources: tl.tensor,
    labels: tl.tensor,
    weights: tl.tensor,
    raised: tl.tensor,
    threshold: tl.int64,
    duration: tl.int64,
    gap: tl.int64,
    a_plus: tl.int64,
    a_minus: tl.int64,
    regulation: tl.int64,
    total: tl.int64,
    samples: tl.tensor,
    inputs: tl.tensor,
    classes: tl.tensor,
    group: tl.tensor,
    own: tl.tensor,
    CLASSES: tl.constexpr,
    GROUP: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """One program holds all neurons, since each sample needs the weights that the last one left."""
    threshold, duration, gap = _real(threshold, times), _real(duration, times), _real(gap, times)
    a_plus, a_minus = _real(a_plus, times), _real(a_minus, times)
    regulation, total = _real(regulation, times), _real(total, times)
    kind, member = tl.arange(0, CLASSES)[:, None], tl.arange(0, GROUP)[None, :]
    is_class, neurons = kind < classes, classes * group
    exists, has_lift = is_class & (member < group), is_class & (member < own)
    lift = tl.load(raised + kind * own + member, has_lift, 0.0)
    for sample in range(samples):
        first, is_label = sample * inputs, kind == tl.load(labels + sample)
        limit, all_weights = threshold + tl.where(is_label, lift, 0.0), weights + kind * group
        time, potential = _integrate(
            arrivals + first + tl.zeros_like(kind),
            sources + first + tl.zeros_like(kind),
            is_class,
            all_weights + member,
            exists,
            limit,
            inputs,
            neurons,
        )
        time, potential = tl.where(exists, time, _NEVER), tl.where(exists, potential, -_NEVER)
        best, actual = _earliest(time, potential, member, 1), tl.min(time, 1, keep_dims=True)
        fired = tl.sum((actual < _NEVER).to(tl.int32))
        mean = tl.sum(tl.where(actual < _NEVER, actual / duration, 0.0)) / tl.maximum(fired, 1)
        mean = tl.minimum(tl.where(fired > 0, mean, 1.0), 1.0 - gap / classes)
        actual = tl.minimum(actual, duration)
        desired = mean + gap / classes - tl.where(is_label & (best < own), gap, 0.0)
        error = actual / duration - desired
        learns, summed = is_class & (error != 0), tl.zeros_like(error)

        tl.debug_barrier()
        for begin in range(0, inputs, BLOCK):
            i = begin + tl.arange(0, BLOCK)[None, :]
            arrival, at = tl.load(times + first + i, i < inputs, _NEVER), all_weights + best
            w = tl.load(at + i * neurons, learns & (i < inputs), 0.0)
            moved = w + error * tl.where(arrival <= actual, a_plus, a_minus)
            w = tl.where(arrival < _NEVER, tl.minimum(tl.maximum(moved, 0.0), 1.0), w)
            tl.store(at + i * neurons, w, learns & (i < inputs))
            summed += tl.sum(w, 1, keep_dims=True)
        tl.debug_barrier()
        scale = tl.where(summed > 0, total / summed, 1.0)
        for begin in range(0, inputs, BLOCK):
            i = begin + tl.arange(0, BLOCK)[None, :]
            w = tl.load(all_weights + best + i * neurons, learns & (i < inputs), 0.0)
            w = tl.minimum(w * scale, 1.0)
            tl.store(all_weights + best + i * neurons, w, learns & (i < inputs))
        tl.debug_barrier()

        time, potential = tl.where(has_lift, time, _NEVER), tl.where(has_lift, potential, -_NEVER)
        won = member == _earliest(time, potential, member, 1)
        moved_lift = tl.maximum(lift + tl.where(won, regulation, 0.0) - regulation / own, 0.0)
        lift = tl.where(is_label & has_lift, moved_lift, lift)
    tl.store(raised + kind * own + member, lift, has_lift)


def teach(
    times: Tensor, labels: Tensor, weight: Tensor, raised: Tensor, *numbers: float
) -> tuple[Tensor, Tensor]:
    """The readout's `weight` and `raised` after S2-STDP on one sample after another."""
    (classes, group, inputs), raised = weight.shape, raised.clone()
    by_input = weight.movedim(2, 0).clone(memory_format=torch.contiguous_format)
    state = by_input, raised, *_bits(*numbers)
    blocks = triton.next_power_of_2(classes), triton.next_power_of_2(group), INPUTS
    samples = max(_SORTED_AT_ONCE // inputs, 1)
    for part, their_labels in zip(times.split(samples), labels.split(samples), strict=True):
        sizes = len(part), inputs, classes, group, raised.shape[1]
        with launching_on(times.device):
            lists = part.sort(dim=1, stable=True)
            teach_kernel[(1,)](part, *lists, their_labels, *state, *sizes, *blocks)
    return by_input.movedim(0, 2).contiguous(), raised
