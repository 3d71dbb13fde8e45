"""A long recording is separated in pieces. A method's `Linker` says how they belong together."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from torch import Tensor

from torchsep.frontend.lazy_audio import LazyAudio
from torchsep.frontend.roles import DEAD
from torchsep.frontend.turns import Turns
from torchsep.methods.inputs import ONE_CHANNEL
from torchsep.methods.result import Separation

if TYPE_CHECKING:
    from torchsep.methods.base import Separator

#: These warnings are expected when a microphone falls silent with its speaker.
SILENT_PARTY = ONE_CHANNEL, DEAD


@dataclass(frozen=True)
class Piece:
    """A short recording or a chunk, (mic, time), what is known of it, and warnings to expect."""

    method: "Separator"
    audio: Tensor
    filters: Tensor | None = None
    turns: Turns | None = None
    expected: tuple[str, ...] = ()

    @cached_property
    def kind(self) -> tuple[object, ...]:
        """Pieces that share it can be separated in one call."""
        method, (n_mics, length), filters = self.method, self.audio.shape, self.filters
        n_sources, taps = (None, 0) if filters is None else filters.shape[1:]
        shape = method.call_shape(method.working_length(length, filters), taps)
        options = tuple(method.options.items())
        return type(method), options, n_mics, n_sources, type(self.turns), shape


@dataclass(frozen=True)
class Chunking:
    """How a recording is cut up, in samples.

    Attributes:
        size: Of a chunk.
        n_mics: Its channels.
        lead: At its start, dropped for want of context.
        fade: Then faded in, as the chunk before fades out.
        trail: At its end, dropped: a source there has not yet rung out in the chunk.
        anchor: Separated along with each chunk, if the filters are not known.
        diarised: Its method may want a first pass, even if it is one chunk.
        seconds: The most that the user asked for, if any.
    """

    size: int
    n_mics: int
    lead: int = 0
    fade: int = 0
    trail: int = 0
    anchor: int = 0
    diarised: bool = False
    seconds: float | None = None

    def is_one_call(self, length: int) -> bool:
        """Whether a recording of that length goes straight to its method."""
        return self.size >= length and not self.diarised

    @property
    def overlap(self) -> int:
        """Samples that two chunks share."""
        return self.lead + self.fade + self.trail

    @property
    def hop(self) -> int:
        """Samples from the start of one chunk to that of the next."""
        return self.size - self.overlap

    def count(self, length: int) -> int:
        """Chunks in a recording of that length."""
        return math.ceil((length - self.overlap) / self.hop)


class Linker:
    """Links pieces by what is known: filters or turns keep each source in its place.

    Attributes:
        method: That separates the pieces.
        recording: As they are to be cut from it.
        filters: Of all of it, if they are known.
        turns: The same. A first pass may find them.
        restore: Undoes, in consecutive blocks of the whole result, what was done to the recording.
    """

    def __init__(
        self, method: "Separator", recording: LazyAudio, filters: Tensor | None, turns: Turns | None
    ) -> None:
        self.method, self.recording, self.filters, self.turns = method, recording, filters, turns
        self.restore: Callable[[Iterator[Separation]], Iterator[Separation]] = iter

    def first_pass(self) -> tuple[Iterator[Piece], int] | None:
        """Pieces whose results `learn` needs before any chunk is separated, and their number."""
        return None

    def learn(self, results: Iterator[Separation]) -> None:
        """Take the results of the `first_pass`."""

    def piece(self, start: int, chunk: Tensor) -> Piece:
        """What to separate for the (mic, time) chunk that begins at that sample."""
        if self.turns is None:
            return Piece(self.method, chunk, self.filters)
        expected = SILENT_PARTY * self.method.mends_channels
        return Piece(
            self.method, chunk, None, self.turns.between(*self.span(start, chunk)), expected
        )

    def linked(self, result: Separation) -> Separation:
        """The result of the next `piece`, as a part of the whole."""
        return result

    def span(self, start: int, chunk: Tensor) -> tuple[float, float]:
        """Its start and end, in seconds."""
        return start / self.recording.rate, (start + chunk.shape[-1]) / self.recording.rate
