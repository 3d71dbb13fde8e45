"""The one judgement of a recording's channels: what each is, and which need mending.

It goes by how the channels agree, in blocks and bands: in phase, which is their coherence, and in
level. A quick survey covers a whole batch. Only a recording whose channels disagree is examined
further, so a clean one pays little.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool1d, pad

from torchsep.algebra import power, sliding_mean
from torchsep.config import Config
from torchsep.dsp.correlation import gcc_phat, phat
from torchsep.dsp.noise import noise_floor
from torchsep.dsp.signals import shift, within_ends
from torchsep.dsp.stft import gabor_frame
from torchsep.frontend import channels, clocks, echo
from torchsep.frontend.content import is_panned
from torchsep.frontend.tdoa import MAX_DELAY

_WINDOW_MS, _BAND_HZ = 64, (60, 4000)
# Microphones of one array are coherent below this frequency, wherever the sound comes from.
_LOW_HZ, _CLOSE = 500, 0.45
_RELATED = 0.08
_CELL = 3, 8  # frames and bins
# A channel misses a sound if it has under this share of its usual part of it.
_MISSED_POWER, _MIN_MISSED_SHARE = 0.1, 0.03
# The level of a raw microphone follows that of one close to it within this many dB.
_MAX_RAW_WANDER_DB = 1.5
_MIN_WANDER_DB, _MAX_CALM_WANDER_DB = 0.9, 3.0
_REACTIONS, _MIN_CONTROL_CORRELATION = (2, 8, 30), 0.65  # in blocks of 50 ms
_SILENT_POWER = 1e-7
_MIN_SECONDS, _EXAMINED_SECONDS = 1.5, 20
# A correlation's peak is real if it is this many times the root mean square.
_SIGNIFICANT = 8
# Sound takes at least this long from a loudspeaker. A mixing desk takes no time.
_MIN_ECHO_SECONDS = 0.0002
_MIN_NEAR_END_SHARE, _MIN_POINTS = 0.02, 1000
_SURROUND_CENTRE, _SURROUND_LFE, _MAX_LFE_TREBLE = 2, 3, 1e-3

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


@dataclass(frozen=True)
class _Survey:
    """How each pair of one recording's channels agrees. All are (channel, channel), on the host.

    Attributes:
        coherence: Their mean squared coherence, with all points weighted nearly alike.
        closeness: The same at low frequencies alone.
        missed: The share of the second's sound that the first misses.
        wander: The standard deviation of their difference in level, in dB.
    """

    coherence: Tensor
    closeness: Tensor
    missed: Tensor
    wander: Tensor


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
    x = channels.centred(mixture, observed)
    flags = [channels.live(mixture, observed, rate), channels.has_gaps(mixture, rate)]
    flags.append(channels.clipped(mixture, observed).any(-1))
    facts = [torch.stack(flags, 1).to(x), observed.sum(-1, keepdim=True).expand(-1, -1, count)]
    surveyed = count > 1 and length > _MIN_SECONDS * rate / 2
    facts += [_surveyed(x, rate), clocks.block_lags(x, rate).mT] if surveyed else []
    verdicts = []
    for item, own in enumerate(torch.cat(facts, 1).cpu()):
        (live, gaps, clipped, spans), tables, lags = own.tensor_split([4, 4 + 4 * count])
        verdict = Verdict(count, tuple(playback or ()), clipped=bool(clipped.any()))
        verdict = verdict.without(unusable or (), GIVEN)
        verdict = verdict.without([n for n in range(count) if not live[n]], DEAD)
        if surveyed and len(verdict.mics) > 1:
            survey = _Survey(*tables.view(4, count, count))
            audio = x[item, :, : min(int(spans[0]), _EXAMINED_SECONDS * rate)]
            if audio.shape[-1] > _MIN_SECONDS * rate:
                open_roles = playback is None, unusable is None
                verdict = _examined(verdict, survey, lags.T, audio, rate, *open_roles)
        verdicts.append(_with_gaps(verdict, [n for n in verdict.mics if gaps[n]]))
    return verdicts


def _surveyed(x: Tensor, rate: int) -> Tensor:
    """The tables of a `_Survey`, as (batch, 4 channel, channel)."""
    frame = gabor_frame(x, rate, _WINDOW_MS)
    first, low, stop = (
        int(hz * frame.size / rate) + 1 for hz in (_BAND_HZ[0], _LOW_HZ, _BAND_HZ[1])
    )
    z = frame(x)[..., first:stop]
    powers = power(z)
    units = (z * (powers + 0.01 * powers.mean(2, keepdim=True) + 1e-20).rsqrt()).permute(0, 3, 1, 2)
    products = power(units @ units.mH)
    norms = (products.diagonal(0, -2, -1) + 1e-20).rsqrt().unsqueeze(-1)
    coherence = products * norms * norms.mT

    cells = avg_pool2d(powers, _CELL, ceil_mode=True)
    # The upper bands set each channel's gain, since wind and rumble lie below them.
    cells = cells / (cells[..., cells.shape[-1] // 4 :].sqrt().mean((2, 3), True).square() + 1e-20)
    rows = cells.flatten(2)
    sizes = rows.sqrt()
    misses = (rows.unsqueeze(2) < _MISSED_POWER * rows.unsqueeze(1)) * sizes.unsqueeze(1)
    missed = misses.sum(-1) / (sizes.sum(-1).unsqueeze(1) + 1e-20)

    levels = 10 * (cells + 1e-9).log10().mean(-1)
    loud = cells.mean((1, 3)).unsqueeze(1)
    loud = (loud / (loud + 0.03 * loud.mean(-1, keepdim=True) + 1e-20)).square()
    # Digital silence is a gap, and no change of gain.
    running = -max_pool1d(-(cells.mean(-1) > _SILENT_POWER).to(x), 3, 1, 1)
    weights = (loud * running).unsqueeze(2) * running.unsqueeze(1)
    weights = weights / (weights.sum(-1, keepdim=True) + 1e-20)
    gaps = levels.unsqueeze(2) - levels.unsqueeze(1)
    wander = ((gaps - (gaps * weights).sum(-1, keepdim=True)).square() * weights).sum(-1).sqrt()
    return torch.cat([coherence.mean(1), coherence[:, : low - first].mean(1), missed, wander], 1)


def _among(table: Tensor, mics: Sequence[int]) -> Tensor:
    """A table's rows and columns of those microphones, with zeros on the diagonal."""
    return table[list(mics)][:, list(mics)].fill_diagonal_(0)


