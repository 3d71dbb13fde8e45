import json
import shutil

import numpy as np
import pyroomacoustics as pra
import pytest
import safetensors.torch
import torch
from pyroomacoustics.experimental import measure_rt60
from scipy.signal import butter, sosfilt, welch

import torchsep
from tests.pipeline.routes import few_rounds
from tests.support import (
    gap,
    plane_waves,
    tone_bursts,
    torchrun,
    toy_scene,
    voices,
    write_room,
    write_wav,
)
from torchsep.models.judge import Opinion
from torchsep.models.speech import SpeechNetwork
from torchsep.models.weights import shipped
from torchsep.pipeline import State
from torchsep.pipeline.model import Networks
from torchsep.simulation import random_scenes
from torchsep.simulation.corpus import Corpus
from torchsep.simulation.noises import cries, disguised
from torchsep.simulation.random_rooms import SimulatedRoom
from torchsep.simulation.random_scenes import Recordings
from torchsep.simulation.rooms import Room
from torchsep.training import labels, losses, trainer
from torchsep.training.optimisers import Optimisers
from torchsep.training.replay import Replay

TINY = [
    "network.low.n_iter=1", "network.low.width=8", "network.high.n_iter=1", "network.high.width=8",
    "variety.seconds=0.4", "variety.high_band_seconds=0.3", "variety.rt60=[0.08,0.1]",
    "validation_mixtures=2", "steps=4", "save_every=2", "validate_every=2", "device=cpu",
]  # fmt: skip
QUICK = "learns=[speech,grouping]"


@pytest.fixture
def corpus(tmp_path):
    for n, voice in enumerate(tone_bursts(np.random.default_rng(1), 6, 16000)):
        write_wav(
            tmp_path / f"my voices, [1]/{n // 2}/7/{n // 2}-7-{n}.flac",
            voice[None],
            subtype="PCM_16",
        )
    return tmp_path / "my voices, [1]"


@pytest.fixture(autouse=True)
def _small_scenes(monkeypatch):
    for name, only in (("_SECONDS", 1.1), ("_MICS", 2), ("_SOURCES", 2)):
        monkeypatch.setattr(random_scenes, name, {only: 1})
    with few_rounds():
        yield


def weights(folder):
    return safetensors.torch.load_file(folder / "weights.safetensors")


def test_no_speaker_is_on_both_sides_of_the_split(corpus):
    kept, held = Corpus.scan(corpus).split(0.3)
    assert sorted([*kept.speakers, *held.speakers]) == ["0", "1", "2"]
    assert [len(files) for files in held.speakers.values()] == [2]


def test_a_resumed_run_ends_where_an_unbroken_one_does(cli, corpus, tmp_path, monkeypatch):
    whole, broken = (
        ["train", f"corpus={corpus}", f"out={tmp_path / name}", *TINY] for name in "ab"
    )
    assert cli(*whole)[0] == 0
    save = Optimisers.save

    def save_and_stop(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Optimisers, "save", save_and_stop)
        assert cli(*broken)[0] == 130
    assert not torch.equal(
        weights(tmp_path / "a")["low.steps"], weights(tmp_path / "b")["low.steps"]
    )
    assert "step 2" not in cli(*broken)[1]
    torch.testing.assert_close(weights(tmp_path / "b"), weights(tmp_path / "a"))
    layer = torchsep.Unrolled(sample_rate=8000, weights=tmp_path / "b/weights.safetensors")
    assert layer.architecture.low.width == 8


def test_two_processes_train_as_one_does_on_twice_the_batch(cli, corpus, tmp_path):
    finished = torchrun(
        2, "-m", "torchsep", "train", f"corpus={corpus}", f"out={tmp_path}/a", *TINY
    )
    assert finished.returncode == 0, finished.stderr
    cli("train", f"corpus={corpus}", f"out={tmp_path}/b", "batch=2", *TINY)
    shared, alone = (
        json.loads((tmp_path / name / "log.jsonl").read_text().splitlines()[-1]) for name in "ab"
    )
    assert shared["validation_snr_db"] == pytest.approx(alone["validation_snr_db"], abs=0.01)
    torch.testing.assert_close(
        weights(tmp_path / "a")["low.steps"],
        weights(tmp_path / "b")["low.steps"],
        atol=1e-4,
        rtol=0,
    )


