"""One model of a whole conversation: people, seats, noises, and the GSS baseline."""

from functools import cache

import numpy as np
import pytest
import simpleder
import torch
from scipy.signal import fftconvolve

import torchsep
from tests.jobs.test_meetings import SHORT, meeting
from tests.support import (
    RATE,
    best_snr,
    gap,
    mix,
    plane_waves,
    read_sources,
    snr,
    voices,
    write_wav,
)
from torchsep import InputError, SeparationWarning, Turns
from torchsep.dsp import matrices as mx
from torchsep.dsp.stft import WhitenedSTFT
from torchsep.frontend import clocks
from torchsep.metrics import evaluate
from torchsep.models import cacgmm, wiener
from torchsep.simulation.corpus import Corpus
from torchsep.simulation.rooms import responses
from torchsep.simulation.seating import random_seating

FAST, SECONDS = 16000, 36


@cache
def talk(data, seats, dog=False):
    """Twelve turns of (person, seat): the mixture, each person's image, and the turns."""
    rng, length = np.random.default_rng(4), SECONDS * FAST
    count = 1 + max(who for who, _ in seats)
    spoken = voices(data, 8, SECONDS, FAST, first=30)[[0, 3, 5][:count]]
    seating = random_seating(rng, 4, 4, "circle", 0.08, 1.1)
    filters = responses(seating.size, 0.3, seating.mics, seating.sources, FAST, 35)
    images, turns = np.zeros((count, 4, length)), []
    for turn, (who, seat) in enumerate(seats):
        start, span = 3 * turn * FAST, int(2.6 * FAST)
        words = spoken[who, sum(x == who for x, *_ in turns) * span :][:span]
        wet = fftconvolve(filters[:, seat], words[None] / words.std(), axes=1)[:, : length - start]
        images[who, :, start : start + wet.shape[1]] += wet
        turns.append((who, 3 * turn, 3 * turn + 2.6))
    mixture = images.sum(0) + 0.02 * images.sum(0).std() * rng.standard_normal((4, length))
    if dog:
        barks = Corpus.scan(data / "noise/train", "dog*").excerpts(12, 3 * FAST, FAST, rng).ravel()
        heard = fftconvolve(filters[:, 3], barks[None], axes=1)[:, :length]
        mixture += 0.4 * mixture.std() * heard / heard.std()
    return torch.tensor(mixture).float(), torch.tensor(images[:, 0]).float(), turns


def counted(mixture, **options):
    return torchsep.separate_in_chunks(mixture, sample_rate=FAST, n_sources="auto", **options)


THREE = ((0, 0), (1, 1), (0, 0), (2, 2)) * 3


def test_a_dog_is_no_person(data):
    assert int(counted(talk(data, THREE, dog=True)[0], stages=[]).counts) == 3


def test_the_chunks_hardly_matter(data):
    mixture, images, turns = talk(data, THREE)
    short, long = (counted(mixture, chunk_seconds=seconds) for seconds in (6, 40))
    assert int(short.counts) == int(long.counts) == 3
    assert min(snr(images, short.sources), snr(images, long.sources)) > 25
    assert abs(snr(images, short.sources) - snr(images, long.sources)) < 2.5
    found = [tuple(turn) for turn in Turns.from_activity(long.activity, "abc")]
    assert simpleder.DER([(str(w), float(a), b) for w, a, b in turns], found) < 0.2


@pytest.mark.parametrize(
    "seats",
    [
        ((0, 0), (1, 1)) * 3 + ((0, 2), (1, 1)) * 3,
        ((0, 0),) * 6 + ((1, 0),) * 6,
        ((0, 0),) * 9 + ((1, 1),) + ((0, 0),) * 2,
    ],
    ids=["one changes seats", "two share a seat", "a lecture with one question"],
)
def test_each_person_has_one_track(data, seats):
    mixture, images, _ = talk(data, seats)
    out = counted(mixture)
    assert int(out.counts) == 2
    assert snr(images, out.sources) > 14


def test_people_who_all_talk_at_once_for_long_are_still_told_apart(data):
    rng, seating = (
        np.random.default_rng(1),
        random_seating(np.random.default_rng(2), 2, 3, "circle", 0.1, 1),
    )
    filters = responses(seating.size, 0.2, seating.mics, seating.sources, RATE, 35)
    images = fftconvolve(filters, voices(data, 2, 26, RATE)[None], axes=-1)[..., : 26 * RATE]
    mixture = images.sum(1) + 0.01 * images.std() * rng.standard_normal((3, 26 * RATE))
    out = torchsep.separate_in_chunks(mixture.astype("f4"), sample_rate=RATE, n_sources="auto")
    assert int(out.counts) == 2
    assert best_snr(torch.tensor(images[0]).float(), out.sources) > 9


