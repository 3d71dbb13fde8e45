"""Blind `auto` on small arrays in noise, beside pyroomacoustics."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyroomacoustics as pra
import torch
from scipy.optimize import linear_sum_assignment

import torchsep
from benchmarks.harness import Bench, table
from torchsep.dsp.stft import gabor_frame
from torchsep.metrics import evaluate
from torchsep.simulation.scenes import SceneSpec

RATE = 16000
_ARRAY = SceneSpec(
    rate=RATE, seconds=10, mixing="array", rt60=0.33, distance=1.1, snr_db=15, cut=True,
    layout="circle", noise="diffuse",
)  # fmt: skip
_SWAY = replace(_ARRAY, seconds=12, snr_db=20, sway=0.03, n_mics=4, spacing=0.065)
_CLATTER = replace(_SWAY, clatter_db=4, noises="noise/eval")
_TALK = {"seconds": 120, "turns": True, "clatter_db": 12, "noises": "noise/eval"}
_MEASURED = SceneSpec(rate=RATE, seconds=12, measured="r3vival_050", snr_db=20, cut=True)
#: Each set's recipe, the numbers of talkers that it takes in turn, and its size.
SETS = {
    "phone2": (replace(_ARRAY, spacing=0.14), (2,), 6),
    "phone3": (replace(_ARRAY, spacing=0.14), (3,), 6),
    "array4": (replace(_ARRAY, n_mics=4, spacing=0.065), (2, 3), 6),
    "array7": (replace(_ARRAY, n_mics=7, spacing=0.085), (2, 3, 4), 6),
    "clatter2": (replace(_CLATTER, n_mics=2, spacing=0.14), (2,), 6),
    "clatter4": (_CLATTER, (2,), 6),
    "sway2": (replace(_SWAY, n_mics=2, spacing=0.14), (2,), 4),
    "sway4": (_SWAY, (2, 3), 4),
    "walk4": (replace(_SWAY, walk=0.3), (2, 3), 4),
    "talk4": (replace(_SWAY, **_TALK), (3, 5), 2),
    "talk-measured": (replace(_MEASURED, **_TALK), (4, 6), 2),
    "talk2": (replace(_SWAY, n_mics=2, spacing=0.14, **_TALK), (2, 3), 2),
    "measured7": (_MEASURED, (2, 3, 4), 6),
    **{
        name: (replace(_ARRAY, spacing=0.3, snr_db=27, moved=metres), (3, 4), 6)
        for name, metres in (("seated", 0), ("moved-2cm", 0.02), ("moved-10cm", 0.1))
    },
    "meeting": (
        replace(_ARRAY, n_mics=7, spacing=0.085, snr_db=20, seconds=48, turns=True), (3, 4, 5, 6), 4
    ),
}  # fmt: skip
_SEPARATED = ("phone2", "phone3", "array4", "array7")
#: Of pyroomacoustics, with windows in ms.
PEERS = ("auxiva", 128), ("auxiva", 256), ("fastmnmf2", 128)


@dataclass(frozen=True)
class Scene:
    """A (mic, time) mixture, (talker, time) images at its first microphone, and dry voices."""

    mixture: np.ndarray
    images: np.ndarray
    dry: np.ndarray
    turns: torchsep.Turns
    filters: np.ndarray


def scenes(bench: Bench, name: str) -> list[Scene]:
    """From `bench.rendered`: NAME/*/ with mixture.wav, images.wav, dry.wav, turns and filters."""
    if bench.rendered is not None and (bench.rendered / name).is_dir():
        return [
            Scene(
                *(
                    torchsep.load(x / f"{part}.wav")[0].numpy()
                    for part in ("mixture", "images", "dry")
                ),
                torchsep.load_turns(x / "turns.rttm"),
                _filters_in(x),
            )
            for x in sorted((bench.rendered / name).iterdir())
        ]
    (spec, counts, size), found = SETS[name], []
    for index in range(size):
        built = bench.build(replace(spec, n_sources=counts[index % len(counts)]), 1, index)
        heard, dry = (built.mixture[0], built.images[0, :, 0]), built.sources[0]
        found.append(Scene(*heard, dry, turns_of(dry), built.filters[0]))
    return found


def _filters_in(folder: Path) -> np.ndarray:
    """Talkers who sway have none."""
    path = folder / "filters.npz"
    return torchsep.load_filters(path).numpy() if path.exists() else np.empty(0)


def turns_of(dry: np.ndarray) -> torchsep.Turns:
    """Where each of (talker, time) is not silent."""
    sounding = torch.from_numpy(dry[:, :: RATE // 100] != 0)
    return torchsep.Turns.from_activity(sounding, [str(n) for n in range(len(dry))])


def score(truth: np.ndarray, found: np.ndarray | torch.Tensor) -> float:
    """Mean SDR in the best order."""
    return float(evaluate(truth, found, permute=True).sdr.mean())


def matched(truth: np.ndarray, tracks: Sequence[np.ndarray], stand_in: np.ndarray) -> np.ndarray:
    """Each talker's SDR, on the best choice among the tracks. `stand_in` serves those missed."""
    rows = [*tracks, *[stand_in] * (len(truth) - len(tracks))]
    scores = np.array([[float(evaluate(x, y).sdr) for y in rows] for x in truth])
    return scores[linear_sum_assignment(scores, maximize=True)]


def _ours(bench: Bench, scene: Scene) -> tuple[float, float]:
    """With `denoise`, and with `dereverb`. One run gives both."""
    count = len(scene.images)
    out = torchsep.separate(
        bench.tensor(scene.mixture), sample_rate=RATE, n_sources=count, dereverb=True
    ).map(torch.Tensor.cpu)
    return score(scene.images, out.images[:, 0]), score(scene.dry, out.sources)


def quality(bench: Bench) -> None:
    def rows() -> Iterator[tuple[object, ...]]:
        for name in (*_SEPARATED, "clatter2", "clatter4", "measured7"):
            scores = np.array([_ours(bench, scene) for scene in scenes(bench, name)])
            yield name, len(scores), *scores.mean(0), *np.sort(scores[:, 0])[[0, -1]]

    table(("Set", "Scenes", "`denoise`", "`dereverb`", "Worst scene", "Best scene"), rows())


def peer(mixture: np.ndarray, count: int, method: str, window_ms: int) -> np.ndarray:
    """Up to `count` outputs of a method of pyroomacoustics."""
    count = min(count, len(mixture)) if method == "auxiva" else count
    signal = torch.from_numpy(mixture / mixture.std())
    frame = gabor_frame(signal, RATE, window_ms)
    z = frame(signal).permute(1, 2, 0).numpy().astype(complex)
    np.random.seed(1)  # pyroomacoustics starts from the global generator
    outputs = getattr(pra.bss, method)(z, n_src=count, n_iter=50)
    return frame.H(torch.tensor(outputs, dtype=torch.cfloat).permute(2, 0, 1)).numpy()
