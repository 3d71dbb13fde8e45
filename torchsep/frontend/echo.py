"""Acoustic echo cancellation: the microphones, less what a loudspeaker's known signal explains.

The echo's paths are fitted by weighted least squares, in which a point counts by one over the power
that is left around it. So they are learned wherever the near end pauses, in time or in frequency,
and no detector of double talk is needed.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.fft import irfft, rfft
from torch.nn.functional import pad

from torchsep.algebra import eye, loaded, matvec, power, sliding_mean, solve
from torchsep.dsp.correlation import gcc_phat
from torchsep.dsp.signals import fit_length, pooled, shift, unit_power
from torchsep.dsp.stft import gabor_frame
from torchsep.models.rirs import Circle, Refit
from torchsep.operators import fast_length

#: An echo may come this long before or after its signal, by a sound card's buffers.
MAX_LATENCY = 1.0
#: The duration of an echo path.
PATH_SECONDS = 0.5

_WINDOW_MS, _SHORT_WINDOW_MS, _TOP_HZ = 128, 64, 4000
# Each round weighs the points anew. Its change may have this share of the paths' energy.
_DOUBTS, _STEPS = (1, 0.1, 0.1, 0.1), 10
_STREAM_DOUBT, _STREAM_STEPS = 0.1, 4
_DESK_BINS = 15


def echo_in(
    mics: Tensor, played: Tensor, observed: Tensor, rate: int, quick: bool = False
) -> Tensor:
    """The (batch, loudspeaker, mic, time) echoes of (batch, loudspeaker, time) in those `mics`."""
    length = mics.shape[-1]
    played = unit_power(played, (2,), length)[0]
    with torch.no_grad():
        lags = latency(mics[:, :1], played, rate)[0]
    circle = _circle(mics.detach(), observed, rate)
    dry = fit_length(shift(pad(played, (0, circle.length - length)), -lags), circle.length)
    response = None
    for doubt in _DOUBTS[: 2 if quick else None]:
        response = _refitted(circle, dry.detach(), response, doubt, _STEPS, _WINDOW_MS)
    assert response is not None
    echoes = irfft(response.transpose(1, 2) * rfft(dry).unsqueeze(2), circle.length)
    return echoes[..., :length] * observed.unsqueeze(1)


def latency(heard: Tensor, played: Tensor, rate: int) -> tuple[Tensor, Tensor]:
    """(..., 1) samples by which `heard` lags `played`, and how far that stands out from chance."""
    reach = min(round(MAX_LATENCY * rate), heard.shape[-1] // 3)
    values = gcc_phat(heard, played, reach, _TOP_HZ / rate).abs()
    peak, index = values.max(-1, keepdim=True)
    return index - reach, peak / (values.square().mean(-1, keepdim=True).sqrt() + 1e-20)


class EchoCanceller:
    """The causal form: each block refines the paths on the last seconds. It adds no delay."""

    def __init__(self, rate: int) -> None:
        self.rate = rate
        self._response: Tensor | None = None

    def __call__(self, mics: Tensor, played: Tensor, whole: bool) -> Tensor:
        """(batch, mic, time) without the echo of (batch, loudspeaker, time).

        Unless they are the `whole` stream so far, their start still rings with what is forgotten.
        """
        length, known = mics.shape[-1], round(PATH_SECONDS * self.rate) * (not whole)
        mask = pad(mics.new_ones(len(mics), 1, length - known), (known, 0))
        heard, level = unit_power(mics, (1, 2), mics[0].numel())
        circle = _circle(heard, mask, self.rate)
        # This delay leaves no tap before the present.
        dry, size = unit_power(played, (2,), length)
        dry = fit_length(pad(dry, (circle.support[0], 0)), circle.length)
        gain = (size.mT / level).unsqueeze(-1)
        before = None if self._response is None else self._response * gain
        doubt = 1 if before is None else _STREAM_DOUBT
        response = _refitted(circle, dry, before, doubt, _STREAM_STEPS, _SHORT_WINDOW_MS)
        self._response = response / gain
        return mics - level * irfft(matvec(response, rfft(dry)), circle.length)[..., :length]


def _circle(mics: Tensor, mask: Tensor, rate: int) -> Circle:
    length = fast_length(mics.shape[-1] + round(PATH_SECONDS * rate))
    target, mask = (fit_length(x, length) for x in (mics * mask, mask))
    return Circle(target, mask, mask, rate, PATH_SECONDS)


@torch.no_grad()
def _refitted(
    circle: Circle, dry: Tensor, response: Tensor | None, doubt: float, n_steps: int, window: int
) -> Tensor:
    """A better complex (batch, mic, loudspeaker, frequency) `response` to the `dry` signals."""
    frame = gabor_frame(dry, circle.rate, window)
    z = frame(dry)
    own, heard = (sliding_mean(power(x).mean(2), 9, -1) for x in (z, frame(circle.target)))
    # No path gives more than the microphones hold. Plain deconvolution shows where its energy lies.
    most = heard.mean(1, keepdim=True) / (own + 1e-3 * own.mean(-1, keepdim=True) + 1e-9)
    rough = circle.estimate_rirs(circle.target.unsqueeze(1), dry)
    if response is None:
        response = torch.zeros_like(rough.response)
    else:  # what was fitted to a faint signal may be wrong anywhere, and far too large
        gains = circle.smoothed(power(response).mean(1, keepdim=True), 120) + 1e-20
        rough = replace(rough, response=rough.response + response * gains.rsqrt())
        most = most.maximum(pooled(gains.squeeze(1), most.shape[-1]))
    return response + Refit(rough, frame, n_steps)(response, z, doubt * most)


def bleed_in(own: Tensor, others: Tensor, rate: int) -> Tensor:
    """What a mixing desk put of (batch, channel, time) `others` into (batch, 1, time).

    That is an echo whose path is a real gain, which changes slowly with frequency.
    """
    frame = gabor_frame(own, rate, _SHORT_WINDOW_MS)
    target, known = (frame(x).permute(0, 3, 1, 2) for x in (own, others))
    rest = target
    for _ in _DOUBTS:
        with torch.no_grad():
            around = sliding_mean(sliding_mean(power(rest), 5, 1), 3, -1)
            weighted = known / (around + 1e-3 * around.mean(-1, keepdim=True) + 1e-12)
            auto, cross = (
                sliding_mean((weighted @ x.mH).real, _DESK_BINS, 1) for x in (known, target)
            )
            gains = solve(loaded(auto, 1e-3) + eye(auto, known.shape[2]), cross).mT.to(known)
        rest = target - gains @ known
    return frame.adjoint((target - rest).permute(0, 2, 3, 1))
