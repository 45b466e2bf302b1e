"""Recognise spoken words with a recurrent spiking network, with or without learned delays.

It learns the Free Spoken Digit Dataset, a folder of your own WAV files, or the Spiking Heidelberg
Digits (Cramer et al. 2020), by surrogate gradients. Delays follow Hammouamri et al. (2024).
A second network, which never hears one of the speakers, is scored on that speaker.
"""

import math
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.optim.swa_utils import update_bn

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.data import Recordings, Split, Splits, load_speech

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PASSES, MIN_PRESENTATIONS = 20, 6000  # a small folder needs more passes
TAU = 40.0  # ms; of the membranes
MAX_DELAY = 160.0  # ms
WIDTH = 48.0  # ms; the delays' first width, which reaches zero halfway through training
DELAY_LEARNING_RATE = 1.5  # ms
WARM_UP = 0.1  # the share of training in which the learning rate rises
WEIGHT_DECAY, DROPOUT, LABEL_SMOOTHING = 0.05, 0.1, 0.1
TEMPO, PITCH = 0.2, 0.04  # the most that training stretches time, and shifts the channels
NOISE = 130.0  # the highest level of the noise that training adds, where the word's peak is 255


@dataclass(frozen=True, kw_only=True)
class Config(ex.RunConfig):
    dataset: Literal["fsdd", "shd"] | None = None
    """fsdd is spoken digits as WAV files, and shd as spikes. None: what --data holds, else fsdd."""
    data: Path | None = None
    """The folder of a data set or of your WAV files. None: $SPIKETORCH_DATA, then the cache."""
    neurons: int = 128
    """Neurons in each of the two recurrent layers."""
    delays: bool = False
    """Learn a delay for each synapse between the two layers."""
    train_samples: int | None = None
    """Training presentations for each network. None: 20 passes, and at least 6,000."""
    test_samples: int | None = None
    """Score on at most this many recordings. None: all."""
    batch_size: int = 64
    """Recordings in each gradient step."""
    learning_rate: float = 0.01
    """AdamW's peak rate. It rises for a tenth of training, then falls to zero on a cosine."""
    score_on: Literal["test", "validation"] = "test"
    """validation holds out a sixth of the training recordings and scores on those, for tuning."""
    new_speaker: bool = True
    """Also train a network without one speaker, and score it on that speaker."""
    speaker: str | None = None
    """The speaker to leave out. None: the last by name, if there are several."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("neurons", "train_samples", "test_samples", "batch_size")
        if not 0 <= self.learning_rate <= 1:
            raise ValueError(f"--learning-rate must be from 0 to 1, got {self.learning_rate}")
        if self.speaker is not None and not self.new_speaker:
            raise ValueError("--speaker and --no-new-speaker contradict each other; give one")


class Listener(nn.Module):
    """Two recurrent layers of LIF neurons, which turn recordings [B, T, channels] into logits."""

    def __init__(self, config: Config, channels: int, classes: int, dt: float) -> None:
        super().__init__()
        size = config.neurons

        def layer(synapses: nn.Module) -> nn.Sequential:
            neurons = st.Recurrent(st.LIF(TAU, dt=dt), size)
            return nn.Sequential(synapses, st.OverTime(nn.BatchNorm1d(size)), neurons)

        self.first = layer(nn.Linear(channels, size, bias=False))
        self.second = layer(
            st.DelayedLinear(size, size, max_delay=MAX_DELAY, bias=False, dt=dt)
            if config.delays
            else st.Linear(size, size, bias=False)
        )
        self.dropout = nn.Dropout(DROPOUT)
        self.count, self.output = st.SpikeCount(), nn.Linear(size, classes)
        self.tail = round(MAX_DELAY / dt / 2)  # steps for late spikes to arrive in

    def forward(self, recordings: Tensor) -> Tensor:
        lengths = lengths_of(recordings) + self.tail
        x = nn.functional.pad(recordings, (0, 0, 0, self.tail))[:, : int(lengths.max())]
        spikes = self.second(self.first(x.transpose(0, 1).float()))
        return self.output(self.dropout(self.count(spikes, lengths) / lengths[:, None]))


def lengths_of(recordings: Tensor) -> Tensor:
    """The steps up to each recording's last sound, and at least one."""
    steps = torch.arange(1, recordings.shape[1] + 1, device=recordings.device)
    return (steps * (recordings.amax(2) > 0)).amax(1).clamp(min=1)


