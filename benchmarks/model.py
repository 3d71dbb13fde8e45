"""`RoomSeparator` on random scenes: beside an earlier release, and as a denoiser."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from subprocess import PIPE, Popen

import jiwer
import numpy as np
import torch

import torchsep
from benchmarks import field, words
from benchmarks.field import RATE
from benchmarks.harness import Bench, span, table, with_deviation
from benchmarks.release import NOW, RELEASE, both_versions
from torchsep.metrics import evaluate, pesq, stoi, worst_quarter
from torchsep.simulation.scenes import SceneSpec

LOST_DB = 3  # a talker who shares the recording, and gains less than this, is lost
SUMMARY = "Scenes", "Mean", "Deviation", "Worst quarter", "Lost"

# It separates each scene that it is told of, so that the versions take turns under the same load.
_WORKER = """
import sys, time, warnings
sys.path.insert(0, {root!r})
import numpy, torch, torchsep
warnings.simplefilter("ignore")
for line in sys.stdin:
    path, count = line.split()
    mixture, started = numpy.load(path), time.process_time()
    out = torchsep.separate(
        mixture, sample_rate=16000, n_sources=int(count), denoise=True, compile={compile}
    )
    seconds = time.process_time() - started
    numpy.save(path + ".out.npy", out.sources.numpy())
    print(seconds, flush=True)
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
        "cut": True,
    }
    settings = fixed | drawn | changes
    noises = None if settings["clatter_db"] is None else "noise/eval"
    return SceneSpec(count, n_mics, noises=noises, **settings)


def _drawn(bench: Bench, specs: list[SceneSpec]) -> list[tuple[np.ndarray, ...]]:
    """Each one's mixture, its images at the first microphone, and its dry voices."""
    built = (bench.build(spec, 1, index) for index, spec in enumerate(specs))
    return [(x.mixture[0], x.images[0, :, 0], x.sources[0]) for x in built]


def gains(truth: np.ndarray, mixture: np.ndarray, found: np.ndarray | torch.Tensor) -> np.ndarray:
    """Each talker's SDR improvement over the first microphone, which stands in for a missed one."""
    return field.matched(truth, np.asarray(found), mixture[0]) - field.matched(
        truth, [], mixture[0]
    )


def summary(each: list[np.ndarray]) -> tuple[object, ...]:
    """The cells of `SUMMARY`, from each scene's `gains`."""
    everyone = np.concatenate(each)
    lost = np.mean(np.concatenate([x for x in each if len(x) > 1]) < LOST_DB)
    return len(each), everyone.mean(), everyone.std(), worst_quarter(everyone), f"{lost:.1%}"


def random_scenes(bench: Bench, walking: bool = False) -> list[tuple[np.ndarray, ...]]:
    """Mixtures and images. With `--scenes`, its sets `anywhere` and `walking`."""
    name, rng = "walking" if walking else "anywhere", np.random.default_rng(0)
    if bench.rendered is not None and (bench.rendered / name).is_dir():
        return [(x.mixture, x.images) for x in field.scenes(bench, name)]
    if walking:
        specs = [_spec(2, rng, walk=rng.uniform(0.1, 0.5), clatter_db=None) for _ in range(16)]
    else:
        specs = [_spec(int(rng.choice((1, 2, 2, 2, 3, 3, 4))), rng) for _ in range(48)]
    return [x[:2] for x in _drawn(bench, specs)]


def against_a_release(bench: Bench, count: int = 16) -> None:
    """With a known number of talkers. Each version runs on one thread, and is warm."""
    scenes, compiled = random_scenes(bench)[:count], f"{NOW}, compiled"
    with both_versions() as (folder, roots), ExitStack() as stack:
        workers = {
            name: stack.enter_context(_worker(root, name == compiled))
            for name, root in (roots | {compiled: roots[NOW]}).items()
        }

        def run(name: str, mixture: np.ndarray, images: np.ndarray) -> tuple[float, np.ndarray]:
            np.save(path := f"{folder}/mixture.npy", mixture)
            print(path, len(images), file=workers[name].stdin, flush=True)
            seconds = float(workers[name].stdout.readline())
            return seconds, gains(images, mixture, np.load(f"{path}.out.npy"))

        for name in workers:
            for scene in scenes if name == compiled else scenes[:1]:
                run(name, *scene)
        each = [{name: run(name, *scene) for name in workers} for scene in scenes]
    costs = {name: sum(x[name][0] for x in each) for name in workers}
    rows = (
        (name, *summary([x[name][1] for x in each]), cost, cost / costs[RELEASE])
        for name, cost in costs.items()
    )
    table(("", *SUMMARY, "CPU seconds", "Ratio"), rows)


