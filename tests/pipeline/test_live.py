"""Talkers who walk, and live streams."""

import io
import subprocess
import sys
import threading
import time
from functools import cache

import numpy as np
import pytest
import soundfile
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import resample_poly

import torchsep
from tests.support import RATE, best_snr, gap, mix, plane_waves, snr, voices
from torchsep import InputError, SeparationWarning, Stream
from torchsep.dsp.correlation import gcc_phat
from torchsep.files import pcm
from torchsep.files.wave_format import Samples
from torchsep.metrics import evaluate
from torchsep.simulation.corpus import Corpus
from torchsep.simulation.noises import impacts
from torchsep.simulation.rooms import responses
from torchsep.simulation.scenes import SceneSpec, build_scenes
from torchsep.simulation.seating import random_seating

ANGLES = np.array([0.3, 2.4, 4.3])


def heard(sources):
    return plane_waves(sources / sources[0].std(), ANGLES[: len(sources)], hiss=0.02)[0]


@cache
def two_voices(data, seconds=6):
    return heard(voices(data, 2, seconds, RATE, first=3))


def streamed(mixture, n_sources=2, rate=RATE):
    stream = Stream(mixture.shape[-2], n_sources, rate)
    return torch.cat([stream(mixture), stream.flush()], -1)[..., stream.latency :]


@cache
def walk(data, seconds=10):
    """One talker walks half way round the array, past another who sits."""
    one, other = voices(data, 2, seconds, RATE, first=3)
    steps = np.linspace(0, 15, seconds * RATE)
    parts = (
        plane_waves((one * (1 - abs(steps - k)).clip(0))[None], np.array([0.2 * k]), hiss=0)[0]
        for k in range(16)
    )
    seated = plane_waves(other[None], np.array([1.3]), hiss=0.002)[0]
    walker = sum(part.images[0] for part in parts)
    return walker + seated.mixture, torch.stack([walker[0], seated.images[0, 0]])


def test_a_walker_is_followed_past_another_talker(data):
    mixture, images = walk(data)
    found = torchsep.separate(mixture, sample_rate=RATE, n_sources=2, denoise=True)
    assert best_snr(images, found.sources) > 8


def test_a_generated_walker_turns_as_fast_as_asked():
    spec = SceneSpec(1, 4, ["drums"], RATE, 4, "array", 0, 0.3, 1, layout="circle", walk=0.3)
    image = torch.tensor(build_scenes(spec, 1, 1).images[0, 0])
    ends = (image[:, k * RATE : (k + 1) * RATE] for k in (0, 3))
    lags = [
        gcc_phat(x.narrow(0, 0, 2), x.narrow(0, 2, 2), 9).argmax(-1).numpy() - 9.0 for x in ends
    ]
    turn = np.angle(complex(*lags[1]) / complex(*lags[0]))
    assert 0.9 / 1.35 - 0.2 < turn < 0.9 / 0.65 + 0.2  # 0.9 m, at a radius within a third of 1 m


@pytest.mark.parametrize(
    ("mic", "start", "end", "hiss"), [(0, 0, 6, 0), (0, 2.03, 6, 1e-3), (2, 2.03, 6, 0)]
)
def test_a_stream_outlives_a_microphone_with_one_warning(data, mic, start, end, hiss):
    scene, first = two_voices(data), int(max(start, 2) * RATE)
    mixture, dead = scene.mixture.clone(), slice(int(start * RATE), end * RATE)
    mixture[mic, dead] = hiss * mixture.std() * torch.randn_like(mixture[mic, dead])
    with pytest.warns(SeparationWarning, match=f"microphone {mic} is dead") as caught:
        found = streamed(mixture)
    assert len(caught) == 1
    images = scene.images[:, 1 if mic == 0 else 0]
    for part, floor in ((slice(first, first + RATE), 3), (slice(first, None), 8)):
        assert best_snr(images[:, part], found[:, part]) > floor


