"""Replacing what cannot be trusted in a microphone: gaps, gusts of wind, and clipped samples."""

from functools import partial

import torch
from torch import Tensor

from torchsep.algebra import eye, loaded, power, sliding_mean, solve
from torchsep.dsp.stft import gabor_frame
from torchsep.operators import GaborFrame
from torchsep.solvers import geometric, unroll
from torchsep.solvers.loop import State

_WINDOW_MS = 64
_WIND_HZ = 1500
_PRIME = 65521
# Close microphones may differ by this factor in power before one is doubted.
_USUAL_EXCESS = 2.5
_DECLIP_ITERATIONS, _DECLIP_MOMENTUM = 40, 0.85


def trust_beside_gaps(gaps: Tensor, frame: GaborFrame) -> Tensor:
    """(batch, mic, time) flags to a (batch, mic, frame, 1) trust: 0 in frames that touch any."""
    return (frame(gaps.to(frame.window))[..., :1].real == 0).to(frame.window)


def trust_in_wind(mixture: Tensor, windy: Tensor, rate: int) -> Tensor:
    """(batch, mic, frame, bin): the share of each point that is no gust of the (mic,) `windy`."""
    frame = gabor_frame(mixture, rate, _WINDOW_MS)
    powers, edge = power(frame(mixture)), min(int(_WIND_HZ * frame.size / rate), frame.n_bins // 2)
    powers = powers / (powers[..., edge:].sqrt().mean((2, 3), keepdim=True).square() + 1e-20)
    local = sliding_mean(sliding_mean(powers, 3, 2), 3, 3)
    trust = (_USUAL_EXCESS * local.amin(1, keepdim=True) / (local + 1e-20)).clamp_max(1)
    low = torch.arange(frame.n_bins, device=mixture.device) < edge
    return torch.where(windy.view(-1, 1, 1) & low, trust, 1)


def mended(mixture: Tensor, trust: Tensor, rate: int, scatter: float = 0) -> Tensor:
    """(batch, mic, time), with what is not trusted predicted from the other microphones.

    The prediction is the conditional mean under each bin's covariance, from the trusted points.
    Alone, that would pass for a source in a place of its own. So noise can be added to it, of
    `scatter` times the size of its error.
    """
    frame, count = gabor_frame(mixture, rate, _WINDOW_MS), mixture.shape[1]
    z = frame(mixture).permute(0, 3, 1, 2)
    trust = trust.expand(-1, -1, -1, frame.n_bins).permute(0, 3, 1, 2)
    with torch.no_grad():
        weights = trust.amin(2, keepdim=True) ** 4 + 1e-9
        covariances = (z * (weights / weights.sum(-1, keepdim=True))) @ z.mH
        # Only microphones that are nearly always trusted in a bin predict the others there.
        means = trust.mean(-1)
        steady = (means >= 0.98 * means.amax(-1, keepdim=True)).to(trust)
        among = steady.unsqueeze(-1) * steady.unsqueeze(-2)
        system = loaded(covariances * among, 1e-3) + eye(trust, count) * (1 - among)
        filters = solve(system, covariances * steady.unsqueeze(-1)).mH
        own = covariances.diagonal(0, -2, -1).real.unsqueeze(-1)
        errors = (own - (filters * covariances.mT).sum(-1, keepdim=True).real).clamp_min(0)
        heard, usual = ((x * steady.unsqueeze(-1)).sum(2, keepdim=True) for x in (power(z), own))
        noise = torch.polar(scatter * (errors * heard / (usual + 1e-20)).sqrt(), _phases(trust))
    guess = filters @ (z * trust) + noise
    return frame.adjoint((z * trust + guess * (1 - trust)).permute(0, 2, 3, 1))


def _phases(like: Tensor) -> Tensor:
    """Pseudo-random ones for (batch, bin, mic, frame), alike on any device and at any length."""
    bins, mics, frames = (torch.arange(n, device=like.device) for n in like.shape[1:])
    places = (7919 * bins.view(-1, 1, 1) + 3571 * mics.view(-1, 1) + 1777 * frames) % _PRIME
    return (places**3 % _PRIME).to(like) * (2 * torch.pi / _PRIME)


def frame_for(mixture: Tensor, rate: int) -> GaborFrame:
    """The STFT that trust is given in."""
    return gabor_frame(mixture, rate, _WINDOW_MS)


def declipped(mixture: Tensor, clipped: Tensor, rate: int) -> Tensor:
    """The sparsest (batch, mic, time) that agrees with all other samples, and lies beyond those.

    It is social sparsity (Siedenburg et al. 2014), with neighbourhoods that span the microphones.
    """
    frame, x = gabor_frame(mixture, rate, _WINDOW_MS, 0.75), mixture.detach()
    top = power(frame(x)).mean(1, keepdim=True).amax((2, 3), keepdim=True)
    levels = geometric(3e-2 * top, 1e-6 * top, _DECLIP_ITERATIONS)
    step = partial(_declipping_step, frame, x, clipped)
    return mixture + (unroll(step, (x, x), _DECLIP_ITERATIONS, [levels]).estimate - x)


def _declipping_step(
    frame: GaborFrame, x: Tensor, clipped: Tensor, state: State, level: Tensor
) -> State:
    now, before = state
    z = frame(torch.lerp(now, before, -_DECLIP_MOMENTUM))
    around = sliding_mean(power(z).mean(1, keepdim=True), 3, 2)
    sparse = frame.adjoint(z * (1 - level / (around + 1e-20)).clamp_min(0))
    return torch.where(clipped & (sparse * x.sign() > x.abs()), sparse, x), now
