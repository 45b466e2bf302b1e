"""Single motion cells under timed spikes, for the stage motion."""

from typing import TYPE_CHECKING

import torch

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.models import DelayLineMotion, ProductCell

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FOLLOWS = (0, 1, 2, 5, 10, 20, 50, 100, 150, 200)  # ms from the slow spike to the fast one
LEADS = (-50, -10, -5, -3, -2)
LAGS = (*LEADS, *FOLLOWS, 300)
_SLOW_AT, _DT = 60.0, 0.1


def line_spikes(columns: list[int], device: str) -> int:
    """Of the eastward delay lines, when bipolars in these columns fire one frame apart."""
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
    net = st.Network(dt=_DT)
    net.add("cells", ProductCell(), pairs + 2)
    for name, weight, synapse in (("slow", 1.0, st.Current(500.0)), ("fast", 3.0, st.Jump())):
        net.add(name, st.Input(), pairs + 2)
        net.connect(name, "cells", connector=st.OneToOne(), weight=weight, synapse=synapse)
    spikes = {
        "slow": st.SpikeTimes([_SLOW_AT] * (pairs + 1), list(range(pairs + 1))),
        "fast": st.SpikeTimes([_SLOW_AT + lag for lag in (*LAGS, 0)], [*range(pairs), pairs + 1]),
    }
    return net.to(device).run(420.0, spikes, record=["cells.count", "cells.v"])


def draw_product(out: st.Recording) -> "Figure":
    figure = ex.plots.blank(8, 3.5)
    axes, v = figure.subplots(), out["cells.v"][:, 0].cpu()
    for lag in (-2, 50, 100, 200, 300):
        k = LAGS.index(lag)
        label = f"{lag} ms: {'fires' if out['cells.count'][0, k] else 'silent'}"
        axes.plot(torch.arange(len(v)) * _DT - _SLOW_AT, v[:, k], label=label)
    axes.axhline(-55, color="0.5", linestyle=":", label="threshold")
    axes.set(xlabel="ms after the slow spike", ylabel="v, mV", title="Five product cells")
    axes.legend(title="fast spike at", loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def checks(run: ex.Run, device: str) -> list[ex.Check]:
    out = product_cells(device)
    run.figure("product-cell", draw_product(out))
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
