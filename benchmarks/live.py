"""Talkers who move, and `Stream` beside an online AuxIVA."""

from collections.abc import Iterator
from itertools import accumulate, combinations, product
from tempfile import NamedTemporaryFile

import numpy as np
import torch
from torch.nn.functional import normalize

import torchsep
from benchmarks.field import RATE, Scene, scenes, score
from benchmarks.harness import Bench, in_new_process, span, table
from torchsep.dsp.stft import gabor_frame

_SETTLED = 3 * RATE
#: Windows in ms that keep within the same latency, forgetting factors, and source models.
_SETTINGS = tuple(product((64, 128), (0.96, 0.99), ("Laplace", "Gauss")))


def online_auxiva(mixture: np.ndarray, window_ms: int, keep: float, model: str) -> np.ndarray:
    """Taniguchi et al. (2014): each frame updates the covariances, and then each row by IP."""
    signal = torch.from_numpy(mixture / mixture.std())
    frame = gabor_frame(signal, RATE, window_ms)
    frames = frame(signal).permute(1, 2, 0).to(torch.cdouble).unsqueeze(-1)
    eye = torch.eye(len(signal), dtype=torch.cdouble).repeat(frame.n_bins, 1, 1)
    demixing, covariances, outputs = eye.clone(), 1e-2 * eye.repeat(len(signal), 1, 1, 1), []
    for x in frames:
        powers = (demixing @ x).abs().square().mean(0) + 1e-9
        weights = powers.rsqrt() if model == "Laplace" else 1 / powers
        covariances = keep * covariances + (1 - keep) * weights.view(-1, 1, 1, 1) * (x @ x.mH)
        for row, covariance in enumerate(covariances + 1e-9 * eye):
            w = torch.linalg.solve(demixing @ covariance, eye[..., row : row + 1])
            demixing[:, row] = (w / (w.mH @ covariance @ w).real.sqrt()).conj().squeeze(-1)
        outputs.append(torch.linalg.inv(demixing)[:, 0] * (demixing @ x).squeeze(-1))
    return frame.H(torch.stack(outputs).permute(2, 0, 1).cfloat()).numpy()


def _settled(scene: Scene, outputs: np.ndarray) -> float:
    """With the best choice among the outputs."""
    choices = combinations(outputs[:, _SETTLED:], len(scene.images))
    return max(score(scene.images[:, _SETTLED:], np.array(rows)) for rows in choices)


def streamed(bench: Bench, mixture: np.ndarray, n_sources: int) -> tuple[np.ndarray, list[float]]:
    """The outputs for (..., mic, time), and the seconds that each block of 20 ms took."""
    stream = torchsep.Stream(mixture.shape[-2], n_sources, RATE).to(bench.device)
    blocks = bench.tensor(mixture).split(RATE // 50, -1)
    seconds, parts = zip(*(bench.timed(lambda x=x: stream(x)) for x in blocks), strict=True)
    voices = torch.cat([*parts, stream.flush()], -1)[..., stream.latency :]
    return voices.cpu().numpy(), list(seconds)


def swaps(scene: Scene, outputs: np.ndarray) -> int:
    """How often a talker's output changes, from one second in which they are clear to the next."""
    truth, found = (
        normalize(torch.from_numpy(x[:, _SETTLED:]).unfold(1, RATE, RATE), dim=-1)
        for x in (scene.images, outputs)
    )
    cosines, best = torch.einsum("ast,bst->abs", truth, found).max(1)
    return sum(
        int((own[clear].diff() != 0).sum()) for own, clear in zip(best, cosines > 0.8, strict=True)
    )


def quality(bench: Bench) -> None:
    def rows() -> Iterator[tuple[object, ...]]:
        for name in ("sway2", "sway4", "walk4"):
            some, offline = scenes(bench, name), []
            for scene in some:
                options = {"sample_rate": RATE, "n_sources": len(scene.images), "denoise": True}
                out = torchsep.separate(bench.tensor(scene.mixture), **options)
                offline.append(score(scene.images, out.sources.cpu()))
            outputs = [streamed(bench, x.mixture, len(x.images))[0] for x in some]
            live = np.array(list(map(_settled, some, outputs)))
            peer = max(
                np.mean([_settled(x, online_auxiva(x.mixture, *setting)) for x in some])
                for setting in _SETTINGS
            )
            n_swaps = sum(map(swaps, some, outputs))
            yield name, np.mean(offline), live.mean(), span(live), n_swaps, peer

    table(("Set", "`auto`", "`Stream`", "Range", "Swaps", "Online AuxIVA"), rows())


def speed(bench: Bench) -> None:
    """On one core, in blocks of 20 ms. The buffer is the most by which the output fell behind."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)

    def row(scene: Scene) -> tuple[object, ...]:
        times = 1000 * np.array(streamed(bench, scene.mixture, len(scene.images))[1])
        behind = max(accumulate(times, lambda late, taken: max(0, late - 20) + taken))
        return len(scene.images), times.mean() / 20, np.percentile(times, 99), times.max(), behind

    header = "Talkers", "RTF", "99th percentile, ms", "Longest, ms", "Buffer, ms"
    table(header, map(row, scenes(bench, "sway4")[:2]))
    torch.set_num_threads(threads)


_ENDLESS = """
import numpy, torch, torchsep
mixture, stream = torch.tensor(numpy.load("{path}")), torchsep.Stream(2, 2, 8000)
def resident_after(minutes):
    for _ in range(minutes * 60 * 8000 // mixture.shape[-1]):
        stream(mixture)
    return int(open("/proc/self/status").read().split("VmRSS:")[1].split()[0]) / 2**10
print(resident_after(1), resident_after(59))
"""


def memory(bench: Bench) -> None:
    """One scene of two microphones at 8 kHz, over and over for an hour."""
    mixture = torchsep.resample(torch.from_numpy(scenes(bench, "sway2")[0].mixture), RATE, 8000)
    with NamedTemporaryFile(suffix=".npy") as file:
        np.save(file.name, mixture.numpy())
        sizes = in_new_process(_ENDLESS.format(path=file.name), OMP_NUM_THREADS="1")[2]
    table(("Resident MiB after a minute", "After an hour"), [sizes])
