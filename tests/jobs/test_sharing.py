"""Chunks and items of all kinds share calls, and a call costs the same for one as for many."""

import errno
import fcntl
import itertools
import threading
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchsep
from tests.methods.cases import CASES, cases, informed
from tests.pipeline.routes import ANGLES
from tests.support import (
    RATE,
    gap,
    mix,
    plane_waves,
    read_sources,
    talker_noise,
    tone_bursts,
    toy_scene,
    voices,
    write_room,
    write_wav,
)
from torchsep import hardware
from torchsep.files import results
from torchsep.files.paths import locked
from torchsep.jobs import scheduler
from torchsep.methods import pieces


@pytest.fixture
def calls(monkeypatch):
    """The size of each call that a method gets, with no limit on the sub-batch."""
    sizes, gather = [], torchsep.methods.batching.Request.gather

    def counted(self, items, *arguments):
        sizes.append(len(items))
        return gather(self, items, *arguments)

    monkeypatch.setattr(torchsep.methods.batching.Request, "gather", counted)
    monkeypatch.setattr(hardware, "items_at_once", lambda *_: 1000)
    return sizes


def folder_of_long_files(tmp_path, count, seconds, rate, blind=False):
    rng, rows = np.random.default_rng(1), ["mixture,filters,sources"]
    for n in range(count):
        filters = toy_scene(2, 2, 99, taps=rate // 10 + 7 * n, seed=n).filters
        scene = mix(talker_noise(rng, 2, seconds * rate + n), filters.numpy())
        write_wav(tmp_path / f"{n}.wav", scene.mixture, rate)
        write_room(tmp_path / f"{n}.npz", filters, rate)
        rows.append(f"{n}.wav,{'' if blind else f'{n}.npz'},")
    (tmp_path / "list.csv").write_text("\n".join(rows))
    return "batch", tmp_path / "list.csv", "--set", "n_iter=2"


@pytest.mark.parametrize("method", ["wideband-lasso", "auxiva"])
def test_32_one_minute_files_take_a_tenth_of_the_calls(cli, tmp_path, calls, method):
    command, counts = folder_of_long_files(tmp_path, 32, 60, 1000, method == "auxiva"), []
    for size in (1, 32):
        options = "--method", method, "--batch-size", size, "--out", tmp_path / f"by{size}"
        assert cli(*command, *options)[0] == 0
        counts.append(len(calls))
        assert max(calls) == size
        calls.clear()
    assert counts[0] > 32
    assert counts[1] <= counts[0] / 10
    for n in range(32):
        assert gap(*(read_sources(tmp_path / f"by{size}/{n}") for size in (32, 1))) < 1e-3


def test_a_fault_in_one_long_file_spoils_no_other(cli, tmp_path, calls):
    command = folder_of_long_files(tmp_path, 3, 6, 1000)
    audio = torchsep.load(tmp_path / "1.wav")[0]
    audio[0, 4000] = torch.nan
    write_wav(tmp_path / "1.wav", audio, 1000)
    options = "--method", "wideband-lasso", "--chunk-seconds", 2, "--out", tmp_path / "out"
    status, out, _ = cli(*command, *options)
    assert (status, "2 done, 0 kept from before, 1 failed" in out, "NaN" in out) == (1, True, True)
    assert not list((tmp_path / "out/1").glob("*"))
    assert max(calls) > 6


def test_the_chunks_of_one_recording_share_calls_and_few_are_held(calls, monkeypatch):
    sources, read, ahead = talker_noise(np.random.default_rng(1), 3, 20 * RATE), [], []
    scene = mix(sources, toy_scene().filters.numpy())
    piece = pieces.Piece
    monkeypatch.setattr(pieces, "Piece", lambda *x: read.append(x) or piece(*x))
    options = {"sample_rate": RATE, "method": "duet", "chunk_seconds": 2}
    shares = []

    def progress(share):
        shares.append(share)
        ahead.append(len(read) - sum(calls))

    together = torchsep.separate_in_chunks(
        scene.mixture, scene.filters, batch_size=3, progress=progress, **options
    )
    assert (max(calls), len(calls) < len(read) / 2, max(ahead) <= 12) == (3, True, True)
    assert (shares, shares[-1]) == (sorted(shares), 1)
    alone = torchsep.separate_in_chunks(scene.mixture, scene.filters, batch_size=1, **options)
    assert gap(together.images, alone.images) < 1e-4


@informed
def test_filters_of_different_lengths_share_a_call_and_change_nothing(case, calls):
    scenes = [toy_scene(length=2400 - n, taps=40 + 7 * n, dtype=torch.float64) for n in range(3)]
    mixtures, filters = ([getattr(x, name) for x in scenes] for name in ("mixture", "filters"))
    layer = case.layer()
    together = layer(mixtures, filters, lengths=[2400, 2399, 2398])
    assert calls == [3]
    for item, scene in enumerate(scenes):
        alone = layer(scene.mixture, scene.filters)
        assert gap(together.images[item, ..., : 2400 - item], alone.images) < 1e-6
        assert gap(together.sources[item, :, : 2400 - item], alone.sources) < 1e-6


class Operations(TorchDispatchMode):
    """Counts what would be a launch on a GPU."""

    count = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.count += not operation.is_view
        return operation(*args, **kwargs or {})


def operations(layer, *given):
    with Operations() as mode:
        layer(*given)
    return mode.count


@cases(lambda case: "tol" not in case.options)
def test_32_different_items_issue_about_as_many_operations_as_one(case, calls):
    scenes = [toy_scene(n_sources=case.n_sources, length=500, seed=n) for n in range(1, 33)]
    mixtures = torch.stack([scene.mixture for scene in scenes])
    filters, layer = torch.stack([scene.filters for scene in scenes]), case.layer()

    def cost(rows):
        return operations(layer, mixtures[rows], filters[rows] if case.informed else None)

    # `auto` pays for each route that the batch holds, but not for each item on it.
    one = max(cost([row]) for row in range(3))
    assert cost(list(range(32))) < (2 if case.name == "auto" else 1.15) * one


def test_panned_items_beside_others_are_grouped(calls):
    sources = torch.tensor(tone_bursts(np.random.default_rng(1), 2, 1200)).float()
    pair = torch.stack(
        [torch.tensor([[0.9, 0.3], [0.3, 0.9]]) @ sources, toy_scene(2, 2, 1200).mixture]
    )
    layer = CASES["auto-blind"].layer()
    assert layer.is_panned(pair / pair.std()).tolist() == [True, False]
    assert operations(layer, pair.repeat(4, 1, 1)) < 1.1 * operations(layer, pair)


@pytest.mark.parametrize(
    ("method", "seconds", "most"),
    [("auto", 3, 17_500), ("stereo-mp", 3, 19_500), ("ksvd", 1, 24_500)],
)
def test_the_budgets_of_operations(method, seconds, most):
    filters = toy_scene(2, 2, 99, taps=400).filters.numpy()
    scene = mix(talker_noise(np.random.default_rng(1), 2, seconds * 16000), filters)
    layer = torchsep.create(method, sample_rate=16000, n_sources=2)
    assert operations(layer, scene.mixture) <= most


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_a_disk_without_locks_blocks_no_job(tmp_path, monkeypatch, code):
    with locked(tmp_path / "lock") as first, locked(tmp_path / "lock") as second:
        assert (first, second) == (True, False)

    def refuse(*_):
        raise OSError(code, "no locks")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with locked(tmp_path / "lock") as free:  # the file is still there, as after a kill
        assert free


def test_a_card_that_cannot_run_the_kernels_is_named(monkeypatch):
    empty = torch.empty

    def too_old(*_):
        raise RuntimeError("CUDA error: no kernel image is available\nfor more, ...")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch, "empty", lambda size, device: empty(size))
    monkeypatch.setattr(torch.fft, "rfft", too_old)
    monkeypatch.setattr(hardware, "_fault", hardware._fault.__wrapped__)
    with pytest.warns(torchsep.SeparationWarning, match="no kernel image.*Running on the CPU"):
        assert hardware.pick_device().type == "cpu"
    with pytest.raises(torchsep.InputError, match="install a build of torch"):
        hardware.pick_device("cuda")


