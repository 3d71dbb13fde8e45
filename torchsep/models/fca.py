"""FastFCA (Ito and Nakatani 2018): full-rank spatial covariances that are jointly diagonalisable.

In each bin, one demixing matrix makes the covariances of all classes diagonal. The classes are the
sources, the noise that they leave, and stationary noise. The paper's PSDs are free at every point;
here their updates are smoothed over frequency, which keeps each source in its place.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.algebra import product, scale, sliding_mean
from torchsep.dsp.matrices import identity
from torchsep.dsp.stft import WhitenedSTFT
from torchsep.models import iva
from torchsep.solvers.loop import State

_PROJECTIONS, _GAIN_UPDATES = 3, 2
_EXPONENT = 0.8  # of the multiplicative updates; 0.5 would ensure descent, but slowly
_SMOOTHED_BINS = 9
_FIRST_GAINS = 0.02, 0.1, 0.01  # of a source on the outputs of others, and of the two noises


class Model(NamedTuple):
    """The parameters.

    Attributes:
        demixing: Complex (batch, output, mic, bin), and `mixing` its inverse.
        gains: (batch, bin, output, class): the diagonals of the spatial covariances.
        psds: (batch, bin, class, frame).
    """

    demixing: Tensor
    mixing: Tensor
    gains: Tensor
    psds: Tensor


def start_from_masks(data: WhitenedSTFT, masks: Tensor, present: Tensor) -> Model:
    """From (batch, source + 1, bin, frame) masks, the last of which is the noise's.

    A source that is false in (batch, source) `present` takes no part, so items can be padded.
    """
    n_sources, n_outputs = present.shape[1], data.n_mics
    inverses = iva.precisions(data, (1 - masks[:, : min(n_sources, n_outputs)]).square() + 1e-6)
    inverses = torch.where(present[:, :n_outputs, None, None, None], inverses, identity(inverses))
    demixing, mixing = iva.no_demixing(data)
    for _ in range(_PROJECTIONS):
        demixing, mixing, _ = iva.rescale(*iva.project(demixing, mixing, inverses))
    psds = (masks * iva.output_powers(data, demixing).mean(1, keepdim=True)).transpose(1, 2)
    psds = psds / (psds.mean(-1, keepdim=True) + 1e-9) + 0.01
    crosstalk, noise, stationary = _FIRST_GAINS
    own = torch.eye(n_outputs, n_sources, device=masks.device, dtype=masks.dtype) + crosstalk
    gains = pad(pad(own * present[:, None, None], (0, 1), value=noise), (0, 1), value=stationary)
    psds = pad(psds, (0, 0, 0, 1), value=1)
    return Model(demixing, mixing, gains.repeat(1, data.n_bins, 1, 1), psds)


def _precision(gains: Tensor, psds: Tensor) -> Tensor:
    """(batch, bin, output, frame): one over the power that the model expects."""
    return (product(gains, psds) + 1e-7).reciprocal()


def _ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    return ((numerator + 1e-9) / (denominator + 1e-9)).pow(_EXPONENT)


def step(data: WhitenedSTFT, state: State) -> Model:
    """One iteration: the gains, the PSDs, and then the demixing by iterative projection."""
    demixing, mixing, gains, psds = state
    powers = iva.output_powers(data, demixing).transpose(1, 2)

    def gradient_parts() -> tuple[Tensor, Tensor]:
        precision = _precision(gains, psds)
        return powers * precision * precision, precision

    for _ in range(_GAIN_UPDATES):
        gains = gains * _ratio(*(product(x, psds.mT) for x in gradient_parts()))
    varying, stationary = psds.tensor_split([-1], 2)
    rows = gains[..., :-1].mT
    parts = (sliding_mean(varying * product(rows, x), _SMOOTHED_BINS, 1) for x in gradient_parts())
    psds = torch.cat([varying * _ratio(*parts), stationary], 2)
    inverses = iva.precisions(data, _precision(gains, psds).transpose(1, 2))
    demixing, mixing, before = iva.rescale(*iva.project(demixing, mixing, inverses))
    return Model(demixing, mixing, gains / before.transpose(1, 2), psds)


def wiener_images(data: WhitenedSTFT, state: State, colour: Tensor) -> Iterator[Tensor]:
    """Each source's (batch, mic, bin, frame) image, given `ReducedSTFT.colour`."""
    demixing, mixing, gains, psds = state
    outputs = demixing.permute(0, 3, 1, 2) @ data.x.transpose(1, 2)
    outputs, back = scale(outputs, _precision(gains, psds)), colour @ mixing.permute(0, 3, 1, 2)
    for gain, psd in zip(gains.unbind(3)[:-2], psds.unbind(2)[:-2], strict=True):
        image = (back * gain.unsqueeze(2)) @ outputs
        yield scale(image, psd.unsqueeze(2), spare=True).transpose(1, 2)
