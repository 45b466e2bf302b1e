"""Sharing a training loop among the processes that `torchrun` starts."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import nn

from spiketorch.data import Split

T = TypeVar("T")


def rank() -> int:
    """This process's number under `torchrun`, and otherwise 0."""
    return int(os.environ["RANK"]) if dist.is_torchelastic_launched() else 0


def world_size() -> int:
    """The number of processes under `torchrun`, and otherwise 1."""
    return int(os.environ["WORLD_SIZE"]) if dist.is_torchelastic_launched() else 1


def from_first(value: T) -> T:
    """The first process's `value`, in every process."""
    shared = [value]
    if world_size() > 1:
        dist.broadcast_object_list(shared)
    return shared[0]


def shard(batch: Split) -> Split:
    """This process's share of a batch, which must be the same in every process.

    The share can be empty if the batch has fewer samples than there are processes.
    """
    return batch[rank() :: world_size()]


def data_parallel(model: nn.Module) -> nn.Module:
    """`model`, wrapped to average its gradients over the processes if there are several."""
    if world_size() == 1:
        return model
    if not dist.is_initialized():
        raise RuntimeError(
            "the processes are not connected; call data_parallel inside Run(..., distributed=True)"
        )
    return nn.parallel.DistributedDataParallel(model)


@contextmanager
def process_group(device: torch.device) -> Iterator[None]:
    """Connect the processes. With GPUs, a device without an index means each one's own."""
    if device.type != "cpu":
        torch.accelerator.set_device_index(int(os.environ["LOCAL_RANK"]))
    dist.init_process_group(dist.get_default_backend_for_device(device))
    try:
        yield
    finally:
        dist.destroy_process_group()
