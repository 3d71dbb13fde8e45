"""Lhotse manifests in; segments and a CutSet out. Lhotse itself writes and checks them."""

import gzip
import json
import re
import sys
from pathlib import Path

import lhotse
import numpy as np
import pytest
import soundfile
from lhotse import AudioSource, CutSet, Recording, RecordingSet, SupervisionSegment, SupervisionSet
from lhotse.augmentation import AudioTransform
from lhotse.supervision import AlignmentItem
from lhotse.utils import fastcopy

import torchsep
from tests.pipeline.routes import in_turns
from tests.support import RATE, snr, torchrun, write_wav
from torchsep.files.corpora import read_corpus
from torchsep.files.rttm import as_rttm
from torchsep.files.transforms import DescribedRecording

FAST = "--method=gss", "--set=n_iter=2"


@pytest.fixture
def corpus(tmp_path, monkeypatch):
    """One recording in one file, and the same with a file for each channel, listed out of order."""
    monkeypatch.chdir(tmp_path)
    mixture, turns = in_turns(3, 2)
    mixture = 0.1 * mixture
    whole = Recording.from_file(write_wav(tmp_path / "a.wav", mixture), "../whole")
    sources = [
        AudioSource("file", [n], str(write_wav(tmp_path / f"b{n}.wav", mixture[n : n + 1])))
        for n in (2, 0, 1)
    ]
    apart = Recording("apart", sources, RATE, whole.num_samples, whole.duration)
    supervisions = [
        SupervisionSegment(
            f"{x.id}/{n}", x.id, start, end - start, channel, f"wörd {n}", "de", f"../{who}",
            alignment={"word": [AlignmentItem("wörd", start + 0.1, 0.2)]},
        )
        for x in (whole, apart)
        for n, ((who, start, end), channel) in enumerate(zip(turns, (2, [0, 1]), strict=True))
    ]  # fmt: skip
    sets = RecordingSet.from_recordings([whole, apart]), SupervisionSet.from_segments(supervisions)
    for manifest, name in zip(sets, ("r", "s"), strict=True):
        manifest.to_file(f"{name}.jsonl.gz")
    (tmp_path / "a.rttm").write_text(as_rttm(turns, "a"))
    return *sets, mixture, turns


def cuts_in(folder):
    cuts = lhotse.load_manifest(folder / "cuts.jsonl.gz")
    lhotse.validate(cuts, read_data=True)
    return {cut.id: cut for cut in cuts}


def check(folder, corpus):
    _, supervisions, mixture, turns = corpus
    cuts = cuts_in(folder)
    assert cuts.keys() == {x.id for x in supervisions}
    tracks = torchsep.separate(mixture, sample_rate=RATE, turns=turns, method="gss", n_iter=2)
    for given in supervisions:
        (own,), cut = cuts[given.id].supervisions, cuts[given.id]
        assert (own.id, own.speaker, own.text) == (given.id, given.speaker, given.text)
        assert own.alignment["word"][0].start == pytest.approx(0.1)
        expected = tracks.sources[int(given.id[-1]), round(given.start * RATE) :][:RATE]
        assert snr(expected, cut.load_audio()[0]) > 40
        assert cut.recording.sources[0].source.startswith(str(folder))
    assert not list(folder.rglob("source_*"))


def test_each_supervision_gets_a_file_and_a_cut_also_after_resuming(cli, corpus, tmp_path):
    command = "batch", "r.jsonl.gz", "--turns=s.jsonl.gz", "--segments", *FAST, "-o", "out"
    assert cli(*command)[0] == 0
    check(tmp_path / "out", corpus)
    (lost,) = (tmp_path / "out/apart").glob("apart-*p1-0001200_0002200.wav")
    lost.unlink()
    assert "1 done, 1 kept" in cli(*command)[1]
    check(tmp_path / "out", corpus)
    assert not list(tmp_path.glob("*whole*"))


def test_the_cuts_are_whole_after_a_sharded_run(corpus, tmp_path):
    flags = "--turns=s.jsonl.gz", "--segments", *FAST, "--out=out"
    run = torchrun(2, "-m", "torchsep", "batch", "r.jsonl.gz", *flags)
    assert run.returncode == 0, run.stderr
    check(tmp_path / "out", corpus)


@pytest.mark.parametrize("shape", ["whole", "trimmed", "windows"])
def test_a_cut_set_is_read_on_its_recordings_clocks(cli, corpus, tmp_path, shape):
    cuts = CutSet.from_manifests(*corpus[:2])
    if shape == "trimmed":
        cuts = cuts.trim_to_supervisions(keep_overlapping=False, keep_all_channels=True)
    if shape == "windows":  # each supervision lies in two
        cuts = cuts.cut_into_windows(0.7)
    cuts.to_file("cuts.jsonl.gz")
    assert cli("batch", "cuts.jsonl.gz", "--segments", *FAST, "-o", "out")[0] == 0
    check(tmp_path / "out", corpus)
    status, _, error = cli("batch", "cuts.jsonl.gz", "--segments", "--overwrite", "-o", ".")
    assert (status, "is an input" in error) == (2, True)


