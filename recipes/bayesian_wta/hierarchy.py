"""Two levels of winner-take-all, of our own design: learned feedback in place of the fixed prior.

A scene has four windows, each with a bar at a place of its own, and all of one orientation. Each
window has its own competing cells. An upper population learns from their spikes alone, and its
spikes return to them as the prior's did. One rule trains every synapse, and no label is used.
"""

import copy
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

import spiketorch as st
from spiketorch import experiment as ex

from . import figures
from . import training as shared
from .config import Config, Settings

WINDOWS, UPPER_CELLS = 4, 2
SIDE, BAR = 15, 3  # pixels
# A bar is a number: a row for the horizontal ones, and SIDE plus a column for the vertical ones.
_BANDS = ((torch.arange(SIDE)[:, None] - torch.arange(SIDE)).abs() <= BAR // 2)[..., None]
BARS = torch.cat([_BANDS.expand(-1, -1, SIDE), _BANDS.mT.expand(-1, SIDE, -1)]).flatten(1)
TOLERANCE = 2  # pixels by which a bar may be misplaced, since five cells share 15 places
FEEDBACK_HASTE = 3.0  # times the learning rate, as feedback must wait for the upper cells
HIDDEN = 0.95  # of a window's pixels
TEST_SCENES, TEST_MS = 1000, 200.0
TESTS = ("clear", "crossed", "hidden", "odd one out", "all hidden")


class Scenes(NamedTuple):
    """A batch of scenes. Tests read the first window of each."""

    bars: Tensor
    """The true bar of each window [scenes, windows]."""
    pixels: Tensor
    """Whether each is on [scenes, windows, pixels]."""
    visible: Tensor
    """Whether each reaches the network; both inputs of a hidden pixel are silent."""


def scenes(count: int, test: str = "clear") -> Scenes:
    vertical = torch.randint(2, (count, 1))
    bars = SIDE * vertical + torch.randint(SIDE, (count, WINDOWS))
    across = SIDE * (1 - vertical[:, 0]) + torch.randint(SIDE, (count,))
    if test == "odd one out":
        bars[:, 0] = across
    pixels = BARS[bars]
    if test == "crossed":
        pixels[:, 0] |= BARS[across]
    visible = torch.ones_like(pixels)
    covered = visible[:, : {"hidden": 1, "all hidden": WINDOWS}.get(test, 0)]
    covered &= torch.rand(covered.shape) >= HIDDEN
    return Scenes(bars, shared.noisy(pixels), visible)


def rates(shown: Scenes, hz: float, device: str) -> dict[str, Tensor]:
    active = torch.cat([shown.pixels & shown.visible, ~shown.pixels & shown.visible], 2)
    return {f"inputs{k}": hz * active[:, k].to(device) for k in range(WINDOWS)}


def build(settings: Settings) -> st.Network:
    net = st.Network()
    ms = torch.arange(1.0, 12.0)
    kernel = torch.exp(-ms / settings.tau_decay) - torch.exp(-ms)

    def connect(
        pre: st.Population, post: st.Population, gain: float = 1.0, haste: float = 1.0
    ) -> None:
        rule = st.LogProbabilitySTDP(
            lr=haste * settings.learning_rate,
            scale=settings.scale,
            form=settings.rule,
            tau_decay=settings.tau_decay,
            w_min=settings.w_min,
        )
        weight = torch.full((post.size, pre.size), 2.0)
        net.connect(pre, post, weight=weight, synapse=st.FinitePSP(gain * kernel), rule=rule)

    upper = net.add("upper", st.SoftmaxWTA(), size=UPPER_CELLS)
    for k in range(WINDOWS):
        inputs = net.add(f"inputs{k}", st.Poisson(), size=2 * SIDE**2)
        lower = net.add(f"lower{k}", st.SoftmaxWTA(), size=settings.neurons)
        connect(inputs, lower)
        connect(lower, upper)
        connect(upper, lower, settings.prior_gain, FEEDBACK_HASTE)
    return net


def train(net: st.Network, settings: Settings, device: str) -> None:
    """Show clear scenes without a pause, then freeze."""
    with st.carry(net.train()):
        for done in range(0, settings.train_samples, shared.IMAGES_A_RUN):
            count = min(shared.IMAGES_A_RUN, settings.train_samples - done)
            shown = rates(scenes(count), settings.input_rate, device)
            inputs = {name: st.Schedule(hz, hold=settings.hold) for name, hz in shown.items()}
            net.run(count * settings.hold, inputs)
    net.eval()


def without_feedback(net: st.Network) -> st.Network:
    cut = copy.deepcopy(net)
    for k in range(WINDOWS):
        cut.projections[f"upper->lower{k}"].weight.zero_()
    return cut


def fields(net: st.Network) -> Tensor:
    """P(pixel on) [cells, pixels] for the first window's cells, from their weights."""
    on, off = net.projections["inputs0->lower0"].weight.cpu().chunk(2, 1)
    return (on - off).sigmoid()


def bar_of_each_cell(net: st.Network) -> Tensor:
    """The bar [cells] that correlates best with a cell's input weights."""
    centred = BARS.float() - BARS.float().mean(1, keepdim=True)
    return (fields(net) @ (centred / centred.norm(dim=1, keepdim=True)).T).argmax(1)


def is_read(found: Tensor, bars: Tensor) -> Tensor:
    return (found // SIDE == bars // SIDE) & ((found - bars).abs() <= TOLERANCE)


def score(net: st.Network, hz: float, device: str) -> tuple[dict[str, Any], str]:
    """Both networks' accuracies on the same new scenes and input spikes, and the backend."""
    names, cut = bar_of_each_cell(net), without_feedback(net)
    metrics: dict[str, Any] = {"feedback": {}, "cut": {}, "gain": {}}
    for test in TESTS:
        shown, key = scenes(TEST_SCENES, test), f"accuracy_{test.replace(' ', '_')}"
        inputs, seed = rates(shown, hz, device), int(torch.randint(2**31, ()))
        for name, network in {"feedback": net, "cut": cut}.items():
            generator = torch.Generator(device).manual_seed(seed)
            record = ["lower0.count", "upper.count"]
            out = network.run(TEST_MS, inputs, record=record, generator=generator)
            lower, upper = (out[counts].argmax(1).cpu() for counts in record)
            metrics[name][key] = float(is_read(names[lower], shown.bars[:, 0]).float().mean())
            if test == "clear":
                agreement = ex.accuracy(upper, shown.bars[:, 0] // SIDE)
                metrics[name]["accuracy_upper"] = max(agreement, 1 - agreement)
        metrics["gain"][key] = metrics["feedback"][key] - metrics["cut"][key]
    return metrics, out.backend


def experiment(config: Config, run: ex.Run) -> shared.Report:
    settings = config.settings()
    seeds: list[dict[str, Any]] = []
    for index in ex.checkpointed("hierarchies", range(settings.seeds), seeds):
        torch.manual_seed(config.seed + index)
        net = build(settings).to(config.device)
        train(net, settings, config.device)
        metrics, backend = score(net, settings.input_rate, config.device)
        seeds.append({"metrics": metrics, "backend": backend})
        gains = [f"{test} {100 * metrics['gain'][f'accuracy_{test}']:+.1f}" for test in TESTS[:3]]
        print(f"  seed {config.seed + index}, points gained: {', '.join(gains)}", flush=True)
        for name, own in metrics.items():
            run.board(name).scalars(own, index)
        if not index:
            shown = rates(scenes(100), settings.input_rate, config.device)
            out = net.run(TEST_MS, shown, record=[f"{name}.count" for name in net.populations])
            run.report_stages(dict(zip(net.populations, out.values(), strict=True)), TEST_MS)
            order = bar_of_each_cell(net).argsort()
            feedback = net.projections["upper->lower0"].weight.cpu()
            run.figure("weights", figures.two_levels(fields(net)[order], feedback[order]))
            run.checkpoint({"model": net.cpu().state_dict()})
    means = ex.over_seeds([seed["metrics"] for seed in seeds])
    examples = {test: scenes(1, test) for test in TESTS}
    images = {k: v.pixels[0].float().where(v.visible[0], math.nan) for k, v in examples.items()}
    run.figure("feedback", figures.feedback(images, means))
    return shared.Report(means, seeds[0]["backend"])
