"""Jobs that run at the same time share out the devices, one each."""

import hashlib
import os
import platform
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from itertools import cycle
from pathlib import Path

import torch

from torchsep import hardware
from torchsep.files.paths import locked

_POLL_SECONDS = 0.05


def device_names(setting: str | Sequence[str]) -> list[str]:
    """Those listed; for "auto" or "cuda", every GPU that this process sees."""
    if not isinstance(setting, str):
        return list(map(str, setting))
    count = torch.cuda.device_count() if setting in ("auto", "cuda") else 0
    return [f"cuda:{n}" for n in range(count)] if count > 1 else [setting]


@contextmanager
def own_device(setting: str | Sequence[str], folder: Path) -> Iterator[torch.device]:
    """Wait for a device that no other job holds. The locks lie in `folder`."""
    names = device_names(setting)
    if len(names) == 1:
        yield hardware.pick_device(names[0])
        return
    # A scheduler gives each job its own cards, and calls the first of them cuda:0.
    machine = [platform.node(), *map(os.environ.get, ("SLURM_JOB_ID", "CUDA_VISIBLE_DEVICES"))]
    for name in cycle(names):
        key = hashlib.sha256(repr([*machine, name]).encode()).hexdigest()[:12]
        with locked(folder / f".{key}.lock") as free:
            if free:
                device = hardware.pick_device(name)
                with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
                    yield device
                return
        time.sleep(_POLL_SECONDS)
