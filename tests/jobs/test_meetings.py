"""Counting, following turns, and what the commands write of both."""

import csv
import json
from functools import cache
from html.parser import HTMLParser

import numpy as np
import pytest
import simpleder
import torch

import torchsep
from tests.support import (
    RATE,
    best_snr,
    gap,
    plane_waves,
    read_sources,
    snr,
    talker_noise,
    write_wav,
)
from torchsep import InputError, SeparationWarning, Turns
from torchsep.frontend import vad
from torchsep.jobs.chunks import plan_chunks
from torchsep.pipeline import Config

SHORT = (("ann", 0.2, 2.2), ("bob", 2.0, 4.0), ("cy", 4.3, 6.5), ("ann", 6.4, 7.8))
# The third person first speaks near the end, and for two chunks nobody does.
LONG = (*((("ann", "bob")[n % 2], 2.5 * n, 2.5 * n + 2.6) for n in range(9)), ("cy", 36.5, 39.5))


@cache
def meeting(turns, seconds):
    guide, rng = Turns.of(turns), np.random.default_rng(1)
    voices = talker_noise(rng, 3, seconds * RATE) + 0.15 * rng.standard_normal((3, seconds * RATE))
    gates = np.zeros_like(voices)
    gates[: len(guide.speakers)] = guide.activity(100 * seconds).repeat_interleave(RATE // 100, 1)
    return plane_waves(voices * gates, np.array([0.3, 2.0, 4.2]), hiss=0.03)[0]


def rttm(path, turns, recording="x"):
    rows = (
        f"SPEAKER {recording} 1 {a} {b - a:.3f} <NA> <NA> {who} <NA> <NA>\n" for who, a, b in turns
    )
    path.write_text("".join(rows), "utf-8")
    return path


def error_rate(truth, found):
    return simpleder.DER([(w, float(a), float(b)) for w, a, b in truth], [tuple(x) for x in found])


def test_each_item_is_counted_on_its_own_and_noise_alone_gives_none():
    scenes = meeting(SHORT, 8), meeting(SHORT[:1], 8)
    mixtures = torch.stack([scenes[0].mixture, torch.randn(4, 8 * RATE), scenes[1].mixture])
    with pytest.warns(SeparationWarning, match="no source was found"):
        out = torchsep.separate(mixtures, n_sources="auto", sample_rate=RATE)
    assert (out.counts.tolist(), out.activity.shape) == ([3, 0, 1], (3, 3, 800))
    assert snr(scenes[0].images, out.images[0]) > 18
    assert not (out.images[1].any())
    assert not (out.images[2, 1:].any())
    assert not (out.activity[2, 1:].any())
    assert gap(out.images.sum(1) + out.noise, mixtures) < 1e-5
    assert error_rate(SHORT, Turns.from_activity(out.activity[0], "abc")) < 0.1
    alone = torchsep.separate(mixtures[2], n_sources="auto", sample_rate=RATE)
    assert gap(out.sources[2, :1], alone.sources) < 1e-3


@pytest.mark.parametrize("mics", [[0, 1, 2, 3], [0, 1]])
def test_tracks_follow_the_order_of_the_turns_and_are_silent_between_them(mics):
    scene, turns = meeting(SHORT, 8), [("never", 50, 60), *reversed(SHORT)]
    out = torchsep.separate(scene.mixture[mics], turns=turns, sample_rate=RATE)
    assert (int(out.counts), len(out.sources)) == (4, 4)
    assert snr(scene.images[:, mics], out.images[:3]) > 14
    assert not (out.sources[3].any())
    assert not (out.sources[1, 5 * RATE :].any())


def test_a_batch_takes_the_turns_of_each_item():
    one, other = meeting(SHORT, 8), meeting(SHORT[:2], 8)
    turns = [Turns.of(SHORT), Turns.of(SHORT[:2])]
    out = torchsep.separate(
        torch.stack([one.mixture, other.mixture]), turns=turns, sample_rate=RATE
    )
    assert out.counts.tolist() == [3, 2]
    assert (
        gap(
            out.sources[1, :2],
            torchsep.separate(other.mixture, turns=turns[1], sample_rate=RATE).sources,
        )
        < 1e-3
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"turns": SHORT, "n_sources": 2}, "is 2 but the turns have 3"),
        ({"turns": SHORT, "method": "ilrma"}, "only auto"),
        ({"turns": "a.rttm"}, "load_turns"),
        ({"turns": []}, "is empty"),
        ({"turns": [("a", 2, 1)]}, "from 2.0 to 1.0"),
        ({"turns": [Turns.of(SHORT)] * 2}, "the batch has 1"),
        ({"n_sources": "auto", "method": "ilrma"}, "cannot count"),
    ],
)
def test_bad_requests_are_named(options, message):
    with pytest.raises(InputError, match=message):
        torchsep.separate(torch.randn(2, 999), sample_rate=RATE, **options)


