"""The unsupervised digit network of Diehl and Cook (2015), Front. Comput. Neurosci. 9:99."""

import math
from contextlib import nullcontext
from typing import Any, ClassVar

import torch
from torch import Tensor

import spiketorch as st
from spiketorch._core.time import check_duration, whole_steps
from spiketorch.models.model import Model, require_synapses
from spiketorch.models.pixels import grey_levels
from spiketorch.models.response import Response

REST = 150.0  # ms of silence after an image
TOP_RATE = 255 / 4  # Hz, for a white pixel
BOOST = 32.0  # Hz added to the top rate at each repeat
MIN_SPIKES = 5
MAX_REPEATS = 10
WEIGHT_TOTAL = 78.0


def _length(name: str, length: float | None) -> float | None:
    if length is not None and not 0 < length < math.inf:
        raise ValueError(f"{name} must be positive or None, got {length}")
    return length


def in_whole_steps(dt: float, *times: float) -> float:
    """The sum of `times` in ms, each rounded to steps, so that every showing is equally long."""
    return sum(whole_steps(time, dt) for time in times) * dt


class DiehlCook(Model, st.Network):
    """Conductance neurons that compete through lateral inhibition and learn prototypes by STDP.

    `pixels` drives `exc` through plastic weights, which are scaled to sum to 78 for each neuron
    before every training image. Each `exc` neuron excites its partner in `inh`, which inhibits
    all the others. Both kinds follow τ dv/dt = rest − v + gₑ(Eₑ − v) + gᵢ(Eᵢ − v), with the
    constants of Diehl's released code.

        net = DiehlCook(400)
        with st.carry(net):
            net.present(net.encode(images)[:, None])  # one at a time
        counts = net.eval().present(net.encode(images)).counts

    Args:
        neurons: the size of `exc`, and of `inh`.
        inputs: pixels in an image.
        rule: how the input weights learn; `st.TripletSTDP()` by default.
        theta_plus: what a spike adds to its neuron's threshold, in mV.
        tau_theta: the time in which that decays, in ms.
        inhibition: the weight from `inh` to `exc`, in units of the leak conductance.
        image_length: if given, `encode` scales every image to this Euclidean length, in pixel
            units (0-255).
        weight_length: if given, each neuron's input weights are scaled to this Euclidean length
            instead of to a sum.
        max_delay: input delays are uniform up to this, in ms, and at least one step. The paper
            has 10.
        source: the model of `pixels`; `st.Poisson()` by default. With `st.Input()`, pass your
            own spikes to `run`.
        dt: the time step, in ms.
    """

    SHOW = 350.0
    """The ms of input for one image."""

    _option_checks: ClassVar = {"image_length": _length, "SHOW": check_duration}

    def __init__(
        self,
        neurons: int = 400,
        *,
        inputs: int = 784,
        rule: st.Rule | None = None,
        theta_plus: float = 0.05,
        tau_theta: float = 1e7,
        inhibition: float = 17.0,
        image_length: float | None = None,
        weight_length: float | None = None,
        max_delay: float = 0.0,
        source: st.Poisson | st.Input | None = None,
        dt: float = 0.5,
    ) -> None:
        super().__init__(dt=dt)
        for name, value in {"max_delay": max_delay, "inhibition": inhibition}.items():
            if not 0 <= value < math.inf:
                raise ValueError(f"{name} must be zero or positive, got {value}")
        _length("weight_length", weight_length)
        require_synapses(neurons, inputs, bytes_each=24 if max_delay else 12)
        self.image_length = image_length
        rule = st.TripletSTDP(w_min=0.0, w_max=1.0) if rule is None else rule

        excitatory = st.HomeostaticLIF(
            tau=100.0,
            rest=-65.0,
            threshold=-72.0,  # with θ at its start of 20 mV, the paper's −52 mV
            refractory=5.0,
            theta=20.0,
            theta_plus=theta_plus,
            tau_theta=tau_theta,
            reduction=rule.reduction,  # thresholds keep pace with the weights in a batch
        )
        inhibitory = st.LIF(tau=10.0, rest=-60.0, reset=-45.0, threshold=-40.0, refractory=2.0)
        self.add("pixels", st.Poisson() if source is None else source, size=inputs)
        self.add("exc", excitatory, size=neurons)
        self.add("inh", inhibitory, size=neurons)
        self.connect(
            "pixels",
            "exc",
            weight=0.3 * (torch.rand(neurons, inputs) + 0.01),
            delay=(max_delay * torch.rand(neurons, inputs)).clamp(min=dt) if max_delay else None,
            synapse=st.Conductance(tau=1.0, reversal=0.0),
            rule=rule,
            normalize=st.Normalize(
                weight_length or WEIGHT_TOTAL,
                every=in_whole_steps(self.dt, self.SHOW, REST),
                order=2 if weight_length else 1,
            ),
        )
        self.connect(
            "exc",
            "inh",
            connector=st.OneToOne(),
            weight=10.4,
            synapse=st.Conductance(tau=1.0, reversal=0.0),
        )
        self.connect(
            "inh",
            "exc",
            connector=st.AllButSelf(),
            weight=inhibition,
            synapse=st.Conductance(tau=2.0, reversal=-100.0),
        )

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in ("dt", "SHOW") and "pixels->exc" in getattr(self, "projections", ()):
            normalize = self.projections["pixels->exc"].normalize
            if normalize is not None:  # it acts as each image begins
                normalize.every = in_whole_steps(self.dt, self.SHOW, REST)

    @property
    def input_weight(self) -> Tensor:
        """The learned weights [neurons, inputs]."""
        return self.projections["pixels->exc"].weight

    def encode(self, images: Tensor) -> Tensor:
        """Pixels [B, inputs] or [B, height, width], from 0 to 255, as rates [B, inputs] in Hz."""
        pixels = grey_levels(images, self.populations["pixels"].size, self.input_weight)
        if self.image_length is not None:
            length = pixels.norm(dim=1, keepdim=True)
            pixels = self.image_length * (pixels / length.masked_fill(length == 0, 1))
        return pixels * (TOP_RATE / 255)

    def present(self, rates: Tensor) -> Response:
        """Show `rates` [B, inputs] for 350 ms, then brighter while they evoke under 5 spikes.

        An image is repeated at most 10 times, and a black one never: its counts are zero. In
        training, 150 ms of silence follow each showing; call this inside `st.carry`. In
        `eval()` each showing starts from rest.

        In training, `rates` may also be [turns, B, inputs], which is faster: the batches are
        shown in turn by one run, and weak images are repeated after the last of them.
        """
        if rates.ndim != 2 and not (self.training and rates.ndim == 3):
            raise ValueError(
                f"rates must be [B, inputs], or [turns, B, inputs] in training; "
                f"got {list(rates.shape)}"
            )
        turns = rates if rates.ndim == 3 else rates[None]
        counts, spikes, operations, backend = self._show(turns)
        for repeat in range(1, MAX_REPEATS + 1):
            weak = counts.sum(2) < MIN_SPIKES
            if not weak.any() or not (weak := weak & turns.any(2)).any():
                break
            # Carried state has one batch size, so in training the satisfied wait in silence.
            shown = weak.any(1) if self.training else (slice(None), weak[0])
            again = self._show(self._brighter(turns[shown] * weak[shown][..., None], repeat))
            counts[weak] = again.counts[weak[shown]]
            spikes[weak] += again.spikes[weak[shown]]
            operations[weak] += again.operations[weak[shown]]
        leading = rates.shape[:-1]
        counts = counts.view(*leading, counts.shape[2])
        return Response(counts, spikes.view(leading), operations.view(leading), backend)

    def rasters(self, rates: Tensor) -> dict[str, Tensor]:
        """Each population's spikes [steps, neurons] for one image's `rates` [1, inputs].

        A weak image is repeated as by `present`, and the spikes are those of its last showing.
        Call this in `eval()`, or the network learns from it.
        """
        if rates.ndim != 2 or len(rates) != 1:
            raise ValueError(f"rates must be one image's, [1, inputs]; got {list(rates.shape)}")
        record = [f"{name}.spikes" for name in self.populations]
        for repeat in range(MAX_REPEATS + 1):
            shown = {"pixels": self._brighter(rates, repeat)}
            out = self.run(in_whole_steps(self.dt, self.SHOW), shown, record=record)
            if out["exc.spikes"].sum() >= MIN_SPIKES or not rates.any():
                break
        return {name: out[f"{name}.spikes"][:, 0] for name in self.populations}

    def _brighter(self, rates: Tensor, repeat: int) -> Tensor:
        return (rates * (1 + repeat * BOOST / TOP_RATE)).clamp(max=1000 / self.dt)

    def _show(self, turns: Tensor) -> Response:
        rest = REST if self.training else 0.0
        hold, period = in_whole_steps(self.dt, self.SHOW), in_whole_steps(self.dt, self.SHOW, rest)
        stimuli = st.Schedule(turns, hold=hold, rest=in_whole_steps(self.dt, rest))
        # Outside training every image starts from rest, even if the caller carries state.
        with nullcontext() if self.training else st.carry(self):
            out = self.run(
                len(turns) * period,
                {"pixels": stimuli},
                record=["pixels.binned", "exc.binned", "inh.binned"],
                every=period,
            )
        counts = out["exc.binned"]
        pixels, exc, inh = (out[f"{name}.binned"].sum(2) for name in ("pixels", "exc", "inh"))
        operations = pixels * counts.shape[2] + exc + inh * (counts.shape[2] - 1)
        return Response(counts, exc + inh, operations, out.backend)
