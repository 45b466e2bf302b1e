import json
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import spiketorch as st
from spiketorch import cli
from spiketorch import experiment as ex
from spiketorch.data import Split
from spiketorch.recipes.bayesian_wta import acceptance, bars, line, mnist
from spiketorch.recipes.bayesian_wta import training as shared
from spiketorch.recipes.bayesian_wta.config import DEFAULTS, Config

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")  # as a fall-back would give


@pytest.fixture(autouse=True)
def one_thread():
    torch.set_num_threads(1)


def failed(checks):
    return [check.name for check in checks if not check.passed]


def run(folder, flags):
    """The metrics, the checks and the names of the figures."""
    assert cli.main(["bayesian-wta", *flags.split(), "--out", str(folder)]) == 0
    result = json.loads((folder / "result.json").read_text())
    assert result["backend"] == "cpu"
    checks = [ex.Check(**check) for check in result["checks"]]
    return result["metrics"], checks, {path.stem for path in folder.glob("*.png")}


def test_the_thesiss_reference_is_not_the_posterior():
    case_5 = torch.tensor([1.1 * 3.8 / 30, 2.7 * 5.4 / 30, 1.1 * 3.8 / 30, 0.3 * 3.0 * 0.9])
    assert_close(line.reference(cued=True)[4].float(), case_5 / case_5.sum())
    assert line.posterior(cued=True)[4, 1] == pytest.approx(0.9996, abs=5e-5)
    half, quarter = torch.tensor([0.5, 0.5, 0]), torch.tensor([0.25, 0.25, 0.5])
    assert line.divergence(half, quarter) == pytest.approx(0.6931, abs=1e-4)


def test_the_kernel_the_sampler_and_exact_bayes():
    with st.backend("reference"):
        checks = acceptance.kernel("cpu") + acceptance.sampler("cpu")
        checks += acceptance.exact_bayes("cpu")
    assert (len(checks), failed(checks)) == (11, [])


def test_exact_bayes_fails_for_wrong_weights(monkeypatch):
    right = st.models.BayesianWTA.set_probabilities
    monkeypatch.setattr(
        st.models.BayesianWTA, "set_probabilities", lambda net, p, q: right(net, p**1.01, q)
    )
    with st.backend("reference"):
        assert failed(acceptance.exact_bayes("cpu")) == ["exact Bayes: error against the posterior"]


@pytest.mark.full
def test_published_inference():
    found = line.infer(line.ideal_network(4.0, "cpu"), DEFAULTS[5])
    assert found.backend == "cpu"
    assert 0.008 < found.kl < 0.013
    assert found.kl_posterior == pytest.approx(0.34, abs=0.02)


def test_a_short_run_infers_the_class_that_pixels_and_prior_agree_on(tmp_path):
    flags = ["--experiment", "6", "--duration", "100", "--backend", "reference", "--no-tensorboard"]
    assert cli.main(["bayesian-wta", *flags, "--out", str(tmp_path)]) == 0
    shares = json.loads((tmp_path / "result.json").read_text())["metrics"]["shares"]
    assert all(case[1] > 0.8 for case in shares[:4])
    assert (tmp_path / "shares.png").is_file()


def test_stimuli_have_the_stated_width_mask_and_noise(monkeypatch):
    assert shared.noisy(torch.zeros(50_000, dtype=torch.bool)).sum() == pytest.approx(5000, abs=250)
    cues = shared.unreliable(torch.ones(60_000, dtype=torch.long), 4)
    assert_close(cues.bincount() / 60_000, line.PRIOR[1].float(), atol=0.005, rtol=0)
    assert not bars.rotated_bars(torch.zeros(100), 29)[:, [0, 28, -1]].any()
    monkeypatch.setattr(shared, "FLIP", 0.0)
    flat, upright = bars.rotated_bars(torch.tensor([0.0, 90.0]), 29).view(2, 29, 29)
    assert flat.any(1).nonzero().flatten().tolist() == list(range(11, 18))
    assert torch.equal(flat.T, upright)
    row, column = bars.straight_bars(torch.arange(2), torch.tensor([12, 0]), 35).view(2, 35, 35)
    assert (row.all(1).sum(), column.all(0).sum(), row.sum()) == (7, 4, 7 * 35)


def test_sectors_pass_when_even_and_fail_for_one_winner_for_noise_and_for_silence():
    even = 40.0 * torch.eye(10).repeat_interleave(18, 0)[:, None]
    assert bars.score(even).items() >= {"fair_sectors": 10, "winner_changes": 10}.items()
    assert failed(acceptance.judge_sectors(bars.score(even))) == []
    for faulty in (even[:1].expand(180, 1, 10), torch.rand(180, 1, 10), 0 * even):
        assert failed(acceptance.judge_sectors(bars.score(faulty)))
    assert bars.score(even * (torch.arange(180) % 2)[:, None, None])["winner_changes"] == 10
    assert bars.score(0 * even)["winning_neurons"] == 0
    assert bars.score(torch.cat([even, even], 1))["serving_both"] == 10


def test_two_of_three_seeds_must_meet_all_criteria_at_once():
    def judge(score):
        return [ex.Check.at_least(key, value, 1) for key, value in score.items()]

    good, no_a, no_b = {"a": 1, "b": 1}, {"a": 0, "b": 1}, {"a": 1, "b": 0}
    assert failed(acceptance.by_majority("x", [good, good, no_a], judge)) == []
    assert failed(acceptance.by_majority("x", [good, no_a, no_b], judge)) == [
        "x: seeds that meet all of these"
    ]
    assert "x: a" in failed(acceptance.by_majority("x", [good, no_a, no_a], judge))


