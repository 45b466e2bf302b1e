"""The triton engine against the reference: on a GPU if there is one, else under the interpreter."""

import itertools
import math
import signal
from functools import partial

import pytest
import torch

pytest.importorskip("triton")

import triton_races
from circuits import CIRCUIT_RECORD, F64, assert_same, forgetful, pair, pulses, random_spikes
from spiketorch_kernels.gpu.network import graphs, grids, kernel, persistent, projections
from test_user_modules import Softmax
from triton.runtime import interpreter
from triton_cases import DEVICE, NETWORKS, PROJECTIONS, SCHEDULES, Jittery, agree, force, outcome

import spiketorch as st

interpreted = pytest.mark.skipif(DEVICE != "cpu", reason="watches the interpreter")


def set_block(monkeypatch, block):
    if DEVICE == "cpu":
        monkeypatch.setattr(grids, "BLOCK", block)
        monkeypatch.setattr(persistent, "BLOCK", block)


def in_turn(cases, quick):
    """Every case with each schedule. The quick cases take the schedules in turn by default."""
    chosen = {(case, SCHEDULES[k % 2]) for k, case in enumerate(quick)}
    every = itertools.product(cases, SCHEDULES)
    return [pytest.param(*each, marks=() if each in chosen else pytest.mark.slow) for each in every]


@pytest.fixture(params=SCHEDULES)
def schedule(request, monkeypatch):
    force(request.param, monkeypatch.setattr)
    return request.param


@pytest.fixture
def watched(monkeypatch, schedule):
    """Under the interpreter, tiny networks span several blocks, and any race fails the test."""
    set_block(monkeypatch, 16)
    return triton_races.Watcher(monkeypatch) if DEVICE == "cpu" else None


@pytest.fixture
def launches(monkeypatch):
    """The kernel of every launch, with its programs, and the steps of its group if it has one."""
    seen, bind = [], kernel.Kernel.bind

    def noting(self, arguments, programs, device):
        launch = bind(self, arguments, programs, device)

        def noted(*varying, stream):
            place = arguments["places"][varying] if "places" in arguments else None
            seen.append((self.name, programs, None if place is None else int(place[1])))
            launch(*varying, stream=stream)

        return noted

    monkeypatch.setattr(kernel.Kernel, "bind", noting)
    return seen


def assert_groups(launches, schedule, lengths):
    if schedule == "grids":
        assert [steps for name, _, steps in launches if name == "arrive"] == lengths
    else:
        assert [name for name, *_ in launches] == ["persistent"]


def run(net, steps, inputs=None, **options):
    inputs = {k: v.to(DEVICE) if torch.is_tensor(v) else v for k, v in (inputs or {}).items()}
    with st.backend("triton"):
        out = net.to(DEVICE).run(steps * net.dt, inputs, **options)
    return {key: value.cpu() for key, value in out.items()}


# Every kind of connection and every rule, with one delay and with many.
QUICK = [
    "dense-PairSTDP-one_delay",
    "one_to_one-ExponentialSTDP-one_delay",
    "one_to_one-VogelsSTDP-one_delay",
    "one_to_one-AhmadSTDP-one_delay",
    "one_to_one-VanRossumSTDP-one_delay",
    "all_but_self-PowerLawSTDP-one_delay",
    "sparse-TripletSTDP-one_delay",
    "sliced-PrePostSTDP-delays",
    "unsorted-Eligible-delays",
    "convolution-Eligible-delays",
    "kernel-MultiplicativeSTDP-one_delay",
    "kernel-fixed-delays",
    "dense-shared-one_delay",
]


@pytest.mark.full_but("dense-shared-one_delay-persistent")
@pytest.mark.usefixtures("watched")
@pytest.mark.parametrize(("name", "schedule"), in_turn(PROJECTIONS, QUICK), indirect=["schedule"])
def test_every_connection_delay_and_rule_agrees(name):
    net, spikes = NETWORKS[name](), random_spikes(7, 2, 32, chance=0.05)
    spikes[:5, :, 7] = 1  # The samples meet at the same synapses.
    (link,) = net.projections.values()
    result = agree(net, 7, {"in": spikes})
    assert result["a.spikes"].any()
    if link.rule is not None:
        assert not torch.equal(result[f"projections.{link.name}.weight"], link.weight)


