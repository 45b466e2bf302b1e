"""Learn two convolutional layers by STDP, in neurons that fire once (Kheradpisheh et al., 2018).

The layers learn one after the other, with no labels. A readout then classifies their spike times:
an SVM, logistic regression, or spiking neurons that learn by a local rule (Goupy et al., 2024).
"""

from typing import Any

import torch

from spiketorch import experiment as ex
from spiketorch.models import DeepSTDP

from . import checks, figures
from .config import Config
from .layers import IMAGES_AT_ONCE, convolutions, features, firing, frozen, shuffled, train_layer
from .readouts import READOUTS, read_out

__all__ = ["Config", "main", "predictor"]


def predictor(saved: ex.Saved) -> ex.Predictor:
    config = saved.config(Config)
    net = frozen(DeepSTDP(config.maps, config.thresholds), config)
    net.load_state_dict(saved.state["network"])
    classify = READOUTS[saved.model][1](saved.state["readout"], config)
    return lambda pixels: classify(features(net, pixels))


def main(config: Config) -> dict[str, Any]:
    data = config.load_data()
    if len(data.train.labels.unique()) < 2:
        raise ValueError("a readout needs images of two classes or more; raise --train-samples")
    with ex.Run("deep-stdp", config) as run:
        print(
            f"deep-stdp on {data.name}: {config.maps[0]} and {config.maps[1]} maps, "
            f"scored on {config.score_on} images"
        )
        net = DeepSTDP(config.maps, config.thresholds, steps=config.steps).to(config.device).eval()
        untrained = frozen(net, config)
        first, first_drawn = train_layer(net, 1, config, data.train, run.board("layer-1"))
        second, second_drawn = train_layer(net, 2, config, data.train, run.board("layer-2"))
        run.figure("filters", figures.forming([first_drawn, second_drawn]))
        net = frozen(net, config)
        some = data.train.inputs[: 4 * IMAGES_AT_ONCE]
        rates = firing(net, some)

        states, answers, seconds = read_out(net, config, data)
        saved = {name: {"network": net.state_dict(), "readout": states[name]} for name in states}
        run.checkpoint(saved, classifies=data, models=config.readouts)
        labels, best = data.test.labels, answers[config.readouts[0]]
        scores = {f"accuracy_{name}": ex.accuracy(answers[name], labels) for name in answers}
        for control in ex.checkpointed("controls", dict.fromkeys(config.controls), scores):
            print(f"The same on {control} filters")
            torch.manual_seed(config.seed)
            other = untrained if control == "untrained" else shuffled(net, some)
            for name, guesses in read_out(other, config, data)[1].items():
                scores[f"accuracy_{name}_{control}"] = ex.accuracy(guesses, labels)

        metrics = {
            "accuracy": ex.accuracy(best, labels),
            **dict(sorted(scores.items())),
            **rates,
            "weight_change_layer_1": first["weight_change"],
            "weight_change_layer_2": second["weight_change"],
            # An image is shown once to each layer.
            "train_ms_per_sample": first["train_ms_per_sample"] + second["train_ms_per_sample"],
            "test_ms_per_sample": 1000 * seconds / len(labels),
            "train_images": len(data.train),
            "train_samples": first["train_samples"],
            "test_samples": len(labels),
        }
        results = {f"result/{name}": value for name, value in (scores | rates).items()}
        run.board().scalars(results, first["train_samples"])
        matrix = ex.confusion(best, labels, len(data.classes))
        run.figure("confusion", ex.plots.confusion(matrix, data.classes))
        found = checks.expected(metrics, config.readouts, data)
        return run.finish(metrics, backend=str(convolutions(net)[1].last_backend), checks=found)
