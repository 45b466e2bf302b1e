"""What `ei-balance` measures in a trained circuit, whose plasticity is off meanwhile."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, normalize

import spiketorch as st
from spiketorch import experiment as ex

from .training import (
    HOLD,
    STAGES,
    Circuit,
    Photographs,
    Setup,
    Task,
    Training,
    build,
    neuron_populations,
    train,
)

TEST_PATCHES = 1000
TEST_HOLD = 1000.0  # ms; in 50 ms, a 5 Hz Poisson cell would count as active 22% of the time
LEAK = 10.0  # nS
NOISE_RATE = 25.0  # Hz, of every input during the spike-triggered average
NOISE_WINDOW = 10.0  # ms
NOISE_PIECE = 5000.0  # ms of events in memory at once
# Linear growth from zero gains a quarter of the final weight in a run's last quarter. Half of that
# counts as runaway.
RUNAWAY_SHARE = 0.125
DEAD_SHARE = 0.01  # of α₊, for a neuron's mean input weight; live ones have 4 to 20%
MAX_LAG = 50  # ms, in cross-correlograms


def respond(net: Circuit, stimuli: Tensor) -> dict[str, Tensor]:
    """Each population's rates [stimuli, size] in Hz, over 1 s of each stimulus from rest."""
    names = neuron_populations(net)
    record = [f"{name}.count" for name in names]
    batches = stimuli.to(net.input_weight).split(250)
    runs = [net.eval().run(TEST_HOLD, {"inputs": batch}, record=record) for batch in batches]
    counts = {name: torch.cat([out[f"{name}.count"] for out in runs]) for name in names}
    return {name: count.cpu() * (1000 / TEST_HOLD) for name, count in counts.items()}


def sparseness(rates: dict[str, Tensor], setup: Setup) -> dict[str, float]:
    """By population, the share of (neuron, stimulus) pairs at or above its target rate."""
    return {k: float((rate >= setup.targets[k]).float().mean()) for k, rate in rates.items()}


def pairs(net: Circuit) -> tuple[Tensor, Tensor]:
    """For each ordered pair of cells, the cosine of their input weights, and their inhibition."""
    unit = normalize(net.input_weight.cpu().double(), dim=1)
    others = ~torch.eye(len(unit), dtype=torch.bool)
    return (unit @ unit.T)[others], net.lateral_weight.cpu().double()[others]


def correlation(x: Tensor, y: Tensor) -> float | None:
    """Pearson's r, or None where it is undefined."""
    if x.numel() < 3:
        return None
    r = float(torch.stack([x.flatten(), y.flatten()]).double().corrcoef()[0, 1])
    return r if math.isfinite(r) else None


