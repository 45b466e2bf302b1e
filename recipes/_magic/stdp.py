"""The two classifiers of `magic` that learn by STDP."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.data import Scaler, Split
from spiketorch.models import DiehlCook, Mitchell
from spiketorch.recipes import diehl_cook
from spiketorch.recipes._magic.classifier import ROWS_AT_ONCE, Answer, Classifier

TUNING_CURVES = 300  # over all features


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
        net, named = self.net.eval(), rows[: diehl_cook.Config.label_samples]
        counts = [net.present(net.encode(x)).counts.cpu() for x in named.inputs.split(ROWS_AT_ONCE)]
        self.vote = ex.Vote.fit(torch.cat(counts), named.labels)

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
        protocol = diehl_cook.Config(
            seed=self.config.seed,
            train_samples=40 * self.neurons,
            learning_rate=1.5,
            final_learning_rate=0.1,
        )
        metrics = diehl_cook.train(self.net, protocol, rows, board)
        self._name_neurons(rows)
        return metrics
