"""Carrying, saving, copying and converting networks."""

import copy
import gc
import io
import pickle
import weakref

import pytest
import torch
from circuits import CIRCUIT_RECORD, assert_same, pair, plastic_circuit, random_spikes
from torch import nn

import spiketorch as st


def run(net, spikes):
    return net.run(len(spikes) * net.dt, {"in": spikes}, record=CIRCUIT_RECORD)


def through_a_file(value, weights_only=True):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file, weights_only=weights_only)


@pytest.mark.full_but("reference")
def test_plain_runs_of_any_batch_size_start_from_rest(backend):
    net, spikes = plastic_circuit().eval(), random_spikes(60, 32, 12)
    whole = run(net, spikes)
    assert whole.backend == backend
    assert whole["inh.spikes"].sum() > 0
    for batch in (7, 1, 0, 32):
        assert torch.equal(
            run(net, spikes[:, :batch])["exc.spikes"], whole["exc.spikes"][:, :batch]
        )


@pytest.mark.full_but("reference-17")
@pytest.mark.parametrize("chunk", [1, 17])
@pytest.mark.usefixtures("backend")
def test_chunked_and_whole_runs_agree(chunk):
    net, spikes = plastic_circuit(), random_spikes(90, 2, 12)
    whole = run(copy.deepcopy(net), spikes)
    with st.carry(net):
        parts = [run(net, piece) for piece in spikes.split(chunk)]
    assert_same({key: torch.cat([part[key] for part in parts]) for key in whole}, whole)


@pytest.mark.full_but("reference-reference")
@pytest.mark.parametrize("second", ["reference", "cpu"])
def test_saved_state_continues_on_any_backend(backend, second):
    net, spikes = plastic_circuit(), random_spikes(120, 3, 12)
    with st.carry(net) as state:
        run(net, spikes[:61])
        saved = through_a_file({"model": net.state_dict(), "state": state.state_dict()})
        expected = run(net, spikes[61:])
    fresh = plastic_circuit()
    fresh.load_state_dict(saved["model"])
    with st.backend(second), st.carry(fresh, saved["state"]):
        assert_same(run(fresh, spikes[61:]), expected, tolerance=0 if second == backend else 1e-9)


@pytest.mark.full_but("reference")
@pytest.mark.usefixtures("backend")
def test_copied_state_branches_and_survives_a_change_of_mode():
    net, spikes = plastic_circuit(), random_spikes(40, 2, 12)
    with st.carry(net) as state:
        run(net, spikes)
        branch = copy.deepcopy(state)
        first = run(net.eval(), spikes)
    with st.carry(net, branch):
        assert_same(run(net, spikes), first, tolerance=0)
    assert not torch.equal(run(net, spikes)["exc.v"], first["exc.v"])


@pytest.mark.full_but("reference")
@pytest.mark.usefixtures("backend")
def test_one_reset_reaches_everything_however_nested():
    net, spikes = plastic_circuit(), random_spikes(50, 2, 12)
    with st.carry(nn.Sequential(nn.ModuleDict({"deep": net}))) as state:
        run(net, spikes[:47])
        fresh = copy.deepcopy(net)
        state.reset()
        assert_same(run(net, spikes[:, :1]), run(fresh, spikes[:, :1]), tolerance=0)


@pytest.mark.full_but("reference*", "cpu-1-4")
@pytest.mark.parametrize(("first", "second"), [(1, 4), (4, 1), (4, 7)])
@pytest.mark.usefixtures("backend")
def test_carried_state_is_never_stretched_to_another_batch(first, second):
    net = plastic_circuit()
    with st.carry(net):
        run(net, random_spikes(3, first, 12))
        with pytest.raises(ValueError, match=rf"size {first}.*size {second}.*reset"):
            run(net, random_spikes(3, second, 12))
        assert net.run(1.0, record="exc.count")["exc.count"].shape == (first, 19)


@pytest.mark.usefixtures("backend")
def test_state_of_another_network_or_format_is_refused():
    net = plastic_circuit()
    with st.carry(net) as state:
        net.run(1.0)
        saved = state.state_dict()
        with pytest.raises(ValueError, match="format 2"):
            state.load_state_dict({**saved, "format": 2})
    other = plastic_circuit(size=5)
    with st.carry(other, saved), pytest.raises(ValueError, match="does not fit"):
        other.run(1.0)


