"""`RoomSeparator` on random scenes: beside an earlier release, and as a denoiser."""

import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch

import torchsep
from benchmarks import field, words
from benchmarks.field import RATE
from benchmarks.harness import Bench, in_new_process, table
from torchsep.experiments.scenes import SceneSpec
from torchsep.metrics import evaluate

RELEASE = "9d1153d"
LOST_DB = 3  # a talker who shares the recording, and gains less than this, is lost

_AT_ONCE = 8  # scenes before the other release has its turn, so that both meet the same load
_RUN = """
import sys, time, warnings
sys.path.insert(0, {root!r})
import numpy, torch, torchsep
warnings.simplefilter("ignore")
torch.set_grad_enabled(False)
seconds = 0
for path, count in {scenes!r}:
    mixture, started = numpy.load(path), time.process_time()
    out = torchsep.separate(mixture, sample_rate=16000, n_sources=count, denoise=True)
    seconds += time.process_time() - started
    numpy.save(path + ".out.npy", out.images[:, 0].numpy())
print(seconds)
"""


def _spec(count: int, rng: np.random.Generator, **changes: object) -> SceneSpec:
    n_mics = int(rng.choice([m for m in (2, 2, 3, 4, 4, 6, 7, 8) if m >= count - 1]))
    drawn = {
        "layout": str(rng.choice(("line", "circle"))),
        "spacing": float(np.exp(rng.uniform(np.log(0.04), np.log(0.5)))),
        "seconds": int(rng.integers(4, 15)),
        "rt60": rng.uniform(0.2, 0.6),
        "distance": rng.uniform(0.8, 1.8),
        "snr_db": rng.uniform(5, 30),
        "clatter_db": rng.uniform(0, 15) if rng.random() < 2 / 3 else None,
    }
    fixed = {
        "rate": RATE,
        "mixing": "array",
        "noise": "diffuse",
        "noises": "noise/eval",
        "cut": True,
    }
    return SceneSpec(count, n_mics, **fixed | drawn | changes)


def _drawn(bench: Bench, specs: list[SceneSpec]) -> list[tuple[np.ndarray, ...]]:
    """Each one's mixture, its images at the first microphone, and its dry voices."""
    built = (bench.build(spec, 1, index) for index, spec in enumerate(specs))
    return [(x.mixture[0], x.images[0, :, 0], x.sources[0]) for x in built]


def gains(truth: np.ndarray, mixture: np.ndarray, found: np.ndarray | torch.Tensor) -> np.ndarray:
    """Each talker's SDR improvement over the first microphone."""
    before = evaluate(truth, np.repeat(mixture[:1], len(truth), 0)).sdr
    return (evaluate(truth, found, permute=True).sdr - before).numpy()


