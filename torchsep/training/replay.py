"""A replay buffer. Examples cost far more to make than to learn from, so each is used often."""

from collections import defaultdict, deque
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import torch
from numpy.random import Generator
from torch import Tensor

# An item's tensor with more numbers than this is kept in half precision.
_LARGE = 4096


@dataclass(frozen=True)
class Examples:
    """Tensors that share their first axis, and whatever else their loss must know."""

    setting: Hashable
    tensors: dict[str, Tensor]

    def __len__(self) -> int:
        return len(next(iter(self.tensors.values())))

    @cached_property
    def nbytes(self) -> int:
        """The memory that they take."""
        return sum(x.nbytes for x in self.tensors.values())


class Replay:
    """The latest examples of each kind, on their device: at least one batch, and else `nbytes`."""

    def __init__(self, nbytes: float) -> None:
        self._limit = nbytes
        self._kept: dict[str, deque[Examples]] = defaultdict(deque)

    def add(self, kind: str, setting: Hashable = None, **tensors: Tensor) -> None:
        """Keep a batch of examples."""
        own = {
            name: x.detach().to(torch.half if x[0].numel() > _LARGE else torch.float, copy=True)
            for name, x in tensors.items()
        }
        (kept := self._kept[kind]).append(Examples(setting, own))
        while len(kept) > 1 and sum(x.nbytes for x in kept) > self._limit:
            kept.popleft()

    def sample(self, kind: str, size: int, rng: Generator) -> list[Examples]:
        """Up to `size` examples in float32, as a batch for each shape."""
        kept, alike = self._kept[kind], defaultdict(list)
        for index in rng.permutation(len(kept)):
            if size <= 0:
                break
            count = min(size, len(batch := kept[index]))
            start, size = int(rng.integers(len(batch) - count + 1)), size - count
            shapes = tuple(x.shape[1:] for x in batch.tensors.values())
            own = {name: x[start : start + count] for name, x in batch.tensors.items()}
            alike[batch.setting, shapes].append(own)
        return [
            Examples(
                setting, {name: torch.cat([x[name] for x in rows]).float() for name in rows[0]}
            )
            for (setting, _), rows in alike.items()
        ]

    def clear(self) -> None:
        """Forget all."""
        self._kept.clear()