def test_learned_palm_starts_from_unrolled_and_joins_two_runs(cli, corpus, tmp_path):
    common = (
        "train", f"corpus={corpus}", "model=learned-palm", "steps=2", "validation_mixtures=1",
        "network.low.n_iter=2", "network.high.n_iter=2", "variety.rt60=[0.08,0.1]", "device=cpu",
        "variety.seconds=0.8", "variety.high_band_seconds=0.8", "variety.sources={6:0,5:0,4:0}",
    )  # fmt: skip
    for band, options in (
        ("low", ("high_band=0", "blind=1")),
        ("high", ("high_band=1", "blind=0")),
    ):
        own = (f"variety.{option}" for option in options)
        assert cli(*common, f"init={shipped('unrolled')}", f"out={tmp_path / band}", *own)[0] == 0
    low, high = weights(tmp_path / "low"), weights(tmp_path / "high")
    teacher = safetensors.torch.load_file(shipped("unrolled"))
    assert torch.equal(
        low["high.network.across_sources.weight"], teacher["high.network.across_sources.weight"]
    )
    assert (low["low.beliefs.weight"].any(), low["high.beliefs.weight"].any()) == (True, False)
    files = (tmp_path / band / "weights.safetensors" for band in ("low", "high"))
    starts = (f"{key}={path}" for key, path in zip(("init", "init_high"), files, strict=True))
    assert cli(*common, *starts, f"out={tmp_path}/both", "learning_rate=0")[0] == 0
    expected = {name: (low if name.startswith("low") else high)[name] for name in low}
    torch.testing.assert_close(weights(tmp_path / "both"), expected)


def test_mistakes_are_named(cli, corpus):
    assert "either corpus=" in cli("train")[2]
    assert "stepz" in cli("train", f"corpus={corpus}", "stepz=1")[2]
    for speaker in "12":
        shutil.rmtree(corpus / speaker)
    assert "one speaker" in cli("train", f"corpus={corpus}")[2]


def test_training_lowers_the_error_on_speakers_that_it_has_not_heard(cli, corpus, tmp_path):
    longer = (
        "steps=40",
        "validate_every=2",
        "validation_mixtures=6",
        "save_every=40",
    )
    assert cli("train", f"corpus={corpus}", f"out={tmp_path}/a", *TINY, *longer)[0] == 0
    log = [json.loads(line) for line in (tmp_path / "a/log.jsonl").read_text().splitlines()]
    assert log[-1]["validation_snr_db"] > log[0]["validation_snr_db"] + 0.5


def test_the_speech_network_trains_and_auto_takes_it(cli, corpus, tmp_path):
    given = f"corpus={corpus}", f"noises={corpus}", f"out={tmp_path}", "validation_mixtures=1"
    small = "network.speech.width=8", "network.speech.depth=2", "steps=2", "batch=2"
    assert cli("train", "model=speech", *given, *small)[0] == 0
    layer = torchsep.Auto(sample_rate=8000, weights=tmp_path / "weights.safetensors")
    untrained = SpeechNetwork(layer.speech.architecture)
    assert layer.speech.architecture.width == 8
    assert not torch.equal(layer.speech.head.weight, untrained.head.weight)


def test_the_blind_model_is_fine_tuned_from_the_shipped_weights(cli, corpus, tmp_path):
    room = write_room(tmp_path / "room.npz", toy_scene(3, 12).filters)
    given = f"corpus={corpus}", f"noises={corpus}", f"rooms=[{room}]", f"out={tmp_path}"
    assert cli("train", "model=auto", *given, "steps=1", "validation_mixtures=1", QUICK)[0] == 0
    assert (
        0
        < gap(weights(tmp_path)["speech.head.weight"], SpeechNetwork().head.weight.detach())
        < 0.01
    )


