"""Real channels: echoes, loopbacks, processed and windy ones. Each is drawn over some scenes."""

import json

import numpy as np
import pytest
import torch
from scipy.signal import butter, fftconvolve, sosfilt

import torchsep
from tests.pipeline import faults
from tests.pipeline.faults import RATE, draw
from tests.support import read_sources, snr, voices, write_wav
from torchsep.frontend import roles
from torchsep.frontend.roles import Verdict
from torchsep.metrics import evaluate
from torchsep.simulation.instruments import play
from torchsep.simulation.rooms import responses

pytestmark = pytest.mark.filterwarnings("ignore::torchsep.SeparationWarning")
LENGTH = 8 * RATE


def separate(mixture, n_sources=2, **options):
    given = {"sample_rate": RATE, "n_sources": n_sources, "denoise": True}
    return torchsep.separate(np.float32(mixture), **given | options)


def sdrs(images, out):
    """Of (talker, channel, time) images, at the channel that the sources were taken at."""
    return evaluate(images[:, int(out.ref_mics[0])], out.sources[: len(images)], permute=True).sdr


def verdict(mixture):
    x = torch.tensor(mixture / mixture.std()).float()[None]
    return roles.judge(x, torch.ones_like(x[:, :1]), RATE)[0]


def call(data, seed, echo_db, seconds=8):
    """A laptop's microphone and its system audio, which is digital silence for the first 3 s."""
    room = draw(
        data,
        seed,
        seconds=seconds,
        change=lambda x: x * [[1], [0]] + x * [[0], [1]] * (np.arange(x.shape[1]) > 3 * RATE),
    )
    echo = faults.late(room.images[1, 0], int(room.rng.integers(1600))) * 10 ** (echo_db / 20)
    return np.stack([room.images[0, 0] + echo + room.hiss[0], room.dry[1]]), room.images[0, 0]


def with_loopback(room, n_mics):
    return np.vstack([(room.images[0] + 2 * room.images[1] + room.hiss)[:n_mics], room.dry[1]])


@pytest.mark.parametrize(("seed", "echo_db", "floor"), [(1, -3, 18), (2, -15, 20)])
def test_a_call_loses_its_echo_and_nothing_else(data, cli, tmp_path, seed, echo_db, floor):
    mixture, near = call(data, seed, echo_db)
    path = write_wav(tmp_path / "call.wav", mixture, RATE)
    assert cli("separate", path, "-o", tmp_path / "out")[0] == 0
    local, far = read_sources(tmp_path / "out")
    assert min(snr(near, local), snr(near[: 3 * RATE], local[: 3 * RATE])) > floor
    assert snr(mixture[1], far) > 60
    record = json.loads((tmp_path / "out/result.json").read_text())
    assert record["roles"] == ["microphone", "playback"]


def test_the_images_of_a_call_hold_its_echo_and_its_channels_can_be_named(data):
    mixture, near = call(data, 3, 0)
    out = separate(mixture[::-1].copy(), playback=[0])
    assert snr(near, out.sources[0]) > 18
    assert snr(mixture[::-1].copy(), out.images.sum(0)) > 60
    assert separate(mixture, playback=[]).roles.tolist() == [0, 0]
    with pytest.raises(torchsep.InputError, match=r"playback names \[2\]"):
        separate(mixture, playback=[2])


@pytest.mark.parametrize("n_mics", [1, 2, 4])
def test_an_arrays_loopback_is_cancelled_and_is_no_source(data, n_mics):
    room = draw(data, 10 + n_mics, 4)
    out = separate(with_loopback(room, n_mics), 1)
    assert out.roles.tolist() == [0] * n_mics + [1]
    assert sdrs(room.images[:1], out) > 15


@pytest.mark.parametrize(("n_mics", "playback"), [(1, None), (1, [1]), (2, None)])
def test_a_stream_cancels_it_too(data, n_mics, playback):
    room, count, settled = draw(data, 20, 4), 2 if n_mics == 1 else 1, slice(4 * RATE, None)
    stream = torchsep.Stream(n_mics + 1, count, RATE, playback=playback)
    mixture = np.float32(with_loopback(room, n_mics))
    found = torch.cat([stream(mixture), stream.flush()], -1)[:, stream.latency :]
    assert evaluate(room.images[0, 0, settled], found[0, settled]).sdr > 15
    assert count == 1 or snr(room.dry[1, settled], found[1, settled]) > 60


@pytest.mark.parametrize("n_mics", [1, 2])
def test_so_does_a_long_recording(data, n_mics):
    room = draw(data, 30, 4, seconds=12)
    given = {"sample_rate": RATE, "chunk_seconds": 8, "config": {"survey_after": 10}}
    out = torchsep.separate_in_chunks(np.float32(with_loopback(room, n_mics)), **given)
    assert (out.roles.tolist(), len(out.sources)) == ([0] * n_mics + [1], 3 - n_mics)
    assert evaluate(room.images[0, 0], out.sources[0]).sdr > 15


def _unheard(room, data):
    return np.vstack([room.mixture, voices(data, 1, 8, RATE, 105)]), [2]


def _processed(room, data):
    return np.vstack([faults.processed(room.mixture), room.mixture]), [0]


def _slipped(room, data):
    first = 2 * int(room.rng.integers(2))
    mixture, at = room.mixture, int(room.rng.integers(3 * RATE, 5 * RATE))
    mixture[first : first + 2] = faults.with_dropped_buffer(mixture[first : first + 2], at, 320)
    return mixture, [first, first + 1]


