"""Train blind `auto` in front of a frozen recogniser, by its CTC loss.

python examples/train_for_recognition.py speech/train speech/eval

Each folder holds FLAC files at 16 kHz, by different speakers. A talker sits near four microphones
among sirens that sweep through the pitch of speech, a noise that the shipped weights have not
heard. The transcripts are model-labelled: they are what the recogniser reads in the dry voice.
It needs the `asr` extra.
"""

import argparse
from pathlib import Path

import jiwer
import numpy as np
import pyroomacoustics as pra
import torch
from transformers import Wav2Vec2ForCTC, Wav2Vec2Processor

import torchsep

RATE, LENGTH, MODEL = 16000, 56000, "facebook/wav2vec2-base-960h"
SIRENS, SNR_DB = 5, 3


def siren(rng):
    seconds, harmonics = np.arange(LENGTH) / RATE, np.arange(1, 13)[:, None]
    sweep = np.sin(2 * np.pi * (rng.uniform(0.5, 3) * seconds + rng.random()))
    phase = 2 * np.pi * np.cumsum(rng.uniform(130, 400) * 1.5**sweep) / RATE
    return (np.sin(harmonics * phase) * rng.random(harmonics.shape) / harmonics).sum(0)


def record(files, rng):
    """A (mic, time) mixture in a new room, and its talker's dry voice."""
    size = rng.uniform((5, 5, 2.5), (8, 7, 3.2))
    centre = np.array([size[0] / 2, size[1] / 2, 1.1])
    room = pra.ShoeBox(size, RATE, materials=pra.Material(rng.uniform(0.3, 0.5)), max_order=12)
    room.add_microphone_array(
        np.vstack([pra.circular_2D_array(centre[:2], 4, 0, 0.04), np.full(4, centre[2])])
    )
    audio = torchsep.load(rng.choice(files))[0][0].numpy()
    voice = audio.take(rng.integers(len(audio) // 2) + np.arange(LENGTH), mode="wrap")
    for metres, sound in [(0.9, voice), *((2.3, siren(rng)) for _ in range(SIRENS))]:
        spot = metres * np.exp(2j * np.pi * rng.random())
        room.add_source(centre + np.array([spot.real, spot.imag, 0.3]), sound)
    images = room.simulate(return_premix=True)[..., :LENGTH]
    noise = images[1:].sum(0)
    mixture = images[0] + noise * images[0].std() / noise.std() * 10 ** (-SNR_DB / 20)
    return torch.tensor(mixture).float(), torch.tensor(voice)


class Recogniser:
    def __init__(self):
        self.tokenizer = Wav2Vec2Processor.from_pretrained(MODEL).tokenizer
        self.model = Wav2Vec2ForCTC.from_pretrained(MODEL, ctc_loss_reduction="mean")
        self.model.eval().requires_grad_(False)

    def __call__(self, voice, text=None):
        """What it reads in a (time,) voice, and the CTC loss of `text` for each letter."""
        labels = self.tokenizer(text, return_tensors="pt").input_ids if text else None
        out = self.model(((voice - voice.mean()) / (voice.std() + 1e-7))[None], labels=labels)
        return self.tokenizer.decode(out.logits[0].argmax(-1)), out.loss


def scenes(folder, count, seed, recognise):
    files, rng = sorted(folder.rglob("*.flac")), np.random.default_rng(seed)
    for _ in range(count):
        mixture, dry = record(files, rng)
        if text := recognise(dry)[0]:
            yield mixture, text


@torch.no_grad()
def report(name, enhance, held_out, recognise):
    found = [recognise(enhance(mixture), text) for mixture, text in held_out]
    heard, losses = zip(*found, strict=True)
    errors = jiwer.wer([text for _, text in held_out], list(heard))
    print(f"{name}: CTC loss {torch.stack(losses).mean():.3f}, WER {errors:.1%}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("train", type=Path)
    parser.add_argument("test", type=Path)
    parser.add_argument("--steps", type=int, default=150)
    parser.add_argument("--tests", type=int, default=40)
    args = parser.parse_args()

    recognise = Recogniser()
    layer = torchsep.create("auto", sample_rate=RATE, n_sources=1, denoise=True, learnable=True)
    held_out = list(scenes(args.test, args.tests, 0, recognise))
    report("First microphone", lambda x: x[0], held_out, recognise)
    report("Before", lambda x: layer(x).sources[0], held_out, recognise)

    optimiser = torch.optim.Adam(layer.parameters(), 3e-4)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, args.steps)
    for mixture, text in scenes(args.train, args.steps, 1, recognise):
        optimiser.zero_grad()
        recognise(layer(mixture).sources[0], text)[1].backward()
        torch.nn.utils.clip_grad_norm_(layer.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    report("After", lambda x: layer(x).sources[0], held_out, recognise)


if __name__ == "__main__":
    main()
