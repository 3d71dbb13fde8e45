"""Fine-tune the blind layer in front of a downstream loss, save it, and use it from the shell.

python examples/fine_tune_and_deploy.py mixture.wav clean.wav mine.safetensors

`clean.wav` holds a channel for each talker. The downstream model here is a fixed log-mel front end,
as a recogniser has; train_for_recognition.py puts a whole recogniser in its place.
"""

import subprocess
import sys
from itertools import permutations
from pathlib import Path

import torch
from torchaudio.transforms import MelSpectrogram

import torchsep

mixture_path, clean_path, weights = map(Path, sys.argv[1:4])
(mixture, rate), (clean, _) = torchsep.load(mixture_path), torchsep.load(clean_path)
mel = MelSpectrogram(rate, n_fft=512, n_mels=32)


def downstream_loss(voices):
    """The voices come in any order, so the best one counts."""
    heard, wanted = ((mel(x / clean.std()) + 1).log() for x in (voices, clean))
    orders = permutations(range(len(clean)))
    return min((heard[list(order)] - wanted).abs().mean() for order in orders)


options = {"sample_rate": rate, "n_sources": len(clean), "denoise": True}
layer = torchsep.create("auto", learnable=True, **options)
optimiser = torch.optim.Adam(layer.speech.parameters(), 3e-4)
losses = []
for _ in range(6):
    loss = downstream_loss(layer(mixture).sources)
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    losses.append(loss.item())
print(f"Loss: {losses[0]:.3f} before, {losses[-1]:.3f} after")

layer.save_weights(weights)
command = ["torchsep", "separate", mixture_path, f"--sources={len(clean)}", "--denoise"]
command += [f"--set=weights={weights}", f"--out={weights.with_suffix('')}"]
subprocess.run([sys.executable, "-m", *command], check=True)
