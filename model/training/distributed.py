"""The processes of one run: just this one, or those that torchrun started."""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor, distributed

from adaconv.model.devices import pick_device


@dataclass(frozen=True)
class ProcessGroup:
    device: torch.device
    rank: int = 0
    world_size: int = 1

    @property
    def is_main(self) -> bool:
        """Whether this process validates, logs and writes."""
        return self.rank == 0

    def mean(self, values: Tensor) -> list[float]:
        """The mean over all processes. It waits for the device, so it is not for every step."""
        if self.world_size > 1:
            distributed.all_reduce(values)
        return (values / self.world_size).tolist()


@contextmanager
def join_process_group(device_name: str) -> Iterator[ProcessGroup]:
    device = pick_device(device_name, int(os.environ.get("LOCAL_RANK", "0")))
    if device.type == "cuda":
        torch.cuda.set_device(device)
        torch.backends.cudnn.benchmark = True
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield ProcessGroup(device)
        return
    distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield ProcessGroup(device, distributed.get_rank(), distributed.get_world_size())
        distributed.barrier()  # the main process is still saving
    finally:
        gc.collect()  # a DDP wrapper that outlived its group would leave threads that abort the exit
        distributed.destroy_process_group()
