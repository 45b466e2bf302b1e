"""The stage digits: reward teaches a classifier on the Gabor maps, and patches on the retina."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Generator, Tensor

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.models import GaborMaps, RewardClassifier, RewardPatches

from . import checks, figures, maps, teaching
from .config import Config
from .presets import Preset, preset_of

SIDE, FRAME_MS, TRAIN_IMAGES = 32, 10, 3000
_BATCH = 100


def camera_of(preset: Preset) -> st.encode.EventCamera:
    return st.encode.EventCamera(1000 / FRAME_MS, threshold=preset.threshold / 255)


def trembling(
    images: Tensor, duration: float, device: str, generator: Generator | None = None
) -> Tensor:
    """Digits [n, 784] as video [frames, n, 32, 32]."""
    frames = st.functional.whole_steps(duration, FRAME_MS)
    pixels = images.view(-1, 28, 28).to(device) / 255
    return st.encode.jitter(pixels, frames, pad=2, generator=generator)


def look(
    front: GaborMaps, preset: Preset, splits: list[Tensor], device: str
) -> dict[str, teaching.Cached]:
    """The spikes of `gabor` and of `relay`, each for as long as its learner sees a digit."""
    spans = {"gabor": preset.classifier.exposure, "relay": preset.patches.exposure}
    camera = camera_of(preset)
    found: dict[str, list[Tensor]] = {name: [] for name in spans}
    with ex.progress("front end", sum(map(len, splits))) as bar:
        for batch in (batch for images in splits for batch in images.split(_BATCH)):
            events, duration = camera.spike_times(trembling(batch, max(spans.values()), device))
            out = front.run(duration, {"events": events}, record=[f"{n}.events" for n in spans])
            for name, span in spans.items():
                spikes = out[f"{name}.events"].cpu()
                spikes = spikes[spikes[:, 0] < span]
                spikes = spikes[spikes[:, 1].argsort(stable=True)]
                lengths = spikes[:, 1].bincount(minlength=len(batch)).tolist()
                found[name] += spikes[:, [0, 2]].short().split(lengths)
            bar.update(len(batch))
    return {name: teaching.Cached(found[name], front.populations[name].size) for name in spans}


def likeness(change: Tensor, inputs: Tensor) -> Tensor:
    """How each class's weight change correlates with each class's mean input, [classes, classes].

    Both are [classes, features], and lose their mean over the classes. No change gives 0.
    """
    centred = torch.cat([change - change.mean(0), inputs - inputs.mean(0)])
    return centred.corrcoef()[: len(change), len(change) :].nan_to_num()


def matched(correlations: Tensor) -> int:
    """The classes whose own input correlates better than every other."""
    return int(((correlations >= correlations.diag()[:, None]).sum(1) == 1).sum())


@dataclass(frozen=True)
class Course:
    """One learner's data: the front end's spikes for `data.train`, and then for `data.test`."""

    config: Config
    data: st.data.Splits
    cached: teaching.Cached

    def teach(
        self,
        title: str,
        net: teaching.Learner,
        lesson: teaching.Lesson,
        labels: Tensor,
        board: ex.Board,
    ) -> tuple[dict[str, Any], teaching.Answers]:
        config = self.config
        metrics = teaching.teach(
            title,
            net.to(config.device),
            lesson,
            self.cached,
            labels,
            presentations=config.train_samples or math.ceil(lesson.passes * len(labels)),
            seed=config.seed,
            board=board,
        )
        scored = len(labels) + torch.arange(len(self.data.test))
        draws = Generator().manual_seed(config.seed)
        answers = teaching.answer(net, lesson, self.cached, scored, draws)
        truth = self.data.test.labels
        return metrics | {
            "accuracy": ex.accuracy(answers.by_count(), truth),
            "accuracy_first_spike": ex.accuracy(answers.by_first_spike(), truth),
            "accuracy_lone_first_spike": ex.accuracy(answers.by_lone_first_spike(), truth),
            "first_step_tied_share": float(((answers.volley > 0).sum(1) > 1).float().mean()),
            "silent_share": float((answers.votes.sum(1) == 0).float().mean()),
            "spikes_per_sample": float(answers.votes.sum(1).mean()),
        }, answers

    def study(
        self,
        name: str,
        net: teaching.Learner,
        lesson: teaching.Lesson,
        grids: tuple[st.Grid, ...],
        run: ex.Run,
    ) -> tuple[dict[str, Any], str]:
        """Teach, score and draw `net`. Returns its metrics, and the backend that ran."""
        data, before = self.data, net.class_weights().cpu()
        metrics, answers = self.teach(name, net, lesson, data.train.labels, run.board(name))
        run.report_stages({"output": answers.by_neuron}, lesson.exposure, name)
        change, seen = net.class_weights().cpu() - before, before.sum(0) > 0
        inputs = self.cached.class_means(data.train.labels, len(data.classes))
        correlations = likeness(change[:, seen], inputs[:, seen])
        metrics |= {
            "classes_matched": matched(correlations),
            "input_spikes_per_sample": float(inputs.sum(1).mean()),
        }
        results = {f"result/{k}": v for k, v in metrics.items() if isinstance(v, float)}
        run.board(name).scalars(results, metrics["train_samples"])
        counts = ex.confusion(answers.by_count(), data.test.labels, len(data.classes))
        drawn = {
            "confusion": ex.plots.confusion(counts, data.classes),
            "weights": figures.changes(change, inputs * seen, grids, data.classes),
            "likeness": figures.likeness(correlations, data.classes),
            "weights-over-training": ex.plots.weights_over_training(
                metrics["weights_over_training"]
            ),
        }
        for title, figure in drawn.items():
            run.figure(title, figure, name)
        return metrics, answers.backend


def controls(course: Course, lesson: teaching.Lesson) -> dict[str, float]:
    """The classifier's accuracy with shuffled labels, and with no reward."""
    data, seed = course.data, course.config.seed
    labels, lesson = data.train.labels, replace(lesson, passes=1)
    shuffled = labels[torch.randperm(len(labels), generator=Generator().manual_seed(seed))]
    found = {}
    for name, changed, told in (
        ("shuffled_labels", lesson, shuffled),
        ("no_reward", replace(lesson, reward=0.0, passes=0.1), labels),
    ):
        net = RewardClassifier(course.cached.size, **changed.options(len(data.classes), seed))
        metrics, _ = course.teach(name.replace("_", " "), net, changed, told, ex.Board())
        found[f"accuracy_{name}"] = metrics["accuracy"]
    return found


