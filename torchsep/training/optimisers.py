"""The optimisers of a model, and its checkpoints, which need no unpickling."""

from collections.abc import Iterator
from copy import deepcopy
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchsep import migrations
from torchsep.errors import InputError
from torchsep.models import weights
from torchsep.models.grouping import GroupingNetwork
from torchsep.models.judge import JudgeNetwork
from torchsep.models.speaker import SpeakerEncoder
from torchsep.pipeline.model import Networks

_MAX_GRADIENT_NORM = 2.0
# Muon trains the hidden layers much faster than Adam. These are narrow, or give the outputs.
_OUTER = "head", "cues", "squeeze", "expand", "summary", "beliefs", "trust", "guide", "_out"
# The judge is small and has no spatial model after it, so it bears a higher rate.
_JUDGE_RATE = 4


def _optimisers(
    network: nn.Module, rate: float
) -> list[tuple[torch.optim.Optimizer, list[Tensor]]]:
    """Each comes with the parameters that its own tensors are views of."""
    named = dict(network.named_parameters())
    if isinstance(network, SpeakerEncoder | GroupingNetwork):  # Muon would take most of their time
        rate = rate if isinstance(network, SpeakerEncoder) else rate / 3
        return [(torch.optim.AdamW(named.values(), rate, weight_decay=0.1), [*named.values()])]
    rate *= _JUDGE_RATE if isinstance(network, JudgeNetwork) else 1
    outer = tuple(f"{name}.weight" for name in _OUTER)
    names = [name for name in named if name.endswith(".weight") and not name.endswith(outer)]
    hidden: list[Tensor] = [named.pop(name) for name in names]
    matrices = [x.detach().flatten(1) for x in hidden]
    return [
        (torch.optim.Muon(matrices, 1.5 * rate, weight_decay=0.02, momentum=0.9), hidden),
        (torch.optim.Adam(named.values(), rate / 2, betas=(0.9, 0.99)), [*named.values()]),
    ]


class Optimisers:
    """Those of a model, or of each of the networks of `auto`."""

    def __init__(self, model: Any, rate: float) -> None:
        self._model = model
        parts = model.children() if isinstance(model, Networks) else [model]
        self._each = {part: _optimisers(part, rate) for part in parts}
        self._peaks = {x: x.defaults["lr"] for own in self._each.values() for x, _ in own}

    def step(self, share: float) -> None:
        """Descend at that share of the rate. A network whose gradient is not finite stays."""
        for part, own in self._each.items():
            learns = any(x.grad is not None for x in part.parameters())
            if (
                learns
                and nn.utils.clip_grad_norm_(part.parameters(), _MAX_GRADIENT_NORM).isfinite()
            ):
                for optimiser, parameters in own:
                    (group,) = optimiser.param_groups
                    group["lr"] = share * self._peaks[optimiser]
                    for view, x in zip(group["params"], parameters, strict=True):
                        view.grad = None if x.grad is None else x.grad.reshape(view.shape)
                    optimiser.step()
            part.zero_grad()

    def _views(self) -> Iterator[tuple[str, torch.optim.Optimizer, Tensor]]:
        names = {x: name for name, x in self._model.named_parameters()}
        for optimiser, parameters in (pair for own in self._each.values() for pair in own):
            for view, x in zip(optimiser.param_groups[0]["params"], parameters, strict=True):
                yield names[x], optimiser, view

    def save(self, path: Path, step: int) -> None:
        """Write the model, the moments, and the steps done."""
        state = {f"model/{name}": x for name, x in self._model.state_dict().items()}
        for name, optimiser, view in self._views():
            state |= {f"moments/{name}/{k}": x for k, x in optimiser.state.get(view, {}).items()}
        state["step"] = torch.tensor(step)
        weights.write(path, self._model.architecture, state, self._model.name)

    def resume(self, path: Path) -> int:
        """Restore what `save` wrote, if anything, and return the number of steps done."""
        if not path.exists():
            return 0
        model = self._model
        architecture, state = weights.read(path, model.name)
        stored = {name: x for name, x in vars(architecture).items() if x is not None}
        if not stored.items() <= vars(model.architecture).items():
            raise InputError(
                f"{path} is from a run with {architecture}, not {model.architecture}; "
                "restore those settings, or choose another out="
            )
        state = migrations.checkpoint(model.name, state, deepcopy(model))
        weights.restore(model, migrations.below(state, "model/"), path)
        for name, optimiser, view in self._views():
            found = migrations.below(state, f"moments/{name}/")
            muon = isinstance(optimiser, torch.optim.Muon)
            own = {k: x for k, x in found.items() if (k == "momentum_buffer") == muon}
            optimiser.state[view] = {
                k: x.amax() if k == "step" else x.reshape(view.shape).to(view)
                for k, x in own.items()
            }
        return int(state["step"])
