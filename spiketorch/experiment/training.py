"""The bookkeeping of a training loop: order, progress, time and the weights' history."""

import itertools
import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from spiketorch.data import Split
from spiketorch.experiment import plots
from spiketorch.experiment.board import Board
from spiketorch.experiment.ranks import rank
from spiketorch.experiment.resume import checkpointed
from spiketorch.models.neurogenesis.utilisation import UTILISATION_THRESHOLD, utilisation

_SNAPSHOTS = 10
# A snapshot costs about as much as 20 presentations, so short runs take fewer.
_MIN_SNAPSHOT_GAP = 1000
_SUMMARISED_WEIGHTS = 50_000
_quiet = ContextVar("quiet", default=False)


@contextmanager
def quiet() -> Iterator[None]:
    """Hide the progress bars of the work inside."""
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


def progress(title: str, total: int, unit: str = " samples") -> tqdm:
    """A progress bar up to `total`, which stays quiet for short work and in log files."""
    interval = 0.2 if sys.stderr.isatty() else 10.0
    return tqdm(
        desc=title,
        total=total,
        unit=unit,
        leave=False,
        mininterval=interval,
        delay=interval,
        disable=rank() > 0 or _quiet.get(),
    )


class Training:
    """The batches of a training loop: `presentations` samples in all, reshuffled on every pass.

    Iterating over it also shows progress, times the loop, and summarises the weights as they
    change. To let `--resume` continue the loop, iterate over `checkpointed(model, optimiser)`.

    Args:
        title: the progress bar's text.
        split: the training samples.
        presentations: samples to yield in all; may be more or less than one pass.
        batch_size: the samples in a batch; only the last batch may be smaller.
        seed: seeds the order.
        weights: returns the learned matrices [post, pre], the input layer's first.
        board: where scalars, histograms and weight images go.
    """

    def __init__(
        self,
        title: str,
        split: Split,
        *,
        presentations: int,
        batch_size: int,
        seed: int,
        weights: Callable[[], Sequence[Tensor]],
        board: Board,
    ) -> None:
        if min(len(split), presentations, batch_size) < 1:
            raise ValueError(
                "the number of samples, presentations and batch_size must each be at least 1; "
                f"got {len(split)}, {presentations} and {batch_size}"
            )
        self._title, self._split, self._weights, self._board = title, split, weights, board
        self._presentations, self._batch_size, self._seed = presentations, batch_size, seed
        self._record: dict[str, Any] = {"done": 0, "seconds": 0.0, "history": [], "logged": {}}
        self._initial = self._flat_weights()

    def __iter__(self) -> Iterator[Split]:
        return self._batches(self._order())

    def checkpointed(self, *state: object) -> Iterator[Split]:
        """The same batches, with `state` saved between them as `experiment.checkpointed` does."""
        order = checkpointed(self._title, self._order(), self._record, *state, data=self._split)
        return self._batches(order)

    @property
    def done(self) -> int:
        """The number of samples that were shown before the current batch."""
        return self._record["done"]

    def log(self, **values: float) -> None:
        """Record numbers for this batch. TensorBoard gets their means, up to ten times in all."""
        for name, value in values.items():
            self._record["logged"].setdefault(f"train/{name}", []).append(float(value))

    def metrics(self) -> dict[str, Any]:
        """The finished loop's metrics for `Run.finish`: its length, its speed and the weights."""
        final = self._flat_weights()
        return {
            "train_images": min(len(self._split), self.done),
            "train_samples": self.done,
            "train_ms_per_sample": 1000 * self._record["seconds"] / self.done,
            "utilisation": utilisation(final),
            "utilisation_threshold": UTILISATION_THRESHOLD,
            "weight_change": float((final - self._initial).norm() / self._initial.norm()),
            "weights_over_training": self._record["history"],
        }

    def _batches(self, order: Iterator[Tensor]) -> Iterator[Split]:
        gap = max(math.ceil(self._presentations / _SNAPSHOTS), _MIN_SNAPSHOT_GAP)
        # Asking for a batch restores a resumed loop. Were step 0 logged again, TensorBoard would
        # take it for a restart, and drop all that came after.
        order = itertools.chain(list(itertools.islice(order, 1)), order)
        if not self.done:
            self._snapshot()  # before the clock starts, since it imports TensorBoard
        with progress(self._title, self._presentations) as bar:
            for indices in order:
                start, before = time.perf_counter(), self.done
                yield self._split[indices]
                self._record["done"] += len(indices)
                bar.update(self.done - bar.n)
                if self.done // gap > before // gap or self.done == self._presentations:
                    self._snapshot()
                self._record["seconds"] += time.perf_counter() - start

    def _order(self) -> Iterator[Tensor]:
        generator = torch.Generator().manual_seed(self._seed)
        queue = torch.empty(0, dtype=torch.long)
        for start in range(0, self._presentations, self._batch_size):
            size = min(self._batch_size, self._presentations - start)
            while len(queue) < size:
                queue = torch.cat([queue, torch.randperm(len(self._split), generator=generator)])
            yield queue[:size]
            queue = queue[size:]

    def _flat_weights(self) -> Tensor:
        return torch.cat([weight.detach().flatten() for weight in self._weights()]).cpu()

    def _snapshot(self) -> None:
        weights = self._flat_weights()
        picks = np.random.default_rng(0).integers(len(weights), size=_SUMMARISED_WEIGHTS)
        sample = weights[torch.from_numpy(picks)] if len(weights) > len(picks) else weights
        low, median, high = np.quantile(sample.numpy(), [0.05, 0.5, 0.95]).tolist()
        summary = {"p5": low, "median": median, "p95": high, "utilisation": utilisation(weights)}
        self._record["history"].append({"presentations": self.done, **summary})
        logged, self._record["logged"] = self._record["logged"], {}
        if self._board:
            means = {tag: sum(values) / len(values) for tag, values in logged.items()}
            self._board.scalars(means | {f"weights/{k}": v for k, v in summary.items()}, self.done)
            self._board.histogram("weights/all", sample, self.done)
            self._board.image("weights/input", plots.tile(self._weights()[0][:100]), self.done)