def learners(
    front: GaborMaps, preset: Preset, classes: int, seed: int
) -> tuple[RewardClassifier, RewardPatches]:
    features = front.populations["gabor"].size
    classifier = RewardClassifier(features, **preset.classifier.options(classes, seed))
    options = preset.patches.options(classes, seed)
    return classifier, RewardPatches(front.relay_grids, regions=preset.regions, **options)


def predictor(saved: ex.Saved) -> ex.Predictor:
    config = saved.config(Config)
    preset = preset_of(config)
    front = GaborMaps(SIDE, SIDE, **preset.front_end)
    classifier, patches = learners(front, preset, len(saved.classes), config.seed)
    net: teaching.Learner = patches if saved.model == "patches" else classifier
    lesson, source = (preset.patches, "relay") if net is patches else (preset.classifier, "gabor")
    net.load_state_dict(saved.state)

    def predict(images: Tensor) -> Tensor:
        cached, digits = look(front, preset, [images], "cpu")[source], torch.arange(len(images))
        return teaching.answer(net, lesson, cached, digits, torch.default_generator).by_count()

    return predict


def run_stage(config: Config, run: ex.Run) -> dict[str, Any]:
    if config.input is not None or config.source is not None:
        raise ValueError("--stage digits learns from --dataset, so it takes no --input or --source")
    preset, data = preset_of(config), config.load_data()
    if config.train_samples is None:
        data = replace(data, train=data.train[:TRAIN_IMAGES])
    front = GaborMaps(SIDE, SIDE, **preset.front_end).to(config.device)
    draws = Generator(config.device).manual_seed(config.seed)
    video = trembling(data.train.inputs[:_BATCH], preset.classifier.exposure, config.device, draws)
    maps.report_stages(run, front, camera_of(preset), video, "front end")
    cached = look(front, preset, [data.train.inputs, data.test.inputs], config.device)
    run.figure("front-end", figures.front_end(front, data.train.inputs[:10], cached))

    whole, local = (Course(config, data, cached[name]) for name in ("gabor", "relay"))
    classifier, patches = learners(front, preset, len(data.classes), config.seed)
    first, backend = whole.study("classifier", classifier, preset.classifier, front.grids, run)
    second, _ = local.study("patches", patches, preset.patches, front.relay_grids, run)
    states = {"classifier": classifier.state_dict(), "patches": patches.state_dict()}
    run.checkpoint(states, classifies=data, models=list(states))
    first |= controls(whole, preset.classifier)
    metrics = {"classifier": first, "patches": second}
    return run.finish(metrics, backend=backend, checks=checks.digits(first, second, config.preset))
