"""Who the sources are: beside a television or laughter, in brief answers, babble and music."""

import warnings

import numpy as np
import pytest
import soundfile
import torch
from scipy.signal import fftconvolve

import torchsep
from tests.pipeline.faults import RATE, draw
from tests.pipeline.test_recordings import CENTRE, PAIR, ROOM, sdrs, separate, with_hiss
from tests.support import known_limit, voices
from torchsep.simulation.noises import cries
from torchsep.simulation.rooms import responses

SECONDS = 6
TIMES = np.arange(SECONDS * RATE) / RATE


def from_places(sources, places, offsets):
    """(source, mic, time) at an RT60 of 0.3 s, each as loud as its source."""
    filters = responses(ROOM, 0.3, CENTRE + offsets, CENTRE + np.array(places), RATE, 40)
    images = fftconvolve(filters, sources[None], axes=-1)[..., : sources.shape[1]].swapaxes(0, 1)
    return images * (sources.std(1) / images.std((1, 2)))[:, None, None]


def heard(sources, offsets=PAIR):
    return from_places(sources, [(1, 0.84, 0.2), (-0.77, 1.05, 0.2)][: len(sources)], offsets)


def circle(count, radius):
    around = 2 * np.pi * np.arange(count) / count
    return radius * np.stack([np.cos(around), np.sin(around), 0 * around], 1)


def but(seed, reason):
    return pytest.param(seed, marks=known_limit(reason))


def during(*spans):
    return sum(np.clip(np.minimum(TIMES - a, b - TIMES) / 0.01, 0, 1) for a, b in spans)


@pytest.mark.parametrize(("first", "spoken"), [(50, (0, 6)), (54, (2, 4.5))])
def test_a_television_stays_out_of_the_one_voice_that_was_asked_for(data, first, spoken):
    dry = voices(data, 2, SECONDS, RATE, first) * [during(spoken), 0.316 + 0 * TIMES]
    images = from_places(dry, [(1, 0.8, 0.2), (-1.9, 1.6, 0.1)], circle(2, 0.07))
    one, both = (separate(with_hiss(images.sum(0)), count).sources for count in (1, 2))
    assert sdrs(images[:1, 0], one) > sdrs(images[:, 0], both)[0] - 3


def test_so_do_the_cries_of_somebody_else(data):
    other = cries(len(TIMES), RATE, np.random.default_rng(4))
    images = heard(np.vstack([voices(data, 1, SECONDS, RATE, 58), 0.035 * other / other.std()]))
    assert sdrs(images[:1, 0], separate(with_hiss(images.sum(0)), 1).sources) > 17


@pytest.mark.parametrize("first", [but(60, "it is separated, but its presence is 0.49"), 62, 64])
def test_who_only_answers_briefly_is_counted_and_not_said_to_be_missing(data, first):
    dry = voices(data, 2, SECONDS, RATE, first)
    answers = (2.05, 2.35), (4.1, 4.7)
    for start, end in answers:  # each is the loudest stretch of that length
        size = round((end - start) * RATE)
        best = fftconvolve(dry[1] ** 2, np.ones(size), "valid").argmax()
        dry[1, round(start * RATE) :][:size] = 0.7 * dry[1, best:][:size]
    mixture = with_hiss(
        heard(dry * [during((0, 1.9), (2.5, 4), (4.8, 6)), during(*answers)]).sum(0)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error", torchsep.SeparationWarning)
        assert int(separate(mixture, "auto").counts) == len(separate(mixture, 2).sources) == 2


@pytest.mark.parametrize("first", [but(66, "babble gets a track"), but(68, "a talker is split")])
def test_babble_adds_no_talker(data, first):
    mics, rng = circle(4, 0.05), np.random.default_rng(first)
    talkers = heard(voices(data, 2, SECONDS, RATE, first), mics).sum(0)
    places = circle(12, 1.85) * (1.2, 1, 1) + rng.uniform(-0.1, 0.1, (12, 3))
    babble = from_places(voices(data, 12, SECONDS, RATE, 80), places, mics).sum(0)
    mixture = talkers + 0.4 * babble * talkers.std() / babble.std()
    assert int(separate(with_hiss(mixture), "auto").counts) == 2


@pytest.mark.parametrize("seed", [1, 2])
def test_who_speaks_only_while_another_does_is_counted_in_a_conversation(data, seed):
    gates = np.stack([np.ones(34 * RATE), np.arange(34 * RATE) // RATE % 11 > 7])
    room = draw(data, seed, seconds=34, change=lambda dry: dry * gates)
    out = torchsep.separate(np.float32(room.mixture), sample_rate=RATE, stages=[])
    assert int(out.counts) == 2


@pytest.mark.parametrize(
    "first", [70, 71, but(72, "it gives 24 dB"), but(73, "a shrill syllable is lost"), 74]
)
def test_a_clean_high_voice_is_not_harmed(data, first):
    (image,) = heard(voices(data, 1, 1.5 * SECONDS, round(RATE / 1.5), first)[:, : len(TIMES)])
    assert sdrs(image[:1], separate(with_hiss(image), 1).sources) > 25


def test_panned_instruments_are_no_voices(data):
    names, pans = ("tonal_piano", "tonal_cello"), np.array([0.3, 1.2])
    dry = [np.resize(soundfile.read(data / f"music/{x}.flac")[0], len(TIMES)) for x in names]
    mixture = np.array([np.cos(pans), np.sin(pans)]) @ np.array(dry)
    assert torchsep.separate(np.float32(mixture), sample_rate=RATE, n_sources=2).speech.max() < 0.5


@pytest.mark.parametrize("first", [90, 92, 94, but(96, "a talker is split"), 98])
def test_two_talkers_whose_tdoas_are_a_sample_apart_are_counted_and_separated(data, first):
    angles = np.array([1.25, 1.47])
    places = 1.3 * np.stack([np.cos(angles), np.sin(angles), 0.15 + 0 * angles], 1)
    images = from_places(voices(data, 2, SECONDS, RATE, first), places, circle(2, 0.05))
    out = separate(torch.tensor(images.sum(0)).float(), "auto")
    assert int(out.counts) == 2
    assert sdrs(images[:, 0], out.sources).mean() > 12