def test_the_reference_is_taken_back_when_it_comes_back(data):
    scene, late = two_voices(data, 9), slice(7 * RATE, None)
    mixture = scene.mixture.clone()
    mixture[0, 2 * RATE : 3 * RATE] = 0
    with pytest.warns(SeparationWarning, match="microphone 1 stands in"):
        found, unharmed = streamed(torch.stack([mixture, scene.mixture]))
    assert snr(unharmed[:, late], found[:, late]) > 10
    assert best_snr(scene.images[:, 0, late], unharmed[:, late]) > 10


@pytest.mark.parametrize(("rate", "mics"), [(8000, [0, 1]), (44100, [0, 1, 2, 3] * 3)])
def test_a_stream_separates_at_any_rate_and_passes_sound_at_once(data, rate, mics):
    scene = two_voices(data)
    mixture, images = (
        torch.tensor(resample_poly(x, rate, RATE, axis=-1))
        for x in (scene.mixture[mics], scene.images[:, 0])
    )
    found = streamed(mixture, rate=rate)
    assert Stream(2, 2, rate).latency <= 0.2 * rate
    assert best_snr(images[:, 2 * rate :], found[:, 2 * rate :]) > 9
    assert snr(mixture[0, : rate // 8], found[:, : rate // 8].sum(0)) > 3


@settings(max_examples=4)
@given(st.lists(st.integers(0, RATE), max_size=6))
def test_the_output_is_causal_and_does_not_depend_on_the_blocks(data, cuts):
    mixture, stream = two_voices(data).mixture[:, :RATE], Stream(4, 2, RATE)
    whole = stream(torch.cat([mixture, torch.randn(4, 999)], -1))[:, :RATE]
    stream.flush()
    parts = [stream(block) for block in mixture.tensor_split(sorted(cuts), -1)]
    assert whole.any()
    assert torch.equal(torch.cat(parts, -1), whole)


def test_leading_axes_are_independent_streams_at_any_level(data):
    mixture = two_voices(data).mixture[:, : 2 * RATE]
    found = streamed(
        torch.stack([1e-5 * mixture, 0 * mixture, 1e5 * mixture.flip(-1)]).unsqueeze(0)
    )[0]
    assert gap(1e5 * found[0], streamed(mixture)) < 1e-2
    assert not found[1].any()


def test_a_voice_keeps_its_output_a_latecomer_takes_a_free_one_and_a_noise_none(data):
    ann, bob = voices(data, 2, 4, RATE, first=3)
    knocks = impacts(4 * RATE, RATE, np.random.default_rng(1))
    sources = np.zeros((3, 6, 4 * RATE))  # Ann, knocks, Bob, 8 s of silence, Ann
    sources[0, 0] = sources[0, 5] = ann
    sources[1, 2], sources[2, 1] = bob, knocks * ann.std() / knocks.std()
    scene = heard(sources.reshape(3, -1))
    scene.mixture[:, 13 * RATE : 19 * RATE] = 0
    found = streamed(scene.mixture, 3).unflatten(1, (6, -1))[..., RATE:]
    images = scene.images[:, 0].unflatten(1, (6, -1))[..., RATE:]
    for who, part in ((0, 0), (1, 2), (0, 5)):
        assert snr(images[who, part], found[who, part]) > 10
    assert found[:, 1].norm() < 0.3 * images[2, 1].norm()
    assert not found[2].any()


def test_three_who_speak_at_once_in_a_room_each_get_an_output(data):
    seating = random_seating(np.random.default_rng(3), 3, 4, "circle", 0.065, 1.1)
    filters = responses(seating.size, 0.35, seating.mics, seating.sources, RATE, 35)
    scene = mix(voices(data, 3, 6, RATE, first=8), filters)
    found, late = streamed(scene.mixture, 3), slice(3 * RATE, None)
    assert found[:, late].any(-1).all()
    assert best_snr(scene.images[:, 0, late], found[:, late]) > 2


def test_two_who_sway_in_noise_are_separated_by_two_microphones(data):
    spec = SceneSpec(
        2, rate=16000, seconds=8, mixing="array", rt60=0.33, spacing=0.14, snr_db=20, sway=0.03,
        noise="diffuse", cut=True,
    )  # fmt: skip
    scenes = build_scenes(spec, 3, 5, {"speech": Corpus.scan(data / "speech/train")})
    found = streamed(torch.tensor(scenes.mixture), rate=16000)[..., 48000:]
    assert evaluate(scenes.images[:, :, 0, 48000:], found, permute=True).sdr.mean() > 9


def test_a_bad_block_raises_and_changes_nothing(data):
    mixture, stream = two_voices(data).mixture[:, :RATE], Stream(4, 2, RATE)
    first = stream(mixture[:, :3000])
    for bad, why in (
        (mixture * torch.nan, "NaN"),
        (mixture.T, "transpose"),
        (mixture[None], "flush"),
    ):
        with pytest.raises(InputError, match=why):
            stream(bad)
    assert torch.equal(
        torch.cat([first, stream(mixture[:, 3000:])], -1), Stream(4, 2, RATE)(mixture)
    )
    with pytest.raises(InputError, match="n_mics"):
        Stream(1, 2, RATE)


@pytest.mark.parametrize("kind", ["WAV", "WAVEX", "RF64"])
@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24", "PCM_32", "FLOAT"])
def test_a_wav_stream_is_read_as_libsndfile_reads_it(kind, subtype):
    soundfile.write(
        file := io.BytesIO(),
        np.random.default_rng(1).uniform(-1, 1, (50, 3)),
        RATE,
        subtype,
        format=kind,
    )
    expected = soundfile.read(io.BytesIO(file.getvalue()), dtype="float32")[0].T
    header, held = pcm.read_header(pipe := io.BytesIO(file.getvalue()))
    reader = pcm.Reader(pipe, header, held)
    found = np.hstack([reader.read(7) for _ in range(8)])
    assert (reader.read(7), header.form.rate) == (None, RATE)
    np.testing.assert_allclose(found, expected, atol=1e-7)
    again = header.form.samples.decode(pcm.encode(found, header.format))
    np.testing.assert_allclose(again, expected.T.ravel(), atol=1e-7)


def command(*flags):
    line = [sys.executable, "-m", "torchsep", "stream", "--sources=2", *flags]
    return subprocess.Popen(
        line, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    )


def test_the_command_writes_while_a_microphone_still_feeds_it(data):
    mixture = 0.1 * two_voices(data).mixture[:, : 3 * RATE]
    raw, answered = pcm.encode(mixture.numpy(), "s16le"), threading.Event()
    with command("--mics=4", f"--rate={RATE}") as process:

        def feed():
            for start in range(0, len(raw), 1283):  # 20 ms, and never whole frames
                process.stdin.write(raw[start : start + 1283])
                process.stdin.flush()
                time.sleep(0.02)
            answered.wait(120)
            process.stdin.close()

        (feeder := threading.Thread(target=feed)).start()
        early = process.stdout.read(2 * 2 * 2 * RATE)
        assert not process.stdin.closed
        answered.set()
        found = torch.tensor(Samples(2).decode(early + process.stdout.read())).view(-1, 2).T
        feeder.join()
    assert process.returncode == 0
    assert gap(found, streamed(torch.tensor(Samples(2).decode(raw)).view(-1, 4).T)) < 1e-2


def test_the_command_ends_quietly_when_its_reader_leaves():
    soundfile.write(file := io.BytesIO(), 0.1 * torch.randn(RATE // 2, 2), RATE, format="WAV")
    with command() as process:
        process.stdout.close()
        process.stdin.write(file.getvalue())
        process.stdin.close()
        said = process.stderr.read().decode()
    assert (process.returncode, len(said.splitlines())) == (0, 1)


@pytest.mark.parametrize(
    ("given", "flags", "why"),
    [(bytes(99), [], "give --mics and --rate"), (b"fLaC" + bytes(99), ["--mics=2"], "let FFmpeg")],
)
def test_the_command_refuses_what_it_cannot_read(cli, monkeypatch, given, flags, why):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(given)))
    status, _, error = cli("stream", "--sources=2", *flags)
    assert status == 2
    assert why in error
