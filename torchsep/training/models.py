"""The model that a run trains, with its starting weights and its loss."""

from typing import Any

import torch
from torch import nn
from torch.nn.functional import pad

from torchsep.errors import InputError, check_known
from torchsep.methods.informed.learned import Unrolled
from torchsep.models import weights
from torchsep.models.palm import Bands, RoundSolver
from torchsep.models.speaker import SpeakerEncoder
from torchsep.models.speech import SpeechNetwork
from torchsep.models.unrolled import BandSolver
from torchsep.models.weights import Architecture, AutoShape, Shape, SpeakerShape, SpeechShape
from torchsep.pipeline.model import Networks
from torchsep.training.room import RoomScorer
from torchsep.training.scorers import PalmScorer, SpeakerScorer, UnrolledScorer

Model = Unrolled | Bands | SpeechNetwork | SpeakerEncoder | Networks


def create(
    method: str, shape: Shape, init: str | None, init_high: str | None, **learning: Any
) -> tuple[Model, nn.Module]:
    """The model, and the module that gives its loss. `init_high` is a file for the high band.

    `learning` has the arguments of a `RoomScorer`.
    """
    check_known("a learned method", method, dict.fromkeys(weights.NETWORKS))
    init = str(weights.shipped(method)) if init == "shipped" else init
    if isinstance(shape, SpeechShape):
        networks = Networks.of({SpeechNetwork.name: init or shape})
        learning["learns"] = [SpeechNetwork.name]
        return networks.speech, RoomScorer(networks, **learning)
    if isinstance(shape, AutoShape):
        networks = Networks.of(vars(shape)) if init is None else Networks.load(init)
        return networks, RoomScorer(networks, **learning)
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
    state["cues.weight"] = pad(state["cues.weight"], (0, 1))
    solver.network.load_state_dict(state)
    solver.steps.copy_(teacher.steps[runs])
