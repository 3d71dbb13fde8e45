import numpy as np
import pytest
import soundfile
import torch
from scipy.signal import fftconvolve, lfilter

import torchsep
from tests.support import RATE, snr, toy_scene, write_wav
from torchsep.jobs.calibration import calibrate, make_sweep

FILTERS = np.pad(toy_scene(2, 3, taps=900).filters.numpy(), ((0, 0), (0, 0), (10, 0)))
FILTERS[0, :, 10] = 1


def record(played, filters, latency, noise_db=30):
    wet = np.pad(fftconvolve(filters, played[None], axes=-1), ((0, 0), (max(latency, 0), 300)))
    wet = wet[:, max(-latency, 0) :]
    return wet + 10 ** (-noise_db / 20) * wet.std() * np.random.default_rng(1).standard_normal(
        wet.shape
    )


def placed(filters, lead, length):
    return np.pad(filters, ((0, 0), (lead, length)))[:, :length]


def test_from_sweep_to_filters(cli, tmp_path):
    assert (
        cli("calibrate", "--sweep", tmp_path / "sweep.wav", "--rate", RATE, "--seconds", 3)[0] == 0
    )
    sweep = soundfile.read(tmp_path / "sweep.wav")[0]
    takes = [
        write_wav(tmp_path / f"{n}.wav", record(sweep, FILTERS[:, n], latency))
        for n, latency in enumerate([0, 777, 9000])
    ]
    status, out, _ = cli(
        "calibrate",
        "--played",
        tmp_path / "sweep.wav",
        "--recorded",
        *takes,
        "--out",
        tmp_path / "room.npz",
    )
    found = torchsep.load_filters(tmp_path / "room.npz")
    assert status == 0
    assert 910 <= found.shape[-1] < 1600
    for n, lead in enumerate([0, 30, 30]):  # latency is taken out, up to 40 samples ahead
        assert snr(placed(FILTERS[:, n], lead, found.shape[-1]), found[:, n]) > 25
    fits = [float(line.split()[-1]) for line in out.splitlines()[2:5]]
    assert all(29 < fit < 34 for fit in fits)


def test_any_known_signal_even_if_the_recording_starts_late_and_ends_early():
    played = lfilter([1], [1, -0.9], np.random.default_rng(2).standard_normal(30000))
    recorded = record(played, FILTERS[:, 0], -3000, 50)[:, :24000]
    found = calibrate(torch.tensor(played), torch.tensor(recorded), RATE, taps=1000)
    assert found.latency == -3030
    assert snr(placed(FILTERS[:, 0], 30, 1000), found.filters) > 35


def test_what_rings_ahead_of_the_direct_sound_is_kept_and_noise_behind_is_not():
    filters = np.pad(FILTERS[:, 0], ((0, 0), (90, 0)), constant_values=-0.01)
    sweep = make_sweep(RATE, 8)
    found = calibrate(sweep, torch.tensor(record(sweep.numpy(), filters, 500)), RATE)
    assert found.latency == 500
    assert 1000 <= found.filters.shape[-1] < 1600
    assert snr(placed(filters, 0, found.filters.shape[-1]), found.filters) > 35


@pytest.mark.parametrize(("gain", "message"), [(1, "does not seem to hold"), (0, "is silent")])
def test_a_recording_of_something_else_is_refused(cli, tmp_path, gain, message):
    noise = np.random.default_rng(1).standard_normal((3, 20000))
    files = (
        write_wav(tmp_path / "a.wav", noise[:1]),
        write_wav(tmp_path / "b.wav", gain * noise[1:]),
    )
    status, _, error = cli(
        "calibrate", "--played", files[0], "--recorded", files[1], "--out", tmp_path / "r.npz"
    )
    assert (status, (tmp_path / "r.npz").exists()) == (2, False)
    assert message in error
