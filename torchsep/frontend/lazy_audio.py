"""A recording as a function that reads on, and how to read it on another clock."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsep.dsp.signals import fit_length
from torchsep.frontend.clocks import Clocks
from torchsep.hardware import upload

#: Gives the next (channel, count) samples, or as many as remain.
Read = Callable[[int], Tensor]

_INTERPOLATION_SAMPLES = 256


@dataclass(frozen=True)
class LazyAudio:
    """A recording that can be read from its start as often as needed."""

    open: Callable[[], AbstractContextManager[Read]]
    length: int
    rate: int

    @classmethod
    def of(cls, signal: Tensor, rate: int) -> "LazyAudio":
        """(mic, time) in memory."""
        return cls(lambda: nullcontext(reader([signal])), signal.shape[-1], rate)

    def pieces(self, count: int) -> Iterator[Tensor]:
        """The recording in that many pieces of equal length, but for a shorter last one."""
        size = -(-self.length // count)
        with self.open() as read:
            yield from (read(size) for _ in range(0, self.length, size))

    def only(self, channels: Sequence[int], count: int) -> "LazyAudio":
        """The same, with all others of its `count` channels silent."""
        if len(channels) == count:
            return self
        kept = torch.tensor([[n in channels] for n in range(count)])

        @contextmanager
        def open_() -> Iterator[Read]:
            with self.open() as read:
                yield lambda size: (block := read(size)) * upload(kept, block.device)

        return replace(self, open=open_)

    def on(self, clocks: Clocks) -> "LazyAudio":
        """The same, with its channels aligned."""

        @contextmanager
        def open_() -> Iterator[Read]:
            with self.open() as read:
                yield aligned(read, clocks, self.length)

        return replace(self, open=open_)


def reader(blocks: Iterable[Tensor]) -> Read:
    """Read consecutive (channel, time) blocks in counts of any size."""
    waiting = iter(blocks)
    held = next(waiting)

    def read(count: int) -> Tensor:
        nonlocal held
        while held.shape[-1] < count and (more := next(waiting, None)) is not None:
            held = torch.cat([held, more], -1)
        block, held = held[:, :count], held[:, count:]
        return block

    return read


def aligned(read: Read, clocks: Clocks, length: int) -> Read:
    """`Clocks.align` of one recording of `length` samples, as it is read."""
    lags = torch.cat([clocks.offsets, clocks.from_sample(length).offsets])
    margin, position = int(lags.abs().max() + clocks.lost.abs().max()) + _INTERPOLATION_SAMPLES, 0
    ahead = fit_length(read(margin), margin)
    held = torch.cat([torch.zeros_like(ahead), ahead], -1)

    def read_aligned(count: int) -> Tensor:
        nonlocal held, position
        count = min(count, length - position)
        held = torch.cat([held[:, -2 * margin :], fit_length(read(count), count)], -1)
        moved = clocks.from_sample(position - margin).align(held.unsqueeze(0))
        position += count
        return moved[0, :, margin : margin + count]

    return read_aligned
