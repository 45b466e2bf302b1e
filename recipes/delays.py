"""Learn synaptic delays on a spike-timing task that spike counts cannot solve.

Every channel fires once in every pattern; the class sets only when. A pattern starts at a random
time, among noise spikes. One network is trained with learned delays (after Hammouamri et al. 2024),
with fixed random delays and with none, beside a linear classifier of the input's spike counts.
"""

import math
import time
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import torch
from sklearn.linear_model import LogisticRegression
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.optim.swa_utils import update_bn

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.data import Split

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CLASSES, CHANNELS = 10, 24
STEPS, SPAN, JITTER = 120, 48, 1  # of 1 ms: a sample, a pattern in it, and each spike's error
WIDTH = 8.0  # ms; the learned delays' first width, which reaches zero halfway through training
DELAY_LEARNING_RATE = 0.3  # ms
FIRST_RATE = 5.0  # Hz; neurons that seldom fire become detectors of coincidences


@dataclass(frozen=True)
class Variant:
    """A network's delays, and the settings that served it best on validation data."""

    delays: Literal["learned", "fixed", "none"]
    tau: float
    """The time constant of the membrane and of the synaptic current, in ms."""
    learning_rate: float
    widening: int = 1


VARIANTS = {
    "learned": Variant("learned", tau=2.0, learning_rate=0.05),
    "fixed": Variant("fixed", tau=2.0, learning_rate=0.03),
    "none": Variant("none", tau=2.0, learning_rate=0.03),
    # More parameters than "learned" has, so that their number cannot explain the gap.
    "none-wide": Variant("none", tau=3.0, learning_rate=0.01, widening=4),
}


@dataclass(frozen=True, kw_only=True)
class Config(ex.RunConfig):
    neurons: int = 32
    """Hidden neurons."""
    train_samples: int = 40_000
    """Training presentations for each network; every one is a new sample."""
    test_samples: int = 2000
    """Samples to score on."""
    batch_size: int = 50
    """Samples in each gradient step."""
    noise: float = 65.0
    """The rate of noise spikes in every channel, in Hz."""
    score_on: Literal["test", "validation"] = "test"
    """Use validation for tuning: it scores on other samples than the test's."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("neurons", "train_samples", "test_samples", "batch_size")
        if not 0 <= self.noise <= 1000:
            raise ValueError(f"--noise must be from 0 to 1000 Hz, got {self.noise}")
        if self.train_samples < CLASSES:
            raise ValueError(f"--train-samples must be at least {CLASSES}, one for each class")


@dataclass(frozen=True)
class Task:
    offsets: Tensor
    """When each channel fires after a pattern's start [classes, channels], in steps."""
    train: Split
    scored: Split
    """Both hold boolean spikes [samples, steps, channels]."""


def make_task(config: Config) -> Task:
    # A stream for each part, so that no part depends on the size of another.
    seeds = torch.randint(2**62, (4,), generator=torch.Generator().manual_seed(config.seed))
    patterns, train, validation, test = (torch.Generator().manual_seed(int(s)) for s in seeds)
    offsets = torch.randint(SPAN + 1, (CLASSES, CHANNELS), generator=patterns)

    def draw(samples: int, generator: torch.Generator) -> Split:
        labels = torch.randperm(samples, generator=generator) % CLASSES
        # The last SPAN steps hold no pattern, which leaves time for delayed spikes to arrive.
        start = torch.randint(JITTER, STEPS - 2 * SPAN - JITTER, (samples, 1), generator=generator)
        jitter = torch.randint(-JITTER, JITTER + 1, (samples, CHANNELS), generator=generator)
        rates = torch.full((samples, CHANNELS), config.noise).split(1000)
        noise = [st.encode.poisson(part, STEPS, generator=generator).bool() for part in rates]
        spikes = torch.cat(noise, 1).scatter_(0, (start + offsets[labels] + jitter)[None], True)
        return Split(spikes.transpose(0, 1), labels)

    scored = draw(config.test_samples, test if config.score_on == "test" else validation)
    return Task(offsets, draw(config.train_samples, train), scored)


