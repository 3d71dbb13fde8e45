"""A small network that decides how much of each coefficient to keep."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, pad

from torchsep.algebra import filled, mean_among, pair_power, pairs, source_weights
from torchsep.fusion import fused
from torchsep.models.layers import Conv2d, Linear, PatchEmbedding, PatchHead
from torchsep.models.weights import Band

# Each dilation is in frames and in patches.
_DILATIONS = ((1, 1), (2, 2), (4, 1))
_N_FEATURES = 5
# The network sees 40 dB below the local level.
_FLOOR = 1e-4


class Presence(NamedTuple):
    """Which rows are sources, and which only pad their item.

    Attributes:
        weights: (batch, 1, source), for `mean_among`.
        floors: (batch, 1, 1, 1): what to add to a sum of floored powers, so that padding adds none.
    """

    weights: Tensor
    floors: Tensor

    @classmethod
    def of(cls, present: Tensor) -> "Presence":
        """From (batch, source), which is 0 for padding and else 1."""
        return cls(source_weights(present), _FLOOR * (1 + (present - 1).sum(1)).view(-1, 1, 1, 1))


class MaskNetwork(nn.Module):
    """A recurrent convolutional network from an estimate and its correction to two masks.

    All sources pass through the same weights and meet only in sums, so their number and order
    are free. It is convolutional along frequency, so the sample rate is too.

    Args:
        band: Its size. It runs once for each iteration and window, with a few weights for each run.
        n_cues: Numbers that describe the scene at each source and bin.
    """

    def __init__(self, band: Band, n_cues: int) -> None:
        super().__init__()
        n_runs, width, self.patch = band.n_iter * len(band.windows_ms), band.width, band.patch
        self.cues = Linear(n_cues, width, 0.3)
        self.embedding = PatchEmbedding(_N_FEATURES, band.patch, width, 0.2)
        self.convolutions = nn.ModuleList(
            Conv2d(width, _DILATIONS[layer % 3], 0.6, bias=True) for layer in range(band.depth)
        )
        self.across_sources = Linear(width, width, 0.5)
        self.head = PatchHead(width, band.patch, 2, 0.06)
        self.memory = nn.Parameter(torch.full((width,), 0.5))
        self.run_bias = nn.Parameter(torch.zeros(n_runs, width))
        # A direct path from three log powers and a constant makes it a soft threshold at first.
        direct = torch.zeros(n_runs, 4)
        direct[:, 0], direct[:, 3] = 0.6, torch.linspace(-0.6, 1, n_runs)
        self.run_direct = nn.Parameter(direct)

    def context(self, cues: Tensor) -> Tensor:
        """(batch, source, cue, bin) to the (batch, source, 1, patch, width) input of `forward`."""
        whole = pad(cues.flatten(0, 1), (0, -cues.shape[-1] % self.patch), "replicate")
        pooled = avg_pool1d(whole, self.patch)
        return self.cues(pooled.mT).unflatten(0, (len(cues), -1, 1))

    def forward(
        self,
        both: Tensor,
        weight: Tensor,
        base: Tensor,
        direct: Tensor,
        presence: Presence,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """One run's masks.

        Args:
            both: Complex (2, batch, source, frame, bin): the estimate after a step, and that step.
            weight: (batch, 1, frame, bin): one over the local power.
            base: From `recalled`. It is overwritten.
            direct: This run's row of `run_direct`.
            presence: Of the sources.

        Returns:
            The mask on the estimate, the mask on the step, and the new state.
        """
        features = _features(pairs(both), weight, presence.floors)
        h = self.embedding(features, onto=base)
        active = h.relu()
        for layer, convolution in enumerate(self.convolutions):
            update = convolution(active)
            if layer == 0:
                h.add_(self.across_sources(mean_among(active, presence.weights)))
            active = _added_and_rectified(h.view(-1), update.flatten()).view(base.shape)
        outputs = self.head(active)[..., : both.shape[-1]]
        return *_masks(outputs, features, direct), h

    def recalled(self, hidden: Tensor, context: Tensor, hint: Tensor | None) -> Tensor:
        """What a run starts from, as (batch, source, frame, patch, width).

        Args:
            hidden: The state after this frame's last run.
            context: From `context`, plus this run's row of `run_bias`.
            hint: A further input, which may vary from frame to frame.
        """
        base = torch.addcmul(context, hidden, self.memory.to(hidden))
        return base if hint is None else base.add_(hint)


@fused
def _features(both: Tensor, weight: Tensor, floors: Tensor) -> Tensor:
    """Log powers of the estimate, the step, the other sources and their difference; and phase."""
    floor = filled(weight, _FLOOR)
    own, step = torch.addcmul(floor, pair_power(both), weight)
    before = torch.addcmul(floor, pair_power(both[0] - both[1]), weight)
    others = ((own.sum(1, keepdim=True) + floors) - own).clamp_min(_FLOOR)
    agreement = (own + step - before - _FLOOR) * (own * step).rsqrt()
    return torch.stack([own.log(), step.log(), others.log(), before.log(), agreement])


@fused
def _added_and_rectified(h: Tensor, update: Tensor) -> Tensor:
    """`h` is changed in place."""
    return h.add_(update).relu()


@fused
def _masks(outputs: Tensor, features: Tensor, direct: Tensor) -> tuple[Tensor, Tensor]:
    *gains, offset = direct.unbind()
    logit = torch.add(offset, outputs[0], alpha=2)
    for index, gain in enumerate(gains):
        logit.addcmul_(features[index], gain)
    mask = logit.sigmoid()
    return mask, mask * outputs[1]
