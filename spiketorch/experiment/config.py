"""The flags that recipes share. A field's docstring is its help text."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import torch

from spiketorch.data import DatasetName, Splits, load

_VALIDATION_SHARE = 1 / 6


@dataclass(frozen=True, kw_only=True)
class RunConfig:
    """The flags of every recipe."""

    out: Path | None = None
    """A new or empty folder for the results. None: a new folder under runs/."""
    seed: int = 0
    """Seeds the weights, the order of the samples and the input spikes."""
    backend: str | None = None
    """What runs the spiking parts: reference, cpu or triton. None: picked by device."""
    device: str = "cpu"
    """The PyTorch device."""
    threads: int | None = None
    """CPU threads. None: PyTorch's choice."""
    tensorboard: bool = True
    """Write TensorBoard events."""
    resume: bool = False
    """Continue the run in --out, or else the last unfinished one under runs/ with these flags."""
    checkpoint_every: float = 10.0
    """Seconds between two saves of the training's progress."""

    def __post_init__(self) -> None:
        self.require_positive("threads")
        self.require_positive("checkpoint_every", or_zero=True)
        if not 0 <= self.seed < 2**63:
            raise ValueError(f"--seed must be from 0 to 2**63 - 1, got {self.seed}")
        try:
            torch.zeros(1, device=self.device).item()
        except (RuntimeError, AssertionError, ImportError) as error:
            cause = str(error).partition("\n")[0]
            raise ValueError(f"--device {self.device} cannot be used ({cause}); try cpu") from error

    def require_positive(self, *fields: str, or_zero: bool = False) -> None:
        """Refuse a value in these fields that is not finite and positive; None passes."""
        for field in fields:
            given = getattr(self, field)
            for value in given if isinstance(given, tuple) else [given]:
                if value is not None and not (0 < value < math.inf or (or_zero and value == 0)):
                    wanted = "zero or positive" if or_zero else "positive"
                    raise ValueError(f"--{field.replace('_', '-')} must be {wanted}, got {value}")


@dataclass(frozen=True, kw_only=True)
class ImageConfig(RunConfig):
    """The flags of recipes that classify images."""

    dataset: DatasetName = "mnist-5k"
    """The images. mnist-5k needs no download."""
    data: Path | None = None
    """The folder that holds the data set. None: $SPIKETORCH_DATA, then the user's cache."""
    train_samples: int | None = None
    """Training presentations; may exceed one pass. None: the recipe's own number."""
    test_samples: int | None = None
    """Score on at most this many images. None: all."""
    score_on: Literal["test", "validation"] = "test"
    """validation holds out a sixth of the training images and scores on those: use it to tune."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("train_samples", "test_samples")

    def load_data(self) -> Splits:
        """The images that training will reach as `train`, and those to score on as `test`."""
        tuning = self.score_on == "validation"
        share = _VALIDATION_SHARE if tuning else 0.0
        data = load(self.dataset, self.data, validation=share, seed=self.seed)
        scored = data.validation if tuning else data.test
        return replace(
            data, train=data.train[: self.train_samples], test=scored[: self.test_samples]
        )
