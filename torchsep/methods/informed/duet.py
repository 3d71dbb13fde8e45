"""Binary masking with known filters."""

import math
from itertools import combinations
from typing import Annotated

import torch
from torch import Tensor

from torchsep.algebra import power
from torchsep.errors import InputError
from torchsep.methods.base import Batch
from torchsep.methods.informed.base import Informed, count_filtered
from torchsep.methods.informed.parts.gabor_domain import GaborDomain, same_length
from torchsep.methods.options import Overlap, Window, WindowMs, about, with_options
from torchsep.methods.result import Separation
from torchsep.operators import NarrowbandMixing
from torchsep.operators.convolution import ridge_inverse

MAX_SUBSETS = 2000


@with_options
class Duet(Informed):
    """Gives each bin to the sources that fit it best (Yılmaz and Rickard 2004)."""

    name = "duet"
    differentiable = False
    call_shape = same_length

    n_active: Annotated[
        int, about("Sources in each bin, up to one fewer than the microphones.", ge=1)
    ] = 1
    window_ms: WindowMs = 93.0
    overlap: Overlap = 0.75
    window: Window = "sine"

    def count_sources(self, mixture: Tensor, filters: Tensor | None) -> int:
        n_sources = count_filtered(self, mixture, filters)
        most = min(n_sources, max(1, mixture.shape[-2] - 1))
        if self.n_active > most:
            raise InputError(
                f"n_active is {self.n_active}, but {mixture.shape[-2]} microphones and "
                f"{n_sources} sources allow at most {most}"
            )
        if math.comb(n_sources, self.n_active) > MAX_SUBSETS:
            raise InputError(
                f"n_active is {self.n_active}, which makes over {MAX_SUBSETS} subsets of "
                f"{n_sources} sources to try; lower it"
            )
        return n_sources

    def separate(self, batch: Batch) -> Separation:
        domain = GaborDomain(
            batch, self.frame(batch.mixture, self.window_ms, self.overlap, self.window)
        )
        assert isinstance(domain.mixing, NarrowbandMixing)
        columns = domain.mixing.matrices.unbind(2)
        ridge = 1e-6 * power(domain.mixing.matrices).sum((1, 2), keepdim=True) + 1e-8
        zero = torch.zeros_like(domain.target.narrow(1, 0, 1))
        mixture_power = power(domain.target).sum(1, keepdim=True)
        best, least = zero, torch.full_like(mixture_power, torch.inf)
        for subset in combinations(range(len(columns)), self.n_active):
            matrices = torch.stack([columns[n] for n in subset], 2)
            active = NarrowbandMixing(ridge_inverse(matrices, ridge))(domain.target)
            error = power(domain.target - NarrowbandMixing(matrices)(active)).sum(1, keepdim=True)
            # Where subsets tie, as at DC with two microphones, rounding must not pick the winner.
            error = error + 1e-5 * power(active).sum(1, keepdim=True)
            found = dict(zip(subset, active.split(1, 1), strict=True))
            candidate = torch.cat([found.get(n, zero) for n in range(len(columns))], 1)
            best, least = torch.where(error < least, candidate, best), torch.minimum(error, least)
        return domain.result(best)
