"""One band of the learned separator: preconditioned steps, with a network's masks in between."""

from functools import partial
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d

from torchsep import migrations
from torchsep.algebra import mean_among, power, sliding_sum
from torchsep.dsp.signals import frequencies, stretched
from torchsep.dsp.stft import window_size
from torchsep.fusion import fused
from torchsep.models.layers import initialise
from torchsep.models.masking import MaskNetwork, Presence
from torchsep.models.weights import Band
from torchsep.operators import GaborFrame, SpectralConvolution
from torchsep.operators.gabor import shared_frame
from torchsep.solvers import LeastSquares, unroll
from torchsep.solvers.loop import State

# The network sees levels relative to their mean over this duration and about 330 Hz.
_LOCAL_MS = 1500
N_CUES = 7
_DIRECT_MS = 23
# These are the step size, its growth with the excess of sources, and the momentum.
_INITIAL_STEP = (1.6, 0.3, 0.5)
# The excess is the number of sources for each microphone.
_USUAL_EXCESS, _MAX_EXCESS = 2, 3
# The network distinguishes the numbers of sources in this range.
_SOURCE_RANGE = (2, 6)
# Each frequency cue decays over this many kHz, and has this offset.
_LOW_BANDS_KHZ = ((0.15, 0), (0.6, 0.5), (2.5, 1))


class FrameContext(NamedTuple):
    """The network's inputs that belong to one STFT window."""

    frame: GaborFrame
    weight: Tensor
    presence: Presence
    hint: Tensor | None = None


class Descent(Protocol):
    """A data term, as far as an iteration needs it."""

    def descent(self, x: Tensor) -> Tensor:
        """The preconditioned step from (batch, source, circle) sources."""


class BandSolver(nn.Module):
    """The network and the step sizes for one band."""

    def __init__(self, band: Band, seed: int) -> None:
        super().__init__()
        self.band = band
        self.network, self.steps = MaskNetwork(band, N_CUES), first_steps(band)
        initialise(self, seed)
        migrations.upgrade_on_load(self, "solver")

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
        views, hidden, presence = [], [], Presence.of(first.new_ones(first.shape[:2]))
        for window_ms in self.band.windows_ms:
            size = window_size(window_ms, rate)
            frame = shared_frame(first, first.shape[-1], size)
            local = local_mean(power(frame(first)), window_ms)
            context = self.network.context(_cues(fit, frame, rate, dryness, noise, local))
            views.append((FrameContext(frame, local.reciprocal(), presence), context))
            hidden.append(first.new_zeros(*first.shape[:2], frame.n_frames, *context.shape[3:]))

        ratio = first.new_full((), first.shape[1] / fit.target.shape[1])
        estimate, _, correction, *_ = unroll(
            partial(iterate, self.network, fit, views),
            (torch.zeros_like(first), torch.zeros_like(first), first, *hidden),
            self.band.n_iter,
            schedules(self.network, self.steps, self.band.n_iter, ratio),
            **loop,
        ).state
        return estimate + correction


def first_steps(band: Band) -> nn.Parameter:
    """(run, inner step, 3): the steps of an untrained band."""
    runs = band.n_iter * len(band.windows_ms)
    return nn.Parameter(torch.tensor(_INITIAL_STEP).repeat(runs, band.n_inner, 1))


def schedules(network: MaskNetwork, steps: Tensor, n_iter: int, ratio: Tensor) -> list[Tensor]:
    """The (n_iter, ...) rows that `iterate` takes, for a `ratio` of sources to microphones.

    That is one number, or (batch, 1, 1).
    """
    sizes, growths, momenta = steps.to(ratio).unbind(-1)
    excess, shape = ratio.clamp(1, _MAX_EXCESS) - _USUAL_EXCESS, (*sizes.shape, *[1] * ratio.ndim)
    sizes = sizes.view(shape) + excess * growths.view(shape)
    rows = sizes, -momenta, network.run_bias, network.run_direct
    return [row.to(ratio).unflatten(0, (n_iter, -1)) for row in rows]


