"""Where the cycles of a circuit take their step of delay, and the order in which it runs."""

from __future__ import annotations

from graphlib import TopologicalSorter

from spiketorch.nir import steps as ops
from spiketorch.nir.circuit import Circuit


class Lag(ops.Operation):
    """Its input of the step before, which is known before the rest of its cycle runs."""


def open_cycles(circuit: Circuit) -> None:
    """Put a `Lag` in each cycle: a step of a delay where there is one, or else an added step."""
    for name, operation in list(circuit.operations.items()):
        is_delay = isinstance(operation, ops.Delay) and operation.steps.min() >= 1
        if is_delay and name in circuit.upstream([name]):
            circuit.operations[name] = ops.Delay(vars(operation)["steps"] - 1)
            circuit.sources[name] = [circuit.add(f"{name}.lag", Lag(), *circuit.sources[name])]
    while edge := _closing_edge(circuit):
        source, target = edge
        # The spikes are late, not the bias of the weights that they pass.
        while (
            type(circuit.operations[source]) in (ops.Dense, ops.Conv, ops.Gain, ops.Operation)
            and len(circuit.sources[source]) == len(circuit.targets(source)) == 1
        ):
            source, target = circuit.sources[source][0], source
        sources = circuit.sources[target]
        sources[sources.index(source)] = circuit.add(f"{source}.lag", Lag(), source)


def _closing_edge(circuit: Circuit) -> tuple[str, str] | None:
    """The first edge that leads back, on a depth-first walk from the inputs."""
    lags = [name for name, each in circuit.operations.items() if isinstance(each, Lag)]
    seen = set(lags)
    for root in (*circuit.inputs, *lags):
        path = {root: iter(sorted(circuit.targets(root)))}
        while path:
            name = next(reversed(path))
            target = next(path[name], None)
            if target is None:
                del path[name]
            elif target in path and target not in lags:
                return name, target
            elif target not in seen:
                seen.add(target)
                path[target] = iter(sorted(circuit.targets(target)))
    return None


def stages(circuit: Circuit) -> list[list[str]]:
    """The operations in running order: each alone, or with all that share a cycle with it."""
    names = list(circuit.operations)
    above = {name: circuit.upstream([name]) | {name} for name in names}
    waits = {n: [] if isinstance(circuit.operations[n], Lag) else circuit.sources[n] for n in names}
    groups: dict[frozenset[str], list[str]] = {}
    for name in TopologicalSorter(waits).static_order():
        groups.setdefault(frozenset(above[name]), []).append(name)
    return [groups[key] for key in sorted(groups, key=len)]
