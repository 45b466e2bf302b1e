"""The stated results of the recipes that learn by surrogate gradients."""

import pytest

from spiketorch.recipes import delays, surrogate

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("model", "target"), [("mlp", 0.98), ("conv", 0.99)])
def test_full_mnist(model, target, tmp_path):
    result = surrogate.main(surrogate.Config(model=model, dataset="mnist", out=tmp_path, threads=2))
    assert result["metrics"]["test_samples"] == 10_000
    assert result["metrics"]["accuracy"] >= target
    assert [check["passed"] for check in result["checks"]] == [True]


@pytest.mark.parametrize("seed", range(3))
def test_learned_delays_are_twenty_points_above_none(tmp_path, seed):
    result = delays.main(delays.Config(out=tmp_path, seed=seed, threads=1))
    accuracy = {name: metrics["accuracy"] for name, metrics in result["metrics"].items()}
    assert accuracy["learned"] - max(accuracy["none"], accuracy["none-wide"]) >= 0.2
    assert accuracy["learned"] > accuracy["fixed"]
    assert [check["passed"] for check in result["checks"]] == [True, True]
