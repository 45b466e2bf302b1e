"""Time a small policy that is called once for each step, against snnTorch."""

from functools import partial

import snntorch
import torch
from common import print_table
from layer_measure import interleave, make_parser, set_up, turn
from layer_workload import TAU
from peers.lif_layers import DECAY
from torch import nn

import spiketorch as st

STEPS = 20


def main() -> None:
    args = set_up(make_parser(__doc__, rounds=31))
    ours = nn.Sequential(st.Linear(8, 64), st.LIF(TAU), st.Linear(64, 64), st.LIF(TAU))
    theirs = nn.Sequential(nn.Linear(8, 64), snntorch.Leaky(DECAY, init_hidden=True))
    theirs.extend([nn.Linear(64, 64), snntorch.Leaky(DECAY, init_hidden=True)])
    for model in (ours, theirs):
        model.append(nn.Linear(64, 4)).to(args.device)
    observations = torch.rand(STEPS, 1, 1, 8, device=args.device)

    def our_episode() -> list[torch.Tensor]:
        with st.carry(ours):
            return [ours(x) for x in observations]

    def their_episode() -> list[torch.Tensor]:
        for cell in theirs[1::2]:
            cell.reset_mem()
        return [theirs(x) for x in observations[:, 0]]

    rows = []
    for label, has_graph in (("Acting", False), ("Keeping the graph", True)):
        episodes = {"ours": our_episode, "theirs": their_episode}
        with torch.set_grad_enabled(has_graph):
            ms = interleave(
                {k: partial(turn, job, args.device) for k, job in episodes.items()}, args.rounds
            )
        each = (f"{1000 * value / STEPS:.0f}" for value in ms.values())
        rows.append([label, *each, f"{ms['ours'] / ms['theirs']:.2f}"])
    print_table(["µs a step", "spiketorch", "snnTorch", "Ours / snnTorch"], rows)


if __name__ == "__main__":
    main()