@pytest.mark.full_but("persistent-None-lengths0")
@pytest.mark.usefixtures("watched")
@pytest.mark.parametrize(("group", "lengths"), [(None, [3, 3, 3, 2]), (2, [2] * 5 + [1])])
def test_steps_go_in_groups_with_a_partial_one_at_the_end(launches, schedule, group, lengths):
    spikes = random_spikes(11, 1, 32, chance=0.15) * (1 + torch.rand(32, dtype=F64))
    record = ["in.events", "a.events", "a.count", "b.binned"]
    result = agree(NETWORKS["recurrent"](), 11, {"in": spikes}, record=record, group=group)
    assert result["b.spikes"][:6].any()
    assert_groups(launches, schedule, lengths)


@pytest.mark.full
@pytest.mark.usefixtures("watched")
def test_frozen_rules_keep_their_traces_through_a_group(launches, schedule):
    spikes = random_spikes(8, 2, 32, chance=0.1) * torch.randint(1, 3, (32,))
    result = agree(NETWORKS["frozen_groups"](), 8, {"in": spikes})
    assert result["a.spikes"][:4].any()
    assert_groups(launches, schedule, [3, 3, 2])


@pytest.mark.full_but("19-3-False-expected1")
@pytest.mark.parametrize(
    ("size", "batch", "training", "expected"),
    [
        (19, 3, True, {("persistent", 1)}),
        (19, 3, False, {("persistent", 3)}),
        (19, 54, True, None),
        (1025, 1, False, None),
    ],
)
def test_a_small_network_has_one_kernel_and_a_program_a_sample_unless_it_learns(
    launches, size, batch, training, expected
):
    net = pair(st.LIF(), sources=size, targets=size, rule=st.PairSTDP()).train(training)
    run(net, 1, batch=batch)  # In all it has 2·size neurons.
    if expected:
        assert {each[:2] for each in launches} == expected
    else:
        assert "advance" in {name for name, *_ in launches}


@pytest.mark.full
@pytest.mark.usefixtures("watched")
def test_release_models_graded_synapses_and_filters_have_no_race():
    result = agree(NETWORKS["dynamic"](), 5, {"in": random_spikes(5, 2, 32, chance=0.1)})
    assert result["a.spikes"][:3].any()


@pytest.mark.full_but("grids")
@pytest.mark.usefixtures("watched")
def test_a_group_ends_where_weights_are_normalised(launches, schedule):
    result = agree(NETWORKS["adapting"](), 10, {"in": random_spikes(10, 2, 4, chance=0.5)})
    assert result["a.spikes"][:5].any()
    assert_groups(launches, schedule, [3, 2, 3, 2])


@pytest.mark.full_but("persistent")
@pytest.mark.usefixtures("watched")
def test_variables_are_read_within_a_group():
    record = ["a.v", "a->a.i", "readout.v", "a->a.weight", "a.binned"]
    inputs = {"in": random_spikes(9, 2, 32, chance=0.1)}
    assert agree(NETWORKS["recurrent"](), 9, inputs, record=record, every=4.0)["a->a.i"].any()


@pytest.mark.full_but("persistent-circuit-dtype2-1")
@pytest.mark.usefixtures("watched")
@pytest.mark.parametrize(
    ("name", "dtype", "batch"),
    [("circuit", F64, 2), ("frozen_circuit", F64, 1), ("circuit", torch.float32, 1)],
)
def test_a_circuit_with_every_kind_of_state_agrees(name, dtype, batch):
    net, inputs = NETWORKS[name]().to(dtype), {"in": random_spikes(8, batch, 12)}
    options = {"record": CIRCUIT_RECORD, "initial": {"exc.v": torch.linspace(-70, -54.5, 19)}}
    result = agree(net, 8, inputs, 1e-9 if dtype == F64 else 1e-3, **options)
    assert result["inh.spikes"].any()


