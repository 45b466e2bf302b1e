"""The reward-taught classifiers of Pineda García (2019), section 6.3."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TypedDict, Unpack

import torch
from torch import Generator, Tensor

import spiketorch as st
from spiketorch.models.cell_type import CellType
from spiketorch.models.credit import CELLS
from spiketorch.models.maps import CHANNELS, positive, stacked
from spiketorch.models.model import Model, require_synapses

_WINDOW, _STRIDE = 7, 3


class _Options(TypedDict, total=False):
    classes: int
    neurons: int
    cell: CellType
    p: float
    rule: st.ThreeFactorSTDP
    initial: float
    reward: float
    inhibition: float
    generator: Generator


class _RewardTaught(Model, st.Network):
    """Groups of neurons for each class. Group g draws its synapses from `visible[g]` [features]."""

    def __init__(
        self,
        visible: Tensor,
        *,
        classes_compete: bool,
        classes: int = 10,
        neurons: int = 10,
        cell: CellType = CELLS["exc"],
        p: float = 0.5,
        rule: st.ThreeFactorSTDP | None = None,
        initial: float = 1.0,
        reward: float = 0.01,
        inhibition: float = 0.5,
        generator: Generator | None = None,
    ) -> None:
        super().__init__(dt=1.0, input="features", output="output")
        if classes < 2 or neurons < 1:
            raise ValueError(
                "a classifier needs at least 2 classes and 1 neuron for each, "
                f"but got classes={classes} and neurons={neurons}"
            )
        if not 0 < p <= 1:
            raise ValueError(f"p is a probability, above 0 and at most 1; got {p}")
        if not 0 < initial <= 1:
            raise ValueError(f"initial is a share of w_max, above 0 and at most 1; got {initial}")
        if not math.isfinite(reward):
            raise ValueError(f"the reward must be finite, not {reward}")
        if not 0 <= inhibition < math.inf:
            raise ValueError(f"the inhibition must be finite and not negative, not {inhibition}")
        if rule is None:
            rule = st.ThreeFactorSTDP(
                a_plus=0.01, a_minus=0.012, tau_x=20, tau_y=24, tau_c=500, tau_m=100, w_max=0.096
            )
        rivals = classes * neurons if classes_compete else neurons
        require_synapses(visible.numel(), classes, neurons, bytes_each=1)
        require_synapses(
            int(visible.count_nonzero()) + len(visible) * rivals, classes, neurons, bytes_each=32
        )
        self.layout = (len(visible), classes, neurons)
        index = torch.arange(math.prod(self.layout))
        self.add("features", st.Input(), visible.shape[1])
        self.add("reward", st.Input(), classes)
        self.add("output", cell.neuron(), len(index))

        offered = visible.repeat_interleave(classes * neurons, 0).T.nonzero()
        drawn = offered[torch.rand(len(offered), generator=generator) < p]
        w_max = positive("the rule's w_max", float(rule.w_max))
        self.connect(
            "features",
            "output",
            connector=st.EdgeList(*drawn.T),
            weight=initial * w_max * torch.rand(len(drawn), generator=generator),
            synapse=cell.synapse(),
            rule=rule,
        )
        pairs = (1 - torch.eye(rivals)).nonzero() + index[::rivals, None, None]
        self.connect(
            "output",
            "output",
            connector=st.EdgeList(*pairs.flatten(0, 1).T),
            weight=-inhibition * cell.least_weight() / max(rivals - 1, 1),
            synapse=cell.synapse(),
        )
        by_class = st.EdgeList(index // neurons % classes, index)
        self.connect("reward", "output", connector=by_class, weight=reward, synapse=st.Modulator())

    def class_weights(self) -> Tensor:
        """The weight from each feature, summed over each class's neurons: [classes, features]."""
        link, (_, classes, neurons) = self.projections["features->output"], self.layout
        source, target = link.edges()
        sums = link.weight.new_zeros(classes, self.populations["features"].size)
        return sums.index_put((target // neurons % classes, source), link.weight, accumulate=True)


class RewardClassifier(_RewardTaught):
    """A population for each class, whose synapses `features->output` learn by `ThreeFactorSTDP`.

    The input `reward` has a neuron for each class. Its spike raises the modulator of that class's
    neurons, or lowers it if its amplitude is negative. Neurons inhibit the others of their class,
    and classes do not compete. The class that fires most is the answer. Weights are in nA.

    Args:
        features: the number of inputs, such as the cells of `GaborMaps`.
        classes: the number of classes; 10 by default.
        neurons: the number of neurons for each class; 10 by default.
        cell: their type; by default the excitatory one of `CreditAssignment`.
        p: the probability of each synapse; 0.5 by default.
        rule: by default A₊ = 0.01, A₋ = 0.012, τ_x = 20, τ_y = 24, τ_c = 500, τ_m = 100 ms and
            w_max = 0.096 nA.
        initial: weights start uniform from 0 to this share of w_max; 1 by default.
        reward: D, what a reward of amplitude 1 adds to the modulator; 0.01 nA per ms by default.
        inhibition: the sum of the inhibitory weights onto a neuron, in units of the weight that
            just fires it; 0.5 by default.
        generator: draws the synapses and their weights.

    Attributes:
        layout: (1, classes, neurons), the shape that `output` unflattens to.
    """

    def __init__(self, features: int, **options: Unpack[_Options]) -> None:
        if features < 1:
            raise ValueError(f"a classifier needs at least 1 feature, but got {features}")
        require_synapses(features, bytes_each=32)
        everything = torch.ones(1, features, dtype=torch.bool)
        super().__init__(everything, classes_compete=False, **options)


class RewardPatches(_RewardTaught):
    """Small classifiers like `RewardClassifier`, each on one region and channel of a `Retina`.

    A region sees the 7 × 7 sites of each scale that lie around its centre. All neurons of one
    region and channel inhibit each other, whatever their class.

    Args:
        grids: the retina's `grids`. Its output is the input `features`.
        regions: the number of regions along each side of a square in the middle of the image.
            Their centres are 3 pixels apart.
        options: those of `RewardClassifier`.

    Attributes:
        layout: (regions² · 2, classes, neurons), the shape that `output` unflattens to. Regions
            run row by row, and each has an OFF and then an ON group.
    """

    def __init__(
        self, grids: Sequence[st.Grid], *, regions: int = 1, **options: Unpack[_Options]
    ) -> None:
        if not grids or any(grid.cells != CHANNELS for grid in grids):
            raise ValueError(
                "grids must have an OFF and an ON cell at each site; pass the `grids` of a Retina"
            )
        finest = grids[0]
        room = min((n - 1) * step for n, step in zip(finest.shape, finest.step, strict=True))
        if not 1 <= regions <= room // _STRIDE + 1:
            raise ValueError(
                f"regions must be from 1 to {room // _STRIDE + 1} for this retina, got {regions}"
            )
        shifts = _STRIDE * torch.arange(regions) - _STRIDE * (regions - 1) // 2
        centres = [
            finest.offset[a] + finest.shape[a] // 2 * finest.step[a] + shifts for a in (0, 1)
        ]
        maps = stacked(grids)
        visible = torch.zeros(regions**2 * CHANNELS, maps[-1].span.stop, dtype=torch.bool)
        for cells in maps:
            rows, columns = (_window(cells.grid, axis, centres[axis]) for axis in (0, 1))
            seen = torch.einsum("ay,bx,cd->abcyxd", rows, columns, torch.eye(CHANNELS))
            visible[:, cells.span] = seen.reshape(len(visible), -1) > 0
        super().__init__(visible, classes_compete=True, **options)


def _window(grid: st.Grid, axis: int, centres: Tensor) -> Tensor:
    """[centres, sites]: 1 for the sites of one axis that lie in the window about each pixel."""
    nearest = ((centres - grid.offset[axis]) / grid.step[axis]).round()
    return ((torch.arange(grid.shape[axis]) - nearest[:, None]).abs() <= _WINDOW // 2).float()
