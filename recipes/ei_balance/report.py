"""Probes a trained circuit of `ei-balance`, and saves the figures."""

from collections.abc import Mapping

from torch import Tensor

from spiketorch import experiment as ex

from . import analysis, figures
from .training import HOLD, Circuit, Photographs, Setup, Task, Training


def draw(
    run: ex.Run,
    net: Circuit,
    setup: Setup,
    task: Task,
    training: Training,
    rates: Mapping[str, Tensor],
    noise_duration: float,
) -> dict[str, float]:
    """Save every figure of one network, and return the metrics that came with them.

    `inhibition_lag_ms` and `correlogram_peak_r` are the place and height of the peak of the mean
    cross-correlogram between a neuron's excitation and its inhibition.
    """
    weight = net.input_weight.cpu()
    title = f"Receptive fields of {setup.neurons} neurons after {setup.duration / 1000:,g} s"
    run.figure("receptive-fields", figures.fields(task.fields(weight), title))
    forming = {seconds: task.fields(early) for seconds, early in training.snapshots.items()}
    run.figure("receptive-fields-forming", figures.fields_forming(forming))
    run.figure("weights-over-training", figures.weight_history(training.history, weight))
    run.figure("rate-histograms", figures.rate_histograms(rates, setup.targets))
    pairs = analysis.pairs(net)
    run.figure("lateral-weights", figures.lateral_weights(*pairs, analysis.correlation(*pairs)))

    seen = analysis.drive(net, task, min(100, int(setup.duration // HOLD)))
    excitation, inhibition = analysis.currents(net, seen)
    run.figure("currents", figures.currents(excitation, inhibition, round(HOLD)))
    numbers = {"current_balance_r": analysis.correlation(excitation, -inhibition)}

    # Of conductances, since the two currents would be correlated by their one voltage.
    own = analysis.correlogram(seen.excitation, seen.inhibition)
    others = analysis.correlogram(seen.excitation, seen.inhibition.roll(1, 1))
    run.figure("cross-correlograms", figures.correlograms(own, others))
    peak, lag = own.mean(1).max(0)
    if peak > 0:
        numbers["inhibition_lag_ms"] = float(lag - analysis.MAX_LAG)
        numbers["correlogram_peak_r"] = float(peak)

    averages = analysis.triggered_averages(net, noise_duration)
    averages = {name: task.fields(average) for name, average in averages.items()}
    run.figure("spike-triggered-averages", figures.triggered_averages(averages))
    numbers["triggered_average_r"] = analysis.correlation(averages["cells"], task.fields(weight))

    if isinstance(task, Photographs):
        image, picture, numbers["reconstruction_r"] = analysis.reconstruct(net, task)
        run.figure("reconstruction", figures.reconstruction(image, picture))
    else:
        stimuli, decoded = task.test(len(rates["cells"])), rates["cells"] @ weight
        numbers["reconstruction_r"] = analysis.correlation(stimuli, decoded)
        run.figure("reconstruction", figures.stimulus_reconstruction(stimuli, decoded))
    return {name: value for name, value in numbers.items() if value is not None}
