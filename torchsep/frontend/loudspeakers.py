"""Finding the loudspeakers' channels of streams, and taking their echo out as it arrives."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsep.dsp.signals import unit_power
from torchsep.frontend import roles
from torchsep.frontend.echo import EchoCanceller

_KEPT_SECONDS, _FIRST_SECONDS, _EVERY_SECONDS = 4, 2, 1
# A canceller that starts on seconds of past audio refines its paths this often at once.
_CATCHING_UP = 6


class LoudspeakerMonitor:
    """Keeps the last seconds of (stream, channel, time), from which echoes are found and fitted.

    Args:
        like: The first block.
        rate: In Hz.
        playback: The loudspeakers' channels. If None, each stream's are looked for every second,
            until some are found.

    Attributes:
        playback: Each stream's, so far.
    """

    def __init__(self, like: Tensor, rate: int, playback: Sequence[int] | None) -> None:
        self.playback = [tuple(playback or ())] * len(like)
        self._rate, self._searching, self._heard = rate, playback is None and like.shape[1] > 1, 0
        self._recent = like.new_zeros(*like.shape[:2], _KEPT_SECONDS * rate)
        self._cancellers = [EchoCanceller(rate) for _ in like]

    def __call__(self, block: Tensor) -> tuple[Tensor, list[int]]:
        """The block without echoes, and the streams whose loudspeakers were found just now.

        A microphone stands in for each loudspeaker's channel.
        """
        size, found = block.shape[-1], self._update(block)
        if not any(self.playback):
            return block, found
        rows = [self._cleaned(n, n in found)[:, -size:] for n in range(len(block))]
        return torch.stack(rows), found

    def far_end(self, stream: int, size: int, delay: int) -> Tensor | None:
        """In a call, which has one microphone: `size` samples that were played `delay` ago."""
        played, recent = self.playback[stream], self._recent[stream]
        if not played or len(recent) > len(played) + 1:
            return None
        return torch.stack([recent[n, -size - delay : -delay] for n in played]).mean(0)

    def _update(self, block: Tensor) -> list[int]:
        if not (self._searching or any(self.playback)):
            return []
        self._recent = torch.cat([self._recent[..., block.shape[-1] :], block], -1)
        before, self._heard = self._heard, self._heard + block.shape[-1]
        due = self._heard // (every := _EVERY_SECONDS * self._rate) > before // every
        if all(self.playback) or not due or self._heard < _FIRST_SECONDS * self._rate:
            return []
        heard = self._recent[..., -self._heard :]
        unit = unit_power(heard, (1, 2), heard[0].numel())[0]
        verdicts = roles.judge(unit, torch.ones_like(unit[:, :1]), self._rate, unusable=())
        found = [n for n, x in enumerate(verdicts) if x.playback and not self.playback[n]]
        for stream in found:
            self.playback[stream] = verdicts[stream].playback
        return found

    def _cleaned(self, stream: int, is_new: bool) -> Tensor:
        recent, played = self._recent[stream], self.playback[stream]
        if not played:
            return recent
        mics = [n for n in range(len(recent)) if n not in played]
        heard, dry = (torch.stack([recent[n] for n in some])[None] for some in (mics, played))
        for _ in range(_CATCHING_UP if is_new else 1):
            (clean,) = self._cancellers[stream](heard, dry, self._heard <= recent.shape[-1])
        return torch.stack([clean[mics.index(n) if n in mics else 0] for n in range(len(recent))])
