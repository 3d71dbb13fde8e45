"""Refine wrong filters by gradient, in a recording where one source is known."""

import torch

import torchsep

RATE = 8000
torch.manual_seed(1)
true_filters = torch.randn(2, 3, 16) * torch.exp(-torch.arange(16) / 5)  # (mic, source, tap)
frame = torchsep.operators.GaborFrame(RATE, 256)
shape = (3, frame.n_frames, frame.n_bins)
sources = frame.H(torch.randn(shape, dtype=torch.cfloat) * (torch.rand(shape) < 0.03))
mixture = torchsep.operators.Convolution(true_filters, RATE, "causal")(sources)

filters = (true_filters * (1 + 0.4 * torch.randn_like(true_filters))).requires_grad_()
separator = torchsep.create("wideband-lasso", sample_rate=RATE, n_iter=8, window_ms=32)
optimiser = torch.optim.Adam([filters], 0.02)

snrs = []
for _ in range(60):
    error = separator(mixture, filters).sources[0] - sources[0]  # only the first one is known
    snr = 10 * torch.log10(sources[0].square().sum() / error.square().sum())
    optimiser.zero_grad()
    (-snr).backward()
    optimiser.step()
    snrs.append(snr.item())
print(f"SNR: {snrs[0]:.1f} dB before, {snrs[-1]:.1f} dB after")
