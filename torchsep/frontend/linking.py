"""Linking the sources of a conversation's blocks into speakers, by agglomerative clustering.

Two clusters are merged while the log odds that they are one person are positive. Those add the
evidence of place to that of voice. So one person may change seats, and two may share one in turn.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchsep.config import Config

# Segments are added in groups of this size, which bounds the Gram matrices.
_SEGMENTS_AT_ONCE = 200
# Activity is kept at this rate. A speaker is assumed to keep one seat within each window.
_STEPS_A_SECOND, _WINDOW_STEPS = 4, 32
_ODDS_PER_COSINE = 10
# These are the highest log odds of one speaker, given one seat and given two.
_SAME_SEAT_LOG_ODDS, _NEW_SEAT_LOG_ODDS = 1.0, -1.0
# These log odds are added for two clusters that always speak at the same time.
_SIMULTANEOUS_LOG_ODDS = -4
# With a known number of speakers, clusters are merged down to these log odds.
_KNOWN_COUNT_LOG_ODDS = -2.5
# A speaker embedding of this much speech has half its full weight.
_RELIABLE_SECONDS = 6
_MIN_SECONDS, _MIN_CONFIDENCE = 1.8, 0.55
# Time that overlaps a stronger source counts for little, since a reflection always does.
_OVERLAP_WEIGHT = 0.12
# Faint sources are less certain, since most are crosstalk or distant noise.
_LEVEL_EXPONENT = 0.12
_MIN_SPEECH_PROBABILITY = 0.3


@dataclass(frozen=True)
class Segment:
    """One source in one block. The tensors are on the host.

    Attributes:
        row: Its place among the block's sources.
        spans: The (start, end) seconds at which it sounds.
        speech: The probability that it is a talker.
        embedding: (size,) from the speaker encoder.
        signature: (bin, entry): the directional part of the spatial covariance of its onsets.
        covariance: (bin, entry): the spatial covariance of all of it.
        energies: (mic,).
        bands: (frame, band) powers of its track, and `start`, the second of their first frame.
    """

    row: int
    spans: list[tuple[float, float]]
    speech: float
    embedding: Tensor
    signature: Tensor
    covariance: Tensor
    energies: Tensor
    bands: Tensor | None = None
    start: float = 0.0

    @property
    def seconds(self) -> float:
        """How long it sounds."""
        return sum(end - start for start, end in self.spans)


Cluster = list[Segment]


def link(
    segments: Sequence[Segment], count: int | None, keep: str, config: Config
) -> tuple[list[Cluster], int]:
    """Each speaker's segments, in the order of their first; and how many speakers are certain.

    A known `count` merges more, drops the least of the rest, or lets doubtful clusters in.
    """
    clusters: list[Cluster] = []
    for first in range(0, len(segments), _SEGMENTS_AT_ONCE):
        clusters = _merged(
            clusters + [[x] for x in segments[first : first + _SEGMENTS_AT_ONCE]], config
        )
    if not clusters:
        return [], 0
    usual = _level([x for cluster in clusters for x in cluster])

    clusters.sort(key=lambda cluster: -_seconds(cluster) * _level(cluster))
    activity = _activity(clusters)
    covered = (activity.cumsum(0) - activity > 0).to(activity)
    steps = (activity * (1 - (1 - _OVERLAP_WEIGHT) * covered)).sum(1)
    support = dict(zip(map(id, clusters), (steps / _STEPS_A_SECOND).tolist(), strict=True))

    def confidence(cluster: Cluster) -> float:
        speech = speech_probability(cluster)
        loudness = min(1, _level(cluster) / usual) ** _LEVEL_EXPONENT
        known = 1 if speech < _MIN_SPEECH_PROBABILITY else speech
        return float(known * loudness * min(1, support[id(cluster)] / _MIN_SECONDS))

    def rank(cluster: Cluster) -> tuple[bool, float]:
        other = keep != "all" and speech_probability(cluster) < _MIN_SPEECH_PROBABILITY
        return other, -_seconds(cluster) * _level(cluster) ** 0.5

    sure = [x for x in clusters if confidence(x) > _MIN_CONFIDENCE]
    doubtful = [x for x in clusters if confidence(x) <= _MIN_CONFIDENCE and not rank(x)[0]]
    voices, others = ([x for x in sure if rank(x)[0] == kind] for kind in (False, True))
    if keep == "speech" or (voices and count is None):
        others = []
    if count is not None:
        voices = _merged(voices, config, _KNOWN_COUNT_LOG_ODDS, count)
    chosen = [
        x for kind in (voices, others, doubtful * bool(count)) for x in sorted(kind, key=rank)
    ]
    chosen = chosen[: count or config.most_sources]
    chosen.sort(key=lambda cluster: min(x.spans[0] for x in cluster))
    return chosen, min(len(chosen), len(voices) + len(others))


def seatmates(speakers: Sequence[Cluster], config: Config) -> Tensor:
    """(speaker, speaker): whether two who were told apart by their voices have one place."""
    heard = [k for k, own in enumerate(speakers) if own]
    shared = torch.zeros(len(speakers), len(speakers), dtype=torch.bool)
    if heard:
        places = (sum(x.signature.flatten().float() for x in speakers[k]) for k in heard)
        units, rows = normalize(torch.stack([*places])), torch.tensor(heard)  # type: ignore[list-item]
        shared[rows.unsqueeze(1), rows] = units @ units.T > (1 + config.same_place) / 2
    return shared.fill_diagonal_(False)


def _merged(
    clusters: list[Cluster], config: Config, least_odds: float = 0, fewest: int = 1
) -> list[Cluster]:
    """All evidence is in Gram matrices of sums over segments, so a merge only adds up rows."""
    if len(clusters) <= fewest:
        return clusters
    activity = _activity(clusters)
    places, voices = (
        torch.stack([sum((feature(x) for x in own[1:]), feature(own[0])) for own in clusters])
        for feature in (
            lambda x: x.signature.flatten().float(),
            lambda x: x.embedding * x.seconds * x.speech,
        )
    )
    windows = activity.unflatten(1, (-1, _WINDOW_STEPS)).amax(-1)
    grams = torch.stack([x.double() @ x.double().T for x in (places, voices, activity, windows)])
    clusters = [list(cluster) for cluster in clusters]
    while len(clusters) > fewest:
        odds, index = _log_odds(grams, config).fill_diagonal_(-torch.inf).flatten().max(0)
        if odds < least_odds:
            break
        kept, gone = sorted(divmod(int(index), len(clusters)))
        rest = [k for k in range(len(clusters)) if k != gone]
        clusters[kept] += clusters.pop(gone)
        grams[:, kept] += grams[:, gone]
        grams[:, :, kept] += grams[:, :, gone]
        grams = grams[:, rest][:, :, rest]
    return clusters


def _log_odds(grams: Tensor, config: Config) -> Tensor:
    """(cluster, cluster), from the Gram matrices of signatures, embeddings, steps and windows."""
    sizes = grams.diagonal(0, 1, 2) + 1e-20
    place, voice = grams[:2] * (sizes[:2, :, None] * sizes[:2, None]).rsqrt()
    speech, steps = torch.minimum(sizes[1:3, :, None], sizes[1:3, None])
    reliability = speech.sqrt() / (speech.sqrt() + _RELIABLE_SECONDS)
    overlap = grams[2] / steps
    same_seat = (_ODDS_PER_COSINE * (place - config.same_place)).clamp_max(
        _SAME_SEAT_LOG_ODDS
    ) + 0.2 * place
    # A speaker who changed seats is heard at both in one window at most.
    moved = _NEW_SEAT_LOG_ODDS * grams[3].clamp_min(1) + _SIMULTANEOUS_LOG_ODDS * overlap
    heard = _ODDS_PER_COSINE * (voice - config.same_voice) + _SIMULTANEOUS_LOG_ODDS * overlap
    return torch.maximum(same_seat, moved) + reliability * heard


def _activity(clusters: list[Cluster]) -> Tensor:
    """(cluster, step), padded to whole windows: 1 where each is active."""
    n_steps = int(max(x.spans[-1][1] for own in clusters for x in own) * _STEPS_A_SECOND) + 1
    activity = torch.zeros(len(clusters), n_steps + -n_steps % _WINDOW_STEPS)
    for row, cluster in zip(activity, clusters, strict=True):
        for start, end in (span for x in cluster for span in x.spans):
            row[int(start * _STEPS_A_SECOND) : math.ceil(end * _STEPS_A_SECOND)] = 1
    return activity


def _seconds(cluster: Sequence[Segment]) -> float:
    return sum(x.seconds for x in cluster)


def speech_probability(cluster: Sequence[Segment]) -> float:
    """The mean of its segments', by their durations."""
    return sum(x.speech * x.seconds for x in cluster) / _seconds(cluster)


def _level(cluster: Cluster) -> float:
    """The geometric mean of its segments' power, by their durations."""
    powers = torch.stack([x.energies.sum() / x.seconds for x in cluster]).clamp_min(1e-300)
    seconds = torch.tensor([x.seconds for x in cluster], dtype=powers.dtype)
    return float((powers.log() @ seconds / seconds.sum()).exp())
