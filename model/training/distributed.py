"""The processes of one run: just this one, or those that torchrun started."""

import gc
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed

from adaconv.model.ops.devices import device_meant, pick_device, present_gpus

T = TypeVar("T")
TIMEOUT = timedelta(hours=1)  # for the slowest rank, which may be hashing its shards on a busy file system


@dataclass(frozen=True)
class ProcessGroup:
    device: torch.device
    rank: int = 0
    world_size: int = 1
    local_world_size: int = 1  # the ranks on this host

    @property
    def is_main(self) -> bool:
        """Whether this process logs and writes."""
        return self.rank == 0

    def mean(self, values: Tensor) -> list[float]:
        """The mean over all processes. It waits for the device, so it is not for every step."""
        if self.world_size > 1:
            distributed.all_reduce(values)
        return (values / self.world_size).tolist()

    def gather(self, value: T) -> list[T]:
        """Every rank's value, for every rank."""
        values: list[Any] = [value] * self.world_size
        if self.world_size > 1:
            distributed.all_gather_object(values, value)
        return values

    def broadcast(self, tensors: Iterable[Tensor]) -> None:
        """Give every rank the main one's values."""
        if self.world_size > 1:
            for tensor in tensors:
                distributed.broadcast(tensor, 0)


@contextmanager
def join_process_group(device_name: str) -> Iterator[ProcessGroup]:
    alone = int(os.environ.get("WORLD_SIZE", "1")) == 1
    if device_meant(device_name) == "auto" and not alone:  # one rank must not fall back to the CPU without the others
        device_name = "cuda" if "cuda" in present_gpus() else "cpu"
    local_rank = int(os.environ.get("LOCAL_RANK", "0"))
    device = pick_device(device_name, local_rank, training=True)
    if device.type == "cuda":
        torch.cuda.set_device(device)
        torch.backends.cudnn.benchmark = True
    if alone:
        yield ProcessGroup(device)
        return
    distributed.init_process_group(backend_for(device), timeout=TIMEOUT)
    try:
        local_world_size = int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
        yield ProcessGroup(device, distributed.get_rank(), distributed.get_world_size(), local_world_size)
        distributed.barrier()  # the main process is still saving
    finally:
        gc.collect()  # a DDP wrapper that outlived its group would leave threads that abort the exit
        distributed.destroy_process_group()


def backend_for(device: torch.device) -> str:
    return "nccl" if device.type == "cuda" and distributed.is_nccl_available() else "gloo"  # Windows has no NCCL
