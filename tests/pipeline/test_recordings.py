"""Recordings as people make them: buzz, music, odd arrays, children, and mono."""

import warnings
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from scipy.signal import fftconvolve

import torchsep
from tests.support import read_sources, voices, write_wav
from torchsep import InputError, SeparationWarning
from torchsep.metrics import evaluate
from torchsep.simulation.corpus import Corpus
from torchsep.simulation.instruments import play
from torchsep.simulation.rooms import responses

RATE, SECONDS = 16000, 8
LENGTH, ROOM, CENTRE = RATE * SECONDS, np.array([5.3, 4.4, 2.7]), np.array([2.4, 2.0, 1.2])
PAIR = np.array([[-0.07, 0, 0], [0.07, 0, 0]])


def heard(sources, offsets=PAIR):
    """(source, mic, time) images from 1.3 m, at an RT60 of 0.3 s, each as loud as its source."""
    angles = np.array([0.7, 2.2, 4.5])[: len(sources)]
    seats = CENTRE + np.stack([1.3 * np.cos(angles), 1.3 * np.sin(angles), 0.2 + 0 * angles], 1)
    filters = responses(ROOM, 0.3, CENTRE + offsets, seats, RATE, 40)
    images = fftconvolve(filters, sources[None], axes=-1)[..., :LENGTH].swapaxes(0, 1)
    return images * (sources.std(1) / images.std((1, 2)))[:, None, None]


def with_hiss(mixture, snr_db=40):
    hiss = np.random.default_rng(1).standard_normal(mixture.shape)
    return (mixture + 10 ** (-snr_db / 20) * mixture.std() * hiss).astype(np.float32)


def separate(mixture, n_sources, **options):
    return torchsep.separate(
        mixture, sample_rate=RATE, n_sources=n_sources, denoise=True, **options
    )


def sdrs(truth, found):
    return evaluate(truth, found, permute=True).sdr


@pytest.mark.parametrize(
    ("hz", "floor"),
    [(50, 14), (60, 14)],
)
def test_mains_buzz_is_no_talker(data, hz, floor):
    images, harmonics = heard(voices(data, 2, SECONDS, RATE, first=hz)), np.arange(1, 21)[:, None]
    buzz = (np.sin(2 * np.pi * hz * harmonics * np.arange(LENGTH) / RATE) / harmonics**0.5).sum(0)
    mixture = images.sum(0) + np.outer([1, 0.7], buzz) * images[0].std() / buzz.std()
    assert sdrs(images[:, 0], separate(with_hiss(mixture), 2).sources).min() > floor


@pytest.mark.parametrize("first", [40, 42, 44])
def test_a_quiet_talker_is_found_or_missed_aloud_and_never_harms_the_loud_one(data, first):
    images = heard(voices(data, 2, SECONDS, RATE, first) * [[1], [0.1]])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = separate(mixture := with_hiss(images.sum(0)), 2).sources
    scores = evaluate(images[:, 0], found, permute=True, mixture=mixture[0])
    assert scores.sdr_improvement[0] > 0
    assert scores.sdr_improvement[1] > 10 or "could not be found" in str(caught[0].message)


def test_softer_music_gives_a_better_result(data):
    voice, guitar = (
        voices(data, 1, SECONDS, RATE, 46)[0],
        play("guitar", LENGTH, RATE, np.random.default_rng(7)),
    )
    scores = []
    for decibels in (3, -8):
        images = heard(np.array([voice, guitar * voice.std() * 10 ** (decibels / 20)]))
        scores.append(sdrs(images[:1, 0], separate(with_hiss(images.sum(0)), 1).sources))
    assert scores[1] > max(17, scores[0])


@pytest.mark.parametrize("first", [0, 1, 2])
def test_a_clean_high_voice_is_not_harmed(data, first):
    (image,) = heard(voices(data, 1, 1.5 * SECONDS, round(RATE / 1.5), first)[:, :LENGTH])
    assert sdrs(image[:1], separate(with_hiss(image, 30), 1).sources) > 25