def test_commands_and_urls_fail_their_item_and_are_never_run(cli, corpus, tmp_path):
    sources = {
        "command": "touch ran",
        "url": "http://example.invalid/a.wav",
        "file": "pipe:touch ran",
    }
    bad = [Recording(k, [AudioSource(k, [0, 1], x)], RATE, RATE, 1) for k, x in sources.items()]
    lying = Recording("lying", [AudioSource("file", [0, 1], "a.wav")], RATE, 19200, 2.4)
    faster = corpus[0]["apart"].perturb_speed(1.1)
    RecordingSet.from_recordings([*bad, lying, faster, corpus[0]["apart"]]).to_file("r.json")
    status, out, _ = cli("batch", "r.json", "--sources=2", "--method=auxiva", "-o", "out")
    assert (status, "1 done, 0 kept from before, 5 failed" in out) == (1, True)
    summary = (tmp_path / "out/summary.csv").read_text()
    assert all(x in summary for x in ("never run", "never fetched", "files have 3", "Speed"))
    assert not (tmp_path / "ran").exists()


def test_a_recording_without_supervisions_fails_and_a_changed_text_is_not_kept(cli, corpus):
    command = "batch", "r.jsonl.gz", "--turns=s.jsonl", "--segments", *FAST, "-o", "out"
    own = corpus[1].filter(lambda x: x.recording_id == "apart").to_eager()
    own.to_file("s.jsonl")
    assert "1 done, 0 kept from before, 1 failed" in cli(*command)[1]
    own.transform_text(str.upper).to_file("s.jsonl")
    assert "0 done, 0 kept" in cli(*command)[1]


@pytest.mark.parametrize("given", ["--turns=a.rttm", "--sources=auto"])
def test_segments_are_the_turns_of_the_tracks(cli, corpus, tmp_path, given):
    command = "separate", "a.wav", given, "--format=pcm16", "--overwrite", "-o", "out"
    assert cli(*command)[0] == 0
    speakers = json.loads((tmp_path / "out/result.json").read_text())["speakers"]
    tracks = {x: soundfile.read(f"out/source_{n}.wav")[0] for n, x in enumerate(speakers, 1)}
    turns = torchsep.load_turns("a.rttm" if "turns" in given else "out/turns.rttm")
    assert cli(*command, "--segments")[0] == 0
    assert len(cuts_in(tmp_path / "out")) == len(list(tmp_path.glob("out/*.wav"))) == len(turns) > 1
    for who, start, end in turns:
        found = soundfile.read(f"out/a-{who}-{round(1000 * start):07}_{round(1000 * end):07}.wav")[
            0
        ]
        np.testing.assert_array_equal(found, tracks[who][round(start * RATE) : round(end * RATE)])


def test_without_lhotse_segments_are_written_and_manifests_say_what_to_install(
    cli, corpus, tmp_path, monkeypatch
):
    monkeypatch.setitem(sys.modules, "lhotse", None)
    assert cli("separate", "a.wav", "--turns=a.rttm", "--segments", *FAST, "-o", "out")[0] == 0
    assert sorted(x.suffix for x in (tmp_path / "out").iterdir()) == [".json", ".wav", ".wav"]
    assert "pip install lhotse" in cli("batch", "r.jsonl.gz", "-o", "more")[2]


@pytest.mark.parametrize(
    ("command", "why"),
    [
        (["separate", "a.wav", "--sources=2", "--segments"], "needs to know the turns"),
        (["separate", "a.wav", "--sources=auto", "--segments", "--images"], "whole tracks"),
        (["batch", "s.jsonl.gz"], "supervisions go to --turns"),
        (["batch", "r.jsonl.gz", "--turns=r.jsonl.gz"], "no SupervisionSet"),
        (["batch", "cut.jsonl"], "not a manifest of Lhotse"),
        (["batch", "cut.jsonl.gz"], "damaged gzip"),
    ],
)
def test_mistakes_are_named(cli, corpus, tmp_path, command, why):
    packed = (tmp_path / "r.jsonl.gz").read_bytes()
    (tmp_path / "cut.jsonl.gz").write_bytes(packed[:-20])
    (tmp_path / "cut.jsonl").write_bytes(gzip.decompress(packed)[:-20])
    status, _, error = cli(*command, "-o", "out")
    assert (status, why in error) == (2, True)


def described(recording, folder):
    RecordingSet.from_recordings([recording]).to_file(folder / "one.jsonl")
    (entry,) = read_corpus(folder / "one.jsonl")
    return entry


@pytest.mark.parametrize("rates", [(48000, 16000), (44100, 16000), (8000, 22050, 16000)])
def test_a_resampled_recording_is_read_as_lhotse_reads_it(tmp_path, rates):
    audio = 0.1 * np.sin(np.outer([440, 2900], np.arange(150_001)) * 2 * np.pi / rates[0])
    recording = Recording.from_file(write_wav(tmp_path / "a.wav", audio, rates[0]))
    for rate in rates[1:]:
        recording = recording.resample(rate)
    with DescribedRecording(described(recording, tmp_path), None) as ours:
        found = np.hstack([ours.read(count) for count in (1, 30_000, 10**6)])
    assert ours.rate == 16000
    assert snr(recording.load_audio(), found) > 40  # the filters differ near the Nyquist frequency


