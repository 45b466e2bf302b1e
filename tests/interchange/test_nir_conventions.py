"""Each convention can be set alone; what is not given is inferred or assumed, and is reported."""

import copy
import math
import os
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import spiketorch as st

nir = pytest.importorskip("nir")

pytestmark = pytest.mark.filterwarnings("error:this NIR graph")


@pytest.fixture(autouse=True)
def _without_compiling():
    with st.backend("reference"):
        yield


def row(*values):
    return np.array(values, dtype=np.float32)


def lif(tau, r=1.0, threshold=1.0):
    tau, r, threshold = np.broadcast_arrays(row(tau).ravel(), row(r).ravel(), row(threshold))
    return nir.LIF(tau=tau, r=r, v_leak=0 * tau, v_threshold=threshold)


def run(model, *inputs):
    return model(torch.tensor(inputs).view(-1, 1, 1)).detach().flatten()


def told(graph, *arguments, **options):
    """The model, and the one warning that came with it."""
    with pytest.warns(UserWarning, match="this NIR graph") as caught:
        model = st.nir.load(graph, *arguments, **options)
    assert [each.filename for each in caught] == [__file__]
    return model, str(caught[0].message)


@pytest.mark.parametrize(("tau", "unit"), [(0.002, None), (2.0, 1.0), (4.0, 0.5)])
@pytest.mark.parametrize(("method", "kept"), [("exact", math.exp(-0.25)), ("euler", 0.75)])
def test_the_unit_and_the_method_are_independent(method, kept, tau, unit):
    model = st.nir.load(nir.LI(row(tau), row(1), row(0)), 0.5, time_unit=unit, method=method)
    assert_close(run(model, 1.0, 0.0, 0.0), (1 - kept) * kept ** torch.arange(3))


def test_a_delay_is_in_the_unit_of_time():
    model = st.nir.load(nir.Delay(row(2)), 0.5, time_unit=0.5)
    assert run(model, 1.0, 0.0, 0.0).tolist() == [0, 0, 1]


@pytest.mark.parametrize("dialect", ["nir", "norse"])
@pytest.mark.parametrize("whole", [False, True])
def test_whole_input_overrides_the_dialect(dialect, whole):
    options = {"dialect": dialect, "time_unit": 1000, "method": "euler", "whole_input": whole}
    integrator = st.nir.load(nir.I(row(3)), 2.0, **options)
    assert_close(run(integrator, 1.0), torch.tensor([3 if whole else 0.006]).float())
    current = st.nir.load(nir.CubaLI(row(0.008), row(0.004), row(1), row(0)), 2.0, **options)
    assert_close(run(current, 1.0), torch.tensor([0.5 if whole else 0.125]))


@pytest.mark.parametrize("reaches", [False, True])
def test_firing_at_the_threshold(reaches):
    node = nir.IF(r=row(1000), v_threshold=row(1))
    model = st.nir.load(node, 1.0, dialect="nir", fires_at_threshold=reaches)
    assert run(model, 0.5, 0.5).tolist() == [0, reaches]


