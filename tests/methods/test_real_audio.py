"""Floors on real speech, a little under what each method scores."""

from dataclasses import replace

import numpy as np
import pytest
import simpleder
import torch
from scipy.optimize import linear_sum_assignment
from torch.nn.functional import normalize

import torchsep
from tests.support import known_limit, mix, voices
from torchsep.methods.informed.wideband import TABLE
from torchsep.metrics import evaluate
from torchsep.pipeline import State
from torchsep.pipeline.judging import Judge
from torchsep.simulation.corpus import Corpus
from torchsep.simulation.scenes import SceneSpec, build_scenes
from torchsep.simulation.seating import simulate_room


@pytest.mark.parametrize(
    ("method", "floor"),
    [
        ("duet", 3.1),
        ("narrowband-lasso", 2.4),
        ("ctf-lasso", 6.6),
        ("wideband-lasso", 7.8),
        ("hybrid-wgl", 9.1),
        ("auto", 14.5),
    ],
)
def test_four_voices_with_known_filters(data, method, floor):
    scene = mix(voices(data, 4, 4, 11025), simulate_room(np.random.default_rng(1), 11025, 4))
    out = torchsep.separate(scene.mixture, scene.filters, sample_rate=11025, method=method)
    assert evaluate(scene.sources, out.sources).sdr.mean() > floor


@pytest.mark.parametrize(
    ("method", "n_sources", "floor"), [("auto", 2, 15), ("auto", 3, 6), ("c-palm", 2, 10.5)]
)
def test_blind_in_a_measured_room(data, method, n_sources, floor):
    filters = np.load(data / "rooms/surrey_room_a.npz")["filters"][:, [8, 28, 18][:n_sources]]
    scene = mix(voices(data, n_sources, 7, 16000, first=4), filters)
    out = torchsep.separate(scene.mixture, n_sources=n_sources, sample_rate=16000, method=method)
    assert evaluate(scene.images[:, 0], out.sources, permute=True).sdr.mean() > floor


@pytest.mark.parametrize(("method", "floor"), [("stereo-mp", 10.5), ("assd", 2), ("ksvd", 8)])
def test_two_voices_told_apart_by_delay(data, method, floor):
    filters = np.eye(21)[[[11, 11], [0, 20]]]
    scene = mix(voices(data, 2, 2.5, 16000, first=8), filters)
    out = torchsep.separate(scene.mixture, sample_rate=16000, method=method)
    assert out.delays.tolist() == [-11, 9]
    assert evaluate(scene.images[:, 0], out.sources).sdr.mean() > floor


def on_an_array(data, n_mics, n_sources, **changes):
    spec = SceneSpec(
        n_sources, n_mics, rate=16000, seconds=6, mixing="array", rt60=0.35, spacing=0.1,
        snr_db=15, cut=True, layout="circle", noise="diffuse",
    )  # fmt: skip
    scenes = build_scenes(
        replace(spec, **changes), 1, 1, {"speech": Corpus.scan(data / "speech/train")}
    )
    return scenes.mixture[0], scenes.images[0, :, 0], scenes.sources[0]


def sdr(truth, estimate):
    return float(evaluate(truth, estimate, permute=True).sdr.mean())


def test_a_recording_without_noise_is_no_harder_than_with_a_trace(data):
    clean = {"snr_db": None, "noise": "white", "layout": "line", "seconds": 3}
    mixture, images, _ = on_an_array(data, 2, 2, rate=48000, spacing=0.23, **clean)
    hiss = 0.01 * mixture.std() * np.random.default_rng(1).standard_normal(mixture.shape, "f")
    without, with_hiss = (
        sdr(images, torchsep.separate(x, n_sources=2, sample_rate=48000).sources)
        for x in (mixture, mixture + hiss)
    )
    assert without > with_hiss - 1


@pytest.mark.parametrize("n_sources", [4, 6])
def test_exact_filters_of_four_microphones_are_taken_as_exact(data, n_sources):
    spec = SceneSpec(n_mics=4, n_sources=n_sources)
    scenes = build_scenes(spec, 2, 1, {"speech": Corpus.scan(data / "speech/train")})
    found, exact = (
        torchsep.separate(scenes.mixture, scenes.filters, sample_rate=spec.rate, exact_filters=x)
        for x in (False, True)
    )
    assert torch.allclose(found.sources, exact.sources, atol=1e-4)


def best_of(images, state):
    """The SDR of those tracks that are nearest to the talkers."""
    tracks = state.images[0, :, 0]
    cosines = normalize(torch.as_tensor(images).float()) @ normalize(tracks).T
    return sdr(images, tracks[linear_sum_assignment(cosines.detach(), maximize=True)[1]])