def test_only_the_networks_that_are_named_learn(cli, corpus, tmp_path):
    given = "train", "model=auto", f"corpus={corpus}", f"out={tmp_path}", "validation_mixtures=1"
    assert "refinement" in cli(*given, "learns=[palm]")[2]
    assert cli(*given, "steps=1", "batch=2", "learns=[refinement]")[0] == 0
    before = Networks.load().state_dict()
    changed = (name for name, x in weights(tmp_path).items() if not torch.equal(x, before[name]))
    assert {name.split(".")[0] for name in changed} == {"refinement"}


def test_the_loss_of_the_refinement_is_the_negative_snr_of_the_tracks_that_have_a_source():
    truth, error = torch.randn(2, 1, 2, 3, 4000).unbind()
    images = torch.cat([(truth + 0.1 * error).flip(1), torch.randn(1, 1, 3, 4000)], 1)
    state = State(truth.sum(1), images, 16000)
    given = {"mixture": state.mixture, "images": images, "truth": labels.matched(state, truth)}
    assert not given["truth"][0, 2].any()
    known = np.random.default_rng(1), torch.ones(1, 3), torch.zeros(1)
    loss = losses.refinement_loss(torch.nn.Identity(), 4000, *known, **given)
    assert float(loss) == pytest.approx(-20, abs=0.5)


@pytest.mark.parametrize(("asked", "count"), [(1, 1), (2, 2), (None, 2)])
def test_the_judges_loss_leads_to_the_tracks_of_the_talkers_and_joins_their_parts(asked, count):
    loud, quiet, noise, error = torch.randn(4, 1, 8000) * torch.tensor([1, 0.5, 2, 0.3]).view(
        4, 1, 1
    )
    tracks = torch.stack([noise, 0.8 * loud + error, 0.2 * loud - error, quiet], 1).unsqueeze(2)
    sources, state = torch.stack([loud, quiet], 1).unsqueeze(2), State(tracks.sum(1), tracks, 16000)
    scenes = Recordings(state.mixture, sources, noise[None], torch.ones(1), asked, False, 0)
    targets = labels.of_tracks(state, scenes)
    opinion = Opinion(*(torch.zeros(1, *[4] * n, requires_grad=True) for n in (1, 1, 1, 2, 2)))
    optimiser = torch.optim.Adam(opinion, 0.2)
    for _ in range(60):
        optimiser.zero_grad()
        losses.judge_loss(opinion, asked, torch.ones(1, 4), **targets).backward()
        optimiser.step()
    subsets, scores = opinion.scores(asked)
    best = subsets[scores.argmax()]
    shares = opinion.shares(best.view(1, 1, 4))[0, 0, best > 0]
    assert shares.round().tolist() == [[0, 1, 1, 0], [0, 0, 0, 1]][:count]
    assert (opinion.voice[0] > 0).tolist() == [False, True, True, True]


def test_a_resumed_run_of_the_model_ends_where_an_unbroken_one_does(cli, corpus, tmp_path):
    small = "init=null", "network.speech.width=8", "network.speech.depth=2", "decay=1e-9", QUICK
    given = (
        "train",
        "model=auto",
        f"corpus={corpus}",
        "validation_mixtures=1",
        "replays=0",  # a checkpoint does not hold the passes that are repeated
        *small,
    )
    for name, steps in (("a", 3), ("b", 2), ("b", 3)):
        assert cli(*given, f"out={tmp_path / name}", f"steps={steps}")[0] == 0
    torch.testing.assert_close(weights(tmp_path / "b"), weights(tmp_path / "a"))
    assert weights(tmp_path / "a")["grouping.graph.nodes_in.bias"].any()


