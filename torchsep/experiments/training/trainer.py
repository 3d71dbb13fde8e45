"""The training loop: resumable, and data-parallel under torchrun."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, Dataset

from torchsep.errors import InputError
from torchsep.experiments.corpus import Corpus
from torchsep.experiments.training import models
from torchsep.experiments.training.examples import Examples, Variety
from torchsep.experiments.training.recorded import RecordedScenes, read_pairs, split
from torchsep.experiments.training.room import NETWORKS, RoomScorer
from torchsep.experiments.training.scenes import RATE, Scenes
from torchsep.experiments.training.speakers import SpeakerExamples
from torchsep.files.filters import load_filters
from torchsep.fusion import fusing
from torchsep.jobs.sharding import join_ranks
from torchsep.models import weights
from torchsep.models.refinement import RefinementNetwork
from torchsep.models.speaker import SpeakerEncoder
from torchsep.models.speech import SpeechNetwork
from torchsep.models.weights import (
    SHAPES,
    Architecture,
    AutoShape,
    Band,
    GroupingShape,
    Shape,
    SpeechShape,
)
from torchsep.pipeline.model import Networks
from torchsep.shrinkage.learned import MaskNetwork

Data = Examples | Scenes | RecordedScenes | SpeakerExamples

_WARM_UP_STEPS = 30
# At first the grouping network has few examples, and would overfit them.
_GROUPING_WARM_UP_STEPS = 3000
# A measured room needs positions for three talkers and two noises.
_MIN_POSITIONS = 5


@dataclass
class Training:
    """The settings of a run; conf/train/config.yaml explains each field."""

    corpus: str | None
    out: str
    model: str
    init: str | None
    init_high: str | None
    device: str
    seed: int
    steps: int
    batch: int
    learning_rate: float
    decay: float
    save_every: int
    validate_every: int
    validation_speakers: float
    validation_mixtures: int
    network: dict[str, Any]
    variety: Variety
    noises: str | None
    rooms: list[str]
    refined: float = 1.0
    bfloat16: bool = False
    replays: int = 0
    pairs: str | None = None
    workers: int = 0
    compile: bool = False
    rehearsals: int = 0
    learns: list[str] = field(default_factory=lambda: list(NETWORKS))


def _optimisers(
    model: models.Model | RefinementNetwork, rate: float
) -> list[torch.optim.Optimizer]:
    """Muon for the hidden matrices, which it trains much faster, and Adam for the rest."""
    if isinstance(model, SpeakerEncoder):  # so small that Muon would take most of the time
        return [torch.optim.AdamW(model.parameters(), rate, weight_decay=0.1)]
    if isinstance(model, Networks):
        grouping = torch.optim.AdamW(model.grouping.parameters(), rate, weight_decay=0.2)
        return [*_optimisers(model.speech, rate), grouping, *_optimisers(model.refinement, rate)]
    if isinstance(model, SpeechNetwork):
        context = model.context
        hidden = [*model.kernels, *model.full_bands, model.embedding, context.embedding]
        hidden += [*context.across_sources, *context.across_time]
    else:
        masking = (part for part in model.modules() if isinstance(part, MaskNetwork))
        hidden = [matrix for n in masking for matrix in (*n.kernels, n.across, n.feature_in)]
    if isinstance(model, RefinementNetwork):
        hidden += [*model.kernels, *model.hints_in, model.features_in, model.state_in, model.across]
    rest = [p for p in model.parameters() if all(p is not matrix for matrix in hidden)]
    return [
        torch.optim.Muon(hidden, 1.5 * rate, weight_decay=0.02, momentum=0.9),
        torch.optim.Adam(rest, rate / 2, betas=(0.9, 0.99)),
    ]


def _descend(loss: torch.Tensor, model: nn.Module, optimisers: list[torch.optim.Optimizer]) -> None:
    if loss.requires_grad:
        loss.backward()
    parts = model.children() if isinstance(model, Networks) else [model]
    finite = all(nn.utils.clip_grad_norm_(x.parameters(), 2.0).isfinite() for x in parts)
    for optimiser in optimisers:
        if finite:
            optimiser.step()
        optimiser.zero_grad()


def _examples(s: Training, voices: Corpus, part: int) -> Data:
    if s.model == SpeakerEncoder.name:
        return SpeakerExamples(voices, (s.seed, part))
    if s.model not in (SpeechNetwork.name, Networks.name):
        return Examples(voices, s.variety, (s.seed, part))
    noises = None if s.noises is None else Corpus.scan(Path(s.noises))
    rooms = [load_filters(path, RATE).numpy() for path in s.rooms]
    for path, room in zip(s.rooms, rooms, strict=True):
        if len(room) < 2 or room.shape[1] < _MIN_POSITIONS:
            raise InputError(f"{path} needs 2 microphones and {_MIN_POSITIONS} positions, or more")
    return Scenes(voices, noises, rooms, 1 if part else s.refined, (s.seed, part))


def _data(s: Training) -> tuple[Data, Data]:
    """What to train on, and what is held out."""
    if (s.corpus is None) == (s.pairs is None):
        raise InputError("set either corpus=FOLDER of speech, or pairs=MANIFEST of your mixtures")
    if s.corpus is not None:
        speakers, held_out = Corpus.scan(Path(s.corpus)).split(s.validation_speakers)
        return _examples(s, speakers, 0), _examples(s, held_out, 1)
    if s.model not in (SpeechNetwork.name, Networks.name):
        raise InputError(f"pairs can train model=auto or speech, and not {s.model}")
    kept, held = split(read_pairs(Path(str(s.pairs))), s.validation_speakers)
    return RecordedScenes(kept, (s.seed, 0)), RecordedScenes(held, (s.seed, 1))


@dataclass
class _Steps(Dataset[Any]):
    """One process's share of each step. It depends on the step alone, and not on the worker."""

    data: Data
    places: range

    def __getitem__(self, step: int) -> Any:
        try:
            return self.data.batch(step, self.places)
        except InputError as error:  # the loader would bury its message in a traceback
            return error


