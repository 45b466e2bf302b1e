"""Training one classifier of `magic` and measuring it."""

import time
from dataclasses import dataclass
from typing import Any

import torch

from spiketorch import experiment as ex
from spiketorch.data import Splits

from .classifier import Answer, Classifier
from .config import Config
from .gradient import PerceptronClassifier, SurrogateClassifier
from .stdp import DiehlCookClassifier, MitchellClassifier, Voting

MODELS: dict[str, type[Classifier]] = {
    "mitchell": MitchellClassifier,
    "perceptron": PerceptronClassifier,
    "diehl-cook": DiehlCookClassifier,
    "surrogate": SurrogateClassifier,
}
_POSITIVE_NAMES = {"1", "yes", "true", "positive"}
_compiled: set[tuple[object, ...]] = set()


@dataclass
class Scored:
    """A trained classifier, and how it did on the scored rows."""

    classifier: Classifier
    answer: Answer
    curves: dict[str, ex.Roc]
    """By the name of the positive class."""
    metrics: dict[str, Any]


def positive_classes(config: Config, data: Splits) -> list[int]:
    """The classes that get a ROC curve against the rest: one of two, or all that are scored."""
    scored = data.test.labels.unique().tolist()
    if len(scored) < 2:
        raise ValueError("the scored rows are all of one class; raise --test-samples")
    names = [name.casefold() for name in data.classes]
    if config.positive is not None:
        wanted = config.positive.strip().casefold()
        if wanted not in names or names.index(wanted) not in scored:
            listed = ", ".join(repr(data.classes[label]) for label in scored[:20])
            raise ValueError(f"--positive must be one of {listed}; got {config.positive!r}")
        return [names.index(wanted)]
    if len(names) > 2:
        return scored
    return [int(names[1] in _POSITIVE_NAMES)]


def build(name: str, config: Config, data: Splits) -> Classifier:
    torch.manual_seed(config.seed)
    rows, features = data.train.inputs.shape
    return MODELS[name](config, rows=rows, features=features, classes=len(data.classes))


def untrained_accuracy(name: str, config: Config, data: Splits) -> dict[str, float]:
    """For a network that votes, its `accuracy_untrained`: the neurons are named but never learn."""
    if not isinstance(classifier := build(name, config, data), Voting):
        return {}
    classifier.name_neurons(data.train)
    predictions = classifier.answer(data.test.inputs).predictions
    return {"accuracy_untrained": ex.accuracy(predictions, data.test.labels)}


def train_and_score(name: str, config: Config, data: Splits, board: ex.Board) -> Scored:
    positives = positive_classes(config, data)
    if (key := (name, config.backend, config.device)) not in _compiled:
        build(name, config, data).warm_up()  # before any clock starts
        _compiled.add(key)
    classifier = build(name, config, data)
    trained = classifier.fit(data.train, board)
    trained["train_rows"] = trained.pop("train_images")

    start = time.perf_counter()
    answer = classifier.answer(data.test.inputs)
    seconds = time.perf_counter() - start
    labels, predictions = data.test.labels, answer.predictions
    curves = {data.classes[k]: ex.Roc.of(answer.scores[:, k], labels == k) for k in positives}
    metrics = ex.classifier_metrics(
        predictions, labels, seconds, spikes=float(answer.spikes.mean())
    )
    metrics |= {
        "accuracy_chance": int(labels.bincount().max()) / len(labels),
        "score": metrics["accuracy"] if len(predictions[predictions >= 0].unique()) > 1 else 0.0,
        **ex.roc_metrics(curves.values()),
        **trained,
    }
    return Scored(classifier, answer, curves, metrics)
