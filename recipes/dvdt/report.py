"""What the protocols of the recipe `dvdt` collect, and how they simulate."""

import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

import spiketorch as st


class Report:
    """What one protocol found. A protocol has several named runs, such as "diagonals-after"."""

    def __init__(self, device: str = "cpu") -> None:
        self.device = device
        self.metrics: dict[str, dict[str, Any]] = defaultdict(dict)
        self.curves: dict[str, dict[int, dict[str, float]]] = defaultdict(dict)
        self.states: dict[str, dict[str, Any]] = {}
        self.details: dict[str, dict[str, Any]] = defaultdict(dict)  # for the checks alone
        self.figures: dict[str, Callable[[], Figure]] = {}
        self.backends: set[str] = set()

    def simulate(
        self,
        net: st.Network,
        duration: float,
        inputs: Mapping[str, Any],
        record: Sequence[str],
        *,
        every: float | None = None,
        name: str | None = None,
    ) -> dict[str, Tensor]:
        """Run `net` on the device, and return its recordings on the CPU.

        With a `name`, its speed and the rate of its population "cells" go into `metrics[name]`.
        """
        net.to(self.device)
        inputs = {k: v.to(self.device) if isinstance(v, Tensor) else v for k, v in inputs.items()}
        net.run(0.0)  # Compile outside the timed part.
        started = time.perf_counter()
        out = net.run(
            duration, inputs, record=[*dict.fromkeys([*record, "cells.count"])], every=every
        )
        recorded = {key: value.cpu() for key, value in out.items()}
        self.backends.add(out.backend)
        if name is not None:
            self.metrics[name] |= {
                "rate_hz": 1000 * float(recorded["cells.count"].float().mean()) / duration,
                "wall_s_per_sim_s": 1000 * (time.perf_counter() - started) / duration,
            }
        return recorded
