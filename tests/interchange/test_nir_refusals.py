"""What NIR cannot express, and graphs and files that are wrong, are refused by name."""

import errno
import importlib
import os
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import prune

import spiketorch as st

nir = pytest.importorskip("nir")
h5py = pytest.importorskip("h5py")


class Code(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


class Mine(st.LIF):
    def margin(self, state):
        return state.v - 2


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        *((kind(), "linear and do not adapt") for kind in (st.AdaptiveLIF, st.QIF, st.AdEx, Mine)),
        *((kind(), "use st.LIF") for kind in (st.Izhikevich, st.HodgkinHuxley, st.SRM0)),
        (st.HomeostaticLIF(), "only in an st.Network"),
        (st.LIF(refractory=2.0), "no refractory period"),
        (st.IF(reset_mode="subtract"), "reset_mode='hard'"),
        (st.LIF(surrogate=st.surrogate.ATan(smooth=True)), "smooth=False"),
        (st.LIF(torch.ones(5)), r"shape \[5\], but receives \[4\]"),
        (st.LIF(dt=0.5), "dt is 0.5 ms, but that of '0' is 1 ms"),
        (st.LIF(synapse=[st.Jump(), st.Jump()]), "takes 2 inputs"),
        (st.SpikeCount(), "layers before it"),
        (st.encode.Poisson(10.0), "layers after it"),
        (nn.ReLU(), "no node"),
        (prune.l1_unstructured(nn.Linear(4, 4), "weight", 0.5), "forward hook"),
        (nn.Dropout(), r"\.eval\(\)"),
        (nn.Flatten(), "time or batch"),
        (nn.Conv1d(4, 4, 1), "st.OverTime"),
        (nn.Linear(5, 2), r"takes \[5\], but receives \[4\]"),
        (Code(lambda x: x * x), "mul on a tensor that depends"),
        (Code(torch.tanh), "calls tanh"),
        (Code(lambda x: x if x.sum() else -x), "cannot be traced"),
    ],
)
def test_a_layer_is_refused_with_its_path_and_the_reason(layer, message):
    model = nn.Sequential(st.LIF(), nn.Sequential(nn.Linear(3, 4), layer))
    with pytest.raises(st.nir.NIRError, match=rf"'1\.1' \({type(layer).__name__}\).*{message}"):
        st.nir.export(model, 3)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (st.Recurrent(st.LIF(synapse=st.Conductance()), 4), r"'cell\.synapses\.0' \(Conductance"),
        (st.OverTime(nn.BatchNorm1d(4)), r"'0' \(BatchNorm1d\).*\.eval\(\)"),
        (st.OverTime(nn.Conv1d(4, 4, 1, padding_mode="circular")), "zeros only"),
        (st.OverTime(nn.AvgPool1d(3, ceil_mode=True)), "ceil_mode=False"),
    ],
)
def test_inner_parts_are_named(model, message):
    with pytest.raises(st.nir.NIRError, match=message):
        st.nir.export(model, (4, 4))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda n: n.add("noise", st.Poisson(), 2), r"'populations\.noise' \(Poisson\)"),
        (lambda n: n.add("c", st.LIF(), 2, initial={"v": 0.5}), r"'populations\.c'.*initial"),
        (lambda n: n.add("c", st.HomeostaticLIF(), 2), r"'populations\.c'.*\.eval\(\)"),
        (lambda n: n.inject("b", st.NoisyCurrent(std=1.0)), r"\(NoisyCurrent\)"),
        (lambda n: n.connect("a", "b", weight=1.0, rule=st.PairSTDP()), r"a->b'.*no learning"),
        (lambda n: n.connect("a", "b", weight=1.0, synapse=st.Conductance()), r"a->b\.synapse'"),
    ],
)
def test_a_part_of_a_network_is_refused_by_name(change, message):
    net = st.Network()
    net.add("a", st.Input(), 2)
    net.add("b", st.LIF(), 2)
    change(net)
    with pytest.raises(st.nir.NIRError, match=message):
        st.nir.export(net)


