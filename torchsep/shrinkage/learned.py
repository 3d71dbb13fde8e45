"""A small network that decides how much of each coefficient to keep."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, conv2d, linear, pad

from torchsep.algebra import mean_among, per_item, power

# Each dilation is in frames and in patches.
_DILATIONS = ((1, 1), (2, 2), (4, 1))
# These bring each feature to about ±1.
_SCALES = (0.3, 0.3, 0.3, 0.3, 0.5)
_N_FEATURES = len(_SCALES)
# The network sees 40 dB below the local level.
_FLOOR = 1e-4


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
        z: Tensor,
        correction: Tensor,
        weight: Tensor,
        context: Tensor,
        hidden: Tensor,
        direct: Tensor,
        present: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """One run's masks.

        Args:
            z: Complex (batch, source, frame, bin): the estimate after a step.
            correction: The direction of that step, in the same shape.
            weight: (batch, 1, frame, bin): one over the local power.
            context: From `context`, plus this run's row of `run_bias`.
            hidden: (batch, source, frame, patch, width): the state after this frame's last run.
            direct: This run's row of `run_direct`.
            present: (batch, source): 0 for a row that only pads its item.

        Returns:
            The mask on `z`, the mask on `correction`, and the new state.
        """
        features = _features(z, correction, weight, present)
        n_bins = z.shape[-1]
        patches = pad(torch.stack(features, -1), (0, 0, 0, -n_bins % self.patch))
        # The features' scales go into the weights, which are far fewer.
        rows = (self.feature_in.view(-1, _N_FEATURES) * self.scales).view_as(self.feature_in)
        h = linear(patches.view(*z.shape[:3], -1, _N_FEATURES * self.patch), rows.to(weight))
        h = torch.addcmul(h, hidden, self.memory.to(h)).add_(context)
        for layer, (kernel, bias) in enumerate(
            zip(self.kernels, self.biases.to(h).unbind(), strict=True)
        ):
            active = h.relu()
            h.add_(convolve(active, kernel.to(h), bias, _DILATIONS[layer % 3], self.in_bfloat16))
            if layer == 0:
                h.add_(linear(mean_among(active, present), self.across.to(h)))
        active = h.relu()
        logit, extra = (
            linear(active, rows).flatten(-2).narrow(-1, 0, n_bins)
            for rows in self.mask_out.to(h).chunk(2)
        )
        *gains, offset = direct.unbind()
        logit = torch.add(offset, logit, alpha=2)
        for feature, gain in zip(features[:3], gains, strict=True):
            logit.addcmul_(feature, gain)
        mask = logit.sigmoid()
        return mask, mask * extra, h


def _features(
    z: Tensor, correction: Tensor, weight: Tensor, present: Tensor | None
) -> list[Tensor]:
    """Log powers of the estimate, correction, other sources and their difference; and phase."""
    floor = weight.new_full((), _FLOOR)
    own, step = (torch.addcmul(floor, power(x), weight) for x in (z, correction))
    before = torch.addcmul(floor, power(z - correction), weight)
    floors = _FLOOR if present is None else _FLOOR * per_item(1 + (present - 1).sum(1), own)
    others = (own.sum(1, keepdim=True) + floors) - own
    agreement = (own + step - before - _FLOOR) * (own * step).rsqrt()
    return [*(x.log() for x in (own, step, others.clamp_min(_FLOOR), before)), agreement]


def convolve(
    h: Tensor, kernel: Tensor, bias: Tensor, dilation: tuple[int, int], in_bfloat16: bool
) -> Tensor:
    """A 3×3 convolution of (batch, source, frame, patch, width), which is channels-last."""
    h, kernel, bias = (x.to(torch.bfloat16 if in_bfloat16 else h.dtype) for x in (h, kernel, bias))
    weight = kernel.view(len(bias), 3, 3, -1).permute(0, 3, 1, 2)
    image = h.flatten(0, 1).permute(0, 3, 1, 2)
    output = conv2d(image, weight, bias, padding=dilation, dilation=dilation)
    return output.permute(0, 2, 3, 1).unflatten(0, h.shape[:2])
