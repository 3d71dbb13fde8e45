"""Voices beside real noises and instruments."""

import json
from functools import cache

import numpy as np
import pytest
import torch
from scipy.signal import resample_poly

import torchsep
from tests.support import gap, known_limit, mix, voices, write_wav
from torchsep.metrics import evaluate
from torchsep.models import weights
from torchsep.pipeline import RoomSeparator, State
from torchsep.simulation.corpus import Corpus
from torchsep.simulation.instruments import play
from torchsep.simulation.noises import impacts, synthesised_noise
from torchsep.simulation.rooms import responses
from torchsep.simulation.seating import random_seating

RATE, SECONDS = 16000, 6


@cache
def scene(data, n_mics, n_voices, other):
    """Voices, and one other sound that is louder than each."""
    rng = np.random.default_rng(3)
    if other == "guitar":
        sound = play(other, SECONDS * RATE, RATE, rng)
    else:
        sound = (
            Corpus.scan(data / "noise/train", f"{other}*")
            .excerpts(2, SECONDS * RATE // 2, RATE, rng)
            .flatten()
        )
    sources = np.vstack(
        [voices(data, n_voices, SECONDS, RATE, first=12), 0.08 * sound / sound.std()]
    )
    seating = random_seating(rng, n_voices + 1, n_mics, "circle", 0.12, 1.1)
    found = mix(sources, responses(seating.size, 0.25, seating.mics, seating.sources, RATE, 40))
    found.mixture += (
        0.02 * found.mixture.std() * torch.tensor(rng.standard_normal(found.mixture.shape)).float()
    )
    return found


def separate(mixture, **options):
    return torchsep.separate(mixture, sample_rate=RATE, **options)


def sdrs(truth, found):
    return evaluate(truth, found, permute=True).sdr


@pytest.mark.parametrize(("n_mics", "n_voices", "floor"), [(4, 2, 10), (2, 2, 6), (3, 1, 10)])
def test_a_loud_noise_takes_no_talkers_place(data, n_mics, n_voices, floor):
    given = scene(data, n_mics, n_voices, "chainsaw")
    out = separate(given.mixture, n_sources=n_voices, denoise=True)
    assert sdrs(given.images[:-1, 0], out.sources).min() > floor
    assert out.speech.min() > 0.5
    assert gap(out.noise, given.images[-1]) < 0.5
    assert gap(out.images.sum(0) + out.noise, given.mixture) < 1e-5


def test_without_denoise_the_images_still_sum_to_the_mixture(data):
    mixture = scene(data, 3, 1, "chainsaw").mixture
    out = separate(mixture, n_sources=1)
    assert gap(out.images.sum(0), mixture) < 1e-5


@pytest.mark.parametrize(
    "other", ["rooster", pytest.param("dog", marks=known_limit("a loud dog is counted"))]
)
def test_counting_gives_the_people_unless_all_sounds_are_wanted(data, cli, tmp_path, other):
    path, counts = write_wav(tmp_path / "x.wav", scene(data, 4, 2, other).mixture, RATE), {}
    for keep in ("auto", "all"):
        assert (
            cli("separate", path, "--sources=auto", "--keep", keep, "-o", tmp_path / keep)[0] == 0
        )
        speech = json.loads((tmp_path / keep / "result.json").read_text())["speech"]
        counts[keep] = sorted(x > 0.5 for x in speech)
    assert counts == {"auto": [True, True], "all": [False, True, True]}


@pytest.mark.parametrize("n_mics", [2, 4])
def test_a_guitar_that_was_asked_for_stays(data, n_mics):
    given = scene(data, n_mics, 1, "guitar")
    found, any_sound = (separate(given.mixture, n_sources=2, keep=x) for x in ("auto", "all"))
    assert (
        sdrs(given.images[:, 0], found.sources).min()
        > sdrs(given.images[:, 0], any_sound.sources).min() - 0.3
    )
    assert sdrs(given.images[:, 0], found.sources).min() > 15


def test_a_guitar_is_reported_as_no_voice(data):
    found = separate(scene(data, 2, 1, "guitar").mixture, n_sources=2)
    assert sorted((found.speech > 0.5).tolist()) == [False, True]


@pytest.mark.parametrize("other", ["rooster", "guitar"])
def test_voices_alone_leaves_another_sound_silent_and_says_so(data, other):
    given = scene(data, 2, 1, other)
    with pytest.warns(torchsep.SeparationWarning, match="1 of the sources is no voice"):
        out = separate(given.mixture, n_sources=2, keep="speech", denoise=True)
    assert out.sources.any(-1).tolist() == (out.speech > 0.5).tolist()


@pytest.mark.parametrize("rate", [8000, 22050, 48000])
@pytest.mark.parametrize("speed", [1, 1.4], ids=["adult", "child"])
def test_a_voice_is_told_from_a_noise_at_any_rate_and_pitch(data, rate, speed):
    rng = np.random.default_rng(5)
    voice = voices(data, 1, 4 * speed, round(rate / speed), first=20)[0][: 3 * rate]
    noises = [
        resample_poly(kind(3 * RATE, RATE, rng), rate, RATE)
        for kind in (impacts, synthesised_noise)
    ]
    images = torch.tensor(np.array([x / x.std() for x in (voice, *noises)])).float()[None, :, None]
    speech = RoomSeparator(1, rate).networks.voice_probability(State(images.sum(1), images, rate))
    assert (speech[0] > 0.5).tolist() == [True, False, False]


def test_no_setting_of_torch_changes():
    def settings():
        return torch.get_num_threads(), torch.is_grad_enabled(), torch.get_rng_state().tolist()

    mixture, before = torch.randn(2, RATE), settings()
    separate(mixture, n_sources=1)
    assert settings() == before


def test_the_shipped_weights_are_under_8_mb():
    assert sum(x.stat().st_size for x in weights.shipped("auto").parent.glob("*.safetensors")) < 8e6