def test_who_speaks_only_over_another_is_found_by_every_way_in(data, cli, tmp_path):
    seating, gates = (
        random_seating(np.random.default_rng(2), 2, 2, "line", 0.14, 1.3),
        np.ones((2, 30 * RATE)),
    )
    gates[1] = np.arange(30 * RATE) // RATE % 10 > 4
    filters = responses(seating.size, 0.3, seating.mics, seating.sources, RATE, 35)
    scene = mix(voices(data, 2, 30, RATE, first=5) * gates, filters)
    mixture = scene.mixture + 0.01 * scene.mixture.std() * torch.randn_like(scene.mixture)
    whole = torchsep.separate(mixture, sample_rate=RATE, n_sources="auto")
    assert evaluate(scene.images[:, 0], whole.sources).sdr.min() > 12
    path = write_wav(tmp_path / "x.wav", mixture)
    assert cli("separate", path, "--sources=auto", "-o", tmp_path / "o")[0] == 0
    assert gap(read_sources(tmp_path / "o"), whole.sources) < 1e-3
    # With the count given the result is the same, so more information is not worse.
    known = torchsep.separate_in_chunks(mixture, sample_rate=RATE, n_sources=2, denoise=True)
    assert gap(known.sources, whole.sources) < 1e-3
    assert (known.counts, known.activity) == (None, None)


QUICK = {"sample_rate": RATE, "stages": [], "config": {"survey_after": 4}}


def test_too_large_a_count_gives_spare_tracks_and_a_warning(data):
    mixture = plane_waves(voices(data, 1, 9, RATE), np.array([0.3]), 3)[0].mixture
    with pytest.warns(SeparationWarning, match="2 of the 3 sources"):
        out = torchsep.separate(mixture, n_sources=3, **QUICK)
    assert (len(out.sources), out.noise) == (3, None)
    assert gap(out.images.sum(0), mixture) < 1e-5
    assert gap(out.sources[0], mixture[0]) < 0.2


def test_a_lone_speaker_gives_one_track_and_a_warning(data):
    mixture = plane_waves(voices(data, 1, 9, RATE), np.array([0.3]), 3)[0].mixture
    with pytest.warns(SeparationWarning, match="only one speaker was found"):
        out = torchsep.separate(mixture, n_sources="auto", **QUICK)
    assert len(out.sources) == 1
    assert gap(out.sources[0], mixture[0]) < 0.2
    assert float(out.speech) > 0.8


@pytest.mark.parametrize(("count", "why"), [("auto", "no source was found"), (2, "2 of the 2")])
def test_long_silence_gives_silence_and_a_warning(count, why):
    with pytest.warns(SeparationWarning, match=why):
        assert not torchsep.separate(
            torch.zeros(2, 9 * RATE), n_sources=count, **QUICK
        ).sources.any()


def test_a_batch_of_conversations_and_clips_equals_its_items(data):
    spoken = voices(data, 2, 9, RATE, first=3) * np.repeat([[1, 1, 0], [0, 1, 1]], 3 * RATE, 1)
    mixture, lengths = plane_waves(spoken, np.array([0.3, 2.4]), 3)[0].mixture, [9 * RATE, 2 * RATE]
    both = torchsep.separate(
        mixture.expand(2, 1, -1, -1), n_sources="auto", lengths=[[x] for x in lengths], **QUICK
    )
    assert (both.counts.tolist(), both.activity.shape) == ([[2], [1]], (2, 1, 2, 900))
    for found, length in zip(both.sources[:, 0], lengths, strict=True):
        alone = torchsep.separate(mixture[:, :length], n_sources="auto", **QUICK).sources
        assert gap(found[: len(alone), :length], alone) < 1e-3


