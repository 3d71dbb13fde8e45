"""From places to people, by their voices: one may change seats, and two may use a seat in turn."""

from dataclasses import dataclass
from itertools import combinations, pairwise

import torch
from torch import Tensor
from torch.nn.functional import cosine_similarity

from torchsep.config import Config
from torchsep.frontend.turns import Turns, joined, speaker_names

AT_THE_LIMIT = "{} sources were found, which is the limit; any others are in the noise"

_LEAST_VECTORS = 4  # of each of two people who share a seat
_NEAR_VOICE = 0.77  # a cosine that two people seldom reach
_SAME_VOICE, _OTHER_VOICE = 0.9, 0.4  # cosines that are surely of one person, and of two
_STAY_SECONDS = 120  # nobody changes seats more often
_ALWAYS_AT_ONCE = 0.8  # of the time of the one who says less; in lively talk it is under a half


@dataclass(frozen=True)
class Voice:
    """What was heard of someone.

    Attributes:
        spans: The (start, end) of their turns, in order.
        times: (vector,) seconds at which each of the speaker encoder's `vectors` was heard.
        vectors: (vector, size).
        mic: The microphone that they wear or sit right at, if any.
    """

    spans: list[tuple[float, float]]
    times: Tensor
    vectors: Tensor
    mic: int | None = None

    @property
    def seconds(self) -> float:
        """How long they spoke."""
        return sum(end - start for start, end in self.spans)

    def __add__(self, other: "Voice") -> "Voice":
        times, vectors = torch.cat([self.times, other.times]), (self.vectors, other.vectors)
        return Voice(joined(self.spans + other.spans), times, torch.cat(vectors), self.mic)


def people(places: list[Voice], config: Config) -> Turns:
    """The turns of those who spoke the most, named in the order of their first."""
    voices = [voice for place in places for voice in _split(place)]
    while pairs := [
        (_likeness(one, other), i, j)
        for (i, one), (j, other) in combinations(enumerate(voices), 2)
        if _are_one(one, other, config)
    ]:
        _, kept, gone = max(pairs)
        voices[kept] += voices.pop(gone)
    voices = sorted(voices, key=lambda voice: -voice.seconds)[: config.most_sources]
    named = zip(speaker_names(len(voices)), sorted(x.spans for x in voices), strict=True)
    return Turns.of((name, *span) for name, spans in named for span in spans)


def _likeness(one: Voice, other: Voice) -> float:
    return float(cosine_similarity(one.vectors.sum(0), other.vectors.sum(0), 0))


def _are_one(one: Voice, other: Voice, config: Config) -> bool:
    """Whether they are one person, who swayed into a second place or moved to a second seat."""
    likeness, pair = _likeness(one, other), (one, other)
    at_once = one.seconds + other.seconds - (one + other).seconds
    shared = at_once / min(one.seconds, other.seconds)
    if shared > _ALWAYS_AT_ONCE or likeness > _SAME_VOICE - 0.15 * (shared > 0.5):
        return True
    # Close to a microphone, a lean of the head makes a new place.
    unheard = not (len(one.vectors) and len(other.vectors))
    if one.mic == other.mic is not None and (unheard or likeness > _NEAR_VOICE):
        return True
    order = sorted((start, side) for side, x in enumerate(pair) for start, _ in x.spans)
    changes = sum(a != b for (_, a), (_, b) in pairwise(order))
    seldom = changes <= 1 + (order[-1][0] - order[0][0]) / _STAY_SECONDS
    return likeness > config.same_voice and seldom and at_once < 1


def _split(voice: Voice) -> list[Voice]:
    """Cut one place's turns where the voice changes the most, for as long as it does so clearly."""
    starts = torch.tensor([start for start, _ in voice.spans])
    counts = torch.searchsorted(voice.times, starts)
    enough = (counts >= _LEAST_VECTORS) & (counts <= len(voice.times) - _LEAST_VECTORS)
    if not enough.any():
        return [voice]
    before = voice.vectors.cumsum(0)[counts - 1]
    cosines = cosine_similarity(before, voice.vectors.sum(0) - before).masked_fill(~enough, 1)
    if cosines.min() > _OTHER_VOICE:
        return [voice]
    # Several turns may lie between the same two vectors; people change over in a pause.
    pauses = starts - torch.tensor([0, *(end for _, end in voice.spans[:-1])])
    turn = int((pauses + 1).masked_fill(cosines > cosines.min(), 0).argmax())
    first = int(counts[turn])
    early = Voice(voice.spans[:turn], voice.times[:first], voice.vectors[:first], voice.mic)
    late = Voice(voice.spans[turn:], voice.times[first:], voice.vectors[first:], voice.mic)
    return _split(early) + _split(late)