def build(variant: Variant, neurons: int) -> tuple[nn.Sequential, st.DelayedLinear]:
    """The network, and its first layer."""
    neurons *= variant.widening
    random = SPAN * torch.rand(neurons, CHANNELS)
    delays: dict[str, Any] = {"learned": nn.Parameter(random), "fixed": random, "none": 0.0}
    delay = delays[variant.delays]
    synapses = st.DelayedLinear(CHANNELS, neurons, delay, max_delay=SPAN, bias=False)
    # Batch norm holds the drive's variance steady while the delays' width shrinks.
    norm = st.OverTime(nn.BatchNorm1d(neurons))
    lif = st.LIF(variant.tau, synapse=st.Current(variant.tau))
    readout = st.SpikeCount(), nn.Linear(neurons, CLASSES)
    return nn.Sequential(synapses, norm, lif, *readout), synapses


def time_first(split: Split, device: str) -> Tensor:
    return split.inputs.transpose(0, 1).to(device, torch.float32)


def train(
    name: str, variant: Variant, config: Config, data: Split, board: ex.Board
) -> tuple[nn.Sequential, dict[str, Any]]:
    torch.manual_seed(config.seed)
    model, synapses = build(variant, config.neurons)
    model.to(config.device)
    example = time_first(data[:200], config.device)
    learns = variant.delays == "learned"
    synapses.width = WIDTH
    st.calibrate(model, example, rate=FIRST_RATE)
    weights = [p for key, p in model.named_parameters() if key != "0.delay"]
    groups = [{"params": weights, "lr": variant.learning_rate}]
    if learns:
        groups.append({"params": [synapses.delay], "lr": DELAY_LEARNING_RATE})
    optimiser = torch.optim.Adam(groups)
    starts = range(0, len(data), config.batch_size)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, len(starts))
    model(example).sum().backward()  # compiles the kernels before the clock starts

    parameters = sum(p.numel() for p in model.parameters())
    losses: list[float] = []
    seconds: list[float] = []
    with ex.progress(name, len(data)) as bar:
        for done in ex.checkpointed(name, starts, model, optimiser, schedule, losses, seconds):
            began, batch = time.perf_counter(), data[done : done + config.batch_size]
            synapses.width = WIDTH * max(0.0, 1 - 2 * done / len(data))
            if isinstance(synapses.delay, nn.Parameter) and done >= starts[len(starts) * 3 // 4]:
                synapses.delay = synapses.delay.detach()  # the weights now adapt to whole steps
            logits = model(time_first(batch, config.device))
            loss = cross_entropy(logits, batch.labels.to(config.device))
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            schedule.step()
            losses.append(loss.item())
            board.scalars({"train/loss": losses[-1]}, done)
            bar.update(done + len(batch) - bar.n)
            seconds.append(time.perf_counter() - began)
    # A resumed run may have passed over the steps that narrowed the delays and fixed them.
    synapses.width = 0.0
    if isinstance(synapses.delay, nn.Parameter):
        synapses.delay = synapses.delay.detach()

    # Batch norm's running statistics lag behind the weights, badly so after a short run.
    update_bn([time_first(data[:1000], config.device)], model)
    model.eval()
    (rate,) = ex.log_spikes(board, model, example, step=len(data)).values()
    return model, {
        "train_ms_per_sample": 1000 * sum(seconds) / len(data),
        "parameters": parameters,
        "rate_hz": rate,
        "loss_over_training": [float(part.mean()) for part in torch.tensor(losses).chunk(40)],
    }


@torch.no_grad()
def score(model: nn.Module, data: Split, device: str) -> float:
    batches = (data[start : start + 500] for start in range(0, len(data), 500))
    predictions = [model(time_first(batch, device)).argmax(1).cpu() for batch in batches]
    return ex.accuracy(torch.cat(predictions), data.labels)


def score_counts(task: Task) -> float:
    """The accuracy of logistic regression on each channel's number of spikes."""
    seen, scored = (s.inputs.sum(1, dtype=torch.uint8).float() for s in (task.train, task.scored))
    classifier = LogisticRegression().fit(seen - seen.mean(), task.train.labels)
    predictions = torch.from_numpy(classifier.predict(scored - seen.mean()))
    return ex.accuracy(predictions, task.scored.labels)


def checks(metrics: dict[str, dict[str, Any]], samples: int) -> list[ex.Check]:
    accuracy = {name: values["accuracy"] for name, values in metrics.items()}
    gain = accuracy["learned"] - max(accuracy["none"], accuracy["none-wide"])
    chance = 1 / CLASSES
    luck = 4 * math.sqrt(chance * (1 - chance) / samples)  # four standard errors
    return [
        ex.Check.at_least("learned delays above the better network with none", gain, 0.2),
        ex.Check.at_most("spike counts stay at chance", accuracy["counts"], chance + luck),
    ]


def draw_results(metrics: dict[str, dict[str, Any]], presentations: int) -> "Figure":
    figure = ex.plots.blank(9.5, 3.6)
    bars, curves = figure.subplots(1, 2)
    heights = [100 * values["accuracy"] for values in metrics.values()]
    colours = [f"C{index}" for index in range(len(metrics))]
    bars.bar_label(bars.bar(list(metrics), heights, color=colours), fmt="%.1f")
    bars.axhline(100 / CLASSES, color="black", linestyle=":", label="chance")
    bars.set(ylabel="accuracy (%)", ylim=(0, 108))
    for name in VARIANTS:
        loss = metrics[name]["loss_over_training"]
        curves.plot(torch.linspace(0, presentations, len(loss) + 1)[1:], loss, label=name)
    curves.set(xlabel="presentations", ylabel="training loss", ylim=(0, None))
    curves.locator_params(axis="x", nbins=5)
    for axes in (bars, curves):
        axes.legend()
    return figure


def draw_alignment(state: dict[str, Tensor], offsets: Tensor) -> "Figure":
    """For three classes, the pattern before and after the delays of its strongest neuron."""
    figure = ex.plots.blank(9.5, 3.8)
    panels = figure.subplots(1, 3, sharey=True)
    for label, axes in enumerate(panels):
        neuron = int(state["4.weight"][label].argmax())
        sent, channels = offsets[label], torch.arange(CHANNELS)
        arrived = sent + st.functional.whole_steps(state["0.delay"][neuron], 1.0)
        weight = state["0.weight"][neuron] * state["1.0.weight"][neuron].sign()
        axes.hlines(channels, sent, arrived, color="0.85", zorder=0)
        axes.scatter(sent, channels, s=12, color="black", label="sent")
        for sign, colour, text in ((1, "C3", "excitatory"), (-1, "C0", "inhibitory")):
            size = 60 * (sign * weight).clamp(min=0) / weight.abs().max()
            axes.scatter(arrived, channels, s=size, color=colour, label=f"arrived, {text}")
        axes.set(title=f"class {label}, neuron {neuron}", xlabel="ms after the pattern starts")
    panels[0].set_ylabel("channel")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def main(config: Config) -> dict[str, Any]:
    with ex.Run("delays", config) as run:
        print(f"delays: {CLASSES} timing patterns, scored on {config.score_on} samples")
        task = make_task(config)
        models, metrics = {}, {}
        for name, variant in VARIANTS.items():
            models[name], found = train(name, variant, config, task.train, run.board(name))
            metrics[name] = {"accuracy": score(models[name], task.scored, config.device), **found}
        metrics["counts"] = {"accuracy": score_counts(task)}

        example = time_first(task.scored[:1], config.device)
        with torch.no_grad(), st.watch(models["learned"]) as activity:
            models["learned"](example)
        rasters = {"input": example[:, 0], "hidden": activity.spikes["2"][:, 0]}
        states = {name: model.cpu().state_dict() for name, model in models.items()}
        run.checkpoint(states)
        run.figure("raster", ex.plots.raster(rasters, dt=1.0))
        run.figure("accuracy", draw_results(metrics, config.train_samples))
        run.figure("alignment", draw_alignment(states["learned"], task.offsets))
        backend = str(models["learned"][2].last_backend)
        return run.finish(metrics, backend=backend, checks=checks(metrics, config.test_samples))


if __name__ == "__main__":
    raise SystemExit(ex.launch(main))
