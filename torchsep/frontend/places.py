"""Where sound comes from in a recording of any length, by clustering its segments.

In a conversation most half seconds have one main source. The spatial covariance of a segment's
onsets is then that source's signature, for any array. Only the sums of a
few clusters are kept, so memory does not grow with the length. Speech is clustered apart from other
sounds, or a noise would swallow a quiet talker beside it.
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchsep.config import Config
from torchsep.dsp import matrices as mx

_SEGMENT_SECONDS = 0.5
_BAND_HZ = (200, 7000)
_SPOKEN = 0.35  # of a segment's onsets
_BLEND = 0.6  # a cluster that stronger ones explain up to this cosine is their blend
_PRIOR_SEGMENTS = 3
_REMEMBERED = 4  # clusters for each source that may be counted
_SPARE = 6  # places beyond those sources, for noises and second seats


class Places:
    """The clusters so far. The channels must be whitened by the room's diffuse sound."""

    def __init__(self, config: Config, spacing: float) -> None:
        self._config, self._frames = config, round(2 * _SEGMENT_SECONDS * spacing)
        self._band = slice(*(int(hz / spacing) for hz in _BAND_HZ))
        self._sums: list[Tensor] = []
        self._sizes: list[int] = []
        self._spoken: list[bool] = []

    def update(self, directions: Tensor, onsets: Tensor, speech: Tensor) -> None:
        """Take in packed (block, bin, entry, frame) directions; the rest are for one entry."""
        frames = self._frames

        def segments(x: Tensor) -> Tensor:
            return pad(x, (0, -x.shape[-1] % frames)).unflatten(-1, (-1, frames)).sum(-1)

        said, heard = (segments(x[:, self._band].sum(1, True)) for x in (onsets * speech, onsets))
        talk = said > _SPOKEN * heard
        by_frame = talk.repeat_interleave(frames, -1)[..., : speech.shape[-1]]
        sums = segments(directions * (onsets * torch.where(by_frame, speech, 1 - speech)))
        for fresh, spoken in zip(sums.movedim(-1, 1), talk.flatten(1).tolist(), strict=True):
            self._merge(fresh, spoken)

    def _merge(self, fresh: Tensor, talk: list[bool]) -> None:
        """Agglomerate the clusters so far and one block's (segment, bin, entry) sums."""
        sums, sizes = [*self._sums, *fresh], self._sizes + [1] * len(fresh)
        spoken, signatures = self._spoken + talk, self._signatures(sums)
        gram, left = (signatures @ signatures.T).cpu().double(), set(range(len(sums)))
        gram *= (kinds := torch.tensor(spoken)) == kinds.unsqueeze(1)
        while True:
            norms = gram.diagonal().sqrt() + 1e-20
            best, index = (gram / norms / norms.unsqueeze(1)).triu(1).flatten().max(0)
            if best < self._config.same_place:
                break
            kept, gone = divmod(int(index), len(sums))
            sums[kept], sizes[kept] = sums[kept] + sums[gone], sizes[kept] + sizes[gone]
            left.remove(gone)
            for rows in (gram, gram.T):
                rows[kept] += rows[gone]
                rows[gone] = 0
        order = sorted(left, key=lambda k: -norms[k])[: _REMEMBERED * self._config.most_sources]
        self._sums, self._sizes = [sums[k].clone() for k in order], [sizes[k] for k in order]
        self._spoken = [spoken[k] for k in order]

    def covariances(self) -> Tensor | None:
        """(place, mic, mic, bin): speech and the strongest first, less blends of those before."""
        units = normalize(self._signatures(self._sums)).cpu()
        cosines, chosen = (units @ units.T).clamp_min(0), list[int]()
        for index in sorted(range(len(units)), key=lambda k: not self._spoken[k]):
            # The fewer its segments, the more a cluster must differ from the others.
            bar = _BLEND * min(1, (self._sizes[index] - 1) / 3)
            if cosines[index, chosen].norm() < bar:
                chosen.append(index)
        chosen = chosen[: self._config.most_sources + _SPARE]
        if not chosen:
            return None
        shapes = mx.normalised(mx.unpack(torch.stack([self._sums[k] for k in chosen]).mT))
        # One of a few segments would fit nothing but those, so it leans toward diffuse sound.
        doubts = torch.tensor([_PRIOR_SEGMENTS / self._sizes[k] for k in chosen]).to(shapes)
        return shapes + mx.identity(shapes) * (doubts.view(-1, 1, 1, 1) / shapes.shape[1])

    def is_one_place(self) -> bool:
        """Whether nearly all segments are alike: in a lecture, or if everyone talks at once."""
        norms = (signatures := self._signatures(self._sums)).norm(dim=1)
        alike = normalize(signatures) @ normalize(signatures[:1]).T > self._config.same_place / 2
        return bool(norms @ alike.to(norms) > 0.7 * norms.sum())

    def _signatures(self, sums: list[Tensor]) -> Tensor:
        """Each (bin, entry) sum as a vector, less its diffuse part."""
        band = torch.stack([x[self._band] for x in sums])
        diagonal = band[..., :: round(band.shape[-1] ** 0.5) + 1]
        diagonal -= diagonal.mean(-1, keepdim=True)
        return band.flatten(1)