_TWO_RANKS = """
import os, sys, torch
from torchsep.cli import main
from torchsep.simulation import random_scenes
from torchsep.training import room

random_scenes._SECONDS, random_scenes._MICS, random_scenes._SOURCES = {1.1: 1}, {1: 1}, {1: 1}
rank, folder, kill_at = os.environ["RANK"], sys.argv[1], int(sys.argv[2])
forward, steps = room.RoomScorer.forward, []

def watched(scorer, scenes):
    if torch.is_grad_enabled():
        steps.append(scorer)
        if len(steps) == kill_at:
            torch.distributed.barrier()
            os.kill(os.getpid(), 9)
        print(scenes[0].seed, file=open(f"{folder}/seeds{rank}", "a"), flush=True)
    return forward(scorer, scenes)

room.RoomScorer.forward = watched
assert not main(sys.argv[3:])
steps[0].networks.save(f"{folder}/rank{rank}.safetensors")
"""


def test_two_ranks_draw_different_scenes_agree_in_their_weights_and_resume_after_a_kill(
    corpus, tmp_path
):
    (script := tmp_path / "ranks.py").write_text(_TWO_RANKS)
    small = "init=null", "network.speech.width=8", "network.speech.depth=2", QUICK
    given = "train", "model=auto", f"corpus={corpus}", f"out={tmp_path}/run", *small, "workers=1"
    given += "steps=3", "save_every=1", "validation_mixtures=1", "replays=1"
    assert torchrun(2, script, tmp_path, 3, *given).returncode != 0
    finished = torchrun(2, script, tmp_path, 0, *given)
    assert finished.returncode == 0, finished.stderr
    seeds = [(tmp_path / f"seeds{rank}").read_text().split() for rank in range(2)]
    assert (len(seeds[0]), len({*seeds[0], *seeds[1]})) == (3, 6)
    for rank in range(2):
        own = safetensors.torch.load_file(tmp_path / f"rank{rank}.safetensors")
        torch.testing.assert_close(own, weights(tmp_path / "run"), atol=0, rtol=0)


def test_the_model_learns_from_a_manifest_of_pairs(cli, data, tmp_path):
    rows = ["Mixture;References"]
    scene = plane_waves(voices(data, 2, 1, 8000), np.array([0.3, 2.4]), 2, hiss=0.02)[0]
    for name, mics in (("a", 1), ("b", 2)):  # references at the first microphone, or at both
        for suffix, signal in zip("012", (scene.mixture, *scene.images[:, :mics]), strict=True):
            write_wav(tmp_path / f"{name}{suffix}.wav", signal)
        rows.append(f"{name}0.wav;{name}1.wav|{name}2.wav")
    (tmp_path / "pairs.csv").write_text("\n".join(rows))
    given = (
        "train",
        "model=auto",
        f"pairs={tmp_path}/pairs.csv",
        "validation_mixtures=1",
        "replays=1",
        QUICK,
    )
    assert (
        cli(*given, "steps=5", "validate_every=1", "learning_rate=0.005", f"out={tmp_path}/run")[0]
        == 0
    )
    log = [json.loads(line) for line in (tmp_path / "run/log.jsonl").read_text().splitlines()]
    assert log[-1]["validation_snr_db"] > log[0]["validation_snr_db"]
    for name in "ab":
        write_wav(tmp_path / f"{name}1.wav", scene.images[0, :1, :99])
    status, _, said = cli(*given, "steps=1", f"out={tmp_path}/bad")
    assert (status, "1.wav has 99 samples" in said, "Traceback" in said) == (
        2,
        True,
        False,
    )


def test_a_random_room_has_the_delays_and_the_decay_that_were_drawn():
    rng = np.random.default_rng(1)
    mics = np.array([[2, 2, 1.2], [2.5, 2, 1.2]])
    room = SimulatedRoom(np.array([6.0, 5, 3]), 0.5, mics, 16000)
    (responses,) = room.sampled_responses(np.array([[3.5, 2, 1.2]]), rng)
    assert np.subtract(*responses.argmax(-1)) == pytest.approx(0.5 / 343 * 16000, abs=1)
    low = sosfilt(butter(4, 500, fs=16000, output="sos"), responses[0])
    assert measure_rt60(low, 16000, decay_db=20) == pytest.approx(0.5, rel=0.3)


