"""A sweep that was begun before its recipe's defaults changed goes on with its own."""

import pytest
from sweep_tools import sweep, trials

RECIPE = """
from dataclasses import dataclass
from spiketorch import experiment as ex

@dataclass(frozen=True, kw_only=True)
class Config(ex.RunConfig):
    x: float = 0.0
{fields}

def evaluate(config: Config):
    return config.x * config.gain + getattr(config, "offset", 0.0)
"""
OLD = "    gain: float = 2.0"
NEW = """    gain: float = 5.0
    offset: float = 100.0

    def former_defaults(self):
        return {"gain": 2.0, "offset": 0.0}
"""


@pytest.mark.full
def test_its_remaining_trials_take_the_former_defaults(tmp_path):
    recipe, out = tmp_path / "recipe.py", tmp_path / "out"
    recipe.write_text(RECIPE.format(fields=OLD))
    assert not sweep(recipe, "--over", "x=1,3", "--metric", "score", "--out", out, "--workers", 1)
    journal = out / "trials.jsonl"
    journal.write_text(journal.read_text().splitlines(keepends=True)[0])
    recipe.write_text(RECIPE.format(fields=NEW))
    assert not sweep(recipe, "--resume", "--out", out, "--workers", 1)
    assert sorted(trial["value"] for trial in trials(out)) == [2.0, 6.0]
