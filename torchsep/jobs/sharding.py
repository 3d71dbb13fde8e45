"""Several processes under torchrun: a device and a share of the work for each."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from torchsep import hardware
from torchsep.errors import InputError

T = TypeVar("T")

# One process may finish long before another.
_TIMEOUT = timedelta(days=14)


@dataclass(frozen=True)
class Ranks:
    """This process's place among `size` of them."""

    device: torch.device
    rank: int = 0
    size: int = 1

    def gather(self, value: T) -> list[T]:
        """Every process's `value`, by rank. It waits for all of them."""
        values: list[Any] = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value)
        return values


@contextmanager
def join_ranks(device_name: str, shares_tensors: bool = False) -> Iterator[Ranks]:
    """Join the processes that torchrun started, or work alone."""
    if (size := int(os.environ.get("WORLD_SIZE", "1"))) == 1:
        yield Ranks(hardware.pick_device(device_name))
        return
    if missing := {"RANK", "MASTER_ADDR", "MASTER_PORT"} - os.environ.keys():
        raise InputError(
            f"WORLD_SIZE is {size} but {', '.join(sorted(missing))} is not set; start the "
            "processes with torchrun, or unset WORLD_SIZE"
        )
    device = hardware.pick_device(device_name, int(os.environ.get("LOCAL_RANK", "0")))
    if device.type == "cuda":
        torch.cuda.set_device(device)
    backend = "nccl" if shares_tensors and device.type == "cuda" else "gloo"
    dist.init_process_group(backend, timeout=_TIMEOUT)
    try:
        yield Ranks(device, dist.get_rank(), size)
        if shares_tensors:  # a thread still freeing the last gradients can abort an exiting process
            dist.barrier()
    finally:
        dist.destroy_process_group()