@pytest.mark.parametrize("text", ["CUFFT_INTERNAL_ERROR", "CUFFT_ALLOC_FAILED"])
def test_cufft_running_out_of_memory_is_recognised(text):
    assert hardware.is_out_of_memory(RuntimeError(f"cuFFT error: {text}"))
    assert not hardware.is_out_of_memory(RuntimeError("cuFFT error: CUFFT_INVALID_SIZE"))


class StrictTransforms(TorchDispatchMode):
    """Notes the largest imaginary part that an inverse real FFT is left to ignore."""

    worst = 0.0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation is torch.ops.aten._fft_c2r.default:
            spectra, (dim,), _, length = args
            ends = [0] if length % 2 else [0, length // 2]
            left = spectra.resolve_conj().movedim(dim, -1)[..., ends].imag.abs().max()
            self.worst = max(self.worst, float(left / (spectra.abs().max() + 1e-30)))
        return operation(*args, **kwargs or {})


@cases()
def test_no_result_leans_on_what_only_a_cpu_ignores(case):
    scene = toy_scene(n_sources=case.n_sources, dtype=torch.float64)
    with StrictTransforms() as mode:
        case(scene.mixture, scene.filters)
    assert mode.worst < 1e-9


@pytest.mark.parametrize("dereverb", [False, True])
def test_items_with_different_counts_share_calls_and_change_nothing(data, calls, dereverb):
    spoken, layer = (
        voices(data, 3, 5, RATE, first=3),
        torchsep.Auto(sample_rate=RATE, n_sources="auto", dereverb=dereverb),
    )
    scenes = (plane_waves(spoken[:n], ANGLES[:n], 3, hiss=0.1)[0] for n in (1, 2, 3))
    mixtures, costs, results = torch.stack([scene.mixture for scene in scenes]), [], []
    for rows in (slice(0, 1), slice(1, 2), slice(2, 3), slice(3)):
        with Operations() as mode:
            results.append(layer(mixtures[rows]))
        costs.append(mode.count)
    *alone, together = results
    assert together.counts.tolist() == [1, 2, 3]
    assert costs[-1] < (1.3 + 0.15 * dereverb) * max(costs[:-1])
    for count, (one, sources) in enumerate(zip(alone, together.sources, strict=True), 1):
        assert gap(sources[:count], one.sources[0]) < 1e-3
        assert not sources[count:].any()


def test_a_call_that_runs_out_of_memory_is_halved(calls, monkeypatch):
    scenes, separate = [toy_scene(seed=n) for n in range(5)], torchsep.Duet.separate
    given = [torch.stack([getattr(x, name) for x in scenes]) for name in ("mixture", "filters")]
    expected = torchsep.Duet(sample_rate=RATE)(*given).sources

    def cramped(self, batch):
        if len(batch.mixture) > room:
            raise torch.OutOfMemoryError
        return separate(self, batch)

    monkeypatch.setattr(torchsep.Duet, "separate", cramped)
    room = 2
    assert gap(torchsep.Duet(sample_rate=RATE)(*given).sources, expected) < 1e-5
    assert calls == [5, 5, 2, 2, 1]
    room = 0
    with pytest.raises(torch.OutOfMemoryError):
        torchsep.Duet(sample_rate=RATE)(*given)


def test_the_memory_estimate_counts_the_speakers():
    layer, mixture = torchsep.Auto(sample_rate=RATE), torch.empty(7, 1, device="meta")
    few, many = (layer.items_at_once(mixture, None, RATE, count) for count in (2, 16))
    assert few > 1.5 * many


def test_a_rank_probes_its_own_gpu_alone(monkeypatch):
    probed = []
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(hardware, "_fault", probed.append)
    assert [hardware.pick_device(name, 2).index for name in ("auto", "cuda")] == [2, 2]
    assert probed == ["cuda:2"] * 2


def test_torchs_word_on_an_old_driver_is_passed_on(monkeypatch):
    monkeypatch.setattr(
        torch.cuda, "is_available", lambda: bool(warnings.warn("driver too old", stacklevel=1))
    )
    with pytest.warns(torchsep.SeparationWarning, match="driver too old. Running on the CPU"):
        assert hardware.pick_device().type == "cpu"


def test_the_blocks_of_different_conversations_share_calls_in_both_passes(
    data, cli, tmp_path, calls
):
    for n in range(3):
        scene = plane_waves(voices(data, 1, 4, RATE, first=n), ANGLES[n : n + 1], 2)[0]
        write_wav(tmp_path / f"in/{n}.wav", scene.mixture)
    assert (
        cli("batch", tmp_path / "in", "--sources=auto", "--chunk-seconds=2", "-o", tmp_path / "o")[
            0
        ]
        == 0
    )
    assert calls == [3 * 2, 3 * 3]


def test_clips_of_3_to_15_seconds_need_five_lengths_and_little_padding():
    layer, lengths = (
        torchsep.Auto(sample_rate=16000),
        np.random.default_rng(1).integers(48000, 240001, 256),
    )
    padded = [layer.working_length(int(length), None) for length in lengths]
    assert (len(set(padded)) <= 5, 1 <= sum(padded) / sum(lengths) <= 1.25) == (True, True)


@pytest.mark.parametrize("chunks", [(), ("--chunk-seconds=2",)], ids=["short", "long"])
def test_a_failed_write_fails_only_its_item_and_no_write_holds_up_the_device(
    cli, tmp_path, monkeypatch, chunks
):
    threads, write_audio = set(), results.write_audio

    def failing(where, *arguments):
        threads.add(threading.current_thread())

        def place(name):
            if (path := where(name)).parent.name == "1" and name == "source_2.wav":
                raise OSError("the disk is full")
            return path

        return write_audio(place, *arguments)

    monkeypatch.setattr(results, "write_audio", failing)
    command = folder_of_long_files(tmp_path, 3, 9, 1000)
    status, out, _ = cli(*command, "--method=wideband-lasso", *chunks, "-o", tmp_path / "out")
    assert (status, "2 done, 0 kept from before, 1 failed" in out, "disk is full" in out) == (
        1,
        True,
        True,
    )
    assert not list((tmp_path / "out/1").glob("*"))
    assert threading.main_thread() not in threads


def test_calls_side_by_side_share_their_time(monkeypatch):
    """Each reading of this clock takes a second, so no lane can have more than all of them."""
    ticks, meet = itertools.count(), threading.Barrier(2)

    def separate(self, pieces, progress):
        meet.wait(60)
        for _ in range(100):
            next(ticks)
        meet.wait(60)
        return torchsep.Separation(torch.zeros(1, 1, 9), torch.zeros(1, 1, 2, 9))

    monkeypatch.setattr(scheduler, "time", SimpleNamespace(perf_counter=lambda: next(ticks)))
    monkeypatch.setattr(scheduler.Scheduler, "_separate", separate)
    monkeypatch.setattr(hardware, "workers", lambda _: 2)
    piece = scheduler.Piece(torchsep.create("auxiva", sample_rate=RATE), torch.zeros(2, 9))
    lane = scheduler.Lane(lambda: scheduler.Pieces(iter([piece, piece]), 2))
    for _, blocks in scheduler.Scheduler(torch.device("cpu")).run([lane]):
        assert len(list(blocks)) == 2
    assert 200 <= lane.seconds <= next(ticks)


def test_calls_side_by_side_change_no_result_and_no_setting():
    scene, threads = (
        mix(talker_noise(np.random.default_rng(1), 3, 9 * RATE), toy_scene().filters.numpy()),
        torch.get_num_threads(),
    )
    given = {"sample_rate": RATE, "method": "duet", "chunk_seconds": 2}
    expected = torchsep.separate_in_chunks(scene.mixture, scene.filters, batch_size=1, **given)
    torch.set_num_threads(2)
    try:
        found = torchsep.separate_in_chunks(scene.mixture, scene.filters, **given)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(threads)
    assert gap(found.images, expected.images) < 1e-4
