"""Picking a person by voice or by direction, and leaving some of the noise."""

import json
from functools import cache

import numpy as np
import pytest
import torch
from scipy.signal import fftconvolve

import torchsep
from tests.support import gap, snr, voices, write_wav
from torchsep import InputError, SeparationWarning
from torchsep.files.positions import read_positions
from torchsep.identity.directions import Array
from torchsep.simulation.rooms import responses

RATE, CENTRE = 16000, np.array([2.4, 2.1, 1.2])
CIRCLE = 0.05 * np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]])
AZIMUTHS = 30, 250
QUICK = {"sample_rate": RATE, "n_sources": 2, "stages": []}


def heard(dry, azimuths, mics=CIRCLE, size=(5, 4.5, 2.7)):
    angles = np.deg2rad(azimuths)
    places = 1.3 * np.stack([np.cos(angles), np.sin(angles), 0.2 + 0 * angles], 1)
    filters = responses(np.array(size), 0.3, CENTRE + mics, CENTRE + places, RATE, 30)
    images = fftconvolve(filters, dry[None], axes=-1)[..., : dry.shape[1]].swapaxes(0, 1)
    return torch.tensor(images / images.std() / 30).float()


@cache
def scene(data):
    """The images of two talkers, and other words of theirs and of a third from another room."""
    dry = voices(data, 3, 9, RATE, 30)
    clips = heard(dry[:, 4 * RATE :], [0, 90, 180], size=(7, 4, 3))[:, 0]
    return heard(dry[:2, : round(2.7 * RATE)], AZIMUTHS), dict(
        zip(("ann", "bo", "cy"), clips, strict=True)
    )


def talker(track, images):
    return int(np.argmax([snr(x[0], track) for x in images]))


def test_each_track_gets_its_person_and_who_is_absent_gets_none(data):
    images, clips = scene(data)
    with pytest.warns(SeparationWarning, match="cy is absent"):
        out = torchsep.separate(images.sum(0), voices=clips, array=CIRCLE, **QUICK)
    order = [talker(x, images) for x in out.sources]
    assert out.speakers == [["ann", "bo"][k] for k in order]
    np.testing.assert_allclose(out.azimuths, [AZIMUTHS[k] for k in order], atol=5)


def test_only_keeps_the_order_of_the_voices_and_pads_a_batch_with_silence(data):
    images, clips = scene(data)
    batch = torch.stack([images.sum(0), images[0]])
    given = {"voices": {"bo": clips["bo"], "ann": clips["ann"]}, "only": True}
    with pytest.warns(SeparationWarning, match="bo is absent"):
        out = torchsep.separate(batch, **given, **QUICK | {"n_sources": "auto"})
    assert (out.speakers, out.counts.tolist()) == ([["bo", "ann"], ["ann", None]], [2, 1])
    assert [talker(x, images) for x in out.sources[0]] == [1, 0]
    assert not out.sources[1, 1].any()
    assert gap(out.images.sum(1) + out.noise, batch) < 1e-5


def test_the_command_writes_just_that_person_under_a_name_that_stays_text(data, cli, tmp_path):
    (images, clips), name, out = scene(data), "../<b>Bo B", tmp_path / "o"
    bo, cy = (write_wav(tmp_path / f"{x}.wav", clips[x][None, ::2], 8000) for x in ("bo", "cy"))
    np.savetxt(tmp_path / "p.csv", CIRCLE, delimiter=",")
    command = "separate", write_wav(tmp_path / "x.wav", images.sum(0), RATE), "--set=stages=[]"
    people = "--voice", f"{name}={bo}", "--voice", cy, "--array", tmp_path / "p.csv"
    status, _, error = cli(*command, *people, "--only", "--plot", "-o", out)
    record = json.loads((out / "result.json").read_text())
    assert (status, "cy is absent" in error) == (0, True)
    assert (record["files"], record["speakers"], record["absent"]) == (
        ["_b_Bo_B.wav"],
        [name],
        ["cy"],
    )
    assert talker(torchsep.load(out / "_b_Bo_B.wav")[0][0], images) == 1
    assert torchsep.load_turns(out / "turns.rttm").speakers == ("../<b>Bo_B",)
    page = (out / "listen.html").read_text("utf-8")
    assert f"&lt;b&gt;Bo B, at {record['azimuths'][0]:.0f}°" in page
    assert cli(*command, *people[4:], "--toward=20", "--overwrite", "-o", out)[0] == 0
    assert sorted(x.name for x in out.iterdir()) == ["result.json", "source_1.wav", "turns.rttm"]
    assert talker(torchsep.load(out / "source_1.wav")[0][0], images) == 0


