"""The speaker encoder beside Resemblyzer, on separated turns of people that neither has heard."""

import os
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from scipy.signal import fftconvolve

import torchsep
from benchmarks.field import RATE
from benchmarks.harness import Bench, table
from torchsep.metrics import evaluate
from torchsep.models.speaker import SpeakerEncoder
from torchsep.simulation.rooms import diffuse_noise, responses
from torchsep.simulation.seating import random_seating

_TURN = 3 * RATE


def separated_turns(paths: list[Path], rounds: int) -> tuple[np.ndarray, np.ndarray]:
    """(turn, time) tracks and their speakers. Each pair has new words, in a room of its own."""
    rng, voices = np.random.default_rng(0), [torchsep.load(x)[0][0].numpy() for x in paths]
    tracks, speakers = [], []
    for turn in range(rounds):
        for pair in rng.permutation(len(voices))[: len(voices) // 2 * 2].reshape(-1, 2):
            dry = np.array([voices[k][turn * len(voices[k]) // rounds :][:_TURN] for k in pair])
            room = random_seating(rng, 2, 4, "circle", 0.065, 1.3)
            filters = responses(
                room.size, rng.uniform(0.3, 0.55), room.mics, room.sources, RATE, 35
            )
            images = fftconvolve(filters, (dry / dry.std(1, keepdims=True))[None], axes=-1)
            mixture = (images := images[..., :_TURN]).sum(1)
            noise = diffuse_noise(rng, room.mics, _TURN, RATE)
            mixture += 0.1 * mixture.std() * noise / noise.std()
            options = {"sample_rate": RATE, "n_sources": 2, "denoise": True}
            found = torchsep.separate(mixture.astype("f4"), **options).sources
            tracks += list(found[evaluate(images[0], found, permute=True).permutation].numpy())
            speakers += list(pair)
    return np.array(tracks), np.array(speakers)


def equal_error_rate(embeddings: np.ndarray, speakers: np.ndarray) -> float:
    """Over all pairs of turns, by their cosines."""
    pairs = np.triu_indices(len(speakers), 1)
    same = (speakers[:, None] == speakers)[pairs][np.argsort((embeddings @ embeddings.T)[pairs])]
    rejected, accepted = same.cumsum() / same.sum(), 1 - (~same).cumsum() / (~same).sum()
    return float(np.maximum(rejected, accepted).min())


def resemblyzer_encoder() -> torch.nn.Module:
    """Its own package holds its weights, in a format that torch no longer reads by default."""
    from resemblyzer import VoiceEncoder

    with patch.dict(os.environ, TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD="1"):
        return VoiceEncoder("cpu", verbose=False)


def resemblyzer_embeddings(tracks: np.ndarray) -> dict[str, np.ndarray]:
    """With and without its own trimming of pauses."""
    from resemblyzer import preprocess_wav

    encoder = resemblyzer_encoder()
    levelled = 0.04 * tracks / tracks.std(1)[:, None]
    ways = {"Resemblyzer": levelled, "Resemblyzer, trimmed": map(preprocess_wav, levelled)}
    return {name: np.array(list(map(encoder.embed_utterance, x))) for name, x in ways.items()}


def verification(bench: Bench) -> None:
    tracks, speakers = separated_turns(sorted(Path(f"{bench.data}/speech/long").glob("*.*")), 8)
    ours = SpeakerEncoder().embed(torch.from_numpy(tracks), RATE).numpy()
    each = {"Ours": ours} | resemblyzer_embeddings(tracks)
    rows = ((name, len(x), f"{equal_error_rate(x, speakers):.1%}") for name, x in each.items())
    table(("Encoder", "Turns", "Equal error rate"), rows)
