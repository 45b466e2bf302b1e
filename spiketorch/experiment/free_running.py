"""The loop of a recipe that simulates a network with no input."""

import time
from dataclasses import dataclass

import torch
from torch import Tensor

import spiketorch as st
from spiketorch._core.time import whole_steps
from spiketorch.experiment.board import Board
from spiketorch.experiment.resume import checkpointed
from spiketorch.experiment.training import progress

_WINDOW = 200.0  # ms between two logged rates
# A visit to Python takes 0.3 ms for each projection, which among dozens rivals a window's own work.
# So a run takes several windows, unless it has progress to save or very many spikes to hold.
_WINDOWS_A_RUN, _FEW_NEURONS = 5, 100_000
_NEURONS_KEPT = 4000


@dataclass
class Simulated:
    """What `simulate` returns."""

    rates: dict[str, Tensor]
    """Every neuron's rate [size] in Hz after settling, by population."""
    trains: dict[str, st.SpikeTrains]
    """The spikes after settling, of at most 4,000 evenly spaced neurons of each population."""
    metrics: dict[str, float]
    """`rate_hz`, `wall_s_per_sim_s` and the network's size."""
    backend: str


def simulate(net: st.Network, duration: float, *, settle: float, board: Board) -> Simulated:
    """Run a network that has no input, with a progress bar, and measure its firing.

    Args:
        duration: how long to run from rest, in ms.
        settle: the time at the start that is left out of the rates and spike trains, in ms.
        board: gets each population's rate every 200 ms, and the histograms of plastic weights.
    """
    steps, skipped = whole_steps(duration, net.dt), whole_steps(settle, net.dt)
    if steps <= skipped:
        raise ValueError(
            f"--duration must be over {settle:g} ms, since the network gets that long to "
            "settle before it is measured"
        )
    sizes = {name: population.size for name, population in net.populations.items()}
    strides = {name: -(-size // _NEURONS_KEPT) for name, size in sizes.items()}
    counts = {name: torch.zeros(size, dtype=torch.int64) for name, size in sizes.items()}
    kept: dict[str, list[Tensor]] = {name: [] for name in sizes}
    learns = any(link.rule is not None for link in net.projections.values())
    window = max(whole_steps(_WINDOW, net.dt), 1)
    piece = window if learns or sum(sizes.values()) > _FEW_NEURONS else window * _WINDOWS_A_RUN
    # Compile, for threads too, and start TensorBoard's writer outside the timed loop.
    backend = net.run(0.0, group=1).backend
    board.scalars({f"rate_hz/{name}": 0.0 for name in sizes}, 0)
    _log_weights(net, board, 0)
    clock, starts = {"seconds": 0.0}, range(0, steps, piece)
    with st.carry(net) as carried, progress("simulating", round(steps * net.dt), unit=" ms") as bar:
        state = net, carried, counts, kept, clock
        for done in checkpointed("simulation", starts, *state) if learns else starts:
            started, length = time.perf_counter(), min(piece, steps - done)
            out = net.run(length * net.dt, record=[f"{name}.events" for name in sizes])
            now, windows = round((done + length) * net.dt), range(0, length, window)
            for name, stride in strides.items():
                step, sample, neuron = out[f"{name}.events"].cpu().unbind(1)
                fired = (step // window).bincount(minlength=len(windows)).tolist()
                for first, count in zip(windows, fired, strict=True):
                    last = min(first + window, length)
                    rate = 1000 * count / ((last - first) * net.dt) / sizes[name]
                    board.scalars({f"rate_hz/{name}": rate}, round((done + last) * net.dt))
                settled = step >= skipped - done
                counts[name] += neuron[settled].bincount(minlength=sizes[name])
                rows = torch.stack([step + done - skipped, sample, neuron // stride], dim=1)
                kept[name].append(rows[settled & (neuron % stride == 0)])
            _log_weights(net, board, now)
            bar.update(now - bar.n)
            clock["seconds"] += time.perf_counter() - started

    rates = {name: count * (1000 / ((steps - skipped) * net.dt)) for name, count in counts.items()}
    shapes = {k: (steps - skipped, 1, -(-sizes[k] // stride)) for k, stride in strides.items()}
    trains = {
        name: st.SpikeTrains(torch.cat(rows), shapes[name], net.dt, start=skipped * net.dt)
        for name, rows in kept.items()
    }
    metrics = {
        "rate_hz": float(torch.cat(list(rates.values())).mean()),
        "wall_s_per_sim_s": 1000 * clock["seconds"] / (steps * net.dt),
        "neurons": sum(sizes.values()),
        "synapses": sum(link.synapse_count for link in net.projections.values()),
    }
    return Simulated(rates, trains, metrics, backend)


def _log_weights(net: st.Network, board: Board, now: int) -> None:
    for name, link in net.projections.items():
        if board and link.rule is not None:
            weights = link.weight.flatten()
            board.histogram(f"weights/{name}", weights[:: 1 + len(weights) // 20_000], now)
