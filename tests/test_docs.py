"""The examples in the README and docs/ run, and the pages agree with the code."""

import re
import shlex
import subprocess
import sys
import tomllib
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import lhotse
import numpy as np
import pytest
from scipy.signal import fftconvolve

import torchsep
from tests.support import RATE, gap, read_sources, snr, toy_scene, write_room, write_wav
from torchsep import registry
from torchsep.jobs.calibration import make_sweep
from torchsep.options import options_of

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


NEEDS = re.compile(r"^# Needs (a GPU|GPUs|a cluster|a corpus|Docker|a microphone)", re.MULTILINE)


def blocks(page, language):
    """Those that can run here."""
    found = re.findall(rf"```{language}\n(.*?)```", PAGES[page].read_text("utf-8"), re.DOTALL)
    return [block for block in found if not NEEDS.search(block)]


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [shlex.split(x, comments=True)[1:] for x in lines if x.lstrip().startswith("torchsep ")]


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TORCHSEP_DATA", str(tmp_path / "data"))
    scene, sweep = toy_scene(), make_sweep(16000, 8)
    audio = {
        "meeting": scene.mixture, "recordings/a": scene.mixture, "monday/talk": scene.mixture,
        "left": scene.mixture[:1], "right": scene.mixture[1:],
        "anna": scene.sources[:1].repeat(1, 4), "ben": scene.sources[1:2].repeat(1, 4),
        "corpus/test/mix/a": scene.images[:2].sum(0),
        "corpus/test/s1/a": scene.images[0], "corpus/test/s2/a": scene.images[1],
        "song": np.array([[1, 0.7, 0.3], [0.3, 0.7, 1]]) @ scene.sources.numpy(),
    }  # fmt: skip
    folders = (
        "LibriSpeech/a",
        "data/speech/eval/a",
        *(f"data/music/{k}" for k in ("voice", "drums", "tonal")),
    )
    for name, signal in (audio | dict.fromkeys(folders, scene.sources[:1])).items():
        write_wav(tmp_path / f"{name}.wav", signal, RATE)
    for n in (1, 2):
        write_wav(
            tmp_path / f"seat{n}.wav", fftconvolve(scene.filters[:, n], sweep[None], axes=-1), 16000
        )
    write_room(tmp_path / "room.npz", scene.filters)
    (tmp_path / "positions.csv").write_text("0,0,0\n0.1,0,0")
    (tmp_path / "meeting.rttm").write_text("SPEAKER meeting 1 0 0.2 <NA> <NA> anna <NA> <NA>")
    recording = lhotse.Recording.from_file("meeting.wav")
    lhotse.RecordingSet([recording]).to_file("recordings.jsonl.gz")
    turn = lhotse.SupervisionSegment("first", recording.id, 0, 0.2, speaker="anna")
    lhotse.SupervisionSet([turn]).to_file("supervisions.jsonl.gz")
    (tmp_path / "manifest.csv").write_text(blocks("batch.md", "csv")[0])
    yield
    registry.METHODS.pop("wideband-firm", None)  # an example adds it


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_python_examples_run(page, files):
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    results = [x.sources for x in names.values() if isinstance(x, torchsep.Separation)]
    assert all(x.isfinite().all() and x.any() for x in results or [names["voices"]])


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)])
def test_commands_run(page, files, cli):
    for command in commands(page):
        # Long work is only composed and checked here, in its quick form; other tests run it.
        extra = {"sweep": ["quick=true", "--show"], "train": ["--show"]}.get(command[0], [])
        status, out, error = cli(*command, *extra)
        assert status == 0, (command, out, error)


@pytest.mark.parametrize("page", PAGES)
def test_every_other_command_is_checked_or_marked(page):
    """`.ci/run` is itself the installs and the tests; the benchmarks are too slow to run here."""
    known = "torchsep ", "pip install ", ".ci/run", "python -m benchmarks"
    table = (ROOT / "benchmarks/__main__.py").read_text("utf-8")
    for line in "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines():
        assert line.isspace() or line.lstrip().startswith(known), line
        if line.startswith("python -m benchmarks."):
            assert (ROOT / f"{line.split()[2].replace('.', '/')}.py").is_file(), line
        elif line.startswith("python -m benchmarks"):
            words = shlex.split(line, comments=True)[3:]
            assert all(f'"{word}"' in table for word in words[:1]), line
    languages = set(re.findall(r"```(\w+)", PAGES[page].read_text("utf-8")))
    assert languages <= {"sh", "python", "toml", "text", "csv", "yaml"}


