"""When each place sounds, and which places are sources."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchsep.algebra import sliding_mean
from torchsep.frontend import vad
from torchsep.frontend.turns import STEPS_A_SECOND, Turns

_LEAST_SECONDS = 0.8  # a person leads for this long in all; a blend or a leak does not
_SPEECH = 0.5  # of the bins of a person's place; a noise's seldom has 0.4
_FAINTEST = 0.003  # of the loudest's power; a fainter place is reverberation, or far chatter
_HELD = 0.2  # of a frame's bins, for a place to be plainly sounding
_RISE_STEPS, _RISING = 15, 0.25  # a source grows louder about half the time, reverberation never
_PURE, _PURE_TIMES = 0.72, 2.5  # of the time that a place leads; of `_LEAST_SECONDS`
_ALONE, _SPOKEN = 0.95, 0.6  # of the time that a place leads; of its bins
_BLENDED, _BLEND_TIMES = 0.4, 5  # as for `_PURE`
_ONSETS = 0.85  # a place that only ever grows louder holds the onsets of another
_FAINT = 0.2  # of a place's usual power; below it, its share of the power counts for less


class PlaceActivity:
    """Gathers one kind of sound, such as speech, block by block.

    Shares of the bins tell a source from a leak or a blend. But a hiss holds more bins than a voice
    above it, so shares of the power tell when that source sounds.
    """

    def __init__(self) -> None:
        self._powers: list[Tensor] = []
        self._last = torch.zeros(_RISE_STEPS)
        self._sums: Tensor | float = 0.0

    def update(self, shares: Tensor, own: Tensor, powers: Tensor, total: Tensor) -> None:
        """Take in the next steps.

        Args:
            shares: (place, step): each one's share of the bins.
            own: The same, of the bins that hold this kind of sound.
            powers: (place + 1, step): its power at each place, and in all.
            total: (1, step): the power of any kind of sound, at all the places.
        """
        held, leads = shares > _HELD, (own > _HELD) & (own >= own.amax(0))
        recent = torch.cat([self._last.to(powers), powers[-1]])
        rises, self._last = leads & (powers[-1] > recent[:-_RISE_STEPS]), recent[-_RISE_STEPS:]
        levels, pure = (powers[:-1] + 1e-20).log() * leads, leads & (powers[:-1] > total / 2)
        rows = shares * held, own * held, leads.to(own), levels, rises, pure
        self._sums = self._sums + torch.stack(rows).sum(-1).cpu().double()
        self._powers.append(powers.cpu().bfloat16())

    def sources(self) -> Iterator[tuple[int, list[tuple[float, float]]]]:
        """Each place that is a source of this kind, and the seconds at which its turns lie."""
        assert isinstance(self._sums, Tensor)
        held, own, leads, levels, rises, pure = self._sums
        usual = (levels / leads.clamp_min(1)).exp()
        least = _LEAST_SECONDS * STEPS_A_SECOND
        # A talker who shares a place with a noise has few of its bins, but often most of the power.
        plainly = (pure > _PURE * leads) & (pure > _PURE_TIMES * least)
        # Who says only a few words counts if, during those, hardly anything else is heard.
        alone = (pure > _ALONE * leads) & (own > _SPOKEN * held) & (leads >= least / 2)
        alone &= rises < _ONSETS * leads
        real = (((own > _SPEECH * held) | plainly) & (leads >= least)) | alone
        # Two who overlap make a place of their own, which has little of the power when it leads.
        real &= (pure > _BLENDED * leads) | (leads > _BLEND_TIMES * least)
        real &= rises > _RISING * leads
        real &= usual > _FAINTEST * (usual * real).max()
        whole = self._smoothed(-1)
        for place in real.nonzero().flatten().tolist():
            floor = _FAINT * float(usual[place])
            active = vad.of_power(self._smoothed(place) / (whole + floor), whole > 3 * floor)
            if turns := Turns.from_activity(active[0], [""]):
                yield place, [(turn.start, turn.end) for turn in turns]

    def _smoothed(self, row: int) -> Tensor:
        return sliding_mean(torch.cat([x[row] for x in self._powers]).float(), 13, 0).view(1, 1, -1)
