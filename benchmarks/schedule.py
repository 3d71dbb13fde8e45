"""Fit the wideband Lasso's short schedule, on the training speakers in TORCHSEP_DATA."""

import os
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor, nn

import torchsep
from torchsep.methods.informed.wideband import TABLE
from torchsep.simulation.corpus import Corpus
from torchsep.simulation.scenes import SceneSpec, build_scenes

STEPS = 320
CHANGES = (
    {}, {}, {}, {"rt60": 0.4}, {"n_sources": 3}, {"n_sources": 3, "rt60": 0.45}, {"rt60": 0.05},
    {"n_sources": 6}, {"spacing": 0.05}, {"spacing": 0.2, "snr_db": 25}, {"rt60": 0},
    {"n_sources": 6, "n_mics": 4}, {"kinds": ["speech", "drums", "tonal"]},
)  # fmt: skip


def examples() -> list[tuple[Tensor, Tensor, Tensor]]:
    speech, found = {"speech": Corpus.scan(Path(os.environ["TORCHSEP_DATA"]), "speech/train/*")}, []
    for seed, change in enumerate(CHANGES, 1):
        spec = replace(SceneSpec(rate=8000, seconds=2.5, cut=True), **change)
        scenes = build_scenes(spec, 3, seed, None if "kinds" in change else speech)
        found += zip(
            *map(torch.from_numpy, (scenes.mixture, scenes.filters, scenes.sources)), strict=True
        )
    return found


if __name__ == "__main__":
    layer, each = torchsep.WidebandLasso(sample_rate=8000, solver="fitted"), examples()
    layer.table = nn.Parameter(torch.tensor(TABLE))
    optimiser = torch.optim.Adam([layer.table], betas=(0.85, 0.97))
    for step in range(STEPS):
        mixture, filters, sources = each[step * 7 % len(each)]
        found, truth = (x[:, :-400] for x in (layer(mixture, filters).sources, sources))
        (1 - torch.cosine_similarity(found, truth, -1).square()).log().mean().backward()
        nn.utils.clip_grad_norm_([layer.table], 0.3)
        optimiser.param_groups[0]["lr"] = 0.04 * min(1, 1.5 * (1 - step / STEPS))
        optimiser.step()
        optimiser.zero_grad()
    for row in layer.table.tolist():
        print(f"    {tuple(round(x, 2) for x in row)},")
