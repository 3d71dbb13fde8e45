"""A threshold chosen by how many coefficients survive it."""

from torch import Tensor, nn

from torchsep.algebra import floor_of, scale
from torchsep.errors import InputError
from torchsep.shrinkage.base import SoftShrinkage, soft_gain
from torchsep.shrinkage.protocol import no_penalty


class Sparsest(nn.Module):
    """Scales the threshold of each item so that a given share of its coefficients stays nonzero.

    Args:
        shrinkage: `L1`, `Group` or `WindowedGroup`.
        share: From 0 to 1.
    """

    degree = 1

    def __init__(self, shrinkage: SoftShrinkage, share: float) -> None:
        super().__init__()
        if not 0 < share < 1:
            raise InputError(f"share is {share}; it must lie between 0 and 1")
        self.shrinkage, self.share = shrinkage, share
        self.group_dims, self.overwriting, self.penalty = (
            shrinkage.group_dims,
            self.forward,
            no_penalty,
        )

    def forward(self, z: Tensor, threshold: Tensor) -> Tensor:
        """Shrink (batch, source, frame, bin). Only the ratios within `threshold` matter."""
        energy = self.shrinkage.energy(z) / threshold.square()
        flat = energy.flatten(1)
        rank = max(1, round(flat.shape[1] * (1 - self.share)))
        bar = flat.kthvalue(rank, 1).values.clamp_min(floor_of(z)).sqrt()
        return scale(z, soft_gain(energy, bar.view(-1, *[1] * (z.ndim - 1))))
