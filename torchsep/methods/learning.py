"""Storing the thresholds and step sizes that a paper's method learned."""

import os
from abc import ABCMeta
from pathlib import Path
from typing import Annotated, Any

from torchsep.errors import InputError
from torchsep.methods.base import Separator
from torchsep.methods.options import Learnable
from torchsep.models import weights as weight_files
from torchsep.options import about, with_options


class _LoadsWeights(ABCMeta):
    """Subclasses add parameters while they are constructed, so a file can be read only after."""

    def __call__(cls, **options: Any) -> Any:
        layer = super().__call__(**options)
        if layer.weights is not None:
            weight_files.restore(
                layer, weight_files.read(layer.weights, layer.name)[1], layer.weights
            )
            layer.requires_grad_(layer.options["learnable"])
        return layer


@with_options
class LearnableSeparator(Separator, metaclass=_LoadsWeights):
    """A method that has parameters if it is `learnable`, or if it is given `weights`."""

    learnable: Learnable = False
    weights: Annotated[
        str | Path | None, about("A file from `save_weights` of this method, with these options.")
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.learnable = self.learnable or self.weights is not None

    def save_weights(self, path: str | os.PathLike[str]) -> None:
        """Write the parameters as safetensors, for `weights=`."""
        if not self.learnable:
            raise InputError(f"this {self.name} has no weights; create it with learnable=True")
        shape = weight_files.Parameters(self.name)
        weight_files.write(path, shape, self.state_dict(), "parameters")
