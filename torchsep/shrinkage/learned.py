"""A small network that decides how much of each coefficient to keep."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, conv2d, linear, pad

from torchsep.algebra import filled, mean_among, pair_power, pairs, source_weights
from torchsep.fusion import fused

# Each dilation is in frames and in patches.
_DILATIONS = ((1, 1), (2, 2), (4, 1))
# These bring each feature to about ±1.
_SCALES = (0.3, 0.3, 0.3, 0.3, 0.5)
_N_FEATURES = len(_SCALES)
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
    are free. It is convolutional along frequency, so the sample rate is too. The weights follow
    the input's type and device.

    Args:
        n_runs: How often it will run; each run has a few weights of its own.
        n_cues: Numbers that describe the scene at each source and bin.
        width: Channels.
        depth: Dilated 3×3 convolutions in each run.
        patch: Bins that share one hidden vector.
        seed: Of the initial weights.
    """

    scales: Tensor

    def __init__(
        self, n_runs: int, n_cues: int, width: int, depth: int, patch: int, seed: int = 0
    ) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(seed)

        def matrix(rows: int, columns: int, gain: float) -> nn.Parameter:
            draw = torch.randn(rows, columns, generator=generator)
            return nn.Parameter(draw * gain / math.sqrt(columns))

        self.patch = patch
        #: Run the convolutions in bfloat16, which trains faster on hardware that has it.
        self.in_bfloat16 = False
        self.register_buffer("scales", torch.tensor(_SCALES), persistent=False)
        self.cue_in = matrix(width, n_cues, 0.3)
        self.feature_in = matrix(width, _N_FEATURES * patch, 0.6)
        # Kernels are kept as matrices, which is what orthogonalising optimisers expect.
        self.kernels = nn.ParameterList(matrix(width, 9 * width, 0.6) for _ in range(depth))
        self.biases = nn.Parameter(torch.zeros(depth, width))
        self.across = matrix(width, width, 0.5)
        self.memory = nn.Parameter(torch.full((width,), 0.5))
        self.mask_out = matrix(2 * patch, width, 0.06)
        self.run_bias = nn.Parameter(torch.zeros(n_runs, width))
        # A direct path from three log powers and a constant makes it a soft threshold at first.
        direct = torch.zeros(n_runs, 4)
        direct[:, 0], direct[:, 3] = 0.6, torch.linspace(-0.6, 1, n_runs)
        self.run_direct = nn.Parameter(direct)

    def context(self, cues: Tensor) -> Tensor:
        """(batch, source, cue, bin) to the (batch, source, 1, patch, width) input of `forward`."""
        whole = pad(cues.flatten(0, 1), (0, -cues.shape[-1] % self.patch), "replicate")
        pooled = avg_pool1d(whole, self.patch)
        return linear(pooled.mT, self.cue_in.to(cues)).unflatten(0, (len(cues), -1, 1))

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
        # The features' scales go into the weights, which are far fewer.
        rows = (self.feature_in.view(-1, _N_FEATURES) * self.scales).view_as(self.feature_in)
        h = base.flatten(0, -2).addmm_(patches_of(features, self.patch), rows.to(base).T)
        h = h.view(base.shape)
        active = h.relu()
        for layer, (kernel, bias) in enumerate(
            zip(self.kernels, self.biases.to(h).unbind(), strict=True)
        ):
            update = convolve(active, kernel.to(h), bias, _DILATIONS[layer % 3], self.in_bfloat16)
            if layer == 0:
                h.add_(linear(mean_among(active, presence.weights), self.across.to(h)))
            active = _added_and_rectified(h.view(-1), update.flatten()).view(base.shape)
        outputs = bins_of(active, self.mask_out.to(h), self.patch)[..., : both.shape[-1]]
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


def patches_of(features: Tensor, patch: int) -> Tensor:
    """(feature, ..., bin) as a row for each patch, which holds the features of its bins in turn.

    It is the transpose of a matrix with long rows: short ones are several times slower to copy.
    """
    if spare := -features.shape[-1] % patch:
        features = pad(features, (0, spare))
    return features.view(len(features), -1, patch).permute(2, 0, 1).flatten(0, 1).T


def bins_of(hidden: Tensor, rows: Tensor, patch: int) -> Tensor:
    """(..., patch, width) through (output × bin of a patch, width), to (output, ..., bin)."""
    outputs = (rows @ hidden.flatten(0, -2).T).unflatten(0, (-1, patch))
    return outputs.mT.reshape(len(outputs), *hidden.shape[:-2], -1)


def convolve(
    h: Tensor, kernel: Tensor, bias: Tensor, dilation: tuple[int, int], in_bfloat16: bool
) -> Tensor:
    """A 3×3 convolution of (batch, source, frame, patch, width), which is channels-last."""
    h, kernel, bias = (x.to(torch.bfloat16 if in_bfloat16 else h.dtype) for x in (h, kernel, bias))
    weight = kernel.view(len(bias), 3, 3, -1).permute(0, 3, 1, 2)
    image = h.flatten(0, 1).permute(0, 3, 1, 2)
    output = conv2d(image, weight, bias, padding=dilation, dilation=dilation)
    return output.permute(0, 2, 3, 1).unflatten(0, h.shape[:2])
