"""What keeps each source in its place from one chunk of a blind separation to the next.

Every chunk is separated together with the same few seconds, the anchor, gathered from all over the
recording. So a source that is silent in a chunk is still there to be found, and the outputs of two
chunks can be matched on identical audio.
"""

import math
from collections.abc import Callable, Iterable

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.nn.functional import normalize

from torchsep.algebra import magnitude
from torchsep.methods.frames import window_size
from torchsep.operators import GaborFrame

SNIPPETS = 12

_CANDIDATES = 96
_FADE_SHARE = 0.04  # of a snippet, at each end
_WINDOW_MS = 32


def gather_anchor(read: Callable[[int], Tensor], length: int, rate: int, size: int) -> Tensor:
    """(mic, size or a little less): snippets that cover the directions that sound comes from."""
    width = size // SNIPPETS
    count = length // width
    per_section = math.ceil(count / _CANDIDATES)
    candidates = torch.stack(
        [
            _loudest(read(width) for _ in range(min(per_section, count - first)))
            for first in range(0, count, per_section)
        ]
    )
    features = torch.stack([_directions(snippet, rate) for snippet in candidates])
    chosen = _most_varied(features, candidates.double().square().mean((1, 2)))
    ramp = (torch.arange(width) + 0.5) / (_FADE_SHARE * width)
    fade = (torch.minimum(ramp, ramp.flip(0)).clamp_max(1) * (math.pi / 2)).sin().square()
    return torch.cat([candidates[index] * fade.to(candidates) for index in sorted(chosen)], -1)


def match(reference: Tensor, images: Tensor) -> Tensor:
    """The order in which (source, mic, time) `images` are most like `reference`."""
    one, other = (x.flatten(1).double().cpu() for x in (reference, images))
    order = linear_sum_assignment(normalize(one, eps=1e-30) @ normalize(other, eps=1e-30).T, True)
    return torch.from_numpy(order[1]).to(images.device)


def _loudest(snippets: Iterable[Tensor]) -> Tensor:
    return max(snippets, key=lambda snippet: float(snippet.double().square().sum()))


def _directions(snippet: Tensor, rate: int) -> Tensor:
    """Each bin's mean relation between the first microphone and the others, as a real vector."""
    frame = GaborFrame(snippet.shape[-1], window_size(_WINDOW_MS, rate), device=snippet.device)
    z = frame(snippet.float() / snippet.abs().max().clamp_min(1e-30).float())
    cross = (z * z[:1].conj()).sum(1)
    return torch.view_as_real(cross / magnitude(cross).sum(0)).flatten()


def _most_varied(features: Tensor, powers: Tensor) -> list[int]:
    """Half of the snippets are each far from all before; the rest are the most typical."""
    audible = powers >= 1e-3 * powers.max()
    distances = torch.cdist(features, features) * audible
    chosen = [int(powers.argmax())]
    while len(chosen) < min(SNIPPETS, len(features)):
        gaps = distances[chosen].amin(0)
        merit = gaps if len(chosen) % 2 else (gaps - distances).clamp_min(0).sum(1) * audible
        chosen.append(int(merit.index_fill(0, torch.tensor(chosen).to(merit.device), -1).argmax()))
    return chosen
