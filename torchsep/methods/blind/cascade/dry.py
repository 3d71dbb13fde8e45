"""From images to dry voices: the direct sound and early reflections at one microphone."""

import torch
from torch import Tensor

from torchsep.algebra import power
from torchsep.beamforming import MVDR
from torchsep.methods.blind.cascade.mixture import Mixture, dereverberated

_WINDOW_MS = 64
_POST_FILTER = 0.4  # exponent of the mask that follows the beamformer


def dry_sources(mixture: Mixture, images: Tensor, ref_mic: int, in_turns: bool) -> Tensor:
    """(batch, source, mic, time) to (batch, source, time).

    One estimate is WPE on each image. Another is a beamformer on the dereverberated mixture,
    which needs microphones to spare, or talkers who take turns. Their errors differ.
    """
    signal, rate = mixture.signal, mixture.rate
    if in_turns:  # here the beamformer is the better one, and far cheaper
        wet = images.select(2, ref_mic)
        first = _beamformed(mixture, dereverberated(signal, rate, 1), wet, ref_mic) * (wet != 0)
        return _beamformed(mixture, dereverberated(signal, rate, 1, first), first, ref_mic)
    each = [dereverberated(image, rate).select(1, ref_mic) for image in images.unbind(1)]
    first = torch.stack(each, 1)
    if images.shape[1] > images.shape[2]:
        return first
    return (
        first + _beamformed(mixture, dereverberated(signal, rate, 1, first), first, ref_mic)
    ) / 2


def _beamformed(mixture: Mixture, signal: Tensor, guess: Tensor, ref_mic: int) -> Tensor:
    frame = mixture.frame(_WINDOW_MS, 0.75)
    z, own = frame(signal), frame(guess)
    rest = power(z.narrow(1, ref_mic, 1) - own.sum(1, keepdim=True))
    masks = power(own) / (power(own).sum(1, keepdim=True) + rest + 1e-10)
    # Only what disturbs a talker while they speak is worth a null.
    on = (power(own).sum(-1, keepdim=True) > 0) + 0.1
    beams = MVDR(ref_mic)(z, masks, (1 - masks) * on)
    return frame.adjoint(beams * ((masks + 0.1) / 1.1) ** _POST_FILTER)
