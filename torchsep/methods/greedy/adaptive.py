"""Separation with a stereo dictionary learned from the mixture itself (Jafari and Plumbley)."""

import math
from abc import abstractmethod
from typing import Annotated

import torch
from torch import Tensor
from torch.nn.functional import fold, normalize, pad

from torchsep import hardware
from torchsep.algebra import gram, seeded_noise
from torchsep.dsp.stft import window_size
from torchsep.methods.base import Batch
from torchsep.methods.greedy.base import Stereo
from torchsep.methods.options import Iterations
from torchsep.methods.result import Separation
from torchsep.models.dictionaries import Codes, combine, encode, greedy_basis, ksvd, sample_runs
from torchsep.models.directions import cluster_delays, phat_delays
from torchsep.operators import Convolution
from torchsep.operators.gabor import named_window
from torchsep.options import about, with_options

FrameMs = Annotated[float, about("Frame length; at most 1024 samples a channel.", gt=0, le=1000)]
MaxFrames = Annotated[int, about("Frames to learn from, at most.", ge=1, le=10**5)]

_MAX_FRAME = 1024
# Noise of this level gives the frames full rank, whatever the mixture holds.
_DITHER = 1e-4
# Frames below this level get less weight.
_QUIET_LEVEL = 1e-2
_FRAMES_AT_ONCE = 2048


@with_options
class Adaptive(Stereo):
    """Learns stereo atoms, clusters them by delay, and rebuilds each source from its own."""

    bytes_per_sample = 1000

    whitening: Annotated[
        float,
        about("Exponent of the whitening in an atom's delay estimate; 1 is GCC-PHAT.", ge=0, le=1),
    ] = 0.5
    discard: Annotated[
        float | None,
        about("Drop atoms whose delay is over this many samples from their source's.", ge=0),
    ] = None
    window_ms: FrameMs = 32.0

    @property
    def size(self) -> int:
        """Samples in each channel of an atom."""
        return min(window_size(self.window_ms, self.sample_rate), _MAX_FRAME)

    @abstractmethod
    def learn(self, batch: Batch) -> Tensor:
        """The dictionary, (batch, atom, 2, size)."""

    @abstractmethod
    def rebuild(self, mixture: Tensor, dictionary: Tensor, members: Tensor) -> Tensor:
        """(batch, source, 2, time) images, each from its (batch, source, atom) members."""

    @torch.no_grad()
    def separate(self, batch: Batch) -> Separation:
        dictionary = self.learn(batch).to(batch.mixture)
        n_sources = self.count_sources(batch.mixture, None)
        lags = phat_delays(dictionary, self.most_delay, self.whitening)
        delays, members = cluster_delays(lags, n_sources, self.most_delay, self.discard)
        images = self.rebuild(batch.mixture, dictionary, members.to(dictionary))
        directions = torch.stack([_pans(dictionary), lags.to(images)], -1)
        found = {"pans": _pans(images), "delays": delays.to(images), "directions": directions}
        return self.result(images, dictionary=dictionary, **found)


def _pans(pairs: Tensor) -> Tensor:
    left, right = pairs.norm(dim=-1).unbind(-1)
    return torch.atan2(right, left)


@with_options
class ASSD(Adaptive):
    """Adaptive sparse stereo dictionary: a greedy orthogonal basis (Jafari and Plumbley)."""

    name = "assd"

    hop: Annotated[
        int, about("Hop between the frames that it learns from, in samples.", ge=1, le=1024)
    ] = 5
    max_frames: MaxFrames = 16000

    def learn(self, batch: Batch) -> Tensor:
        # Downdated energies fall by ten orders of magnitude, which float32 cannot follow.
        runs = sample_runs(hardware.precise(batch.mixture), self.size, self.hop, self.max_frames)
        runs = runs + _DITHER * seeded_noise(runs.shape[1:], runs, self.seed)
        return greedy_basis(runs, self.size, self.hop, 2 * self.size * _QUIET_LEVEL, batch.callback)

    def rebuild(self, mixture: Tensor, dictionary: Tensor, members: Tensor) -> Tensor:
        # Projecting the frame at every sample and averaging is one fixed 2×2 filter a source.
        spectra = torch.fft.rfft(dictionary, 2 * self.size)
        each = torch.view_as_real(gram(spectra.unsqueeze(3)))
        response = torch.einsum("bsa,bamnfr->bsmnfr", members, each).contiguous()
        filters = torch.fft.irfft(torch.view_as_complex(response)).roll(self.size, -1) / self.size
        images: Tensor = Convolution(filters, mixture.shape[-1])(mixture.unsqueeze(1))
        return images.narrow(-1, self.size, mixture.shape[-1])


@with_options
class KSVD(Adaptive):
    """An overcomplete stereo dictionary learned by K-SVD (Jafari and Plumbley)."""

    name = "ksvd"

    window_ms: FrameMs = 16.0
    n_iter: Iterations = 3
    redundancy: Annotated[float, about("Atoms for each sample of a stereo frame.", gt=0, le=8)] = (
        1.25
    )
    n_terms: Annotated[
        int, about("Number of atoms in the sparse code of a frame.", ge=1, le=128)
    ] = 8
    max_frames: MaxFrames = 2000

    def learn(self, batch: Batch) -> Tensor:
        padded = pad(batch.mixture, (self.size // 2, self.size // 2))
        count = min(self.max_frames, batch.mixture.shape[-1])
        starts = torch.arange(count, device=padded.device) * batch.mixture.shape[-1] // count
        frames = padded.unfold(-1, self.size, 1).transpose(1, 2)[:, starts]
        frames = (frames * self._window(frames)).flatten(2)
        frames = frames / (frames.norm(dim=-1, keepdim=True) + _QUIET_LEVEL * math.sqrt(self.size))

        n_atoms = math.ceil(self.redundancy * 2 * self.size)
        picks = torch.arange(n_atoms, device=padded.device) * count // n_atoms
        noise = normalize(seeded_noise((n_atoms, 2 * self.size), frames, self.seed), dim=-1)
        start = frames.index_select(1, picks) + _QUIET_LEVEL * noise
        dictionary = ksvd(frames, start, self.n_terms, self.n_iter, batch.callback)
        return dictionary.unflatten(-1, (2, self.size))

    def rebuild(self, mixture: Tensor, dictionary: Tensor, members: Tensor) -> Tensor:
        hop, window, atoms = max(1, self.size // 16), self._window(mixture), dictionary.flatten(2)
        padded = pad(mixture, (self.size, self.size + hop))
        images = padded.new_zeros(len(padded), members.shape[1], *padded.shape[1:])
        pieces = padded.unfold(-1, self.size, hop).transpose(1, 2).split(_FRAMES_AT_ONCE, 1)
        for index, frames in enumerate(pieces):
            chosen, values = encode((frames * window).flatten(2), atoms, self.n_terms)
            span = (frames.shape[1] - 1) * hop + self.size
            for image, member in zip(images.unbind(1), members.unbind(1), strict=True):
                kept = values * member.gather(1, chosen.flatten(1)).view_as(values)
                own = combine(Codes(chosen, kept), atoms) * window.repeat(2)
                added = fold(own.mT, (1, span), (1, self.size), stride=(1, hop)).squeeze(2)
                image.narrow(-1, index * _FRAMES_AT_ONCE * hop, span).add_(added)
        return images.narrow(-1, self.size, mixture.shape[-1]) * (hop / window.square().sum())

    def _window(self, like: Tensor) -> Tensor:
        return named_window("sine", self.size, like.device, like.dtype)
