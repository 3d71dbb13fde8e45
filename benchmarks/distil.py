"""Fine-tune the speaker encoder on its own loss, with Resemblyzer as a teacher.

    python -m benchmarks.distil VOICES speaker.safetensors

The teacher has heard thousands of speakers, where our training data has a few hundred. Install it
with `pip install --no-deps resemblyzer webrtcvad-wheels`.
"""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cosine_similarity

from torchsep.models.speaker import SpeakerEncoder
from torchsep.simulation.corpus import Corpus
from torchsep.simulation.random_scenes import RATE
from torchsep.training.scorers import prototypical_loss
from torchsep.training.speakers import CROP_FRAMES, SpeakerExamples, augmented

_PAIRS_PER_TASK, _VOICES_PER_STEP, _TEACHER_WEIGHT = 100, 64, 20


def resemblyzer_encoder() -> torch.nn.Module:
    """Its own package holds its weights, in a format that torch no longer reads by default."""
    from resemblyzer import VoiceEncoder

    with patch.dict(os.environ, TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD="1"):
        return VoiceEncoder("cpu", verbose=False)


@torch.no_grad()
def labelled_pairs(voices: Corpus, task: int) -> tuple[Tensor, Tensor]:
    """(pair, 2, frame, band) powers, and the teacher's (pair, size) embeddings of the voices."""
    from resemblyzer.audio import wav_to_mel_spectrogram

    torch.set_num_threads(1)
    dry, bands = zip(
        *map(SpeakerExamples(voices, (3, task)).pair, range(_PAIRS_PER_TASK)), strict=True
    )
    middles = (x[:, RATE : int(2.6 * RATE)] for x in dry)
    mels = [wav_to_mel_spectrogram(0.04 * x / (x.std() + 1e-3)) for both in middles for x in both]
    labels = (
        resemblyzer_encoder()(torch.from_numpy(np.array(mels))).nan_to_num().unflatten(0, (-1, 2))
    )
    return torch.stack(bands).bfloat16(), labels.mean(1)


def distil(encoder: SpeakerEncoder, bands: Tensor, labels: Tensor, steps: int) -> None:
    """A linear map from our embeddings must predict the teacher's, less their mean."""
    labels, rng = labels - labels.mean(0), np.random.default_rng(1)
    projection = torch.nn.Linear(encoder.architecture.size, labels.shape[1])
    parameters = [*encoder.parameters(), *projection.parameters()]
    optimiser = torch.optim.AdamW(parameters, weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 3e-3, steps, pct_start=0.1)
    for _ in range(steps):
        rows = torch.randint(len(bands), (_VOICES_PER_STEP,))
        batch = augmented(bands[rows], int(rng.integers(*CROP_FRAMES)), rng)
        embeddings = encoder(batch.flatten(0, 1)).unflatten(0, (-1, 2))
        loss, predicted = prototypical_loss(embeddings.unsqueeze(0))[0], projection(embeddings)
        agreement = cosine_similarity(predicted, labels[rows].unsqueeze(1), -1).mean()
        optimiser.zero_grad()
        (loss - _TEACHER_WEIGHT * agreement).backward()
        optimiser.step()
        schedule.step()


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.distil", description=__doc__)
    parser.add_argument("voices", type=Path, help="a folder of speech")
    parser.add_argument("out", type=Path, help="the weights to write")
    parser.add_argument("--init", type=Path, help="the first weights; by default the shipped ones")
    parser.add_argument("--pairs", type=int, default=15000)
    parser.add_argument("--steps", type=int, default=3000)
    args = parser.parse_args()
    torch.manual_seed(1)
    tasks = range(args.pairs // _PAIRS_PER_TASK)
    with ProcessPoolExecutor() as pool:
        parts = list(pool.map(partial(labelled_pairs, Corpus.scan(args.voices)), tasks))
    student = SpeakerEncoder(args.init)
    distil(student, *map(torch.cat, zip(*parts, strict=True)), args.steps)
    student.save(args.out)
