"""Lets the measuring tools see every run of a neuron, however it came about.

Forward hooks would miss `record`, and the cell of a `Recurrent`.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence

from torch import Tensor, nn

Observer = Callable[[nn.Module, Sequence[Tensor], Tensor], Tensor]
"""Given a neuron, its inputs and its output, it returns the output to go on with."""


class _Observers(threading.local):
    def __init__(self) -> None:
        self.active: list[Observer] = []


observers = _Observers()
