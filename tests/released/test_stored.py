"""What each release stored still opens whole. It wrote every file in its folder of stored/."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import torchsep
from tests.support import RATE, gap, tone_bursts, write_wav
from torchsep.pipeline import RoomSeparator, State
from torchsep.pipeline.model import Networks
from torchsep.training.models import create
from torchsep.training.optimisers import Optimisers

STORED = Path(__file__).with_name("stored")
EXPECTED, LATER = (load_file(STORED / f"{x}/expected.safetensors") for x in ("7f439ca", "a64f5b8"))


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored") / "7f439ca")


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def separated(layer):
    return layer(torchsep.load("mixture.wav")[0], torchsep.load_filters("room.npz", RATE)).sources


def test_a_filter_archive():
    assert torch.equal(torchsep.load_filters("room.npz", RATE), EXPECTED["filters"])


def test_a_finished_batch_is_kept(cli):
    before = contents("batch/known") | contents("batch/blind")
    status, out, _ = cli("batch", "manifest.csv", "--out", "batch", "--images", "--set", "seed=2")
    assert (status, "0 done, 2 kept" in out) == (0, True)
    assert contents("batch/known") | contents("batch/blind") == before


def test_weights():
    layer = torchsep.Unrolled(sample_rate=RATE, weights="training/weights.safetensors")
    assert gap(separated(layer), EXPECTED["weights"]) < 1e-4


@pytest.mark.parametrize("method", ["hybrid-wgl", "wideband-wgl", "ctf-lasso", "auto"])
def test_the_state_dict_of_a_learnable_layer(method):
    options = {"weights": "training/weights.safetensors"} if method == "auto" else {"n_iter": 4}
    layer = torchsep.create(method, sample_rate=RATE, learnable=True, **options)
    layer.load_state_dict(load_file(f"{method}.safetensors"))
    assert gap(separated(layer).detach(), EXPECTED[method]) < 1e-4


def test_a_training_run_goes_on_from_its_checkpoint(cli):
    model = torchsep.Unrolled(
        sample_rate=RATE, weights="training/weights.safetensors", learnable=True
    )
    optimisers, path = Optimisers(model, 0.01), Path("training/checkpoint.safetensors")
    assert optimisers.resume(path) == 2
    optimisers.save(Path("again.safetensors"), 2)
    old, new = load_file(path), load_file("again.safetensors")
    # The second matrix of Muon was the one across the sources, and Adam began with the steps.
    for before, now in (
        ("0/1/momentum_buffer", "low.network.across_sources.weight/momentum_buffer"),
        ("1/0/exp_avg", "low.steps/exp_avg"),
        ("1/1/exp_avg_sq", "low.network.cues.weight/exp_avg_sq"),
        ("1/0/step", "low.steps/step"),
    ):
        assert (old[before].any(), torch.equal(old[before], new[f"moments/{now}"])) == (True, True)

    for n, voice in enumerate(tone_bursts(np.random.default_rng(1), 3, 16000)):
        write_wav(Path(f"corpus/{n}.wav"), voice[None])
    sizes = [
        f"network.{band}.{x}"
        for band in ("low", "high")
        for x in ("n_iter=1", "width=8", "depth=1")
    ]
    small = "variety.seconds=0.4", "variety.rt60=[0.08,0.1]", "validation_mixtures=1", "steps=3"
    assert cli("train", "corpus=corpus", "out=training", *sizes, *small)[0] == 0
    log = Path("training/log.jsonl").read_text().splitlines()
    assert [json.loads(line)["step"] for line in log] == [2, 3]


def test_the_jobs_of_a_sweep_are_not_run_again(cli):
    scene = "n_sources=2", "seconds=0.05", "rate=4000", "rt60=0"
    methods, before = "method=auto,wideband-lasso,c-palm,fastmnmf", contents("sweep/jobs")
    out = cli("sweep", "-m", methods, *(f"scene.{x}" for x in scene), "n_mixtures=2", "out=sweep")
    assert "Ran 0 of 4 jobs; 0 failed" in out[1]
    assert contents("sweep/jobs") == before
    with Path("sweep/results.csv").open(encoding="utf-8") as file:
        assert len(list(csv.DictReader(file))) == 4 * 2 * 2


def test_finished_meetings_are_kept(cli, monkeypatch):
    monkeypatch.chdir("../a64f5b8")
    before = contents("batch/counted") | contents("batch/guided")
    status, out, _ = cli("batch", "manifest.csv", "--out", "batch", "--dereverb", "--format=flac")
    assert (status, "0 done, 2 kept" in out) == (0, True)
    assert contents("batch/counted") | contents("batch/guided") == before
    assert torchsep.load_turns("batch/counted/turns.rttm").speakers == ("speaker1", "speaker2")


def test_the_weights_of_learned_palm():
    layer = torchsep.LearnedPALM(sample_rate=RATE, weights="../a64f5b8/learned-palm.safetensors")
    assert gap(separated(layer), LATER["learned-palm"]) < 1e-4


@pytest.mark.parametrize("method", ["auto", "wideband-lasso"])
def test_a_later_state_dict_gives_the_same_layer_also_when_saved_again(method):
    options = {"weights": "training/weights.safetensors"} if method == "auto" else {}
    state = load_file(f"../a64f5b8/{method}.safetensors")
    for _ in range(2):
        layer = torchsep.create(method, sample_rate=RATE, learnable=True, **options)
        layer.load_state_dict(state)
        assert gap(separated(layer).detach(), LATER[method]) < 1e-4
        state = layer.state_dict()


def test_the_weights_of_the_speech_network_and_the_speaker_encoder():
    stored = load_file("../9d1153d/expected.safetensors")
    layer = torchsep.Auto(sample_rate=RATE, weights="../9d1153d/speech/weights.safetensors")
    track, mixture = (torch.view_as_complex(stored[name]) for name in ("track", "mixture"))
    (found,) = layer.speech([track], [track], mixture, 15.625, 1)
    assert gap(torch.view_as_real(found), stored["talker"]) < 1e-4
    layer = torchsep.Auto(sample_rate=RATE, weights="../9d1153d/speaker.safetensors")
    assert gap(layer.speaker(stored["bands"]), stored["embeddings"]) < 1e-4


def test_an_earlier_state_dict_leaves_nothing_of_the_shipped_refinement():
    layer = torchsep.Auto(sample_rate=RATE, learnable=True, weights="training/weights.safetensors")
    solver = load_file("../a64f5b8/auto.safetensors") | {
        name: 0.5 * x for name, x in layer.state_dict().items() if name.startswith("palm.")
    }
    layer.load_state_dict(solver)
    assert not layer.refinement.post_filter.head.weight.any()
    assert torch.equal(layer.refinement.solver.steps, solver["palm.bands.low.steps"])


@torch.no_grad()
@pytest.mark.parametrize("way", ["weights", "state dict"])
def test_the_networks_of_auto_give_what_they_gave_and_run_with_the_judge(way):
    stored = load_file("../d33feea/expected.safetensors")
    model = RoomSeparator(2, RATE, "../d33feea/auto.safetensors")
    if way == "state dict":
        for x in (*model.networks.speech.parameters(), *model.networks.refinement.parameters()):
            x.zero_()
        model.load_state_dict(load_file("../d33feea/model.safetensors"))
    state = State(stored["mixture"], stored["images"], RATE, filtered=0.9 * stored["images"])
    assert gap(model.stages[4](state).images, stored["speech"]) < 1e-4
    assert gap(model.stages[2](state).images, stored["refinement"]) < 1e-4
    scores = model.networks.grouping(stored["classes"], stored["pairs"])
    assert gap(torch.cat([x.flatten() for x in scores]), stored["grouping"]) < 1e-4
    assert model(stored["mixture"]).isfinite().all()


def test_a_run_of_the_speech_network_goes_on_under_the_name_auto(cli, monkeypatch):
    monkeypatch.setattr("torchsep.simulation.random_scenes._SECONDS", {1.1: 1})
    for n, voice in enumerate(tone_bursts(np.random.default_rng(1), 3, 16000)):
        write_wav(Path(f"corpus/{n}.wav"), voice[None])
    sizes = "network.speech.width=4", "network.speech.depth=2", "network.speech.patch=32"
    given = "corpus=corpus", "out=../9d1153d/speech", "init=null", "validation_mixtures=1"
    assert cli("train", "model=auto", *given, *sizes, "steps=2")[0] == 0
    log = Path("../9d1153d/speech/log.jsonl").read_text().splitlines()
    assert [json.loads(line)["step"] for line in log] == [1, 2]


def test_nor_are_those_of_a_later_sweep(cli, monkeypatch):
    monkeypatch.chdir("../a64f5b8")
    scene = (f"scene.{x}" for x in ("n_sources=3", "seconds=0.05", "rate=4000", "rt60=0"))
    command = "sweep", "-m", *scene, "n_mixtures=1", "out=sweep"
    assert "Ran 0 of 3" in cli(*command, "method=auto,wideband-lasso,narrowband-lasso")[1]
    # FISTA and the plain iteration had these same names, but did not make these results.
    assert "Ran 1 of 1" in cli(*command, "method=wideband-lasso", "method.solver=fista")[1]
    assert "Ran 1 of 1" in cli(*command, "method=narrowband-lasso", "method.whiten=false")[1]


def test_a_job_of_the_first_release_stands_only_for_what_it_ran(cli):
    scene = (f"scene.{x}" for x in ("n_sources=2", "seconds=0.05", "rate=4000", "rt60=0"))
    command = "sweep", *scene, "n_mixtures=2", "out=sweep", "method=wideband-lasso"
    assert "Ran 0 of 1" in cli(*command, "method.fitted=false")[1]
    assert "Ran 1 of 1" in cli(*command, "method.solver=fitted")[1]


def test_training_from_weights_without_a_judge_starts_from_the_shipped_one():
    path = "../d33feea/auto.safetensors"
    networks, _ = create("auto", Networks.load().architecture, path, None, learns=["judge"])
    assert torch.equal(networks.judge.embedding.weight, Networks.load().judge.embedding.weight)
