"""What the greedy methods share."""

from dataclasses import replace
from typing import Annotated

from torch import Tensor

from torchsep.errors import InputError
from torchsep.methods import inputs
from torchsep.methods.base import Batch
from torchsep.methods.blind.base import Blind
from torchsep.methods.blind.parts import channels
from torchsep.methods.options import about, with_options
from torchsep.methods.result import Separation


@with_options
class Stereo(Blind):
    """A blind method for exactly two channels. Its selection steps have no gradient."""

    needs = "stereo"
    differentiable = False

    max_delay: Annotated[
        int | None,
        about("Largest delay between the channels, in samples; by default 1 ms.", ge=0, le=256),
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.reach = (
            min(self.sample_rate // 1000, 256) if self.max_delay is None else self.max_delay
        )

    def screened(self, batch: Batch) -> Separation:
        signs = channels.polarities(batch.mixture, self.sample_rate)
        result = super().screened(replace(batch, mixture=batch.mixture * signs))
        right, atoms = signs.select(1, 1), result.atoms
        return replace(
            result,
            sources=result.sources * signs.narrow(1, self.ref_mic, 1),
            images=result.images * signs.unsqueeze(1),
            atoms=atoms and atoms._replace(pan=atoms.pan * right),
            dictionary=None
            if result.dictionary is None
            else result.dictionary * signs.unsqueeze(1),
        )

    def count_sources(self, mixture: Tensor, filters: Tensor | None) -> int:
        n_mics, length = mixture.shape[-2:]
        if n_mics > 2 == length:
            raise inputs.transposed(mixture)
        if n_mics != 2:
            advice = "pass two of them, or use auto" if n_mics > 2 else "one cannot be separated"
            raise InputError(
                f"{self.name} needs stereo, but the mixture has {n_mics} "
                f"channel{'s' * (n_mics > 1)}; {advice}"
            )
        return super().count_sources(mixture, filters)
