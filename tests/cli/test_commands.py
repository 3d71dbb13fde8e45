import io
import json
import subprocess
import sys

import numpy as np
import pytest
import soundfile
import torch

import torchsep
from tests.support import RATE, gap, read_sources, toy_scene, write_room, write_wav
from torchsep.cli import main
from torchsep.registry import METHODS

SCENE = toy_scene()


@pytest.fixture
def files(tmp_path):
    folder = tmp_path / "é 声, [a]=b"
    mixture = write_wav(folder / "x.wav", 50 * SCENE.mixture)
    return (
        mixture,
        "--filters",
        write_room(folder / "r.npz", SCENE.filters),
        "--out",
        folder / "out",
    )


def loaded_after(code):
    script = f"import sys\ntry:\n    {code}\nexcept SystemExit: pass\nprint(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", script], text=True).split())


def test_help_loads_nothing_heavy():
    assert not {"torch", "numpy", "rich"} & loaded_after(
        "import torchsep.cli; torchsep.cli.main(['--help'])"
    )


def test_the_engine_loads_nothing_that_it_does_not_need():
    loaded = loaded_after("import torchsep; torchsep.create(sample_rate=8000)")
    assert "torch" in loaded
    assert not {"hydra", "matplotlib", "pyroomacoustics"} & loaded


def test_separate_writes_what_the_function_returns(cli, files):
    options = "--set", "n_iter=5", "--set", "neighbourhood=5,1", "--set", "cut=false"
    assert (
        cli("separate", *files, "--method", "wideband-wgl", *options, "--images", "--plot")[0] == 0
    )
    expected = torchsep.WidebandWGL(sample_rate=RATE, n_iter=5, neighbourhood=(5, 1), cut=False)(
        50 * SCENE.mixture, SCENE.filters
    )
    out = files[-1]
    assert gap(read_sources(out), expected.sources) < 1e-5
    assert gap(torchsep.load(out / "image_2.wav")[0], expected.images[1]) < 1e-5
    assert soundfile.info(out / "source_1.wav").subtype == "FLOAT"
    assert (out / "spectrograms.png").read_bytes().startswith(b"\x89PNG")
    record = json.loads((out / "result.json").read_text())
    assert (record["format_version"], record["method"], record["options"]["n_iter"]) == (
        1,
        "wideband-wgl",
        5,
    )


def test_results_and_inputs_are_not_overwritten(cli, files):
    out = files[-1]
    cli("separate", *files, "--method=duet", "--images")
    before = read_sources(out)
    assert "--overwrite" in cli("separate", *files)[2]
    assert "is an input" in cli("separate", out / "image_1.wav", *files[1:], "--overwrite")[2]
    assert cli("separate", *files, "--overwrite", "--set", "seed=-1")[0] == 2
    assert torch.equal(read_sources(out), before)
    assert (
        cli("separate", files[0], "--sources=2", "--method=auxiva", "--out", out, "--overwrite")[0]
        == 0
    )
    assert sorted(p.name for p in out.iterdir()) == ["result.json", "source_1.wav", "source_2.wav"]


def test_pans_reach_the_record_and_the_plot(cli, tmp_path):
    pans = [0.3, 0.8, 1.3]
    path = write_wav(
        tmp_path / "x.wav", np.array([np.cos(pans), np.sin(pans)]) @ SCENE.sources.numpy()
    )
    assert cli("separate", path, "--plot", "--out", tmp_path)[0] == 0
    record = json.loads((tmp_path / "result.json").read_text())
    np.testing.assert_allclose(record["pans"], pans, atol=0.03)
    assert record["delays"] == [0, 0, 0]
    assert (tmp_path / "directions.png").exists()


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["--method", "hybrid"], "is not a method"),
        (["--set", "n_iter"], "KEY=VALUE"),
        (["--set", "sample_rate=1"], "comes from the mixture"),
        (["--sources", "2"], "filters are for 3"),
        (["--device", "abacus"], "not available"),
        (["--filters", "absent.npz"], "does not exist"),
        (["--method", "auxiva"], "is blind"),
        (["--chunk-seconds", "0"], "at least 2"),
    ],
)
def test_bad_input_is_one_line_and_status_2(cli, files, extra, message):
    status, out, error = cli("separate", *files, *extra)
    assert (status, out, error.count("\n"), files[-1].exists()) == (2, "", 1, False)
    assert message in error


def test_evaluate_pairs_the_files_and_scores_images(cli, tmp_path):
    truth = torch.randn(2, 2, 6000)
    guess = (truth + 0.1 * torch.randn_like(truth)).flip(0)
    for channels in (1, 2):
        paths = [
            write_wav(tmp_path / f"{n}.wav", x[:channels]) for n, x in enumerate([*truth, *guess])
        ]
        report = json.loads(
            cli("evaluate", "--reference", *paths[:2], "--estimate", *paths[2:], "--json")[1]
        )
        assert report["sources"][0]["estimate"] == str(paths[3])
        assert report["mean"]["si_sdr"] == pytest.approx(20, abs=0.2)
        assert ("isr" in report["mean"]) == (channels == 2)


def test_methods_shows_every_method_and_its_options(cli):
    rows = {line.split()[0]: line.split() for line in cli("methods")[1].splitlines()[2:]}
    assert list(rows) == list(METHODS)
    assert rows["stereo-mp"][1:4] == ["stereo", "yes", "no"]
    assert "transient_neighbourhood" in cli("methods", "hybrid-wgl")[1]


