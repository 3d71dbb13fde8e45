"""A small recording of every kind that `auto` takes, and the stages that it must take."""

from contextlib import contextmanager
from functools import cache
from unittest.mock import patch

import numpy as np
import torch

import torchsep
from tests.support import RATE, mix, plane_waves, talker_noise, tone_bursts, toy_scene
from torchsep.pipeline.model import Networks
from torchsep.pipeline.stages import FastFCA, LearnedPALM
from torchsep.simulation.instruments import play

ANGLES = np.array([0.3, 2.0, 4.2, 1.1, 3.1, 5.3])
MODEL = ["SpeechFilter", "Judge", "LearnedPALM", "FastFCA", "SpeechFilter", "Judge"]
MODEL += ["LearnedPALM", "SpeechFilter"]
GATED = [*MODEL, "TurnGate"]


def room(n_mics, n_sources, seconds=2, hiss=0.01):
    sources = talker_noise(np.random.default_rng(2), n_sources, seconds * RATE)
    return plane_waves(sources, ANGLES[:n_sources], n_mics, hiss=hiss)[0].mixture


def in_turns(n_mics, count):
    turns = torchsep.Turns.of((f"p{n}", 1.2 * n, 1.2 * n + 1) for n in range(count))
    gates = turns.activity(120 * count).repeat_interleave(RATE // 100, 1).numpy()
    sources = gates * np.random.default_rng(1).standard_normal(gates.shape)
    return plane_waves(sources, ANGLES[:count], n_mics)[0].mixture, turns


@cache
def routes():
    """Each route's arguments of `separate`, and its stages."""
    rng, pans = np.random.default_rng(1), np.array([0.3, 0.8, 1.3])
    notes = np.array([play(name, 3 * RATE, RATE, rng) for name in ("guitar", "strings")])
    panned = np.array([np.cos(pans), np.sin(pans)]) @ tone_bursts(rng, 3, RATE)
    faulty = room(4, 2, 3) * torch.tensor([[0], [1], [-1], [1]])
    faulty[3] = faulty[3].roll(400) + faulty.std()
    filters, other = (toy_scene(2, 3, 99, taps=2000, seed=x).filters for x in (1, 2))
    known = mix(talker_noise(rng, 3, 3 * RATE), filters.numpy()).mixture
    given = {"mixture": known, "filters": filters}
    meetings = {
        f"{n_mics}x{count}": dict(zip(("mixture", "turns"), in_turns(n_mics, count), strict=True))
        for n_mics, count in ((4, 2), (3, 4))
    }
    return {
        "spare mics": (
            {"mixture": room(8, 2), "n_sources": 2, "dereverb": True},
            [*MODEL, "Dereverberation"],
        ),
        "music": (
            {"mixture": plane_waves(notes, ANGLES[:2], 2, hiss=0.3)[0].mixture, "n_sources": 2},
            MODEL,
        ),
        "mono": ({"mixture": room(2, 1)[:1], "n_sources": 1, "denoise": True}, MODEL),
        "call": ({"mixture": torch.tensor(talker_noise(rng, 2, 2 * RATE)).float()}, []),
        "too few mics": ({"mixture": room(2, 3), "n_sources": 3}, MODEL),
        "faulty": ({"mixture": faulty, "n_sources": 2}, MODEL),
        "counted": ({"mixture": meetings["4x2"]["mixture"], "n_sources": "auto"}, GATED),
        "nobody": (
            {"mixture": torch.tensor(rng.standard_normal((3, RATE))).float(), "n_sources": "auto"},
            GATED,
        ),
        "turns": (meetings["4x2"], GATED),
        "turns, crowded": (meetings["3x4"] | {"dereverb": True}, [*GATED, "Dereverberation"]),
        "panned": (
            {"mixture": torch.tensor(panned).float(), "n_sources": "auto", "dereverb": True},
            ["unrolled", "ImageWPE"],
        ),
        "exact": (given | {"exact_filters": True}, ["unrolled"]),
        "invertible": (
            {"mixture": toy_scene(2, 2).mixture, "filters": toy_scene(2, 2).filters},
            ["hybrid-wgl"],
        ),
        "near": (
            given | {"config": {"inexact_filters": 1e-9, "far_filters": 1e9}},
            ["learned-palm"],
        ),
        "far": (
            given | {"filters": filters + 0.4 * other, "config": {"far_filters": 1e-9}},
            ["learned-palm", *MODEL, "MeanWithInformed", "DirectPathWPE"],
        ),
        "unrelated": (given | {"filters": other}, [*MODEL, "OrderByTDOA", "DirectPathWPE"]),
    }


@contextmanager
def few_rounds():
    """Models that are built inside have the fewest iterations. More only repeat the operations."""
    stages = Networks.stages

    def shortened(*given):
        for stage in (own := stages(*given)):
            if isinstance(stage, LearnedPALM):
                stage.rounds = 2 - stage.index
            elif isinstance(stage, FastFCA):
                stage.n_iter = 1
        return own

    with patch.object(Networks, "stages", shortened):
        yield
