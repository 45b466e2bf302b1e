"""`export` and `load`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import nir
import torch
from torch import nn

from spiketorch._time import check_duration
from spiketorch.neurons.resetting import ResetMode
from spiketorch.nir import _files, _from_layers, _from_nir, _peers
from spiketorch.nir._convention import SNNTORCH_STEP, Convention, Dialect
from spiketorch.nir._errors import Unfit, naming
from spiketorch.nir._operations import Shape
from spiketorch.nir._to_layers import to_module
from spiketorch.nir._to_nir import to_graph


def export(
    model: nn.Module,
    shape: int | Sequence[int] | Sequence[Sequence[int]] | None = None,
    *,
    path: str | os.PathLike[str] | None = None,
    dialect: Dialect | None = None,
) -> nir.NIRGraph:
    """A copy of `model` as a NIR graph, with times in seconds.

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
    _check_dialect(dialect)
    _refuse_hooks(model)
    circuit, dt = _from_layers.to_circuit(model, None if shape is None else _shapes(shape))
    is_double = any(getattr(module, "_is_double", False) for module in model.modules()) or any(
        tensor.dtype == torch.float64 for tensor in (*model.parameters(), *model.buffers())
    )
    # Both importers compute in float32.
    dtype = torch.float64 if is_double and not dialect else torch.float32
    convention = Convention(dt, dtype, dialect)
    graph = to_graph(circuit, convention)
    if dialect:
        _peers.check(graph, dialect)
    _files.sign(graph, convention, circuit)
    if path is not None:
        _files.write(Path(path), graph)
    return graph


def load(
    graph: nir.NIRGraph | str | os.PathLike[str],
    dt: float | None = None,
    *,
    dialect: Dialect | None = None,
    reset_mode: ResetMode = "hard",
    dtype: torch.dtype | None = None,
) -> nn.Module:
    """A NIR graph, or the file of one, as a trainable module over [T, B, ...].

    A chain becomes an `nn.Sequential`. A module with several inputs takes a tensor for each of
    its `inputs`, and one with several `outputs` returns a tuple.

    Args:
        dt: the time step in ms. If None: that of the model that `export` was given; 0.1 for
            snnTorch's dialect; otherwise 1.
        dialect: "snntorch" or "norse", for a graph that its exporter wrote, gives that library's
            own spikes. With None, the graph means what NIR's equations say.
        reset_mode: "subtract" if the neurons were trained so, which NIR does not record.
        dtype: float32 or float64. If None: that of the exported model, or else torch's default.

    Raises:
        NIRError: for a damaged file, or naming the node that is at fault.
    """
    _check_dialect(dialect)
    if reset_mode not in ("hard", "subtract"):
        raise ValueError(f"reset_mode must be 'hard' or 'subtract', not {reset_mode!r}")
    if dtype not in (None, torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}")
    if isinstance(graph, str | os.PathLike):
        graph = _files.read(Path(graph))
    if not isinstance(graph, nir.NIRNode):
        raise TypeError(f"load takes a nir.NIRGraph or a path, not {type(graph).__name__}")
    if not isinstance(graph, nir.NIRGraph):
        graph = nir.NIRGraph({"node": graph}, [], type_check=False)

    convention, order = _files.signature(graph)
    if convention is None:
        usual = 1000 * SNNTORCH_STEP if dialect == "snntorch" else 1.0
        wanted = dtype or torch.get_default_dtype()
        convention = Convention(usual, wanted, dialect, by_norse=dialect == "norse")
    elif dialect not in (None, convention.dialect):
        raise ValueError(f"spiketorch wrote this graph, not {dialect}; leave out dialect")
    if dt is not None:
        convention = replace(convention, dt=check_duration("dt", dt))
    circuit = _from_nir.to_circuit(graph, convention, reset_mode == "subtract")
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


def _check_dialect(dialect: object) -> None:
    if dialect not in (None, "snntorch", "norse"):
        raise ValueError(f"dialect must be 'snntorch', 'norse' or None, not {dialect!r}")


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
