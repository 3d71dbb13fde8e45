"""The model that a run trains, at its starting weights."""

import torch
from torch import nn
from torch.nn.functional import pad

from torchsep.errors import InputError, check_known
from torchsep.experiments.training.scorers import PalmScorer, UnrolledScorer
from torchsep.methods import weights
from torchsep.methods.informed.parts.band_solver import BandSolver
from torchsep.methods.informed.unrolled import Unrolled
from torchsep.methods.refitting.model import Bands
from torchsep.methods.refitting.solver import RoundSolver
from torchsep.methods.weights import Architecture

Model = Unrolled | Bands


def create(
    method: str, shape: Architecture, init: str | None, init_high: str | None
) -> tuple[Model, nn.Module]:
    """The model, and the module that gives its loss. `init_high` is a file for the high band."""
    check_known("a learned method", method, weights.FORMATS)
    model = _started(method, shape, init)
    if init_high is not None:
        high = _started(method, shape, init_high).high
        weights.restore(model.high, high.state_dict(), init_high)
    return model, UnrolledScorer(model) if isinstance(model, Unrolled) else PalmScorer(model)


def _started(method: str, shape: Architecture, init: str | None) -> Model:
    if method == Unrolled.name:
        return Unrolled(sample_rate=16000, weights=init or shape, learnable=True)
    if init is None or weights.read_any(init)[0] == method:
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
