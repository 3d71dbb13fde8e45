"""Test sets in their published layouts: read, separated, scored, swept and trained on."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from scipy import stats
from torchmetrics.functional.audio import permutation_invariant_training as best_order
from torchmetrics.functional.audio import scale_invariant_signal_distortion_ratio as si_sdr

import torchsep
from tests.support import RATE, gap, read_sources, toy_scene, write_wav
from torchsep import InputError
from torchsep.files.datasets import STEMS, load_example, read_dataset
from torchsep.sweeps import recorded
from torchsep.training.recorded import RecordedScenes, read_pairs

EXAMPLES = Path(__file__).parents[2] / "examples"
NAMES = "1e3", "=a b", "mix_7"
QUICK = "--method=auxiva", "--set=n_iter=5", "--set=window_ms=32"


def images(seed, count=2, mics=2):
    return 0.3 * toy_scene(mics, count, 4000 + 500 * seed, seed=seed).images


def put(path, audio):
    path.parent.mkdir(parents=True, exist_ok=True)
    return write_wav(path, audio)


def split(root, kinds=("mix",), room="", counts=(2, 2, 2), mics=2):
    for seed, (name, count) in enumerate(zip(NAMES, counts, strict=True)):
        parts = images(seed, count, mics) * (0.5 if room == "_anechoic" else 1)
        noise = put(root / f"noise/{name}.wav", 0.02 * parts[0].flip(1)) and 0.02 * parts[0].flip(1)
        mixes = {"mix_both": parts.sum(0) + noise, "mix_single": parts[0] + noise}
        for kind in kinds:
            put(root / f"{kind}{room}/{name}.wav", mixes.get(kind, parts.sum(0)))
        for number, part in enumerate(parts, 1):
            put(root / f"s{number}{room}/{name}.wav", part)
    return root


def folders(rows):
    return [[path.parent.name for path in row.references] for row in rows]


def rows_of(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_whamr_has_several_kinds_of_mixture_and_two_of_reference(tmp_path):
    for room in ("_reverb", "_anechoic"):
        split(tmp_path, ("mix_clean", "mix_both", "mix_single"), room)
    with pytest.raises(InputError, match=r"give the folder of one: .*mix_both_anechoic"):
        read_dataset(tmp_path)
    assert folders(read_dataset(tmp_path / "mix_both_reverb"))[0] == ["s1_reverb", "s2_reverb"]
    assert folders(read_dataset(tmp_path / "mix_single_reverb", dry=True))[0] == ["s1_anechoic"]


@pytest.mark.parametrize("kind", ["mix", "mix_both"])
def test_an_item_with_fewer_sources_is_told_from_one_that_lost_a_reference(tmp_path, kind):
    (split(tmp_path, [kind], counts=(3, 2, 3)) / "s3/mix_7.wav").unlink()
    whole, fewer, lost = read_dataset(tmp_path)
    assert [row.name for row in (whole, fewer, lost)] == list(NAMES)
    assert gap(load_example(whole).references, images(0, 3)) < 1e-6
    assert len(load_example(fewer).references) == 2
    with pytest.raises(InputError, match=r"s3.mix_7.wav does not exist"):
        load_example(lost)


def test_librimixs_csv_is_read_after_the_corpus_has_moved(tmp_path):
    split(tmp_path / "test", ["mix_both"], mics=1)
    lines = ["mixture_ID,mixture_path,source_1_path,source_2_path,noise_path,length"]
    for name in NAMES:
        paths = (f"/gone/min/test/{x}/{name}.wav" for x in ("mix_both", "s1", "s2", "noise"))
        lines.append(",".join([name, *paths, "4000"]))
    (tmp_path / "metadata").mkdir()
    (path := tmp_path / "metadata/mixture_test_mix_both.csv").write_text("\n".join(lines))
    assert [(x.name, x.mixture, x.references) for x in read_dataset(path)] == [
        (x.name, x.mixture, x.references) for x in read_dataset(tmp_path / "test")
    ]


def test_musdbs_stems_are_scored_by_name_free_matching_and_a_silent_one_is_left_out(cli, tmp_path):
    parts = images(1, 4) * torch.tensor([0, 1, 1, 1]).view(4, 1, 1)
    for name, x in zip(
        ("mixture", "accompaniment", *STEMS), [parts.sum(0)] * 2 + [*parts], strict=True
    ):
        put(tmp_path / f"test/A - B/{name}.wav", x)
        put(tmp_path / f"out/A - B/{name}.wav", x + 0.01 * parts.sum(0))
    assert cli("evaluate", "--dataset", tmp_path / "test", "--results", tmp_path / "out")[0] == 0
    found = [Path(row["estimate"]).stem for row in rows_of(tmp_path / "out/scores.csv")]
    assert found == ["drums", "bass", "other"]


def test_a_batch_is_scored_as_torchmetrics_scores_it(cli, tmp_path):
    dataset, out = split(tmp_path / "tt", counts=(2, 3, 2), mics=3), tmp_path / "out"
    assert "3 done" in cli("batch", dataset, "-o", out, *QUICK)[1]
    status, printed, _ = cli("evaluate", "--dataset", dataset, "--results", out, "--json")
    expected = []
    for seed, name in enumerate(NAMES):
        found = read_sources(out / name).double()
        truth = images(seed, len(found), 3)[:, 0].double()
        order = best_order(found[None], truth[None], si_sdr)[1][0]
        expected.append(si_sdr(found[order], truth) - si_sdr(truth.sum(0).expand_as(truth), truth))
    rows, summary = rows_of(out / "scores.csv"), json.loads(printed)
    assert [row["mixture"] for row in rows] == ["1e3"] * 2 + ["'=a b"] * 3 + ["mix_7"] * 2
    gains = [float(row["si_sdr_improvement"]) for row in rows]
    np.testing.assert_allclose(gains, torch.cat(expected), atol=0.01)
    means = [float(x.mean()) for x in expected]
    low, high = stats.t.interval(0.95, 2, 0, stats.sem(means))
    assert summary["interval"]["si_sdr_improvement"] == pytest.approx((high - low) / 2, abs=0.01)
    assert (status, summary["items"]) == (0, 3)


@pytest.mark.parametrize(
    "layout", ["s{k}/{name}.wav", "{name}_est{k}.wav", "{name}/s{k}_estimate.wav", "{name}.wav"]
)
def test_another_tools_results_are_found(cli, tmp_path, layout):
    dataset, out = split(tmp_path / "tt"), tmp_path / "out"
    for seed, name in enumerate(NAMES):
        truth = images(seed)[:, 0]
        found = (truth.flip(0) + 0.1 * truth)[:, :-30]
        for k, track in enumerate(found if "{k}" in layout else [found], 1):
            put(out / layout.format(k=k, name=name), torch.atleast_2d(track))
        if "estimate" in layout:  # Asteroid copies these
            put(out / name / "s1.wav", truth[:1])
            put(out / name / "mixture.wav", truth.sum(0, True))
    assert cli("evaluate", "--dataset", dataset, "--results", out)[0] == 0
    assert [10 < float(x["si_sdr"]) < 26 for x in rows_of(out / "scores.csv")] == [True] * 6


def test_a_bad_item_fails_by_name_a_missing_track_gains_nothing_and_no_file_is_lost(cli, tmp_path):
    dataset, out = split(tmp_path / "tt"), tmp_path / "out"
    shutil.copytree(dataset / "s1", out / "s1")
    put(dataset / "s2/1e3.wav", images(2)[0])
    (out / "s1/mix_7.wav").unlink()
    status, printed, _ = cli("evaluate", "--dataset", dataset, "--results", out)
    assert (status, "Scored 1 items; 2 failed" in printed) == (1, True)
    assert ("1e3" in printed, "one rate and length" in printed, "no estimates" in printed) == (
        1,
        1,
        1,
    )
    missing = rows_of(out / "scores.csv")[1]
    assert (missing["estimate"], float(missing["si_sdr_improvement"])) == ("", 0)
    (out / "scores.csv").write_text("my notes")
    assert cli("evaluate", "--dataset", dataset, "--results", out)[0] == 2
    assert (out / "scores.csv").read_text() == "my notes"


def test_the_example_method_is_swept_beside_ours_and_the_sweep_resumes(cli, tmp_path):
    dataset, out = split(tmp_path / "a, b"), tmp_path / "out"
    (dataset / "s2/mix_7.wav").unlink()
    (tmp_path / "mine/method").mkdir(parents=True)
    text = f"_target_: {EXAMPLES / 'own_method.py'}:Loudest\nwindow_ms: 32"
    (tmp_path / "mine/method/mine.yaml").write_text(text)
    command = "sweep", "-m", "--config-dir", tmp_path / "mine", f"dataset={dataset}", f"out={out}"
    status, printed, _ = cli(*command, "method=mine,auxiva,auto")
    assert (status, "Ran 3 of 3 jobs; 0 failed" in printed, printed.count("mix_7 ")) == (1, True, 3)
    rows, means = rows_of(out / "results.csv"), rows_of(out / "summary.csv")
    assert [row["mixture"] for row in rows] == (["1e3"] * 2 + ["'=a b"] * 2) * 3
    assert [row["method"] for row in means] == ["mine", "auxiva", "auto"]
    assert sum(row["p_vs_best"] != "" for row in means) == 2
    truth = images(0)[:, 0]
    found = torchsep.separate(images(0).sum(0), sample_rate=RATE, method="auxiva").sources
    expected = best_order(found[None], truth[None], si_sdr)[0]
    assert np.mean([float(x["si_sdr"]) for x in rows[4:6]]) == pytest.approx(expected, abs=0.01)
    assert "<audio" in (out / "report.html").read_text("utf-8")
    assert "Ran 1 of 2 jobs" in cli(*command, "method=mine", "method.window_ms=16,32")[1]


def test_a_job_that_was_stopped_goes_on_at_its_next_item(cli, tmp_path, monkeypatch):
    command = "sweep", "method=auxiva", f"dataset={split(tmp_path / 'tt')}", f"out={tmp_path / 'o'}"
    scored, seen = recorded._scored, []

    def stopping(spec, row, *rest):
        seen.append(row.name)
        if len(seen) == 3:
            raise KeyboardInterrupt
        return scored(spec, row, *rest)

    monkeypatch.setattr(recorded, "_scored", stopping)
    assert (cli(*command)[0], cli(*command)[0]) == (130, 0)
    assert seen[3:] == ["1e3", "mix_7"]
    assert len(rows_of(tmp_path / "o/results.csv")) == 6


MONO = """
from torchsep.methods import Blind