def _worker(root: str, compile: bool) -> Popen:
    command = [sys.executable, "-c", _WORKER.format(root=root, compile=compile)]
    one_thread = os.environ | {"OMP_NUM_THREADS": "1"}
    return Popen(command, stdin=PIPE, stdout=PIPE, text=True, env=one_thread)


def quality(bench: Bench) -> None:
    """With a known number of talkers, with counting, and with two talkers who both walk."""

    def row(name: str) -> tuple[object, ...]:
        each, exact, counting = [], [], name == "Counting"
        for mixture, images in random_scenes(bench, name == "Walking"):
            given = {"sample_rate": RATE, "n_sources": "auto" if counting else len(images)}
            out = torchsep.separate(bench.tensor(mixture), denoise=True, **given)
            each.append(gains(images, mixture, out.images[:, 0].cpu()))
            exact.append(counting and int(out.counts) == len(images))
        return name, *summary(each), f"{np.mean(exact):.0%}" * counting

    names = bench.chosen(("Known", "Counting", "Walking"))
    table(("", *SUMMARY, "Exact counts"), map(row, names))


def against_peers(bench: Bench) -> None:
    """With the CPU time of each. A peer gets the best choice among spare outputs."""
    scenes = random_scenes(bench)

    def ours(mixture: np.ndarray, count: int) -> torch.Tensor:
        options = {"sample_rate": RATE, "n_sources": count, "denoise": True}
        return torchsep.separate(bench.tensor(mixture), **options).images[:, 0].cpu()

    def rows() -> Iterator[tuple[object, ...]]:
        for method, window_ms in (("auto", None), *field.PEERS):
            if bench.chosen([method]):
                started = time.process_time()
                found = [
                    field.peer(x, len(y) + 1, method, window_ms) if window_ms else ours(x, len(y))
                    for x, y in scenes
                ]
                seconds = time.process_time() - started
                each = [gains(y, x, z) for (x, y), z in zip(scenes, found, strict=True)]
                yield method, window_ms or "", *summary(each), seconds

    table(("", "Window, ms", *SUMMARY, "CPU seconds"), rows())


def _cleaned(bench: Bench, mixture: np.ndarray, **options: float) -> np.ndarray:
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
        return name, with_deviation(found), float(min(found))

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
    """One talker in a noisy, reverberant room. It needs the `benchmarks` extra."""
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
        **{
            f"with `denoise_limit={db}`": partial(
                lambda db, x: _cleaned(bench, x, denoise_limit=db)[0], db
            )
            for db in (20, 12, 6)
        },
        "`auto` with `dereverb`": lambda x: _cleaned(bench, x, dereverb=True)[0],
    }

    def row(name: str) -> tuple[object, ...]:
        scores, heard = [], []
        for mixture, (image,), _ in scenes:
            found = methods[name](mixture)
            overall = dnsmos.run(0.5 * found / np.abs(found).max(), RATE)["ovrl_mos"]
            sdr = float(evaluate(image[None], found[None]).sdr)
            scores.append(
                (sdr, *(float(x(image, found, sample_rate=RATE)) for x in (pesq, stoi)), overall)
            )
            heard.append(words.read(found, [(0, 9)]))
        cells = map(with_deviation, np.transpose(scores), (1, 2, 2, 2))
        rates = 100 * np.array(list(map(jiwer.wer, said, heard)))
        return name, *cells, f"{jiwer.wer(said, heard):.0%}, {span(rates, 0)}"

    table(("", "SDR", "PESQ", "STOI", "DNSMOS", "WER"), map(row, bench.chosen([*methods])))