def test_a_batch_names_the_segments_of_a_long_recording_and_leaves_the_voices_alone(
    data, cli, tmp_path
):
    (images, clips), folder = scene(data), tmp_path / "in"
    folder.mkdir()
    write_wav(folder / "x.wav", torch.cat([*images.flip(0)], 1), RATE)
    ann = write_wav(folder / "ann.wav", clips["ann"][None], RATE)
    given = (
        "--voice",
        ann,
        "--segments",
        "--chunk-seconds=3",
        "-o",
        tmp_path / "o",
    )
    assert "1 done, 0 kept from before, 0 failed" in cli("batch", folder, *given)[1]
    record = json.loads((tmp_path / "o/x/result.json").read_text())
    own = [row for row in record["segments"] if row["file"].startswith("x-ann-")]
    assert record["speakers"] == ["speaker1", "ann"]
    assert min(row["start"] for row in own) > 2.5
    assert "1 kept" in cli("batch", folder, *given)[1]
    write_wav(ann, clips["bo"][None], RATE)
    assert "1 failed" in cli("batch", folder, *given)[1]


@pytest.mark.parametrize(
    ("mics", "azimuth", "expected"),
    [
        (CIRCLE, 359, 359),
        (12 * CIRCLE + [0, 0, 0.1], 137, 137),
        (CIRCLE[[0, 2]], 290, 70),
        (CIRCLE[[1, 3]], 60, 120),
    ],
    ids=["circle", "wide", "along x", "along y"],
)
def test_an_azimuth_is_the_true_one_or_for_a_line_its_mirror_image(mics, azimuth, expected):
    rng = np.random.default_rng(1)
    dry = rng.standard_normal((1, RATE)) * np.repeat(rng.random(20) ** 6, RATE // 20)
    array, image = Array(torch.tensor(mics), RATE), heard(dry, [azimuth], mics)
    found = array.azimuths(array.heard(torch.cat([image, 0 * image])))
    assert abs((found[0] - expected + 180) % 360 - 180) < 5
    assert (array.distances(found, azimuth)[0] < 5, found[1].isnan()) == (True, True)


@pytest.mark.parametrize(
    "text",
    [
        "0.05,0,1\n-0.05,0,1\n",
        "\ufeffmic;Z (m);X (m);Y (m)\r\n1;1;0,05;0\r\n2;1;−0,05;0\r\n;;;\r\n",
        "# positions\n5e-2 0 1\n\n-.05  0 1.0 # left\n",
        '"","x","y","z"\n"1",0.05,0,1\n"2",-0.05,0,1',
    ],
)
def test_positions_are_read_as_people_save_them(tmp_path, text):
    (tmp_path / "p").write_text(text, "utf-8")
    assert read_positions(tmp_path / "p") == [[0.05, 0, 1], [-0.05, 0, 1]]


def test_a_spreadsheets_error_is_no_comment(tmp_path):
    (tmp_path / "p").write_text("My array\nx,y,z\n0,0,0\n#DIV/0!,1,0\n1,0,0")
    with pytest.raises(InputError, match="line 4"):
        read_positions(tmp_path / "p")


@pytest.mark.parametrize(
    ("options", "why"),
    [
        ({"only": True}, "give those"),
        ({"toward": 0}, "positions"),
        ({"array": CIRCLE}, "has 2 channels"),
        ({"array": 1000 * CIRCLE[:2]}, "in metres"),
        ({"array": [[0, 0, 0], [0, 0, 1.0]]}, "seen from above"),
        ({"voices": {"a": np.ones(9)}}, "1 to 120 s"),
        ({"voices": {"a": np.zeros(RATE)}}, "is silent"),
    ],
)
def test_a_bad_request_is_named(options, why):
    with pytest.raises(InputError, match=why):
        torchsep.separate(torch.randn(2, RATE), sample_rate=RATE, **options)


@pytest.mark.parametrize("names", [["noise"], ["Ann", "ann"], ["a/b", "a b"]])
def test_names_whose_files_would_clash_are_refused(cli, tmp_path, names):
    path = write_wav(tmp_path / "x.wav", torch.randn(2, RATE))
    status, _, error = cli(
        "separate", path, *(f"--voice={x}={path}" for x in names), "-o", tmp_path
    )
    assert (status, "another file has that name" in error) == (2, True)


@pytest.mark.parametrize("chunk_seconds", [None, 2])
def test_the_noise_is_left_as_far_down_as_was_asked(data, chunk_seconds):
    mixture = scene(data)[0].sum(0) + 0.01 * torch.randn(4, round(2.7 * RATE))
    clean, soft = (
        torchsep.separate_in_chunks(mixture, chunk_seconds=chunk_seconds, **QUICK, **x)
        for x in ({"denoise": True}, {"denoise_limit": 20})
    )
    assert gap(soft.sources, clean.sources + 0.1 * clean.noise[0]) < 1e-5
    assert gap(soft.images.sum(0) + soft.noise, mixture) < 1e-5
