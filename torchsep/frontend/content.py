"""What kind of recording it is: a call, a panned studio mix or a room; music or speech."""

import torch
from torch import Tensor

from torchsep.algebra import magnitude, power
from torchsep.dsp.correlation import coherence
from torchsep.dsp.stft import gabor_frame

_WINDOW_MS = 64


@torch.no_grad()
def is_panned(mixture: Tensor, rate: int, most_phase: float) -> Tensor:
    """(batch,): whether the channels of (batch, 2, time) differ in level, but not in phase."""
    if mixture.shape[1] != 2:
        return mixture.new_zeros(len(mixture), dtype=torch.bool)
    z = gabor_frame(mixture, rate, _WINDOW_MS)(mixture)
    # A recorder that has stopped looks like a source at one side, so frames with both decide.
    both = (z[..., 1:2].real != 0).all(1)
    both = both | (8 * both.sum(1, keepdim=True) < both.shape[1])
    left, right = (z * both.unsqueeze(1)).flatten(2).unbind(1)
    total = power(left) + power(right)
    strong = total.topk(max(2, total.shape[1] // 10)).indices
    phase, balance = (
        (x / (total + 1e-12)).gather(1, strong)
        for x in (2 * (left * right.conj()).imag, power(left) - power(right))
    )
    quartile = phase.abs().topk(max(1, phase.shape[1] // 4), largest=False).values[:, -1]
    panned: Tensor = quartile + 1e-4 < most_phase * balance.std(1)
    return panned


@torch.no_grad()
def is_apart(mixture: Tensor, rate: int, most_leak_db: float) -> Tensor:
    """(batch,): whether no channel of (batch, mic, time) hears another's sound, as in a call."""
    if mixture.shape[1] == 1:
        return mixture.new_zeros(len(mixture), dtype=torch.bool)
    frame = gabor_frame(mixture, rate, _WINDOW_MS)
    z = frame(mixture)[..., : 4000 * frame.size // rate].movedim(-1, 1)
    z = z / magnitude(z).mean((1, 3), keepdim=True)
    heard = mixture.any(-1)
    powers, others = (
        power(z).transpose(1, 2).flatten(2),
        1 - torch.eye(z.shape[2], device=z.device, dtype=mixture.dtype),
    )
    loudest, places = powers.topk(max(1, powers.shape[-1] // 50))
    leaks = (others @ powers).gather(-1, places) / (loudest + 1e-20)
    typical = leaks.sort(-1).values[
        ..., (leaks.shape[-1] - 1) // 2
    ]  # `median` is not deterministic
    decibels = 10 * (typical / (z.shape[2] - 1)).clamp_min(1e-5).log10()
    quiet = (decibels * heard).sum(1) < -most_leak_db * heard.sum(1)
    # Sources at the sides of a panned mix are apart too, but one in its middle is coherent.
    unrelated = (coherence(z) * others).amax((1, 2)) < 0.02 + 3 / frame.n_frames
    return quiet & unrelated
