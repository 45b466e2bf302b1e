"""Where trials run: on this machine, or on a Dask cluster."""

import contextlib
import logging
import sys
import uuid
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from spiketorch.sweep import process
from spiketorch.sweep.process import Job
from spiketorch.sweep.recipe import Params

_CONNECT_SECONDS = 10


class LocalPool:
    def __init__(self, job: Job, workers: int) -> None:
        self._job, self._workers = job, workers
        self._threads = ThreadPoolExecutor(workers)

    def capacity(self) -> int:
        return self._workers

    def submit(self, params: Params) -> Any:
        return self._threads.submit(process.run_trial, self._job, params)

    def reply(self, future: Any) -> dict[str, Any]:
        return future.result()

    def close(self) -> None:
        process.stop(self._job["id"])
        self._threads.shutdown(cancel_futures=True)


class DaskPool:
    """One trial for each thread of the cluster. Dask reruns the trials of a worker that is lost."""

    def __init__(self, job: Job, address: str) -> None:
        from distributed import Client
        from distributed.comm import get_address_host_port

        self._job, self._address, self._waiting = job, address, False
        logging.getLogger("distributed").setLevel(logging.CRITICAL)  # we word its errors
        try:
            if not get_address_host_port(address)[0]:
                raise ValueError("it names no host")
        except (ValueError, NotImplementedError) as error:
            raise ValueError(f"--scheduler must be like tcp://HOST:8786; {error}") from error
        try:
            self._client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, RuntimeError) as error:
            raise OSError(
                f"no Dask scheduler answers at {address} ({error}); start one with "
                "`dask scheduler`, or leave out --scheduler to run on this machine"
            ) from error

    def capacity(self) -> int:
        try:
            threads = sum(self._client.nthreads().values())
        except Exception as error:  # its type depends on how far the client got in reconnecting
            raise self._lost() from error
        if not threads and not self._waiting:
            command = f"dask worker {self._address}"
            print(f"waiting for a worker; start one with: {command}", file=sys.stderr)
        self._waiting = not threads
        return threads

    def submit(self, params: Params) -> Any:
        key = f"trial-{uuid.uuid4().hex}"
        try:
            return self._client.submit(_remote("run_trial", self._job, params), key=key)
        except Exception as error:
            raise self._lost() from error

    def reply(self, future: Any) -> dict[str, Any]:
        from distributed import KilledWorker

        try:
            return future.result()
        except KilledWorker:
            return {"error": "every Dask worker that ran it died"}
        except Exception as error:
            if future.status != "error":
                raise self._lost() from error
            raise OSError(
                f"a Dask worker cannot run trials ({type(error).__name__}: {error}); "
                "every worker needs the same Python and spiketorch as this machine"
            ) from error

    def close(self) -> None:
        with contextlib.suppress(Exception):  # the cluster may be gone
            stop = _remote("stop", self._job["id"])
            self._client.run(stop, on_error="ignore", callback_timeout=_CONNECT_SECONDS)
        with contextlib.suppress(Exception):
            self._client.close(timeout=2)

    def _lost(self) -> OSError:
        return OSError(f"the Dask scheduler at {self._address} is gone; start it again")


Pool = LocalPool | DaskPool


def _remote(name: str, *args: Any) -> Callable[[], Any]:
    """Calls a function of `process` on a worker, which is spared the memory of importing torch.

    A closure is sent by value, so the scheduler needs no spiketorch to pass it on.
    """
    module_name = process.__name__

    def trial(dask_worker: Any = None) -> Any:
        import threading
        from importlib import util
        from pathlib import Path

        from distributed import get_worker

        package = util.find_spec("spiketorch")
        if package is None or package.origin is None:
            raise ModuleNotFoundError("spiketorch is not installed")
        path = Path(package.origin).parent.joinpath(*module_name.split(".")[1:]).with_suffix(".py")
        # The worker keeps the module, and with it the child processes, from trial to trial.
        kept = vars(dask_worker or get_worker())
        with kept.setdefault("spiketorch_lock", threading.Lock()):
            if module_name not in kept:
                spec: Any = util.spec_from_file_location(module_name, path)
                module = util.module_from_spec(spec)
                spec.loader.exec_module(module)
                kept[module_name] = module
        return getattr(kept[module_name], name)(*args)

    return trial
