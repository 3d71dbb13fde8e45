"""What `auto` does when it is told nothing, and how it words its messages."""

import warnings

import numpy as np
import pytest
import soundfile
from scipy.signal import fftconvolve

import torchsep
from tests.pipeline.faults import RATE, draw
from tests.support import read_sources, write_wav
from torchsep import InputError, SeparationWarning
from torchsep.metrics import evaluate


@pytest.mark.parametrize(("n_talkers", "n_mics"), [(2, 4), (1, 2)])
def test_without_a_count_there_is_a_track_for_each_talker(data, cli, tmp_path, n_talkers, n_mics):
    room = draw(data, 40, n_mics, n_talkers)
    path = write_wav(tmp_path / "in/talk.wav", room.mixture, RATE)
    assert cli("separate", path, "-o", tmp_path / "one")[0] == 0
    assert cli("batch", path.parent, "-o", tmp_path / "all")[0] == 0
    called = torchsep.separate(np.float32(room.mixture), sample_rate=RATE).sources
    for found in (called, read_sources(tmp_path / "one"), read_sources(tmp_path / "all/talk")):
        assert len(found) == n_talkers
        assert evaluate(room.images[:, 0], found, permute=True).sdr.min() > 15


def test_instruments_that_were_separated_are_not_said_to_be_missing(data):
    rng, length = np.random.default_rng(3), 6 * RATE
    names = "tonal_guitar", "tonal_sax", "drums_kit", "tonal_cello"
    dry = np.stack([soundfile.read(data / f"music/{x}.flac")[0][:length] for x in names])
    paths = 0.004 * rng.standard_normal((4, 2, 3000)) * np.exp(-np.arange(3000) / 700)
    pans = np.array([0.2, 0.6, 1.0, 1.4])
    paths[..., 0] = np.stack([np.cos(pans), np.sin(pans)], 1)
    images = fftconvolve((dry / dry.std(1, keepdims=True))[:, None], paths, axes=-1)[..., :length]
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", SeparationWarning)
        out = torchsep.separate(images.sum(0), sample_rate=RATE, n_sources=4, keep="all")
    assert not [x for x in said if "found" in str(x.message)]
    scores = evaluate(images.sum(1), out.images.sum(1), permute=True, mixture=images.sum((0, 1)))
    assert scores.sdr_improvement.min() > 3


@pytest.mark.parametrize("rate", [100, 10**6])
def test_a_rate_outside_the_stated_range_is_refused(cli, tmp_path, rate):
    noise = 0.1 * np.random.default_rng(1).standard_normal((2, 16000))
    with pytest.raises(InputError, match=r"4,?000|768,?000"):
        torchsep.separate(noise, sample_rate=rate)
    status, _, said = cli(
        "separate", write_wav(tmp_path / "x.wav", noise, rate), "-o", tmp_path / "o"
    )
    assert (status, "000" in said) == (2, True)


def test_a_message_is_in_the_syntax_of_its_interface(cli, tmp_path):
    noise = 0.1 * np.random.default_rng(1).standard_normal((1, RATE))
    with pytest.raises(InputError, match="n_sources=1 and denoise=True"):
        torchsep.separate(noise, sample_rate=RATE, n_sources=2)
    path = write_wav(tmp_path / "x.wav", noise, RATE)
    assert "--sources 1 --denoise" in cli("separate", path, "--sources=2", "-o", tmp_path / "o")[2]
    said = cli("separate", path, "--playback=3", "-o", tmp_path / "o")[2]
    assert ("--playback names [3]" in said, "playback=" in said) == (True, False)
