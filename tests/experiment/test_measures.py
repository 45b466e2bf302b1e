"""Synaptic operations, and metrics over several seeds."""

import pytest
import torch
from torch import nn

import spiketorch as st
from spiketorch import experiment as ex
from spiketorch.experiment.summary import metrics_table


def test_only_values_other_than_zero_are_operations():
    model = nn.Sequential(nn.Linear(3, 2, bias=False), nn.ReLU(), nn.Linear(2, 5))
    model[0].weight.data = torch.tensor([[1.0, 1, 1], [-1, -1, -1]])
    x = torch.tensor([[0.5, 0, 2], [0, 0, 0]]).repeat(200, 1)
    assert ex.synaptic_operations(model, x) == (2 * 2 + 1 * 5) / 2


@pytest.mark.parametrize("options", [{}, {"stride": 2, "padding": 1}, {"groups": 2}], ids=str)
def test_a_convolution_counts_each_window_that_holds_a_spike(options):
    layer, spikes = nn.Conv2d(4, 6, 3, bias=False, **options), torch.rand(5, 4, 7, 8).round()
    counted = ex.synaptic_operations(nn.Sequential(layer, nn.BatchNorm2d(6)), spikes)
    nn.init.ones_(layer.weight)
    assert counted == pytest.approx(layer(spikes).sum().item() / 5)


def test_a_model_with_no_synapse_to_count_is_refused():
    with pytest.raises(ValueError, match=r"nn\.Linear"):
        ex.synaptic_operations(st.LIF(), torch.ones(2, 3))


def test_seeds_give_means_and_student_intervals_at_every_depth():
    runs = [
        {"accuracy": a, "test_samples": 7, "learning_curve": [{"train_images": 5, "accuracy": a}]}
        for a in (0.5, 0.6, 0.7)
    ]
    found = ex.over_seeds(runs)
    half = 4.3027 * 0.1 / 3**0.5
    for metrics in (found, found["learning_curve"][0]):
        assert metrics["accuracy"] == pytest.approx(0.6)
        assert metrics["intervals"] == {"accuracy": pytest.approx([0.6 - half, 0.6 + half], 1e-4)}
        assert metrics["per_seed"] == {"accuracy": [0.5, 0.6, 0.7]}
    assert repr(found["test_samples"]) == "7"
    assert "60.00% +/- 24.84%" in metrics_table({"model": found})
    assert ex.over_seeds(runs[:1]) == runs[0]
    with pytest.raises(ValueError, match="same metrics"):
        ex.over_seeds([{"a": 1}, {"b": 1}])


def test_a_wide_table_is_split_and_loses_no_column():
    table = metrics_table({f"model-number-{n}": {"accuracy": n / 100} for n in range(20)})
    assert max(map(len, table.splitlines())) <= 125
    assert all(f" {n}.00%" in table for n in range(20))
