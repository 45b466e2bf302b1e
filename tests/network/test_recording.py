import pytest
import torch
from circuits import pair, plastic_circuit, pulses, random_spikes

import spiketorch as st


@pytest.mark.full_but("reference")
@pytest.mark.usefixtures("backend")
def test_counts_bins_and_events_tell_the_same_story_as_the_raster():
    keys = [
        f"{name}.{kind}"
        for name in ("in", "exc")
        for kind in ("spikes", "count", "binned", "events")
    ]
    given = random_spikes(50, 3, 12)
    out = plastic_circuit().eval().run(25.0, {"in": given}, record=keys, every=10.0)
    assert torch.equal(out["in.spikes"], given)
    for name in ("in", "exc"):
        spikes = out[f"{name}.spikes"]
        assert spikes.sum() > 20
        assert torch.equal(out[f"{name}.count"], spikes.sum(0))
        assert torch.equal(out[f"{name}.binned"], torch.stack([s.sum(0) for s in spikes.split(20)]))
        assert torch.equal(out[f"{name}.events"], spikes.nonzero())


@pytest.mark.full_but("reference")
@pytest.mark.usefixtures("backend")
def test_every_thins_variables_and_weights():
    keys = ["exc.v", "exc.theta", "in->exc.g", "in->exc.x", "in->exc.weight", "exc->inh.weight"]
    inputs = {"in": random_spikes(50, 3, 12)}
    outs = []
    for every in (None, 4.0):
        torch.manual_seed(0)
        outs.append(plastic_circuit().run(25.0, inputs, record=keys, every=every))
    shapes = [(6, 3, 19), (6, 19), (6, 3, 19), (6, 3, 5, 12), (6, 19, 12), (6,)]
    assert [outs[1][key].shape for key in keys] == shapes
    assert all(torch.equal(outs[1][key], outs[0][key][7::8]) for key in keys)


@pytest.mark.usefixtures("backend")
def test_a_run_of_no_length_records_nothing():
    out = plastic_circuit().run(0.0, record=["exc.spikes", "exc.count", "exc.events", "exc.v"])
    assert [value.shape for value in out.values()] == [(0, 1, 19), (1, 19), (0, 3), (0, 1, 19)]


@pytest.mark.usefixtures("backend")
def test_a_recording_too_large_for_memory_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"exc\.v would take 304,000\.0 GB.*'count'"):
        plastic_circuit().run(1e9, record="exc.v", batch=1000)


@pytest.mark.usefixtures("backend")
def test_asking_for_what_was_not_recorded_says_so():
    with pytest.raises(KeyError, match="not recorded"):
        plastic_circuit().run(1.0)["exc.v"]


@pytest.mark.parametrize("name", ["reference", "cpu", "triton"])
def test_a_slice_of_the_neurons_is_that_slice_of_the_whole(name):
    net, spikes = (
        pair(st.HomeostaticLIF(), weight=torch.rand(70, 1), targets=70),
        pulses(5, 0, 1, 2),
    )
    kinds, span = ["spikes", "count", "v", "theta", "events"], slice(29, 67)
    record = [f"out{where}.{kind}" for kind in kinds for where in ("", "[29:-3]")]
    device = "cuda" if name == "triton" and torch.cuda.is_available() else "cpu"
    torch.set_num_threads(2)
    with st.backend(name):
        out = net.to(device).run(5.0, {"in": spikes.to(device)}, record=record, group=2)
    for kind in kinds[:-1]:
        assert torch.equal(out[f"out[29:-3].{kind}"], out[f"out.{kind}"][..., span])
    events = out["out.events"]
    assert torch.equal(out["out[29:-3].events"], events[(events[:, 2] >= 29) & (events[:, 2] < 67)])
    assert out["out[29:-3].count"].any()


@pytest.mark.parametrize("key", ["out[1:].v", "out[:2].spikes", "in->out[:1].weight"])
def test_a_slice_that_does_not_fit_is_refused(key):
    with pytest.raises(ValueError, match=r"cannot record.*slice"):
        pair(st.LIF()).run(1.0, record=[key])
