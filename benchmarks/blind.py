"""Blind methods beside pyroomacoustics and ssspy, at the same window and iterations."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pyroomacoustics as pra
import torch
from ssspy.bss.cacgmm import CACGMM
from ssspy.bss.mnmf import GaussMNMF

from benchmarks.harness import Bench, sdr, table
from torchsep.dsp.stft import window_size
from torchsep.operators import GaborFrame
from torchsep.simulation.scenes import Scenes

#: From (mic, frame, bin) and the iterations to (source, frame, bin) at the first microphone.
Peer = Callable[[np.ndarray, int], np.ndarray]


def _pra(function: Callable[..., np.ndarray], **options: object) -> Peer:
    return lambda z, n_iter: function(z.transpose(1, 2, 0), n_iter=n_iter, **options).transpose(
        2, 0, 1
    )


def _ssspy(method: type, **options: object) -> Peer:
    def run(z: np.ndarray, n_iter: int) -> np.ndarray:
        separator = method(record_loss=False, rng=np.random.default_rng(1), **options)
        return separator(z.swapaxes(1, 2), n_iter=n_iter).swapaxes(1, 2)

    return run


# The peer, the window in ms, the iterations, and the mixtures that the peer is given time for.
MATCHES: dict[str, tuple[str, Peer, int, int, int]] = {
    "auxiva": ("pyroomacoustics", _pra(pra.bss.auxiva), 256, 50, 10),
    "ilrma": ("pyroomacoustics", _pra(pra.bss.ilrma, n_components=2, proj_back=True), 256, 50, 10),
    "fastmnmf": ("pyroomacoustics", _pra(pra.bss.fastmnmf2, n_components=8), 512, 100, 5),
    "binwise": ("ssspy cACGMM", _ssspy(CACGMM), 256, 30, 10),
    "mnmf": ("ssspy GaussMNMF", _ssspy(GaussMNMF, n_basis=16), 128, 30, 1),
}


def _first(scenes: Scenes, count: int) -> Scenes:
    return replace(scenes, mixture=scenes.mixture[:count], images=scenes.images[:count])


def _run_peer(
    bench: Bench, scenes: Scenes, peer: Peer, window_ms: int, n_iter: int
) -> tuple[float, float]:
    """Seconds for each mixture, without its transforms, and the SDR."""
    frame = GaborFrame(scenes.mixture.shape[-1], window_size(window_ms, scenes.rate), 0.75, "hann")
    spectra = frame(torch.from_numpy(scenes.mixture / scenes.mixture.std())).numpy().astype(complex)
    np.random.seed(1)  # pyroomacoustics starts from the global generator
    seconds, outputs = bench.timed(lambda: [peer(z, n_iter) for z in spectra])
    sources = frame.H(torch.tensor(np.array(outputs), dtype=torch.cfloat))
    return seconds / len(spectra), sdr(scenes, sources, False)


def windows(bench: Bench) -> None:
    """FastMNMF2 at each window, to show that `MATCHES` gives it the best."""
    scenes, (_, peer, _, n_iter, _) = bench.scenes("blind-speech2"), MATCHES["fastmnmf"]
    rows = ((ms, _run_peer(bench, scenes, peer, ms, n_iter)[1]) for ms in (128, 256, 512, 1024))
    table(("Window, ms", "SDR of pyroomacoustics' FastMNMF2"), rows)


def against_peers(bench: Bench) -> None:
    scenes = bench.scenes("blind-speech2")
    bench.run(_first(scenes, 1), "auxiva", False)

    def rows() -> Iterator[tuple[object, ...]]:
        for method, (name, peer, window_ms, n_iter, count) in MATCHES.items():
            some = _first(scenes, count)
            theirs, their_sdr = _run_peer(bench, some, peer, window_ms, n_iter)
            runs = {method: {"window_ms": window_ms, "n_iter": n_iter}} | (
                {"auto": {}} if method == "fastmnmf" else {}
            )
            for label, options in runs.items():
                ours, result = bench.run(scenes, label, False, **options)
                our_sdr = sdr(some, result.sources[:count], False)
                yield (
                    f"`{label}`",
                    name,
                    count,
                    our_sdr,
                    their_sdr,
                    ours,
                    theirs,
                    f"{theirs / ours:.1f}",
                )

    table(
        ("", "Peer", "Mixtures scored", "SDR", "Peer's SDR", "s/mixture", "Peer's", "Times faster"),
        rows(),
    )
