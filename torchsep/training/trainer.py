"""The training loop: resumable, and data-parallel under torchrun."""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, Dataset

from torchsep.errors import InputError
from torchsep.files.datasets import refuse_mixtures
from torchsep.files.filters import load_filters
from torchsep.fusion import fusing
from torchsep.jobs.sharding import join_ranks
from torchsep.models import weights
from torchsep.models.layers import Conv2d
from torchsep.models.speaker import SpeakerEncoder
from torchsep.models.speech import SpeechNetwork
from torchsep.models.weights import (
    SHAPES,
    Architecture,
    AutoShape,
    Band,
    Shape,
)
from torchsep.pipeline.model import Networks
from torchsep.simulation.corpus import Corpus
from torchsep.simulation.random_scenes import RATE, RandomScenes
from torchsep.training import models
from torchsep.training.informed import Examples, Variety
from torchsep.training.optimisers import Optimisers
from torchsep.training.recorded import RecordedScenes, read_pairs, split
from torchsep.training.room import NETWORKS, RoomScorer
from torchsep.training.speakers import SpeakerExamples

Data = Examples | RandomScenes | RecordedScenes | SpeakerExamples

_WARM_UP_STEPS = 30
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
    bfloat16: bool = False
    replays: int = 0
    replay_gib: float = 1
    pairs: str | None = None
    workers: int | None = None
    compile: bool = False
    rehearsals: int = 0
    learns: list[str] = field(default_factory=lambda: list(NETWORKS))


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
    return RandomScenes(voices, noises, rooms, (s.seed, part))


def _data(s: Training) -> tuple[Data, Data]:
    """What to train on, and what is held out."""
    if (s.corpus is None) == (s.pairs is None):
        raise InputError("set either corpus=FOLDER of speech, or pairs=DATASET of your mixtures")
    if s.corpus is not None:
        voices = Corpus.scan(Path(s.corpus))
        refuse_mixtures(voices.files, "corpus", "pairs")
        speakers, held_out = voices.split(s.validation_speakers)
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


def _workers(device: torch.device) -> int:
    """A GPU leaves the other cores of its share of the machine free to make examples."""
    cores = (os.cpu_count() or 1) // int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    return 1 if device.type == "cpu" else max(1, cores - 2)


def _as_it_is(batch: Any) -> Any:
    return batch


def _shape(s: Training) -> Shape:
    if s.model == Networks.name:
        sizes = {name: s.network[name] | {"seed": s.seed} for name in NETWORKS}
        return AutoShape(**sizes)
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
    for name in ("workers", "replays", "rehearsals", "replay_gib"):
        if (getattr(s, name) or 0) < 0:
            raise InputError(f"{name} is {getattr(s, name)}; it cannot be negative")
    examples, validation = _data(s)
    checkpoint = out / "checkpoint.safetensors"
    if s.model == Networks.name and checkpoint.exists():
        alone = weights.read_any(checkpoint)[0] == SpeechNetwork.name
        s = replace(s, model=SpeechNetwork.name) if alone else s  # that run goes on
    measure = "matched" if s.model == SpeakerEncoder.name else "snr_db"

    with join_ranks(s.device, shares_tensors=True) as ranks, fusing(s.compile):
        device, rank, size = ranks.device, ranks.rank, ranks.size
        learning = {"learns": s.learns, "replays": s.replays, "replay_gib": s.replay_gib}
        model, scorer = models.create(s.model, _shape(s), s.init, s.init_high, **learning)
        scorer.to(device)
        for layer in scorer.modules():
            if isinstance(layer, Conv2d):
                layer.in_bfloat16 = s.bfloat16
        optimisers = Optimisers(model, s.learning_rate)
        out.mkdir(parents=True, exist_ok=True)
        done = optimisers.resume(checkpoint)
        parallel = (
            DistributedDataParallel(scorer, find_unused_parameters=True) if size > 1 else scorer
        )

        steps, snr = range(done + 1, s.steps + 1), torch.zeros(())
        own = _Steps(examples, range(rank * s.batch, (rank + 1) * s.batch))
        loader = DataLoader(
            own,
            None,
            sampler=steps,
            num_workers=_workers(device) if s.workers is None else s.workers,
            collate_fn=_as_it_is,
            pin_memory=device.type == "cuda",
        )
        for step, batch in zip(steps, loader, strict=True):
            if isinstance(batch, InputError):
                raise batch
            share = min(1, (s.steps - step + 1) / (s.decay * s.steps), step / _WARM_UP_STEPS)
            # At first there is too little to replay, and it would be learned by heart.
            warm = s.replays and step > done + _WARM_UP_STEPS
            for update in (
                scorer.updates(s.rehearsals) if warm and isinstance(scorer, RoomScorer) else [0]
            ):
                loss, score = parallel(batch, update) if update else parallel(batch)
                snr = snr if update else score
                if loss.requires_grad:
                    loss.backward()
                optimisers.step(share)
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
                optimisers.save(checkpoint, step)
            report(row)
    return out / "weights.safetensors"
