"""Telling the channels that hold what a loudspeaker played from microphones."""

import torch
from torch import Tensor

from torchsep.algebra import power, sliding_mean
from torchsep.dsp.correlation import phat
from torchsep.dsp.noise import noise_floor
from torchsep.dsp.signals import shift, within_ends
from torchsep.dsp.stft import gabor_frame
from torchsep.frontend import echo
from torchsep.frontend.survey import (
    BAND_HZ,
    MAX_RAW_WANDER_DB,
    MIN_MISSED_SHARE,
    SIGNIFICANT,
    WINDOW_MS,
    Survey,
    among,
)
from torchsep.frontend.tdoa import MAX_DELAY

# Sound takes at least this long from a loudspeaker. A mixing desk takes no time.
_MIN_ECHO_SECONDS, _ACROSS_A_ROOM = 0.0002, 0.03
_MIN_NEAR_END_SHARE, _MIN_POINTS, _MIN_PLAYED_SECONDS = 0.02, 1000, 0.3


def playback_among(mics: list[int], survey: Survey, audio: Tensor, rate: int) -> tuple[int, ...]:
    """Each suspect is tried against the channel of whose sound it misses the most."""
    shares, others = among(survey.missed, mics).max(1)
    suspects = [
        (mics[n], mics[others[n]]) for n in range(len(mics)) if shares[n] > MIN_MISSED_SHARE
    ]
    found = {
        own: other
        for own, other in suspects
        if _is_played(audio[own], audio[other], rate, float(survey.wander[own, other]))
    }
    # A microphone that is the only one to hear a loudspeaker is none itself.
    return tuple(sorted(found.keys() - found.values())) if len(found) < len(mics) else ()


def _is_played(played: Tensor, heard: Tensor, rate: int, wander: float) -> bool:
    """Whether `heard` holds an echo of `played`, and sounds of its own of which that has no trace.

    A microphone at a talker's mouth also predicts the others, but hears a little of the room.
    """
    if played.count_nonzero() < _MIN_PLAYED_SECONDS * rate:
        return False
    lag, height = echo.latency(heard, played, rate)
    if height < SIGNIFICANT or lag.abs() < _MIN_ECHO_SECONDS * rate:
        return False
    near = bool(lag.abs() <= MAX_DELAY * rate)
    if near and wander < MAX_RAW_WANDER_DB:  # a microphone that stops at times
        return False
    played = shift(played, -lag)
    frame = gabor_frame(played, rate, 2 * WINDOW_MS)
    own, other = (frame(x / x.std())[:, : BAND_HZ[1] * frame.size // rate] for x in (played, heard))
    smooth = [sliding_mean(sliding_mean(power(z), 3, 0), 9, 1) for z in (own, other)]
    # Its path has a tail after the direct sound. That between microphones has one before it too.
    weights = 1 / (smooth[1] + 1e-4 * smooth[1].mean())
    known = (power(own) * weights).sum(0)
    path = torch.fft.irfft((other * own.conj() * weights).sum(0) / (known + 0.1 * known.mean()))
    reach, gap = len(path) // 5, len(path) // 100
    after, before = path[gap:reach], path[-reach:-gap]
    causal = after.square().sum() > 2.5 * before.square().sum()
    deaf = _is_deaf(own, other, smooth, later=bool(-_ACROSS_A_ROOM * rate < lag < 0))
    # A path with no tail, as that of a line, shows by its delay and by sound that is not shared.
    if not (deaf and (causal or (lag > 0 and not near and not _shares_frames(own, other, smooth)))):
        return False
    mics, ones = heard.view(1, 1, -1) / heard.std(), torch.ones_like(heard).view(1, 1, -1)
    echoes = echo.echo_in(mics, played.view(1, 1, -1), ones, rate, quick=True).flatten()
    rest, echoes = (sliding_mean(power(frame(x)), 9, 1) for x in (mics.flatten() - echoes, echoes))
    near_end = (rest - 4 * noise_floor(rest.T).T).clamp_min(0) * (
        rest > 3 * sliding_mean(echoes, 5, 0)
    )
    return bool(near_end.sum() > _MIN_NEAR_END_SHARE * (rest + echoes).sum())


def _is_deaf(own: Tensor, other: Tensor, smooth: list[Tensor], later: bool) -> bool:
    """Whether the first of two aligned (frame, bin) STFTs has no trace of the second's own sounds.

    Where the second is far louder, a microphone would hear it a little later, or at the same time
    if it was `later` before it was aligned. Chance sets the scale.
    """
    alone = (smooth[0] < 0.2 * smooth[1]) & (smooth[1] > 5 * noise_floor(smooth[1].T).T)
    cross = phat(other * own.conj()) * alone
    correlation = torch.fft.irfft(cross.sum(0), norm="forward")
    if later and correlation[0].abs() > alone.sum() / 2:
        return False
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