def test_a_disguised_vowel_keeps_its_pitch_and_its_level_and_moves_its_formant():
    pulses, peaks = (np.arange(16000) % 160 == 0).astype(float), set()
    vowel = sosfilt(butter(1, (1800, 2200), "bandpass", fs=16000, output="sos"), pulses)
    for seed in range(12):
        sound = disguised(vowel, 0.2, np.random.default_rng(seed))
        hz, powers = welch(sound, 16000, nperseg=1600)
        assert sound.std() == pytest.approx(vowel.std(), rel=1e-3)
        assert powers[::10].sum() > 0.6 * powers.sum()  # a Hann window leaves 2/3 in the bin
        peaks.add(hz[powers.argmax()])
    assert max(peaks) - min(peaks) >= 200


@pytest.mark.parametrize("seed", range(8))
def test_synthesised_cries_are_finite_and_audible(seed):
    sound = cries(16000, 8000, np.random.default_rng(seed))
    assert (sound.shape, np.isfinite(sound).all(), sound.std() > 0) == ((16000,), True, True)


def test_a_replay_keeps_the_latest_examples_and_gives_a_batch_for_each_shape():
    replay = Replay(nbytes=3 * 2 * 4 * 4)
    for value, width in enumerate((4, 4, 3, 4)):
        replay.add("kind", x=torch.full((2, width), float(value)))
    batches = replay.sample("kind", 99, np.random.default_rng(1))
    assert sorted(sorted(x.tensors["x"][:, 0].tolist()) for x in batches) == [[1, 1, 3, 3], [2, 2]]
    assert sum(map(len, replay.sample("kind", 3, np.random.default_rng(1)))) == 3


def test_a_replay_of_dead_microphones_has_finite_gradients():
    network, silence = SpeechNetwork(), torch.zeros(1, 1, 2, 8000)
    given = {"mixture": silence[0], "images": silence, "truth": silence}
    losses.speech_loss(network, 1, np.random.default_rng(1), **given).backward()
    assert network.head.weight.grad.isfinite().all()


def test_rehearsals_are_further_updates(cli, corpus, tmp_path, monkeypatch):
    monkeypatch.setattr(trainer, "_WARM_UP_STEPS", 1)
    small = "init=null", "network.speech.width=8", "network.speech.depth=2", QUICK
    given = "steps=2", "replays=1", "rehearsals=3", "validation_mixtures=1", f"out={tmp_path}"
    assert cli("train", "model=auto", f"corpus={corpus}", *small, *given)[0] == 0
    stored = safetensors.torch.load_file(tmp_path / "checkpoint.safetensors")
    assert stored["moments/speech.biases/step"] == 5


def test_the_speaker_encoder_trains_and_auto_takes_it(cli, corpus, tmp_path):
    given = f"corpus={corpus}", f"out={tmp_path}", "validation_mixtures=1", "steps=2"
    assert cli("train", "model=speaker", *given, "network.speaker.width=8")[0] == 0
    layer = torchsep.Auto(sample_rate=8000, weights=tmp_path / "weights.safetensors")
    assert layer.speaker.architecture.width == 8


@pytest.mark.parametrize(("rt60", "rate"), [(0, 8000), (0.2, 11025)])
def test_the_room_model_agrees_with_pyroomacoustics(rt60, rate):
    rng, size = np.random.default_rng(1), np.array([4.0, 3.5, 2.5])
    mics, source = rng.uniform(1, 2, (2, 3)), rng.uniform(0.5, 2.4, 3)
    absorption = 1 - np.exp(-1.25 * 0.161 * 35 / (65.5 * rt60)) if rt60 else 1.0
    peer = pra.ShoeBox(
        size, fs=rate, materials=pra.Material(float(absorption)), max_order=40 * bool(rt60)
    )
    peer.add_microphone_array(mics.T).add_source(source).compute_rir()
    for found, (expected,) in zip(
        Room(size, rt60, mics, rate).responses(source[None]), peer.rir, strict=True
    ):
        size = min(found.shape[1], len(expected))
        assert gap(torch.tensor(found[0, :size]), torch.tensor(expected[:size])) < 3e-3
