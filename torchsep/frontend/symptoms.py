"""The signs of channels that are no raw microphones, in one (channel, time) recording."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.algebra import power, sliding_mean
from torchsep.config import Config
from torchsep.dsp.correlation import gcc_phat, phat
from torchsep.dsp.signals import shift
from torchsep.dsp.stft import gabor_frame
from torchsep.frontend import channels, clocks, echo
from torchsep.frontend.content import is_panned
from torchsep.frontend.survey import (
    BAND_HZ,
    LOW_HZ,
    MAX_RAW_WANDER_DB,
    MIN_MISSED_SHARE,
    SIGNIFICANT,
    WINDOW_MS,
    Survey,
    among,
    surveyed,
)
from torchsep.hardware import take

SURROUND_CENTRE, SURROUND_LFE = 2, 3

# The coherences of microphones in one array, at low frequencies, and of any in one room.
_CLOSE, _RELATED = 0.45, 0.08
_MIN_WANDER_DB, _MAX_CALM_WANDER_DB = 0.9, 3.0
_REACTIONS, _MIN_CONTROL_CORRELATION = (2, 8, 30), 0.65  # in blocks of 50 ms
_MIN_LEVELLING_GAIN = 0.1
_MIN_CONTROL_SECONDS, _MAX_LFE_TREBLE = 3.5, 1e-3


def is_surround(audio: Tensor, rate: int, survey: Survey) -> bool:
    """A 5.1 or 7.1 mix, whose fourth channel is empty or holds only bass, unlike a microphone."""
    if len(audio) not in (6, 8) or survey.coherence[SURROUND_LFE, :SURROUND_LFE].max() > 0.2:
        return False
    frame = gabor_frame(audio, rate, WINDOW_MS)
    spectrum = power(frame(audio[SURROUND_LFE])).sum(0)
    treble = spectrum[int(400 * frame.size / rate) :].sum()
    centre_apart = survey.closeness[SURROUND_CENTRE, 4:].max() < _CLOSE
    return bool(centre_apart and treble <= _MAX_LFE_TREBLE * spectrum.sum())


def processed(mics: list[int], survey: Survey, audio: Tensor, rate: int) -> list[int]:
    """Channels that hold what an array of raw microphones does, but at a wandering level."""
    pairs = (among(survey.closeness, mics) > _CLOSE) & (
        among(survey.wander, mics) < MAX_RAW_WANDER_DB
    )
    raw = [n for n, has_a_partner in zip(mics, pairs.any(1), strict=True) if has_a_partner]
    if not raw:
        return []
    usual = among(survey.coherence, raw).amax(1).mean()
    found = []
    for channel in sorted({*mics} - {*raw}):
        lag, _ = echo.latency(audio[channel], audio[raw[0]], rate)
        both = torch.cat([shift(audio[channel : channel + 1], lag), take(audio, raw)])
        aligned = Survey(*surveyed(both[None], rate)[0].cpu().view(4, len(both), -1))
        wanders = aligned.wander[0, 1:].min() > MAX_RAW_WANDER_DB
        alike = (
            aligned.coherence[0, 1:].max() > 0.6 * usual and aligned.closeness[0, 1:].max() > _CLOSE
        )
        if alike and wanders:
            pair = take(both, [0, 1 + int(aligned.coherence[0, 1:].argmax())])
            found += [channel] * (_levelling(pair, rate) is not None)
    return found


def unheard(mics: list[int], survey: Survey, audio: Tensor, rate: int) -> list[int]:
    """Channels that share nothing with an array, at any lag that another recorder could give."""
    close = among(survey.closeness, mics) > _CLOSE
    related = among(survey.coherence, mics) > _RELATED
    if not (close & related).any():
        return []
    centre = int((close & related).sum(1).argmax())
    array = [n for n, flag in zip(mics, related[centre], strict=True) if flag] + [mics[centre]]
    apart = [n for n in mics if survey.coherence[n, array].max() < _RELATED]
    if not apart or is_panned(take(audio, array[-2:])[None], rate, Config.panned_phase):
        return []
    reach = min(round(clocks.MAX_OFFSET * rate), audio.shape[-1] // 3)
    values = gcc_phat(take(audio, apart), audio[mics[centre]], reach, BAND_HZ[1] / rate).abs()
    heights = (values.amax(-1) / values.square().mean(-1).sqrt()).tolist()
    return [n for n, height in zip(apart, heights, strict=True) if height < SIGNIFICANT]


def is_windy(mic: int, mics: list[int], survey: Survey, audio: Tensor, rate: int) -> bool:
    """Whether it has a rumble that a related microphone lacks, and that is not coherent with it."""
    others = [n for n in mics if n != mic and survey.coherence[mic, n] > _RELATED]
    if not others or survey.missed[others, mic].max() < MIN_MISSED_SHARE:
        return False
    other = max(others, key=lambda n: float(survey.missed[n, mic]))
    frame = gabor_frame(audio, rate, WINDOW_MS)
    z, low = frame(take(audio, [mic, other])), int(LOW_HZ * frame.size / rate)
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
        take(audio, [mic, other])[None], rate, Config.panned_phase
    )


def controlled(mics: list[int], survey: Survey, audio: Tensor, rate: int) -> int | None:
    """Of a close pair whose levels drift apart, the one whose gain falls as the sound swells."""
    (one, other), pair = mics, take(audio, mics)
    if survey.closeness[one, other] < _CLOSE or survey.wander[one, other] < _MIN_WANDER_DB:
        return None
    if pair.shape[-1] < _MIN_CONTROL_SECONDS * rate:  # one change of talker could look like it
        return None
    gain = _levelling(pair, rate)
    if gain is None or is_panned(pair[None], rate, Config.panned_phase):
        return None
    powers, gains = (
        x.unfold(-1, rate // 20, rate // 20).mean(-1) for x in (pair.square(), gain.log())
    )
    # Whichever is raw tells the level, over the time in which a controller may react.
    means = [pad(powers, (n - 1, 0), "replicate").unfold(-1, n, 1).mean(-1) for n in _REACTIONS]
    levels = (torch.stack(means, 1) + 0.01 * powers.mean(-1).view(2, 1, 1)).log().flip(0)
    table = torch.corrcoef(torch.cat([gains[None], levels[0], -levels[1]]))
    best, which = table[0, 1:].view(2, -1).amax(1).max(0)
    return mics[int(which)] if best > _MIN_CONTROL_CORRELATION else None


def _levelling(pair: Tensor, rate: int) -> Tensor | None:
    """The gain that holds the first at the second's level, if one for all bands can.

    None can where their levels differ because a source is nearer to one of them.
    """
    gain = channels.relative_gain(pair[None], rate)[0]
    levelled = torch.stack([pair[0] * gain, pair[1]])
    before, after = (
        Survey(*x.view(4, 2, 2)).wander[0, 1]
        for x in surveyed(torch.stack([pair, levelled]), rate).cpu()
    )
    gained = _log_incoherence(pair, rate) - _log_incoherence(levelled, rate)
    return gain if after < 0.6 * before and gained > _MIN_LEVELLING_GAIN else None


def _log_incoherence(pair: Tensor, rate: int) -> Tensor:
    """The mean log share of one channel that no constant filter predicts from the other."""
    frame = gabor_frame(pair, rate, WINDOW_MS)
    z = frame(pair)[..., slice(*(int(hz * frame.size / rate) + 1 for hz in (BAND_HZ[0], LOW_HZ)))]
    levels = power(z).sum(0).mean(-1, keepdim=True)
    z = z * (levels + 0.005 * levels.mean()) ** -0.25
    coherence = power((z[0] * z[1].conj()).sum(0)) / (power(z).sum(1).prod(0) + 1e-20)
    return (1 + 1e-4 - coherence).log().mean()
