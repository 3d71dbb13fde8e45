"""Generalised cross-correlation with the phase transform: GCC-PHAT (Knapp and Carter 1976)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.algebra import magnitude, planes, power
from torchsep.dsp.signals import fit_length, unit_power
from torchsep.hardware import constant
from torchsep.operators import fast_length

_OVERSAMPLING = 4

# BSS Eval forgives a delay of this many samples, which is half the length of its filter.
FORGIVEN = 256

_MIN_PEAK_Z_SCORE = 10.0


def phat(cross: Tensor, whitening: float = 1) -> Tensor:
    """The phase transform of cross-spectra. A `whitening` under 1 favours strong bands."""
    size = magnitude(cross)
    return cross * (size if whitening == 1 else size**whitening).reciprocal()


def gcc_phat(
    signals: Tensor,
    reference: Tensor,
    reach: int,
    top: float = 0.5,
    whitening: float = 1,
    n: int | None = None,
) -> Tensor:
    """The correlation of (..., time) signals with a reference, at lags from `-reach` to `reach`.

    A signal that lags peaks after the middle. Frequencies past `top` cycles a sample are left out.
    `n` is the size of the FFT, by default a quick one that is long enough.
    """
    n = n or fast_length(max(signals.shape[-1], reference.shape[-1], reach) + reach + 1)
    bins = min(n // 2 + 1, max(1, int(top * n) + (top >= 0.5)))
    ours, theirs = (torch.fft.rfft(x, n).narrow(-1, 0, bins) for x in (signals, reference))
    values: Tensor = torch.fft.irfft(phat(ours * theirs.conj(), whitening), n)
    return values.roll(reach, -1).narrow(-1, 0, 2 * reach + 1)


def correlation_peak(cross: Tensor, spacing: float, most: float) -> tuple[Tensor, Tensor]:
    """Where, within `most` seconds, the correlation of (..., bin) cross-spectra peaks; how high.

    The bins start at 0 and are `spacing` Hz apart. A positive place is a lag.
    """
    n = _OVERSAMPLING << math.ceil(math.log2(2 * cross.shape[-1]))
    reach = min(int(most * n * spacing), n // 2 - 2)
    real, imag = (part.contiguous() for part in planes(cross))
    cosines, sines = _inverse_transform(real, cross.shape[-1], n, reach + 1)
    even, odd = real @ cosines, imag @ sines
    values = torch.cat([(even + odd)[..., 1:].flip(-1), even.sub_(odd)], -1)
    height, index = values.narrow(-1, 1, 2 * reach + 1).max(-1, keepdim=True)
    before, after = values.gather(-1, index), values.gather(-1, index + 2)
    twice = (before - after) / (before + after).sub(height, alpha=2).clamp_max(-5e-10)
    place = torch.where(height > 0, torch.add(index - reach, twice.clamp(-2, 2), alpha=0.5), 0)
    return place.squeeze(-1) / (n * spacing), height.squeeze(-1)


@constant
def _inverse_transform(like: Tensor, n_bins: int, n: int, reach: int) -> tuple[Tensor, Tensor]:
    """The (bin, lag) terms of `irfft` of size `n`, up to a `reach` that is too short for an FFT."""
    bins = torch.arange(n_bins, device=like.device).unsqueeze(1)
    turns = bins * torch.arange(reach + 1, device=like.device) % n
    angles, gains = turns.to(like) * (2 * math.pi / n), 1 + (bins > 0)
    return gains * angles.cos(), gains * angles.sin()


def find_shift(references: Sequence[Tensor], estimate: Tensor) -> tuple[int, Tensor]:
    """Samples by which a (mic, time) estimate lags the reference most like it, and that one.

    The spectra are half whitened, so that a tone's period does not pass for a shift.
    """
    best = (0.0, 0, references[0])
    for reference in references:
        pair = [unit_power(x[0].double(), (0,), 1)[0] for x in (estimate, reference)]
        reach = max(map(len, pair))
        values = gcc_phat(pair[0], pair[1], reach, whitening=0.5).abs()
        peak, lag = values.max(0)
        height = float(peak / (values.square().mean().sqrt() + 1e-300))
        if height > best[0]:
            plain = height > _MIN_PEAK_Z_SCORE and peak > 1.2 * values[reach]
            best = height, int(lag) - reach if plain else 0, reference
    return best[1:]


def undo_shift(estimate: Tensor, shift: int, length: int) -> Tensor:
    """(mic, time) moved `shift` samples earlier; if it moves, it ends with its reference."""
    return fit_length(pad(estimate, (-shift, 0)), length) if shift else estimate


def coherence(z: Tensor) -> Tensor:
    """(batch, mic, mic): the share of each other's energy that two channels predict, at least.

    `z` is complex (batch, bin, mic, frame).
    """
    products = z @ z.mH
    energies = products.diagonal(0, -2, -1).real.unsqueeze(-1) + 1e-20
    shares = (power(products) / energies).sum(1) / energies.sum(1).mT
    return torch.minimum(shares, shares.mT)