def test_logging_changes_no_weight(tmp_path):
    settings, weights = replace(DEFAULTS[7], train_samples=4, hold=10.0), []
    for board in (ex.Board(), ex.Board(tmp_path)):
        torch.manual_seed(0)
        net = shared.build(settings, line.PIXELS, "cpu")
        with st.backend("reference"):
            shared.train(net, settings, Split(line.INSIDE, torch.arange(4)), board, classes=4)
        board.close()
        weights.append(net.input_weight)
    assert torch.equal(*weights)
    assert weights[0].ne(2).any()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--experiment 8", "mnist"),
        ("--experiment 5 --neurons 3", "--neurons does nothing in experiment 5"),
        ("--dataset mnist", "use --experiment mnist"),
        ("--prior-neurons 7", "must be even"),
        ("--input-rate 2000", "at most 1000 Hz"),
        ("--learning-rate nan", "--learning-rate must be"),
        ("--tau-decay 1", "--tau-decay must be above"),
        ("--hold 0.5", "whole numbers of ms"),
        ("--w-min nan", "--w-min must be below"),
    ],
)
def test_a_mistake_gets_a_message_and_leaves_nothing(flags, message, tmp_path, capsys):
    try:
        status = cli.main(["bayesian-wta", *flags.split(), "--out", str(tmp_path)])
    except SystemExit as stop:
        status = stop.code
    assert status in (1, 2)
    assert message in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("experiment", DEFAULTS)
def test_spelling_out_a_config_changes_no_setting(experiment):
    config = Config(experiment=experiment, input_rate=33.0)
    assert config.resolved().settings() == replace(DEFAULTS[experiment], input_rate=33.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "count", "figures"),
    [
        ("--experiment 1 --train-samples 1500", 5, {"weights", "responses", "training"}),
        ("--experiment 2 --train-samples 1500", 5, {"weights", "responses", "training", "cross"}),
        ("--experiment 3 --train-samples 1500", 5, {"weights", "responses", "training"}),
        ("--train-samples 1500", 8, {"weights", "responses", "training", "cross"}),
        ("--experiment 5", 18, {"shares"}),
        ("--experiment 6", 1, {"shares"}),
        ("--experiment 7 --train-samples 1500", 15, {"shares", "weights"}),
    ],
)
def test_every_acceptance_check(flags, count, figures, tmp_path):
    _, checks, drawn = run(tmp_path, flags)
    assert (len(checks), failed(checks), drawn) == (count, [], figures)


@pytest.mark.slow
@pytest.mark.parametrize("experiment", [2, 3, 4, 7])
def test_the_checks_fail_without_learning(experiment, tmp_path):
    flags = f"--experiment {experiment} --learning-rate 0 --train-samples 10 --seeds 1"
    checks = run(tmp_path, f"{flags} --no-tensorboard")[1]
    summaries = [check for check in checks if check.name.endswith("all of these")]
    assert summaries
    assert not any(check.passed for check in summaries)


@pytest.mark.slow
def test_window_inhibition_learns_bands_and_its_checkpoint_scores_again(tmp_path):
    metrics = run(tmp_path, "--experiment 2 --train-samples 1500 --seeds 1")[0]
    net = shared.build(DEFAULTS[2], 29 * 29, "cpu").eval()
    net.load_state_dict(ex.load_checkpoint(tmp_path)["state"]["model"])
    for found in (metrics, bars.score(bars.scan(net, DEFAULTS[2])[0])):
        assert (found["winning_neurons"], found["serving_both"], found["rate_hz"]) == (10, 0, 200)
        assert found["winner_share"] > 0.9


@pytest.mark.slow
def test_the_search_finds_the_published_input_rates(tmp_path):
    metrics, _, drawn = run(tmp_path, "--experiment 5 --search --repeats 2")
    slow, _, _, fast, _, best = metrics["search"]
    assert slow["input_rate"] == pytest.approx(42, abs=4)
    assert fast["input_rate"] == pytest.approx(88, abs=8)
    assert best["kl"] < 0.012
    assert "search" in drawn


@pytest.mark.slow
def test_digits_cluster_far_better_than_under_random_weights(tmp_path):
    metrics, checks, drawn = run(tmp_path, "--experiment mnist")
    assert (len(checks), failed(checks)) == (2, [])
    assert metrics["accuracy"] > 0.77
    assert metrics["accuracy_vote_untrained"] < 0.15
    assert drawn == {"confusion", "weights", "weights-over-training"}


@pytest.mark.slow
def test_test_labels_shape_nothing(tmp_path):
    config = Config(experiment="mnist", neurons=20, train_samples=300, tensorboard=False)
    data, states = config.load_data(), []
    for index, labels in enumerate((data.test.labels, data.test.labels.roll(1))):
        with ex.Run("bayesian-wta", replace(config, out=tmp_path / str(index))) as folder:
            mnist.experiment(config, folder, replace(data, test=Split(data.test.inputs, labels)))
        state = ex.load_checkpoint(folder.folder)["state"]
        states.append([state["model"]["projections.inputs->cells.weight"], state["neuron_labels"]])
    assert_close(*states, atol=0, rtol=0)