def _examined(
    verdict: Verdict, survey: _Survey, lags: Tensor, audio: Tensor, rate: int,
    finds_playback: bool, finds_unusable: bool,
) -> Verdict:  # fmt: skip
    """With all that one (channel, time) recording shows."""
    if _is_surround(audio, rate, survey):
        return replace(
            verdict.without([_SURROUND_LFE], LFE), best=_SURROUND_CENTRE, centre=_SURROUND_CENTRE
        )
    if finds_unusable:
        verdict = with_slips(verdict, clocks.slips(lags, rate))
        verdict = verdict.without(_processed(verdict.mics, survey, audio, rate), PROCESSED)
    if finds_playback:
        verdict = replace(verdict, playback=_playback(verdict.mics, survey, audio, rate))
    if finds_unusable:
        verdict = verdict.without(_unheard(verdict.mics, survey, audio, rate), UNHEARD)
    if len(mics := verdict.mics) < 2 or verdict.playback:
        return verdict
    windy = tuple(n for n in mics if _is_windy(n, mics, survey, audio, rate))
    if windy:
        calm = min(mics, key=lambda n: float(survey.missed[mics, n].max()))
        return replace(verdict, windy=windy, best=calm if mics[0] in windy else None)
    wandering = _controlled(mics, survey, audio, rate) if len(mics) == 2 else None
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


