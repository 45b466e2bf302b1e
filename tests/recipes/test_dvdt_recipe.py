import copy
import functools
import json
import math

import pytest
import torch
from scipy.integrate import solve_ivp
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import spiketorch as st
from spiketorch import cli
from spiketorch import experiment as ex
from spiketorch.models import DvdtCircuit, SlowCurrentCircuit
from spiketorch.recipes import dvdt
from spiketorch.recipes.dvdt import acceptance, cells, lesson, lif, phi, single, window
from spiketorch.recipes.dvdt.report import Report

SEEDS = range(3)


@pytest.fixture(autouse=True)
def one_thread():
    torch.set_num_threads(1)


@pytest.fixture
def reference():
    with st.backend("reference"):
        yield


def failed(checks):
    return [check.name for check in checks if not check.passed]


def test_a_run_of_the_short_protocols_passes_its_checks(tmp_path):
    flags = ["--protocols", "signals", "silent", "--backend", "reference", "--no-tensorboard"]
    assert cli.main(["dvdt", *flags, "--out", str(tmp_path)]) == 0
    checks = json.loads((tmp_path / "result.json").read_text())["checks"]
    assert [check["passed"] for check in checks] == [True] * 13
    assert {path.stem for path in tmp_path.glob("*.png")} == {"signals", "silent"}


@pytest.mark.usefixtures("reference")
def test_the_signals_checks_fail_for_a_longer_boost_and_a_gate_that_never_closes(monkeypatch):
    rule, synapse = st.VoltageChange, st.GatedCurrent
    monkeypatch.setattr(st, "VoltageChange", functools.partial(rule, tau_boost=105.0))
    monkeypatch.setattr(st, "GatedCurrent", lambda tau, **_: synapse(tau, gate=-math.inf))
    assert failed(acceptance.signals(dvdt.run_protocol("signals", dvdt.Config()))) == [
        "boost: ms of doubled positive updates",
        "phi: ms of current below the gate",
        "phi: current below the gate after 5 ms",
    ]


@pytest.mark.usefixtures("reference")
def test_the_least_weight_found_by_simulation_is_the_closed_form():
    for name, cell in cells.LIF_CELLS.items():
        found = cells.least_weight(Report(), cell)
        assert 0 <= found - cell.least_weight() < 0.0011
        assert found == pytest.approx(acceptance.PUBLISHED_LEAST_WEIGHTS[name], rel=0.01)


def test_the_window_is_the_slope_around_spikes_and_a_mirrored_one_fails():
    shape = torch.where(window.LAGS > 0, -1.5, 1.0) * torch.exp(-window.LAGS.abs() / 5)
    slope, spikes = torch.zeros(2, 200, 2)
    for step, neuron in ((30, 0), (120, 1)):
        slope[step + window.LAGS, neuron], spikes[step, neuron] = shape, 1
    spikes[[3, 195], 0] = 1  # too near the ends to count
    curve = window.by_lag(slope, spikes)
    assert torch.equal(curve, shape)
    assert window.shape(curve)["area_ratio"] == pytest.approx(1.5 * math.exp(-0.2), rel=0.01)
    assert failed(acceptance.window_shape("", curve, is_filtered=True)) == []
    assert len(failed(acceptance.window_shape("", curve.flip(0), is_filtered=True))) == 2
    assert len(failed(acceptance.window_shape("", curve, is_filtered=False))) == 1


def test_guidance_leads_each_cells_own_diagonal_and_students_see_the_other():
    guide = phi.guidance(200.0)["guide"]
    spikes = sorted(zip(guide.times.tolist(), guide.neurons.tolist(), strict=True))
    assert spikes == [(5 + 50 * k, 2 * (k % 2) + i) for k in range(4) for i in range(2)]
    for first, lag in ((0, 0.0), (1, 10.0)):
        shown = lesson.stimulus(100_000.0, first=first, lag=lag)
        assert shown.neurons[shown.times == 10 + lag].tolist() == lesson.DIAGONALS[first].tolist()
        assert len(shown.times) - 5 * 2000 == pytest.approx(2500, abs=200)


def test_a_burst_is_volleys_of_one_diagonal_at_200_hz_that_end_with_the_run(monkeypatch):
    monkeypatch.setattr(lesson, "NOISE_HZ", 0.0)
    shown = lesson.stimulus(82.0, period=65, burst=3)
    assert shown.times.unique().tolist() == [10, 15, 20, 75, 80]
    assert shown.neurons.view(5, 5).tolist() == lesson.DIAGONALS[[0, 0, 0, 1, 1]].tolist()


def test_a_cell_has_chosen_if_nine_in_ten_of_its_late_spikes_follow_one_diagonal():
    counts = [(10, 1), (1, 10), (9, 1), (9, 0), (0, 0)]
    fired = [(20 + 130 * k, 4) for k in range(50)]  # before the scored span
    for cell, pair in enumerate(counts):
        fired += [(13_020 + 130 * k + 65 * d, cell) for d in (0, 1) for k in range(pair[d])]
    events = torch.tensor([[step, 0, cell] for step, cell in fired])
    layer = lesson.Layer(torch.zeros(1, 5, 25), 1.0, 1.0, events, 0, period=65)
    assert lif.choices(layer, 20_000.0) == [0, 1, "both", "silent", "silent"]


