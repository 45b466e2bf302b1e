"""Turn video into events, features and digits, one stage a run (Pineda García, 2019).

Each stage draws what it makes of a video, which is --input or a bundled --source. It then repeats
the thesis's experiments on fixed inputs, and checks the results.
"""

from typing import Any

from spiketorch import experiment as ex

from . import digits, dvs, motion, orientation, rank_order, retina
from .config import Config
from .digits import predictor

__all__ = ["Config", "main", "predictor"]

# Each stage is an experiment of its own, which reads from top to bottom in its `run_stage`.
STAGES = {
    "dvs": dvs.run_stage,
    "rank-order": rank_order.run_stage,
    "retina": retina.run_stage,
    "orientation": orientation.run_stage,
    "motion": motion.run_stage,
    "digits": digits.run_stage,
}


def main(config: Config) -> dict[str, Any]:
    config = config.as_begun("vision")
    with ex.Run("vision", config) as run:
        print(f"vision: stage {config.stage}", flush=True)
        return STAGES[config.stage](config, run)
