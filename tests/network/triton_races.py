"""Finds, under Triton's interpreter, the faults that running one program at a time would hide.

Element k of a program's vectors is its thread k, and all its threads load a scalar. Between two
barriers, what one thread stores no other may touch, and atomics may meet only atomics. Between two
programs that holds for the whole launch. Stores of one value to one place are harmless. Every
access must lie within a tensor of the run.
"""

import numpy as np
import torch
from spiketorch_kernels.gpu.network.recorder import Recorder
from triton.runtime import interpreter

ALL_THREADS = 1023


class Watcher:
    def __init__(self, monkeypatch):
        self.launches = 0
        self._accesses, self._recorded = {}, []
        builder = interpreter.InterpreterBuilder
        load, store = builder.create_masked_load, builder.create_masked_store
        atomic, launch = builder.create_atomic_rmw, interpreter.GridExecutor.__call__
        record, place = Recorder.__init__, builder.set_grid_idx

        def loading(builder, pointers, mask, *rest):
            self._note("load", builder, pointers, mask)
            return load(builder, pointers, mask, *rest)

        def storing(builder, pointers, value, mask, *rest):
            self._note("store", builder, pointers, mask, value.data)
            return store(builder, pointers, value, mask, *rest)

        def adding(builder, operation, pointers, value, mask, *rest):
            self._note("atomic", builder, pointers, mask)
            return atomic(builder, operation, pointers, value, mask, *rest)

        def launching(executor, *arguments, **options):
            self._accesses, self._lately, self._kernel = _none(), _none(), executor.fn.__name__
            tensors = [each for each in arguments if isinstance(each, torch.Tensor)]
            spans = sorted((t.data_ptr(), t.nbytes) for t in (*tensors, *self._recorded))
            self._starts, self._lengths = np.array(spans, dtype=np.int64).T
            launch(executor, *arguments, **options)
            barrier()
            self._check(self._accesses, ALL_THREADS + 1)
            self.launches += 1

        def barrier(*_):
            self._check(self._lately, 1)
            self._lately = _none()

        def next_program(builder, *index):
            barrier()
            place(builder, *index)

        def recording(recorder, memory, run):
            variables = memory.arrays | run.weights
            self._recorded = [each.out for each in (*run.binned, *run.sampled)]
            self._recorded += [variables[each.name] for each in run.sampled]
            record(recorder, memory, run)

        monkeypatch.setattr(builder, "create_masked_load", loading)
        monkeypatch.setattr(builder, "create_masked_store", storing)
        monkeypatch.setattr(builder, "create_atomic_rmw", adding)
        monkeypatch.setattr(interpreter.GridExecutor, "__call__", launching)
        monkeypatch.setattr(builder, "create_barrier", barrier)
        monkeypatch.setattr(builder, "set_grid_idx", next_program)
        monkeypatch.setattr(Recorder, "__init__", recording)

    def _note(self, kind, builder, pointers, mask, values=0):
        addresses = pointers.data.astype(np.int64)
        lanes = ALL_THREADS if addresses.size == 1 and kind == "load" else np.arange(addresses.size)
        threads = builder.grid_idx[0] * (ALL_THREADS + 1) + lanes
        values = np.asarray(values, dtype=np.float64).view(np.int64)
        columns = np.broadcast_arrays(addresses, threads, values, mask.data.astype(bool))
        rows = np.stack(columns[:3], axis=1)[columns[3]]
        tensor = np.searchsorted(self._starts, rows[:, 0], side="right") - 1
        is_inside = (tensor >= 0) & (rows[:, 0] - self._starts[tensor] < self._lengths[tensor])
        assert is_inside.all(), f"a {kind} is out of bounds"
        self._accesses[kind].append(rows)
        self._lately[kind].append(rows)

    def _check(self, accesses, together):
        """Threads count as one in runs of `together`."""
        kernel = self._kernel
        loads, stores, atomics = (
            np.concatenate([np.empty((0, 3), np.int64), *each]) // [1, together, 1]
            for each in accesses.values()
        )
        plain = np.concatenate([loads, stores])
        mixed = np.intersect1d(atomics[:, 0], plain[:, 0])
        if together > 1:
            both = np.concatenate([plain, atomics])
            mixed = np.intersect1d(mixed, _varying(both[:, 0], both[:, 1]))
        assert not len(mixed), f"{kernel} mixes atomics and plain access"
        touched = np.concatenate([stores, loads[np.isin(loads[:, 0], stores[:, 0])]])
        shared = _varying(touched[:, 0], touched[:, 1])
        assert not np.isin(shared, loads[:, 0]).any(), f"{kernel} reads another thread's store"
        assert not np.isin(shared, _varying(stores[:, 0], stores[:, 2])).any(), (
            f"two threads of {kernel} store different values in one place"
        )


def _none():
    return {"load": [], "store": [], "atomic": []}


def _varying(addresses, values):
    """The addresses that come with more than one value."""
    order = np.argsort(addresses)
    addresses, values = addresses[order], values[order]
    return addresses[1:][(addresses[1:] == addresses[:-1]) & (values[1:] != values[:-1])]
