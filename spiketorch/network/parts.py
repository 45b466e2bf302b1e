"""What a network consists of. The engine and growth need no more of it than this."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from spiketorch._core.constants import HasConstants
from spiketorch._core.slots import Stateful
from spiketorch.network.injection import Injection
from spiketorch.network.population import Population
from spiketorch.network.projection import Projection


class Parts(HasConstants, Stateful):
    dt: float
    _like: Tensor
    _holds_other_numbers = True

    def __init__(self, dt: float) -> None:
        super().__init__()
        self.constant("dt", dt, above=0, single=True)
        self.populations: dict[str, Population] = _by_name()
        self.projections: dict[str, Projection] = _by_name()
        self.injections: dict[str, Injection] = _by_name()
        # Follows `.to()`, and so tells the float type and device even where there are no weights.
        self.register_buffer("_like", torch.empty(0), persistent=False)


def _by_name() -> Any:
    """A ModuleDict cannot say what it holds, so it is annotated as the dict that it acts as."""
    return nn.ModuleDict()
