"""Models that a release saved whole still load, and go on as they did."""

import copy
import importlib

import pytest
import torch
import whole_models
from torch import nn
from torch.testing import assert_close
from whole_models import cases

import spiketorch as st
from spiketorch._core import moved

STORED = list(whole_models.stored())
PROMISED = (whole_models.SAMPLES.parents[1] / "public_surface.txt").read_text("utf-8").split()


def tensors(state_dict):
    return {key: value for key, value in state_dict.items() if torch.is_tensor(value)}


@pytest.mark.full_but("encode.TuningCurves", "synapses.Jump-layer")
@pytest.mark.parametrize(("path", "name"), STORED, ids=[name for _, name in STORED])
def test_a_whole_model_loads_and_goes_on(path, name):
    saved = whole_models.load(path, name)
    model = saved["model"]
    found = whole_models.outcome(model)
    assert_close(found["output"], saved["output"], rtol=1e-4, atol=1e-4)
    assert found["state_dict"].keys() == saved["state_dict"].keys()
    assert_close(tensors(found["state_dict"]), tensors(saved["state_dict"]), rtol=1e-4, atol=1e-5)
    twin = copy.deepcopy(model)
    with st.carry(model):
        carried = whole_models.outcome(model)["output"]
    assert_close(carried, whole_models.outcome(twin)["output"])


@pytest.mark.full_but("neurons.AdEx-layer")
@pytest.mark.parametrize("name", ["neurons.AdEx-layer", "layers.Recurrent", "plasticity.PairSTDP"])
def test_a_whole_model_runs_on_the_kernels(name):
    saved = whole_models.load(STORED[0][0], name)
    with st.backend("cpu"):
        assert_close(cases.call(saved["model"], 1), saved["output"], rtol=1e-3, atol=1e-3)


def test_every_released_module_class_is_in_a_sample():
    saved = [whole_models.load(*each)["model"] for each in STORED]
    held = {base for model in saved for part in model.modules() for base in type(part).__mro__}
    parts = st, st.encode, st.surrogate, st.models, st.data, st.experiment, st.nir, st.once
    values = {f"{m.__name__}.{name}": getattr(m, name) for m in parts for name in m.__all__}
    kinds = [value for name, value in values.items() if name in PROMISED and type(value) is type]
    modules = {kind for kind in kinds if issubclass(kind, nn.Module)}
    assert len(modules) > 80
    assert modules - held == set()


@pytest.mark.parametrize(("old", "new"), moved.MOVED.items())
def test_a_released_module_path_leads_to_the_module_of_today(old, new):
    assert importlib.import_module(old) is importlib.import_module(new)
