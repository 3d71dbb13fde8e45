"""Counting speakers, and meetings through the command line."""

import io
from collections.abc import Iterator
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import simpleder
from scipy.optimize import linear_sum_assignment
from scipy.signal import oaconvolve

import torchsep
from benchmarks.field import RATE, SETS, scenes, turns_of
from benchmarks.harness import Bench, in_new_process, table
from torchsep.cli import main
from torchsep.files.audio import audio_writer
from torchsep.files.rttm import as_rttm
from torchsep.metrics import evaluate

_PARTS, _JOINS_AT = 25, 22.5  # stretches of 48 s: 20 minutes, and minute 18


def _sdr(dry: np.ndarray, folder: Path) -> float:
    """Mean SDR of the best track for each voice. One with no track scores as silence does."""
    tracks = [torchsep.load(path)[0][0] for path in sorted(folder.glob("source_*.wav"))]
    scores = np.full((len(dry), max(len(dry), len(tracks))), -100.0)
    for row, column in np.ndindex(len(dry), len(tracks)):
        scores[row, column] = evaluate(dry[row], tracks[column]).sdr
    return float(scores[linear_sum_assignment(scores, maximize=True)].mean())


def _error_rate(truth: torchsep.Turns, folder: Path) -> float:
    found = torchsep.load_turns(folder / "turns.rttm")
    return 100 * simpleder.DER(*([tuple(turn) for turn in x] for x in (truth, found)))


def quality(bench: Bench) -> None:
    def rows(folder: Path) -> Iterator[tuple[float, ...]]:
        for scene in scenes(bench, "meeting"):
            torchsep.save(folder / "x.wav", scene.mixture, RATE)
            (folder / "x.rttm").write_text(as_rttm(scene.turns, "x"))
            scores = []
            for given in (f"--turns={folder}/x.rttm", "--sources=auto"):
                command = ["separate", f"{folder}/x.wav", given, "--dereverb", "--overwrite"]
                with redirect_stdout(io.StringIO()):
                    assert not main([*command, f"--device={bench.device}", f"--out={folder}/out"])
                scores.append(_sdr(scene.dry, folder / "out"))
            yield *scores, _error_rate(scene.turns, folder / "out")

    with TemporaryDirectory() as name:
        found = np.array(list(rows(Path(name))))
    header = "With turns", "`--sources auto`", "Diarisation error, %"
    table(("Scene", *header), [*((n, *x) for n, x in enumerate(found)), ("mean", *found.mean(0))])

    counted = scenes(bench, "count")
    layer = torchsep.Auto(sample_rate=RATE, n_sources="auto")
    right = sum(int(layer(bench.tensor(x.mixture)).counts) == len(x.dry) for x in counted)
    table(("Scenes", "Counted exactly"), [(len(counted), right)])


def long_meeting(bench: Bench) -> None:
    """Twenty minutes of seven microphones and six speakers, the last of whom joins at minute 18.

    It is made of one 48 s scene, whose voices and noise start each round somewhere else.
    """
    scene = bench.build(replace(SETS["meeting"][0], n_sources=6), 1)
    voices, filters, length = scene.sources[0], scene.filters[0], scene.sources.shape[-1]
    noise, rng = scene.mixture[0] - scene.images[0].sum(0), np.random.default_rng(0)
    rounds = [np.roll(voices, rng.integers(length), 1) for _ in range(_PARTS)]
    dry = np.concatenate(rounds, 1)
    dry[-1, : round(_JOINS_AT * length)] = 0
    with TemporaryDirectory() as name:
        folder, lead = Path(name), filters.shape[-1]
        torchsep.save(folder / "short.wav", scene.mixture[0], RATE)
        with audio_writer(folder / "long.wav", RATE, len(noise), dry.shape[1]) as write:
            for start in range(0, dry.shape[1], length):
                part = dry[None, :, max(0, start - lead) : start + length]
                wet = oaconvolve(filters, part, axes=-1)[..., : part.shape[-1]].sum(1)
                write(bench.tensor(wet[:, -length:] + np.roll(noise, rng.integers(length), 1)))

        def row(kind: str, truth: np.ndarray) -> tuple[object, ...]:
            command = ["separate", f"{name}/{kind}.wav", "--sources=auto", "--dereverb"]
            command += [f"--device={bench.device}", f"--out={name}/{kind}"]
            seconds, peak, _ = in_new_process(
                f"from torchsep.cli import main; assert not main({command})"
            )
            tracks = [torchsep.load(x)[0][0] for x in sorted((folder / kind).glob("source_*.wav"))]
            # Each voice is scored on the track that has most energy while it speaks.
            overlap = [
                [float((x[y != 0] ** 2).sum() / (x**2).sum()) for x in tracks] for y in truth
            ]
            pairs = zip(*linear_sum_assignment(overlap, maximize=True), strict=True)
            sdr = np.mean([float(evaluate(truth[a], tracks[b]).sdr) for a, b in pairs])
            duration, errors = truth.shape[1] / RATE, _error_rate(turns_of(truth), folder / kind)
            return duration, len(tracks), sdr, errors, seconds / duration, peak

        header = "Seconds", "Tracks", "SDR", "Diarisation error, %", "Of real time", "Peak GiB"
        table(header, (row(*case) for case in (("short", voices), ("long", dry))))
