"""`export` and `load`."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path
from typing import Any, get_args

import nir
import torch
from torch import nn

from spiketorch._core.options import one_of
from spiketorch._core.time import check_duration
from spiketorch.neurons.resetting import ResetMode
from spiketorch.nir import dialects, files, from_layers, from_nir, peers
from spiketorch.nir.convention import Convention, Dialect, Importer
from spiketorch.nir.dialects import Given, Method
from spiketorch.nir.nodes import flattened
from spiketorch.nir.refusals import Unfit, naming
from spiketorch.nir.steps import Shape
from spiketorch.nir.to_layers import to_module
from spiketorch.nir.to_nir import to_graph


class _Default(str):
    """A default that can be told from the same word when a caller passes it."""


_HARD: Any = _Default("hard")


def export(
    model: nn.Module,
    shape: int | Sequence[int] | Sequence[Sequence[int]] | None = None,
    *,
    path: str | os.PathLike[str] | None = None,
    dialect: Importer | None = None,
) -> nir.NIRGraph:
    """A copy of `model` as a NIR graph, with times in seconds.

    | Module | NIR nodes |
    | --- | --- |
    | `LIF`, `LI` | `LIF`, `LI`; with `Current` or `ExactCurrent`, `CubaLIF` and `CubaLI` |
    | `ParametricLIF` | `LIF`, with the τ that gives the same decay in a step |
    | `IF`; `LI` with an infinite `tau` | `IF`; `I` |
    | Unlike synapses on one neuron, or a current on `IF` | an `LI` for each current |
    | `Recurrent` | a cycle through `Linear` |
    | `Delay` | `Delay`; a learned one is a weighted sum of two |
    | `DelayedLinear`, or a projection | `Delay` and `Linear` for each distinct delay, summed |
    | A surrogate, called as a module | `Threshold` |
    | Linear layers, convolutions, average pools, `Flatten` | their namesakes, or `Affine` |
    | Batch norm | folded into the weights before it, or a diagonal layer |

    A network's `input` and `output` become the graph's. If it names none, its `st.Input`
    populations are the inputs and all others the outputs, in the order added.

    `SpikingMLP` is exported up to its output voltages, so repeat the input for `model.steps` and
    average the result. So is `SpikingConvNet`, if you put `nn.AvgPool2d(2)` at `model.first[1]` and
    `model.second[1]` before training.

    Args:
        model: layers over [T, B, ...], or an `st.Network`.
        shape: that of one sample in one step, without T and B; a list of shapes for several
            inputs. It is needed only where the first layers do not tell it, as with images.
        path: a file to write the graph to, whole or not at all.
        dialect: "snntorch" or "norse" adjusts the time constants so that the Euler steps of that
            library give our spikes, and refuses what its importer would misread.

    Raises:
        NIRError: naming the first module that NIR cannot express, and why.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"export takes an nn.Module, not {type(model).__name__}")
    _check_choice("dialect", dialect, (*get_args(Importer), None))
    _refuse_hooks(model)
    circuit, dt = from_layers.to_circuit(model, None if shape is None else _shapes(shape))
    is_double = any(getattr(module, "_is_double", False) for module in model.modules()) or any(
        tensor.dtype == torch.float64 for tensor in (*model.parameters(), *model.buffers())
    )
    # Both importers compute in float32.
    dtype = torch.float64 if is_double and not dialect else torch.float32
    convention = Convention.exported(dt, dtype, dialect)
    graph = to_graph(circuit, convention, dialect)
    if dialect:
        peers.check(graph, dialect)
    files.sign(graph, convention, dialect, circuit)
    if path is not None:
        files.write(Path(path), graph)
    return graph


