"""Each stage's checks against the thesis, and the small probes that only they need."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.encode import EventCamera, Saccades
from spiketorch.models import DelayLineMotion, ProductCell

# The stage dvs


class Trace(NamedTuple):
    """One pixel in each frame: its event (−1, 0 or 1), and R and H after it."""

    intensity: Tensor
    event: Tensor
    reference: Tensor
    threshold: Tensor


def trace(camera: EventCamera, intensity: Tensor) -> Trace:
    rows = []
    with st.carry(camera) as state:
        for frame in intensity.view(-1, 1, 1, 1, 1):
            off, on = camera(frame).sum(0).flatten().tolist()
            held = state.state_dict()["modules"][""]
            rows.append((on - off, held["reference"].item(), held["threshold"].item()))
    return Trace(intensity, *torch.tensor(rows).T)


def single_pixels() -> dict[str, Trace]:
    flicker = torch.tensor([100, 130] * 250) / 255
    return {
        "ramp": trace(EventCamera(retention=1), torch.arange(256) / 255),
        "still": trace(EventCamera(threshold=0.05), torch.ones(20)),
        "flicker": trace(EventCamera(retention=1), flicker),
        "adapting": trace(EventCamera(retention=1, adaptive=True), flicker),
    }


def dvs(traces: dict[str, Trace]) -> list[ex.Check]:
    ramp = traces["ramp"]
    ons = int((ramp.event > 0).sum())
    lag = 255 * float((ramp.intensity - ramp.reference).abs().max())
    resent = set(traces["still"].event.nonzero().flatten().tolist())
    wrong = len(resent ^ {0, 7, 13, 19})
    fixed, adapting = (int(traces[name].event.count_nonzero()) for name in ("flicker", "adapting"))
    return [
        ex.Check("ramp: ON events", ons, "21", ons == 21),
        ex.Check("ramp: largest |I - R|, grey levels", lag, "< 12", round(lag, 2) < 12),
        ex.Check.at_most("still pixel: events missing from or beside 0, 7, 13, 19", wrong, 0),
        ex.Check.at_least("flicker: events, fixed over adaptive", fixed / max(adapting, 1), 5),
    ]


# The stage rank-order


def saccade_intervals(eyes: int = 1000) -> Tensor:
    """Each eye's first three intervals, in frames; one that is not over in time counts as long."""
    scenes = torch.rand(eyes, 4, 4).expand(60, -1, -1, -1)
    jumped = Saccades(EventCamera(1000), (2, 2)).look(scenes).jumped
    times = torch.stack([(jumped.cumsum(0) < count).sum(0) for count in range(4)])
    return times.diff(dim=0).flatten()


def rank_order(
    correlations: Tensor, ten: int, error_ratios: Tensor, still: Tensor, intervals: Tensor
) -> list[ex.Check]:
    """`correlations` are [budgets, photographs], and their row `ten` has a budget of 10%."""
    gain, sharpening = float(correlations.diff(dim=0).min()), float((still[0] / still[4]).min())
    mean, worst = float(correlations[ten].mean()), float(correlations[ten].min())
    above, at_least = ex.Check.above, ex.Check.at_least
    return [
        above("least rise in correlation from one budget to the next", gain, 0),
        at_least("correlation at 10%, mean of the photographs", mean, 0.85),
        at_least("correlation at 10%, worst photograph", worst, 0.85),
        at_least("error at 10%, uncorrected over corrected, least", float(error_ratios.min()), 2),
        above("still image: error after 1 frame over after 5, least", sharpening, 1),
        ex.Check.between("mean saccade interval, frames", float(intervals.double().mean()), 8.4, 9),
        ex.Check.at_most("longest saccade interval, frames", int(intervals.max()), 13),
    ]


# The stage retina


def kernel_error(pre_step: int, offset: int, step: int, device: str) -> float:
    """How far input through an asymmetric kernel is from a zero-padded cross-correlation."""
    height, width = 9, 12
    pre = st.Grid(height, width, step=pre_step)
    post = st.Grid(height, width, offset=offset, step=step)
    kernel = torch.randn(3, 5, dtype=torch.float64)
    net = st.Network(input="pre", output="post")
    net.add("pre", st.Input(), pre.size)
    net.add("post", st.LI(math.inf), post.size)
    net.connect("pre", "post", connector=st.Kernel(pre, post, (3, 5)), weight=kernel)
    spikes = (torch.rand(2, 1, pre.size) < 0.5).double()
    arrived = net.to(device)(spikes.to(device))[1, 0].cpu()
    image = torch.zeros(1, height, width, dtype=torch.float64)
    image[:, ::pre_step, ::pre_step] = spikes[0].unflatten(1, pre.shape)
    expected = torch.conv2d(image, kernel[None, None], padding="same")
    return float((arrived - expected[0, offset::step, offset::step].flatten()).abs().max())


