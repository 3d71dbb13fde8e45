import csv
import json
import re
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import signal, stats

import torchsep
from tests.support import tone_bursts, write_wav
from torchsep.configs import CONF
from torchsep.metrics import evaluate
from torchsep.migrations import NEUTRAL
from torchsep.options import options_of
from torchsep.registry import METHODS
from torchsep.simulation.rooms import diffuse_noise
from torchsep.simulation.scenes import SceneSpec, build_scenes
from torchsep.sweeps.devices import device_names, own_device
from torchsep.sweeps.spec import CorpusSpec, JobSpec
from torchsep.sweeps.tables import holm

SMALL = "scene.seconds=0.5", "scene.rate=8000", "scene.rt60=0.06", "n_mixtures=3"
TWO = "sweep", "--multirun", "method=duet,narrowband-lasso", "scene.n_sources=3", *SMALL


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(folder, name="results.csv"):
    (path,) = folder.rglob(name)
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def scores(folder):
    return np.array([float(row["sdr"]) for row in table(folder)])


def test_a_sweep_leaves_rows_statistics_a_plot_and_a_page(cli, tmp_path):
    assert cli("sweep", "method=duet,narrowband-lasso", "-m", "scene.n_sources=2,3", *SMALL)[0] == 0
    rows, means = table(tmp_path / "sweeps"), table(tmp_path, "summary.csv")
    assert len(rows) == 2 * 3 * (2 + 3)
    assert (
        json.loads(rows[-1]["config"])["method"]["n_iter"]
        == torchsep.NarrowbandLasso(sample_rate=8000).n_iter
    )
    assert json.loads(rows[0]["versions"])["torchsep"] == torchsep.__version__

    one, other = (
        np.reshape(
            [float(r["sdr"]) for r in rows if (r["method"], r["scene.n_sources"]) == (name, "3")],
            (3, 3),
        ).mean(1)
        for name in ("duet", "narrowband-lasso")
    )
    low, high = stats.ttest_1samp(one, 0).confidence_interval()
    assert float(means[1]["sdr_ci"]) == pytest.approx((high - low) / 2, rel=1e-2)
    p_value = float(means[1]["p_vs_best"] + means[3]["p_vs_best"])  # the best has none
    assert p_value == pytest.approx(stats.ttest_rel(one, other).pvalue, rel=2e-2)

    assert next(tmp_path.rglob("*-sdr.png")).read_bytes().startswith(b"\x89PNG")
    sources = re.findall(r'(?:src|href)="(.{11})', next(tmp_path.rglob("report.html")).read_text())
    assert set(sources) == {"data:image/", "data:audio/"}


def test_a_failed_job_leaves_the_rest_and_the_sweep_resumes(cli, tmp_path, monkeypatch):
    def broken(*_):
        raise RuntimeError("<b>boom</b>")

    with monkeypatch.context() as patch:
        patch.setattr(torchsep.Duet, "separate", broken)
        status, out, _ = cli(*TWO)
    assert (status, "boom" in out, len(table(tmp_path))) == (1, True, 9)
    assert "&lt;b&gt;boom" in next(tmp_path.rglob("report.html")).read_text()
    status, out, _ = cli(*TWO)
    assert (status, "Ran 1 of 2" in out, len(table(tmp_path))) == (0, True, 18)


def test_launchers_give_the_same_table(cli, tmp_path):
    cli(*TWO, "out=here")
    for launcher in ("joblib", "submitit-local"):
        given = f"launcher={launcher}", f"out=by, {launcher}", "device=[cpu:0,cpu:1]"
        assert cli(*TWO, *given)[0] == 0
        np.testing.assert_allclose(
            scores(tmp_path / f"by, {launcher}"), scores(tmp_path / "here"), atol=0.01
        )


def test_jobs_that_run_at_once_each_hold_a_device_of_their_own(tmp_path, monkeypatch):
    held, most = [], []

    def job(_):
        with own_device(["cpu:0", "cpu:1"], tmp_path) as device:
            assert device not in held
            held.append(device)
            time.sleep(0.1)
            most.append(len(held))
            held.remove(device)
        return device.index

    with ThreadPoolExecutor(3) as pool:
        assert set(pool.map(job, range(6))) == {0, 1}
    assert max(most) == 2
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert device_names("auto") == ["cuda:0", "cuda:1"]


def test_any_folder_is_a_corpus_and_the_seed_matters(cli, tmp_path):
    root = tmp_path / "Libri Speech, [é]=1"
    for n, voice in enumerate(tone_bursts(np.random.default_rng(1), 4, 16000)):
        write_wav(root / f"{n}/7/{n}-7-0001.flac", voice[None], subtype="PCM_16")
    assert cli("sweep", "-m", "method=duet", f"corpus.root={root}", "seed=1,2", *SMALL)[0] == 0
    first, second = scores(tmp_path).reshape(2, -1)
    assert np.abs(first - second).max() > 0.1


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("scene.rt6=1", "rt6"),
        ("method.n_itr=3", "n_itr"),
        ("+method.n_itr=3", "n_itr"),
        ("+sede=3", "sede"),
        ("method=duet,dute", "dute"),
        ("method.window_ms=20,-1", "window_ms is -1"),
        ("scene.rt60=0.1,99", "rt60 is 99"),
        ("corpus.root=absent", "not a folder"),
        ("seed=range(0,1000000000)", "over 5000 jobs"),
    ],
)
def test_a_mistake_fails_before_any_work(cli, tmp_path, override, message):
    status, _, error = cli("sweep", "--multirun", "method=duet", override)
    assert (status, error.count("\n"), list(tmp_path.iterdir())) == (2, 1, [])
    assert message in error