@pytest.mark.parametrize(
    "patterns",
    [
        [[0.5, 0.35, 0.35], [0.5, -0.35, 0.35]],
        [[0.5, 0, 0.5], [0, 1, 0]],
        [[0.7, 0, 0], [0, 1, 0], [0, 0, 1]],
    ],
    ids=["XY", "mid-side", "B-format"],
)
def test_a_coincident_array_counts_two_talkers(data, patterns):
    """A figure of eight is the integral of the difference between two close microphones."""
    offsets = 0.005 * np.array([[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]])
    images = heard(voices(data, 2, SECONDS, RATE, first=20), offsets)
    hz = np.fft.rfftfreq(LENGTH, 1 / RATE)
    gradients = np.fft.rfft(images[:, ::2] - images[:, 1::2]) * 343 / (0.02j * np.pi * hz + 1)
    parts = np.concatenate([images.mean(1, keepdims=True), np.fft.irfft(gradients)], 1)
    assert int(separate(with_hiss((np.array(patterns) @ parts).sum(0)), "auto").counts) == 2


def test_dialogue_in_the_centre_of_a_surround_mix_is_taken_there(data):
    rng, mix = np.random.default_rng(2), np.zeros((6, LENGTH))
    band = np.array([play(name, LENGTH, RATE, rng) for name in ("strings", "guitar")])
    mix[[0, 1, 4, 5]] = 0.015 * np.array([[1, 0.4], [0.4, 1], [0.3, 0.1], [0.1, 0.3]]) @ band
    mix[2] = dialogue = voices(data, 1, SECONDS, RATE, first=24)[0]
    with pytest.warns(SeparationWarning):
        out = separate(mix.astype(np.float32), "auto")
    assert max(float(evaluate(dialogue, track).sdr) for track in out.sources) > 18


def test_the_processed_and_loopback_channels_of_an_array_are_told_apart(data):
    square = 0.03 * np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]])
    dry = voices(data, 3, SECONDS, RATE, first=26) * [[1], [1], [0.3]]
    raw = with_hiss(heard(dry, square).sum(0), 25)
    levels = np.repeat(raw[0].reshape(-1, 800).std(1), 800)
    processed = 0.1 * raw[0] / levels * (levels > 0.5 * raw.std())
    with pytest.warns(SeparationWarning, match="channel 0 is processed|channel 5 is what a loud"):
        out = separate(np.vstack([processed, raw, dry[2]]).astype(np.float32), 2, stages=[])
    assert out.roles.tolist() == [2, 0, 0, 0, 0, 1]


def test_a_dog_on_one_side_of_a_call_is_no_person(data):
    call = voices(data, 2, SECONDS, RATE, first=30) * np.repeat([[1, 0], [0, 1]], LENGTH // 2, 1)
    barks = Corpus.scan(data / "noise/train", "dog*").excerpts(
        2, LENGTH // 2, RATE, np.random.default_rng(1)
    )
    call[0] += 0.03 * barks.ravel()
    with pytest.warns(SeparationWarning, match="nearest"):
        assert int(separate(call.astype(np.float32), "auto").counts) == 2


def test_mono_is_enhanced_by_every_way_in(data, cli, tmp_path):
    (image,) = heard(voices(data, 1, SECONDS, RATE, first=32))[:, :1, : 4 * RATE]
    rain = Corpus.scan(data / "noise/train", "rain*").excerpts(
        1, 4 * RATE, RATE, np.random.default_rng(1)
    )
    mono = torch.tensor(image + 0.6 * image.std() * rain / rain.std()).float()
    path, stream = write_wav(tmp_path / "in/x.wav", mono, RATE), torchsep.Stream(1, 1, RATE)
    assert cli("separate", path, "--sources=1", "--denoise", "-o", tmp_path / "a")[0] == 0
    assert cli("batch", path.parent, "--sources=1", "--denoise", "-o", tmp_path / "b")[0] == 0
    live = torch.cat([stream(mono), stream.flush()], -1)[:, stream.latency :]
    for found in (
        separate(mono, 1).sources,
        live,
        *map(read_sources, (tmp_path / "a", tmp_path / "b/x")),
    ):
        assert evaluate(image, found, mixture=mono[0]).sdr_improvement > 4
    with pytest.raises(InputError, match=r"two|2"):
        separate(mono, 2)


@pytest.mark.parametrize(("count", "missing"), [(1, False), (2, True)])
def test_a_source_that_was_asked_for_and_is_not_there_gives_a_warning(data, count, missing):
    (image,) = heard(voices(data, 1, SECONDS, RATE, first=34))[..., : 4 * RATE]
    with warnings.catch_warnings():
        warnings.simplefilter("error", SeparationWarning)
        with pytest.warns(SeparationWarning, match="1 of the 2") if missing else nullcontext():
            separate(with_hiss(image), count)
