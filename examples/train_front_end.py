"""Train a network in front of the separator, by the error of the separated sources.

The second microphone has a faulty preamplifier that the filters know nothing of. A small
convolution learns to undo it, with no target but the sources.
"""

import torch
from torch import nn

import torchsep

RATE = 8000
torch.manual_seed(1)
filters = torch.randn(2, 3, 32) * torch.exp(-torch.arange(32) / 8)  # (mic, source, tap)
room = torchsep.operators.Convolution(filters, 2000, "causal")


def record(count):
    """Sparse sources, and what the faulty microphones make of them."""
    frame = torchsep.operators.GaborFrame(2000, 256)
    shape = (count, 3, frame.n_frames, frame.n_bins)
    sources = frame.H(torch.randn(shape, dtype=torch.cfloat) * (torch.rand(shape) < 0.01))
    left, right = room(sources).unbind(1)
    return torch.stack([left, 0.5 * right + 0.3 * right.roll(1, -1)], 1), sources


front = nn.Conv1d(2, 2, 7, padding=3, groups=2, bias=False)
nn.init.dirac_(front.weight, groups=2)
separator = torchsep.create("wideband-lasso", sample_rate=RATE, n_iter=10, snr_db=60, window_ms=32)
optimiser = torch.optim.Adam(front.parameters(), 0.03)

snrs = []
for _ in range(50):
    mixture, sources = record(4)
    error = separator(front(mixture), filters).sources - sources
    snr = 10 * torch.log10(sources.square().sum() / error.square().sum())
    optimiser.zero_grad()
    (-snr).backward()
    optimiser.step()
    snrs.append(snr.item())
print(f"SNR: {snrs[0]:.1f} dB before, {snrs[-1]:.1f} dB after")
