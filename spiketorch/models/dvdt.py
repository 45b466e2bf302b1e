"""Circuits that learn by the voltage-change rule (Pineda García 2019, section 6.4)."""

import math
from typing import Literal

from torch import Tensor

import spiketorch as st
from spiketorch.models.cell_type import CellType
from spiketorch.models.maps import positive
from spiketorch.models.model import Model

_LIF = CellType(capacitance=0.25, tau_m=20.0, refractory=5.0, threshold=-50.0)
# The least weight at which one spike fires a resting cell of `SlowCurrentCircuit`.
_IZHIKEVICH_LEAST_WEIGHT = 11.87


class DvdtCircuit(Model, st.Network):
    """LIF cells in a soft winner-take-all, whose spikes boost the learning of their students.

    Spikes given to the input "cells_input" reach "cells" through the plastic projection
    "cells_input->cells". The cells compete through one interneuron, "cells_inh". With `students`,
    there is a second such layer, whose names start with "students". The step is 1 ms.

    Args:
        weight: the cells' starting weights [cells, inputs], in nA, from 0 to `w_max`.
        rule: `VoltageChange` in the order "after" or "before", or `PairSTDP` for "stdp".
        students: the students' starting weights [cells, inputs]; None for no students.
        lateral: what a cell's spike adds to its student's boost trace; 0 for no boost.
        w_max: the greatest weight, in nA. None means `W_MAX`.
        lr: the learning rate of `VoltageChange`. A boost doubles it for rising slopes.
        drive: the weight from a cell to the interneuron, as a multiple of the least weight
            that fires it.
    """

    W_MAX = 1.0

    def __init__(
        self,
        weight: Tensor,
        *,
        rule: Literal["after", "before", "stdp"] = "after",
        students: Tensor | None = None,
        lateral: float = 0.01,
        w_max: float | None = None,
        lr: float = 0.01,
        drive: float = 1.1,
    ) -> None:
        super().__init__(dt=1.0)
        if rule not in ("after", "before", "stdp"):
            raise ValueError(f"rule must be 'after', 'before' or 'stdp', not {rule!r}")
        if rule == "stdp" and students is not None:
            raise ValueError(
                "students are taught by a boost, and rule='stdp' has no boost; "
                "leave out students, or use rule='after' or 'before'"
            )
        if not 0 <= drive < math.inf:
            raise ValueError(f"drive must be finite and not negative, not {drive}")
        least, top = _LIF.least_weight(), self.W_MAX if w_max is None else positive("w_max", w_max)
        for name, start in _layers(weight, students, top).items():
            learning = (
                st.PairSTDP(w_max=top)
                if rule == "stdp"
                else st.VoltageChange(lr=lr, v_spike=-30.0, order=rule, boost=lr, w_max=top)
            )
            source = self.add(f"{name}_input", st.Input(), size=start.shape[1])
            layer = self.add(name, _LIF.neuron(), size=len(start))
            inhibitor = self.add(f"{name}_inh", _LIF.neuron(), size=1)
            self.connect(source, layer, weight=start, synapse=_LIF.synapse(), rule=learning)
            self.connect(layer, inhibitor, weight=drive * least, synapse=_LIF.synapse())
            self.connect(inhibitor, layer, weight=-least, synapse=_LIF.synapse())
        if students is not None:
            self.connect(
                "cells", "students", weight=lateral, synapse=st.Modulator(), connector=st.OneToOne()
            )


class SlowCurrentCircuit(Model, st.Network):
    """Izhikevich cells in a soft winner-take-all, guided by the slow gated current φ.

    The populations have the same names as in `DvdtCircuit`. The further input "guide" has one
    source of φ for each cell, and a cell's own spikes send φ to its student.

    Args:
        weight: the cells' starting weights [cells, inputs], from 0 to `W_MAX`, at which five
            inputs together just fire a cell.
        order: whether `VoltageChange` reads the slope "before" or "after" a spike acts.
        lr: the learning rate of `VoltageChange`.
        students: the students' starting weights [cells, inputs]; None for no students.
        guide: the weight of φ from "guide".
        lateral: the weight of φ from a cell to its student.
    """

    W_MAX = 1.1 * _IZHIKEVICH_LEAST_WEIGHT / 5

    def __init__(
        self,
        weight: Tensor,
        *,
        order: Literal["after", "before"] = "before",
        lr: float = 0.05,
        students: Tensor | None = None,
        guide: float = 2.0,
        lateral: float = 2.0,
    ) -> None:
        super().__init__(dt=1.0)
        for name, start in _layers(weight, students, self.W_MAX).items():
            rule = st.VoltageChange(lr=lr, v_cap=30.0, order=order, w_max=self.W_MAX)
            source = self.add(f"{name}_input", st.Input(), size=start.shape[1])
            at_rest = {"v": -70.0, "u": -14.0}
            layer = self.add(name, st.Izhikevich(a=0.01), size=len(start), initial=at_rest)
            inhibitor = self.add(f"{name}_inh", st.Izhikevich(0.2, 0.26, -65.0, 0.0), size=1)
            self.connect(source, layer, weight=start, synapse=_current(2.0), rule=rule)
            self.connect(layer, inhibitor, weight=10.0, synapse=_current(1.0))
            self.connect(inhibitor, layer, weight=-10.0, synapse=_current(2.0))
        self.add("guide", st.Input(), size=len(weight))
        self._connect_phi("guide", "cells", guide)
        if students is not None:
            self._connect_phi("cells", "students", lateral)

    def _connect_phi(self, pre: str, post: str, weight: float) -> None:
        phi = st.GatedCurrent(50.0, gate=-75.0, average=True)
        self.connect(pre, post, weight=weight, synapse=phi, connector=st.OneToOne())


def _current(tau: float) -> st.Current:
    return st.Current(tau, average=True)


def _layers(weight: Tensor, students: Tensor | None, w_max: float) -> dict[str, Tensor]:
    """Each layer's starting weights, checked."""
    layers = {"cells": weight} if students is None else {"cells": weight, "students": students}
    for name, start in layers.items():
        if not isinstance(start, Tensor) or start.ndim != 2:
            raise ValueError(f"the weights of the {name} must be a tensor [cells, inputs]")
        if len(start) != len(weight):
            raise ValueError(
                f"there must be one student for each cell, but weight has {len(weight)} rows "
                f"and students has {len(start)}"
            )
        if not ((start >= 0) & (start <= w_max)).all():
            raise ValueError(f"the weights of the {name} must be from 0 to {w_max:g}; clamp them")
    return layers
