"""The flags that recipes share. A field's docstring is its help text."""

import json
import math
import sys
from collections.abc import Iterator
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any, Literal, Self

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
    """The backend of the spiking parts: reference, cpu or triton. None: chosen by the device."""
    device: str = "cpu"
    """The PyTorch device."""
    threads: int | None = None
    """CPU threads. None: PyTorch's choice."""
    tensorboard: bool = True
    """Write TensorBoard events."""
    resume: bool = False
    """Continue the run in --out, or else the last unfinished one under runs/ with these flags."""
    checkpoint_every: float = 10.0
    """How often training is saved for --resume, in seconds."""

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
        """Raise `ValueError` unless each of these fields is None, or finite and positive."""
        for field in fields:
            given = getattr(self, field)
            for value in given if isinstance(given, tuple) else [given]:
                if value is not None and not (0 < value < math.inf or (or_zero and value == 0)):
                    wanted = "zero or positive" if or_zero else "positive"
                    raise ValueError(f"{_flag(field)} must be {wanted}, got {value}")

    def former_defaults(self) -> dict[str, Any]:
        """The earlier defaults of flags whose default has changed, by field name.

        Override this when you change a default, so that stored runs still resume and predict with
        the values that they began with. For a changed flag, give the value that `config.json`
        used to hold. For a new flag, give the value that restores the old behaviour.
        `as_begun` and `Saved.config` apply them.
        """
        return {}

    def as_begun(self, recipe: str) -> Self:
        """This config, with any `former_defaults` that the run being resumed began with.

        Call it at the start of `main`, with the name that you give to `Run`. It replaces only
        flags that are at today's default, and changes nothing unless `resume` is set.
        """
        former = self.former_defaults() if self.resume else {}
        left_out = {f.name for f in fields(self) if getattr(self, f.name) == f.default}
        for stored in _stored_flags(self.out, recipe) if former else ():
            had = {k: v for k, v in former.items() if stored.get(k, _plain(v)) == _plain(v)}
            changed = {k: v for k, v in had.items() if v != getattr(self, k)}
            kept = {k: v for k, v in changed.items() if k in left_out}
            # `Run` compares only the flags that the run has stored.
            newer = sorted(changed.keys() - left_out - stored.keys())
            if self.out and newer:
                raise ValueError(
                    f"cannot resume {self.out}: {_flag(newer[0])} was {had[newer[0]]} when it "
                    "began; leave that flag out, or give another --out"
                )
            if self.out or _agree(_plain(asdict(self) | kept), _plain(had) | stored):
                if kept:
                    print(f"Keeping the run's own {', '.join(map(_flag, kept))}.", file=sys.stderr)
                return replace(self, **kept)
        return self


def _flag(field: str) -> str:
    return f"--{field.replace('_', '-')}"


def _plain(value: object) -> Any:
    """As `config.json` holds it."""
    return json.loads(json.dumps(value, default=str))


def _stored_flags(out: Path | None, recipe: str) -> Iterator[dict[str, Any]]:
    """Those of the run in `out`, or else of the unfinished ones under runs/, the last first."""
    if out:
        claims = [out.expanduser() / "config.json"]
    else:
        found = Path("runs").glob(f"{recipe}-*/config.json")
        claims = [path for path in found if not path.with_name("result.json").exists()]
        claims.sort(key=lambda path: path.stat().st_mtime, reverse=True)
    for path in claims:
        try:
            claim = json.loads(path.read_bytes())
            if claim["recipe"] == recipe:
                yield dict(claim["config"])
        except (OSError, ValueError, KeyError, TypeError):
            continue  # `Run` says what is wrong with it


def _agree(flags: dict[str, Any], stored: dict[str, Any]) -> bool:
    """Whether they can be one run's. None is a choice that the recipe has yet to make."""
    free = {"data", *(f.name for f in fields(RunConfig))} - {"seed"}
    pairs = ((value, stored.get(name)) for name, value in flags.items() if name not in free)
    return all(ours == theirs or None in (ours, theirs) for ours, theirs in pairs)


@dataclass(frozen=True, kw_only=True)
class ImageConfig(RunConfig):
    """The flags of recipes that classify images."""

    dataset: DatasetName = "mnist-5k"
    """The images. mnist-5k needs no download."""
    data: Path | None = None
    """The folder that holds the data set. None: $SPIKETORCH_DATA, then the user's cache."""
    train_samples: int | None = None
    """How many images training shows, counting repeats. None: the recipe's own number."""
    test_samples: int | None = None
    """Score on at most this many images. None: all."""
    score_on: Literal["test", "validation"] = "test"
    """Use validation while tuning: it sets a sixth of the training images aside to score on."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("train_samples", "test_samples")

    def load_data(self) -> Splits:
        """Load the data set, with the images to learn from as `train` and to score on as `test`.

        With `score_on="validation"`, `test` holds the validation images. The two are cut to
        `train_samples` and `test_samples`.
        """
        tuning = self.score_on == "validation"
        share = _VALIDATION_SHARE if tuning else 0.0
        data = load(self.dataset, self.data, validation=share, seed=self.seed)
        scored = data.validation if tuning else data.test
        return replace(
            data, train=data.train[: self.train_samples], test=scored[: self.test_samples]
        )
