"""The one judgement of a recording's channels: what each is, and which need mending.

A quick survey covers a whole batch. Only a recording whose channels disagree is examined further,
so a clean one pays little.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import torch
from torch import Tensor

from torchsep.frontend import channels, clocks
from torchsep.frontend.playback import playback_among
from torchsep.frontend.survey import (
    Survey,
    surveyed,
)
from torchsep.frontend.symptoms import (
    SURROUND_CENTRE,
    SURROUND_LFE,
    controlled,
    is_surround,
    is_windy,
    processed,
    unheard,
)

_MIN_SECONDS, _EXAMINED_SECONDS = 1.5, 20

DEAD = "dead or noise only"
PROCESSED = "processed by the device, as by a gate or gain control"
UNHEARD = "of a sound that the microphones do not hear"
SLIPPED = "out of step from where a recorder dropped samples"
LFE = "for a subwoofer"
GIVEN = "said to be unusable"


class Role(IntEnum):
    """What a channel is."""

    MICROPHONE = 0
    PLAYBACK = 1
    UNUSABLE = 2


@dataclass(frozen=True)
class Verdict:
    """What is done with the channels of one recording. Those with equal ones share their work.

    Attributes:
        n_channels: All of them.
        playback: Those that hold what a loudspeaker played.
        unusable: Those that are left out, each with its reason.
        windy: Microphones with gusts that the others do not have.
        wandering: A microphone of a pair whose gain is being controlled.
        best: The microphone that holds the sources best, if that is not just the first.
        centre: That of a surround mix, which holds its dialogue.
        clipped: Whether any samples are.
        gaps: Whether a microphone has digital silence while others record.
        slip: The channel of a pair that dropped samples, about where, and about how many.
    """

    n_channels: int
    playback: tuple[int, ...] = ()
    unusable: tuple[tuple[int, str], ...] = ()
    windy: tuple[int, ...] = ()
    wandering: int | None = None
    best: int | None = None
    centre: int | None = None
    clipped: bool = False
    gaps: bool = False
    slip: clocks.Slip | None = None

    @property
    def roles(self) -> list[Role]:
        """Each channel's."""
        named = dict.fromkeys(self.playback, Role.PLAYBACK)
        named |= dict.fromkeys(dict(self.unusable), Role.UNUSABLE)
        return [named.get(channel, Role.MICROPHONE) for channel in range(self.n_channels)]

    @property
    def mics(self) -> list[int]:
        """The channels that are microphones."""
        return [n for n, role in enumerate(self.roles) if role == Role.MICROPHONE]

    def without(self, some: Sequence[int], reason: str) -> "Verdict":
        """With those microphones left out, unless none would remain."""
        new = [(n, reason) for n in some if n in self.mics]
        return (
            self if len(new) == len(self.mics) else replace(self, unusable=(*self.unusable, *new))
        )


@torch.no_grad()
def judge(
    mixture: Tensor,
    observed: Tensor,
    rate: int,
    playback: Sequence[int] | None = None,
    unusable: Sequence[int] | None = None,
) -> list[Verdict]:
    """For each item of (batch, channel, time) at unit power. Roles that are None are found."""
    count, length = mixture.shape[1:]
    x = channels.centred(mixture, observed) * (mixture != 0)  # digital silence stays so
    flags = [channels.live(mixture, observed, rate), channels.has_gaps(mixture, rate)]
    flags.append(channels.clipped(mixture, observed).any(-1))
    facts = [torch.stack(flags, 1).to(x), observed.sum(-1, keepdim=True).expand(-1, -1, count)]
    is_long = count > 1 and length > _MIN_SECONDS * rate / 2
    facts += [surveyed(x, rate), clocks.block_lags(x, rate).mT] if is_long else []
    verdicts = []
    for item, own in enumerate(torch.cat(facts, 1).cpu()):
        (live, gaps, clipped, spans), tables, lags = own.tensor_split([4, 4 + 4 * count])
        verdict = Verdict(count, tuple(playback or ()), clipped=bool(clipped.any()))
        verdict = verdict.without(unusable or (), GIVEN)
        verdict = verdict.without([n for n in range(count) if not live[n]], DEAD)
        if is_long and len(verdict.mics) > 1:
            survey = Survey(*tables.view(4, count, count))
            audio = x[item, :, : min(int(spans[0]), _EXAMINED_SECONDS * rate)]
            if audio.shape[-1] > _MIN_SECONDS * rate:
                open_roles = playback is None, unusable is None
                verdict = _examined(verdict, survey, lags.T, audio, rate, *open_roles)
        verdicts.append(_with_gaps(verdict, [n for n in verdict.mics if gaps[n]]))
    return verdicts


