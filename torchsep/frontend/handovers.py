"""Finding where one person follows another in the same seat.

No spatial model tells them apart, so the block in which they change has one segment for both.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, normalize

from torchsep.algebra import sliding_mean
from torchsep.frontend.linking import Cluster, Segment
from torchsep.models.speaker import WINDOW_MS, SpeakerEncoder

_FRAME_SECONDS = WINDOW_MS / 2000
# A pause is the quietest of so many frames around it, and is this far below the mean power.
_PAUSE_FRAMES, _PAUSE_POWER = 21, 0.05
# A voice is judged by at least so much speech, and must be this much nearer to another's.
_MIN_SECONDS, _MIN_MARGIN = 0.7, 0.1
# People change at long pauses, so one that fills those frames is worth this much of a cosine.
_LONG_PAUSE = 0.1


def handed_over(
    speakers: Sequence[Cluster], mates: Tensor, encoder: SpeakerEncoder
) -> list[Cluster]:
    """The speakers, with each part of a segment that sounds like a seatmate given to that one."""
    found: list[Cluster] = [[] for _ in speakers]
    nothing = torch.zeros(encoder.architecture.size)
    sums = [sum((x.embedding * x.seconds for x in own), nothing) for own in speakers]
    for owner, own in enumerate(speakers):
        people = [owner, *mates[owner].nonzero().flatten().tolist()]
        voices = normalize(torch.stack([sums[k] for k in people]))
        for segment in own:
            for who, part in _parts(segment, voices, encoder) if people[1:] else [(0, segment)]:
                found[people[who]].append(part)
    return found


def _parts(segment: Segment, voices: Tensor, encoder: SpeakerEncoder) -> list[tuple[int, Segment]]:
    """It is cut at the pause that best divides the first of (person, size) voices from another."""
    assert segment.bands is not None
    bands = segment.bands.float()
    levels = sliding_mean(bands.sum(1), 5, 0)
    times = segment.start + _FRAME_SECONDS * torch.arange(len(levels))
    least = -max_pool1d(-levels[None], _PAUSE_FRAMES, 1, _PAUSE_FRAMES // 2)[0]
    speaks = levels > _PAUSE_POWER * levels.mean()
    silent = (levels == least) & ~speaks
    pauses, quiet = times[silent], sliding_mean((~speaks).float(), _PAUSE_FRAMES, 0)[silent]
    sides = torch.stack([times < pauses.unsqueeze(1), times > pauses.unsqueeze(1)], 1) & speaks
    enough = (sides.sum(-1) * _FRAME_SECONDS > _MIN_SECONDS).all(1)
    if not enough.any():
        return [(0, segment)]
    pauses, sides = pauses[enough], sides[enough].float()
    given = bands.expand(2 * len(sides), -1, -1), sides.flatten(0, 1)
    cosines = encoder(*given).unflatten(0, (-1, 2)) @ voices.T
    cosines[..., 0] += _MIN_MARGIN
    best, people = cosines.max(-1)
    merits = (best * sides.sum(-1)).sum(1) / speaks.sum() + _LONG_PAUSE * quiet[enough]
    merits = merits.masked_fill(people[:, 0] == people[:, 1], -torch.inf)
    if merits.max() == -torch.inf:
        return [(0, segment)]
    cut, (first, second) = float(pauses[merits.argmax()]), people[merits.argmax()].tolist()
    before = [(a, min(b, cut)) for a, b in segment.spans if a < cut]
    after = [(max(a, cut), b) for a, b in segment.spans if b > cut]
    return [(who, replace(segment, spans=x)) for who, x in ((first, before), (second, after)) if x]
