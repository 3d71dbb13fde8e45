"""Stages without learned weights, which the model does not use. They are for `stages=`."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.dsp.noise import post_filter, sounding
from torchsep.dsp.stft import ReducedSTFT
from torchsep.models import binwise, fastmnmf, mnmf
from torchsep.models.nmf import banded_factors
from torchsep.pipeline.stages import Stage
from torchsep.pipeline.state import State
from torchsep.solvers import unroll

# These are shares of the mixture's power. The second applies with more microphones than sources.
_SENSOR_NOISE, _SPARE_SENSOR_NOISE = 1e-5, 1e-4
# This is the ratio of the noise PSD to a low quantile of the power.
_NOISE_BIAS = 3.3


def _source_masks(stft: ReducedSTFT, images: Tensor) -> Tensor:
    """Ratio masks that share out all of each bin, for a model without noise."""
    masks = stft.masks(images).narrow(1, 0, images.shape[1])
    return masks / masks.sum(1, keepdim=True)


@dataclass(eq=False)
class FastMNMF(Stage):
    """FastMNMF2 (Sekiguchi et al. 2020) with steady noise, started from the images' ratio masks.

    Its start needs an output for each source, so with more sources than microphones it is `MNMF`.

    Args:
        window_ms: Of the STFT.
        n_iter: Iterations.
        overlap: Overlap of the STFT windows: 0.5 or 0.75.
    """

    window_ms: float
    n_iter: int
    overlap: float = 0.5

    def forward(self, state: State) -> State:
        if state.images.shape[1] > state.images.shape[2]:
            return MNMF(self.window_ms, self.n_iter)(state)
        config, (n_sources, n_mics) = state.config, state.images.shape[1:3]
        spare = (present := state.present).sum(1) < n_mics
        noise = torch.where(spare, _SPARE_SENSOR_NOISE, _SENSOR_NOISE)
        stft = state.stft(self.window_ms, self.overlap, n_sources + 1, noise)
        data, masks = stft.data, stft.masks(state.images)
        masks = masks * pad(present, (0, 1), value=True)[..., None, None]
        masks = masks / masks.sum(1, keepdim=True)
        start = fastmnmf.start_from_masks(data, masks, config.nmf_bases, state.seed)
        step = partial(fastmnmf.step, data, long=True)
        model = fastmnmf.Model(*unroll(step, start, self.n_iter, **state.loop).state)
        images = fastmnmf.wiener_images(data, model, [stft.colour] * n_sources)
        return replace(state, images=stft.images(images))


@dataclass(eq=False)
class MNMF(Stage):
    """Multichannel NMF (Sawada et al. 2013): a full-rank covariance for each source and bin."""

    window_ms: float
    n_iter: int

    def forward(self, state: State) -> State:
        stft = state.stft(self.window_ms)
        powers, spatial = mnmf.start_from_masks(stft.data, _source_masks(stft, state.images))
        start = (*banded_factors(stft.data, powers, state.config.nmf_bases, state.seed), spatial)
        step = partial(mnmf.mnmf_step, stft.data, long=True)
        model = unroll(step, start, self.n_iter, **state.loop).state
        white = mnmf.mnmf_images(stft.data, model).transpose(2, 3).unbind(1)
        return replace(state, images=stft.images((stft.colour @ x).transpose(1, 2) for x in white))


@dataclass(eq=False)
class BinwiseClustering(Stage):
    """Masks from clustering each bin on its own (Sawada et al. 2011)."""

    window_ms: float
    n_iter: int

    def forward(self, state: State) -> State:
        stft = state.stft(self.window_ms)
        masks = binwise.cluster(stft.data, _source_masks(stft, state.images), self.n_iter)
        return replace(state, images=stft.masked(masks))


@dataclass(eq=False)
class WienerPostFilter(Stage):
    """The gain `max(0.1, 1 - N/P)` on each image, with the noise PSD `N` a low quantile over time.

    Args:
        window_ms: Of the STFT.
        overlap: Overlap of the STFT windows: 0.5 or 0.75.
    """

    window_ms: float = 64
    overlap: float = 0.75

    def forward(self, state: State) -> State:
        frame, config = state.frame(self.window_ms, self.overlap), state.config
        live = sounding(frame(state.mixture))  # a long window smears the images into silence
        each = (frame(image) * live for image in state.images.unbind(1))
        quiet = [frame.adjoint(post_filter(z, _NOISE_BIAS, config.least_gain)) for z in each]
        return replace(state, images=torch.stack(quiet, 1))
