"""Watching a model's spiking layers: their spikes, their rates, and a penalty on the rates."""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from spiketorch.analysis.runs import Run, spiking_layers, spiking_runs
from spiketorch.analysis.undisturbed import undisturbed
from spiketorch.network.network import Network


class Activity:
    """What a model's spiking layers did inside `st.watch`, by layer name and in order of running.

    A layer that starts again from rest within one call of the model appears again, as "name#2".
    The passes of a time loop under `st.carry` are joined.
    """

    def __init__(self) -> None:
        self._calls: dict[str, list[Tensor]] = defaultdict(list)
        self._latest: dict[str, list[Tensor]] = {}
        self._versions: list[tuple[str, Tensor, int]] = []
        self.dt: dict[str, float] = {}
        """Each layer's time step, in ms."""

    @property
    def spikes(self) -> dict[str, Tensor]:
        """Each layer's output, [T, B, ...], in the latest call."""
        self._warn_of_edits()
        return {k: torch.cat(runs) if runs[1:] else runs[0] for k, runs in self._latest.items()}

    def rates(self) -> dict[str, float]:
        """Each layer's mean firing rate over all calls, in Hz."""
        with torch.no_grad():
            return {name: float(rates.mean()) for name, rates in self._neuron_rates().items()}

    def penalty(self, low: float = 0.0, high: float = math.inf) -> Tensor:
        """A regulariser that keeps every neuron's rate r between `low` and `high` Hz.

        It is (r − clamp(r, low, high))², in Hz², averaged over each layer's neurons and then over
        the layers. r is the mean over steps, samples and calls. Equal limits set a target rate.
        """
        if not (0 <= low <= high and math.isfinite(low)):
            raise ValueError(
                f"the penalty's rates must satisfy 0 ≤ low ≤ high, in Hz, but low is {low} and "
                f"high is {high}"
            )
        layers = self._neuron_rates().values()
        excess = [(r - r.detach().clamp(low, high)).square().mean() for r in layers]
        return torch.stack(excess).mean()

    def _keep(self, run: Run) -> Tensor:
        # The model may change its spikes in place, but training should not pay for a copy.
        name, spikes = run.name, run.spikes if run.spikes.requires_grad else run.spikes.clone()
        if spikes.requires_grad and not torch.compiler.is_compiling():
            self._versions.append((name, spikes, spikes._version))
        if not run.continues or self._latest[name][0].shape[1:] != spikes.shape[1:]:
            self._latest[name] = []
        self._latest[name].append(spikes)
        self._calls[name].append(spikes)
        self.dt[name] = run.dt
        return run.spikes

    def _warn_of_edits(self) -> None:
        for name in {name for name, spikes, then in self._versions if spikes._version != then}:
            warnings.warn(
                f"the spikes of layer {name!r} were changed in place after st.watch kept them, so "
                "its rates are wrong; write x = x + y rather than x += y, and avoid inplace=True",
                RuntimeWarning,
                stacklevel=3,
            )

    def _neuron_rates(self) -> dict[str, Tensor]:
        if not self._calls:
            raise ValueError(
                "no spiking layer ran on any input; call the model inside the st.watch block, "
                "in the same thread, and with at least one step and one sample"
            )
        self._warn_of_edits()
        return {
            name: _per_step(calls) * (1000 / self.dt[name]) for name, calls in self._calls.items()
        }


def _per_step(calls: list[Tensor]) -> Tensor:
    """Spikes a step of each neuron. Calls with other shapes, such as images, have other neurons."""
    by_shape = defaultdict(list)
    for spikes in calls:
        by_shape[spikes.shape[2:]].append(spikes.flatten(0, 1) if spikes.ndim > 1 else spikes)
    means = []
    for group in by_shape.values():
        dtype = torch.promote_types(group[0].dtype, torch.float32)
        total = torch.stack([rows.sum(0, dtype=dtype) for rows in group]).sum(0)
        means.append(total.flatten() / sum(map(len, group)))
    return torch.cat(means)


@contextmanager
def watch(model: nn.Module) -> Iterator[Activity]:
    """Keep the output of every spiking layer of `model`, with its gradient, inside this block.

    It yields an `Activity`, and sees the calls of this thread only.
    """
    activity = Activity()
    with spiking_runs(model, activity._keep):
        yield activity


def firing_rates(model: nn.Module, *inputs: Any) -> dict[str, float]:
    """Each spiking layer's mean rate in Hz for `model(*inputs)`, from rest. It changes nothing."""
    rates, layers = observe(model, *inputs).rates(), spiking_layers(model)
    for name, net in model.named_modules():
        is_expected = isinstance(net, Network) and (net.output is None or net in layers)
        if is_expected and name and name not in rates:
            warnings.warn(
                f"the network {name!r} was not called as a layer, so it is not measured; build it "
                "with input= and output= and call it, or record its spikes in net.run",
                RuntimeWarning,
                stacklevel=2,
            )
    return rates


def observe(model: nn.Module, *inputs: Any) -> Activity:
    """The activity in one call that leaves no trace."""
    with watch(model) as activity, undisturbed(model), torch.no_grad():
        model(*inputs)
    return activity