@pytest.mark.full_but("reference")
def test_a_threshold_that_doubles_runs_fused_trains_and_copies(backend):
    node, inputs = nir.IF(r=row(1), v_threshold=row(1)), (2.5, 0.0, 0.7, 0.0, 0.0)
    options = {"dialect": "norse", "reset_mode": "subtract"}
    assert run(st.nir.load(node, **options), *inputs).tolist() == [1, 1, 1, 0, 0]
    model = st.nir.load(node, reset_delay=False, **options)
    with st.backend(backend):
        for twin in (model, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
            assert run(twin, *inputs).tolist() == [1, 0, 1, 0, 0]
        x = torch.ones(4, 1, 1, requires_grad=True)
        model(x).sum().backward()
    assert model[0].last_backend == backend
    assert x.grad.abs().min() > 0


@pytest.mark.parametrize("dt", [1.0, 0.1])
def test_norse_is_read_in_seconds_or_in_its_own_unit(dt):
    x = (3 * torch.rand(200)).tolist()
    newer = st.nir.load(lif(0.005 * dt / 1000), dt, dialect="norse")
    older, message = told(lif(0.005), dt, dialect="norse")
    assert "time_unit=1000 " in message
    assert run(newer, *x).sum() > 1
    assert torch.equal(run(older, *x), run(newer, *x))


def rockpool_gain(tau, dt):
    return tau / dt * math.exp(-dt / tau)


@pytest.mark.parametrize(
    ("node", "dialect", "dt"),
    [
        (lif(0.001, 10), "snntorch", 0.1),
        (lif([0.002, 0.005], [4, 10]), "spikingjelly", 0.5),
        (nir.IF(r=row(1e4), v_threshold=row(1)), "spikingjelly", 0.1),
        (lif(0.02, rockpool_gain(20, 2.5)), "rockpool", 2.5),
        (lif(1e-5), "norse", 1.0),
        # One ratio fits some step by chance; a shared capacitance is no step; these disagree.
        (lif(0.02, 4), "nir", 1.0),
        (lif([0.02, 0.04], [1e8, 2e8]), "nir", 1.0),
        (lif([0.001, 0.002], [10, 10]), "nir", 1.0),
    ],
)
def test_the_exporter_and_the_step_are_inferred_and_reported(node, dialect, dt):
    model, message = told(node)
    assert f"\n  dialect={dialect!r} " in message
    assert ("a guess" in message) == (dialect in ("nir", "norse"))
    confirmed = st.nir.load(node, dt, dialect=dialect, reset_mode="hard")
    assert model[-1].dt == dt
    assert repr(model) == repr(confirmed)


def test_a_named_dialect_reads_the_step_from_one_gain():
    assert st.nir.load(lif(0.02, 4), dialect="spikingjelly")[-1].dt == 5.0


@pytest.mark.parametrize("dialect", [None, "spikingjelly"])
def test_a_step_that_the_gains_contradict_is_used_and_reported(dialect):
    model, message = told(lif([0.002, 0.005], [4, 10]), 1.0, dialect=dialect)
    assert model[-1].dt == 1.0
    assert "written for dt=0.5" in message


@pytest.mark.parametrize("dialect", [None, "nir", "norse", "spikingjelly", "rockpool"])
def test_a_guessed_step_is_reported_in_any_dialect(dialect):
    node = nir.CubaLIF(row(0.01), row(0.02), row(-1), row(0), row(1))
    assert "a guess" in told(node, dialect=dialect)[1]


def test_a_reset_that_the_library_does_not_record_is_reported():
    assert "reset_mode='hard'" in told(lif(0.001, 10), dialect="snntorch")[1]
    assert "reset_delay=True" in told(lif(0.001, 10), dialect="snntorch", reset_mode="subtract")[1]


def test_nothing_is_reported_where_nothing_was_assumed():
    model, x = st.LIF(dt=0.5), torch.rand(20, 1, 2)
    assert torch.equal(st.nir.load(st.nir.export(model, 2))(x), model(x))
    assert run(st.nir.load(nir.Scale(row(2))), 1.0).tolist() == [2]


def test_an_integrator_with_a_gain_of_one_takes_its_whole_input():
    model, message = told(nir.I(row(1)))
    assert "whole_input=True" in message
    assert run(model, 1.0, 2.0).tolist() == [1, 3]
    assert_close(run(st.nir.load(nir.I(row(1)), 1.0, dialect="nir"), 1.0), torch.tensor([0.001]))


def test_rockpools_gains_stand_for_one():
    membrane, synapse, r = math.exp(-1 / 20), math.exp(-1 / 5), row(rockpool_gain(20, 1))
    nodes = lif(0.02, r, 9), nir.CubaLIF(row(0.005), row(0.02), r, row(0), row(9))
    expected = [1, membrane], [synapse, synapse * (membrane + synapse)]
    for node, voltages in zip(nodes, expected, strict=True):
        *gain, cell = st.nir.load(node, dialect="rockpool", reset_mode="subtract")
        x = torch.nn.Sequential(*gain)(torch.tensor([1.0, 0.0]).view(2, 1, 1))
        assert_close(cell.record(x)["v"].flatten(), torch.tensor(voltages))
    model = st.nir.load(nir.LI(row(0.02), r, row(0)), dialect="rockpool")
    assert_close(run(model, 1.0, 0.0), torch.tensor([membrane, membrane**2]))


def recorded(name):
    """A file of the NIR paper (Pedersen et al. 2024)."""
    path = Path(os.environ.get("SPIKETORCH_DATA", ""), "nir", name)
    if not path.exists():
        pytest.skip(f"needs nir/{name} in $SPIKETORCH_DATA")
    return path


@pytest.mark.parametrize("dialect", ["nir", "norse"])
def test_the_papers_lif_gives_the_spikes_of_the_exact_solution(dialect):
    x, _, expected = np.loadtxt(recorded("lif_exact.csv"), delimiter=",").T.tolist()
    model = st.nir.load(recorded("lif_norse.nir"), 0.1, dialect=dialect, time_unit=1000)
    assert run(model, *x).tolist() == expected


def test_the_papers_rockpool_lif_gives_the_spikes_of_rockpool():
    """Its input is 2% stronger than the exact solution's. These are Rockpool 3.1's steps."""
    x = np.loadtxt(recorded("lif_exact.csv"), delimiter=",")[:, 0].tolist()
    model, _ = told(recorded("lif_rockpool.nir"), reset_mode="subtract")
    assert run(model, *x).nonzero().flatten().tolist() == [450, 500, 710, 760]


@pytest.mark.parametrize(("name", "mode"), [("bias_zero", "hard"), ("noBias_subtract", "subtract")])
def test_the_papers_braille_graphs_give_snntorchs_activity(name, mode, backend):
    x = torch.tensor(np.load(recorded("braille_input.npy"))).float()[:, None]
    expected = torch.tensor(np.load(recorded(f"snntorch_activity_noDelay_{name}.npy")))
    model, _ = told(recorded(f"braille_noDelay_{name}.nir"), reset_mode=mode, reset_delay=False)
    with st.backend(backend):
        assert torch.equal(model[:2](x)[:, 0], expected)


def test_the_papers_sinabs_network_is_not_silent():
    model, message = told(recorded("cnn_sinabs.nir"))
    assert "whole_input=True" in message
    assert model((torch.rand(40, 1, 2, 34, 34) < 0.03).float()).any()
