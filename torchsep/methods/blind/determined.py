"""Linear demixing, for no more sources than microphones."""

from functools import partial
from typing import Annotated, Literal

from torch import Tensor

from torchsep.methods.blind.base import Statistical
from torchsep.methods.blind.parts import demixing as dm
from torchsep.methods.blind.parts.nmf import Bases, itakura_saito, random_factors, update_factors
from torchsep.methods.blind.parts.whitened import Whitened
from torchsep.methods.options import Checkpoint, about, with_options
from torchsep.solvers.loop import Callback, State, unroll

WarmUp = Annotated[int, about("Iterations of AuxIVA to start from.", ge=0)]


@with_options
class AuxIVA(Statistical):
    """Independent vector analysis with auxiliary functions (Ono 2011)."""

    name = "auxiva"
    underdetermined = False
    bytes_per_sample = 250

    model: Annotated[
        Literal["laplace", "gauss"], about("A frame's prior: laplace, or time-varying gauss.")
    ] = "laplace"
    checkpoint: Checkpoint = False

    def fit(self, data: Whitened, n_sources: int, callback: Callback | None) -> Tensor:
        exponent = 0.5 if self.model == "laplace" else 1
        demixing, mixing = dm.auxiva(
            data, n_sources, self.n_iter, exponent, callback, self.checkpoint
        )
        return dm.images_of(data, demixing, mixing, n_sources)


@with_options
class ILRMA(Statistical):
    """Independent low-rank matrix analysis (Kitamura et al. 2016)."""

    name = "ilrma"
    underdetermined = False

    n_bases: Bases = 2
    warm_up: WarmUp = 20
    checkpoint: Checkpoint = False

    def fit(self, data: Whitened, n_sources: int, callback: Callback | None) -> Tensor:
        def step(state: State) -> State:
            demixing, mixing, bases, activations = state
            powers = dm.output_powers(data, demixing.narrow(1, 0, n_sources))
            bases, activations = update_factors(bases, activations, partial(itakura_saito, powers))
            inverses = dm.precisions(data, (bases @ activations).reciprocal_())
            demixing, mixing, before = dm.rescale(*dm.project(demixing, mixing, inverses))
            return demixing, mixing, bases / before.narrow(1, 0, n_sources), activations

        start = dm.auxiva(data, n_sources, self.warm_up, 0.5, checkpoint=self.checkpoint)
        start += random_factors(data, n_sources, self.n_bases, self.seed)
        demixing, mixing, *_ = unroll(
            step, start, self.n_iter, callback=callback, checkpoint=self.checkpoint
        ).state
        return dm.images_of(data, demixing, mixing, n_sources)
