"""FastFCA (Ito and Nakatani 2018): full-rank spatial covariances that are jointly diagonalisable.

In each bin, one demixing matrix makes the covariances of all classes diagonal. The classes are the
sources, the noise that they leave, and stationary noise. The paper's PSDs are free at every point.
Here a voice's updates are smoothed over frequency, which keeps the harmonics that the speech
network found. Any other sound has NMF as its source model, as in FastMNMF (Sekiguchi et al. 2020).
"""

from __future__ import annotations  # the compiler cannot evaluate those of inner functions

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.algebra import product, scale, sliding_sum
from torchsep.dsp.matrices import identity
from torchsep.dsp.stft import WhitenedSTFT
from torchsep.fusion import fused
from torchsep.models import iva, nmf
from torchsep.solvers.loop import State

_PROJECTIONS, _GAIN_UPDATES = 3, 2
# An exponent of 0.5 would ensure that the multiplicative updates descend, but slowly.
_UPDATE_EXPONENT = 0.8
_SMOOTHED_BINS = 9
_BASES, _NMF_ITERATIONS = 16, 6
# These are the gains of a source on the outputs of others, and those of the two noises.
_INITIAL_GAINS = 0.02, 0.1, 0.01


class Model(NamedTuple):
    """The parameters.

    Attributes:
        demixing: Complex (batch, output, mic, bin), and `mixing` its inverse.
        gains: (batch, bin, output, class): the diagonals of the spatial covariances.
        free: (batch, class, bin, frame): the PSDs of voices. Stationary noise has no row.
        bases: (batch, class, bin, basis), and `activations` (batch, class, basis, frame).
        voices: (batch, class, 1, 1): the weight of `free` against the NMF.
    """

    demixing: Tensor
    mixing: Tensor
    gains: Tensor
    free: Tensor
    bases: Tensor
    activations: Tensor
    voices: Tensor

    def psds(self) -> Tensor:
        """(batch, bin, class, frame)."""
        return _blended(product(self.bases, self.activations), self.free, self.voices)


@fused
def _blended(low_rank: Tensor, free: Tensor, voices: Tensor) -> Tensor:
    return pad(torch.lerp(low_rank, free, voices).transpose(1, 2), (0, 0, 0, 1), value=1)


def start_from_masks(data: WhitenedSTFT, masks: Tensor, present: Tensor, voices: Tensor) -> Model:
    """From (batch, source + 1, bin, frame) masks, the last of which is the noise's.

    A source that is false in (batch, source) `present` takes no part, so items can be padded.
    `voices`, in the same shape, says from 0 to 1 whether each is a voice.
    """
    n_sources, n_outputs = present.shape[1], data.n_mics
    inverses = iva.precisions(data, (1 - masks[:, : min(n_sources, n_outputs)]).square() + 1e-6)
    inverses = torch.where(present[:, :n_outputs, None, None, None], inverses, identity(inverses))
    demixing, mixing = iva.no_demixing(data)
    for _ in range(_PROJECTIONS):
        demixing, mixing, _ = iva.rescale(*iva.project(demixing, mixing, inverses))
    free = masks * iva.output_powers(data, demixing).mean(1, keepdim=True)
    free = free / (free.mean(-1, keepdim=True) + 1e-9) + 0.01
    # The noise is modelled as freely as the voices that it is separated from.
    voices = torch.cat([voices, (voices * present).amax(1, keepdim=True)], 1)[..., None, None]
    crosstalk, noise, stationary = _INITIAL_GAINS
    own = torch.eye(n_outputs, n_sources, device=masks.device, dtype=masks.dtype) + crosstalk
    gains = pad(pad(own * present[:, None, None], (0, 1), value=noise), (0, 1), value=stationary)
    gains = gains.repeat(1, data.n_bins, 1, 1)
    bases, activations = _factorised(free)
    return Model(demixing, mixing, gains, free, bases, activations, voices)


def _factorised(psds: Tensor) -> State:
    """Bases and activations of (batch, class, bin, frame), from one band for each basis."""
    bases = nmf.band_shapes(psds.shape[2], _BASES, psds).expand(*psds.shape[:2], -1, -1)
    activations = product(bases.mT, psds) / bases.sum(2).unsqueeze(-1)
    return nmf.fit(psds, (bases, activations), _NMF_ITERATIONS, long=True)


def _precision(gains: Tensor, psds: Tensor) -> Tensor:
    """(batch, bin, output, frame): one over the power that the model expects."""
    return (product(gains, psds) + 1e-7).reciprocal()


@fused
def _gradient(model: Tensor, powers: Tensor) -> tuple[Tensor, Tensor]:
    """The negative and the positive part of the cost's gradient in the modelled powers."""
    precision = (model + 1e-7).reciprocal()
    return powers * precision * precision, precision


@fused
def _updated(factor: Tensor, negative: Tensor, positive: Tensor, floor: float) -> Tensor:
    # On a CPU, `pow` takes more than twice as long.
    return factor * (((negative + floor) / (positive + floor)).log() * _UPDATE_EXPONENT).exp()


def step(data: WhitenedSTFT, state: State) -> Model:
    """One iteration: the gains, the PSDs, and then the demixing by iterative projection."""
    demixing, mixing, gains, free, bases, activations, voices = state
    powers, psds = iva.output_powers(data, demixing).transpose(1, 2), Model(*state).psds()

    def of_outputs(psds: Tensor) -> tuple[Tensor, Tensor]:
        return _gradient(product(gains, psds), powers)

    def of_classes(psds: Tensor) -> list[Tensor]:
        return [product(gains[..., :-1].mT, x).transpose(1, 2) for x in of_outputs(psds)]

    def of_factors(low_rank: Tensor, chain: nmf.Chain) -> tuple[Tensor, Tensor]:
        negative, positive = of_classes(_blended(low_rank, free, voices))
        return chain(negative) + 1e-9, chain(positive) + 1e-9

    for _ in range(_GAIN_UPDATES):
        negative, positive = (product(x, psds.mT) for x in of_outputs(psds))
        gains = _updated(gains, negative, positive, 1e-9)
    negative, positive = (sliding_sum(free * x, _SMOOTHED_BINS, 2) for x in of_classes(psds))
    free = _updated(free, negative, positive, 1e-9 * _SMOOTHED_BINS)
    bases, activations = nmf.update_factors(bases, activations, of_factors, long=True)
    precision = _precision(gains, _blended(product(bases, activations), free, voices))
    inverses = iva.precisions(data, precision.transpose(1, 2))
    demixing, mixing, before = iva.rescale(*iva.project(demixing, mixing, inverses))
    return Model(demixing, mixing, gains / before.transpose(1, 2), free, bases, activations, voices)


def wiener_images(data: WhitenedSTFT, state: State, colour: Tensor) -> Iterator[Tensor]:
    """Each source's (batch, mic, bin, frame) image, given `ReducedSTFT.colour`."""
    (demixing, mixing, gains, *_), psds = state, Model(*state).psds()
    outputs = demixing.permute(0, 3, 1, 2) @ data.x.transpose(1, 2)
    outputs, back = scale(outputs, _precision(gains, psds)), colour @ mixing.permute(0, 3, 1, 2)
    for gain, psd in zip(gains.unbind(3)[:-2], psds.unbind(2)[:-2], strict=True):
        image = (back * gain.unsqueeze(2)) @ outputs
        yield scale(image, psd.unsqueeze(2), spare=True).transpose(1, 2)
