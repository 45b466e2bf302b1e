"""Train a spiking MLP or convolutional network by surrogate gradients.

Backpropagation through fused LIF layers (Neftci et al. 2019), with AdamW on shifted images.
Under `torchrun --nproc-per-node N`, the processes share every batch.
"""

import math
import time
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, pad
from torch.optim.swa_utils import update_bn

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.data import Split, Splits
from spiketorch.models import SpikingConvNet, SpikingMLP

PASSES = {"mlp": 20, "conv": 6}
SIDE = 28
WARM_UP = 0.1  # the share of training in which the learning rate rises
WEIGHT_DECAY = 0.05
LABEL_SMOOTHING = 0.1
FIRST_RATE = 150.0  # Hz; with so few steps, lower rates leave most neurons silent


@dataclass(frozen=True, kw_only=True)
class Config(ex.ImageConfig):
    model: Literal["mlp", "conv"] = "mlp"
    """mlp has two dense hidden layers; conv has two convolutions and one."""
    neurons: int = 256
    """Neurons in each dense hidden layer."""
    steps: int = 4
    """Time steps of 1 ms for each image."""
    batch_size: int = 128
    """Images a gradient step, over all processes together."""
    learning_rate: float = 0.005
    """AdamW's peak rate. It rises for a tenth of training, then falls to zero on a cosine."""
    shift: int = 1
    """Training images move at random by up to this many pixels along each axis."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("neurons", "steps", "batch_size")
        if not 0 <= self.learning_rate <= 1:
            raise ValueError(f"--learning-rate must be from 0 to 1, got {self.learning_rate}")
        if not 0 <= self.shift < SIDE:
            raise ValueError(f"--shift must be from 0 to {SIDE - 1} pixels, got {self.shift}")
        if self.batch_size < ex.world_size():
            raise ValueError(f"--batch-size must be at least {ex.world_size()}, one a process")


def build(config: Config, classes: int = 10) -> nn.Module:
    if config.model == "conv":
        return SpikingConvNet(hidden=config.neurons, classes=classes, steps=config.steps)
    return SpikingMLP((SIDE * SIDE, config.neurons, config.neurons, classes), steps=config.steps)


def weights(model: nn.Module) -> list[Tensor]:
    """Each layer's weights as [units, inputs], the first layer's first."""
    return [p.detach().flatten(1) for p in model.parameters() if p.ndim > 1]


def shifted(batch: Split, limit: int) -> Split:
    """Each image moved by up to `limit` pixels along each axis, with black moving in."""
    padded = pad(batch.inputs.unflatten(1, (SIDE, SIDE)), [limit] * 4)
    windows = padded.unfold(1, SIDE, 1).unfold(2, SIDE, 1)
    rows, columns = torch.randint(2 * limit + 1, (2, len(batch)))
    return Split(windows[torch.arange(len(batch)), rows, columns].flatten(1), batch.labels)


def schedule(progress: float) -> float:
    """The share of the peak learning rate, for `progress` from 0 to 1."""
    if progress < WARM_UP:
        return progress / WARM_UP
    return (1 + math.cos(math.pi * (progress - WARM_UP) / (1 - WARM_UP))) / 2


def train(config: Config, data: Splits, board: ex.Board) -> tuple[nn.Module, dict[str, Any]]:
    torch.manual_seed(config.seed)
    model = build(config, len(data.classes)).to(config.device)
    examples = data.train.inputs[:128].to(config.device) / 255
    st.calibrate(model, examples, rate=FIRST_RATE)
    model(examples).sum().backward()  # compiles the kernels before the clock starts
    replica = ex.data_parallel(model)
    optimiser = torch.optim.AdamW(model.parameters(), weight_decay=WEIGHT_DECAY, fused=True)
    presentations = config.train_samples or PASSES[config.model] * len(data.train)
    training = ex.Training(
        f"surrogate {config.model}, {len(data.train):,} images",
        data.train,
        presentations=presentations,
        batch_size=config.batch_size,
        seed=config.seed,
        weights=lambda: weights(model),
        board=board,
    )
    log_every = max(presentations // config.batch_size // 10, 100)
    for batch in training.checkpointed(model, optimiser):
        if board and training.done // config.batch_size % log_every == 0:
            ex.log_spikes(board, model, examples, step=training.done)
        progress = (training.done + len(batch) / 2) / presentations
        optimiser.param_groups[0]["lr"] = config.learning_rate * schedule(progress)
        # Shifting before sharding makes the images the same for any number of processes.
        own = ex.shard(shifted(batch, config.shift))
        logits, labels = replica(own.inputs.to(config.device) / 255), own.labels.to(config.device)
        total = cross_entropy(logits, labels, reduction="sum", label_smoothing=LABEL_SMOOTHING)
        # Averaged over the processes, this is the batch's mean even when their shares differ.
        loss = total * ex.world_size() / len(batch)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        training.log(loss=loss.item())
    # Batch norm's running statistics lag behind the weights, badly so after a short run.
    update_bn((data.train.inputs[:2000] / 255).split(250), model, torch.device(config.device))
    return model.eval(), training.metrics()


@torch.no_grad()
def classify(model: nn.Module, images: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
    """The class of each image, and each layer's spike counts [images, neurons]."""
    predictions, counts = [], defaultdict(list)
    for chunk in images.split(250):
        with st.watch(model) as activity:
            predictions.append(model(chunk / 255).argmax(1).cpu())
        for name, spikes in activity.spikes.items():
            counts[name].append(spikes.sum(0).flatten(1).cpu())
    return torch.cat(predictions), {name: torch.cat(parts) for name, parts in counts.items()}