def _is_surround(audio: Tensor, rate: int, survey: _Survey) -> bool:
    """A 5.1 or 7.1 mix, whose fourth channel is empty or holds only bass, unlike a microphone."""
    if len(audio) not in (6, 8) or survey.coherence[_SURROUND_LFE, :_SURROUND_LFE].max() > 0.2:
        return False
    frame = gabor_frame(audio, rate, _WINDOW_MS)
    spectrum = power(frame(audio[_SURROUND_LFE])).sum(0)
    treble = spectrum[int(400 * frame.size / rate) :].sum()
    centre_apart = survey.closeness[_SURROUND_CENTRE, 4:].max() < _CLOSE
    return bool(centre_apart and treble <= _MAX_LFE_TREBLE * spectrum.sum())


def _processed(mics: list[int], survey: _Survey, audio: Tensor, rate: int) -> list[int]:
    """Channels that hold what an array of raw microphones does, but at a wandering level."""
    pairs = (_among(survey.closeness, mics) > _CLOSE) & (
        _among(survey.wander, mics) < _MAX_RAW_WANDER_DB
    )
    raw = [n for n, has_a_partner in zip(mics, pairs.any(1), strict=True) if has_a_partner]
    if not raw:
        return []
    usual = _among(survey.coherence, raw).amax(1).mean()
    found = []
    for channel in sorted({*mics} - {*raw}):
        lag, _ = echo.latency(audio[channel], audio[raw[0]], rate)
        both = torch.cat([shift(audio[channel : channel + 1], lag), audio[raw]])
        aligned = _Survey(*_surveyed(both[None], rate)[0].cpu().view(4, len(both), -1))
        wanders = aligned.wander[0, 1:].min() > _MAX_RAW_WANDER_DB
        alike = (
            aligned.coherence[0, 1:].max() > 0.6 * usual and aligned.closeness[0, 1:].max() > _CLOSE
        )
        found += [channel] * bool(alike and wanders)
    return found


def _playback(mics: list[int], survey: _Survey, audio: Tensor, rate: int) -> tuple[int, ...]:
    """Each suspect is tried against the channel of whose sound it misses the most."""
    shares, others = _among(survey.missed, mics).max(1)
    suspects = [
        (mics[n], mics[others[n]]) for n in range(len(mics)) if shares[n] > _MIN_MISSED_SHARE
    ]
    found = {own: other for own, other in suspects if _is_played(audio[own], audio[other], rate)}
    # A microphone that is the only one to hear a loudspeaker is none itself.
    return tuple(sorted(found.keys() - found.values())) if len(found) < len(mics) else ()