@pytest.mark.full_but("reference")
@pytest.mark.usefixtures("backend")
def test_a_state_dict_carries_weights_constants_and_delays_but_no_batch():
    net = plastic_circuit()
    net.populations["inh"].neuron.threshold = -49.3
    net.projections["exc->inh"].delay = 2.5
    net.projections["in->exc"].delay[0] = 4.0
    run(net, random_spikes(50, 5, 12))
    fresh = plastic_circuit()
    fresh.load_state_dict(through_a_file(net.state_dict()), strict=True)
    spikes = random_spikes(50, 3, 12)
    assert_same(run(fresh, spikes), run(net, spikes), tolerance=0)


def test_a_state_dict_with_a_missing_invalid_or_newer_entry_is_refused():
    cell = st.LIF()
    with pytest.raises(RuntimeError, match="tau must be above 0"):
        cell.load_state_dict({**cell.state_dict(), "tau": torch.tensor(-1.0)})
    with pytest.raises(RuntimeError, match=r"Missing key.*threshold"):
        cell.load_state_dict({k: v for k, v in cell.state_dict().items() if k != "threshold"})
    newer = cell.state_dict()
    newer._metadata[""]["version"] = 99
    with pytest.raises(RuntimeError, match="newer spiketorch"):
        cell.load_state_dict(newer)


def test_constants_load_whether_they_were_saved_as_numbers_tensors_or_parameters():
    forms = [3.0, torch.tensor([4.0, 5.0]), nn.Parameter(torch.tensor(6.0))]
    for saved in forms:
        for own in forms[:2]:
            cell = st.LIF(own)
            cell.load_state_dict(st.LIF(saved).state_dict())
            assert torch.as_tensor(cell.tau).equal(torch.as_tensor(saved))


@pytest.mark.full_but("reference-torch.save")
@pytest.mark.parametrize(
    "duplicate",
    [
        copy.deepcopy,
        lambda net: pickle.loads(pickle.dumps(net)),
        lambda n: through_a_file(n, False),
    ],
    ids=["deepcopy", "pickle", "torch.save"],
)
@pytest.mark.usefixtures("backend")
def test_a_copy_computes_the_same_before_and_after_training(duplicate):
    net, spikes = plastic_circuit(), random_spikes(40, 2, 12)
    for _ in range(2):
        twin = duplicate(net)
        assert_same(run(twin, spikes), run(net, spikes), tolerance=0)


@pytest.mark.full_but("reference")
@pytest.mark.usefixtures("backend")
def test_conversion_leaves_nothing_behind():
    net, spikes = plastic_circuit().eval(), random_spikes(20, 2, 12)
    with st.carry(net):
        run(net, spikes)
        out = run(net.float(), spikes)
    assert {tensor.dtype for tensor in (*out.values(), *net.buffers())} == {torch.float32}
    assert {tensor.dtype for tensor in run(net.double(), spikes).values()} == {torch.float64}
    assert all(tensor.is_meta for tensor in net.to("meta").buffers())


@pytest.mark.full_but("cpu")
@pytest.mark.usefixtures("backend")
def test_a_trained_network_is_freed():
    net = plastic_circuit()
    with st.carry(net):
        run(net, random_spikes(10, 1, 12))
    weight = weakref.ref(net.projections["in->exc"].weight)
    del net
    gc.collect()
    assert weight() is None


@pytest.mark.full_but("reference")
@pytest.mark.usefixtures("backend")
def test_inference_mode_works():
    net, spikes = plastic_circuit().eval(), random_spikes(20, 2, 12)
    with torch.inference_mode():
        inside = run(net, spikes)
    assert_same(run(net, spikes), inside, tolerance=0)


def test_ctrl_c_stops_a_long_run_and_leaves_it_consistent(backend, monkeypatch):
    done = []

    def update(_bar, steps):
        done.append(steps)
        raise KeyboardInterrupt

    monkeypatch.setattr("tqdm.auto.tqdm.update", update)
    cell = st.HomeostaticLIF(theta=1.0, tau_theta=1e6)
    net = pair(cell)
    with st.carry(net) as state:
        with pytest.raises(KeyboardInterrupt):
            net.run(1e12, progress=True)
        net.run(10.0)
        steps = state.state_dict()["modules"][""]["step"]
    assert steps == done[0] + 10
    assert cell.theta.item() == pytest.approx(torch.exp(-steps / 1e6).item())


@pytest.mark.full_but("reference")
@pytest.mark.usefixtures("backend")
def test_state_is_carried_out_of_inference_mode():
    net, spikes = plastic_circuit(), random_spikes(40, 2, 12)
    whole = copy.deepcopy(net).run(20.0, {"in": spikes}, record="exc.v")["exc.v"]
    with st.carry(net):
        with torch.inference_mode():
            net.run(10.0, {"in": spikes[:20]})
        rest = net.run(10.0, {"in": spikes[20:]}, record="exc.v")["exc.v"]
    torch.testing.assert_close(rest, whole[20:])
