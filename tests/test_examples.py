"""The programs in examples/."""

import re
import runpy
import sys
from itertools import groupby
from pathlib import Path

import meeteval
import numpy as np
import pytest
from huggingface_hub import hf_hub_download

from tests.support import gap, plane_waves, read_sources, voices, write_wav

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(monkeypatch, capsys):
    def run(name, model, *arguments):
        try:
            hf_hub_download(model, "model.safetensors")
        except Exception as error:
            pytest.skip(f"needs {model}, which cannot be downloaded: {type(error).__name__}")
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize(("name", "gain"), [("train_front_end", 5), ("refine_filters", 5)])
def test_the_small_examples_learn(name, gain):
    snrs = runpy.run_path(str(EXAMPLES / f"{name}.py"))["snrs"]
    assert snrs[-1] > snrs[0] + gain


def test_a_layer_is_fine_tuned_saved_and_used_from_the_command_line(data, monkeypatch, tmp_path):
    scene = plane_waves(voices(data, 2, 1.9, 8000), np.array([0.3, 2.4]), 2, hiss=0.02)[0]
    paths = (
        write_wav(tmp_path / "x.wav", scene.mixture),
        write_wav(tmp_path / "y.wav", scene.images[:, 0]),
    )
    monkeypatch.setattr(sys, "argv", ["", *map(str, paths), f"{tmp_path}/mine.safetensors"])
    names = runpy.run_path(str(EXAMPLES / "fine_tune_and_deploy.py"))
    assert names["losses"][-1] < names["losses"][0]
    assert (
        gap(read_sources(tmp_path / "mine"), names["layer"](scene.mixture).sources.detach()) < 1e-3
    )


def test_a_transcript_gives_each_speaker_their_turns_and_words(run, data, tmp_path):
    rate, model, sources = 8000, "openai/whisper-tiny", np.zeros((2, 12 * 8000))
    ann, bob = voices(data, 2, 4, rate, first=3)
    sources[0, : 4 * rate] = sources[0, 8 * rate :] = ann
    sources[1, 4 * rate : 8 * rate] = bob
    path = write_wav(tmp_path / "x.wav", plane_waves(sources, np.array([0.3, 2.4]))[0].mixture)
    seglst = tmp_path / "x.json"
    lines = re.findall(
        r"00:(.*?) (\w+): (.*)",
        run("transcribe.py", model, path, "--model", model, "--seglst", seglst),
    )
    segments = meeteval.io.load(seglst)
    assert [(x["session_id"], x["speaker"], x["words"]) for x in segments] == [
        ("x", *x[1:]) for x in lines
    ]
    turns = (list(own) for _, own in groupby(lines, lambda line: line[1]))  # a pause splits one
    lines = [(*turn[0][:2], " ".join(text for *_, text in turn)) for turn in turns]
    assert [who for _, who, _ in lines] == ["speaker1", "speaker2", "speaker1"]
    assert [float(at) for at, *_ in lines] == pytest.approx([0, 4, 8], abs=0.7)
    first, other, again = (set(re.findall(r"\w+", text.lower())) for *_, text in lines)
    assert len(first & again) > 0.6 * len(first) > len(first & other)


def test_a_recognisers_loss_reaches_the_separator(run, data):
    given = data / "speech/train", data / "speech/more", "--steps=1", "--tests=1"
    out = run("train_for_recognition.py", "facebook/wav2vec2-base-960h", *given)
    microphone, before, after = map(float, re.findall(r"CTC loss ([\d.]+)", out))
    assert microphone > before != after