@pytest.mark.full_but("persistent")
@pytest.mark.usefixtures("watched")
def test_a_users_neuron_synapse_and_rule_agree():
    record = ["out.bias", "in->out.tag", "in->out.peak"]
    inputs, initial = {"in": random_spikes(7, 2, 3, chance=0.5)}, {"out.v": 1.7 * torch.rand(2, 20)}
    result = agree(NETWORKS["users_modules"](), 7, inputs, record=record, initial=initial)
    assert result["in->out.tag"].any()


@pytest.mark.full_but("persistent")
@pytest.mark.usefixtures("watched")
def test_sums_and_maxima_over_a_population_agree():
    result = agree(NETWORKS["competing"](), 6, {"in": random_spikes(6, 2, 32, chance=0.1)})
    assert 0 < result["a.spikes"].mean() < 0.5


@pytest.mark.full_but("persistent")
@pytest.mark.usefixtures("watched")
def test_spike_times_and_fed_currents_agree():
    net = pair(st.LIF(), weight=0.3 * torch.rand(3, 20), sources=20, targets=3)
    net.inject("out", st.InjectedCurrent(), name="current")
    times = st.SpikeTimes(12 * torch.rand(60), torch.randint(20, (60,)), torch.randint(2, (60,)))
    schedule = st.Schedule(torch.rand(3, 2, 3, dtype=F64).to(DEVICE), hold=3.0, rest=1.0)
    out = run(net, 11, {"in": times, "current": schedule}, record=["in.spikes", "out.v"], every=1)
    schedule.rates = schedule.rates.cpu()
    with st.backend("reference"):
        expected = net.cpu().run(11.0, {"in": times, "current": schedule}, record=out)
    assert_same(out, expected)


@pytest.mark.full
@pytest.mark.usefixtures("schedule")
@pytest.mark.parametrize(
    "name", ["recurrent", pytest.param("convolution-Eligible-delays", marks=pytest.mark.slow)]
)
def test_carried_state_moves_between_all_backends(name):
    net = NETWORKS[name]()
    order = [("reference", 7), ("triton", 2), ("triton", 2), ("cpu", 2), ("triton", 1)]
    pieces = [(k, steps, {"in": 1.5 * random_spikes(steps, 2, 32, 0.06)}) for k, steps in order]
    expected = outcome(net, [("reference", *piece[1:]) for piece in pieces])
    assert expected["a.spikes 2"].any()
    assert_same(outcome(net, pieces), expected)


@pytest.mark.full_but("persistent")
@pytest.mark.usefixtures("watched")
def test_nothing_is_dropped_when_every_neuron_fires_on_every_step():
    net = st.Network().double()
    net.add("a", st.LIF(threshold=-1.0), size=3)
    net.add("b", forgetful(), size=3)
    net.connect("a", "b", weight=1.0, delay=torch.tensor([2.0, 3.0, 5.0]).expand(3, 3))
    out = run(net, 13, record=["a.events", "b.v"], batch=2, every=13.0)
    assert torch.equal(out["a.events"], torch.ones(13, 2, 3).nonzero())
    assert out["b.v"].eq(3).all()


@pytest.mark.usefixtures("schedule")
def test_events_are_collected_over_several_chunks(monkeypatch):
    monkeypatch.setattr("spiketorch_kernels.gpu.network.recorder._EVENT_ROOM", 12)
    spikes = random_spikes(7, 2, 3, chance=0.8)
    out = run(pair(st.LIF(), sources=3), 7, {"in": spikes}, record=["in.events"])
    assert torch.equal(out["in.events"], spikes.nonzero())