def test_channels_that_drop_samples_are_left_out():
    mixture = meeting(tuple((x, 4 * n, 4 * n + 4) for n, x in enumerate("abcabca")), 28).mixture
    assert not clocks.slips(clocks.block_lags(mixture[None], RATE)[0], RATE)
    slipped = mixture.clone()
    slipped[2:, 14 * RATE :] = mixture[2:, 14 * RATE :].roll(-RATE // 100, -1)
    with pytest.warns(SeparationWarning, match="channels 2, 3 are out of step"):
        torchsep.separate_in_chunks(slipped, sample_rate=RATE, turns=[("a", 0, 4)])


def test_a_turn_too_brief_to_hear_gives_a_warning():
    with pytest.warns(SeparationWarning, match="cy has no turn of 20 ms"):
        out = torchsep.separate(
            meeting(SHORT, 8).mixture, turns=[*SHORT[:2], ("cy", 5, 5.003)], sample_rate=RATE
        )
    assert out.sources.any(-1).tolist() == [True, True, False]


def test_the_wiener_filter_solves_each_bins_system():
    data = WhitenedSTFT(torch.randn(2, 3, 11, 5, dtype=torch.cdouble))
    spatial, powers = wiener.from_masks(data, torch.rand(2, 4, 5, 11).double())
    total = torch.einsum("bkmnf,bkft->bftmn", spatial, powers + 0j)
    expected = torch.linalg.solve(total, data.x.permute(0, 2, 3, 1))
    assert gap(wiener.innovations(data.x, spatial, powers).mT, expected) < 1e-3


def test_time_varying_covariances_follow_a_source_that_jumps():
    """Two sources swap directions half way, which no constant covariance can tell apart."""
    owner, late = torch.rand(1, 1, 16, 400) < 0.5, torch.arange(400) >= 200
    steering = torch.tensor([[1, 1, 1], [1, -1, 1j]])[(owner ^ late).long()[0, 0]].permute(2, 1, 0)
    z = steering * torch.randn(400, 16, dtype=torch.cfloat) + 0.05 * torch.randn(
        3, 400, 16, dtype=torch.cfloat
    )
    model = cacgmm.CACGMM(WhitenedSTFT(z[None]), torch.ones(1, 1, 16, 400), 15.625)
    start = torch.cat([0.3 + 0.3 * ~owner, 0.3 + 0.3 * owner, 0.1 + 0 * owner], 1)
    right = [
        ((masks[:, 1] > masks[:, 0]) == owner[0]).float().mean()
        for masks in (model.fit(start, 3, local=0, time_varying=x) for x in (False, True))
    ]
    assert right[0] < 0.7 < 0.85 < right[1]


def test_statistics_add_up_over_blocks():
    z = torch.randn(1, 3, 400, 4, dtype=torch.cdouble) * torch.tensor([2, 1, 0.5]).view(3, 1, 1)
    known = mx.identity(z.new_empty(3, 3, 4)).expand(1, 1, 3, 3, 4)

    def statistics(part):
        data, ones = WhitenedSTFT(part, False), torch.ones(1, 1, 4, part.shape[2]).double()
        return cacgmm.CACGMM(data, ones, 10).statistics(ones, 1e6 * known)

    assert gap(sum(map(statistics, z.chunk(4, 2))), statistics(z)) < 1e-3


def test_gss_follows_the_turns_of_each_item():
    scene, other = meeting(SHORT, 8), meeting(SHORT[:2], 8)
    gss = torchsep.GSS(sample_rate=RATE, n_iter=5)
    both = torch.stack([scene.mixture, other.mixture])
    out = gss(both, turns=[Turns.of(SHORT), Turns.of(SHORT[:2])])
    assert torchsep.metrics.evaluate(scene.images[:, 0], out.sources[0]).sdr.min() > 12
    assert gap(out.sources[1, :2], gss(1e4 * other.mixture, turns=SHORT[:2]).sources / 1e4) < 1e-2
    assert not out.sources[0, 1, 5 * RATE :].any()
    assert gap(out.images.sum(1) + out.noise, both) < 1e-5
    assert not gss(0 * scene.mixture, turns=SHORT).sources.any()
    with pytest.raises(InputError, match="who speaks when"):
        gss(scene.mixture)


def test_dry_voices_do_not_depend_on_a_channels_gain_or_sign(data):
    mixture, _, turns = talk(data, ((0, 0), (1, 1), (0, 0), (2, 2)) * 3, dog=True)
    given = {"sample_rate": FAST, "turns": turns[:4], "dereverb": True, "chunk_seconds": 7}
    plain, changed = (
        torchsep.separate_in_chunks(mixture[:, : 12 * FAST] * gains, **given).sources
        for gains in (1, torch.tensor([[1], [-1], [0.1], [1]]))
    )
    assert snr(plain, changed) > 20
