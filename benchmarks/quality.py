"""Mean SDR in dB, at default options."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy.signal import fftconvolve

import torchsep
from benchmarks.harness import RECIPES, Bench, scene_sdrs, sdr, table, with_deviation
from torchsep.jobs.calibration import calibrate, make_sweep
from torchsep.methods.inputs import as_real
from torchsep.metrics.scores import linear_snr, snr
from torchsep.simulation.scenes import Scenes, SceneSpec


def _score(bench: Bench, scenes: Scenes, method: str, informed: bool) -> float:
    return sdr(scenes, bench.run(scenes, method, informed)[1].sources, informed)


def _grid(bench: Bench, plan: dict[str, Sequence[str]], informed: bool, count: int = 10) -> None:
    def rows() -> Iterator[tuple[object, ...]]:
        for name, methods in plan.items():
            scenes = bench.scenes(name, count)
            for method in bench.chosen(methods):
                music = {"preset": "music"} if name == "music4" and "hybrid" in method else {}
                sources = bench.run(scenes, method, informed, **music)[1].sources
                yield name, f"`{method}`", with_deviation(scene_sdrs(scenes, sources, informed))

    table(("Scenes", "Method", "SDR"), rows())


def informed(bench: Bench) -> None:
    papers = ["duet", "narrowband-l1", "narrowband-lasso", "narrowband-elasso", "ctf-lasso"]
    papers += ["wideband-elasso", "wideband-lasso", "hybrid-lasso", "wideband-wgl"]
    extra = {"speech4": papers, "speech4-close": ["wideband-lasso"], "speech4-anechoic": ["duet"]}
    names = [name for name in RECIPES if name.startswith(("speech", "music"))]
    _grid(bench, {name: [*extra.get(name, ()), "hybrid-wgl", "auto"] for name in names}, True)


def robustness(bench: Bench) -> None:
    changes = {
        "2 sources": SceneSpec(n_sources=2),
        "3 sources": SceneSpec(n_sources=3),
        "6 sources": SceneSpec(n_sources=6),
        "4 microphones": SceneSpec(n_mics=4),
        "4 microphones, 6 sources": SceneSpec(n_mics=4, n_sources=6),
        "8 kHz": SceneSpec(rate=8000),
        "48 kHz": SceneSpec(rate=48000, seconds=3),
        "noise at 10 dB": SceneSpec(snr_db=10),
    }
    built = ((name, bench.build(spec, 3)) for name, spec in changes.items())
    rows = (
        (name, *(_score(bench, s, m, True) for m in ("hybrid-wgl", "auto"))) for name, s in built
    )
    table(("Change", "`hybrid-wgl`", "`auto`"), rows)


def blind(bench: Bench) -> None:
    plan = {
        "blind-speech2": ["auto", "c-palm", "lciva"],
        "blind-drums2": ["auto", "c-palm", "civa", "lciva"],
        "blind-speech3": ["auto", "c-palm", "full-rank"],
        "blind-measured3": ["auto", "full-rank"],
    }
    _grid(bench, plan, False)


def _pan_findings(scenes: Scenes, out: torchsep.Separation) -> str:
    truth, mixture = torch.from_numpy(scenes.images[:, :, 0]), torch.from_numpy(scenes.mixture)
    gains = snr(truth, out.sources) - linear_snr(truth, mixture)
    off = (out.pans - torch.tensor(RECIPES["pan3"].pans)).abs().max()
    return (
        f"{len(out.pans[0])} pans within {off:.3f} rad; SNR over linear: {gains.mean(0).min():.1f} "
        f"dB for the worst source, {gains.min():.1f} in the worst single case"
    )


def greedy(bench: Bench) -> None:
    def rows() -> Iterator[tuple[object, ...]]:
        plan = {"pan3": ["stereo-mp", "auto"], "delay2": ["stereo-mp", "assd", "ksvd", "auto"]}
        for name, methods in (plan | {"delay2-echoic": ["assd", "ksvd", "auto"]}).items():
            scenes = bench.scenes(name, 5)
            for method in bench.chosen(methods):
                out, note = bench.run(scenes, method, False)[1], ""
                if name == "pan3":
                    found = bench.run(scenes, method, False, n_sources=None)[1].pans.isfinite()
                    counts = found.sum(1).tolist()
                    note = f"{_pan_findings(scenes, out)}; left to count, {counts}"
                elif name == "delay2" and out.delays is not None:
                    note = f"delays {sorted(set(out.delays.flatten().tolist()))}"
                scores = scene_sdrs(scenes, out.sources, False)
                yield name, f"`{method}`", with_deviation(scores), note

    table(("Scenes", "Method", "SDR", "Found"), rows())


def files(bench: Bench) -> None:
    """What calibrated filters and chunks lose against true filters and one pass."""
    scenes, rng = bench.scenes("speech4", 5), np.random.default_rng(0)
    sweep = make_sweep(scenes.rate, 8)

    def measure(response: np.ndarray) -> torch.Tensor:
        wet = np.pad(fftconvolve(response, sweep[None], axes=-1), ((0, 0), (rng.integers(5000), 0)))
        noisy = wet + 10 ** (-30 / 20) * wet.std() * rng.standard_normal(wet.shape)
        return calibrate(sweep, torch.from_numpy(noisy), scenes.rate).filters

    rooms = as_real(
        "filters", [[measure(h) for h in room.swapaxes(0, 1)] for room in scenes.filters]
    )
    measured = replace(scenes, filters=rooms.transpose(1, 2).contiguous().numpy())
    rows = [("calibrated filters", *(_score(bench, s, "auto", True) for s in (scenes, measured)))]

    for name in ("speech4", "blind-speech2", "blind-speech3"):
        long, known = bench.build(replace(RECIPES[name], seconds=60), 1), name == "speech4"
        given = bench.tensor(long.mixture[0]), long.filters[0] if known else None
        parts = torchsep.separate_in_chunks(
            *given, sample_rate=long.rate, n_sources=long.sources.shape[1]
        )
        rows.append(
            (
                f"a minute of {name} in chunks",
                _score(bench, long, "auto", known),
                sdr(long, parts.sources[None].cpu(), known),
            )
        )
    table(("`auto` with", "Reference SDR", "SDR"), rows)
