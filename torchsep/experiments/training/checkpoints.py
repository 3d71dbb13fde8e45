"""Training state in the format of the weights, so that resuming never unpickles a file."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchsep.errors import InputError
from torchsep.experiments.training.models import Model
from torchsep.methods import weights


def save(path: Path, model: Model, optimisers: Sequence[Optimizer], step: int) -> None:
    """Write the model, the optimisers' moments and the number of steps done."""
    state = {f"model/{name}": value for name, value in model.state_dict().items()}
    for number, optimiser in enumerate(optimisers):
        for index, moments in optimiser.state_dict()["state"].items():
            state |= {f"{number}/{index}/{name}": value for name, value in moments.items()}
    weights.write(path, model.architecture, state | {"step": torch.tensor(step)}, model.name)


def resume(path: Path, model: Model, optimisers: Sequence[Optimizer]) -> int:
    """Restore what `save` wrote, if anything, and return the number of steps done."""
    if not path.exists():
        return 0
    architecture, state = weights.read(path, model.name)
    if architecture != model.architecture:
        raise InputError(
            f"{path} is from a run with {architecture}, not {model.architecture}; "
            "restore those settings, or choose another out="
        )

    def below(prefix: str) -> dict[str, Tensor]:
        return {k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)}

    weights.restore(model, below("model/"), path)
    for number, optimiser in enumerate(optimisers):
        groups = optimiser.state_dict()["param_groups"]
        moments = {index: below(f"{number}/{index}/") for index in groups[0]["params"]}
        moments = {index: values for index, values in moments.items() if values}
        optimiser.load_state_dict({"state": moments, "param_groups": groups})
    return int(state["step"])
