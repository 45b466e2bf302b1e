import json
import os
from dataclasses import replace

import pytest
import torch

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.data import Split


def count(config, stop_at=None):
    """Two loops that draw random numbers. Returns the draws, and the steps that were taken."""
    draws, taken = [], []
    with ex.Run("demo", config) as run:
        for loop in "ab":
            for step in ex.checkpointed(loop, range(3), draws):
                if (loop, step) == stop_at:
                    raise KeyboardInterrupt
                draws.append(float(torch.rand(())))
                taken.append(f"{loop}{step}")
        run.finish({"sum": sum(draws)}, backend="torch")
    return draws, taken


@pytest.fixture
def stopped(tmp_path):
    """The config that resumes a run which was stopped in its second loop."""
    config = ex.RunConfig(out=tmp_path / "run", checkpoint_every=0)
    with pytest.raises(KeyboardInterrupt) as caught:
        count(config, stop_at=("b", 1))
    assert f"--resume --out {config.out}" in caught.value.__notes__[0]
    return replace(config, resume=True)


def test_a_resumed_run_takes_only_the_remaining_steps(stopped, tmp_path):
    (stopped.out / "progress" / ".0002.pt.abc.part").write_text("half a file")
    draws, taken = count(stopped)
    assert taken == ["b1", "b2"]
    assert draws == count(ex.RunConfig(out=tmp_path / "whole"))[0]
    assert sorted(os.listdir(stopped.out)) == ["config.json", "result.json"]


def test_a_finished_run_is_left_alone(stopped, capsys):
    count(stopped)
    before = (stopped.out / "result.json").stat().st_mtime_ns

    def main(config: ex.RunConfig):
        count(config)

    assert ex.launch(main, ["--resume", "--out", str(stopped.out)]) == 0
    assert "already finished" in capsys.readouterr().out
    assert (stopped.out / "result.json").stat().st_mtime_ns == before


def test_other_flags_and_a_forgotten_resume_lose_nothing(stopped):
    with pytest.raises(ValueError, match="--seed was 0 and is now 1"):
        count(replace(stopped, seed=1))
    with pytest.raises(FileExistsError, match="add --resume"):
        count(replace(stopped, resume=False))
    with pytest.raises(ValueError, match="a run of demo"), ex.Run("other", stopped):
        pass
    assert count(stopped)[1] == ["b1", "b2"]


def test_a_live_run_cannot_be_resumed(stopped):
    with ex.Run("demo", stopped), pytest.raises(FileExistsError, match="still running"):
        count(stopped)


@pytest.mark.parametrize("left", [None, "folder", "empty claim"])
def test_a_run_killed_before_it_saved_starts_afresh(tmp_path, left):
    out = tmp_path / "run"
    if left:
        out.mkdir()
    if left == "empty claim":
        (out / "config.json").touch()
    assert len(count(ex.RunConfig(out=out, resume=True))[1]) == 6


def test_a_strangers_folder_is_not_taken_over(tmp_path):
    (tmp_path / "config.json").write_text('{"mine": 1}')
    with pytest.raises(ValueError, match="not a run's"):
        count(ex.RunConfig(out=tmp_path, resume=True))
    assert json.loads((tmp_path / "config.json").read_text()) == {"mine": 1}


def test_without_out_the_last_unfinished_run_with_these_flags_is_found(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, stop_at in ((0, ("b", 2)), (1, ("a", 1))):
        with pytest.raises(KeyboardInterrupt):
            count(ex.RunConfig(seed=seed, checkpoint_every=0), stop_at)
    assert count(ex.RunConfig(resume=True))[1] == ["b2"]
    with pytest.raises(FileNotFoundError, match="no unfinished demo run"):
        count(ex.RunConfig(resume=True))


def test_one_changed_byte_in_saved_progress_is_noticed(stopped):
    path = stopped.out / "progress" / "0002.pt"
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    with pytest.raises(ValueError, match=r"0002\.pt is damaged.*delete that file"):
        count(stopped)
    path.unlink()
    assert count(stopped)[1] == ["b0", "b1", "b2"]


def test_progress_on_other_data_is_refused(tmp_path):
    def train(inputs, **flags):
        split, config = Split(inputs, torch.zeros(4)), ex.RunConfig(out=tmp_path, **flags)
        options = {"presentations": 4, "batch_size": 2, "seed": 0, "board": ex.Board()}
        with ex.Run("demo", config):
            list(ex.Training("t", split, weights=lambda: [inputs], **options).checkpointed())

    train(torch.ones(4, 1), checkpoint_every=0)
    with pytest.raises(ValueError, match="resume with the same data"):
        train(2 * torch.ones(4, 1), resume=True)


def test_saved_state_continues_bit_for_bit_in_float32_unless_it_is_edited():
    net = st.Network()
    net.add("in", st.Poisson(), size=50)
    net.add("out", st.LIF(), size=20)
    link = net.connect("in", "out", weight=0.1 * torch.rand(20, 50), rule=st.PairSTDP())

    def go_on():
        torch.manual_seed(1)
        return net.run(30.0, {"in": 50.0}, record=["in->out.x"])["in->out.x"], link.weight.clone()

    with st.carry(net) as state:
        net.run(37.0, {"in": 50.0})
        saved, weight = state.state_dict(), link.weight.clone()
        expected = go_on()
    link.weight.copy_(weight)
    with st.carry(net, saved):
        assert all(map(torch.equal, go_on(), expected))
    saved["modules"][""]["in->out.x"].zero_()
    with st.carry(net, saved):
        assert go_on()[0][0].max() <= 1 < expected[0][0].max()