class Halves(Blind):
    least_mics = 1

    def separate(self, batch):
        return self.result({share} * batch.mixture[:, None].expand(-1, self.n_sources, -1, -1))
"""


def test_a_class_in_the_working_folder_takes_mono_and_an_edit_outdates_it(
    cli, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    Path("halving.py").write_text(MONO.format(share=0.5))
    command = "batch", split(tmp_path / "tt", mics=1), "--method", "halving:Halves", "-o", "out"
    assert "3 done" in cli(*command)[1]
    assert gap(read_sources(tmp_path / "out/1e3").sum(0), images(0, mics=1).sum(0)[0]) < 1e-6
    assert "0 failed" in cli("sweep", "method=halving:Halves", "dataset=tt", "out=s")[1]
    Path("halving.py").write_text(MONO.format(share=0.4))
    assert "3 failed" in cli(*command)[1]


@pytest.mark.parametrize(
    ("target", "why"),
    [("nowhere:X", "No module named"), ("json:JSONDecoder", "not a subclass"), ("csv:X", "rename")],
)
def test_a_method_that_cannot_be_used_is_named(tmp_path, monkeypatch, target, why):
    monkeypatch.chdir(tmp_path)
    Path("csv.py").touch()
    with pytest.raises(InputError, match=why):
        torchsep.create(target, sample_rate=RATE)


@pytest.mark.parametrize(
    ("command", "option", "right"),
    [("sweep", "corpus.root", "dataset="), ("train", "corpus", "pairs=")],
)
def test_a_test_set_is_no_corpus_of_sources(cli, tmp_path, command, option, right):
    split(tmp_path / "wav8k/min/tt")
    status, _, error = cli(command, f"{option}={tmp_path}", f"out={tmp_path / 'o'}")
    assert (status, right in error) == (2, True)


def test_training_reads_a_test_set(tmp_path):
    (scene,) = RecordedScenes(read_pairs(split(tmp_path)), (1,)).batch(0, [0])
    assert gap(scene.sources.sum(1), scene.mixture) < 1e-4
    assert soundfile.info(tmp_path / "mix/1e3.wav").samplerate == RATE
