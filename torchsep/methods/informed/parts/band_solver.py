"""One band of the learned separator: preconditioned steps, with a network's masks in between."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, interpolate

from torchsep.algebra import add_scaled, lerp, power, scale
from torchsep.methods.frames import window_size
from torchsep.methods.weights import Band
from torchsep.operators import GaborFrame, SpectralConvolution
from torchsep.shrinkage import WindowedGroup
from torchsep.shrinkage.learned import MaskNetwork
from torchsep.solvers import LeastSquares, unroll
from torchsep.solvers.loop import State

_LOCAL_MS = 1500  # the network sees levels relative to their mean over this, and about 330 Hz
_N_CUES = 7
_FIRST_STEP = (1.6, 0.3, 0.5)  # its length, how that grows with the excess of sources, its momentum
_USUAL_EXCESS, _MOST_EXCESS = 2, 3  # sources for each microphone
_SOURCE_RANGE = (2, 6)  # the counts that the network tells apart
_LOW_BANDS_KHZ = ((0.15, 0), (0.6, 0.5), (2.5, 1))  # a cue that decays over each, and its offset


class View(NamedTuple):
    """What the network needs to look through one frame."""

    frame: GaborFrame
    weight: Tensor
    context: Tensor


class BandSolver(nn.Module):
    """The network and the step sizes for one band."""

    def __init__(self, band: Band, seed: int) -> None:
        super().__init__()
        self.band = band
        runs = band.n_iter * len(band.windows_ms)
        self.network = MaskNetwork(runs, _N_CUES, band.width, band.depth, band.patch, seed)
        self.steps = nn.Parameter(torch.tensor(_FIRST_STEP).repeat(runs, band.n_inner, 1))

    def forward(
        self, fit: LeastSquares, rate: float, dryness: Tensor, noise: Tensor, **loop: Any
    ) -> Tensor:
        """Estimate the (batch, source, circle) sources.

        Args:
            fit: A masked `SpectralConvolution`, with its regularised inverse as `back`.
            rate: Of the circle, in Hz.
            dryness: (batch, source, 1): the share of each filter's energy in its direct part.
            noise: (batch, 1, 1): the noise's power.
            **loop: For `unroll`.
        """
        first = fit.back.forward(fit.target)
        views, hidden = [], []
        for window_ms in self.band.windows_ms:
            size = window_size(window_ms, rate)
            frame = GaborFrame(first.shape[-1], size, device=first.device, dtype=first.dtype)
            around = WindowedGroup((_LOCAL_MS // window_ms * 2 + 1, window_ms // 6 * 2 + 1))
            local = around.mean(power(frame(first)).mean(1, keepdim=True)) + 1e-7
            context = self.network.context(_cues(fit, frame, rate, dryness, noise, local))
            views.append(View(frame, 1 / local, context))
            hidden.append(first.new_zeros(*first.shape[:2], frame.n_frames, *context.shape[3:]))

        sizes, growths, momenta = self.steps.to(first).unbind(-1)
        excess = min(max(first.shape[1] / fit.target.shape[1], 1), _MOST_EXCESS) - _USUAL_EXCESS
        rows = sizes + excess * growths, momenta, self.network.run_bias, self.network.run_direct
        estimate, _, correction, *_ = unroll(
            partial(_iterate, self.network, fit, views),
            (torch.zeros_like(first), torch.zeros_like(first), first, *hidden),
            self.band.n_iter,
            [row.to(first).unflatten(0, (self.band.n_iter, -1)) for row in rows],
            **loop,
        ).state
        return estimate + correction


def _cues(
    fit: LeastSquares, frame: GaborFrame, rate: float, dryness: Tensor, noise: Tensor, local: Tensor
) -> Tensor:
    """What the network is told about the scene, scaled to about ±1: (batch, source, cue, bin)."""
    assert isinstance(fit.operator, SpectralConvolution)
    assert isinstance(fit.back, SpectralConvolution)
    assert fit.mask is not None
    # The share of each source that one step gets back.
    recovered = torch.real(fit.back.response * fit.operator.response.transpose(1, 2)).sum(2)
    recovered = avg_pool1d(recovered, max(1, recovered.shape[-1] // frame.n_bins))
    recovered = interpolate(recovered, frame.n_bins, mode="linear")
    n_sources = recovered.shape[1]
    spectrum = local.sum(2) * frame.hop / fit.mask.sum(-1, keepdim=True).clamp_min(1)
    khz = torch.arange(frame.n_bins).to(recovered) * (rate / frame.size / 1000)
    cues = (
        4 * recovered - 2,
        4 * dryness - 2.5,
        (noise / (spectrum * n_sources**2) + 1e-3).clamp_max(3).log() / 3 + 1,
        torch.full_like(noise, min(max(n_sources, _SOURCE_RANGE[0]), _SOURCE_RANGE[1]) / 2 - 2),
        *(2 * (-khz / width).exp() - offset for width, offset in _LOW_BANDS_KHZ),
    )
    return torch.stack([cue.expand_as(recovered) for cue in cues], 2)


def _iterate(
    network: MaskNetwork, fit: LeastSquares, views: list[View], state: State, *rows: Tensor
) -> State:
    """For each frame: one mask from the network, then several cheap linear steps that reuse it."""
    estimate, previous, correction, *hidden = state
    for index, (frame, weight, context) in enumerate(views):
        sizes, momenta, bias, direct = (row.select(0, index) for row in rows)
        mask = None
        for size, momentum in zip(sizes.unbind(), momenta.unbind(), strict=True):
            z = frame.forward(add_scaled(lerp(estimate, previous, -momentum), correction, size))
            if mask is None:
                step = frame.forward(correction * size)
                mask, extra, hidden[index] = network.forward(
                    z, step, weight, context + bias, hidden[index], direct
                )
                kept = add_scaled(scale(z, mask, spare=True), step, extra, spare=True)
            else:
                kept = scale(z, mask, spare=True)
            previous, estimate = estimate, frame.adjoint(kept)
            correction = fit.descent(estimate)
    return estimate, previous, correction, *hidden