@pytest.mark.usefixtures("schedule")
def test_no_samples_and_no_steps_are_harmless():
    net = NETWORKS["circuit"]()
    for steps, batch in [(0, 2), (2, 0)]:
        agree(
            net, steps, {"in": random_spikes(steps, batch, 12)}, record=["exc.events", "exc.theta"]
        )


def test_a_slow_decay_survives_float32():
    net = st.Network()
    net.add("cell", st.HomeostaticLIF(theta=1.0, tau_theta=1e8), size=1)
    run(net, 30)
    assert net.populations["cell"].neuron.theta == torch.tensor(math.exp(-30 / 1e8)) < 1


@pytest.fixture
def wide(monkeypatch):
    """Many draws cost the interpreter no more than few."""
    set_block(monkeypatch, 4096)


def correlation(a, b):
    return torch.stack([a.flatten(), b.flatten()]).corrcoef()[0, 1].abs()


@pytest.mark.full_but("dtype0")
@pytest.mark.usefixtures("wide")
@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_poisson_sources_fire_independently_at_their_rates(dtype):
    net = st.Network(dt=0.5).to(dtype)
    for name in "ab":
        net.add(name, st.Poisson(), size=4000)
    rates = torch.tensor([0.0, 100.0, 1000.0, 2000.0]).repeat(1000)
    out = run(net, 10, {"a": rates, "b": rates}, record=["a.spikes", "b.spikes"], batch=2)
    a, b = (out[f"{name}.spikes"].unflatten(2, (-1, 4)) for name in "ab")
    assert a.mean((0, 1, 2)).tolist() == pytest.approx([0, 0.05, 0.5, 1], rel=0.1, abs=0)
    for other in (b, *(a.roll(1, axis) for axis in range(3))):
        assert correlation(a[..., 2], other[..., 2]) < 0.04


@pytest.mark.full_but("2.0")
@pytest.mark.usefixtures("wide")
@pytest.mark.parametrize("mean", [0.1, 2.0, 64.0])
def test_a_background_draws_poisson_counts(mean):
    net = st.Network()
    net.add("cells", forgetful(), size=4000)
    net.inject("cells", st.PoissonBackground(1000 * mean, weight=1.0))
    counts = run(net, 4, record=["cells.v"])["cells.v"].flatten()
    values = torch.arange(200.0)
    expected = torch.distributions.Poisson(mean).log_prob(values).exp().cumsum(0)
    # The Kolmogorov-Smirnov bound for 16,000 draws at p = 0.0001.
    assert ((counts[:, None] <= values).float().mean(0) - expected).abs().max() < 0.018


@pytest.mark.usefixtures("wide")
def test_a_neuron_and_a_rule_may_draw_random_numbers():
    net = pair(Softmax(), weight=0.0, sources=2, targets=4000, rule=Jittery())
    out = run(net, 3, {"in": pulses(3, 1, size=2)}, record=["out.noise", "in->out.x"])
    moments = [out["out.noise"].pow(k).mean().item() for k in (1, 2, 4)]
    assert moments == pytest.approx([0, 1, 3], abs=0.04, rel=0.1)
    weight = net.projections["in->out"].weight.cpu()
    assert (weight.flatten().sort().values - torch.linspace(0, 1, 8000)).abs().max() < 0.025
    assert correlation(*weight.T) < 0.06
    assert len(torch.cat([out["in->out.x"][-1, 0], weight[0]]).unique()) == 4


def test_randomness_follows_the_seed_however_a_run_is_cut():
    net = st.Network()
    net.add("in", st.Poisson(), size=40)

    def spikes(*pieces, **options):
        with st.carry(net):
            runs = [run(net, k, {"in": 500.0}, record=["in.spikes"], **options) for k in pieces]
        return torch.cat([out["in.spikes"] for out in runs])

    torch.manual_seed(1)
    first, second = spikes(4), spikes(4)
    assert not torch.equal(first, second)
    torch.manual_seed(1)
    assert torch.equal(spikes(1, 3), first)
    assert torch.equal(spikes(4, generator=torch.Generator(DEVICE).manual_seed(1)), first)
    assert torch.equal(spikes(4), second)


