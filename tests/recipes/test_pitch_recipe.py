import json
import math

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from spiketorch import cli
from spiketorch import experiment as ex
from spiketorch.recipes import pitch
from spiketorch.recipes.pitch import checks, scoring


@pytest.fixture(autouse=True)
def one_thread():
    torch.set_num_threads(1)


def failed(result):
    return [check["name"] for check in result["checks"] if not check["passed"]]


def test_information_of_cells_that_answer_to_one_two_all_and_no_pitches():
    rates = torch.full((4, 21, 4), 0.5)
    rates[:, 7, 0] = rates[:, 7:9, 1] = rates[:, :, 2] = 0.51
    expected = [math.log2(21), math.log2(21 / 2), 0, 0]
    assert scoring.information(rates).amax(0).tolist() == pytest.approx(expected)
    assert scoring.information(rates)[:, 0].argmax() == 7


def test_decoding_is_by_correlation_so_gain_and_offset_do_not_matter():
    references = torch.rand(21, 50) * torch.rand(21, 1) + 5 * torch.rand(21, 1)
    assert torch.equal(
        scoring.decode(3 * references.flip(0) + 2, references), pitch.PITCHES.flip(0)
    )


def test_tones_without_a_fundamental_leave_its_fibres_silent():
    sounds = pitch.probe_sounds(500)
    fibres = (499 * (pitch.PITCHES / 125).log() / math.log(160)).round().long()
    at_the_pitch = {name: rates[range(21), fibres] for name, rates in sounds.items()}
    assert all(at_the_pitch[name].min() > 0.02 for name in ("steep", "flat", "irn"))
    assert all(at_the_pitch[name].max() < 1e-3 for name in ("steep_mf", "flat_mf"))


def test_a_small_run_passes_every_check_and_saves_layers_that_score_again(tmp_path):
    flags = ["--fibres", "500", "--seeds", "1", "--regimes", "mixed", "flat", "steep"]
    assert cli.main(["pitch", *flags, "--out", str(tmp_path)]) == 0
    result = json.loads((tmp_path / "result.json").read_text())
    assert (len(result["checks"]), failed(result)) == (17, [])

    layer = pitch.build(pitch.Config(fibres=500))
    layer.load_state_dict(ex.load_checkpoint(tmp_path)["state"]["mixed"])
    again = pitch.score(pitch.listen(layer, pitch.probe_sounds(500)))
    assert again.items() <= result["metrics"]["mixed"].items()
    figures = {path.stem for path in tmp_path.glob("*.png")}
    assert figures == {"sounds", "responses", "information", "weights"}
    curve = EventAccumulator(str(tmp_path / "mixed")).Reload().Scalars("train/median_cell_bits")
    assert curve[-1].step == 2100


def test_the_checks_fail_without_learning_and_for_a_faulty_layer():
    config = pitch.Config(fibres=200, learning_rate=0.0, train_samples=3)
    layer, sounds = pitch.build(config), pitch.probe_sounds(200)
    metrics = {"mixed": pitch.score(pitch.listen(layer, sounds))}
    layer.weight[0, 0] = -1
    audits = torch.tensor([checks.audit(layer, torch.rand(200))])
    verdicts = {check.name: check.passed for check in checks.of_run(metrics, audits)}
    assert list(verdicts.values())[:3] == [False] * 3
    assert not verdicts["mixed: median_cell_bits"]
    assert not verdicts["mixed: octave_errors_steep_mf"]


def test_logging_changes_no_weight(tmp_path):
    config, weights = pitch.Config(fibres=50, train_samples=250), []
    for board in (ex.Board(), ex.Board(tmp_path)):
        torch.manual_seed(0)
        weights.append((layer := pitch.build(config)).weight)
        pitch.train(layer, "mixed", config, pitch.probe_sounds(50), board)
        board.close()
    assert torch.equal(*weights)


@pytest.mark.slow
def test_every_acceptance_check_at_full_size_over_three_seeds(tmp_path):
    result = pitch.main(pitch.Config(out=tmp_path))
    assert (len(result["checks"]), failed(result)) == (17, [])
