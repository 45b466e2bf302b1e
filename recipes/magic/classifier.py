"""What the classifiers of `magic` share: one interface from a table's raw rows to classes."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from spiketorch import experiment as ex
from spiketorch.data import Scaler, Scaling, Split

from .config import Config

ROWS_AT_ONCE = 500
# For each feature. With fewer rows decorrelating harms: on scikit-learn's 178 wines it cost
# diehl-cook 15 points of validation accuracy.
ROWS_TO_DECORRELATE = 100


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

    scaler: Scaler

    def __init__(self, config: Config, *, rows: int, features: int, classes: int) -> None:
        self.config, self.rows, self.features, self.classes = config, rows, features, classes
        decorrelate = config.decorrelate and rows >= ROWS_TO_DECORRELATE * features
        self.scaling: Scaling = "white" if decorrelate else "normal"
        self.net = self._build().to(config.device)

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
        sizes = {"rows": self.rows, "features": self.features, "classes": self.classes}
        return {"sizes": sizes, "model": self.net.state_dict(), "scaler": self.scaler.state()}

    def load(self, state: dict[str, Any]) -> None:
        """Become the fitted classifier that gave `state`, once built from its `sizes`."""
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
        """Compile the kernels. This may change the weights, so call it on a spare classifier."""

    @abstractmethod
    def _build(self) -> nn.Module: ...

    @abstractmethod
    def _fit(self, rows: Split, board: ex.Board) -> dict[str, Any]: ...

    @abstractmethod
    def _answer(self, rows: Tensor) -> Answer: ...

    def _training(
        self, rows: Split, count: int, batch_size: int, board: ex.Board, title: str = ""
    ) -> ex.Training:
        return ex.Training(
            title or f"training on {len(rows):,} rows",
            rows,
            presentations=count,
            batch_size=batch_size,
            seed=self.config.seed,
            weights=self.weights,
            board=board,
        )