def field_shape(fields: Tensor) -> tuple[Tensor, Tensor]:
    """How oriented and how local each of the square `fields` [n, pixels] is, from 0 to 1.

    The first is the resultant length of its power spectrum over twice the angle: 0 for a round
    field, about 0.9 for a grating. The second is the most of its energy that a window of half the
    side holds: 0.25 for an even field.
    """
    side = math.isqrt(fields.shape[1])
    images = normalize(fields, dim=1).view(-1, side, side)
    f = torch.fft.fftfreq(4 * side)
    wave = torch.complex(*torch.meshgrid(f, f, indexing="ij"))
    power = torch.fft.fft2(images, s=wave.shape).abs().square() * (wave.abs() < 0.5)
    resultant = (power * wave.sgn().square()).sum((1, 2)).abs()
    energy = avg_pool2d(images.square(), side // 2, stride=1, divisor_override=1)
    return resultant / power.sum((1, 2)).clamp(min=1e-12), energy.amax((1, 2))


def log_histogram_fit(rates: Tensor) -> float | None:
    """R² of a line through the log of a 20-bin histogram's filled bins: 1 if it is exponential."""
    counts = rates.histc(20)
    filled = counts.nonzero()[:, 0]
    r = correlation(filled.float(), counts[filled].log())
    return None if r is None else r * r


def measure(
    net: Circuit, setup: Setup, task: Task, training: Training, rates: dict[str, Tensor]
) -> dict[str, float]:
    """The run's metrics, given the `rates` for its test stimuli. Undefined ones are left out.

    Beside those on the manual's page:

    - `wall_s_per_sim_s` times the training loop, with cutting patches but without compiling.
    - `weights_below_a_tenth` and `weights_below_half` are shares of the input weights, measured
      against the largest.
    - `dead_neurons` counts those whose mean input weight is under a hundredth of α₊.
    - `runaway` says that, in the last quarter, the mean weight from `inh` to `cells` rose above its
      earlier peak by over an eighth of its final value. A short run that has yet to settle counts.
    """
    weight, active = net.input_weight.cpu(), sparseness(rates, setup)
    relative = weight / weight.max().clamp(min=1e-30)
    metrics = {
        "rate_hz": training.quarter(4, "spikes/cells"),
        "wall_s_per_sim_s": 1000 * training.seconds / setup.duration,
        "weight_similarity_r": correlation(*pairs(net)),
        "sparseness": active["cells"],
        "test_rate_hz": float(rates["cells"].mean()),
        "weights_below_a_tenth": float((relative < 0.1).float().mean()),
        "weights_below_half": float((relative < 0.5).float().mean()),
    }
    if isinstance(task, Photographs):
        orientation, locality = field_shape(task.fields(weight))
        metrics["field_orientation"] = float(orientation.median())
        metrics["field_locality"] = float(locality.median())
        metrics["dead_neurons"] = int((weight.mean(1) < DEAD_SHARE * setup.alpha_plus).sum())
        metrics["log_histogram_r2"] = log_histogram_fit(rates["cells"])
    if setup.circuit == "b":
        key = "weight/inh->cells"
        final, gain = training.history[-1][key], training.quarter(4, key) * setup.duration / 4000
        metrics["inh_rate_hz"] = training.quarter(4, "spikes/inh")
        metrics["inh_sparseness"] = active["inh"]
        metrics["inh_weight"], metrics["inh_weight_gain"] = final, gain
        # Against the earlier peak, so that recovering from a collapse does not count.
        peak = max(point[key] for point in training.history[: 3 * STAGES // 4 + 1])
        metrics["inh_weight_excess"] = excess = max(final - peak, 0) / (final or 1)
        metrics["runaway"] = excess > RUNAWAY_SHARE
    return {name: value for name, value in metrics.items() if value is not None}


def train_and_measure(setup: Setup, task: Task, patches: int, device: str) -> dict[str, float]:
    """The metrics of a new network, with no logging."""
    net = build(setup, task, device)
    training = train(net, task, setup, ex.Board())
    return measure(net, setup, task, training, respond(net, task.test(patches)))


class Drive(NamedTuple):
    """What reaches `cells`, each [ms, neurons]."""

    v: Tensor
    excitation: Tensor
    """The conductance, in units of the leak."""
    inhibition: Tensor


def drive(net: Circuit, task: Task, stimuli: int) -> Drive:
    links = [name for name in net.projections if name.endswith("->cells")]
    schedule = st.Schedule(task.draw(stimuli).to(net.input_weight), hold=HOLD)
    record = ["cells.v", *(f"{name}.g" for name in links)]
    out = net.eval().run(schedule.duration, {"inputs": schedule}, record=record, every=1.0)
    g = {name: out[f"{name}.g"][:, 0].cpu() for name in links}
    excitation = g.pop("inputs->cells")
    return Drive(out["cells.v"][:, 0].cpu(), excitation, torch.stack(list(g.values())).sum(0))


def currents(net: Circuit, seen: Drive) -> tuple[Tensor, Tensor]:
    """The excitatory and the inhibitory current [ms, neurons], in pA.

    The constant 120 pA counts as excitation.
    """
    lateral = "inh->cells" if "inh" in net.populations else "cells->cells"
    exc, inh = (float(net.projections[k].synapse.reversal) for k in ("inputs->cells", lateral))
    excitation = seen.excitation * (exc - seen.v) + net.BIAS
    return LEAK * excitation, LEAK * seen.inhibition * (inh - seen.v)


def correlogram(first: Tensor, second: Tensor) -> Tensor:
    """Pearson's r [lags, neurons] of `first` with `second` [ms, neurons], −50 to 50 ms later.

    A constant trace gives 0.
    """

    def at(lag: int) -> Tensor:
        early, late, length = max(-lag, 0), max(lag, 0), len(first) - abs(lag)
        x, y = first[early : early + length].T, second[late : late + length].T
        return (_standardise(x) * _standardise(y)).mean(1)

    return torch.stack([at(lag) for lag in range(-MAX_LAG, MAX_LAG + 1)])


def reconstruct(net: Circuit, task: Photographs) -> tuple[Tensor, Tensor, float | None]:
    """The whitened held-out photograph, its sum of rate × field, and how their patches correlate.

    Each patch of the picture is given its original's mean and variance; the correlation is taken
    without them, as they come from no neuron.
    """
    side, image = task.patches.side, st.data.whiten(st.data.held_out_photograph())
    tiles = image.unfold(0, side, side).unfold(1, side, side)
    patches = tiles.reshape(-1, side * side)
    spread, mean = torch.std_mean(patches, dim=1, keepdim=True, correction=0)
    shown = _standardise(patches)
    rates = respond(net, task.patches.rates(shown))["cells"]
    decoded = _standardise(rates @ task.fields(net.input_weight.cpu()))
    picture = (decoded * spread + mean).view(tiles.shape).transpose(1, 2).reshape(image.shape)
    return image, picture, correlation(shown, decoded)


def _standardise(rows: Tensor) -> Tensor:
    return normalize(rows - rows.mean(1, keepdim=True), dim=1) * math.sqrt(rows.shape[1])


def triggered_averages(net: Circuit, duration: float) -> dict[str, Tensor]:
    """By population [size, inputs], each input's spikes in the 10 ms before a spike, less chance.

    A neuron that never fires gets zeros.
    """
    names, inputs = neuron_populations(net), net.input_weight.shape[1]
    record = [f"{name}.events" for name in ("inputs", *names)]
    sums = {name: torch.zeros(net.populations[name].size, inputs) for name in names}
    spikes = {name: torch.zeros(len(total), 1) for name, total in sums.items()}
    window = st.functional.whole_steps(NOISE_WINDOW, net.dt)
    with st.carry(net.eval()):
        for _ in range(math.ceil(duration / NOISE_PIECE)):
            out = net.run(min(NOISE_PIECE, duration), {"inputs": NOISE_RATE}, record=record)
            for name, total in sums.items():
                fired = out[f"{name}.events"].cpu()
                fired = fired[fired[:, 0] >= window]  # whose window lies within this piece
                total += preceding(out["inputs.events"].cpu(), fired, window, total.shape)
                spikes[name] += fired[:, 2].bincount(minlength=len(total))[:, None]
    chance = NOISE_RATE * (window * net.dt) / 1000
    return {k: (sums[k] - chance * spikes[k]) / spikes[k].clamp(min=1) for k in names}


def preceding(causes: Tensor, effects: Tensor, window: int, shape: torch.Size) -> Tensor:
    """Counts [neurons, inputs] of the `causes` in the `window` steps before each of `effects`."""
    steps = causes[:, 0].contiguous()
    first = torch.searchsorted(steps, effects[:, 0] - window)
    lengths = torch.searchsorted(steps, effects[:, 0].contiguous()) - first
    effect = torch.repeat_interleave(lengths)
    cause = torch.arange(len(effect)) + (first + lengths - lengths.cumsum(0))[effect]
    cells = effects[:, 2][effect] * shape[1] + causes[:, 2][cause]
    return cells.bincount(minlength=shape.numel()).view(shape)
