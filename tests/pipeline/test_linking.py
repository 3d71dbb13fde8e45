"""Linking the sources of blocks into speakers."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchsep.frontend import linking
from torchsep.frontend.linking import Segment, link
from torchsep.pipeline import Config

HERE, THERE = (1, 0), (0, 1)


def segment(start, end, place=HERE, voice=HERE, speech=1.0, level=1.0, row=0):
    place, voice, energies = (
        torch.tensor(x).float() for x in (place, voice, [level * (end - start)])
    )
    return Segment(row, [(start, end)], speech, voice, place, place, energies.double())


def counted(*segments, count=None, keep="auto"):
    speakers, sure = link(segments, count, keep, Config())
    return len(speakers), sure


def test_like_voices_are_one_who_changed_seats_unless_they_talk_with_one_another():
    alike = {"place": THERE, "voice": (0.8, 0.6)}
    in_turn = (segment(k, k + 4, **alike if k % 8 else {}) for k in range(0, 32, 4))
    moved = (segment(k, k + 4, **alike if k > 15 else {}) for k in range(0, 32, 4))
    assert (counted(*in_turn), counted(*moved)) == ((2, 2), (1, 1))


def test_two_voices_in_one_seat_are_two_people():
    halves = (segment(k, k + 8, voice=THERE if k > 15 else HERE) for k in range(0, 32, 8))
    assert counted(*halves) == (2, 2)


def test_a_short_echo_is_nobody_and_who_speaks_only_over_another_is_somebody():
    main = [segment(k, k + 8) for k in range(0, 32, 8)]
    over = [segment(k + 1, k + 6, THERE, THERE, level=0.5) for k in range(0, 32, 8)]
    assert (counted(*main, over[0]), counted(*main, *over)) == ((1, 1), (2, 2))
    assert counted(*main, over[0], count=2) == (2, 1)


@pytest.mark.parametrize(
    ("options", "count"),
    [({}, 1), ({"keep": "all"}, 2), ({"count": 2}, 2), ({"count": 2, "keep": "speech"}, 1)],
)
def test_other_sounds_are_sources_only_if_they_are_wanted(options, count):
    assert counted(segment(0, 8), segment(8, 16, THERE, THERE, speech=0.02), **options) == (
        count,
        count,
    )


@given(st.integers(1, 6), st.integers(0, 99))
def test_noisy_copies_of_a_few_speakers_are_sorted_in_batches_of_any_size(count, seed):
    rng = np.random.default_rng(seed)
    owners = rng.permutation(np.arange(5 * count) % count)
    vectors = np.eye(32)[owners] + 0.08 * rng.standard_normal((len(owners), 32))
    segments = [
        segment(4 * k, 4 * k + 4, x, x, row=n)
        for k, (n, x) in enumerate(zip(owners, vectors, strict=True))
    ]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(linking, "_SEGMENTS_AT_ONCE", 1 + seed % 9)
        found, known = (link(segments, n, "auto", Config())[0] for n in (None, count))
    for speakers in (found, known):
        assert [[x.row for x in own] for own in speakers] == [
            [n] * 5 for n in dict.fromkeys(owners)
        ]