@pytest.mark.full
def test_bursts_make_competing_cells_specialise_and_unopposed_ones_take_both():
    torch.manual_seed(0)
    found = {2.0: [], 0.0: []}
    for start in (lif.low_weights() for _ in range(4)):
        for drive, chosen in found.items():
            net = lif.circuit(start, drive=drive)
            layer = lesson.teach(Report(), None, net, 120_000.0, burst=lif.BURST)["cells"]
            chosen += lif.choices(layer, 120_000.0)
    assert found[2.0].count(0) + found[2.0].count(1) >= 12
    assert set(found[0.0]) == {"both"}


@pytest.mark.full
def test_a_random_source_gains_the_rise_of_the_smoothed_voltage_and_gives_it_back():
    torch.manual_seed(0)
    v, changes, spikes = single.record(Report(), None, 0.25, single.trains(is_timed=False))
    u = [v[0].mean()]
    for step in v[1:].mean(1):  # It almost never fires at this weight, so v needs no cap.
        u.append(u[-1] + (step - u[-1]) * -math.expm1(-1 / 5))
    # In order "before", an arrival reads the slope of the step before it.
    rise, net_rise = u[single.PHI_ON.stop - 2] - u[single.PHI_ON.start - 2], u[-2] - u[0]
    gain = single.LEARNING_RATE * single.RATES["source"] / 1000
    found = single.score(single.tally(changes, spikes))
    for part, expected in {"on": rise, "off": net_rise - rise}.items():
        mean, in_se = found[f"change_phi_{part}"], found[f"change_phi_{part}_in_se"]
        assert mean == pytest.approx(gain * float(expected), abs=3 * mean / in_se)
    assert found["change_phi_off_in_se"] < -4


@pytest.mark.parametrize("first", [0, 1])
def test_preference_counts_test_spikes_by_the_diagonal_that_the_layer_saw(first):
    weights = torch.zeros(5, 25).scatter(1, lesson.DIAGONALS[(lesson.OWN + first) % 2], 2.0)
    # Cell 3 is right only before the test, and cell 4 is not guided.
    fired = [(65, 3), (115, 0), (115, 1), (115, 3), (165, 2), (165, 4)]
    events = torch.tensor([[step, 0, cell] for step, cell in fired])
    found = phi.preference(lesson.Layer(weights[None], 1.0, 2.0, events, first), 100.0, 100.0)
    assert (found["own_weight"], found["other_weight"]) == (1, 0)
    assert (found["cells_preferring_own"], found["spikes_after_own"]) == (3, 0.75)


@pytest.mark.usefixtures("reference")
@pytest.mark.parametrize(("circuit", "spare"), [(DvdtCircuit, 1.139), (SlowCurrentCircuit, 1.1)])
def test_five_inputs_at_the_greatest_weight_just_fire_a_cell(circuit, spare):
    net = circuit(torch.tensor([[0.997], [1.003]]).expand(2, 5) * circuit.W_MAX / spare).eval()
    net.projections["cells_inh->cells"].weight.zero_()
    out = net.run(60.0, {"cells_input": st.SpikeTimes([0.0] * 5, range(5))}, record=["cells.count"])
    assert out["cells.count"].tolist() == [[0, 1]]