def test_bad_arguments():
    graph, diverged = st.nir.export(st.LIF(), 2), nn.Linear(2, 2)
    diverged.weight.data[0, 0] = torch.nan
    for call, error, message in [
        (lambda: st.nir.export(st.LIF()), st.nir.NIRError, "shape="),
        (lambda: st.nir.export(diverged), st.nir.NIRError, "NaN"),
        (lambda: st.nir.export(st.LIF(), torch.ones(5, 2)), TypeError, "without T and B"),
        (lambda: st.nir.export(st.LIF(), (0,)), TypeError, "sample's sizes"),
        (lambda: st.nir.export(graph), TypeError, "nn.Module"),
        (lambda: st.nir.export(st.LIF(), 2, dialect="lava"), ValueError, "'snntorch', 'norse'"),
        (lambda: st.nir.load(st.LIF()), TypeError, "or a path"),
        (lambda: st.nir.load(graph, dt=0), ValueError, "dt must be"),
        (lambda: st.nir.load(graph, dialect="norse"), ValueError, "leave out dialect"),
        (lambda: st.nir.load(graph, reset_mode="zero"), ValueError, "'hard' or 'subtract'"),
        (lambda: st.nir.load(graph, dialect="lava"), ValueError, "'spikingjelly' or 'rockpool'"),
        (lambda: st.nir.load(graph, method="rk4"), ValueError, "'exact' or 'euler'"),
        (lambda: st.nir.load(graph, time_unit=0), ValueError, "time_unit must be"),
        (lambda: st.nir.load(graph, reset_delay="no"), ValueError, "True or False"),
        (lambda: st.nir.load(graph, dtype=torch.int8), ValueError, "float32"),
    ]:
        with pytest.raises(error, match=message):
            call()


class Novel(nir.Scale.__base__):
    def __init__(self):
        pass


@pytest.mark.parametrize(
    ("node", "edges", "message"),
    [
        (nir.LI(np.zeros(2), np.ones(2), np.ones(2)), "in no", r"'n' \(LI\).*must be positive"),
        (nir.Scale(np.array([1, np.nan])), "in no", "its scale has NaN"),
        (nir.Scale(np.array(["a", "b"])), "in no", "not an array of real numbers"),
        (nir.Delay(-np.ones(2)), "in no", "cannot be negative"),
        (nir.Linear(np.ones((2, 3))), "in no", r"takes \[3\], but receives \[2\]"),
        (nir.Linear(np.ones((3, 2))), "in no io", "sums inputs of different shapes"),
        (nir.Affine(np.ones((3, 2)), np.ones(2)), "in no", "3 outputs, but a bias"),
        (nir.SumPool2d(2, 0, 0), "in no", "stride cannot be"),
        (nir.Flatten(None, 3), "in no", "no axes 3"),
        (nir.Scale(np.ones(2)), "in nx", "no such node"),
        (nir.Scale(np.ones(2)), "in no no", "twice"),
        (nir.Scale(np.ones(2)), "io nn no", "no path leads to it"),
        (nir.Scale(np.ones(2)), "in", r"'o' \(Output\).*nothing feeds it"),
        (Novel(), "in no", r"'n' \(Novel\).*does not know"),
    ],
)
def test_a_faulty_graph_is_refused(node, edges, message):
    nodes = {"i": nir.Input([2]), "n": node, "o": nir.Output([2])}
    graph = nir.NIRGraph(nodes, [tuple(edge) for edge in edges.split()], type_check=False)
    with pytest.raises(st.nir.NIRError, match=message):
        st.nir.load(graph)


def test_damaged_and_foreign_files(tmp_path):
    path = tmp_path / "model.nir"
    with pytest.raises(FileNotFoundError, match=r"model\.nir"):
        st.nir.load(path)
    graph = st.nir.export(nn.Linear(3, 2), path=path)
    whole = path.read_bytes()
    torch.save({}, tmp_path / "torch.pt")
    h5py.File(tmp_path / "other.h5", "w").close()
    with h5py.File(path, "r+") as file:
        file["node/nodes/input/type"][()] = "FromTheFuture"
    others = [each.read_bytes() for each in tmp_path.iterdir()]
    for content in (b"", b"text", whole[: len(whole) // 2], *others):
        path.write_bytes(content)
        with pytest.raises(st.nir.NIRError, match=r"model\.nir is damaged, or is not a graph"):
            st.nir.load(path)
    for note, message in [('{"format": 2}', "upgrade spiketorch"), ("{", "damaged")]:
        graph.metadata["spiketorch"] = note
        with pytest.raises(st.nir.NIRError, match=message):
            st.nir.load(graph)


def test_a_failed_export_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    path = tmp_path / "model.nir"
    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"model\.nir.*No space"):
        st.nir.export(nn.Linear(3, 2), path=path)
    assert [(each, each.read_bytes()) for each in tmp_path.iterdir()] == [(path, b"old")]


def test_a_stored_file_of_format_1_still_loads():
    """It is nn.Linear(1, 1) with weight 0.6 and no bias, then st.LIF(10.0, dt=0.5)."""
    model = st.nir.load(Path(__file__).with_name("format1.nir"))
    assert (model[1].tau, model[1].dt) == (10.0, 0.5)
    assert model(torch.ones(4, 1, 1)).flatten().tolist() == [0, 1, 0, 1]


def test_without_the_extra_the_message_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "nir", None)
    monkeypatch.delitem(sys.modules, "spiketorch.nir", raising=False)
    with pytest.raises(ModuleNotFoundError, match=r"pip install '/path/to/spiketorch\[nir\]'"):
        importlib.import_module("spiketorch.nir")
