"""Full-rank spatial models that one matrix diagonalises together."""

from functools import partial

import torch
from torch import Tensor

from torchsep.methods.blind.base import Statistical
from torchsep.methods.blind.determined import WarmUp
from torchsep.methods.blind.parts import diagonal
from torchsep.methods.blind.parts.demixing import auxiva
from torchsep.methods.blind.parts.nmf import Bases, random_factors
from torchsep.methods.blind.parts.whitened import Whitened
from torchsep.methods.options import Checkpoint, Iterations, with_options
from torchsep.solvers.loop import Callback, unroll


@with_options
class FastMNMF(Statistical):
    """FastMNMF2: multichannel NMF with jointly diagonal covariances (Sekiguchi et al. 2020)."""

    name = "fastmnmf"

    n_iter: Iterations = 100
    n_bases: Bases = 8
    warm_up: WarmUp = 20
    checkpoint: Checkpoint = False

    def fit(self, data: Whitened, n_sources: int, callback: Callback | None) -> Tensor:
        start = (
            *auxiva(
                data, min(n_sources, data.n_mics), self.warm_up, 0.5, checkpoint=self.checkpoint
            ),
            *random_factors(data, n_sources, self.n_bases, self.seed),
            diagonal.circular_shares(data, n_sources),
        )
        solution = unroll(
            partial(diagonal.step, data),
            start,
            self.n_iter,
            callback=callback,
            checkpoint=self.checkpoint,
        )
        return torch.stack(list(diagonal.wiener_images(data, solution.state)), 1)
