"""A recipe that costs nothing, tells when it runs, and can be made to wait or to fail."""

import json
import os
import random
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import psutil
import torch

from spiketorch import experiment as ex

FREE_STARTS = 4


@dataclass(frozen=True)
class Inner:
    gain: float = 1.0
    clip: bool = False


@dataclass(frozen=True, kw_only=True)
class Config(ex.RunConfig):
    x: float = 0.0
    n: int = 1
    fault: Literal["none", "raise", "nan", "crash", "hang", "leak", "data"] = "none"
    label: str = ""
    sizes: tuple[int, ...] = (1,)
    flag: bool = True
    limit: int | None = None
    inner: Inner = Inner()
    score_on: Literal["test", "validation"] = "test"
    watch: Path | None = None
    """A folder. Starts are noted in it, and all but the first few wait while it holds `hold`."""

    def __post_init__(self):
        super().__post_init__()
        self.require_positive("n")
        if self.limit is not None and self.n > self.limit:
            raise ValueError("--n is over --limit")


leaked = []


def evaluate(config: Config):
    print("noise on", sys.stdin.read(), "both streams")
    if config.watch:
        line = json.dumps([config.x, config.n, os.getpid()])
        with (config.watch / "starts").open("a") as file:
            file.write(f"{line}\n")
        if (config.watch / "starts").read_text().splitlines().index(line) >= FREE_STARTS:
            while (config.watch / "hold").exists():
                time.sleep(0.02)
    if config.fault == "raise":
        raise RuntimeError("=asked to fail")
    if config.fault == "crash" and config.x == 0:
        print("last words: τ", flush=True)
        psutil.Process().kill()
    if config.fault == "hang":
        subprocess.run([sys.executable, "-c", "import time; time.sleep(600)", config.label])
    if config.fault == "leak":
        leaked.append(np.ones(400 << 17))
    if config.fault == "data":
        ex.ImageConfig(dataset="mnist", data=Path(__file__)).load_data()
    score = float("nan") if config.fault == "nan" else config.n - (config.x - 1) ** 2
    draws = torch.rand(()).item() + np.random.rand() + random.random()
    facts = {"on_test": config.score_on == "test", "threads": torch.get_num_threads()}
    facts["bits"] = torch.finfo().bits
    torch.set_default_dtype(torch.float64)
    return {"toy": {"score": torch.tensor(score), "draws": draws, **facts}}
