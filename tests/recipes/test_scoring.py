import torch

from spiketorch.experiment import Check


def test_a_model_seldom_beats_its_equal_and_nearly_always_a_worse_one():
    def passes(accuracy, control):
        right = torch.rand(2000, 2, 1000) < torch.tensor([[accuracy], [control]])
        return sum(Check.beats("", *pair, 1000).passed for pair in right.double().mean(2).tolist())

    torch.manual_seed(0)
    assert passes(0.9, 0.9) < 25
    assert passes(0.9, 0.82) > 1950