def checks(config: Config, metrics: dict[str, Any], data: Splits) -> list[ex.Check]:
    """What a run of the default length on full MNIST must achieve."""
    is_short = metrics["train_samples"] < PASSES[config.model] * 50_000
    if data.name != "mnist" or len(data.train) < 50_000 or is_short:
        return []
    least = {"mlp": 0.98, "conv": 0.99}[config.model]
    return [ex.Check.at_least("accuracy on MNIST", metrics["accuracy"], least)]


def train_and_score(config: Config, data: Splits, board: ex.Board) -> ex.Outcome:
    model, trained = train(config, data, board)
    images, labels = data.test.inputs.to(config.device), data.test.labels
    with torch.no_grad(), st.watch(model) as first:  # this too compiles before a clock starts
        model(images[:1] / 255)
    start = time.perf_counter()
    predictions, counts = classify(model, images)
    seconds = time.perf_counter() - start

    spikes = sum(int(layer.sum(1).long().sum()) for layer in counts.values()) / len(images)
    operations = ex.synaptic_operations(model, images / 255)
    metrics = ex.classifier_metrics(
        predictions, labels, seconds, spikes=spikes, operations=operations
    )
    metrics |= trained
    if ex.world_size() > 1:
        metrics["processes"] = ex.world_size()
    backends = {str(m.last_backend) for m in model.modules() if isinstance(m, st.Neuron)}
    return ex.Outcome(
        metrics,
        {"model": model.state_dict()},
        predictions,
        weights(model)[0],
        backend="+".join(sorted(backends)),
        checks=checks(config, metrics, data),
        rasters={name: layer.flatten(1) for name, layer in first.spikes.items()},
        counts=counts,
    )


def predictor(saved: ex.Saved) -> ex.Predictor:
    model = build(saved.config(Config), len(saved.classes)).eval()
    model.load_state_dict(saved.state["model"])
    return lambda images: model(images / 255).argmax(1)


def main(config: Config) -> dict[str, Any]:
    data = config.load_data()
    with ex.Run("surrogate", config, distributed=True) as run:
        if ex.rank() > 0:  # it only adds its gradients; the first process scores and reports
            return train(config, data, run.board())[1]
        print(f"surrogate {config.model} on {data.name}, scored on {config.score_on} images")
        outcome = train_and_score(config, data, run.board())
        run.checkpoint(outcome.state, classifies=data)
        run.draw(outcome, data)
        return run.finish(outcome.metrics, backend=outcome.backend, checks=outcome.checks)


if __name__ == "__main__":
    raise SystemExit(ex.launch(main))
