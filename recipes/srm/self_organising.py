"""A spiking self-organising map, of our own design, from the SpikeNNS model's parts.

A point of the unit square arrives in the PSP code, and leaves each cell the potential w·x. A rising
current then fires the best match first. Its spike ends that race, and starts a wave of spikes over
the map's grid; the later a cell fires, the less `st.PSPMatching` moves it. `st.LevyDesmond` grows
inhibition onto the cells that the wave does not reach, so the wave shrinks as the map learns.
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, get_args

import torch
from torch import Tensor

import spiketorch as st
from spiketorch import experiment as ex

from . import figures
from .bench import DT, PRESENTATION

if TYPE_CHECKING:
    from . import Config

Laterals = Literal["plastic", "frozen", "absent"]

# All of these are ours, chosen on the seeds 100 to 105.
SIDE = 10  # cells along each edge of the map
FIELD_WIDTH = 0.22  # the standard deviation of an input's tuning curve
REFERENCE = 10.0  # ms; every input has arrived, and the race begins
THRESHOLD = 6.0
RACE = 3.6, 6.6  # the rising current, at the reference time and at the presentation's end
NEIGHBOURS = 1.5  # the grid distance that takes in a cell's eight neighbours
MS_PER_CELL = 0.8
AFFERENT_RATES = 1.0, 0.1  # at the start and the end of training
INHIBITORY_RATE = 0.003
ORDERING = 0.4  # the share of training before inhibition learns; a wide wave undoes twists
BATCH = 4
PRESENTATIONS = 2400
TEST_POINTS = 1000
SNAPSHOTS = 10


def lattice(side: int, low: float, high: float) -> Tensor:
    axis = torch.linspace(low, high, side)
    return torch.cartesian_prod(axis, axis)


CELLS = lattice(SIDE, 0, SIDE - 1)
FIELDS = lattice(10, -0.2, 1.2)  # beyond the square, so that its edges are coded like its middle
DISTANCES = (CELLS[:, None] - CELLS).norm(dim=2)


class Map(NamedTuple):
    """What a frozen network makes of the test points."""

    metrics: dict[str, float]
    centres: Tensor
    """The point that each cell stands for [SIDE, SIDE, 2]."""
    first_spikes: Tensor
    """Each cell's spike for the square's middle [SIDE, SIDE], in ms; NaN for none."""
    backend: str


def build(laterals: Laterals) -> st.Network:
    net = st.Network(dt=DT)
    net.add("in", st.Input(), size=len(FIELDS))
    net.add("end", st.Input(), size=1)
    net.add("map", st.SRM0(threshold=THRESHOLD, dead_time=PRESENTATION), size=len(CELLS))
    net.add("stop", st.SRM0(threshold=0.5, dead_time=PRESENTATION), size=1)
    weight = torch.rand(len(CELLS), len(FIELDS))
    net.connect(
        "in",
        "map",
        weight=weight / weight.norm(dim=1, keepdim=True),
        delay=2.0,
        rule=st.PSPMatching(reference=REFERENCE),
        normalize=st.Normalize(1.0, every=PRESENTATION, order=2),
    )
    net.connect("end", "map", weight=1.0, delay=PRESENTATION - DT, synapse=st.Modulator())
    net.inject("map", st.InjectedCurrent(), name="race")
    net.connect("map", "stop", weight=1.0)
    net.connect("stop", "map", weight=-4.0, synapse=st.Current(tau=100.0))

    near = ((DISTANCES > 0) & (DISTANCES <= NEIGHBOURS)).float().to_sparse()
    wave = net.connect("map", "map", weight=15.0 * near, name="excitation")
    wave.delay = st.distance_delays(
        CELLS, CELLS, ms_per_unit=MS_PER_CELL, shortest=DT, edges=wave.edges()
    )
    if laterals == "absent":
        wave.weight.zero_()
    rule = st.LevyDesmond(lr=0.0, w_min=-30.0)
    net.connect("map", "map", weight=torch.zeros_like(DISTANCES), rule=rule, name="inhibition")
    return net


def present(net: st.Network, points: Tensor, *record: str) -> st.Recording:
    """Show each of `points` [batch, 2] from rest."""
    x = torch.exp(-0.5 * ((points[:, None] - FIELDS).norm(dim=2) / FIELD_WIDTH).square())
    steps, waiting = (st.functional.whole_steps(ms, DT) for ms in (PRESENTATION, REFERENCE))
    # Until the race, the current holds every cell far below its threshold.
    race = torch.cat([torch.full((waiting + 1,), -100.0), torch.linspace(*RACE, steps - waiting)])
    device = net.projections["in->map"].weight.device
    inputs: dict[str, Any] = {
        "in": st.encode.psp_latency(x, PRESENTATION, DT, reference=REFERENCE).to(device),
        "race": race[:steps, None, None].expand(-1, 1, len(CELLS)).to(device),
        "end": st.SpikeTimes([0.0], [0]),
    }
    return net.run(PRESENTATION, inputs, record=record)


def topographic_error(matches: Tensor) -> float:
    """The share of points whose two best `matches` [points, cells] are not neighbours."""
    best, second = matches.topk(2).indices.T
    return float((DISTANCES[best, second] > NEIGHBOURS).float().mean())


def folded_share(centres: Tensor) -> float:
    """The share of the mesh's area that lies face down; a twist gives up to a half."""
    one, other = centres[1:, 1:] - centres[:-1, :-1], centres[1:, :-1] - centres[:-1, 1:]
    areas = one[..., 0] * other[..., 1] - one[..., 1] * other[..., 0]
    if not areas.any():  # All cells stand for one point.
        return 0.0
    return float(1 - areas.sum().abs() / areas.abs().sum()) / 2


