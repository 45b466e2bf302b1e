"""Labelled recordings, and their division by take or by speaker."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from spiketorch.data.spectrogram import Spectrogram
from spiketorch.data.splits import Split, Splits, stratified

_VALIDATION_SHARE = 1 / 6


@dataclass(frozen=True)
class Recordings:
    """Spoken words, as `load_speech` returns them.

    Attributes:
        name: "fsdd", "shd", or the path of a folder of your own.
        classes: the name of each class.
        samples: bytes [n, steps, channels] and their labels. Zeros follow a recording's end.
        is_test: whether each recording belongs to the test set, [n].
        speakers: who speaks in each recording; empty if that is not known.
        dt: the length of a step, in ms.
    """

    name: str
    classes: tuple[str, ...]
    samples: Split
    is_test: Tensor
    speakers: tuple[str, ...]
    dt: float
    _spectrogram: Spectrogram | None = field(default=None, repr=False)

    def split(self, *, validation: bool = False, leave_out: str | None = None) -> Splits:
        """Divide the recordings into training, validation and test parts, the same on every call.

        Args:
            validation: hold out a sixth of the training recordings as `validation`.
            leave_out: a speaker to keep out of `train`. All of that speaker's recordings are then
                `test`. With `validation`, only those in the test set are, and the speaker's other
                recordings are `validation`.
        """
        train, held, test = ~self.is_test, torch.zeros_like(self.is_test), self.is_test
        if leave_out is not None:
            own = self._spoken_by(leave_out)
            held = own & train if validation else held
            train, test = train & ~own, own & ~held
        elif validation:
            held[train] = share_of_each_class(self.samples.labels[train], _VALIDATION_SHARE)
            train = train & ~held
        if not train.any() or (validation and not held.any()):
            purpose = "validate" if train.any() else "train"
            raise ValueError(f"{self.name} has no recordings left to {purpose} on; add some")
        training = stratified(self.samples[train], seed=0)
        return Splits(self.name, self.classes, training, self.samples[held], self.samples[test])

    def _spoken_by(self, speaker: str) -> Tensor:
        if not self.speakers:
            raise ValueError(
                f"{self.name} does not say who speaks, so {speaker!r} cannot be left out; "
                "name WAV files CLASS_SPEAKER_TAKE.wav"
            )
        if speaker not in self.speakers:
            known = ", ".join(sorted(set(self.speakers))[:20])
            raise ValueError(f"{self.name} has no speaker {speaker!r}; choose from {known}")
        return torch.tensor([name == speaker for name in self.speakers])


def share_of_each_class(labels: Tensor, share: float) -> Tensor:
    """A fixed random mask [n] that picks `share` of each class: at least one, but never all."""
    chosen, generator = torch.zeros(len(labels), dtype=torch.bool), torch.Generator().manual_seed(0)
    for label in labels.unique():
        members = (labels == label).nonzero()[:, 0]
        count = min(max(round(share * len(members)), 1), len(members) - 1)
        chosen[members[torch.randperm(len(members), generator=generator)[:count]]] = True
    return chosen
