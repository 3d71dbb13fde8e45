"""Improvements over the mixture, perceptual scores, and where they are reported."""

import csv
import json
import subprocess
import sys

import numpy as np
import pesq
import pystoi
import pytest

from tests.support import voices, write_wav
from torchsep import InputError, SeparationWarning, metrics

RATE = 16000


def test_improvements_have_their_closed_form():
    truth = np.linalg.qr(np.random.default_rng(1).standard_normal((20000, 2)))[0].T * [[1], [2]]
    found = (truth + 0.1 * truth[::-1])[::-1].copy()
    scores = metrics.evaluate(truth, found, permute=True, taps=1, mixture=truth.sum(0))
    np.testing.assert_allclose([scores.sdr_improvement, scores.si_sdr_improvement], 20, atol=1e-4)
    images = metrics.evaluate_images(
        truth[:, None], found[::-1, None].copy(), mixture=truth.sum(0)[None]
    )
    np.testing.assert_allclose(images.sdr_improvement, 20, atol=1e-4)
    assert metrics.evaluate(truth, found).sdr_improvement is None
    with pytest.raises(InputError, match="mixture has shape"):
        metrics.evaluate(truth, found, mixture=truth)
    assert (metrics.worst_quarter(np.arange(8).reshape(2, 4)), metrics.worst_quarter([3, 2])) == (
        0.5,
        2,
    )


def test_pesq_scores_two_minutes_like_the_20_s_that_they_repeat(data):
    truth = voices(data, 8, 5, RATE).reshape(2, -1)
    found = truth[0] + 0.2 * truth[1]
    whole = metrics.pesq(np.tile(truth[0], 6), np.tile(found, 6), sample_rate=RATE)
    assert float(whole) == pytest.approx(pesq.pesq(RATE, truth[0], found), abs=0.02)


def test_perceptual_scores_are_those_of_their_packages_and_nan_for_silence(data):
    truth = voices(data, 2, 3, RATE)
    found = truth + 0.2 * truth[::-1]
    expected = pesq.pesq(RATE, truth[1], found[1]), pystoi.stoi(truth[1], found[1], RATE)
    for score, value in zip((metrics.pesq, metrics.stoi), expected, strict=True):
        with pytest.warns(SeparationWarning, match="NaN"):
            scores = score(truth, found * [[0], [1e-4]], sample_rate=RATE)
        assert (bool(scores[0].isnan()), float(scores[1])) == (True, pytest.approx(value, abs=0.01))


def test_the_command_reports_them_and_names_a_missing_extra(data, cli, tmp_path, monkeypatch):
    truth = voices(data, 2, 3, RATE)
    signals = truth, truth[::-1] + [[0.1], [0.01]] * truth, truth.sum(0)[None]
    paths = [write_wav(tmp_path / f"{n}.wav", x, RATE) for n, x in enumerate(signals)]
    flags = (
        f"--{name}={x}" for name, x in zip(("reference", "estimate", "mixture"), paths, strict=True)
    )
    command = "evaluate", *flags, "--perceptual", "--json"
    report = json.loads(cli(*command)[1])
    assert report["mean"]["si_sdr_improvement"] == pytest.approx(30, abs=0.5)
    assert report["worst_quarter"]["si_sdr_improvement"] == pytest.approx(20, abs=0.5)
    assert 2 < report["worst_quarter"]["pesq"] < report["mean"]["pesq"]
    monkeypatch.setitem(sys.modules, "pesq", None)
    status, _, said = cli(*command)
    assert (status, "pip install 'torchsep[perceptual]'" in said) == (2, True)


def test_a_sweep_reports_them(data, cli, tmp_path):
    scene = (
        "scene.n_sources=2",
        "scene.seconds=2",
        "scene.rt60=0",
        f"corpus.root={data}/speech/train",
    )
    assert (
        cli("sweep", "method=duet", "perceptual=true", "n_mixtures=2", *scene, f"out={tmp_path}")[0]
        == 0
    )
    rows, (summary,) = (
        list(csv.DictReader((tmp_path / f"{x}.csv").read_text("utf-8").splitlines()))
        for x in ("results", "summary")
    )
    assert float(summary["sdr_worst_quarter"]) == min(float(row["sdr"]) for row in rows)
    assert float(summary["sdr_improvement"]) > 3
    assert 0.5 < float(summary["stoi"]) <= 1 < float(summary["pesq"])


def test_scoring_works_after_calls_have_run_side_by_side():
    code = (
        "import torch; from torchsep import hardware, metrics; torch.set_num_threads(2);"
        "hardware.side_by_side([print, print]); x = torch.randn(2, 2, 8000);"
        "assert metrics.evaluate(x[0], x[0] + 0.1 * x[1]).sdr.sub(20).abs().max() < 1"
    )
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0
