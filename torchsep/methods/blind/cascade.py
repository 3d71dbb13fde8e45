"""What `auto` does in a room it does not know: each method starts from the one before.

Short windows have many frames in which to tell the order of the sources, and long ones hold the
room's reverberation. So the windows grow from stage to stage.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchsep.algebra import per_item, power
from torchsep.methods.base import Batch
from torchsep.methods.blind import demixing as dm
from torchsep.methods.blind.base import Blind, with_mixture
from torchsep.methods.blind.binwise import binwise_masks, cluster
from torchsep.methods.blind.fastmnmf import circular_shares, cost, fastmnmf, wiener_images
from torchsep.methods.blind.full_rank import factorise, mnmf_images
from torchsep.methods.blind.sparse import CPALM
from torchsep.methods.blind.whitened import Whitened
from torchsep.methods.options import with_options
from torchsep.methods.result import Separation
from torchsep.operators import GaborFrame
from torchsep.solvers.loop import State

_LEAST_WINDOWS = 16  # in a recording; with fewer, a model fits anything
_PROJECTIONS = 4


@with_options
class Cascade(Blind):
    """Clustering, then FastMNMF (or MNMF, with more sources than microphones), then C-PALM."""

    name = "auto"
    bytes_per_sample = 500

    def separate(self, batch: Batch) -> Separation:
        mixture = batch.mixture
        n_sources = self.count_sources(mixture, None)
        # Each stage's window in ms, its overlap, and its way from masks to whitened images.
        stages: list[tuple[float, float, Callable[[Whitened, Tensor], Tensor]]]
        stages = [(128, 0.5, lambda data, masks: _masked(data, cluster(data, masks, 10)))]
        if n_sources <= mixture.shape[1]:
            stages += [(256, 0.5, self._best_of_two), (384, 0.75, self._diagonal)]
        else:
            stages += [
                (192, 0.5, partial(self._full_rank, 12)),
                (256, 0.75, partial(self._full_rank, 8)),
            ]

        frame, data = self._view(mixture, 64, 0.5)
        masks = binwise_masks(data, n_sources, 20, self.seed)
        images = frame.adjoint(data.restore(_masked(data, masks)))
        for done, (window_ms, overlap, stage) in enumerate(stages, 1):
            if batch.callback is not None:
                batch.callback(done, len(stages) + 2)
            frame, data = self._view(mixture, window_ms, overlap)
            powers = power(data.whiten(frame(images))).sum(2).mT + 1e-8
            masks = (powers / powers.sum(1, keepdim=True)).contiguous()
            images = frame.adjoint(data.restore(stage(data, masks)))
        if n_sources >= mixture.shape[1]:  # with microphones to spare, sparsity only does harm
            refiner = CPALM(
                sample_rate=self.sample_rate, n_sources=n_sources, seed=self.seed, n_iter=30,
                window_ms=self._fitting(mixture, 256),
            )  # fmt: skip
            sparse = refiner.refine(replace(batch, callback=None), images).images
            # A demixing errs in other ways than a sparse fit, so their mean beats both.
            images = (images + sparse) / 2 if n_sources == mixture.shape[1] else sparse
        return self.result(with_mixture(images, mixture))

    def _fitting(self, mixture: Tensor, window_ms: float) -> float:
        return min(window_ms, 1000 * mixture.shape[-1] / self.sample_rate / _LEAST_WINDOWS)

    def _view(
        self, mixture: Tensor, window_ms: float, overlap: float
    ) -> tuple[GaborFrame, Whitened]:
        window = "sine" if overlap == 0.5 else "hann"
        frame = self.frame(mixture, self._fitting(mixture, window_ms), overlap, window)
        return frame, Whitened(frame(mixture))

    def _best_of_two(self, data: Whitened, masks: Tensor) -> Tensor:
        """The likelier of two fits. Sustained tones cluster better afresh, at this long window."""
        afresh = binwise_masks(data, masks.shape[1], 20, self.seed)
        one, other = (self._fit_diagonal(data, start) for start in (masks, afresh))
        # Where both found the same, rounding must not pick the winner.
        first = cost(data, one) < cost(data, other) + 1e-3
        best = (torch.where(per_item(first, a), a, b) for a, b in zip(one, other, strict=True))
        return wiener_images(data, tuple(best))

    def _diagonal(self, data: Whitened, masks: Tensor) -> Tensor:
        return wiener_images(data, self._fit_diagonal(data, masks))

    def _fit_diagonal(self, data: Whitened, masks: Tensor) -> State:
        """FastMNMF, from the demixing that cancels whatever each mask leaves out."""
        n_sources = masks.shape[1]
        demixing, mixing = dm.no_demixing(data)
        covariances = data.covariances((1 - masks).square() + 1e-6)
        for _ in range(_PROJECTIONS):
            demixing, mixing, _ = dm.rescale(*dm.project(demixing, mixing, covariances))
        powers = dm.output_powers(data, demixing.narrow(1, 0, n_sources)).contiguous()
        factors = factorise(data, powers, 8, self.seed)
        return fastmnmf(data, (demixing, mixing, *factors, circular_shares(data, n_sources)), 25)

    def _full_rank(self, n_iter: int, data: Whitened, masks: Tensor) -> Tensor:
        return mnmf_images(data, masks, 16, n_iter, self.seed)


def _masked(data: Whitened, masks: Tensor) -> Tensor:
    return masks.unsqueeze(2) * data.x.unsqueeze(1)