def test_the_demo_separates_known_and_blind(cli, tmp_path):
    status, out, _ = cli("demo", "--out", tmp_path)
    known, blind = (
        np.array([row[1:3] for row in case["rows"]])
        for case in json.loads((tmp_path / "demo.json").read_text())["cases"]
    )
    assert (status, known.shape, blind.shape, "guitar" in out) == (0, (4, 2), (2, 2), True)
    assert (known[:, 1] > known[:, 0] + 10).all()
    assert (blind[:, 1] > blind[:, 0] + 6).all()
    assert (tmp_path / "blind/spectrograms.png").exists()


def test_output_survives_a_pipe_that_lacks_its_letters(monkeypatch):
    pipe = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    monkeypatch.setattr(sys, "stdout", pipe)
    assert main(["methods", "wideband-lasso"]) == 0
    assert rb"\u03bb" in pipe.buffer.getvalue()


@pytest.mark.parametrize(
    "command",
    [
        "separate absent.wav -o out",
        f"separate {sys.executable} -o out --channels one",
        "batch absent -o out",
        "evaluate --reference absent.wav --estimate absent.wav",
        "calibrate --played absent.wav --recorded absent.wav --out a.npz",
    ],
)
def test_a_wrong_path_or_flag_is_told_before_torch_loads(command):
    assert "torch" not in loaded_after(f"import torchsep.cli; torchsep.cli.main({command.split()})")


def test_the_mixture_may_follow_the_filters_or_come_from_standard_input(cli, files, monkeypatch):
    mixture, _, room, _, out = files
    assert cli("separate", "--method=duet", "--filters", room, mixture, "-o", out / "a")[0] == 0
    with mixture.open() as file:
        monkeypatch.setattr(sys, "stdin", file)
        assert cli("separate", "-", "--method=duet", "--filters", room, "-o", out / "b")[0] == 0
    assert torch.equal(read_sources(out / "a"), read_sources(out / "b"))
    assert "it comes first" in cli("separate", "--filters", mixture, mixture, "-o", out)[2]
    assert "use torchsep batch" in cli("separate", out, "-o", out)[2]


def test_channels_choose_the_microphones_and_errors_point_to_them(cli, tmp_path):
    six = torch.cat([torch.randn(1, 2400), SCENE.mixture, torch.randn(3, 2400)])
    room = write_room(tmp_path / "r.npz", SCENE.filters)
    command = (
        "separate",
        write_wav(tmp_path / "x.wav", six),
        "--method=duet",
        "--filters",
        room,
        "-o",
        tmp_path,
    )
    assert "has 6 channels, but the filters in" in (error := cli(*command)[2])
    assert "--channels" in error
    assert "numbered 0 to 5" in cli(*command, "--channels=1,6")[2]
    assert cli(*command, "--channels=1-2")[0] == 0
    expected = torchsep.Duet(sample_rate=RATE)(SCENE.mixture, SCENE.filters)
    assert gap(read_sources(tmp_path), expected.sources) < 1e-5


@pytest.mark.parametrize(
    ("kind", "subtype", "error"),
    [("pcm16", "PCM_16", 1e-3), ("pcm24", "PCM_24", 1e-5), ("flac", "PCM_24", 1e-5)],
)
def test_integers_never_clip_and_share_one_gain(cli, files, kind, subtype, error):
    out, suffix = files[-1], "flac" if kind == "flac" else "wav"
    cli("separate", *files, "--method=duet", "--images")
    stems = [path.stem for path in out.glob("*.wav")]
    expected = [torchsep.load(out / f"{stem}.wav")[0] for stem in stems]
    assert (
        cli("separate", *files, "--method=duet", "--images", "--format", kind, "--overwrite")[0]
        == 0
    )
    gain = json.loads((out / "result.json").read_text())["gain"]
    found = [torchsep.load(out / f"{stem}.{suffix}")[0] for stem in stems]
    assert gap(torch.cat(found), gain * torch.cat(expected)) < error
    assert torch.cat(found).abs().max() == pytest.approx(1, abs=1e-3)
    assert soundfile.info(out / f"source_1.{suffix}").subtype == subtype
    assert len(list(out.iterdir())) == 7


def test_an_assumed_count_is_pointed_out_and_a_users_noise_file_is_spared(cli, files, tmp_path):
    mine, given = write_wav(tmp_path / "noise.wav", SCENE.mixture), ("--overwrite", "-o", tmp_path)
    assert "--sources N" in cli("separate", files[0], "--method=auxiva", *given)[1]
    assert "is an input" in cli("separate", mine, "--denoise", *given)[2]
    assert "torchsep did not write it" in cli("separate", files[0], *given)[2]
    assert "--sources N" not in cli("separate", files[0], "--sources=2", *given)[1]
    assert torch.equal(torchsep.load(mine)[0], SCENE.mixture)


@pytest.mark.parametrize("shift", [1105, -3])
def test_evaluate_tells_a_shift_and_can_take_it_out(cli, tmp_path, shift):
    truth = torch.randn(1, 20000)
    guess = torch.nn.functional.pad(truth + 0.1 * torch.randn_like(truth), (shift, 0))
    pair = (
        "--reference",
        write_wav(tmp_path / "a.wav", truth),
        "--estimate",
        write_wav(tmp_path / "b.wav", guess),
    )
    _, out, error = cli("evaluate", *pair, "--json")
    assert json.loads(out)["mean"]["sdr"] < -5
    assert f"{abs(shift):,} samples {'late' if shift > 0 else 'early'}" in error
    assert "--align" in error
    _, out, error = cli("evaluate", *pair, "--json", "--align")
    assert (json.loads(out)["mean"]["si_sdr"], error) == (pytest.approx(20, abs=0.3), "")
