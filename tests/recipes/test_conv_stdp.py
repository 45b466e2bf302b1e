import pytest
import torch

import spiketorch as st
from spiketorch import cli
from spiketorch.models import ConvolutionalSTDP
from spiketorch.recipes import diehl_cook


def bars(count):
    """Images of 9×9 pixels with a horizontal or a vertical line through the middle."""
    images = torch.zeros(count, 9, 9)
    images[0::2, 4, :] = images[1::2, :, 4] = 255
    return images


def test_on_cells_answer_a_bright_line_and_off_cells_its_flanks():
    on, off = ConvolutionalSTDP(1, shape=(9, 9)).encode(bars(1)).view(2, 9, 9)
    assert on[:, 4].argmax() == 4
    assert not on[[0, 1, 2, 6, 7, 8]].any()
    assert off[[2, 6], 4].min() > 0
    assert not (on * off).any()


@pytest.mark.full
def test_filters_divide_two_orientations_among_themselves():
    net = ConvolutionalSTDP(16, shape=(9, 9), lr=0.003)

    def overlap():
        """How far the same filters answer a horizontal and a vertical line, from 0 to 1."""
        response = net.eval().present(net.encode(bars(40)))
        assert response.backend == "cpu"
        counts = response.counts.view(20, 2, 16, 25).sum((0, 3))
        return float((counts / counts.sum(1, keepdim=True)).amin(0).sum())

    before = overlap()
    net.train().present(net.encode(bars(200)))
    learned = net.filters.clone()
    assert overlap() < before / 2
    assert torch.equal(net.filters, learned)
    torch.testing.assert_close(learned.flatten(1).norm(dim=1), torch.ones(16), atol=0.02, rtol=0)


def test_a_spike_resets_the_rivals_at_its_own_position_only():
    net = ConvolutionalSTDP(2, shape=(1, 2), kernel_size=1).eval()
    with st.backend("reference"):
        out = net.run(2.0, record=["maps.v"], initial={"maps.v": torch.tensor([7.0, 1, 2, 3])})
    assert out["maps.v"][-1, 0].tolist() == [0, 1, 0, 3]


def test_pooling_sums_windows_and_operations_count_arrivals():
    net = ConvolutionalSTDP(3)
    pooled = net.pool(torch.ones(1, 3 * 24 * 24))
    assert pooled.shape == (1, 3 * 7 * 7)
    assert (pooled == 36).all()
    sources = net.projections["pixels->maps"].edges()[0]
    assert torch.equal(net._synapses_from_pixels(), sources.bincount().float())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--architecture conv --neurons 100", "--neurons applies only with --architecture dense"),
        ("--filters 8", "--filters applies only with --architecture conv"),
        ("--architecture conv --filters 0", "--filters must be positive"),
    ],
)
def test_flags_of_the_other_architecture_are_refused(flags, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        cli.main(["diehl-cook", *flags.split()])
    assert message in " ".join(capsys.readouterr().err.split())


def test_a_short_run_reports_trained_and_untrained_filters(tmp_path):
    sizes = {"filters": 4, "train_samples": 200, "test_samples": 100}
    config = diehl_cook.Config(architecture="conv", out=tmp_path, tensorboard=False, **sizes)
    metrics = diehl_cook.main(config)["metrics"]
    assert min(metrics["accuracy"], metrics["accuracy_linear_untrained"]) > 0.6
    assert metrics["weight_change"] > 0.3


@pytest.mark.slow
def test_full_mnist_reaches_97_percent_and_beats_untrained_filters(tmp_path):
    result = diehl_cook.main(diehl_cook.Config(architecture="conv", dataset="mnist", out=tmp_path))
    assert result["backend"] == "cpu"
    assert [check["passed"] for check in result["checks"]] == [True, True]