def local_mean(powers: Tensor, window_ms: int, weights: Tensor | None = None) -> Tensor:
    """The level around each point of (batch, source, frame, bin), by `source_weights` of all."""
    frames, bins = _LOCAL_MS // window_ms * 2 + 1, window_ms // 6 * 2 + 1
    sums = sliding_sum(sliding_sum(mean_among(powers, weights), frames, -2), bins, -1)
    return sums / (frames * bins) + 1e-7


def dryness_of(taps: Tensor, rate: float) -> Tensor:
    """(batch, source, 1): the direct-path energy of (batch, mic, source, tap) filters."""
    energy = taps.square().mean(1)
    span = max(1, min(int(_DIRECT_MS * rate // 1000), energy.shape[-1]))
    return avg_pool1d(energy, span, max(1, span // 8)).amax(-1, keepdim=True) * span


def recovered_share(response: Tensor, inverse: Tensor) -> Tensor:
    """(batch, source, frequency): the share of each source that one step gets back."""
    return torch.real(inverse * response.transpose(1, 2)).sum(2)


def in_bins(values: Tensor, n_bins: int) -> Tensor:
    """(batch, source, frequency) of the whole circle, as means around a frame's bins."""
    return stretched(avg_pool1d(values, max(1, values.shape[-1] // n_bins)), n_bins)


def fixed_cues(dryness: Tensor, khz: Tensor, count: Tensor) -> list[Tensor]:
    """The cues that no estimate changes, from (batch, source, 1), (bin,) and (batch, 1, 1)."""
    places = (2 * (-khz / width).exp() - offset for width, offset in _LOW_BANDS_KHZ)
    return [4 * dryness - 2.5, count.clamp(*_SOURCE_RANGE) / 2 - 2, *places]


def cues_of(recovered: Tensor, noise: Tensor, fixed: list[Tensor]) -> list[Tensor]:
    """The features of the scene, scaled to about ±1: (batch, source, bin) each."""
    dryness, *places = fixed
    cues = 4 * recovered - 2, dryness, (noise + 1e-3).clamp_max(3).log() / 3 + 1, *places
    return [cue.expand_as(recovered) for cue in cues]


def _cues(
    fit: LeastSquares, frame: GaborFrame, rate: float, dryness: Tensor, noise: Tensor, local: Tensor
) -> Tensor:
    assert isinstance(fit.operator, SpectralConvolution)
    assert isinstance(fit.back, SpectralConvolution)
    assert fit.mask is not None
    recovered = in_bins(recovered_share(fit.operator.response, fit.back.response), frame.n_bins)
    spectrum = local.sum(2) * frame.hop / fit.mask.sum(-1, keepdim=True).clamp_min(1)
    khz = frequencies(recovered, frame.size, rate / 1000)
    share = noise / (spectrum * recovered.shape[1] ** 2)
    fixed = fixed_cues(dryness, khz, torch.ones_like(dryness).sum(1, keepdim=True))
    return torch.stack(cues_of(recovered, share, fixed), 2)


def iterate(
    network: MaskNetwork,
    fit: Descent,
    views: list[tuple[FrameContext, Tensor]],
    state: State,
    *rows: Tensor,
) -> State:
    """For each frame: one mask from the network, then several cheap linear steps that reuse it.

    Each of the `views` comes with the network's `context` for it.
    """
    estimate, previous, correction, *hidden = state
    for index, ((frame, weight, presence, hint), context) in enumerate(views):
        sizes, backward, bias, direct = (row.select(0, index) for row in rows)
        mask = None
        for size, back in zip(sizes.unbind(), backward.unbind(), strict=True):
            ahead = _stepped(estimate, previous, correction, back, size)
            previous = estimate
            if mask is None:
                both = frame.forward(torch.stack([ahead, correction * size]))
                base = network.recalled(hidden[index], context + bias, hint)
                mask, extra, hidden[index] = network(both, weight, base, direct, presence)
                estimate = frame.adjoint(torch.addcmul(both[0] * mask, both[1], extra))
            else:
                estimate = frame.masked(ahead, mask)
            correction = fit.descent(estimate)
    return estimate, previous, correction, *hidden


@fused
def _stepped(x: Tensor, previous: Tensor, descent: Tensor, back: Tensor, size: Tensor) -> Tensor:
    return torch.lerp(x, previous, back).addcmul_(descent, size)
