"""The convention of a graph: what the caller says, else what the graph shows, else the custom."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import nir
import torch

from spiketorch.neurons.resetting import ResetMode
from spiketorch.nir.clues import Clues, same
from spiketorch.nir.convention import SNNTORCH_STEP, Convention, Dialect, Importer
from spiketorch.nir.nodes import CURRENT_BASED, NEURONS, resets_after_input

Method = Literal["exact", "euler"]

_HABITS: dict[Dialect, dict[str, Any]] = {
    "nir": {},
    "snntorch": {"euler": True, "whole_to_integrator": True},
    "norse": {
        "euler": True,
        "whole_to_integrator": True,
        "whole_to_current": True,
        "batched": True,
    },
    "spikingjelly": {"euler": True, "fires_at_threshold": True, "starts_at_reset": True},
    "rockpool": {"decay_in_r": True, "fires_at_threshold": True},
}
_SIGNS: dict[Dialect, str] = {
    "nir": "NIR's own equations, since no exporter was recognised; for a library's own spikes "
    "give dialect='norse', 'snntorch', 'spikingjelly' or 'rockpool'",
    "snntorch": "its gains are those of Euler steps; if it came from SpikingJelly, which writes "
    "the same gains but fires at v = threshold too, give dialect='spikingjelly'",
    "norse": "its time constants are too short to be seconds",
    "spikingjelly": "its gains are those of that library's Euler steps",
    "rockpool": "its gains are those of that library",
}


@dataclass(frozen=True)
class Given:
    """The arguments of `load`. None leaves the choice open."""

    dt: float | None
    dialect: Dialect | None
    time_unit: float | None
    method: Method | None
    whole_input: bool | None
    fires_at_threshold: bool | None
    reset_mode: ResetMode | None
    reset_delay: bool | None

    def over(self, convention: Convention, dialect: Dialect | None) -> Convention:
        """`convention`, with each choice that the caller made in place of the dialect's."""
        subtracts = self.reset_mode == "subtract"
        is_late = True if subtracts and dialect == "snntorch" else None
        choices: dict[str, Any] = {
            "step": self.time_unit and convention.dt / self.time_unit,
            "euler": self.method and self.method == "euler",
            "whole_to_integrator": self.whole_input,
            "whole_to_current": self.whole_input,
            "fires_at_threshold": self.fires_at_threshold,
            "subtracts": subtracts,
            "reset_delay": is_late if self.reset_delay is None else self.reset_delay,
        }
        return replace(convention, **{k: v for k, v in choices.items() if v is not None})


def of_our_graph(
    dt: float, dtype: torch.dtype, importer: Importer | None, given: Given
) -> Convention:
    if given.dialect not in (None, importer or "nir"):
        raise ValueError(f"spiketorch wrote this graph, not {given.dialect}; leave out dialect")
    return given.over(Convention.exported(given.dt or dt, dtype, importer), importer)


def of_foreign_graph(
    nodes: dict[str, Any], dtype: torch.dtype, given: Given
) -> tuple[Convention, list[str]]:
    """The convention, and each open choice that bears on this graph, as "argument (reason)"."""
    clues, notes = Clues(nodes), []
    unit = given.time_unit or 1000.0
    dialect = given.dialect or clues.exporter(given.dt and given.dt / unit)
    has_neurons = any(isinstance(node, NEURONS) for node in nodes.values())
    if has_neurons and not given.dialect and not (dialect == "nir" and given.method):
        notes.append(f"dialect={dialect!r} ({_SIGNS[dialect]})")

    found = clues.step_of(dialect)
    if given.dt or dialect == "snntorch" or not found:
        dt = given.dt or (1000 * SNNTORCH_STEP if dialect in ("snntorch", "spikingjelly") else 1.0)
    else:
        dt = float(f"{found.length * unit:.15g}")
    step = SNNTORCH_STEP if dialect == "snntorch" else dt / 1000
    if dialect == "norse" and not given.time_unit:
        # Norse 1.1 multiplies time constants by its step, which puts any under 1 s below a step.
        if len(clues.taus) and clues.taus.min() >= step:
            notes.append(
                f"time_unit=1000 (seconds, as older Norse wrote them; in the unit of Norse 1.1, "
                f"time_unit={1000 / step:g}, no time constant would be under a second)"
            )
        else:
            step **= 2
    convention = Convention(dt, step, dtype, **_HABITS[dialect])

    is_unknown = not given.dialect and dialect == "nir"
    if is_unknown and given.whole_input is None and any(clues.unit_gains):
        has_currents = any(isinstance(node, CURRENT_BASED) for node in nodes.values())
        is_whole = all(clues.unit_gains) and not has_currents
        convention = replace(convention, whole_to_integrator=is_whole)
        notes.append(
            f"whole_input={is_whole} (an integrator has r = 1. In Sinabs and Norse it then gains "
            f"all of its input in a step, but by NIR's equations only {step:g} of it. Sinabs also "
            "resets by subtraction, and may fire several spikes in a step where these neurons "
            "fire one)"
        )
    convention = given.over(convention, dialect)
    notes += _about_the_step(nodes, clues, convention, dialect, given)
    if any(hasattr(node, "v_threshold") for node in nodes.values()):
        notes += _about_the_reset(nodes, convention, dialect, given)
    return convention, notes


def _about_the_step(
    nodes: dict[str, Any], clues: Clues, convention: Convention, dialect: Dialect, given: Given
) -> list[str]:
    setting, found = f"dt={convention.dt:g}", clues.step_of(dialect)
    if found is None and not (given.dialect and given.dt):
        found = next((s for s in (clues.euler, clues.rockpool) if s and s.certain), None)
    if found and not same(found.length, convention.step):
        length = found.length * (given.time_unit or 1000)
        if dialect == "snntorch":
            return [f"snnTorch's step (but its gains are SpikingJelly's for dt={length:g})"]
        return [f"{setting} (but its gains were written for dt={length:g})"]
    if given.dt or dialect == "snntorch":
        return []
    if found:
        return [] if given.dialect else [f"{setting} (in ms, read from its gains)"]
    has_delays = any(isinstance(node, nir.Delay) for node in nodes.values())
    has_rates = clues.unit_gains and not convention.whole_to_integrator
    if len(clues.taus) or has_delays or has_rates:
        return [f"{setting} (in ms, a guess; the output depends on it, so give the model's own)"]
    return []


def _about_the_reset(
    nodes: dict[str, Any], convention: Convention, dialect: Dialect, given: Given
) -> list[str]:
    notes = []
    if given.reset_mode is None and dialect in ("snntorch", "rockpool"):
        notes.append("reset_mode='hard' (as the graph says, but that library usually subtracts)")
    elif given.reset_mode is None and not given.dialect and dialect == "nir":
        notes.append("reset_mode='hard' (NIR cannot say 'subtract')")
    delay_matters = convention.subtracts or any(resets_after_input(name, nodes) for name in nodes)
    if dialect == "snntorch" and given.reset_delay is None and delay_matters:
        notes.append(
            f"reset_delay={convention.subtracts} (give that of the snnTorch neurons, whose "
            "default is True)"
        )
    return notes
