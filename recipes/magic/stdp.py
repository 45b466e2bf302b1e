"""The two classifiers of `magic` that learn by STDP."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.data import Scaler, Split
from spiketorch.models import DiehlCook, Mitchell

from .classifier import ROWS_AT_ONCE, Answer, Classifier

TUNING_CURVES = 300  # over all features
# How diehl-cook trains.
PRESENTATIONS_A_NEURON = 40
ROWS_A_RUN = 50  # weak rows are shown again after these
LEARNING_RATE, FINAL_SHARE = 1.5, 0.1  # a factor on the rule's rates, and what remains of it


class Voting(Classifier):
    """A network that learns with no labels. They name its neurons afterwards, and those vote."""

    net: Mitchell | DiehlCook
    vote: ex.Vote

    def state(self) -> dict[str, Any]:
        return super().state() | {"neuron_labels": self.vote.neuron_labels}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        self.vote = ex.Vote(state["neuron_labels"])

    def rasters(self, row: Tensor) -> dict[str, Tensor]:
        source, *_ = self.net.populations
        rates = self.net.encode(self.scaler(row))
        if isinstance(self.net, DiehlCook):
            spikes = self.net.rasters(rates)
        else:
            spikes = ex.rasters(self.net, self.net.SHOW, {source: rates})
        return {"inputs": spikes.pop(source), **spikes}

    def warm_up(self) -> None:
        rates = self.net.encode(torch.ones(2, self.features))
        self.net.train().present(rates[:1])
        self.net.eval().present(rates)

    def name_neurons(self, rows: Split) -> None:
        """Fit only the scaler and the vote to raw `rows`, which gives the untrained control."""
        self.scaler = Scaler.fit(rows.inputs, self.scaling)
        self._name_neurons(Split(self.scaler(rows.inputs), rows.labels))

    def _name_neurons(self, rows: Split) -> None:
        net = self.net.eval()
        counts = [net.present(net.encode(x)).counts.cpu() for x in rows.inputs.split(ROWS_AT_ONCE)]
        self.vote = ex.Vote.fit(torch.cat(counts), rows.labels)

    def _answer(self, rows: Tensor) -> Answer:
        counts, spikes, _, backend = self.net.present(self.net.encode(rows))
        means = self.vote.class_means(counts.cpu(), self.classes)
        # One spike's worth for every class, so that many spikes count for more than few.
        means = means + self.classes / counts.shape[1]
        shares = means / means.sum(1, keepdim=True)
        return Answer(self.vote.predict(counts.cpu()), shares, spikes, backend)


class MitchellClassifier(Voting):
    net: Mitchell

    def _build(self) -> nn.Module:
        self.scaling = "range"
        flags = ("tau_u", "tau_g", "tau_theta", "tau_x", "nu", "refractory")
        options = {name: getattr(self.config, name) for name in flags}
        return Mitchell(self.features, self.config.hidden, self.classes, **options)

    def weights(self) -> Sequence[Tensor]:
        return [link.weight for link in self.net.projections.values()]

    def _fit(self, rows: Split, board: ex.Board) -> dict[str, Any]:
        training = self._training(rows, len(rows), ROWS_AT_ONCE, board)
        with st.carry(self.net.train()) as carried:
            for batch in training.checkpointed(self.net, carried):
                spikes = self.net.present(self.net.encode(batch.inputs)).spikes
                training.log(spikes=float(spikes.mean()))
        self._name_neurons(rows)
        return training.metrics()


class TuningCurveNetwork(DiehlCook):
    """Diehl and Cook's network, with each feature spread over Gaussian tuning curves."""

    def __init__(self, neurons: int, features: int, width: float) -> None:
        curves = max(TUNING_CURVES // features, math.ceil(1 / width) + 1)
        super().__init__(
            neurons,
            inputs=features * curves,
            rule=st.TripletSTDP(reduction="sum"),
            inhibition=40.0,  # these three as in the tuned preset of the diehl-cook recipe
            image_length=2350.0,
            weight_length=5.0,
        )
        self.curves, self.width = curves, width

    def encode(self, images: Tensor) -> Tensor:
        """Standard normal features [B, features] as rates [B, features·curves] in Hz."""
        quantiles = torch.special.ndtr(images)
        responses = st.encode.tuning_curves(quantiles, self.curves, width=self.width)
        return super().encode(255 * responses)


class DiehlCookClassifier(Voting):
    net: TuningCurveNetwork

    def _build(self) -> nn.Module:
        self.neurons = self.config.neurons or max(min(self.rows // 4, 400), 50, 2 * self.classes)
        return TuningCurveNetwork(self.neurons, self.features, self.config.curve_width)

    def weights(self) -> Sequence[Tensor]:
        return [self.net.input_weight]

    def _fit(self, rows: Split, board: ex.Board) -> dict[str, Any]:
        net, presentations = self.net.train(), PRESENTATIONS_A_NEURON * self.neurons
        title = f"diehl-cook, {len(rows):,} images"  # stopped runs resume under this title
        training = self._training(rows, presentations, ROWS_A_RUN, board, title)
        rule = net.projections["pixels->exc"].rule
        base = {name: getattr(rule, name) for name in ("lr_pre", "lr_post")}
        theta = net.get_buffer("populations.exc.neuron.theta")
        copy.deepcopy(net).present(torch.zeros_like(net.input_weight[:1]))  # compiles, untimed
        with st.carry(net) as carried:
            for batch in training.checkpointed(net, carried):
                # The rates hold for the first third, then fall linearly.
                fall = max(0.0, 1.5 * training.done / presentations - 0.5)
                factor = LEARNING_RATE * (1 + fall * (FINAL_SHARE - 1))
                for name, value in base.items():
                    setattr(rule, name, factor * value)
                spikes = net.present(net.encode(batch.inputs)[:, None]).spikes
                training.log(spikes=float(spikes.sum()) / len(batch), theta=float(theta.mean()))
        metrics = training.metrics()
        self._name_neurons(rows)
        return metrics