def test_holms_correction():
    np.testing.assert_allclose(holm([0.04, 0.01, 0.03, 0.005]), [0.06, 0.03, 0.06, 0.02])


@pytest.mark.parametrize("name", sorted(path.stem for path in (CONF / "experiment").iterdir()))
def test_the_quick_form_of_each_experiment(cli, tmp_path, name):
    status, out, error = cli("sweep", f"experiment={name}", "quick=true", "n_mixtures=1")
    assert status == 0, out + error
    assert np.isfinite(scores(tmp_path)).all()
    assert ("isr" in table(tmp_path)[0]) == (name == "lciva")


def test_a_blind_scene_is_blind_and_each_row_says_what_was_given(cli, tmp_path):
    assert cli("sweep", "-m", "scene=blind", "method=auto,duet", *SMALL[:3], "n_mixtures=1")[0] == 0
    for name in ("summary.csv", "results.csv"):
        given = {row["method"]: row["given"] for row in table(tmp_path, name)}
        assert given == {"auto": "source count", "duet": "filters"}
    assert "source count" in next(tmp_path.rglob("report.html")).read_text()


def test_an_array_scene_can_be_denoised_and_dried(cli, tmp_path):
    small = "scene.seconds=2", "scene.rate=8000", "scene.n_sources=1", "n_mixtures=1"
    assert cli("sweep", "-m", "scene=array", "method.dereverb=false,true", *small)[0] == 0
    as_recorded, dry = scores(tmp_path)
    assert as_recorded == pytest.approx(15, abs=2)  # the scene's noise
    assert 3 < dry != as_recorded


def test_diffuse_noise_has_the_coherence_of_a_diffuse_field():
    mics = np.array([[0, 0, 0], [0.06, 0.08, 0]])
    first, second = diffuse_noise(np.random.default_rng(1), mics, 200_000, 8000)
    hz, cross = signal.csd(first, second, 8000)
    found = cross.real / np.sqrt(signal.welch(first, 8000)[1] * signal.welch(second, 8000)[1])
    np.testing.assert_allclose(found, np.sinc(2 * hz * 0.1 / 343), atol=0.08)


@pytest.mark.parametrize("cut", [False, True])
def test_array_scenes_stack_and_a_move_changes_only_the_known_filters(cut):
    spec = SceneSpec(2, rate=4000, seconds=0.2, mixing="array", rt60=0.1, spacing=0.2, cut=cut)
    seated, moved = (build_scenes(replace(spec, moved=metres), 3, 1) for metres in (0, 0.1))
    np.testing.assert_array_equal(moved.mixture, seated.mixture)
    assert np.linalg.norm(moved.filters - seated.filters) > 0.3 * np.linalg.norm(seated.filters)


@pytest.mark.parametrize("real", [False, True])
def test_clatter_has_its_level_and_leaves_the_sources_as_they_were(tmp_path, real):
    write_wav(tmp_path / "hum.wav", np.sin(np.arange(40000) * 0.3)[None])
    quiet = SceneSpec(2, rate=8000, seconds=1, mixing="array", rt60=0.1, spacing=0.1, cut=True)
    noisy = replace(quiet, clatter_db=6, noises=str(tmp_path) if real else None)
    before, after = (build_scenes(x, 1, 1) for x in (quiet, noisy))
    noise = after.mixture - before.mixture
    assert np.array_equal(before.images, after.images)
    assert 20 * np.log10(before.mixture.std() / noise.std()) == pytest.approx(6, abs=0.01)
    if real:
        assert np.abs(np.fft.rfft(noise[0, 0])).argmax() == round(0.3 * 8000 / (2 * np.pi))


def test_a_source_that_sways_has_no_fixed_filter():
    still = SceneSpec(1, rate=8000, seconds=4, mixing="array", rt60=0, spacing=0.3, cut=True)
    scenes = (build_scenes(x, 1, 1) for x in (still, replace(still, sway=0.05)))
    fixed, swaying = (evaluate(x.sources[0], x.images[0, :, 0]).sdr for x in scenes)
    assert fixed > swaying + 4


@pytest.mark.parametrize("name", sorted(NEUTRAL.keys() - {"scene"}))
def test_an_option_is_left_out_of_a_jobs_identity_only_at_its_neutral_value(name):
    def identity(**changes):
        defaults = {k: x.default for k, x in options_of(METHODS[name]).items() if k not in unset}
        method = {"name": name} | defaults | NEUTRAL[name] | changes
        return JobSpec(method, SceneSpec(3), CorpusSpec(None, {}), 1, 1, True, False).identity

    unset = {"sample_rate", "n_sources", "config"}
    flipped = [{key: not x} for key, x in NEUTRAL[name].items() if isinstance(x, bool)]
    assert len({identity(), *(identity(**change) for change in flipped)}) == 1 + len(flipped)
