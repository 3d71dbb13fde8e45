"""The demo: synthesised scenes, separated from their files as a user's would be."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchsep.errors import InputError
from torchsep.files.audio import load, save
from torchsep.files.filters import save_filters
from torchsep.files.paths import make_folder
from torchsep.jobs.settings import Job, Resources, Settings
from torchsep.jobs.writing import separate_file
from torchsep.listening.page import write_page
from torchsep.metrics import evaluate
from torchsep.plots import plot_spectrograms
from torchsep.simulation.scenes import SceneSpec, build_scenes

_RATE = 16000
_SECONDS = 6
_SEED = 3
_SNR_DB = 15
_ARRAY: dict[str, Any] = {"mixing": "array", "n_mics": 4, "layout": "circle", "spacing": 0.065}
_ARRAY |= {"rt60": 0.3, "distance": 1.1, "noise": "diffuse", "snr_db": _SNR_DB}
_MARKER = "demo.json"


@dataclass(frozen=True)
class Case:
    """One scene's outcome; a row is a source's name, its SDR in the mixture, SDR, SIR and SAR."""

    title: str
    method: str
    seconds: float
    rows: list[tuple[str | float, ...]]


def run_demo(
    out: Path, device: torch.device, overwrite: bool, progress: Callable[[float], None]
) -> list[Case]:
    """Write the demo into `out`, which must be new, empty or an earlier demo's."""
    make_folder(out)
    if any(out.iterdir()) and not (overwrite or (out / _MARKER).exists()):
        raise InputError(f"{out} holds other files; pass --overwrite, or choose another --out")
    (out / _MARKER).write_text("{}\n")
    informed, blind = (Resources(Settings(options=x), device) for x in ({}, {"denoise": True}))
    cases = [
        _case(
            out, ("voice", "guitar", "bells", "drums"), True, informed, lambda x: progress(x / 2)
        ),
        _case(out / "blind", ("voice", "drums"), False, blind, lambda x: progress((1 + x) / 2)),
    ]
    (out / _MARKER).write_text(json.dumps({"cases": [vars(case) for case in cases]}, indent=2))
    return cases


def _case(
    out: Path,
    names: tuple[str, ...],
    known: bool,
    resources: Resources,
    progress: Callable[[float], None],
) -> Case:
    spec = SceneSpec(len(names), kinds=list(names), rate=_RATE, seconds=_SECONDS)
    scene = build_scenes(spec if known else replace(spec, **_ARRAY), 1, _SEED)
    gain = np.sqrt(np.square(scene.filters).sum(-1).mean())
    mixture, filters, truth = scene.mixture[0] / gain, scene.filters[0] / gain, scene.sources[0]

    save(out / "mixture.wav", mixture, _RATE)
    if known:
        save_filters(out / "filters.npz", filters, _RATE)
    else:  # a blind method finds the sources as the first microphone hears them
        truth = scene.images[0, :, 0] / gain
    job = Job((out / "mixture.wav",), (out / "filters.npz",) * known, len(names), out)
    write_page(job, written := separate_file(job, resources, overwrite=True, progress=progress))
    record = written.record
    estimate = load([out / name for name in record["files"][: len(names)]])[0].numpy()
    if not known:
        order = evaluate(truth, estimate, permute=True).permutation.argsort().numpy()
        truth, names = truth[order], tuple(names[index] for index in order)
    for number, signal in enumerate(truth, 1):
        save(out / f"reference_{number}.wav", signal, _RATE)

    before = evaluate(truth, np.broadcast_to(mixture[0], truth.shape))
    after = evaluate(truth, estimate)
    panels = [[(f"microphone {mic + 1}", mixture[mic]) for mic in (0, 1)]]
    panels += [
        [(f"{name}, true", true), (f"{name}, separated", found)]
        for name, true, found in zip(names, truth, estimate, strict=True)
    ]
    plot_spectrograms(out / "spectrograms.png", panels, _RATE)
    scores = torch.stack([before.sdr, after.sdr, after.sir, after.sar], 1).tolist()
    rows = [(name, *row) for name, row in zip(names, scores, strict=True)]
    given = "known filters" if known else f"blind, in noise {_SNR_DB} dB down"
    title = f"{len(names)} sources, {len(mixture)} microphones, {given}"
    return Case(title, record["method"], record["timing"]["seconds"], rows)