@pytest.mark.parametrize("name", sorted({"New", *AudioTransform.KNOWN_TRANSFORMS} - {"Resample"}))
def test_any_other_transform_fails_its_own_item_by_name(corpus, tmp_path, name):
    one, other = (recording.to_dict() for recording in corpus[0])
    one["transforms"] = [{"name": name, "kwargs": {}}]
    (path := tmp_path / "changed.json").write_text(json.dumps([one, other]))
    faults = [entry.fault for entry in read_corpus(path)]
    assert (f"the transform {name}" in faults[0], faults[1]) == (True, "")


@pytest.mark.parametrize(("field", "value"), [("sampling_rate", 16000), ("num_samples", RATE)])
def test_a_manifest_that_does_not_describe_its_files_fails_that_item(cli, corpus, field, value):
    one, other = (recording.to_dict() for recording in corpus[0])
    Path("changed.json").write_text(json.dumps([one | {field: value}, other]))
    status, out, _ = cli("batch", "changed.json", "--turns=s.jsonl.gz", *FAST, "-o", "out")
    assert (status, "1 done, 0 kept from before, 1 failed" in out) == (1, True)


def test_shards_are_guided_by_all_and_add_up_to_the_whole(cli, corpus, tmp_path):
    whole = CutSet.from_manifests(RecordingSet([corpus[0][0]]), corpus[1])
    given, found = ("--turns=s.jsonl.gz", "--segments", *FAST), {}
    assert cli("batch", "r.jsonl.gz", *given, "-o", "all")[0] == 0
    for number, cut in enumerate(whole.trim_to_supervisions(keep_all_channels=True)):
        CutSet([cut]).to_file("shard.jsonl.gz")
        status, _, said = cli("batch", "shard.jsonl.gz", *given, "-o", number)
        assert (status, "filtered" in said) == (0, False)
        own = cuts_in(tmp_path / str(number))
        assert own.keys() == {cut.supervisions[0].id}
        found |= own
    for name, cut in found.items():
        expected = cuts_in(tmp_path / "all")[name].load_audio()
        np.testing.assert_allclose(cut.load_audio(), expected, atol=1e-5)
    assert "filtered CutSet" in cli("batch", "shard.jsonl.gz", *given[1:], "-o", "alone")[2]


@pytest.mark.parametrize("shares", [([0, 1], [2, 3]), ([0, 2], [1, 3])])
def test_shards_written_to_one_folder_keep_one_anothers_cuts(cli, corpus, tmp_path, shares):
    whole = CutSet.from_manifests(*corpus[:2])
    cuts = list(whole.trim_to_supervisions(keep_all_channels=True))
    for n in (0, 1, 0):
        CutSet([cuts[k] for k in shares[n]]).to_file(f"shard{n}.jsonl.gz")
        given = f"shard{n}.jsonl.gz", "--turns=s.jsonl.gz", "--segments", *FAST
        assert cli("batch", *given, "-o", "out")[0] == 0
    assert cuts_in(tmp_path / "out").keys() == {x.id for x in corpus[1]}


def test_yaml_with_repeated_ids_is_resampled_and_becomes_a_recipes_manifests(cli, corpus, tmp_path):
    corpus[0].resample(16000).to_file("r.yaml")
    SupervisionSet([fastcopy(x, id=x.id[-1]) for x in corpus[1]]).to_file("s.yaml.gz")
    assert (
        cli("batch", "r.yaml", "--turns=s.yaml.gz", "--segments", *FAST, "-o", "enhanced")[0] == 0
    )
    page = (Path(__file__).parents[2] / "docs/batch.md").read_text("utf-8")
    exec(re.search(r"```python\n(# Needs a corpus.*?)```", page, re.DOTALL)[1], {})
    recordings, supervisions, cuts = (
        lhotse.load_manifest(f"data/{x}.jsonl.gz") for x in ("recordings", "supervisions", "cuts")
    )
    lhotse.validate_recordings_and_supervisions(recordings, supervisions, read_data=True)
    assert len({x.id for x in recordings}) == len({x.id for x in supervisions}) == 4
    assert {(cut.sampling_rate, cut.load_features().shape) for cut in cuts} == {(16000, (100, 80))}


@pytest.mark.parametrize(
    "text",
    [
        "- !!python/object/apply:os.mkdir [made]",
        "a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60)),
        "[" * 5000,
    ],
    ids=["code", "aliases", "depth"],
)
def test_yaml_is_only_data(cli, corpus, text):
    Path("bad.yaml").write_text(text)
    status, _, said = cli("batch", "bad.yaml", "-o", "out")
    assert (status, "is not a manifest" in said, Path("made").exists()) == (2, True, False)
