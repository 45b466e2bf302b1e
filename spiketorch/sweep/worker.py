"""The process that runs trials. It reads a job and then sets, and answers each, in JSON lines."""

import contextlib
import gc
import json
import os
import queue
import random
import shutil
import socket
import sys
import threading
import time
import traceback
from pathlib import Path
from typing import Any

import numpy as np
import torch

import spiketorch as st
from spiketorch._core.memory_guard import allocating
from spiketorch.data.errors import DataError
from spiketorch.sweep.process import kill_with_descendants
from spiketorch.sweep.recipe import Params, Recipe
from spiketorch.sweep.source import Source


def serve(requests: int, replies: int, scratch: str) -> None:
    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, inbox, scratch), daemon=True).start()
    with open(replies, "w", buffering=1, encoding="utf-8") as outbox:
        job = inbox.get()
        try:
            recipe = _prepare(job)
        except ValueError as error:
            print(json.dumps({"fatal": f"on {socket.gethostname()}, {error}"}), file=outbox)
            inbox.get()  # until it is stopped
        print("{}", file=outbox)
        dtype = torch.get_default_dtype()
        while True:
            # What an earlier trial left behind must not reach this one.
            gc.collect()
            shutil.rmtree(Path(scratch, "run"), ignore_errors=True)
            torch.set_default_dtype(dtype)
            torch.set_grad_enabled(True)
            params = inbox.get()
            with contextlib.chdir(job["directory"] if os.path.isdir(job["directory"]) else "."):
                reply = _trial(recipe, job["flags"], params, Path(scratch, "run"))
            print(json.dumps(reply), file=outbox)


def _listen(requests: int, inbox: "queue.SimpleQueue[Any]", scratch: str) -> None:
    """The pipe closes however the parent ends; then so does this process, with its children."""
    with contextlib.suppress(OSError, ValueError), open(requests, "rb") as lines:
        for line in lines:
            inbox.put(json.loads(line))
    shutil.rmtree(scratch, ignore_errors=True)
    kill_with_descendants(os.getpid())
    os._exit(1)


def _prepare(job: dict[str, Any]) -> Recipe:
    if job["version"] != st.__version__:
        raise ValueError(
            f"spiketorch is version {st.__version__}, but the sweep uses {job['version']}; "
            f"install {job['version']} there"
        )
    with contextlib.suppress(OSError):  # another host may lack the folder
        os.chdir(job["directory"])
    recipe = Recipe(Source(**job["source"]))
    gc.freeze()  # or each collection would walk all of torch
    return recipe


def _trial(recipe: Recipe, flags: list[str], params: Params, scratch: Path) -> dict[str, Any]:
    start = time.perf_counter()
    reply: dict[str, Any]
    try:
        config = recipe.config(flags, params)
        seed = getattr(config, "seed", None) or 0
        random.seed(seed)
        np.random.seed(seed % 2**32)
        torch.manual_seed(seed)
        torch.set_num_threads(getattr(config, "threads", None) or 1)
        with st.backend(getattr(config, "backend", None)), allocating("this trial"):
            metrics, backend = recipe.run(config, scratch)
        reply = {"metrics": metrics, "backend": backend}
    except DataError as error:  # no fault of this set, and every other would meet it too
        return {"fatal": f"on {socket.gethostname()}, {error}"}
    except BaseException as error:  # sys.exit included
        reply = {"error": f"{type(error).__name__}: {error}", "details": traceback.format_exc()}
    sys.stdout.flush()
    worker = f"{socket.gethostname()}:{os.getpid()}"
    return reply | {"seconds": time.perf_counter() - start, "worker": worker}
