"""The four classifiers of `magic`, behind one interface from a table's raw rows to classes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.data import Scaler, Scaling, Split
from spiketorch.models import DiehlCook, Mitchell, Perceptron, SpikingMLP
from spiketorch.models.diehl_cook import SHOW

if TYPE_CHECKING:  # a type checker knows this folder as `recipes`, not by its installed name
    from . import diehl_cook, surrogate
    from .magic import Config
else:
    from spiketorch.recipes import diehl_cook, surrogate

ROWS_AT_ONCE = 500


class Answer(NamedTuple):
    """What a classifier makes of n rows, on the CPU."""

    predictions: Tensor
    """Classes [n]; -1 where there is none."""
    scores: Tensor
    """How far each class is favoured [n, classes], from 0 to 1."""
    spikes: Tensor
    """Non-input spikes [n]."""
    backend: str


class Classifier(ABC):
    """A network with its scaler and readout. Building it draws the initial weights."""

    scaling: ClassVar[Scaling]
    net: nn.Module
    scaler: Scaler

    def __init__(self, config: "Config", features: int, classes: int) -> None:
        self.config, self.features, self.classes = config, features, classes

    def fit(self, rows: Split, board: ex.Board) -> dict[str, Any]:
        """Learn from raw `rows`, and return the training's metrics."""
        self.scaler = Scaler.fit(rows.inputs, self.scaling)
        return self._fit(Split(self.scaler(rows.inputs), rows.labels), board)

    @torch.no_grad()
    def answer(self, rows: Tensor) -> Answer:
        """Classify raw `rows` [n, features]."""
        parts = map(self._answer, self.scaler(rows).to(self.config.device).split(ROWS_AT_ONCE))
        *tensors, backends = zip(*parts, strict=True)
        predictions, scores, spikes = (torch.cat(column).cpu() for column in tensors)
        return Answer(predictions, scores, spikes, backends[0])

    def state(self) -> dict[str, Any]:
        """Tensors and plain values for the checkpoint."""
        return {"model": self.net.state_dict(), "scaler": self.scaler.state()}

    def load(self, state: dict[str, Any]) -> None:
        """Become the fitted classifier that gave `state`."""
        self.net.eval().load_state_dict(state["model"])
        self.scaler = Scaler(**state["scaler"])

    def rasters(self, row: Tensor) -> dict[str, Tensor]:
        """Each population's spikes [steps, neurons] for one raw `row` [1, features]."""
        return {}

    @abstractmethod
    def weights(self) -> Sequence[Tensor]:
        """The learned matrices [post, pre], the input layer's first."""

    @abstractmethod
    def warm_up(self) -> None:
        """Compile the kernels. It may spoil the network."""

    @abstractmethod
    def _fit(self, rows: Split, board: ex.Board) -> dict[str, Any]: ...

    @abstractmethod
    def _answer(self, rows: Tensor) -> Answer: ...

    def _training(self, rows: Split, count: int, batch_size: int, board: ex.Board) -> ex.Training:
        return ex.Training(
            f"training on {len(rows):,} rows",
            rows,
            presentations=count,
            batch_size=batch_size,
            seed=self.config.seed,
            weights=self.weights,
            board=board,
        )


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
        source, *_ = names = list(self.net.populations)
        rates = self.net.encode(self.scaler(row))
        out = self.net.run(SHOW, {source: rates}, record=[f"{name}.spikes" for name in names])
        return {"inputs" if name == source else name: out[f"{name}.spikes"][:, 0] for name in names}

    def warm_up(self) -> None:
        rates = self.net.encode(torch.ones(2, self.features))
        self.net.train().present(rates[:1])
        self.net.eval().present(rates)

    def name_neurons(self, rows: Split) -> None:
        """Freeze the network, and fit the vote to scaled `rows`."""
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
    scaling = "range"
    net: Mitchell

    def __init__(self, config: "Config", features: int, classes: int) -> None:
        super().__init__(config, features, classes)
        swept = {
            key: getattr(config, key) for key in ("tau_u", "tau_g", "tau_theta", "tau_x", "nu")
        }
        self.net = Mitchell(features, config.hidden, classes, **swept).to(config.device)

    def weights(self) -> Sequence[Tensor]:
        return [link.weight for link in self.net.projections.values()]

    def _fit(self, rows: Split, board: ex.Board) -> dict[str, Any]:
        training = self._training(rows, len(rows), ROWS_AT_ONCE, board)
        with st.carry(self.net.train()):
            for batch in training:
                spikes = self.net.present(self.net.encode(batch.inputs)).spikes
                training.log(spikes=float(spikes.mean()))
        self.name_neurons(rows)
        return training.metrics()


class TuningCurveNetwork(DiehlCook):
    """Diehl and Cook's network, with each feature spread over Gaussian tuning curves."""

    def __init__(self, neurons: int, features: int, curves: int, width: float, **options: Any):
        super().__init__(neurons, inputs=features * curves, **options)
        self.curves, self.width = curves, width

    def encode(self, images: Tensor) -> Tensor:
        """Rows [B, features] from 0 to 1 as rates [B, features·curves] in Hz."""
        return super().encode(255 * st.encode.tuning_curves(images, self.curves, width=self.width))