def load(
    graph: nir.NIRGraph | str | os.PathLike[str],
    dt: float | None = None,
    *,
    dialect: Dialect | None = None,
    time_unit: float | None = None,
    method: Method | None = None,
    whole_input: bool | None = None,
    fires_at_threshold: bool | None = None,
    reset_mode: ResetMode = _HARD,
    reset_delay: bool | None = None,
    dtype: torch.dtype | None = None,
) -> nn.Module:
    """A NIR graph, or the file of one, as a trainable module over [T, B, ...].

    A chain becomes an `nn.Sequential`. A module with several inputs takes a tensor for each of
    its `inputs`, and one with several `outputs` returns a tuple. Their order is that of the
    exported model, or else alphabetical.

    NIR does not record how its equations were stepped. `dialect` sets all of one library's
    conventions, and each later argument overrides one. What is left out is inferred from the
    graph or assumed, and one warning lists the choices that bear on the output. A graph that
    `export` wrote needs no arguments.

    | `dialect` | `time_unit` | `method` | `whole_input` | `fires_at_threshold` |
    | --- | --- | --- | --- | --- |
    | "nir" | 1000 | exact | no | no |
    | "snntorch" | such that a step is 0.0001 | Euler | for integrators | no |
    | "norse" | 10⁶/`dt`, or 1000 in older versions | Euler | yes | no |
    | "spikingjelly" | 1000 | Euler | no | yes |
    | "rockpool" | 1000 | exact | no | yes |

    SpikingJelly's neurons also start from `v_reset`. With no dialect, gains of τ/dt are read as
    snnTorch's or SpikingJelly's, and gains of τ·exp(−dt/τ)/dt as Rockpool's. Gains of 1, with no
    time constant above a tenth of a step, are read as Norse's.

    Args:
        dt: the time step in ms. If None: the one that the graph records or that its gains imply;
            failing that, 0.1 for snnTorch and SpikingJelly, and otherwise 1.
        dialect: the library whose exporter wrote the graph, to get that library's own spikes:
            "snntorch", "norse", "spikingjelly" or "rockpool". "nir" follows NIR's equations, as
            does None if no exporter is recognised.
        time_unit: the length in ms of the graph's unit of time: 1000 for seconds, `dt` for steps.
        method: "exact" for exponential decay, or "euler" for forward Euler steps.
        whole_input: whether integrators and synaptic currents gain all of their input in a
            step, rather than a part that depends on the step's length.
        fires_at_threshold: whether reaching the threshold is enough for a spike.
        reset_mode: "subtract" if the neurons were trained so, which NIR does not record.
        reset_delay: for neurons trained in snnTorch, their argument of this name. If True, a
            subtraction comes a step late, and a hard reset also erases the next step's input in
            all but `Leaky`. If None, it is True for "subtract" and False for "hard".
        dtype: float32 or float64. If None: that of the exported model, or else torch's default.

    Raises:
        NIRError: for a damaged file, or naming the node that is at fault.
    """
    _check_choice("dialect", dialect, get_args(Dialect))
    _check_choice("method", method, get_args(Method))
    _check_choice("reset_mode", reset_mode, get_args(ResetMode))
    _check_choice("whole_input", whole_input, (True, False))
    _check_choice("fires_at_threshold", fires_at_threshold, (True, False))
    _check_choice("reset_delay", reset_delay, (True, False))
    dt = None if dt is None else check_duration("dt", dt)
    time_unit = None if time_unit is None else check_duration("time_unit", time_unit)
    mode = None if reset_mode is _HARD else reset_mode
    given = Given(
        dt, dialect, time_unit, method, whole_input, fires_at_threshold, mode, reset_delay
    )
    if dtype not in (None, torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}")
    if isinstance(graph, str | os.PathLike):
        graph = files.read(Path(graph))
    if not isinstance(graph, nir.NIRNode):
        raise TypeError(f"load takes a nir.NIRGraph or a path, not {type(graph).__name__}")
    if not isinstance(graph, nir.NIRGraph):
        graph = nir.NIRGraph({"node": graph}, [], type_check=False)

    ours, order = files.signature(graph)
    assumed: list[str] = []
    if ours:
        convention = dialects.of_our_graph(*ours, given)
    else:
        wanted = dtype or torch.get_default_dtype()
        convention, assumed = dialects.of_foreign_graph(flattened(graph)[0], wanted, given)
    circuit = from_nir.to_circuit(graph, convention)
    if assumed:
        warnings.warn(
            "this NIR graph does not record how it was run, so st.nir.load used these settings; "
            "pass the right ones to confirm or correct them:\n  " + "\n  ".join(assumed),
            stacklevel=2,
        )
    for ports in (circuit.inputs, circuit.outputs):
        ports.sort(key=lambda name: order.index(name) if name in order else len(order))
    return to_module(circuit, convention.dt, dtype or convention.dtype)


def _refuse_hooks(model: nn.Module) -> None:
    """A hook may change what a module computes, or be all that keeps its weights current."""
    for path, module in model.named_modules():
        if module._forward_hooks or module._forward_pre_hooks:
            with naming("export", path, module):
                raise Unfit(
                    "it has a forward hook; remove that first, as prune.remove and "
                    "remove_weight_norm of torch.nn.utils do"
                )


def _check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if value is not None:
        one_of(*choices)(name, value)


def _shapes(given: Any) -> list[Shape]:
    def is_shape(sizes: Any) -> bool:
        is_list = isinstance(sizes, tuple | list) and len(sizes) > 0
        return is_list and all(isinstance(size, Integral) and int(size) > 0 for size in sizes)

    for shapes in ([[given]], [given], given):
        if isinstance(shapes, tuple | list) and shapes and all(map(is_shape, shapes)):
            return [tuple(map(int, shape)) for shape in shapes]
    found = "a tensor" if isinstance(given, torch.Tensor) else repr(given)
    raise TypeError(
        f"shape must be one sample's sizes without T and B, such as (1, 28, 28), not {found}"
    )
