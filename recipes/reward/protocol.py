"""The stimuli, rewards and training loop of the recipe `reward`. Group 0 is the rewarded one."""

import math
import time
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.models import CreditAssignment

# In ms, which are also steps.
MINUTE = 60_000
STIMULUS_INTERVAL, SHORTEST_INTERVAL, LONGEST_WAIT = 200, 110, 1000
RESPONSE_WINDOW = 30
PROBE_LENGTH, PROBE_ONSET = 200, 120
BURST_SHARE = 0.25  # of the neurons outside a group; when more answer it, that is a burst


@dataclass(frozen=True, kw_only=True)
class Setup(ex.RunConfig):
    duration: float = 90.0 * MINUTE
    """The simulated time, in ms."""
    neurons: int = 1000
    """The number of neurons, excitatory and inhibitory together."""
    groups: int = 100
    """The number of stimuli. Each fires a group of 50 neurons, and the first earns rewards."""
    reward: float = 0.00125
    """What a reward adds to the modulator, in nA per ms; negative to punish."""
    random_rewards: bool = False
    """Run the control, in which the same number of rewards come at random times."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("duration", "neurons", "groups")
        if self.groups < 2:
            raise ValueError(
                f"--groups must be at least 2, one of them rewarded; got {self.groups}"
            )
        if self.duration < LONGEST_WAIT:
            raise ValueError(
                f"--duration is in ms, and must be at least {LONGEST_WAIT}; got {self.duration:g}"
            )
        if not math.isfinite(self.reward):
            raise ValueError(f"--reward must be a finite number, got {self.reward}")


class Protocol(NamedTuple):
    """The time of each stimulus, the group that it fires, and the times of the rewards, in ms."""

    stimuli: Tensor
    groups: Tensor
    rewards: Tensor

    @classmethod
    def draw(cls, setup: Setup) -> "Protocol":
        count = int(setup.duration // STIMULUS_INTERVAL)
        jitter = torch.randint(STIMULUS_INTERVAL - SHORTEST_INTERVAL + 1, (count,))
        stimuli = STIMULUS_INTERVAL * torch.arange(count) + jitter
        groups = torch.randint(setup.groups, (count,))
        earned = stimuli[groups == 0]
        rewards = earned + torch.randint(LONGEST_WAIT, earned.shape)
        if setup.random_rewards:
            rewards = torch.randint(int(setup.duration), earned.shape)
        return cls(stimuli, groups, rewards)

    def inputs(self, start: int, stop: int) -> dict[str, st.SpikeTimes | float]:
        shown = (start <= self.stimuli) & (self.stimuli < stop)
        rewards = self.rewards[(start <= self.rewards) & (self.rewards < stop)] - start
        return CreditAssignment.inputs(
            st.SpikeTimes(self.stimuli[shown] - start, self.groups[shown]),
            st.SpikeTimes(rewards, torch.zeros_like(rewards)),
        )


@dataclass
class Trained:
    net: CreditAssignment
    minutes: Tensor
    """The times at which `weights` and `recruited` were measured."""
    weights: Tensor
    """[times, groups + 1], as `CreditAssignment.outgoing_weights` gives them."""
    recruited: Tensor
    """[times, 2]: the share of the neurons outside group 0, and group 1, that answer it."""
    rasters: dict[str, Tensor]
    """The first and last answers [steps, 2, neurons] to those groups."""
    metrics: dict[str, float]
    backend: str


def probe(net: CreditAssignment) -> tuple[Tensor, Tensor]:
    """Show groups 0 and 1 to the frozen network ten times each, with a generator of its own.

    Returns the share of other neurons that answer each [2], and spikes [steps, 2, neurons].
    """
    device, repeats = net.members.device, 10
    groups = torch.arange(2 * repeats) % 2
    stimuli = st.SpikeTimes(torch.full_like(groups, PROBE_ONSET), groups, torch.arange(len(groups)))
    generator = torch.Generator(device).manual_seed(0)
    inputs = net.inputs(stimuli, st.SpikeTimes([], []))
    out = net.eval().run(PROBE_LENGTH, inputs, record=["exc.spikes"], generator=generator)
    net.train()
    spikes = out["exc.spikes"].cpu()
    answered = spikes[PROBE_ONSET : PROBE_ONSET + RESPONSE_WINDOW].amax(0)
    answered = answered.view(repeats, 2, -1).mean(0).scatter(1, net.members[:2].cpu(), math.nan)
    return answered.nanmean(1), spikes[:, :2].clone()


def train(setup: Setup, board: ex.Board, *, probes: bool = True) -> Trained:
    """Simulate a minute at a time. With `probes`, test a copy of the network after each."""
    torch.manual_seed(setup.seed)
    net = CreditAssignment(setup.neurons, groups=setup.groups, reward=setup.reward)
    net, protocol = net.to(setup.device), Protocol.draw(setup)
    steps = st.functional.whole_steps(setup.duration, net.dt)
    backend = net.run(0.0).backend  # compiles
    twin = CreditAssignment(setup.neurons, groups=setup.groups).to(setup.device)
    ends = [*range(0, steps, MINUTE), steps]
    weights: list[Tensor] = []
    recruited: list[Tensor] = []
    rasters: dict[str, Tensor] = {}
    totals = {"spikes": 0.0, "seconds": 0.0}
    with st.carry(net) as carried, ex.progress("reward", steps, unit=" ms") as bar:
        state = net, carried, weights, recruited, rasters, totals
        for start, stop in ex.checkpointed("reward", pairwise([0, *ends]), *state):
            started = time.perf_counter()
            out = net.run(stop - start, protocol.inputs(start, stop), record=["exc.count"])
            totals["seconds"] += time.perf_counter() - started
            totals["spikes"] += float(out["exc.count"].mean())
            weights.append(net.outgoing_weights().cpu())
            logged = {"weight/rewarded": weights[-1][0], "weight/outsiders": weights[-1][-1]}
            if probes:
                twin.load_state_dict(net.state_dict())
                share, rasters["after" if stop else "before"] = probe(twin)
                recruited.append(share)
                logged |= {"recruited/rewarded": share[0], "recruited/other": share[1]}
            board.scalars({tag: float(value) for tag, value in logged.items()}, stop)
            bar.update(stop - bar.n)

    final = weights[-1]
    metrics = {
        "rate_hz": 1000 * totals["spikes"] / steps,
        "wall_s_per_sim_s": 1000 * totals["seconds"] / steps,
        "rewards": len(protocol.rewards),
        "weight_rewarded": float(final[0]),
        "weight_best_other_group": float(final[1:-1].max()),
        "weight_outsiders": float(final[-1]),
        "weight_ratio": float(final[0] / final[-1].clamp(min=1e-9)),
    }
    if probes:
        metrics["recruited_by_rewarded"], metrics["recruited_by_other"] = recruited[-1].tolist()
    shares = torch.stack(recruited) if probes else torch.empty(0, 2)
    minutes = torch.tensor(ends) / MINUTE
    if len(bursts := (shares[:, 0] > BURST_SHARE).nonzero()):
        metrics["burst_minute"] = float(minutes[bursts[0]])
    return Trained(net, minutes, torch.stack(weights), shares, rasters, metrics, backend)