DC = {
    "inputs": 780,
    "theta_plus": 0.05,
    "inhibition": 40.0,
    "image_length": 2350.0,
    "weight_length": 5.0,
    "lr": 1.0,
    "final": 0.1,
    "presentations": 16000,
    "passes": 40,
}
SG = {
    "hidden": (64, 64),
    "steps": 8,
    "lr": 0.01,
    "batch": 128,
    "passes": 30,
    "wd": 0.01,
    "rate": 150.0,
}
PC = {"batch": 32, "passes": 40, "decay": True}


class DiehlCookClassifier(Voting):
    scaling = "quantile"
    net: TuningCurveNetwork

    def __init__(self, config: "Config", features: int, classes: int) -> None:
        super().__init__(config, features, classes)
        self.net = TuningCurveNetwork(
            config.neurons,
            features,
            max(DC["inputs"] // features, 6),
            config.curve_width,
            rule=st.TripletSTDP(reduction="sum"),
            **{k: DC[k] for k in ("theta_plus", "inhibition", "image_length", "weight_length")},
        ).to(config.device)

    def weights(self) -> Sequence[Tensor]:
        return [self.net.input_weight]

    def _fit(self, rows: Split, board: ex.Board) -> dict[str, Any]:
        protocol = diehl_cook.Config(
            seed=self.config.seed,
            train_samples=min(DC["presentations"], DC["passes"] * len(rows)),
            learning_rate=DC["lr"],
            final_learning_rate=DC["final"],
        )
        metrics = diehl_cook.train(self.net, protocol, rows, board)
        self.name_neurons(rows)
        return metrics


class Descending(Classifier):
    """A network of `nn.Linear` layers that learns from the labels by gradient descent."""

    def weights(self) -> Sequence[Tensor]:
        return surrogate.weights(self.net)

    def warm_up(self) -> None:
        rows = torch.ones(2, self.features, device=self.config.device)
        self.net(rows).sum().backward()
        with torch.no_grad():
            self._answer(rows)

    def _descend(
        self, training: ex.Training, optimiser: torch.optim.Optimizer, rate: Callable[[int], float]
    ) -> dict[str, Any]:
        device = self.config.device
        for batch in training:
            optimiser.param_groups[0]["lr"] = rate(len(batch))
            loss = cross_entropy(self.net(batch.inputs.to(device)), batch.labels.to(device))
            if not math.isfinite(value := loss.item()):
                raise ValueError("training diverged; lower --learning-rate or --momentum")
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            training.log(loss=value)
        self.net.eval()
        return training.metrics()


class PerceptronClassifier(Descending):
    scaling = "range"

    def __init__(self, config: "Config", features: int, classes: int) -> None:
        super().__init__(config, features, classes)
        self.net = Perceptron((features, config.hidden, classes)).to(config.device)

    def _fit(self, rows: Split, board: ex.Board) -> dict[str, Any]:
        config, total = self.config, PC["passes"] * len(rows)
        training = self._training(rows, total, PC["batch"], board)
        optimiser = torch.optim.SGD(self.net.parameters(), momentum=config.momentum)
        return self._descend(
            training,
            optimiser,
            lambda size: config.learning_rate * size * (1 - PC["decay"] * training.done / total),
        )

    def _answer(self, rows: Tensor) -> Answer:
        logits = self.net(rows).double()
        units = torch.full((len(rows),), float(self.config.hidden + self.classes))
        return Answer(logits.argmax(1), logits.softmax(1), units, "torch")  # each unit counts once


class SurrogateClassifier(Descending):
    scaling = "normal"

    def __init__(self, config: "Config", features: int, classes: int) -> None:
        super().__init__(config, features, classes)
        self.net = SpikingMLP((features, *SG["hidden"], classes), steps=SG["steps"]).to(
            config.device
        )

    def rasters(self, row: Tensor) -> dict[str, Tensor]:
        with torch.no_grad(), st.watch(self.net) as activity:
            self.net(self.scaler(row).to(self.config.device))
        return {name: layer.flatten(1) for name, layer in activity.spikes.items()}

    def _fit(self, rows: Split, board: ex.Board) -> dict[str, Any]:
        st.calibrate(self.net, rows.inputs[:128].to(self.config.device), rate=SG["rate"])
        total = SG["passes"] * len(rows)
        training = self._training(rows, total, SG["batch"], board)
        optimiser = torch.optim.AdamW(self.net.parameters(), weight_decay=SG["wd"], fused=True)
        return self._descend(
            training,
            optimiser,
            lambda size: SG["lr"] * surrogate.schedule((training.done + size / 2) / total),
        )

    def _answer(self, rows: Tensor) -> Answer:
        with st.watch(self.net) as activity:
            logits = self.net(rows).double()
        spikes = torch.stack([layer.sum((0, 2)) for layer in activity.spikes.values()]).sum(0)
        ran = {str(m.last_backend) for m in self.net.modules() if isinstance(m, st.Neuron)}
        return Answer(logits.argmax(1), logits.softmax(1), spikes, "+".join(sorted(ran)))


MODELS: dict[str, type[Classifier]] = {
    "mitchell": MitchellClassifier,
    "perceptron": PerceptronClassifier,
    "diehl-cook": DiehlCookClassifier,
    "surrogate": SurrogateClassifier,
}
