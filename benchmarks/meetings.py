"""Conversations: separation, counting, diarisation and word errors, and an hour's cost."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import simpleder
import torch
from scipy.signal import oaconvolve

import torchsep
from benchmarks.field import RATE, SETS, Scene, matched, scenes
from benchmarks.harness import Bench, span, table
from benchmarks.release import NOW, both_versions, run_command
from torchsep.files.audio import audio_writer

_SETS = "talk4", "talk2", "talk-measured", "seats"


def _sets(bench: Bench) -> dict[str, list[Scene]]:
    """Only a rendered set has people who change seats."""
    names = (x for x in _SETS if x in SETS or (bench.rendered and (bench.rendered / x).is_dir()))
    return {name: scenes(bench, name) for name in names}


def _run(bench: Bench, scene: Scene, **options: object) -> tuple[float, torchsep.Separation]:
    """The real-time factor, and the result."""
    mixture = bench.tensor(scene.mixture)
    seconds, out = bench.timed(
        lambda: torchsep.separate_in_chunks(mixture, sample_rate=RATE, **options)
    )
    return seconds * RATE / mixture.shape[-1], out.map(torch.Tensor.cpu)


def _sdr(scene: Scene, out: torchsep.Separation) -> float:
    return float(matched(scene.images, out.images[:, 0].numpy(), scene.mixture[0]).mean())


def _turns(out: torchsep.Separation) -> torchsep.Turns:
    return torchsep.Turns.from_activity(out.activity, list(map(str, range(len(out.sources)))))


def quality(bench: Bench, count: int | None = None) -> None:
    """Counting, or given the count or the turns. The DER includes overlap, and has no collar."""

    def measure(scene: Scene, way: str) -> tuple[float, ...]:
        given = {
            "counting": {"n_sources": "auto"},
            "count": {"n_sources": len(scene.dry), "denoise": True},
            "turns": {"turns": scene.turns},
        }
        speed, out = _run(bench, scene, **given[way])
        if way != "counting":
            return _sdr(scene, out), np.nan, np.nan, speed
        der = simpleder.DER(*([tuple(turn) for turn in x] for x in (scene.turns, _turns(out))))
        return _sdr(scene, out), 100 * der, int(out.counts) == len(scene.dry), speed

    def rows() -> Iterator[tuple[object, ...]]:
        for name, every in _sets(bench).items():
            for way in bench.chosen(["counting", "count", "turns"]):
                sdrs, ders, exact, speeds = np.transpose([measure(x, way) for x in every[:count]])
                found = (_with_range(ders), int(exact.sum())) if way == "counting" else ("", "")
                yield name, way, len(sdrs), _with_range(sdrs), *found, speeds.mean()

    table(("Set", "Way", "Scenes", "SDR", "DER, %", "Exact counts", "RTF"), rows())


def _with_range(values: np.ndarray) -> str:
    return f"{values.mean():.1f}, {span(values)}"


def word_errors(bench: Bench) -> None:
    """On the first scene of each set. Each track is read within the turns that came with it."""
    from benchmarks import words

    def read(tracks: np.ndarray, turns: torchsep.Turns) -> list[str]:
        spans = ([x[1:] for x in turns if x.speaker == name] for name in turns.speakers)
        return list(map(words.read, tracks, spans))

    def measure(scene: Scene) -> Iterator[tuple[object, ...]]:
        # A speaker's row in the scene follows the order of the names.
        truth = replace(scene.turns, speakers=tuple(sorted(scene.turns.speakers)))
        said, heard = read(scene.dry, truth), scene.mixture[[0] * len(scene.dry)]
        before = matched(scene.images, [], heard[0]).mean()
        yield "The first microphone, true turns", before, 0, *words.cpwer(said, read(heard, truth))
        yield "The true images and turns", np.inf, 0, *words.cpwer(said, read(scene.images, truth))
        ways = {
            "`gss`, true turns": {"turns": truth, "method": "gss"},
            "`auto`, true turns": {"turns": truth, "dereverb": True},
            "`auto`, counting": {"n_sources": "auto", "dereverb": True},
        }
        for label, options in ways.items():
            speed, out = _run(bench, scene, **options)
            heard = read(out.sources.numpy(), options.get("turns") or _turns(out))
            yield label, _sdr(scene, out), speed, *words.cpwer(said, heard)

    def rows() -> Iterator[tuple[object, ...]]:
        for way in zip(*(measure(x[0]) for x in _sets(bench).values()), strict=True):
            sdr, speed, errors, total = np.transpose([row[1:] for row in way])
            yield way[0][0], len(way), sdr.mean(), speed.mean(), _with_range(100 * errors / total)

    table(("", "Scenes", "SDR", "RTF", "cpWER, %"), rows())


def long_meeting(bench: Bench, minutes: tuple[int, ...] = (6, 60)) -> None:
    """Four speakers on four microphones, by the command. The earlier release runs the shortest.

    It is made of one 48 s scene, whose voices and noise start each round somewhere else.
    """
    scene = bench.build(replace(SETS["meeting"][0], n_sources=4, n_mics=4), 1)
    voices, filters, length = scene.sources[0], scene.filters[0], scene.sources.shape[-1]
    noise, rng = scene.mixture[0] - scene.images[0].sum(0), np.random.default_rng(0)

    def rows() -> Iterator[tuple[object, ...]]:
        for duration in minutes:
            rounds, path = -(-duration * 60 * RATE // length), folder / "x.wav"
            with audio_writer(path, RATE, len(noise), rounds * length) as write:
                for _ in range(rounds):
                    dry = np.roll(voices, rng.integers(length), 1)
                    wet = oaconvolve(filters, dry[None], axes=-1)[..., :length].sum(1)
                    write(torch.tensor(wet + np.roll(noise, rng.integers(length), 1)))
            for name in roots if duration == minutes[0] else [NOW]:
                out = folder / f"{name}-{duration}"
                flags = "--sources=auto", f"--device={bench.device}", f"--out={out}"
                seconds, peak = run_command(roots[name], "separate", path, *flags)
                tracks = len(list(out.glob("source_*.wav")))
                yield name, duration, tracks, seconds * RATE / (rounds * length), peak

    with both_versions() as (folder, roots):
        table(("", "Minutes", "Tracks", "RTF", "Peak GiB"), rows())