def _is_played(played: Tensor, heard: Tensor, rate: int) -> bool:
    """Whether `heard` holds an echo of `played`, and sounds of its own of which that has no trace.

    A microphone at a talker's mouth also predicts the others, but hears a little of the room.
    """
    lag, height = echo.latency(heard, played, rate)
    if height < _SIGNIFICANT or lag.abs() < _MIN_ECHO_SECONDS * rate:
        return False
    played = shift(played, -lag)
    frame = gabor_frame(played, rate, 2 * _WINDOW_MS)
    own, other = (
        frame(x / x.std())[:, : _BAND_HZ[1] * frame.size // rate] for x in (played, heard)
    )
    smooth = [sliding_mean(sliding_mean(power(z), 3, 0), 9, 1) for z in (own, other)]
    # Its path has a tail after the direct sound and nothing before. That between microphones has both.
    weights = 1 / (smooth[1] + 1e-4 * smooth[1].mean())
    known = (power(own) * weights).sum(0)
    path = torch.fft.irfft((other * own.conj() * weights).sum(0) / (known + 0.1 * known.mean()))
    reach, gap = len(path) // 5, len(path) // 100
    after, before = path[gap:reach], path[-reach:-gap]
    causal = after.square().sum() > 2.5 * before.square().sum()
    deaf = _is_deaf(own, other, smooth)
    # A path with no tail, as that of a line, shows by its delay and by sound that is not shared.
    if not (
        deaf and (causal or (lag > MAX_DELAY * rate and not _shares_frames(own, other, smooth)))
    ):
        return False
    mics, ones = heard.view(1, 1, -1) / heard.std(), torch.ones_like(heard).view(1, 1, -1)
    echoes = echo.echo_in(mics, played.view(1, 1, -1), ones, rate, quick=True).flatten()
    rest, echoes = (sliding_mean(power(frame(x)), 9, 1) for x in (mics.flatten() - echoes, echoes))
    near_end = (rest - 4 * noise_floor(rest.T).T).clamp_min(0) * (
        rest > 3 * sliding_mean(echoes, 5, 0)
    )
    return bool(near_end.sum() > _MIN_NEAR_END_SHARE * (rest + echoes).sum())


def _is_deaf(own: Tensor, other: Tensor, smooth: list[Tensor]) -> bool:
    """Whether the first of two aligned (frame, bin) STFTs has no trace of the second's own sounds.

    Where the second is far louder, a microphone would hear it a little later. Chance sets the scale.
    """
    alone = (smooth[0] < 0.2 * smooth[1]) & (smooth[1] > 5 * noise_floor(smooth[1].T).T)
    cross = phat(other * own.conj()) * alone
    correlation = torch.fft.irfft(cross.sum(0), norm="forward")
    leak = correlation[-len(correlation) // 3 : -4].square() / (2 * power(cross).sum() + 1)
    return bool(alone.sum() > _MIN_POINTS and leak.mean() < 3 and leak.max() < 7**2)


def _shares_frames(own: Tensor, other: Tensor, smooth: list[Tensor]) -> bool:
    """Whether two aligned (frame, bin) STFTs stay coherent where the first is weakest."""
    levels, heard = (x.sum(1) for x in smooth)
    order = (levels / (heard + 1e-3 * heard.mean())).argsort()
    # Before a recorder starts and after it stops, its silence tells nothing.
    loud = order[((heard > 0.1 * heard.mean()) & within_ends(levels > 1e-3 * levels.mean()))[order]]
    cross, count = phat(other * own.conj()), max(1, len(loud) // 5)
    weak, strong = (
        torch.fft.irfft(cross[x].sum(0)).abs().max() for x in (loud[:count], loud[-count:])
    )
    return bool(weak > 0.35 * strong)


def _unheard(mics: list[int], survey: _Survey, audio: Tensor, rate: int) -> list[int]:
    """Channels that share nothing with an array, at any lag that another recorder could give."""
    close = _among(survey.closeness, mics) > _CLOSE
    related = _among(survey.coherence, mics) > _RELATED
    if not (close & related).any():
        return []
    centre = int((close & related).sum(1).argmax())
    array = [n for n, flag in zip(mics, related[centre], strict=True) if flag] + [mics[centre]]
    apart = [n for n in mics if survey.coherence[n, array].max() < _RELATED]
    if not apart or is_panned(audio[array[-2:]][None], rate, Config.panned_phase):
        return []
    reach = min(round(clocks.MAX_OFFSET * rate), audio.shape[-1] // 3)
    values = gcc_phat(audio[apart], audio[mics[centre]], reach, _BAND_HZ[1] / rate).abs()
    heights = (values.amax(-1) / values.square().mean(-1).sqrt()).tolist()
    return [n for n, height in zip(apart, heights, strict=True) if height < _SIGNIFICANT]


def _is_windy(mic: int, mics: list[int], survey: _Survey, audio: Tensor, rate: int) -> bool:
    """Whether it has a rumble that a related microphone lacks, and that is not coherent with it."""
    others = [n for n in mics if n != mic and survey.coherence[mic, n] > _RELATED]
    if not others or survey.missed[others, mic].max() < _MIN_MISSED_SHARE:
        return False
    other = max(others, key=lambda n: float(survey.missed[n, mic]))
    frame = gabor_frame(audio, rate, _WINDOW_MS)
    z, low = frame(audio[[mic, other]]), int(_LOW_HZ * frame.size / rate)
    levels = power(z[..., 2 * low : 8 * low]).sqrt().mean((1, 2), keepdim=True)
    # A talker who is close to it would be louder there in the upper bands too.
    upper = (
        10 * (power(z[..., 3 * low : 8 * low]).mean(-1) + 1e-3 * levels[..., 0].square()).log10()
    )
    if (upper[0] - upper[1])[upper[1] > upper[1].mean()].std() > _MAX_CALM_WANDER_DB:
        return False
    own, theirs = (z / levels)[..., 1:low]
    gusts = sliding_mean(power(own), 3, 0) > 4 * sliding_mean(power(theirs), 3, 0)
    coherence = power((phat(own * theirs.conj()) * gusts).sum(0)).sum() / (
        gusts.sum(0).square().sum() + 1
    )
    strong = (power(own) * gusts).sum() > 0.3 * power(z[1] / levels[1]).sum()
    return bool(strong and coherence < 0.15) and not is_panned(
        audio[[mic, other]][None], rate, Config.panned_phase
    )


def _controlled(mics: list[int], survey: _Survey, audio: Tensor, rate: int) -> int | None:
    """Of two close microphones whose levels drift apart, the one whose gain falls as sound swells."""
    (one, other), pair = mics, audio[mics]
    if survey.closeness[one, other] < _CLOSE or survey.wander[one, other] < _MIN_WANDER_DB:
        return None
    gain = channels.relative_gain(pair[None], rate)[0]
    levelled = torch.stack([pair[0] * gain, pair[1]])
    # One gain for all bands must explain the difference. A talker who is nearer to one does not.
    after = _Survey(*_surveyed(levelled[None], rate)[0].cpu().view(4, 2, 2))
    explained = after.wander[0, 1] < 0.6 * survey.wander[one, other]
    gained = _log_incoherence(pair, rate) - _log_incoherence(levelled, rate) > 0.1
    if not (explained and gained) or is_panned(pair[None], rate, Config.panned_phase):
        return None
    powers, gains = (
        x.unfold(-1, rate // 20, rate // 20).mean(-1) for x in (pair.square(), gain.log())
    )
    # Whichever is raw tells the level, over the time in which a controller may react.
    levels = [pad(powers, (n - 1, 0), "replicate").unfold(-1, n, 1).mean(-1) for n in _REACTIONS]
    levels = (torch.stack(levels, 1) + 0.01 * powers.mean(-1).view(2, 1, 1)).log().flip(0)
    table = torch.corrcoef(torch.cat([gains[None], levels[0], -levels[1]]))
    best, which = table[0, 1:].view(2, -1).amax(1).max(0)
    return mics[int(which)] if best > _MIN_CONTROL_CORRELATION else None


def _log_incoherence(pair: Tensor, rate: int) -> Tensor:
    """The mean log share of one channel that no constant filter predicts from the other."""
    frame = gabor_frame(pair, rate, _WINDOW_MS)
    z = frame(pair)[..., slice(*(int(hz * frame.size / rate) + 1 for hz in (_BAND_HZ[0], _LOW_HZ)))]
    levels = power(z).sum(0).mean(-1, keepdim=True)
    z = z * (levels + 0.005 * levels.mean()) ** -0.25
    coherence = power((z[0] * z[1].conj()).sum(0)) / (power(z).sum(1).prod(0) + 1e-20)
    return (1 + 1e-4 - coherence).log().mean()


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
    centre = _SURROUND_CENTRE if 2 * sum(x.centre is not None for x in verdicts) > count else None
    return replace(verdict, best=best if 2 * times > count else None, centre=centre)
