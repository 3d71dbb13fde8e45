"""Linking the sources of a conversation's blocks into speakers, by agglomerative clustering.

Two clusters are merged while the log odds that they are one person are positive. Those add the
evidence of place to that of voice. So one person may change seats, and two may share one in turn.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.config import Config

_AT_ONCE = 200  # new segments, which bounds the matrices
_STEPS_A_SECOND, _SCENE_STEPS = 4, 32  # of activity; those in which a speaker keeps their seat
_ODDS_PER_COSINE = 10
_ONE_PLACE, _MOVED = 1.0, -1.0  # log odds at most from one place, and at best from two
_AT_THE_SAME_TIME = -4  # for two who always speak at once
_FORCED = -2.5  # with a known count, clusters are merged down to these log odds
_RELIABLE_SECONDS = 6  # an embedding of so much speech has half its full weight
_LEAST_SECONDS, _LEAST_CONFIDENCE = 1.8, 0.55
_OVERLAPPED = 0.12  # the weight of time spent over a stronger source, as all of an echo's is
_LEVEL_EXPONENT = 0.12  # faint sources are mostly leakage or distant noise
_OTHER_SOUND = 0.3  # less probability of speech than this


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
    """

    row: int
    spans: list[tuple[float, float]]
    speech: float
    embedding: Tensor
    signature: Tensor
    covariance: Tensor
    energies: Tensor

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
    for first in range(0, len(segments), _AT_ONCE):
        clusters = _merged(clusters + [[x] for x in segments[first : first + _AT_ONCE]], config)
    if not clusters:
        return [], 0
    usual = _level([x for cluster in clusters for x in cluster])

    clusters.sort(key=lambda cluster: -_seconds(cluster) * _level(cluster))
    activity = _activity(clusters)
    covered = (activity.cumsum(0) - activity > 0).to(activity)
    steps = (activity * (1 - (1 - _OVERLAPPED) * covered)).sum(1)
    support = dict(zip(map(id, clusters), (steps / _STEPS_A_SECOND).tolist(), strict=True))

    def confidence(cluster: Cluster) -> float:
        speech = speech_probability(cluster)
        loudness = min(1, _level(cluster) / usual) ** _LEVEL_EXPONENT
        known = 1 if speech < _OTHER_SOUND else speech
        return float(known * loudness * min(1, support[id(cluster)] / _LEAST_SECONDS))

    def rank(cluster: Cluster) -> tuple[bool, float]:
        other = keep != "all" and speech_probability(cluster) < _OTHER_SOUND
        return other, -_seconds(cluster) * _level(cluster) ** 0.5

    sure = [x for x in clusters if confidence(x) > _LEAST_CONFIDENCE]
    doubtful = [x for x in clusters if confidence(x) <= _LEAST_CONFIDENCE and not rank(x)[0]]
    voices, others = ([x for x in sure if rank(x)[0] == kind] for kind in (False, True))
    if keep == "speech" or (voices and count is None):
        others = []
    if count is not None:
        voices = _merged(voices, config, _FORCED, count)
    chosen = [
        x for kind in (voices, others, doubtful * bool(count)) for x in sorted(kind, key=rank)
    ]
    chosen = chosen[: count or config.most_sources]
    chosen.sort(key=lambda cluster: min(x.spans[0] for x in cluster))
    return chosen, min(len(chosen), len(voices) + len(others))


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
    scenes = activity.unflatten(1, (-1, _SCENE_STEPS)).amax(-1)
    grams = torch.stack([x.double() @ x.double().T for x in (places, voices, activity, scenes)])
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
    """(cluster, cluster), from the Gram matrices of signatures, embeddings, steps and scenes."""
    sizes = grams.diagonal(0, 1, 2) + 1e-20
    place, voice = grams[:2] * (sizes[:2, :, None] * sizes[:2, None]).rsqrt()
    speech, steps = torch.minimum(sizes[1:3, :, None], sizes[1:3, None])
    reliability = speech.sqrt() / (speech.sqrt() + _RELIABLE_SECONDS)
    at_once = grams[2] / steps
    seated = (_ODDS_PER_COSINE * (place - config.same_place)).clamp_max(_ONE_PLACE) + 0.2 * place
    # Someone who changed seats is heard at both only in the scene in which they did.
    moved = _MOVED * grams[3].clamp_min(1) + _AT_THE_SAME_TIME * at_once
    heard = _ODDS_PER_COSINE * (voice - config.same_voice) + _AT_THE_SAME_TIME * at_once
    return torch.maximum(seated, moved) + reliability * heard


def _activity(clusters: list[Cluster]) -> Tensor:
    """(cluster, step), in whole scenes: 1 where each sounds."""
    n_steps = int(max(x.spans[-1][1] for own in clusters for x in own) * _STEPS_A_SECOND) + 1
    activity = torch.zeros(len(clusters), n_steps + -n_steps % _SCENE_STEPS)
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