def test_a_nan_is_reported_by_name():
    class Broken(st.Rule):
        def on_pre(self, state):
            return {"w": torch.sqrt(-state.w)}

    class Rooted(st.LI):
        def integrate(self, state, current, conductance):
            return {"v": torch.sqrt(state.v - 1)}

    with pytest.raises(FloatingPointError, match=r"in->out\.weight became NaN"):
        run(pair(st.LIF(), rule=Broken()), 2, {"in": pulses(2, 0)})
    with pytest.raises(FloatingPointError, match=r"out\.v became NaN"):
        run(pair(Rooted()), 2)


@pytest.fixture
def hears_ctrl_c():
    """A process that was started in the background ignores it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.full_but("persistent")
@pytest.mark.usefixtures("hears_ctrl_c", "schedule")
def test_ctrl_c_between_two_launches_leaves_whole_steps_and_keeps_what_was_learned(monkeypatch):
    bind = kernel.Kernel.bind

    def interrupted(*arguments):
        launch = bind(*arguments)
        return lambda *x, stream: (launch(*x, stream=stream), signal.raise_signal(signal.SIGINT))

    net = pair(st.HomeostaticLIF(threshold=0.1, tau_theta=9.0), weight=0.5, rule=st.PairSTDP())
    spikes = torch.ones(1000, 1, 1, dtype=F64)
    untouched = outcome(net, [("reference", 8, {"in": spikes[:8]})])
    monkeypatch.setattr(kernel.Kernel, "bind", interrupted)
    monkeypatch.setattr(persistent, "FIRST_CHUNK_STEPS", 8)
    with st.carry(net) as state:
        with pytest.raises(KeyboardInterrupt):
            run(net, 1000, {"in": spikes})
        left = net.cpu().state_dict() | state.state_dict()["modules"][""]
    left = {key: value.cpu() if torch.is_tensor(value) else value for key, value in left.items()}
    assert_same(left, {key: untouched[key] for key in left})


@interpreted
@pytest.mark.parametrize("schedule", ["grids"], indirect=True)
@pytest.mark.usefixtures("watched")
def test_the_watcher_notices_a_race(monkeypatch):
    def racy(spike, _released):
        spike._code.add(f"""
            address = {spike._code.own.inbox} + head * batch * {spike._code.post.size} + i
            tl.store(address, tl.load(address, mask=present) + w, mask=present)
        """)

    monkeypatch.setattr(projections._Spike, "_deliver", racy)
    monkeypatch.setattr("spiketorch_kernels.network.analysis._LONGEST_GROUP", 1)
    with pytest.raises(AssertionError, match="reads another thread's store"):
        run(pair(st.LIF(), sources=2), 2, {"in": pulses(2, 0, size=2)})


@interpreted
@pytest.mark.parametrize("schedule", ["persistent"], indirect=True)
@pytest.mark.usefixtures("watched")
def test_the_watcher_notices_a_missing_barrier(monkeypatch):
    monkeypatch.setattr(interpreter.InterpreterBuilder, "create_barrier", lambda _: None)
    with pytest.raises(AssertionError, match="persistent mixes atomics"):
        run(pair(st.LIF()), 3, {"in": pulses(3, 0)})


@interpreted
@pytest.mark.parametrize("schedule", ["grids"], indirect=True)
@pytest.mark.parametrize("name", ["respond", "normalize"])
def test_neighbouring_threads_read_neighbouring_weights(monkeypatch, schedule, name):
    """A warp's load fetches sectors of 32 bytes. Along a column it would use an eighth of each."""
    parts = {"rule": st.PairSTDP(), "normalize": st.Normalize(1.0, every=5.0)}
    net = pair(st.LIF(threshold=-1.0), sources=24, targets=16, **parts).float()
    weight, sectors = net.projections["in->out"].weight, []
    load, launch = interpreter.InterpreterBuilder.create_masked_load, interpreter.GridExecutor

    def loading(builder, pointers, mask, *rest):
        at = pointers.data.astype("int64") - weight.data_ptr()
        is_weight = mask.data.astype(bool) & (at >= 0) & (at < weight.nbytes)
        if running[-1] == name and is_weight.any():
            warps = zip(at.reshape(-1, 32), is_weight.reshape(-1, 32), strict=True)
            sectors.extend(len(set(each[kept] // 32)) for each, kept in warps)
        return load(builder, pointers, mask, *rest)

    running, call = [], launch.__call__
    monkeypatch.setattr(interpreter.InterpreterBuilder, "create_masked_load", loading)
    monkeypatch.setattr(
        launch, "__call__", lambda self, *x: (running.append(self.fn.__name__), call(self, *x))
    )
    run(net, 1)
    assert sum(sectors) == {"respond": 1, "normalize": 2}[name] * weight.nbytes // 32


class Taped:
    """Stands in for a CUDA graph: it has the launches' arguments as they were at the capture."""

    def __init__(self, monkeypatch, fault=None):
        self.captures, self.replays, self._fault, self._is_capturing = 0, 0, fault, False
        bind = kernel.Kernel.bind

        def binding(*arguments):
            launch = bind(*arguments)

            def queue(*varying, stream):
                bound = partial(launch, *varying, stream=stream)
                return self._tape.append(bound) if self._is_capturing else bound()

            return queue

        monkeypatch.setattr(kernel.Kernel, "bind", binding)
        monkeypatch.setattr(grids, "GRAPH_GROUPS", 2)
        monkeypatch.setattr(graphs, "_exist_on", lambda _: True)
        monkeypatch.setattr(graphs, "_has_failed", False)
        monkeypatch.setattr(graphs, "capture", self._capture)

    def _capture(self, launch):
        self._tape, self._is_capturing = [], True
        self.captures += 1
        launch()
        self._is_capturing = False
        if self._fault == "raises":
            raise RuntimeError("operation not permitted when stream is capturing")
        return self

    def replay(self):
        self.replays += 1
        for launch in self._tape * {"is empty": 0, "runs twice": 2}.get(self._fault, 1):
            launch()


def replayable():
    """Its stretches between normalisations are odd, and it is fed and recorded in every way."""
    parts = {"rule": st.PairSTDP(), "normalize": st.Normalize(1.5, every=7.0)}
    net = pair(st.LIF(threshold=0.5), weight=torch.rand(2, 3), sources=3, targets=2, **parts)
    times = st.SpikeTimes(20 * torch.rand(25), torch.randint(3, (25,)))
    return net, 20, {"in": times}


@interpreted
@pytest.mark.parametrize("schedule", ["grids"], indirect=True)
def test_one_graph_serves_all_chunks_of_a_run(monkeypatch, schedule):
    taped = Taped(monkeypatch)
    monkeypatch.setattr("spiketorch_kernels.gpu.network.simulation._CHUNK_SECONDS", 1e6)
    assert agree(*replayable(), record=["out.v", "out.events"])["out.spikes"][10:].any()
    assert (taped.captures, taped.replays) == (1, 9)


@pytest.mark.full_but("is empty-did not take-grids")
@interpreted
@pytest.mark.parametrize("schedule", ["grids"], indirect=True)
@pytest.mark.parametrize(
    ("fault", "cause"),
    [("raises", "not permitted"), ("is empty", "did not take"), ("runs twice", "did not take")],
)
def test_a_graph_that_fails_gives_way_to_plain_launches(monkeypatch, schedule, fault, cause):
    taped = Taped(monkeypatch, fault)
    net, _, inputs = replayable()
    with pytest.warns(RuntimeWarning, match=f"CUDA graph.*{cause}") as warned:
        agree(net, 20, inputs)
    assert sum("CUDA graph" in str(each.message) for each in warned) == taped.captures == 1
