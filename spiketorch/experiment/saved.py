"""A trained classifier in a checkpoint, as its recipe's `predictor` gets it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, TypeVar

from torch import Tensor

from spiketorch.data import Recordings, Splits, Table
from spiketorch.experiment.config import RunConfig

C = TypeVar("C", bound=RunConfig)

Predictor = Callable[[Tensor], Tensor]
"""A function from inputs [n, ...], as the recipe loads them, to classes [n]; -1 for no answer."""


@dataclass(frozen=True)
class Saved:
    """What `spiketorch predict` gives to a recipe's function `predictor`."""

    state: dict[str, Any]
    """What the recipe gave to `Run.checkpoint`; of several models, the chosen one's part."""
    classes: tuple[str, ...]
    flags: Mapping[str, Any]
    """The run's config, as in `config.json`."""
    model: str = ""
    """The name of the chosen model, if the run has several."""

    def config(self, kind: type[C]) -> C:
        """Rebuild the run's config as an instance of the class `kind`, to run on the CPU.

        Stored flags that `kind` does not have are ignored. A flag that was added after the run
        takes its value from `kind.former_defaults`, or else its default.
        """
        names = {f.name for f in fields(kind)} - {f.name for f in fields(RunConfig)} | {"seed"}
        given = {name: value for name, value in self.flags.items() if name in names}
        flags: dict[str, Any] = {k: tuple(v) if type(v) is list else v for k, v in given.items()}
        config = kind(**flags)
        newer = {k: v for k, v in config.former_defaults().items() if k not in flags}
        return replace(config, **newer)


def describe(data: Splits | Table | Recordings, models: Sequence[str]) -> dict[str, Any] | None:
    """A checkpoint's entry `classifies`: how a user's files become inputs, and outputs names.

    None for recordings that came as spikes, since no WAV file can be made like them.
    """
    common = {"classes": tuple(data.classes), "models": tuple(models)}
    if isinstance(data, Table):
        return common | {"table": data.state()}
    if isinstance(data, Recordings):
        return common | {"sounds": asdict(data._spectrogram)} if data._spectrogram else None
    from spiketorch.data.framing import Framing

    if data.train.inputs.is_floating_point() or data.train.inputs.ndim != 2:
        raise ValueError(
            "classifies= takes splits of images as bytes [n, pixels]; for a table or for "
            "recordings, give the whole Table or Recordings, and not its splits"
        )
    return common | {"images": asdict(Framing.of(data.train.inputs))}
