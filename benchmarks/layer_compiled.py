"""A LIF loop under `torch.compile`, in a process that can be stopped if it compiles too long."""

import multiprocessing
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection

import psutil
import torch
from layer_measure import turn
from layer_workload import Shape, built_in, disagreement, layer_job
from peers.lif_layers import DECAY
from torch import Tensor

COMPILED = "`torch.compile`"


def lif_loop(inputs: Tensor) -> Tensor:
    """The layer of `peers/lif_layers.py`, in operations that the compiler can fuse."""
    v, spikes = torch.zeros_like(inputs[0]), []
    for x in inputs.unbind():
        v = DECAY * v + x
        held = v.detach()
        fired = held >= 1
        spikes.append(fired.to(v.dtype) + (v - held) / (1 + (held - 1).abs()) ** 2)
        v = torch.where(fired, 0.0, v)
    return torch.stack(spikes)


def _serve(pipe: Connection, shape: Shape, device: torch.device, threads: int) -> None:
    torch.set_num_threads(threads)
    ours = layer_job(built_in().to(device), shape, device)()
    job = layer_job(torch.compile(lif_loop, fullgraph=True, dynamic=False), shape, device)
    pipe.send("compiling")
    disagreement(job(), ours, COMPILED)
    del ours
    pipe.send("compiled")
    while pipe.recv():
        pipe.send(turn(job, device))


@contextmanager
def compiled_loop(
    shape: Shape, device: torch.device, limit: float
) -> Iterator[tuple[Callable[[], float] | None, str]]:
    """Yield a function that times one turn, or None after `limit` seconds, and what happened."""
    context = multiprocessing.get_context("spawn")
    pipe, far_end = context.Pipe()
    worker = context.Process(target=_serve, args=(far_end, shape, device, torch.get_num_threads()))
    worker.start()
    far_end.close()

    def remote_turn() -> float:
        pipe.send(True)
        return pipe.recv()

    try:
        pipe.recv()
        start = time.perf_counter()
        if pipe.poll(limit):
            pipe.recv()
            yield remote_turn, f"ready in {time.perf_counter() - start:.0f} s"
            pipe.send(False)
            worker.join(10)
        else:
            yield None, f"skipped, as it did not compile within {limit:g} s"
    except EOFError:
        sys.exit(f"{COMPILED} failed on {shape}; its error is above.")
    finally:
        with suppress(psutil.NoSuchProcess):
            for child in psutil.Process(worker.pid).children(recursive=True):
                with suppress(psutil.NoSuchProcess):
                    child.kill()
        worker.kill()
        worker.join()