def _examined(
    verdict: Verdict, survey: Survey, lags: Tensor, audio: Tensor, rate: int,
    finds_playback: bool, finds_unusable: bool,
) -> Verdict:  # fmt: skip
    """With all that one (channel, time) recording shows."""
    if is_surround(audio, rate, survey):
        return replace(
            verdict.without([SURROUND_LFE], LFE), best=SURROUND_CENTRE, centre=SURROUND_CENTRE
        )
    if finds_unusable:
        verdict = with_slips(verdict, clocks.slips(lags, rate))
        verdict = verdict.without(processed(verdict.mics, survey, audio, rate), PROCESSED)
    if finds_playback:
        verdict = replace(verdict, playback=playback_among(verdict.mics, survey, audio, rate))
    if finds_unusable:
        verdict = verdict.without(unheard(verdict.mics, survey, audio, rate), UNHEARD)
    if len(mics := verdict.mics) < 2 or verdict.playback:
        return verdict
    windy = tuple(n for n in mics if is_windy(n, mics, survey, audio, rate))
    if windy:
        calm = min(mics, key=lambda n: float(survey.missed[mics, n].max()))
        return replace(verdict, windy=windy, best=calm if mics[0] in windy else None)
    wandering = controlled(mics, survey, audio, rate) if len(mics) == 2 else None
    return replace(verdict, wandering=wandering, best=mics[1] if wandering == mics[0] else None)


def with_slips(verdict: Verdict, slips: Sequence[clocks.Slip]) -> Verdict:
    """Channels that dropped samples are left out if an array remains, and else put back in step."""
    slips = [x for x in slips if x.channel in verdict.mics]
    if not slips:
        return verdict
    # A channel that drops samples runs ahead. So if others fall behind, the first has dropped them.
    ahead = {x.channel for x in slips if x.samples > 0}
    behind = {x.channel for x in slips if x.samples < 0}
    faulty = sorted(ahead or {*verdict.mics} - behind)
    if len(verdict.mics) - len(faulty) >= 2 or len(faulty) != 1:
        rest = verdict.without(faulty, SLIPPED)
        return rest if len(rest.mics) >= 2 else verdict.without(sorted(ahead | behind), SLIPPED)
    return replace(verdict, slip=clocks.Slip(faulty[0], slips[0].at, abs(slips[0].samples)))


def _with_gaps(verdict: Verdict, broken: list[int]) -> Verdict:
    if not broken or len(verdict.mics) < 2:
        return verdict
    if verdict.wandering is not None:  # no gain can be measured in a gap
        verdict = replace(verdict, wandering=None, best=None)
    whole = [n for n in verdict.mics if n not in broken]
    first = verdict.mics[0] if verdict.best is None else verdict.best
    return replace(verdict, gaps=True, best=whole[0] if whole and first in broken else verdict.best)


def agreed(verdicts: Sequence[Verdict]) -> Verdict:
    """The roles in a whole recording, from those in some stretches of it.

    A channel that is merely silent in those is not left out, as it may sound elsewhere.
    """
    count, first = len(verdicts), verdicts[0]
    votes = Counter(n for verdict in verdicts for n in verdict.playback)
    playback = tuple(sorted(n for n, times in votes.items() if 4 * times >= count))
    verdict = Verdict(first.n_channels, playback if len(playback) < first.n_channels else ())
    faults = Counter(fault for verdict in verdicts for fault in verdict.unusable)
    for (channel, reason), times in sorted(faults.items()):
        heard = count - faults[channel, DEAD]
        if reason != DEAD and times >= (heard if reason == UNHEARD else heard / 2):
            verdict = verdict.without([channel], reason)
    best, times = Counter(x.best for x in verdicts).most_common(1)[0]
    centre = SURROUND_CENTRE if 2 * sum(x.centre is not None for x in verdicts) > count else None
    return replace(verdict, best=best if 2 * times > count else None, centre=centre)