def against_a_release(bench: Bench) -> None:
    """With `--scenes`, on its set `anywhere`. Each release runs on one thread."""
    if bench.rendered is not None and (bench.rendered / "anywhere").is_dir():
        scenes = [(x.mixture, x.images) for x in field.scenes(bench, "anywhere")]
    else:
        rng = np.random.default_rng(0)
        specs = [_spec(int(rng.choice((1, 2, 2, 2, 3, 3, 4))), rng) for _ in range(48)]
        scenes = [x[:2] for x in _drawn(bench, specs)]
    checkout = Path(__file__).parents[1]
    with TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "torchsep"], cwd=checkout)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        roots, given = {"Now": str(checkout), RELEASE: folder}, []
        for index, (mixture, images) in enumerate(scenes):
            np.save(path := f"{folder}/{index}.npy", mixture)
            given.append((path, len(images)))
        each, seconds, peaks = ({name: [] for name in roots} for _ in range(3))
        for first in range(0, len(scenes), _AT_ONCE):
            some = slice(first, first + _AT_ONCE)
            for name, root in roots.items():
                code = _RUN.format(root=root, scenes=given[some])
                _, peak, (taken,) = in_new_process(code, OMP_NUM_THREADS="1")
                seconds[name].append(taken)
                peaks[name].append(peak)
                for (mixture, images), (path, _) in zip(scenes[some], given[some], strict=True):
                    each[name].append(gains(images, mixture, np.load(f"{path}.out.npy")))

    def row(name: str) -> tuple[object, ...]:
        everyone = np.sort(np.concatenate(each[name]))
        lost = np.mean(np.concatenate([x for x in each[name] if len(x) > 1]) < LOST_DB)
        worst, cost = everyone[: len(everyone) // 4].mean(), sum(seconds[name])
        ratio = cost / sum(seconds[RELEASE])
        return name, everyone.mean(), worst, f"{lost:.1%}", cost, ratio, max(peaks[name])

    header = "", "Mean", "Worst quarter", "Lost", "CPU seconds", "Ratio", "Peak GiB"
    table(header, map(row, roots))


def _cleaned(bench: Bench, mixture: np.ndarray, **options: bool) -> np.ndarray:
    out = torchsep.separate(bench.tensor(mixture), sample_rate=RATE, n_sources=1, **options)
    return out.sources.cpu().numpy()


def harm(bench: Bench, count: int = 16) -> None:
    """One talker who needs little cleaning, at 20 to 40 dB SNR."""
    rng = np.random.default_rng(0)
    specs = [
        _spec(1, rng, seconds=6, snr_db=x, clatter_db=None) for x in np.linspace(20, 40, count)
    ]
    scenes = _drawn(bench, specs)

    def row(name: str, mics: slice) -> tuple[object, ...]:
        found = [gains(y, x, _cleaned(bench, x[mics], denoise=True))[0] for x, y, _ in scenes]
        return name, float(np.mean(found)), float(min(found))

    rows = row("All microphones", slice(None)), row("The first alone", slice(1))
    table(("", "Mean SDR improvement", "Worst"), rows)


def _rnnoise(signal: np.ndarray) -> np.ndarray:
    from pyrnnoise import rnnoise

    size, state = rnnoise.FRAME_SIZE, rnnoise.create()
    high = torchsep.resample(torch.from_numpy(signal), RATE, rnnoise.SAMPLE_RATE).numpy()
    high = np.pad(0.5 * high / np.abs(high).max(), (0, 3 * size - len(high) % size))
    clean = np.concatenate([rnnoise.process_frame(state, x)[0] for x in high.reshape(-1, size)])
    rnnoise.destroy(state)
    in_time = torch.from_numpy(clean[2 * size :] / np.float32(2**15))  # it is two frames late
    return torchsep.resample(in_time, rnnoise.SAMPLE_RATE, RATE).numpy()[: len(signal)]


def perceptual(bench: Bench, count: int = 12) -> None:
    """One talker in a noisy, reverberant room. It needs the `perceptual` extra."""
    from pesq import pesq
    from pystoi import stoi
    from speechmos import dnsmos

    rng = np.random.default_rng(0)
    specs = [_spec(1, rng, seconds=9, snr_db=rng.uniform(5, 20)) for _ in range(count)]
    scenes = _drawn(bench, specs)
    said = [words.read(dry[0], [(0, 9)]) for *_, dry in scenes]
    methods = {
        "The first microphone": lambda x: x[0],
        "RNNoise on it": lambda x: _rnnoise(x[0]),
        "`auto` on it, with `denoise`": lambda x: _cleaned(bench, x[:1], denoise=True)[0],
        "`auto` with `denoise`": lambda x: _cleaned(bench, x, denoise=True)[0],
        "`auto` with `dereverb`": lambda x: _cleaned(bench, x, dereverb=True)[0],
    }

    def row(name: str) -> tuple[object, ...]:
        scores, heard = [], []
        for mixture, (image,), _ in scenes:
            found = methods[name](mixture)
            overall = dnsmos.run(0.5 * found / np.abs(found).max(), RATE)["ovrl_mos"]
            sdr = float(evaluate(image[None], found[None]).sdr)
            scores.append((sdr, pesq(RATE, image, found), stoi(image, found, RATE), overall))
            heard.append(words.read(found, [(0, 9)]))
        return name, *np.mean(scores, 0), f"{words.error_rate(said, heard):.0f}%"

    table(("", "SDR", "PESQ", "STOI", "DNSMOS", "WER"), map(row, methods))