def _as_it_is(batch: Any) -> Any:
    return batch


def _shape(s: Training) -> Shape:
    if s.model == Networks.name:
        speech, grouping = (s.network[name] | {"seed": s.seed} for name in ("speech", "grouping"))
        return AutoShape(SpeechShape(**speech), GroupingShape(**grouping))
    if s.model in SHAPES:
        return SHAPES[s.model](**s.network[s.model], seed=s.seed)
    return Architecture(Band(**s.network["low"]), Band(**s.network["high"]), s.seed)


def train(
    settings: Training, report: Callable[[dict[str, float]], None] = lambda row: None
) -> Path:
    """Train, or go on from the checkpoint in `settings.out`; returns the path of the weights.

    `report` gets a row after each step, on the first process only.
    """
    s, out = settings, Path(settings.out)
    for name in ("steps", "batch", "save_every", "validate_every", "validation_mixtures", "decay"):
        if getattr(s, name) <= 0:
            raise InputError(f"{name} is {getattr(s, name)}; it must be above 0")
    for name in ("workers", "replays", "rehearsals"):
        if getattr(s, name) < 0:
            raise InputError(f"{name} is {getattr(s, name)}; it cannot be negative")
    examples, validation = _data(s)
    checkpoint = out / "checkpoint.safetensors"
    if s.model == Networks.name and checkpoint.exists():
        # Earlier releases trained the speech network alone under this name, and such a run goes on.
        s = (
            replace(s, model=SpeechNetwork.name)
            if weights.read_any(checkpoint)[0] == "speech"
            else s
        )
    measure = "matched" if s.model == SpeakerEncoder.name else "snr_db"

    with join_ranks(s.device, shares_tensors=True) as ranks, fusing(s.compile):
        device, rank, size = ranks.device, ranks.rank, ranks.size
        model, scorer = models.create(s.model, _shape(s), s.init, s.init_high, s.learns)
        scorer.to(device)
        for part in model.modules():
            if isinstance(part, SpeechNetwork | MaskNetwork):
                part.in_bfloat16 = s.bfloat16
        if isinstance(scorer, RoomScorer):
            scorer.replays = s.replays
        optimisers = _optimisers(model, s.learning_rate)
        peaks = [optimiser.param_groups[0]["lr"] for optimiser in optimisers]
        warm_ups = [_WARM_UP_STEPS, _WARM_UP_STEPS, _GROUPING_WARM_UP_STEPS, *[_WARM_UP_STEPS] * 2]
        out.mkdir(parents=True, exist_ok=True)
        done = models.resume(checkpoint, model, scorer, optimisers)
        parallel = (
            DistributedDataParallel(scorer, find_unused_parameters=True) if size > 1 else scorer
        )

        steps = range(done + 1, s.steps + 1)
        own = _Steps(examples, range(rank * s.batch, (rank + 1) * s.batch))
        loader = DataLoader(
            own,
            None,
            sampler=steps,
            num_workers=s.workers,
            collate_fn=_as_it_is,
            pin_memory=device.type == "cuda",
        )
        for step, batch in zip(steps, loader, strict=True):
            if isinstance(batch, InputError):
                raise batch
            share = min(1, (s.steps - step + 1) / (s.decay * s.steps))
            for optimiser, peak, warm_up in zip(optimisers, peaks, warm_ups, strict=False):
                optimiser.param_groups[0]["lr"] = peak * min(share, step / warm_up)
            loss, snr = parallel(batch)
            _descend(loss, model, optimisers)
            # At first there is too little to replay, and it would be learned by heart.
            rehearses = (
                isinstance(scorer, RoomScorer) and s.replays and step > done + _WARM_UP_STEPS
            )
            for rehearsal in range(s.rehearsals if rehearses else 0):
                _descend(parallel(batch, 1 + rehearsal)[0], model, optimisers)
            if rank:
                continue
            row = {"step": step, measure: round(float(snr), 3)}
            if step % s.validate_every == 0 or step == s.steps:
                with torch.no_grad():
                    held = (validation.batch(i, [0]) for i in range(s.validation_mixtures))
                    snr = torch.stack([scorer(mixtures)[1] for mixtures in held]).nanmean()
                row[f"validation_{measure}"] = round(float(snr), 3)
                with (out / "log.jsonl").open("a") as log:
                    print(json.dumps(row), file=log)
            if step % s.save_every == 0 or step == s.steps:
                model.save(out / "weights.safetensors")
                models.save(checkpoint, model, scorer, optimisers, step)
            report(row)
    return out / "weights.safetensors"