def varied(recordings: Tensor) -> Tensor:
    """Give each recording another tempo and pitch, as another speaker might say it."""
    count = len(recordings)
    stretch = 1 + TEMPO * (2 * torch.rand(count) - 1)
    # From output to input coordinates, which run from -1 to 1. The first step stays in place.
    affine = torch.zeros(count, 2, 3)
    affine[:, 0, 0], affine[:, 0, 2] = 1, 2 * PITCH * (2 * torch.rand(count) - 1)
    affine[:, 1, 1], affine[:, 1, 2] = stretch, stretch - 1
    images = recordings[:, None].float()
    grid = nn.functional.affine_grid(affine, list(images.shape), align_corners=True)
    return nn.functional.grid_sample(images, grid, align_corners=True)[:, 0]


def noisy(levels: Tensor) -> Tensor:
    """Add noise of a random level and colour to half of the recordings, like a poor microphone."""
    count, _, bands = levels.shape
    level, slope = 2 * torch.rand(2, count, 1, 1) - 1
    noise = NOISE * (level + 0.3 * slope * torch.linspace(-1, 1, bands))
    noise = noise + 0.1 * NOISE * torch.randn_like(levels)
    # Levels are logarithms, so a sum of two sounds has about the level of the louder.
    return torch.where(levels.amax(2, keepdim=True) > 0, levels.maximum(noise), levels)


def schedule(progress: float) -> float:
    """The share of the peak learning rate, for `progress` from 0 to 1."""
    if progress < WARM_UP:
        return progress / WARM_UP
    return (1 + math.cos(math.pi * (progress - WARM_UP) / (1 - WARM_UP))) / 2


def train(
    config: Config, title: str, data: Splits, dt: float, board: ex.Board
) -> tuple[Listener, dict[str, Any]]:
    torch.manual_seed(config.seed)
    model = Listener(config, data.train.inputs.shape[2], len(data.classes), dt).to(config.device)
    between, examples = model.second[0], data.train.inputs[:64].to(config.device)
    model(examples).sum().backward()  # compiles the kernels before the clock starts
    weights = [p for name, p in model.named_parameters() if not name.endswith("delay")]
    groups: list[dict[str, Any]] = [{"params": weights, "peak": config.learning_rate}]
    if config.delays:
        groups.append({"params": [between.delay], "peak": DELAY_LEARNING_RATE, "weight_decay": 0})
    optimiser = torch.optim.AdamW(groups, weight_decay=WEIGHT_DECAY, fused=True)
    presentations = config.train_samples or max(PASSES * len(data.train), MIN_PRESENTATIONS)
    training = ex.Training(
        title,
        data.train,
        presentations=presentations,
        batch_size=config.batch_size,
        seed=config.seed,
        weights=lambda: [weight.detach() for weight in weights if weight.ndim == 2],
        board=board,
    )
    for batch in training.checkpointed(model, optimiser):
        progress = (training.done + len(batch) / 2) / presentations
        for group in optimiser.param_groups:
            group["lr"] = group["peak"] * schedule(progress)
        if isinstance(between, st.DelayedLinear):
            between.width = WIDTH * max(0.0, 1 - 2 * progress)
        inputs = varied(batch.inputs) if data.name == "shd" else noisy(varied(batch.inputs))
        logits = model(inputs.to(config.device))
        labels = batch.labels.to(config.device)
        loss = cross_entropy(logits, labels, label_smoothing=LABEL_SMOOTHING)
        optimiser.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(weights, 1.0)  # feedback can make a gradient explode
        optimiser.step()
        training.log(loss=loss.item())
    if isinstance(between, st.DelayedLinear):
        between.width = 0.0  # a resumed run may have passed over the steps that narrowed it
    # Batch norm's running statistics lag behind the weights, badly so after a short run.
    update_bn(data.train.inputs[:2048].split(config.batch_size), model, torch.device(config.device))
    ex.log_spikes(board, model.eval(), examples, step=presentations)
    metrics = training.metrics()
    metrics["train_recordings"] = metrics.pop("train_images")
    return model, metrics


@torch.no_grad()
def classify(model: Listener, recordings: Tensor) -> Tensor:
    """The class of each recording, or -1 for a silent one."""
    device = model.output.weight.device
    classes = torch.cat([model(part.to(device)).argmax(1).cpu() for part in recordings.split(250)])
    return torch.where(recordings.flatten(1).amax(1) > 0, classes, -1)


