"""One model of a whole conversation: people, seats, noises, and the GSS baseline."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import simpleder
import torch
from scipy.signal import fftconvolve

import torchsep
from tests.jobs.test_meetings import SHORT, meeting
from tests.jobs.test_sharing import Operations
from tests.support import RATE, best_snr, gap, snr, voices
from torchsep import InputError, SeparationWarning, Turns, hardware
from torchsep.dsp import matrices as mx
from torchsep.dsp.stft import WhitenedSTFT
from torchsep.experiments.corpus import Corpus
from torchsep.experiments.rooms import random_seating, responses
from torchsep.frontend import clocks
from torchsep.frontend.lazy_audio import LazyAudio
from torchsep.frontend.tracking import Voice, people
from torchsep.models import cacgmm, wiener
from torchsep.pipeline import Config, conversation
from torchsep.pipeline.dereverberation import RunningWPE, less_prediction, wpe
from torchsep.pipeline.survey import survey_conversation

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


def test_a_dog_is_no_person_and_the_chunks_hardly_matter(data):
    mixture, images, turns = talk(data, ((0, 0), (1, 1), (0, 0), (2, 2)) * 3, dog=True)
    short, long = (counted(mixture, chunk_seconds=seconds) for seconds in (6, 40))
    assert int(short.counts) == int(long.counts) == 3
    assert snr(images, long.sources) > 11
    assert abs(snr(images, short.sources) - snr(images, long.sources)) < 1.5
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


def voice(axis, *starts):
    times = torch.tensor([start + 1.0 for start in starts])
    return Voice([(x, x + 2) for x in starts], times, torch.tensor(axis).repeat(len(starts), 1))


def test_like_voices_that_talk_with_one_another_stay_two_people():
    ann, alike = [1.0, 0], [0.7, 0.7]
    assert len(people([voice(ann, 0, 6, 12), voice(alike, 3, 9)], Config()).speakers) == 2
    assert len(people([voice(ann, 0, 3, 6), voice(alike, 9, 12)], Config()).speakers) == 1


def test_like_voices_at_one_close_microphone_are_its_wearer():
    one, leaning, other = voice([1.0, 0], 0, 6), voice([0.85, 0.53], 3, 9), voice([0.5, 0.9], 3, 9)
    for second, mic, count in ((leaning, 0, 1), (leaning, 1, 2), (other, 0, 2)):
        voices = [replace(one, mic=0), replace(second, mic=mic)]
        assert len(people(voices, Config()).speakers) == count


def test_channels_that_drop_samples_are_noticed():
    mixture = meeting(tuple((x, 4 * n, 4 * n + 4) for n, x in enumerate("abcabca")), 28).mixture
    assert clocks.dropout(clocks.block_lags(mixture, RATE)) is None
    slipped = mixture.clone()
    slipped[2:, 14 * RATE :] = mixture[2:, 14 * RATE :].roll(-RATE // 100, -1)
    with pytest.warns(SeparationWarning, match=r"slip by (9|10|11) ms .* about 14 s"):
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


def test_blocks_share_calls_in_every_reading_and_that_changes_nothing(monkeypatch):
    monkeypatch.setattr(conversation, "_BLOCK_SECONDS", 2)
    turns = [(who, a + 8 * k, b + 8 * k) for k in range(4) for who, a, b in SHORT]
    mixture, found = meeting(tuple(turns), 32).mixture, []
    method = torchsep.Auto(sample_rate=RATE, n_sources="auto", dereverb=True)
    for size in (1, 99):
        monkeypatch.setattr(hardware, "items_at_once", lambda *_, size=size: size)
        with torch.no_grad(), Operations() as mode:
            given = LazyAudio.of(mixture, RATE), mixture[:, : 8 * RATE], None, lambda _: None
            found.append((survey_conversation(method, *given), mode.count))
    (alone, many), (together, few) = found
    assert few < many / 3
    assert (len(alone.speakers), list(together)) == (3, list(alone))
    assert gap(together.priors, alone.priors) < 0.02
    assert gap(together.prediction, alone.prediction) < 0.02


def test_one_wpe_filter_serves_all_blocks_as_a_fit_to_the_whole_does(data):
    mixture = talk(data, ((0, 0), (1, 1), (0, 0), (2, 2)) * 3, dog=True)[0]
    running = RunningWPE(mixture[:, : 9 * FAST], FAST)
    for block in mixture.chunk(6, -1) * 2:
        running.update(block[None])
        running.fit()
    expected, prediction = wpe(mixture, FAST, 3), running.prediction[None]
    found = less_prediction(mixture[None], FAST, prediction)[0]
    assert gap(found, expected) < 0.4 * gap(mixture, expected)
    failed = mixture[None] * torch.tensor([[1], [0], [1], [1]])
    assert less_prediction(failed, FAST, prediction).norm() <= failed.norm()


def test_dry_voices_do_not_depend_on_a_channels_gain_or_sign(data):
    mixture, _, turns = talk(data, ((0, 0), (1, 1), (0, 0), (2, 2)) * 3, dog=True)
    given = {"sample_rate": FAST, "turns": turns[:4], "dereverb": True, "chunk_seconds": 7}
    plain, changed = (
        torchsep.separate_in_chunks(mixture[:, : 12 * FAST] * gains, **given).sources
        for gains in (1, torch.tensor([[1], [-1], [0.1], [1]]))
    )
    assert snr(plain, changed) > 20