@pytest.mark.usefixtures("reference")
@pytest.mark.parametrize("circuit", [DvdtCircuit, SlowCurrentCircuit])
def test_a_circuit_is_copied_and_reloaded_and_keeps_its_weights_in_eval(circuit):
    net = circuit(torch.rand(2, 9), students=torch.rand(2, 9))
    twin, loaded = copy.deepcopy(net), circuit(torch.zeros(2, 9), students=torch.zeros(2, 9))
    loaded.load_state_dict(net.state_dict())
    frozen, start = copy.deepcopy(net).eval(), net.projections["students_input->students"].weight
    start = start.clone()
    inputs = dict.fromkeys(("cells_input", "students_input"), torch.ones(8, 1, 9))
    ends = []
    for each in (net, twin, loaded, frozen):
        each.run(8.0, inputs)
        ends.append(each.projections["students_input->students"].weight)
    assert [torch.equal(end, ends[0]) for end in ends] == [True, True, True, False]
    assert torch.equal(ends[-1], start)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: DvdtCircuit(torch.rand(5)), r"\[cells, inputs\]"),
        (lambda: DvdtCircuit(torch.full((2, 2), 1.5)), "from 0 to 1"),
        (lambda: DvdtCircuit(torch.rand(2, 2), rule="hebb"), "rule must be"),
        (lambda: DvdtCircuit(torch.rand(2, 2), rule="stdp", students=torch.rand(2, 2)), "no boost"),
        (lambda: DvdtCircuit(torch.ones(2, 2), w_max=0.6), "from 0 to 0.6"),
        (lambda: DvdtCircuit(torch.zeros(2, 2), w_max=0.0), "w_max must be positive"),
        (lambda: DvdtCircuit(torch.zeros(2, 2), drive=-1.0), "drive must be"),
        (lambda: SlowCurrentCircuit(torch.full((2, 2), math.nan)), "from 0 to"),
        (
            lambda: SlowCurrentCircuit(torch.rand(2, 2), students=torch.rand(3, 2)),
            "one student for each",
        ),
        (lambda: SlowCurrentCircuit(torch.rand(2, 2), order="during"), "order must be"),
    ],
)
def test_a_bad_circuit_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--protocols", "--protocols needs"),
        ("--neurons 10", "--neurons must be at least"),
        ("--duration 15", "--duration is in ms"),
        ("--duration nan", "--duration must be"),
    ],
)
def test_bad_flags_are_refused_before_anything_is_written(flags, message, tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        cli.main(["dvdt", "--out", str(tmp_path / "run"), *flags.split()])
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_the_default_run_and_its_files(tmp_path):
    assert cli.main(["dvdt", "--out", str(tmp_path)]) == 0
    result = json.loads((tmp_path / "result.json").read_text())
    assert (result["backend"], len(result["checks"])) == ("cpu", 51)
    assert [check["name"] for check in result["checks"] if not check["passed"]] == []
    assert {stage["dead"] for stage in result["stages"].values()} == {False}
    drawn = {path.stem for path in tmp_path.glob("*.png")}
    assert drawn == set(dvdt.Config().protocols) - {"neurons"}
    assert result["metrics"]["students-long"]["spikes_after_own_alone"] > 0.9

    net = SlowCurrentCircuit(torch.zeros(5, 25))
    net.load_state_dict(ex.load_checkpoint(tmp_path)["state"]["teachers"])
    again = phi.preference(lesson.teach(Report(), None, net, 5000.0)["cells"], 0.0, 5000.0)
    assert again["spikes_after_own"] > 0.9
    curve = EventAccumulator(str(tmp_path / "diagonals-after")).Reload()
    assert curve.Scalars("weights/cells_first")[-1].value > 0.9 * lif.W_MAX  # in nA

    alone = dvdt.run_protocol("teachers", dvdt.Config()).metrics["teachers"]
    assert alone["answers"] == result["metrics"]["teachers"]["answers"]


@functools.cache
def report_of(protocol, seed):
    with st.backend("cpu"):
        report = dvdt.run_protocol(protocol, dvdt.Config(seed=seed, neurons=300))
    report.figures.clear()  # They hold the recordings.
    return report


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_every_acceptance_check_on_several_seeds(seed):
    groups = acceptance.BY_PROTOCOL.items()
    checks = [check for protocol, judge in groups for check in judge(report_of(protocol, seed))]
    assert (len(checks), failed(checks)) == (51, [])


@pytest.mark.slow
@pytest.mark.xfail(strict=True, raises=AssertionError, reason="both diagonals reach w_max")
def test_students_keep_their_diagonal_at_the_one_layers_learning_rate():
    runs = [report_of("students", seed).metrics["students-fast"] for seed in SEEDS]
    assert min(run["cells_preferring_own_alone"] for run in runs) >= 3


@pytest.mark.slow
def test_with_no_phi_about_half_of_the_single_cells_changes_are_positive():
    inputs = single.trains(is_timed=True)
    with_phi, without = (
        single.score(single.tally(*single.record(Report(), None, weight, inputs)[1:]))
        for weight in (0.5, 0.0)
    )
    assert with_phi["positive_under_phi"] > 0.9
    assert 0.4 < without["positive_under_phi"] < 0.6


@pytest.mark.slow
def test_the_hodgkin_huxley_rate_is_that_of_an_adaptive_solver():
    def change(_, state):
        v, n, m, h = state
        exp = math.exp
        return [
            10 - 36 * n**4 * (v + 12) - 120 * m**3 * h * (v - 120) - 0.3 * (v - 10.6),
            0.01 * (10 - v) / (exp(1 - v / 10) - 1) * (1 - n) - 0.125 * exp(-v / 80) * n,
            0.1 * (25 - v) / (exp(2.5 - v / 10) - 1) * (1 - m) - 4 * exp(-v / 18) * m,
            0.07 * exp(-v / 20) * (1 - h) - h / (exp(3 - v / 10) + 1),
        ]

    start, crossing = [0, 0.318, 0.053, 0.596], lambda _, state: state[0] - 50
    times = solve_ivp(change, (0, 120), start, "LSODA", events=crossing, rtol=1e-8).t_events[0]
    expected = 1000 / (times[-1] - times[-3])  # It crosses twice in a spike.
    found = report_of("neurons", 0).metrics["neurons"]
    assert found["hodgkin_huxley_hz"] == pytest.approx(expected, abs=0.1)
