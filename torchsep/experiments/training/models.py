"""The model that a run trains: its starting weights, and checkpoints that need no unpickling."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import torch
from torch import nn
from torch.nn.functional import pad
from torch.optim import Optimizer

from torchsep.errors import InputError, check_known
from torchsep.experiments.training.room import RoomScorer
from torchsep.experiments.training.scorers import PalmScorer, SpeakerScorer, UnrolledScorer
from torchsep.methods.informed.learned import Unrolled
from torchsep.models import weights
from torchsep.models.grouping import GroupingNetwork
from torchsep.models.palm import Bands, RoundSolver
from torchsep.models.refinement import RefinementNetwork
from torchsep.models.speaker import SpeakerEncoder
from torchsep.models.speech import SpeechNetwork
from torchsep.models.unrolled import BandSolver
from torchsep.models.weights import Architecture, AutoShape, Shape, SpeakerShape, SpeechShape
from torchsep.pipeline.model import Networks

Model = Unrolled | Bands | SpeechNetwork | SpeakerEncoder | Networks


def create(
    method: str, shape: Shape, init: str | None, init_high: str | None, learns: Sequence[str]
) -> tuple[Model, nn.Module]:
    """The model, and the module that gives its loss. `init_high` is a file for the high band.

    Of the networks of `auto`, only those that `learns` names are trained.
    """
    check_known("a learned method", method, dict.fromkeys(weights.NETWORKS))
    init = str(weights.shipped(method)) if init == "shipped" else init
    if isinstance(shape, SpeechShape):
        network = SpeechNetwork(init or shape)
        networks = Networks(network, GroupingNetwork(), RefinementNetwork())
        return network, RoomScorer(networks, [network.name])
    if isinstance(shape, AutoShape):
        files = weights.by_network(init)
        speech = SpeechNetwork(init or shape.speech)
        grouping = GroupingNetwork(files.get(GroupingNetwork.name, shape.grouping))
        networks = Networks(speech, grouping, RefinementNetwork.from_files(files))
        return networks, RoomScorer(networks, learns)
    if isinstance(shape, SpeakerShape):
        encoder = SpeakerEncoder(init or shape)
        return encoder, SpeakerScorer(encoder)
    assert isinstance(shape, Architecture)
    model = _started(method, shape, init)
    if init_high is not None:
        high = _started(method, shape, init_high).high
        weights.restore(model.high, high.state_dict(), init_high)
    return model, UnrolledScorer(model) if isinstance(model, Unrolled) else PalmScorer(model)


def _started(method: str, shape: Architecture, init: str | None) -> Unrolled | Bands:
    if method == Unrolled.name:
        return Unrolled(sample_rate=16000, weights=init or shape, learnable=True)
    if init is None or method in weights.by_network(init):
        return Bands(init or shape)
    model, teacher = Bands(shape), Unrolled(sample_rate=16000, weights=init)
    _inherit(model.low, teacher.low)
    _inherit(model.high, teacher.high)
    return model


@torch.no_grad()
def _inherit(solver: RoundSolver, teacher: BandSolver) -> None:
    """Take over a network of `unrolled`. Each run gets the weights of the run most like it."""
    new, old = solver.band, teacher.band
    if (new.width, new.depth, new.patch, new.n_inner) != (
        old.width,
        old.depth,
        old.patch,
        old.n_inner,
    ):
        raise InputError(f"init has a band of {old}, which does not fit network's {new}")
    nearest = [
        min(range(len(old.windows_ms)), key=lambda i: abs(old.windows_ms[i] - window))
        for window in new.windows_ms
    ]
    runs = [
        done * old.n_iter // new.n_iter * len(old.windows_ms) + window
        for done in range(new.n_iter)
        for window in nearest
    ]
    state = teacher.network.state_dict()
    state |= {name: state[name][runs] for name in ("run_bias", "run_direct")}
    state["cue_in"] = pad(state["cue_in"], (0, 1))
    solver.network.load_state_dict(state)
    solver.steps.copy_(teacher.steps[runs])


def save(
    path: Path, model: Model, scorer: nn.Module, optimisers: Sequence[Optimizer], step: int
) -> None:
    """Write the model, the optimisers' moments, any examples to replay, and the steps done."""
    state = {f"model/{name}": value for name, value in model.state_dict().items()}
    for number, optimiser in enumerate(optimisers):
        for index, moments in optimiser.state_dict()["state"].items():
            state |= {f"{number}/{index}/{name}": value for name, value in moments.items()}
    if isinstance(scorer, RoomScorer):
        state |= {f"replay/{name}": value for name, value in scorer.replay.state_dict().items()}
    weights.write(path, model.architecture, state | {"step": torch.tensor(step)}, model.name)


def resume(path: Path, model: Model, scorer: nn.Module, optimisers: Sequence[Optimizer]) -> int:
    """Restore what `save` wrote, if anything, and return the number of steps done."""
    if not path.exists():
        return 0
    architecture, state = weights.read(path, model.name)
    if architecture != model.architecture:
        raise InputError(
            f"{path} is from a run with {architecture}, not {model.architecture}; "
            "restore those settings, or choose another out="
        )
    below = partial(weights.below, state)
    weights.restore(model, below("model/"), path)
    if isinstance(scorer, RoomScorer):
        scorer.replay.load_state_dict(below("replay/"))
    for number, optimiser in enumerate(optimisers):
        groups = optimiser.state_dict()["param_groups"]
        moments = {index: below(f"{number}/{index}/") for index in groups[0]["params"]}
        moments = {index: values for index, values in moments.items() if values}
        optimiser.load_state_dict({"state": moments, "param_groups": groups})
    return int(state["step"])
