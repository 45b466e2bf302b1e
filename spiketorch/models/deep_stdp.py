"""Two convolutional layers of neurons that fire once, which learn by STDP."""

from collections.abc import Sequence

from torch import Tensor, nn

from spiketorch import once
from spiketorch.models.model import Model


class DeepSTDP(Model):
    """Two convolutional layers of neurons that fire once, which learn by STDP.

    It takes images [batch, 1, rows, columns] with values from 0 to 1, and returns the second
    layer's pooled spike times.

    The design is that of Kheradpisheh et al. (2018), at the sizes of Spyker's network (Rezghi
    2022): ON and OFF cells of three sizes, a rank code, 5×5 filters pooled by 2, and 3×3 filters
    pooled by 3. An image of 28×28 gives [batch, maps[1], 4, 4].

    In `train()` both layers learn at once. The papers teach one after the other: call `eval()`, and
    then `train()` on one of `layers` at a time.

    Args:
        maps: the number of maps in each layer.
        thresholds: each layer's firing threshold.
        steps: the number of time steps in the input's rank code.

    Attributes:
        code: the modules that turn images into spike times.
        layers: the two `st.once.Conv2d`.
        pools: the pooling after each layer.
    """

    def __init__(
        self,
        maps: Sequence[int] = (100, 200),
        thresholds: Sequence[float] = (16.0, 5.0),
        *,
        steps: int = 15,
    ) -> None:
        super().__init__()
        if len(maps) != 2 or len(thresholds) != 2:
            raise ValueError(
                f"maps and thresholds each need two values, one for each layer, "
                f"but are {maps} and {thresholds}"
            )
        self.code = nn.Sequential(once.FilterBank.centre_surround(), once.RankTimes(steps))
        few, many = once.Winners(5, radius=3), once.Winners(8, radius=1)
        first = once.Conv2d(6, maps[0], 5, padding=2, threshold=thresholds[0], winners=few)
        second = once.Conv2d(maps[0], maps[1], 3, padding=1, threshold=thresholds[1], winners=many)
        self.layers = nn.ModuleList([first, second])
        self.pools = nn.ModuleList([once.Pool2d(2), once.Pool2d(3)])

    def forward(self, images: Tensor, depth: int = 2) -> Tensor:
        """Return the spike times after `depth` layers. A depth of 0 gives the coded input."""
        if depth not in (0, 1, 2):
            raise ValueError(f"depth must be 0, 1 or 2, not {depth}")
        times = self.code(images)
        for index in range(depth):
            times = self.pools[index](self.layers[index](times))
        return times
