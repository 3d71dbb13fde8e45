"""What `auto` does in a room it does not know: each method starts from the one before.

Short windows have many frames in which to tell the order of the sources, and long ones hold the
room's reverberation. So the windows grow from stage to stage.
"""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from torchsep.algebra import power
from torchsep.methods.base import Batch
from torchsep.methods.blind import demixing as dm
from torchsep.methods.blind import gaussian
from torchsep.methods.blind.base import Blind, with_mixture
from torchsep.methods.blind.binwise import binwise_masks, cluster
from torchsep.methods.blind.fastmnmf import circular_shares, fastmnmf, wiener_images
from torchsep.methods.blind.full_rank import factorise, mnmf_step
from torchsep.methods.blind.whitened import Whitened
from torchsep.methods.options import with_options
from torchsep.methods.result import Separation
from torchsep.solvers import unroll

#: From the mixture and (batch, source, bin, frame) masks to whitened images.
Stage = Callable[[Whitened, Tensor], Tensor]

_FIRST_MS = 64
_LEAST_WINDOWS = 16  # in a recording; with fewer, a model fits anything
_PROJECTIONS = 4


@with_options
class Cascade(Blind):
    """Bin-wise clustering, then FastMNMF, or MNMF if the sources outnumber the microphones."""

    name = "auto"
    bytes_per_sample = 500

    def stages(self, n_sources: int, n_mics: int) -> list[tuple[float, float, Stage]]:
        """After the first: each stage's window in ms, its overlap, and what it does."""
        if n_sources <= n_mics:
            fit = partial(_fit_diagonal, seed=self.seed)
            return [
                (128, 0.5, _recluster),
                (256, 0.5, partial(fit, 30)),
                (384, 0.75, partial(fit, 20)),
            ]
        fit = partial(_fit_full_rank, seed=self.seed)
        return [(128, 0.5, _recluster), (192, 0.5, partial(fit, 12)), (256, 0.75, partial(fit, 8))]

    def separate(self, batch: Batch) -> Separation:
        mixture = batch.mixture
        n_sources = self.count_sources(mixture, None)
        longest = 1000 * mixture.shape[-1] / self.sample_rate / _LEAST_WINDOWS
        frame = self.frame(mixture, min(_FIRST_MS, longest))
        data = Whitened(frame(mixture))
        masks = binwise_masks(data, n_sources, 20, self.seed)
        images = frame.adjoint(data.restore(_masked(data, masks)))
        stages = self.stages(n_sources, mixture.shape[1])
        for done, (window_ms, overlap, stage) in enumerate(stages, 1):
            if batch.callback is not None:
                batch.callback(done, len(stages) + 1)
            window = "sine" if overlap == 0.5 else "hann"
            frame = self.frame(mixture, min(window_ms, longest), overlap, window)
            data = Whitened(frame(mixture))
            powers = power(data.whiten(frame(images))).sum(2).mT + 1e-8
            masks = (powers / powers.sum(1, keepdim=True)).contiguous()
            images = frame.adjoint(data.restore(stage(data, masks)))
        return self.result(with_mixture(images, mixture))


def _masked(data: Whitened, masks: Tensor) -> Tensor:
    return masks.unsqueeze(2) * data.x.unsqueeze(1)


def _recluster(data: Whitened, masks: Tensor) -> Tensor:
    masks = cluster(data, masks, 10)
    return _masked(data, masks)


def _fit_diagonal(n_iter: int, data: Whitened, masks: Tensor, seed: int) -> Tensor:
    """FastMNMF, from the demixing that cancels whatever each mask leaves out."""
    n_sources = masks.shape[1]
    demixing, mixing = dm.no_demixing(data)
    covariances = data.covariances((1 - masks).square() + 1e-6)
    for _ in range(_PROJECTIONS):
        demixing, mixing, _ = dm.rescale(*dm.project(demixing, mixing, covariances))
    powers = dm.output_powers(data, demixing.narrow(1, 0, n_sources)).contiguous()
    start = demixing, mixing, *factorise(data, powers, 8, seed), circular_shares(data, n_sources)
    return wiener_images(data, fastmnmf(data, start, n_iter))


def _fit_full_rank(n_iter: int, data: Whitened, masks: Tensor, seed: int) -> Tensor:
    powers, spatial = gaussian.start_from_masks(data, masks)
    start = *factorise(data, powers, 16, seed), spatial
    bases, activations, spatial = unroll(partial(mnmf_step, data), start, n_iter).state
    return gaussian.wiener_images(data, bases @ activations + gaussian.POWER_FLOOR, spatial)
