"""Our counterparts of the peers' modules that keep state. The peers are never imported."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from spiketorch import surrogate
from spiketorch.conversion.stand_ins import SequenceDropout, SnnTorchLIF
from spiketorch.neurons.lif import IF, LIF
from spiketorch.neurons.trainable import ParametricLIF

Copy = Callable[[Tensor], Tensor]


class Unconvertible(Exception):
    """Says why."""


def origin(thing: Any) -> tuple[str, str]:
    """The package and the name of a class, a function, or any other object's class."""
    named = thing if hasattr(thing, "__qualname__") else type(thing)
    return named.__module__.partition(".")[0], named.__qualname__


_JELLY_SURROGATES: dict[str, Callable[..., surrogate.Surrogate]] = {
    "ATan": surrogate.ATan,
    "Sigmoid": surrogate.Sigmoid,
    "PiecewiseQuadratic": lambda alpha, **options: surrogate.Triangle(1 / alpha, **options),
    "Rect": lambda alpha, **options: surrogate.Rectangle(1 / alpha, **options),
}
_SNNTORCH_SURROGATES: dict[str, Callable[..., surrogate.Surrogate]] = {
    "atan.<locals>.inner": surrogate.ATan,
    "fast_sigmoid.<locals>.inner": surrogate.FastSigmoid,
    "sigmoid.<locals>.inner": surrogate.Sigmoid,
}


def from_spikingjelly(node: Any, copy: Copy) -> nn.Module:
    name = type(node).__name__
    if name not in ("IFNode", "LIFNode", "ParametricLIFNode", "Dropout", "Dropout2d"):
        raise Unconvertible("spiketorch has no counterpart")
    if node.step_mode != "m":
        raise Unconvertible(
            "it is in single-step mode; call functional.set_step_mode(model, 'm') before "
            "converting, and pass [T, B, ...] at once in place of your loop over time"
        )
    if name.startswith("Dropout"):
        return SequenceDropout(node.p, channels=name == "Dropout2d")
    if node.store_v_seq:
        raise Unconvertible(
            "it stores v_seq; set store_v_seq=False, and read voltages with the converted "
            "neuron's record()"
        )
    rest = node.v_reset or 0.0
    options: dict[str, Any] = {"threshold": node.v_threshold, "detach_reset": node.detach_reset}
    options["reset_mode"] = "subtract" if node.v_reset is None else "hard"
    options["surrogate"] = _jelly_surrogate(node.surrogate_function)
    if name == "IFNode":
        return LIF(math.inf, rest=rest, **options) if rest else IF(**options)
    cell: Any = ParametricLIF(scales_input=node.decay_input, rest=rest, **options)
    cell.w = -math.log(node.tau - 1) if name == "LIFNode" else copy(node.w)
    return cell


def _jelly_surrogate(theirs: Any) -> surrogate.Surrogate:
    package, name = origin(theirs)
    if package == "spikingjelly" and name in _JELLY_SURROGATES:
        return _JELLY_SURROGATES[name](theirs.alpha, smooth=not theirs.spiking)
    if (package, name) == ("spikingjelly", "SuperSpike") and theirs.alpha == 1:
        return surrogate.FastSigmoid(1.0)
    raise Unconvertible(f"spiketorch has no counterpart of its surrogate, {name}")


def from_snntorch(cell: Any, copy: Copy) -> nn.Module:
    name = type(cell).__name__
    if name not in ("Leaky", "Synaptic"):
        raise Unconvertible("spiketorch has no counterpart")
    graded = cell.graded_spikes_factor
    if cell.inhibition or cell.state_quant or graded.requires_grad or (graded != 1).any():
        raise Unconvertible("it uses inhibition, state_quant or graded spikes")
    function = cell.spike_grad
    package, maker = origin(function)
    if package != "snntorch" or maker not in _SNNTORCH_SURROGATES:
        raise Unconvertible(
            f"spiketorch has no counterpart of its surrogate, {maker.split('.')[0]}"
        )
    slope = _SNNTORCH_SURROGATES[maker](function.__closure__[0].cell_contents)
    names = ["threshold", "beta"]
    states: tuple[str, ...] = ("v",)
    if name == "Synaptic":
        names, states = [*names, "alpha"], ("i", "v")
    constants = {name: copy(getattr(cell, name)) for name in names}
    outputs = states if cell.output or not cell.init_hidden else ()
    return SnnTorchLIF(constants, slope, cell.reset_mechanism, cell.reset_delay, outputs)