def connectors(device: str) -> list[ex.Check]:
    side, radius, p = 30, 5.0, 0.1
    grid, net = st.Grid(side, side), st.Network()
    net.add("sheet", st.LIF(), grid.size)
    connector = st.WithinRadius(grid, grid, radius, p=p)
    link = net.connect("sheet", "sheet", connector=connector, weight=1.0)
    sites = torch.cartesian_prod(torch.arange(side), torch.arange(side))
    distances = (sites[:, None] - sites).square().sum(2).sqrt()
    pairs = int((distances <= radius).sum())
    deviations = abs(link.synapse_count - p * pairs) / math.sqrt(pairs * p * (1 - p))
    longest = float(distances[link.edges()].max())
    return [
        ex.Check.at_most("kernel: error, full to strided", kernel_error(1, 2, 3, device), 1e-6),
        ex.Check.at_most("kernel: error, both strided", kernel_error(2, 1, 3, device), 1e-6),
        ex.Check.at_most("cortical: longest synapse, pixels", longest, radius),
        ex.Check.at_most("cortical: synapses, deviations from the mean", deviations, 4),
    ]


def retina(
    shares: Mapping[str, Sequence[float]],
    active: Sequence[float],
    lone: st.Recording,
    both: st.Recording,
) -> list[ex.Check]:
    """`shares` has each circuit's output at the low and the high gain, and `active` each layer's
    active cells. `lone` and `both` are the responses to one ganglion, and to ON and OFF together.
    """
    whole = shares["whole"][0]
    rise = shares["no amacrines"][0] / whole
    cut = 1 - shares["whole"][1] / shares["no competition"][1]
    emulator, retina, mixed = active
    copies = int(lone["relay.count"].sum())
    return [
        ex.Check.between("W 2.7: output over input", whole, 0.02, 0.07),
        ex.Check.at_least("W 2.7: output, no amacrines over whole", rise, 5),
        ex.Check.at_least("W 4.8: share cut by competition", cut, 0.1),
        ex.Check.above("W 4.8: active cells, emulator over retina", emulator / retina, 1),
        ex.Check.above("W 4.8: active cells, retina over mixed", retina / mixed, 1),
        ex.Check("relay spikes for a lone ganglion spike", copies, "1", copies == 1),
        ex.Check.at_most("relay spikes for ON with OFF", int(both["relay.count"].sum()), 0),
    ]


# The stage orientation


COLLECTED = {0: 0.787, 45: 0.581, 90: 0.787, 135: 0.581}  # of a kernel, by a line along it


def orientation(metrics: Mapping[str, float], shares: Tensor) -> list[ex.Check]:
    """`shares` [lines, maps] is how much of each map's kernel a line at each angle collects."""
    found = []
    for k, (angle, expected) in enumerate(COLLECTED.items()):
        low, high = expected - 0.0005, expected + 0.0005
        ratio = metrics[f"bar_{angle}_matching"] / max(metrics[f"bar_{angle}_orthogonal"], 1)
        found += [
            ex.Check.between(f"line at {angle}: own kernel", float(shares[k, k]), low, high),
            ex.Check.at_least(f"bar at {angle}: spikes, matching over orthogonal", ratio, 2),
        ]
    others = float(shares.clone().fill_diagonal_(0).max())
    return [*found, ex.Check.at_most("lines: most of any other kernel", others, 0.22)]


# The stage motion


PUBLISHED_PRECISION = 0.6824
FOLLOWS = (0, 1, 2, 5, 10, 20, 50, 100, 150, 200)  # ms from the slow spike to the fast one
LEADS = (-50, -10, -5, -3, -2)
LAGS = (*LEADS, *FOLLOWS, 300)
SLOW_AT, DT = 60.0, 0.1


def ball(metrics: Mapping[str, float]) -> list[ex.Check]:
    return [
        ex.Check.above("ball: precision", metrics["precision"], PUBLISHED_PRECISION),
        ex.Check.at_least("ball: recall", metrics["recall"], 0.5),
        ex.Check.at_least("ball: strict recall", metrics["recall_strict"], 0.5),
        ex.Check.between("ball: precision, scrambled", metrics["scrambled_precision"], 0.45, 0.55),
    ]