def measure(net: st.Network, points: Tensor) -> Map:
    out = present(net.eval(), torch.cat([torch.full((1, 2), 0.5), points]), "map.h", "map.spikes")
    net.train()
    # Read before any cell fires: by the order of spikes, the wave itself would make neighbours.
    matches = out["map.h"][st.functional.whole_steps(REFERENCE, DT), 1:].cpu()
    fired, steps = out["map.spikes"].cpu().max(0)
    times, best = torch.where(fired > 0, steps * DT, math.inf), matches.argmax(1)
    first = times[1:].amin(1)
    energy = net.projections["in->map"].weight.cpu().square()
    centres = energy @ FIELDS / energy.sum(1, keepdim=True)
    leads = (times[1:].gather(1, best[:, None])[:, 0] == first) & first.isfinite()
    metrics = {
        "topographic_error": topographic_error(matches),
        "quantisation_error": float((centres[best] - points).norm(dim=1).mean()),
        "folded_share": folded_share(centres.view(SIDE, SIDE, 2)),
        "winning_cells": len(best.unique()),
        "best_match_fires_first": float(leads.float().mean()),
        "spikes_per_sample": float(fired[1:].sum(1).mean()),
    }
    middle = times[0].where(fired[0] > 0, math.nan).view(SIDE, SIDE)
    return Map(metrics, centres.view(SIDE, SIDE, 2), middle, out.backend)


def learn(net: st.Network, laterals: Laterals, presentations: int) -> Iterator[int]:
    """Train on random points, yielding the number shown at the start and after each tenth."""
    afferent, inhibitory = (net.projections[name].rule for name in ("in->map", "inhibition"))
    (first, last), done = AFFERENT_RATES, 0
    yield done
    for part in torch.rand(presentations, 2).tensor_split(min(SNAPSHOTS, presentations)):
        for points in part.split(BATCH):
            progress = done / presentations
            afferent.lr = first * (last / first) ** progress
            inhibitory.lr = INHIBITORY_RATE * (laterals == "plastic" and progress >= ORDERING)
            present(net, points)
            done += len(points)
        yield done


def one_seed(config: "Config", seed: int, run: ex.Run | None) -> dict[str, Any]:
    """Three maps learn from the same weights and points. A `run` gets their figures and state."""
    histories: dict[str, dict[int, Map]] = {}
    nets = {}
    for laterals in get_args(Laterals):
        torch.manual_seed(seed)
        points = torch.rand(TEST_POINTS, 2)
        nets[laterals] = net = build(laterals).to(config.device)
        shown = learn(net, laterals, config.presentations)
        histories[laterals] = {
            done: measure(net, points) for done in shown if run or done in (0, config.presentations)
        }
    maps = {"untrained": histories["plastic"][0]}
    maps |= {name: history[config.presentations] for name, history in histories.items()}
    if run:
        run.checkpoint({name: net.cpu().state_dict() for name, net in nets.items()})
        run.figure("map", figures.maps(maps, histories))
        for name, history in histories.items():
            for done, found in history.items():
                run.board(name).scalars(found.metrics, done)
    metrics = {name: found.metrics for name, found in maps.items()}
    return {"metrics": metrics, "backend": maps["plastic"].backend}


def experiment(config: "Config", run: ex.Run) -> tuple[dict[str, Any], str]:
    """The maps' metrics over the seeds, and the backend that ran."""
    print(f"srm: a self-organising map of {SIDE} x {SIDE} cells (our design)", flush=True)
    seeds: list[dict[str, Any]] = []
    for index in ex.checkpointed("maps", range(config.seeds), seeds):
        seeds.append(found := one_seed(config, config.seed + index, None if index else run))
        errors = [f"{k} {own['topographic_error']:.3f}" for k, own in found["metrics"].items()]
        print(f"  seed {config.seed + index}, topographic error: {', '.join(errors)}", flush=True)
    return ex.over_seeds([seed["metrics"] for seed in seeds]), seeds[0]["backend"]