def test_the_example_for_a_gpu_runs_on_the_cpu(files):
    text = PAGES["api.md"].read_text("utf-8")
    (example,) = re.findall(r"```python\n(# Needs a GPU.*?)```", text, re.DOTALL)
    names = {}
    exec(example.replace('"cuda"', '"cpu"').replace("256", "2"), names)
    assert names["voices"].shape == (2, 3, 2400)


def test_the_example_experiment_composes(cli, tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/noise.yaml").write_text(blocks("sweeps.md", "yaml")[0])
    assert (
        cli("sweep", "--config-dir", tmp_path, "experiment=noise", "--show")[1].count('"seed"') == 8
    )


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r'(?:\]\(|src=")(?!http)([^)#"]*)#?([^)"]*)[)"]', PAGES[page].read_text("utf-8")
    ):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings]


def test_the_architecture_page_lists_the_enforced_layers():
    contract = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"][
        "contracts"
    ][0]
    enforced = [
        name for layer in contract["layers"] for name in layer.split(" | ") if name[0] != "_"
    ]
    table = PAGES["architecture.md"].read_text("utf-8").partition("## Layers")[2]
    cells = re.findall(r"^\| (`.*?) \|", table, re.MULTILINE)
    assert re.findall(r"\w+", " ".join(cells)) == enforced


def test_the_example_method_runs_in_python_the_command_line_and_a_sweep(files, cli):
    (example,), scene = blocks("contributing.md", "python"), toy_scene()
    assert len(example.splitlines()) < 40
    exec(example, {})
    out = torchsep.separate(scene.mixture, scene.filters, sample_rate=RATE, method="wideband-firm")
    assert snr(scene.sources, out.sources) > 8
    assert (
        cli("separate", "meeting.wav", "--filters=room.npz", "--method=wideband-firm", "-o", "a")[0]
        == 0
    )
    assert gap(read_sources(Path("a")), out.sources) < 1e-5
    small = "scene.seconds=0.5", "scene.rt60=0.06", "n_mixtures=1"
    assert "Ran 1 of 1 jobs; 0 failed" in cli("sweep", "method=wideband-firm", *small)[1]


def test_each_place_that_the_architecture_page_names_exists():
    places = re.findall(r"`([\w/]+)\.py:([\w.]+)`", PAGES["architecture.md"].read_text("utf-8"))
    assert len(places) > 10
    for path, name in places:
        assert attrgetter(name)(import_module(f"torchsep.{path.replace('/', '.')}"))


def test_every_work_that_is_cited_is_in_the_references():
    listed = "".join(PAGES[page].read_text("utf-8") for page in ("references.md", "papers.md"))
    citation = r"([A-Z]\w+)(?:(?:, | and )[A-Z]\w+)*(?: et al\.)? \(?(19[7-9]\d|20[0-2]\d)\b"
    paths = [*PAGES.values(), *(ROOT / "torchsep").rglob("*.py")]
    cited = {
        x for path in paths for x in re.findall(citation, " ".join(path.read_text("utf-8").split()))
    }
    assert len(cited) > 30
    assert not [x for x in cited if not re.search(rf"{x[0]}.*{x[1]}", listed)]


def test_the_written_pages_stay_short():
    assert sum(len(path.read_text("utf-8").split()) for path in PAGES.values()) <= 18_800


def test_the_site_has_every_public_name_and_option(tmp_path):
    pytest.importorskip("mkdocstrings", reason="needs the docs extra")
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    pages = {path.stem: path.read_text("utf-8") for path in tmp_path.glob("reference/*.html")}
    options = pages.pop("options")
    assert all(
        f"<code>{x}</code>" in options
        for m in registry.METHODS.values()
        for x in options_of(m)
        if x not in ("sample_rate", "config")
    )
    assert "--segments" in pages.pop("commands")
    assert len(pages) == 8
    for name, page in pages.items():
        package = import_module("torchsep" + f".{name}" * (name != "torchsep"))
        headings = re.sub("<.*?>", " ", " ".join(re.findall("<h2.*?</h2>", page, re.DOTALL)))
        assert set(package.__all__) <= set(headings.split()), name