def divide(config: Config, recordings: Recordings, leave_out: str | None = None) -> Splits:
    """The recordings to learn from as `train`, and those to score on as `test`."""
    tuning = config.score_on == "validation"
    data = recordings.split(validation=tuning, leave_out=leave_out)
    scored = data.validation if tuning else data.test
    # Files are in the order of their classes, so the first few would all be of one.
    order = torch.randperm(len(scored), generator=torch.Generator().manual_seed(0))
    return replace(data, test=scored[order[: config.test_samples]])


def speaker_to_leave_out(config: Config, recordings: Recordings) -> str | None:
    if config.speaker is not None or not config.new_speaker:
        return config.speaker
    speakers = zip(recordings.speakers, recordings.is_test.tolist(), strict=False)
    heard = {speaker for speaker, is_test in speakers if not is_test}
    return max(heard) if len(heard) > 1 else None


def draw_response(model: Listener, sample: Split, data: Splits, dt: float) -> "Figure":
    """One recording, and the spikes that it evokes in each layer."""
    with torch.no_grad(), st.watch(model) as activity:
        model(sample.inputs.to(model.output.weight.device))
    figure = ex.plots.blank(7, 6)
    sound, *layers = figure.subplots(3, sharex=True)
    rasters = [spikes[:, 0].cpu() for spikes in activity.spikes.values()]
    steps, channels = len(rasters[0]), sample.inputs.shape[2]
    heard = nn.functional.pad(sample.inputs[0], (0, 0, 0, model.tail))[:steps]
    extent = (-dt / 2, (steps - 0.5) * dt, -0.5, channels - 0.5)
    sound.imshow(heard.T, origin="lower", aspect="auto", extent=extent, cmap="Greys")
    sound.set_ylabel("input channel")
    sound.set_title(f"A recording of class {data.classes[sample.labels[0]]!a}", parse_math=False)
    for axes, name, spikes in zip(layers, ("first", "second"), rasters, strict=True):
        step, neuron = spikes.nonzero().T
        axes.scatter(step * dt, neuron, s=14, marker="_", color="black", linewidths=0.8)
        axes.set(ylabel=f"{name} layer", ylim=(-1, spikes.shape[1]))
    layers[-1].set_xlabel("time (ms)")
    return figure


def predictor(saved: ex.Saved) -> ex.Predictor:
    state = saved.state
    model = Listener(saved.config(Config), state["channels"], len(saved.classes), state["dt"])
    model.load_state_dict(state["model"])
    return lambda recordings: classify(model.eval(), recordings)


def main(config: Config) -> dict[str, Any]:
    recordings = load_speech(config.dataset, config.data)
    data, dt = divide(config, recordings), recordings.dt
    speaker = speaker_to_leave_out(config, recordings)
    without = None if speaker is None else divide(config, recordings, leave_out=speaker)
    with ex.Run("speech", config) as run:
        print(
            f"speech on {data.name}: {len(data.classes)} classes, {len(data.train):,} training "
            f"recordings, scored on {len(data.test):,} {config.score_on} recordings"
        )
        model, trained = train(config, "speech", data, dt, run.board())
        classify(model, data.test.inputs[:1])  # this too compiles before a clock starts
        start = time.perf_counter()
        predictions = classify(model, data.test.inputs)
        seconds = time.perf_counter() - start
        metrics = ex.classifier_metrics(predictions, data.test.labels, seconds) | trained

        if without is not None:
            print(f"training again without the speaker {speaker}")
            other, _ = train(config, f"without {speaker}", without, dt, run.board("new-speaker"))
            answers = classify(other, without.test.inputs)
            metrics["accuracy_new_speaker"] = ex.accuracy(answers, without.test.labels)
            metrics |= {"new_speaker": speaker, "new_speaker_samples": len(without.test)}

        state = {"model": model.state_dict(), "channels": data.train.inputs.shape[2], "dt": dt}
        run.checkpoint(state, classifies=recordings)
        results = {f"result/{k}": v for k, v in metrics.items() if k.startswith("accuracy")}
        run.board().scalars(results, trained["train_samples"])
        matrix = ex.confusion(predictions, data.test.labels, len(data.classes))
        run.figure("confusion", ex.plots.confusion(matrix, data.classes))
        run.figure("response", draw_response(model, data.test[:1], data, dt))
        checks = []
        if data.name == "fsdd" and config.train_samples is config.test_samples is None:
            checks.append(ex.Check.at_least("accuracy on the digits", metrics["accuracy"], 0.98))
        neurons = next(module for module in model.modules() if isinstance(module, st.Neuron))
        return run.finish(metrics, backend=str(neurons.last_backend), checks=checks)


if __name__ == "__main__":
    raise SystemExit(ex.launch(main))