def test_a_latecomer_gets_a_track_and_nobody_changes_theirs(cli, tmp_path):
    scene = meeting(LONG, 40)
    command = "separate", write_wav(tmp_path / "my talk.wav", scene.mixture), "--chunk-seconds=7"
    assert cli(*command, "--sources", "auto", "-o", tmp_path / "a")[0] == 0
    found = torchsep.load_turns(tmp_path / "a/turns.rttm", "my talk.wav")
    assert error_rate(LONG, found) < 0.1
    assert found.speakers == ("speaker1", "speaker2", "speaker3")
    assert cli(*command, "--turns", tmp_path / "a/turns.rttm", "-o", tmp_path / "b")[0] == 0
    for folder in (tmp_path / "a", tmp_path / "b"):
        sources = read_sources(folder)
        assert snr(scene.images[:, 0], sources) > 18
        assert not (sources[2, : 35 * RATE].any())
        assert not (sources[:2, 24 * RATE :].any())
        assert (
            gap(sources.sum(0) + torchsep.load(folder / "noise.wav")[0][0], scene.mixture[0]) < 1e-5
        )


def test_so_does_one_whose_number_was_stated():
    scene = meeting(LONG, 40)
    out = torchsep.separate_in_chunks(
        scene.mixture, sample_rate=RATE, n_sources=3, chunk_seconds=20, denoise=True
    )
    assert best_snr(scene.images, out.images) > 15


@pytest.mark.parametrize("seconds", [3, 9])
def test_noise_alone_writes_no_source_and_says_so(cli, tmp_path, seconds):
    path = write_wav(tmp_path / "x.wav", torch.randn(3, seconds * RATE))
    status, _, error = cli(
        "separate", path, "--sources=auto", "--chunk-seconds=4", "--plot", "-o", tmp_path / "o"
    )
    record = json.loads((tmp_path / "o/result.json").read_text())
    assert (status, record["n_sources"], record["files"]) == (0, 0, ["noise.wav"])
    assert "no source was found" in error
    assert "no source was found" in record["warnings"][0]


def test_a_meetings_chunk_does_not_grow_with_it():
    method = torchsep.Auto(sample_rate=16000, n_sources="auto")
    sizes = [plan_chunks(method, 7, minutes * 960_000, None, None).size for minutes in (20, 600)]
    assert max(sizes) < 1.1 * min(sizes) < 60 * 16000


def test_what_leaks_into_a_silent_talkers_track_is_no_turn():
    truth = Turns.of(SHORT).activity(800)[None]
    voices = truth.repeat_interleave(80, -1) * torch.randn(*truth.shape[:2], 64000)
    images = (voices + 0.06 * voices.sum(1, keepdim=True)).unsqueeze(2)
    found = vad.of_signals(images, 8000, Config(longest_pause=0.1), images.sum(1))
    assert (found != truth).float().mean() < 0.03


def test_a_track_far_below_the_noise_floor_has_turns_only_if_its_source_is_certain():
    loud, faint = torch.randn(2, 1, 1, 1, 32000).unbind()
    images = torch.cat([loud, 0.05 * faint], 1)
    doubtful, certain = (
        vad.of_signals(images, 8000, Config(), images.sum(1), x).mean(-1) for x in (False, True)
    )
    assert doubtful[0].tolist() == pytest.approx([1, 0], abs=0.02)
    assert certain[0].tolist() == pytest.approx([1, 1], abs=0.02)


