"""The acceptance checks of the recipe `dvdt`: one function for each protocol's report."""

from collections.abc import Callable, Iterator

from torch import Tensor

from spiketorch.experiment import Check

from .cells import SIGNAL_AT
from .lesson import CELLS
from .lif import SEEDS
from .report import Report
from .single import PHI_WEIGHTS
from .window import KINDS, REACH, shape

Checks = Iterator[Check]

PUBLISHED_LEAST_WEIGHTS = {"A": 3.75, "L": 4.39}  # nA


def neurons(report: Report) -> Checks:
    found = report.metrics["neurons"]
    for name, published in PUBLISHED_LEAST_WEIGHTS.items():
        least, bounds = found[f"least_weight_{name}_nA"], (0.99 * published, 1.01 * published)
        yield Check.between(f"neurons: w* of set {name}, nA", least, *bounds)
    # The thesis puts E_Na at 120 mV, which gives 69.8 Hz; the usual 115 mV gives 68.3 Hz.
    rate, undriven = found["hodgkin_huxley_hz"], report.details["neurons"]["undriven_spikes"]
    yield Check.between("neurons: Hodgkin-Huxley rate at 10 uA/cm2, Hz", rate, 66, 70)
    yield Check.at_most("neurons: its spikes with no current", undriven, 0)


def signals(report: Report) -> Checks:
    found = report.metrics["signals"] | report.details["signals"]
    rising, falling = found["gains"].T
    others = len(rising) - found["boost_ms"] - int(((rising - 1).abs() < 0.01).sum())
    late_closed, late_open = found["currents"][SIGNAL_AT + 5 :].abs().amax(0).tolist()
    yield Check.between("boost: ms of doubled positive updates", found["boost_ms"], 68, 70)
    yield Check.at_most("boost: other positive updates changed", others, 0)
    yield Check.at_most("boost: change in negative updates", float((falling - 1).abs().max()), 0)
    yield Check.at_most("boost: change in v, mV", found["v_gap"], 0)
    yield Check.between("phi: ms of current below the gate", found["phi_ms_below_gate"], 5, 5)
    yield Check.at_most("phi: current below the gate after 5 ms", late_closed, 0)
    yield Check.above("phi: current above the gate after 5 ms", late_open, 0)


def window(report: Report) -> Checks:
    for label, kind in KINDS.items():
        name = f"window-{label}"
        curve = report.details[name]["checked_curve"]
        yield from window_shape(name, curve, is_filtered=kind.tau_u > 0)


def window_shape(name: str, curve: Tensor, *, is_filtered: bool) -> list[Check]:
    measured = shape(curve)
    share = f"{name}: share of depression at lag +1", measured["depression_share_at_lag_1"]
    if not is_filtered:
        return [Check.above(*share, 0.85)]
    before, after = curve[REACH - 10 : REACH + 1], curve[REACH + 1 : REACH + 11]
    return [
        Check.above(f"{name}: least slope at lags -10 to 0", float(before.min()), 0),
        below(f"{name}: greatest slope at lags +1 to +10", float(after.max()), 0),
        Check.between(f"{name}: depression over potentiation", measured["area_ratio"], 1.0, 1.4),
        below(*share, 0.3),
    ]


def silent(report: Report) -> Checks:
    for name in ("silent-dvdt", "silent-stdp"):
        found = report.metrics[name] | report.details[name]
        yield Check.at_most(f"{name}: spikes of the weak cell", found["spikes"][-1], 0)
        yield Check.above(f"{name}: least change of a firing cell", found["least_change_firing"], 0)
        title = f"{name}: mean |change| of the silent cell's weights, nA"
        compare = Check.at_most if name == "silent-stdp" else Check.above
        yield compare(title, found["weight_change_silent_nA"], 0)


def diagonals(report: Report) -> Checks:
    for name, found in report.metrics.items():
        title = f"{name}: of {SEEDS * CELLS} cells, those that take one diagonal"
        if name == "diagonals-before":
            yield Check.at_least(title, found["cells_selective"], 70)
        else:
            yield Check.at_most(title, found["cells_selective"], 10)
    change = report.details["diagonals-stdp"]["largest_change"]
    yield Check.at_most("diagonals-stdp: largest change, nA", change, 0)


def boost(report: Report) -> Checks:
    for name, found in report.metrics.items():
        taught = max(found["teachers_selective"], 1)
        same, both = found["students_same"] / taught, found["students_both"] / taught
        follow = f"{name}: share of students that take their teacher's diagonal", same
        unselective = f"{name}: share that take both", both
        if name == "boost-on":
            yield from (Check.above(*follow, 0.6), below(*unselective, 0.1))
        else:
            yield from (below(*follow, 0.3), Check.above(*unselective, 0.5))


def teachers(report: Report) -> Checks:
    for name, found in report.metrics.items():
        own, other, spikes = (found[k] for k in ("own_weight", "other_weight", "spikes_after_own"))
        if name == "teachers":
            yield Check.above(f"{name}: own diagonal's weight / w_max", own, 0.9)
            yield below(f"{name}: other diagonal's weight / w_max", other, 0.75)
            yield Check.above(f"{name}: share of test spikes after the own diagonal", spikes, 0.9)
        else:  # A control must fail at least one of the two limits on the weights.
            margin = min(own - 0.9, 0.75 - other)
            yield below(f"{name}: margin to those two weight marks", margin, 0)


def students(report: Report) -> Checks:
    taught, control = report.metrics["students"], report.metrics["students-no-phi"]
    key, title = "cells_preferring_own", "of 4, those that prefer their own diagonal"
    yield Check.at_least(f"students: {title}", taught[key], 3)
    yield Check.at_least("students: the same, cut off from teachers", taught[f"{key}_alone"], 3)
    yield below(f"students-no-phi: {title}", control[key], 3)


def single_cell(report: Report) -> Checks:
    """In standard errors, since the bare sign of a mean near zero would pass by chance."""
    found = [report.metrics[f"single-cell-{phi:g}"] for phi in PHI_WEIGHTS]
    on, off = ([each[f"change_phi_{part}_in_se"] for each in found] for part in ("on", "off"))
    control = abs(report.metrics["single-cell-0"]["change_phi_on_in_se"])
    yield Check.above("single-cell: least mean change under phi, standard errors", min(on), 2)
    yield below("single-cell: greatest mean change without phi, standard errors", max(off), -2)
    yield below("single-cell: |mean change| under a phi of weight 0, standard errors", control, 3)


def below(name: str, value: float, bound: float) -> Check:
    return Check(name, value, f"< {bound:g}", value < bound)


BY_PROTOCOL: dict[str, Callable[[Report], Checks]] = {
    "neurons": neurons,
    "signals": signals,
    "window": window,
    "silent": silent,
    "diagonals": diagonals,
    "boost": boost,
    "teachers": teachers,
    "students": students,
    "single-cell": single_cell,
}
