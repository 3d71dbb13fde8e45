"""Guided source separation (Boeddeker et al. 2018), the usual baseline for meetings."""

from typing import Annotated

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.algebra import Scatter, floor_of, loaded, power, solve
from torchsep.beamforming import WPE
from torchsep.dsp.stft import WhitenedSTFT
from torchsep.errors import InputError
from torchsep.frontend import vad
from torchsep.hardware import upload
from torchsep.methods.base import Batch, Separator
from torchsep.methods.blind.base import SourceCount, check_blind
from torchsep.methods.options import Iterations, Overlap, WindowMs
from torchsep.methods.result import Separation
from torchsep.models.cacgmm import guided_posteriors
from torchsep.options import about, with_options


@with_options
class GSS(Separator):
    """WPE, a cACGMM that the turns guide, and an MVDR beamformer with BAN for each turn."""

    name = "gss"
    needs = "turns, 2+ mics"
    follows_turns = True
    bytes_per_sample = 300

    n_sources: SourceCount = None
    ref_mic: Annotated[int, about("The microphone, from 0, to take the sources at.", ge=0)] = 0
    n_iter: Iterations = 20
    window_ms: WindowMs = 64.0
    overlap: Overlap = 0.75
    wpe_taps: Annotated[
        int, about("Frames that WPE predicts from; 0 leaves it out.", ge=0, le=64)
    ] = 10

    def count_sources(self, mixture: Tensor, filters: Tensor | None) -> int:
        return self.n_sources or check_blind(self.name, mixture, filters, self.ref_mic)

    def separate(self, batch: Batch) -> Separation:
        check_blind(self.name, batch.mixture, batch.filters, self.ref_mic)
        if batch.turns is None:
            raise InputError("gss needs to know who speaks when; pass turns, or use auto")
        frame = self.frame(batch.mixture, self.window_ms, self.overlap, "blackman")
        active = vad.at_frames(batch.turns, frame, self.sample_rate)
        numbers = (active > pad(active, (1, -1))).cumsum(-1) * active  # of each speaker's turns
        listed = numbers.cpu()  # before any work, so that no turn has to wait for the device
        z = (
            WPE(self.wpe_taps, 2, 3)(frame(batch.mixture))
            if self.wpe_taps
            else frame(batch.mixture)
        )
        masks = guided_posteriors(
            WhitenedSTFT(z), pad(active, (0, 0, 0, 0, 0, 1), value=1), self.n_iter
        )
        x, images = z.permute(0, 3, 1, 2).contiguous(), []
        for own, turn, known in zip(*(y.unbind(1) for y in (masks, numbers, listed)), strict=False):
            image = torch.zeros_like(x)
            for number in range(1, int(known.max()) + 1):
                inside = (turn == number).unsqueeze(1)
                frames = upload((known == number).flatten(0, -2).any(0).nonzero()[:, 0], x.device)
                given = (part.index_select(-1, frames) for part in (x * inside, own.unsqueeze(2)))
                image = image.index_add(-1, frames, _beamform(*given))
            images.append(frame.adjoint(image.permute(0, 2, 3, 1)))
        found = torch.stack(images, 1)
        ref_mics = torch.full_like(found[..., 0, 0], self.ref_mic, dtype=torch.long)
        noise, sources = batch.mixture - found.sum(1), found.select(2, self.ref_mic)
        return Separation(sources, found, noise=noise, activity=batch.turns, ref_mics=ref_mics)


def _beamform(x: Tensor, mask: Tensor) -> Tensor:
    """MVDR (Souden et al. 2010) toward each microphone of (batch, bin, mic, frame).

    Blind analytic normalisation (BAN; Warsitz and Haeb-Umbach 2007) sets its gain.
    """
    x = x / (level := (power(x).sum((2, 3), keepdim=True) + floor_of(x)).sqrt())
    scatter = Scatter(x)
    rest = loaded(scatter(1 - mask), 1e-5) + 1e-7 * torch.eye(x.shape[2], device=x.device)
    filters = solve(rest, scatter(mask))
    filters = filters * (power(filters).sum(2, keepdim=True) + 1e-12).rsqrt()  # BAN sets the scale
    leak = rest @ filters
    gains = (power(leak).mean(2) + floor_of(x)).sqrt() / (
        (filters.conj() * leak).real.sum(2) + 1e-9
    )
    return filters.mH @ x * (gains.unsqueeze(-1) * level)