@pytest.mark.parametrize(
    ("n_mics", "n_sources", "floors"),
    [
        (4, 2, (16.3, 15.7)),
        (2, 2, (16.1, 14.4)),
        pytest.param(2, 3, (13.2, 12.3), marks=known_limit("few stages gain, and dry is 10.2 dB")),
    ],
)
def test_the_stages_of_blind_auto_improve_on_its_start(data, n_mics, n_sources, floors):
    mixture, images, dry = on_an_array(data, n_mics, n_sources, seconds=8)
    layer = torchsep.Auto(sample_rate=16000, dereverb=True)
    state = State.of(torch.tensor(mixture / mixture.std())[None], 16000, count=n_sources)
    model, (drying,) = layer.model(n_sources), layer._dereverberation("room")
    state, scores = model.initialise(state), []
    for stage in model.refinements:
        scores += [best_of(images, state)] * (not isinstance(stage, Judge))
        state = stage(state)
    scores = [*scores, best_of(images, state)]
    state = replace(state, ref_mics=torch.zeros(1, n_sources, dtype=torch.long))
    wet, dried = sdr(dry, state.images[0, :, 0]), sdr(dry, drying(state).sources[0])
    # Clustering again and a longer window pay off only in the stages after them, and a good
    # voice leaves the speech network little to do.
    assert (np.diff(scores) > 0.02).sum() >= len(scores) - 3, scores
    assert np.diff(scores).min() > -1, scores
    assert scores[-1] > floors[0]
    assert dried > max(wet + 1, floors[1])


@pytest.mark.parametrize(
    ("method", "first", "n_sources", "gain"),
    [
        ("c-palm", "ilrma", 2, 1),
        ("civa", "ilrma", 2, 1),
        ("lciva", "ilrma", 2, 1),
        ("ilrma", "auxiva", 2, 0.3),
        ("fastmnmf", "auxiva", 2, 0.3),
        ("full-rank", "binwise", 3, 0.1),
        ("mnmf", "binwise", 3, 0.3),
    ],
)
def test_each_refinement_improves_on_its_start(data, method, first, n_sources, gain):
    n_mics = 3 if method == "fastmnmf" else 2  # its full-rank model pays with a microphone to spare
    filters = simulate_room(np.random.default_rng(1), 8000, n_sources, n_mics, spacing=0.04)
    scene = mix(voices(data, n_sources, 8, 8000), filters)
    given = {"sample_rate": 8000, "n_sources": n_sources}
    begun = torchsep.separate(
        scene.mixture, method=first, **given | ({"n_iter": 20} if first == "auxiva" else {})
    )
    refined = torchsep.separate(scene.mixture, method=method, **given)
    assert sdr(scene.images[:, 0], refined.sources) > sdr(scene.images[:, 0], begun.sources) + gain


def test_a_meeting_is_counted_followed_and_dried(data):
    mixture, _, dry = on_an_array(data, 6, 3, seconds=20, turns=True, snr_db=20, rate=8000)
    spans = [
        (str(n), *times / 8000)
        for n, voice in enumerate(dry)
        for times in np.flatnonzero(np.diff(voice != 0, prepend=False, append=False)).reshape(-1, 2)
    ]
    late = [(who, start + 0.25, end + 0.25) for who, start, end in spans]
    given = {"sample_rate": 8000, "dereverb": True}
    guided, misled = (torchsep.separate(mixture, turns=x, **given).sources for x in (spans, late))
    found = torchsep.separate(mixture, n_sources="auto", **given)
    assert min(sdr(dry, misled), sdr(dry, found.sources)) > sdr(dry, guided) - 1 > 16
    turns = torchsep.Turns.from_activity(found.activity, "abc")
    assert (
        simpleder.DER([(w, float(a), float(b)) for w, a, b in spans], [tuple(x) for x in turns])
        < 0.2
    )


def lab_room(data, n_sources, **room):
    filters = simulate_room(np.random.default_rng(1), 8000, n_sources, decay_db=40, **room)
    return mix(voices(data, n_sources, 3, 8000), filters)


def informed_sdr(scene, method, **options):
    out = torchsep.separate(
        scene.mixture, scene.filters, sample_rate=8000, method=method, **options
    )
    return float(evaluate(scene.sources, out.sources).sdr.mean())


@pytest.mark.parametrize("n_sources", [3, 4, 6])
def test_the_fitted_schedule_gets_as_far_as_fista_and_further_than_as_few_of_its_steps(
    data, n_sources
):
    scene = lab_room(data, n_sources)
    ways = {}, {"fitted": False}, {"n_iter": len(TABLE)}
    fitted, plain, short = (informed_sdr(scene, "wideband-lasso", **way) for way in ways)
    assert fitted > max(plain - 0.1, short + 0.1)


@pytest.mark.parametrize("method", ["narrowband-lasso", "narrowband-elasso"])
def test_narrowband_methods_converge_with_close_microphones(data, method):
    scene = lab_room(data, 4, spacing=0.05, rt60=0.12)
    converged = informed_sdr(scene, method, whiten=False, n_iter=500, lam_stop=1e-4)
    assert informed_sdr(scene, method) > converged - 1 > informed_sdr(scene, method, whiten=False)
