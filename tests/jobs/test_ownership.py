"""A result belongs to its input, whatever else is separated into its folder."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import torchsep
from tests.pipeline.routes import room
from tests.support import RATE, gap, read_sources, toy_scene, write_room, write_wav

SCENE = toy_scene(length=800)


@pytest.fixture
def batch(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_room(tmp_path / "room.npz", SCENE.filters)
    return lambda source, *more: cli(
        "batch", source, "--filters=room.npz", "--method=duet", "-o", "out", *more
    )


def record(path, gain):
    write_wav(Path(path), gain * SCENE.mixture, format="WAV")


def summary():
    with Path("out/summary.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def gain_in(name):
    """Each recording has its own level, which tells whose result a folder holds."""
    unit = torchsep.separate(SCENE.mixture, SCENE.filters, sample_rate=RATE, method="duet").sources
    return round(float(read_sources(Path("out", name)).norm() / unit.norm()))


def test_names_stay_when_a_folder_goes_or_comes(batch):
    record("in/mon/talk.wav", 1), record("in/tue/talk.wav", 2)
    batch("in")
    shutil.move("in/mon", "gone"), record("in/fri/talk.wav", 3)
    assert "1 done, 1 kept from before, 0 failed" in batch("in", "--overwrite")[1]
    expected = {"mon/talk": 1, "tue/talk": 2, "fri/talk": 3}
    assert {row["name"]: gain_in(row["name"]) for row in summary()} == expected


@pytest.mark.parametrize("seed", range(1, 7))
def test_any_sequence_of_batches_keeps_and_lists_every_result(batch, seed):
    rng, files, results = np.random.default_rng(seed), {}, {}
    places = [f"in/{a}{b}" for a in ("", "a/", "b/", "a/c/") for b in ("x.wav", "X.wave", "y.wav")]
    for gain in range(1, 13):
        for _ in range(2):
            path, action = str(rng.choice(places)), rng.random()
            if path not in files and action < 0.3 and files:
                Path(path).parent.mkdir(parents=True, exist_ok=True)
                files[path] = files.pop(old := str(rng.choice(sorted(files))))
                shutil.move(old, path)
            elif path not in files:
                record(path, files.setdefault(path, gain + 20 * len(files)))
            elif action < 0.6 and len(files) > 1:
                del files[path]
                Path(path).unlink()
        folder = str(Path(rng.choice(sorted(files))).parent) if rng.random() < 0.5 else "in"
        chosen = [str(x) for x in rng.permutation(sorted(files)) if x.startswith(f"{folder}/")]
        Path("list.csv").write_text("\n".join(["mixture", *chosen]))
        assert batch(folder if rng.random() < 0.6 else "list.csv", "--overwrite")[0] == 0
        listed = {x["name"]: (Path(x["mixture"]).resolve(), gain_in(x["name"])) for x in summary()}
        assert listed.keys() == {
            x.parent.relative_to("out").as_posix() for x in Path("out").rglob("result.json")
        }
        assert {(Path(x).resolve(), files[x]) for x in chosen} <= set(listed.values())
        for name, (path, level) in results.items():  # only its own input may replace a result
            assert listed[name][1] == level or listed[name][0] == path
        for name, (path, _) in listed.items():
            assert json.loads(Path("out", name, "result.json").read_text())["input"]["mixture"] == [
                str(path)
            ]
        results = listed


def test_a_corpus_that_has_moved_is_resumed(batch):
    record("in/talk.wav", 1)
    batch("in"), shutil.move("in", "there")
    assert "1 kept" in batch("there")[1]
    assert "1 done" in batch("there", "--set=window_ms=20", "--overwrite")[1]
    assert [row["name"] for row in summary()] == ["talk"]


def test_an_earlier_releases_names_are_recognised(batch):
    record("in/mon/talk.wav", 1), record("in/tue/talk.wav", 2)
    batch("in")
    rows = ["name,mixture,status,detail,warnings"]
    for day, name in (("mon", "talk"), ("tue", "talk-2")):
        path = Path(shutil.move(f"out/{day}/talk", f"out/{name}"), "result.json")
        path.write_text(
            json.dumps({k: x for k, x in json.loads(path.read_text()).items() if k != "input"})
        )
        rows += [f"{name},in/{day}/talk.wav,done,,"]
    Path("out/summary.csv").write_text("\n".join(rows))
    shutil.move("in/mon", "gone")
    assert "0 done, 1 kept" in batch("in")[1]
    assert "1 failed" in batch("in", "--set=window_ms=20")[1]
    assert "1 done" in batch("in", "--set=window_ms=20", "--overwrite")[1]
    found = {row["mixture"]: (row["name"], gain_in(row["name"])) for row in summary()}
    assert found == {"in/mon/talk.wav": ("talk", 1), "in/tue/talk.wav": ("talk-2", 2)}


def test_linked_folders_are_read_once_also_in_a_loop(batch):
    record("in/a/x.wav", 1), record("elsewhere/y.wav", 2)
    for link, target in (
        ("in/0", "in/a"),
        ("in/far", "elsewhere"),
        ("elsewhere/back", "in"),
        ("in/up", "."),
    ):
        Path(link).symlink_to(Path(target).resolve())
    batch("in")
    assert [row["name"] for row in summary()] == ["a/x", "far/y"]


def test_an_ignored_column_is_in_the_summary(batch):
    record("x.wav", 1)
    Path("list.csv").write_text("mixture,speakers\nx.wav,3\n")
    batch("list.csv")
    assert "'speakers', which is ignored" in summary()[0]["warnings"]


def test_overwriting_removes_all_of_ours_and_nothing_of_the_users(cli, batch):
    record("x.wav", 1)
    command = "separate", "x.wav", "--filters=room.npz", "--method=duet", "-o", "out", "--overwrite"
    assert cli(*command, "--plot", "--images")[0] == 0
    listed = json.loads(Path("out/result.json").read_text())["bytes"]
    assert {x.name for x in Path("out").iterdir()} == {*listed, "result.json"}
    for name in ("source_4.wav", "image_7.wav"):
        record(f"out/{name}", 5)
    assert cli(*command)[0] == 0
    expected = {"result.json", "image_7.wav", *(f"source_{n}.wav" for n in (1, 2, 3, 4))}
    assert {x.name for x in Path("out").iterdir()} == expected
    record("out/image_2.wav", 5)
    status, _, error = cli(*command, "--images")
    assert (status, "image_2.wav already exists, and torchsep did not" in error) == (2, True)
    assert gap(torchsep.load("out/image_2.wav")[0], 5 * SCENE.mixture) == 0


def test_the_bare_command_counts_into_a_folder_named_after_the_file(cli, batch):
    for day, count in (("mon", 2), ("tue", 1)):
        path = write_wav(Path(day, "meeting.wav"), room(4, count, 3))
        assert cli("separate", path, "--overwrite")[0] == 0
    first, second = sorted(Path().glob("meeting*"))
    assert (first.name, len(read_sources(first)), len(read_sources(second))) == ("meeting", 2, 1)
    assert "already exists" in cli("separate", path)[2]
