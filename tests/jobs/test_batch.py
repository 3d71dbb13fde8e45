import csv
import errno
import json
import os
import random
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from filelock import FileLock

import torchsep
from tests.files.encoding import encode
from tests.support import RATE, gap, read_sources, torchrun, toy_scene, write_room, write_wav

SCENE = toy_scene()


@pytest.fixture
def job(tmp_path):
    """Writes recordings of several lengths, and returns the command line that separates them."""

    def make(count=5):
        for n in range(count):
            path = tmp_path / "in" / f"{n}.wav"
            if not path.exists():  # a float WAV holds the time it was written, so a copy differs
                write_wav(path, SCENE.mixture[:, n : 2400 - 700 * (n % 2)])
        room = write_room(tmp_path / "room.npz", SCENE.filters)
        return (
            "batch",
            tmp_path / "in",
            "--filters",
            room,
            "--method=duet",
            "--out",
            tmp_path / "out",
        )

    return make


def summary(tmp_path):
    with (tmp_path / "out/summary.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def statuses(tmp_path):
    return [row["status"] for row in summary(tmp_path)]


def check_against_separate(tmp_path):
    layer = torchsep.Duet(sample_rate=RATE)
    for path in (tmp_path / "in").iterdir():
        folder = tmp_path / "out" / path.stem
        assert (
            gap(read_sources(folder), layer(torchsep.load(path)[0], SCENE.filters).sources) < 1e-4
        )
        assert len(list(folder.iterdir())) == 4


def test_each_result_is_that_of_the_file_alone_and_a_rerun_keeps_it(cli, tmp_path, job):
    command = job()
    assert cli(*command)[0] == 0
    check_against_separate(tmp_path)
    (tmp_path / "out/1/source_2.wav").unlink()
    (tmp_path / "out/2/source_1.wav").write_bytes(b"RIFF")
    assert cli(*command)[0] == 0
    assert statuses(tmp_path) == ["kept", "done", "done", "kept", "kept"]
    check_against_separate(tmp_path)


def test_changes_are_not_mistaken_for_done_work(cli, tmp_path, job):
    command, path = job(2), tmp_path / "in/0.wav"
    cli(*command)
    before, stamp = read_sources(tmp_path / "out/0"), path.stat()
    write_wav(path, 2 * SCENE.mixture)
    os.utime(path, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    status, out, _ = cli(*command)
    assert (status, statuses(tmp_path), "--overwrite" in out) == (1, ["failed", "kept"], True)
    assert torch.equal(read_sources(tmp_path / "out/0"), before)
    cli(*command, "--overwrite")
    assert statuses(tmp_path) == ["done", "kept"]
    assert gap(read_sources(tmp_path / "out/0"), 2 * before) < 1e-4
    cli(*command, "--overwrite", "--set", "window_ms=20")
    assert statuses(tmp_path) == ["done", "done"]
    write_room(tmp_path / "room.npz", -SCENE.filters)
    cli(*command, "--set", "window_ms=20")
    assert statuses(tmp_path) == ["failed", "failed"]


def test_bad_items_and_names_never_stop_the_rest(cli, tmp_path):
    for name in ("a/x.wav", "b/X.wav", "out/held/source_1.wav"):
        write_wav(tmp_path / name, SCENE.mixture)
    write_wav(tmp_path / "nan.wav", np.full((2, 99), np.nan))
    write_wav(tmp_path / "mono.wav", SCENE.mixture[:1])
    write_room(tmp_path / "room.npz", SCENE.filters)
    (tmp_path / "cut.wav").write_bytes((tmp_path / "a/x.wav").read_bytes()[:999])
    (tmp_path / "out/link").symlink_to(tmp_path / "a")
    rows = {
        "a/x.wav,room.npz,,": "",
        "b\\X.wav,,2,": "",
        "out/held/source_1.wav,room.npz,,=1+1": "",
        "a/x.wav,room.npz,,held": "is an input",
        "absent.wav,,,": "does not exist",
        "nan.wav,room.npz,,": "NaN",
        "cut.wav,room.npz,,": "truncated",
        "mono.wav,room.npz,,": "has 1 channel, but the filters",
        "a/x.wav,,many,": "sources is 'many'",
        "a/x.wav,,,../up": "not a folder inside",
        f"a/x.wav,,,{tmp_path}/absolute": "not a folder inside",
        "a/x.wav,,,link/deep": "not a folder inside",
    }
    (tmp_path / "list.csv").write_text("\n".join(["mixture,filters,sources,name", *rows]))
    status, out, _ = cli("batch", tmp_path / "list.csv", "--out", tmp_path / "out", "--overwrite")
    assert status == 1
    for row, cause in zip(summary(tmp_path), rows.values(), strict=True):
        assert (row["status"], cause in row["detail"]) == ("failed" if cause else "done", True)
    assert "absent" in out
    first, *others = (row["name"] for row in summary(tmp_path)[:3])
    assert (first.startswith("a/x-"), others) == (True, ["b/X", "'=1+1"])  # two rows have a/x.wav
    assert [len(read_sources(tmp_path / "out" / name)) for name in (first, "b/X")] == [3, 2]
    assert not any((tmp_path / name).exists() for name in ("up", "absolute", "a/deep"))


def test_results_inside_the_input_folder_are_not_taken_as_input(cli, tmp_path, job):
    command = *job(2)[:-1], tmp_path / "in/out"
    cli(*command)
    assert "0 done, 2 kept from before, 0 failed" in cli(*command)[1]


def test_the_batch_is_halved_when_memory_runs_out(cli, tmp_path, job, monkeypatch):
    sizes, forward = [], torchsep.Duet.forward

    def limited(self, mixture, *arguments, **options):
        sizes.append(len(mixture))
        if mixture.ndim == 3 and len(mixture) > 2:
            raise torch.OutOfMemoryError
        return forward(self, mixture, *arguments, **options)

    monkeypatch.setattr(torchsep.Duet, "forward", limited)
    assert cli(*job(12), "--batch-size=4")[0] == 0
    assert sorted(sizes) == [2] * 6 + [4] * 2  # once for each of the two lengths
    check_against_separate(tmp_path)


def test_a_full_disk_loses_nothing(cli, tmp_path, job, monkeypatch):
    command, room_left = job(), iter(range(7))

    def sync(_):
        if next(room_left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", sync)
        status, out, _ = cli(*command)
    assert (status, "No space left" in out) == (1, True)
    assert not list(tmp_path.rglob("*.partial"))
    assert cli(*command)[0] == 0
    check_against_separate(tmp_path)


def test_real_kills_at_random_moments(cli, tmp_path, job):
    command, rng, finished = job(150), random.Random(1), {}

    def records():
        return {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/*/result.json")}

    for stop in (signal.SIGKILL, signal.SIGINT, signal.SIGKILL):
        process = subprocess.Popen(
            [sys.executable, "-m", "torchsep", *map(str, command), "--batch-size=2"],
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        while len(records()) <= len(finished) and process.poll() is None:
            time.sleep(0.002)
        time.sleep(rng.uniform(0, 0.05))
        process.send_signal(stop)
        assert process.wait(60) in (-stop, 130)
        assert records().items() >= finished.items()
        finished = records()
        assert all(len(read_sources(path.parent)) == 3 for path in finished)
    assert cli(*command)[0] == 0
    assert statuses(tmp_path).count("kept") == len(finished) < 150
    for marker in tmp_path.glob("out/*/.unfinished"):  # killed after its last real step
        marker.unlink()
    check_against_separate(tmp_path)


def test_two_processes_share_the_work_and_any_number_resumes(cli, tmp_path, job):
    cli(*job(2))
    command = job(7)
    (tmp_path / "in/bad.wav").write_bytes(b"x")
    finished = torchrun(2, "-m", "torchsep", *command)
    assert finished.returncode != 0
    assert finished.stdout.count("5 done, 2 kept from before, 1 failed") == 1, finished.stderr
    assert statuses(tmp_path) == ["kept"] * 2 + ["done"] * 5 + ["failed"]
    (tmp_path / "in/bad.wav").unlink()
    assert "0 done, 7 kept" in cli(*command)[1]
    check_against_separate(tmp_path)


def test_a_second_command_is_kept_out(cli, tmp_path, job):
    (tmp_path / "out").mkdir()
    with FileLock(tmp_path / "out/.lock"):
        status, _, error = cli(*job(1))
    assert (status, "another batch" in error) == (2, True)


def test_estimated_counts_differ_within_a_group(cli, tmp_path):
    for name, pans in (("one", [0.4]), ("two", [0.2, 1.2])):
        write_wav(
            tmp_path / f"in/{name}.wav",
            np.array([np.cos(pans), np.sin(pans)]) @ SCENE.sources[: len(pans)].numpy(),
        )
    assert (
        cli(
            "batch",
            tmp_path / "in",
            "--method=stereo-mp",
            "--batch-size=2",
            "--out",
            tmp_path / "out",
        )[0]
        == 0
    )
    records = [
        json.loads((tmp_path / f"out/{name}/result.json").read_text()) for name in ("one", "two")
    ]
    assert [(r["n_sources"], len(r["pans"])) for r in records] == [(1, 1), (2, 2)]
    assert "nothing spatial" in summary(tmp_path)[0]["detail"]


def test_a_folder_of_phone_files_with_warnings_and_a_count_of_what_was_skipped(cli, tmp_path):
    (tmp_path / "in").mkdir()
    for name, codec in (("a.m4a", "aac"), ("b.caf", "pcm_s16be"), ("c.webm", "libopus")):
        audio = SCENE.mixture.numpy() * np.float32([[name != "b.caf"], [1]])
        encode(tmp_path / "in" / name, audio, RATE, codec)
    (tmp_path / "in/notes.txt").touch()
    command = "batch", tmp_path / "in", "--method=auxiva", "--format=flac", "-o", tmp_path / "out"
    assert "3 done, 0 kept from before, 0 failed, 1 skipped" in cli(*command)[1]
    assert "0 done, 3 kept" in cli(*command)[1]
    assert ["channel 0 is dead" in row["warnings"] for row in summary(tmp_path)] == [
        False,
        True,
        False,
    ]
