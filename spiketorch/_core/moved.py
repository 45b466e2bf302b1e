"""Finds a module by the path that it had in a release.

A model saved whole by `torch.save` names the module of each of its classes. Whoever moves a
released module therefore adds it here.
"""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# From one folder to another, under the same name less a leading underscore.
_REFILED = {
    ("", "_core"): "_limits _time _tracing _constants _dynamics _backend",
    ("", "cli"): "_info",
    ("layers", "_core"): "carry",
    ("layers", "neurons._scan"): "sequence choice cell",
    ("layers", "analysis"): "activity calibration",
    ("network", "network._engine"): "plan lowering reference reference_link runner fused request",
    ("network.growth", "network"): "pruning",
    ("network", "models"): "synchrony",
    ("network.growth", "models.neurogenesis"): "youth",
    ("data", "data"): (
        "_images _patches _splits _events _photographs _video _folders _errors _download "
        "_atomic _idx _mnist _framing"
    ),
    ("data", "data.tables"): (
        "_delimited _new_rows _read_table _workbook _scaler _table _features "
        "_cells _classes _grid _magic"
    ),
    ("encode", "encode"): "_frames _checks _centre_surround",
    ("experiment", "experiment"): (
        "_roc _resume _ranks _metrics _animation _config _saved "
        "_seeds _checkpoint _readouts _results _board _folder _table_config _plain_text "
        "_run _training _spike_log"
    ),
    ("experiment", "cli"): "_predict",
    ("models", "models"): "_pixels _maps",
    ("nir", "nir"): (
        "_circuit _from_nir _peers _from_neurons _to_layers _to_nir _from_network _cycles "
        "_convention _modules _from_layers _api _from_stateless _files _from_code"
    ),
    ("experiment.sweep", "sweep"): (
        "_flags _space _report _recipe _worker _process _search _loop _study _sampler "
        "_figures _command"
    ),
}
_RENAMED = {
    "network.memory": "_core.memory_guard",
    "experiment._operations": "analysis.operations",
    "data._layout": "data.tables.headings",
    "experiment._simulation": "experiment.free_running",
    "network.growth.neurons": "network.growth.resizing",
    "network.wiring": "network.connecting",
    "layers._input": "_core.sequences",
    "layers.lowering": "neurons._scan.to_recurrence",
    "layers.reference": "neurons._scan.stepwise",
    "network.plans": "network._engine.plan_cache",
    "network.growth.neurogenesis": "models.neurogenesis.growth",
    "network.growth.cells": "models.neurogenesis.positions",
    "experiment._launch": "experiment.launching",
    "experiment._table": "experiment.summary",
    "nir._errors": "nir.refusals",
    "nir._operations": "nir.steps",
    "experiment.sweep._pools": "sweep.worker_pools",
    "experiment.sweep": "sweep",
}

MOVED = {
    f"spiketorch.{old}".replace("..", "."): f"spiketorch.{new}"
    for old, new in [
        *_RENAMED.items(),
        *(
            (f"{source}.{name}", f"{target}.{name.lstrip('_')}")
            for (source, target), names in _REFILED.items()
            for name in names.split()
        ),
    ]
}


class _Forwarding(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        # The very same module, so that its classes exist once.
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


def forward_old_paths() -> None:
    sys.meta_path.append(_Forwarding())
