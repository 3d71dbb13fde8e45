"""Who speaks when: as a list of turns, and as an activity with 100 steps a second."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.errors import InputError

STEPS_A_SECOND = 100
MAX_SPEAKERS = 64
# A turn of fewer seconds than this may fall between two steps, or between two frames.
BRIEF = 0.02
BRIEF_TURN = f"has no turn of {1000 * BRIEF:.0f} ms, so that track may be silent"


class Turn(NamedTuple):
    """A speaker's name, and the seconds at which they start and end."""

    speaker: str
    start: float
    end: float


@dataclass(frozen=True)
class Turns(Sequence[Turn]):
    """The turns of one recording, in the order of their starts.

    Attributes:
        speakers: Their names, in the order of the sources: that of their first turns.
    """

    turns: tuple[Turn, ...]
    speakers: tuple[str, ...]

    @classmethod
    def of(cls, turns: Iterable[Any]) -> "Turns":
        """From (speaker, start, end) in any order."""
        if isinstance(turns, Turns):
            return turns
        try:
            rows = [Turn(str(who), float(start), float(end)) for who, start, end in turns]
        except (TypeError, ValueError):
            raise InputError(
                "turns must be (speaker, start, end) rows, in seconds; read an RTTM file with "
                "torchsep.load_turns"
            ) from None
        for turn in rows:
            if not (math.isfinite(turn.start + turn.end) and turn.start <= turn.end):
                raise InputError(f"a turn runs from {turn.start} to {turn.end} s; check its times")
        rows.sort(key=lambda turn: turn.start)
        speakers = tuple(dict.fromkeys(turn.speaker for turn in rows))
        if len(speakers) > MAX_SPEAKERS:
            raise InputError(
                f"the turns have {len(speakers)} speakers; the limit is {MAX_SPEAKERS}"
            )
        return cls(tuple(rows), speakers)

    @classmethod
    def from_activity(cls, activity: Tensor, speakers: Sequence[str]) -> "Turns":
        """The stretches in which each row of (speaker, step) is above one half."""
        edges = np.diff((activity > 0.5).cpu().numpy().astype(int), prepend=0, append=0)
        rows = [
            Turn(speaker, start, end)
            for speaker, row in zip(speakers, edges, strict=True)
            for start, end in (np.flatnonzero(row).reshape(-1, 2) / STEPS_A_SECOND).tolist()
        ]
        return cls(cls.of(rows).turns, tuple(speakers))

    def between(self, start: float, end: float) -> "Turns":
        """The turns of an excerpt, on its own clock. All speakers keep their places."""
        inside = (turn for turn in self.turns if turn.end > start and turn.start < end)
        return replace(self, turns=tuple(Turn(who, a - start, b - start) for who, a, b in inside))

    def renamed(self, names: Mapping[str, str]) -> "Turns":
        """The turns of those speakers alone, under their new names and in that order."""
        turns = (x._replace(speaker=names[x.speaker]) for x in self.turns if x.speaker in names)
        return Turns(tuple(turns), tuple(names.values()))

    def too_brief(self) -> list[str]:
        """The speakers none of whose turns is long enough to be heard."""
        heard = {turn.speaker for turn in self.turns if turn.end - turn.start >= BRIEF}
        return list(dict.fromkeys(x.speaker for x in self.turns if x.speaker not in heard))

    def activity(self, n_steps: int) -> Tensor:
        """(speaker, step): 1 during their turns, and else 0."""
        rows = {speaker: np.zeros(n_steps, np.float32) for speaker in self.speakers}
        for speaker, *times in self.turns:
            first, stop = (round(min(max(t * STEPS_A_SECOND, 0), n_steps)) for t in times)
            rows[speaker][first:stop] = 1
        return torch.from_numpy(np.reshape(list(rows.values()), (-1, n_steps)).astype(np.float32))

    def __getitem__(self, index: Any) -> Any:
        return self.turns[index]

    def __len__(self) -> int:
        return len(self.turns)


@dataclass(frozen=True)
class TurnsWithPriors(Turns):
    """Turns, with each speaker's statistics from the whole recording.

    Attributes:
        priors: Complex (speaker, bin, mic, rank): roots `L` of spatial covariances `L L*`.
        speech: (speaker,): the probability that each is a voice.
        doubts: (speaker,): the prior activity outside turns that were found, and may miss some.
    """

    priors: Tensor = field(compare=False, repr=False)
    speech: Tensor = field(compare=False, repr=False)
    doubts: Tensor = field(compare=False, repr=False)

    def activity(self, n_steps: int) -> Tensor:
        known = self.priors.flatten(1).any(1, keepdim=True).cpu()
        return super().activity(n_steps).maximum(self.doubts.unsqueeze(1) * known)


def joined(spans: Iterable[tuple[float, float]]) -> list[tuple[float, float]]:
    """(start, end) in order, with those that overlap as one."""
    found: list[tuple[float, float]] = []
    for start, end in sorted(spans):
        if found and start <= found[-1][1]:
            found[-1] = found[-1][0], max(end, found[-1][1])
        else:
            found.append((start, end))
    return found


def speaker_names(count: int) -> list[str]:
    """Names for speakers who were found, and not given."""
    return [f"speaker{number}" for number in range(1, count + 1)]


def step_count(length: int, rate: int) -> int:
    """Steps of activity in `length` samples."""
    return -(-length * STEPS_A_SECOND // rate)


def as_turns(value: Any, count: int) -> list[Turns]:
    """One recording's turns for a whole batch, or a list with those of each item."""
    listed = isinstance(value, list | tuple) and value and all(isinstance(x, Turns) for x in value)
    if listed and len(value) != count:
        raise InputError(f"turns has {len(value)} recordings, but the batch has {count}")
    each = list(value) if listed else [Turns.of(value)] * count
    if not (listed or isinstance(value, Turns) or each[0].speakers):
        raise InputError('turns is empty; leave it out, and pass n_sources="auto" to find them')
    return each