def lead(spikes: Tensor, way: int, digits: int) -> float:
    """Direction `way`'s mean `spikes` over those of the next map, counted as at least one spike."""
    return float(spikes[way] / spikes.roll(-way)[1:].max().clamp(min=1 / digits))


def delay_lines(east: Tensor, west: Tensor, north: Tensor, digits: int) -> list[ex.Check]:
    """Each tensor has the four maps' mean spikes for digits that go its way."""
    unswapped = float((east - west[[2, 1, 0, 3]]).abs().sum() / east.sum())
    at_least = ex.Check.at_least
    return [
        at_least("digits going east: east over the next map", lead(east, 0, digits), 5),
        at_least("mirrored: west over the next map", lead(west, 2, digits), 5),
        at_least("digits going north: north over the next map", lead(north, 1, digits), 5),
        ex.Check.at_most("mirrored: share of spikes not swapped", unswapped, 0.01),
    ]


def line_spikes(columns: list[int], device: str) -> int:
    """The eastward delay lines' spikes, when bipolars in these columns fire one frame apart."""
    net = DelayLineMotion(8, 12).to(device)
    times = torch.arange(len(columns)) * 1000 / net.speeds[0]
    # An event of twice the weight fires the bipolar at its pixel, and no other.
    twice = torch.full_like(times, 2.0)
    events = st.SpikeTimes(times, 4 * 12 + torch.tensor(columns), amplitudes=twice)
    out = net.run(100.0, {"events": events}, record=["line.count"])
    return int(out["line.count"][0, net.slices[0]].sum())


def product_cells(device: str) -> st.Recording:
    """A cell for each of LAGS, then one with only the slow input and one with only the fast."""
    pairs = len(LAGS)
    net = st.Network(dt=DT)
    net.add("cells", ProductCell(), pairs + 2)
    for name, weight, synapse in (("slow", 1.0, st.Current(500.0)), ("fast", 3.0, st.Jump())):
        net.add(name, st.Input(), pairs + 2)
        net.connect(name, "cells", connector=st.OneToOne(), weight=weight, synapse=synapse)
    spikes = {
        "slow": st.SpikeTimes([SLOW_AT] * (pairs + 1), list(range(pairs + 1))),
        "fast": st.SpikeTimes([SLOW_AT + lag for lag in (*LAGS, 0)], [*range(pairs), pairs + 1]),
    }
    return net.to(device).run(420.0, spikes, record=["cells.count", "cells.v"])


def single_cells(out: st.Recording, device: str) -> list[ex.Check]:
    """Check a delay line under timed spikes, and `out`, which comes from `product_cells`."""
    *paired, slow, fast = out["cells.count"][0].long().tolist()
    by_lag = dict(zip(LAGS, paired, strict=True))
    wrong, early = sum(by_lag[lag] != 1 for lag in FOLLOWS), sum(by_lag[lag] for lag in LEADS)
    forward, backward = (line_spikes(way, device) for way in ([4, 5, 6, 7], [7, 6, 5, 4]))
    return [
        ex.Check.at_least("delay line: spikes for four timed inputs", forward, 1),
        ex.Check.at_most("delay line: spikes for them reversed", backward, 0),
        ex.Check.at_most("product: lags of 0 to 200 ms without exactly one spike", wrong, 0),
        ex.Check.at_most("product: spikes at a lag of 300 ms", by_lag[300], 0),
        ex.Check.at_most("product: spikes if fast leads by 2 to 50 ms", early, 0),
        ex.Check.at_most("product: spikes for either input alone", slow + fast, 0),
    ]


# The stage digits


def digits(classifier: dict[str, Any], patches: dict[str, Any], preset: str) -> list[ex.Check]:
    accuracy = classifier["accuracy"]
    found = [
        ex.Check.at_least("accuracy", accuracy, 0.3),
        ex.Check.at_most("accuracy, shuffled labels", classifier["accuracy_shuffled_labels"], 0.15),
        ex.Check.at_most("accuracy, no reward", classifier["accuracy_no_reward"], 0.15),
        ex.Check.at_least("classes that learned their own input", classifier["classes_matched"], 7),
        ex.Check.at_least("patches: classes that learned theirs", patches["classes_matched"], 7),
        ex.Check.at_least("accuracy by the first spike", classifier["accuracy_first_spike"], 0.3),
        ex.Check.at_least("patches: accuracy", patches["accuracy"], 0.27),
    ]
    if preset == "tuned":
        found.append(ex.Check.above("accuracy, against the published best", accuracy, 0.41))
    return found