def test_a_turn_ends_before_its_reverberation_does():
    seconds = torch.arange(48000) / 8000
    envelope = 10 ** (-3 * (seconds - 1).clamp_min(0) / 0.6)  # an RT60 of 0.6 s, from 1 s on
    found = vad.of_signals((envelope * torch.randn(48000)).view(1, 1, 1, -1), 8000, Config())
    ((_, start, end),) = Turns.from_activity(found[0], "a")
    assert start < 0.05
    assert 1 <= end < 1.23


@pytest.mark.parametrize("method", ["auto", "gss"])
@pytest.mark.parametrize("seconds", [1, 45])
def test_an_empty_rttm_gives_no_sources_at_any_length(cli, tmp_path, method, seconds):
    path = write_wav(tmp_path / "x.wav", 0.1 * torch.randn(2, 8000 * seconds), 8000)
    (turns := tmp_path / "x.rttm").write_text("")
    given = "--turns", turns, "--method", method, "-o", tmp_path / "o"
    status, out, said = cli("separate", path, *given)
    assert (status, "has no turns" in said, "Wrote 0 sources" in out) == (0, True, True)
    assert gap(torchsep.load(tmp_path / "o/noise.wav")[0][0], torchsep.load(path)[0][0]) < 1e-6


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_names_stay_text_and_the_page_needs_only_its_folder(cli, tmp_path):
    names = {"ann": '<script>alert("x")</script>', "bob": "../../$x^$", "cy": "声"}
    turns = rttm(tmp_path / "t.rttm", [(names[who], a, b) for who, a, b in SHORT])
    path, out = write_wav(tmp_path / "x.wav", meeting(SHORT, 8).mixture), tmp_path / "deep/er/out"
    assert cli("separate", path, "--turns", turns, "--dereverb", "--plot", "-o", out)[::2] == (
        0,
        "",
    )
    assert json.loads((out / "result.json").read_text())["speakers"] == list(names.values())
    assert {file.parent for file in (tmp_path / "deep").rglob("*") if file.is_file()} == {out}
    page = Page((out / "listen.html").read_text("utf-8"))
    assert all(name in page.text for name in names.values())
    assert [tag for tag, _ in page.tags].count("script") == 1  # the player
    players, pictures = (
        [x["src"] for tag, x in page.tags if tag == kind] for kind in ("audio", "img")
    )
    assert [(out / name).is_file() for name in players] == [True] * 5
    assert [source[:10] for source in pictures] == ["data:image"] * 5


def test_a_manifest_gives_each_row_its_turns_or_counts_it(cli, tmp_path):
    for name, turns in (("x", SHORT), ("y", SHORT[:2])):
        write_wav(tmp_path / f"{name}.wav", meeting(turns, 8).mixture)
    both = (
        rttm(tmp_path / "t.rttm", SHORT).read_text()
        + rttm(tmp_path / "t.rttm", SHORT[:2], "y").read_text()
    )
    (tmp_path / "t.rttm").write_text(both)
    (tmp_path / "m.csv").write_text(
        "mixture,turns,sources\nx.wav,t.rttm,\ny.wav,t.rttm,\nx.wav,,auto\ny.wav,,Auto\n"
    )
    command = "batch", tmp_path / "m.csv", "-o", tmp_path / "out", "--batch-size=2"
    assert "4 done" in cli(*command)[1]
    with (tmp_path / "out/summary.csv").open() as file:
        names = [row["name"] for row in csv.DictReader(file)]
    for name, count in zip(names, (3, 2, 3, 2), strict=True):
        found = read_sources(tmp_path / "out" / name)
        assert len(found) == count
        assert snr(meeting(SHORT if count == 3 else SHORT[:2], 8).images[:count, 0], found) > 18
    (tmp_path / "out" / names[2] / "turns.rttm").unlink()
    (tmp_path / "t.rttm").write_text(both.replace("0.2", "0.1"))
    assert "3 done, 1 kept" in cli(*command, "--overwrite")[1]


@pytest.mark.filterwarnings("error")
def test_one_talker_after_another_is_no_drift_and_digital_silence_is_nobodys():
    mixture = meeting(SHORT[:2], 8).mixture.clone()
    mixture[:, 6 * RATE :] = 0
    out = torchsep.separate(mixture, n_sources="auto", sample_rate=RATE)
    assert int(out.counts) == 2
    assert not out.activity[:, 450:].any()