@pytest.mark.parametrize(("fault", "n_mics"), [(_unheard, 2), (_processed, 4), (_slipped, 4)])
def test_a_bad_channel_beside_good_ones_costs_nothing(data, fault, n_mics):
    for seed in range(1, 7):
        mixture, bad = fault(draw(data, seed, n_mics), data)
        assert sorted(dict(verdict(mixture).unusable)) == bad
    good = [n for n in range(len(mixture)) if n not in bad]
    found = separate(mixture)
    assert snr(separate(mixture[good]).sources, found.sources) > 30
    assert found.roles.tolist() == [2 * (n in bad) for n in range(len(mixture))]


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_timecode_leaves_the_voice_as_it_is_alone(data, order):
    room = draw(data, 4 + order[0], n_talkers=1)
    mixture = np.stack([room.mixture[0], faults.timecode(LENGTH, room.rng)])[order]
    for count in (1, None):
        alone = separate(room.mixture[:1], count).sources
        assert snr(alone, separate(mixture, count).sources) > 40
    assert snr(room.images[0, 0], alone[0]) > 20


def _wind(room):
    return room.mixture + np.outer([0.16, 0], faults.wind(LENGTH, room.rng))


def _settling_offset(room):
    return room.mixture + room.rng.choice([0.05, 0.3]) * np.exp(-np.arange(LENGTH) / RATE)


def _gain_control(room):
    mixture, channel = room.mixture, room.rng.integers(2)
    mixture[channel] = faults.with_gain_control(mixture[channel], room.rng.uniform(0.05, 0.5))
    return mixture


@pytest.mark.parametrize("seed", [2, 4])
@pytest.mark.parametrize(
    ("fault", "floor"), [(_wind, 12), (_settling_offset, 20), (_gain_control, 15)]
)
def test_a_pair_is_mended(data, fault, floor, seed):
    room = draw(data, seed)
    assert sdrs(room.images, separate(fault(room))).min() > floor


def _clipped(room):
    return faults.clipped(room.mixture, 0.02)


def _slip_in_a_pair(room):
    return np.vstack([room.mixture[:1], faults.with_dropped_buffer(room.mixture[1:], 61000, 320)])


@pytest.mark.parametrize(("fault", "seed"), [(_clipped, 5), (_slip_in_a_pair, 6)])
def test_clipping_or_a_dropped_buffer_costs_under_3_db(data, fault, seed):
    room = draw(data, seed)
    clean, found = (sdrs(room.images, separate(x)) for x in (room.mixture, fault(room)))
    assert (clean - found).max() < 3


def test_a_long_pair_is_put_back_in_step(data):
    room = draw(data, 7, seconds=12)
    given = {"sample_rate": RATE, "n_sources": 2, "denoise": True, "config": {"survey_after": 10}}
    clean, found = (torchsep.separate(x, **given) for x in (room.mixture, _slip_in_a_pair(room)))
    assert (sdrs(room.images, clean) - sdrs(room.images, found)).max() < 3


def test_a_late_recorder_erases_nobody(data):
    room = draw(data, 8, n_talkers=1)
    mixture = room.mixture * (np.arange(LENGTH) >= np.array([[2 * RATE], [0]]))
    out = separate(mixture, 1)
    assert snr(room.images[0, 1, : 2 * RATE], out.sources[0, : 2 * RATE]) > 15


def test_the_dialogue_of_a_surround_mix_comes_from_its_centre(data):
    rng, (voice,) = np.random.default_rng(4), voices(data, 1, 8, RATE, 30)
    a, b, c = (
        0.035 * x / x.std()
        for x in (play(n, LENGTH, RATE, rng) for n in ("guitar", "strings", "drums"))
    )
    tails = 0.03 * rng.standard_normal((2, 6000)) * np.exp(-np.arange(6000) / 900)
    back = fftconvolve(tails, (a + c + 0.3 * voice)[None], axes=-1)[:, :LENGTH]
    front = [a + b / 2 + 0.2 * voice, a / 2 + b + c + 0.2 * voice, voice + 0.4 * (a + b + c)]
    mixture = np.vstack([front, sosfilt(butter(4, 120, fs=RATE, output="sos"), a + c), back])
    assert evaluate(voice, separate(mixture, 1).sources[0]).sdr > 18


@pytest.mark.parametrize("seed", range(1, 13))
def test_microphones_at_a_mouth_or_far_apart_are_all_kept_as_they_are(data, seed):
    rng = np.random.default_rng(seed)
    size, count = rng.uniform([5, 4, 2.5], [8, 7, 3]), seed % 3 + 1
    seats, mics = (rng.uniform(0.7, size - 0.7, (n, 3)) for n in (count, rng.integers(2, 5)))
    mics[0] = seats[0] + [0.1, 0.05, -0.15] if seed % 2 else mics[0]
    filters = responses(size, rng.uniform(0.2, 0.5), mics, seats, RATE, 30)
    mixture = fftconvolve(filters, voices(data, count, 8, RATE, 3 * seed)[None], axes=-1).sum(1)
    mixture += 0.01 * mixture.std(1, keepdims=True) * rng.standard_normal(mixture.shape)
    assert verdict(mixture[:, :LENGTH]) == Verdict(len(mics))


def test_a_pair_with_a_long_gap_is_no_panned_mix_and_loses_little_beside_it(data):
    room, both = draw(data, 9), slice(3 * RATE, None)
    gapped = separate(room.mixture * (np.arange(LENGTH) >= np.array([[0], [3 * RATE]]))).sources
    scores = [
        evaluate(room.images[:, 0, both], x, permute=True).sdr.mean()
        for x in (gapped[:, both], separate(room.mixture[:, both]).sources)
    ]
    assert scores[0] > scores[1] - 2
